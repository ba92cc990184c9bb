"""The method of a phase diagram, on invented members of known probability."""

import numpy as np
import pytest
from scipy.special import ndtr

from jaxfield.diagram.accuracy import SCOUTS, estimate_maps
from jaxfield.diagram.axes import Axis, choose_axes, deltas_to_survey, thresholds_to_survey
from jaxfield.diagram.interpolation import INTERVALS, NODES, SHAPE, Samples, Surface, in_transition
from jaxfield.diagram.lines import LevelSet
from jaxfield.diagram.refinement import refine
from jaxfield.diagram.trust import Check, probe_line
from tests.diagram.synthetic import Ensemble, broad, island, narrow

MEMBERS = 512
SAMPLING_ERROR = 0.5 / np.sqrt(MEMBERS)


def mapped(ensemble, members=MEMBERS):
    samples = refine(ensemble.simulate, ensemble.classify, {"event": 0.015}, members)
    return samples, estimate_maps(samples, ensemble.classify, ["event"]).events["event"]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


CASES = {
    "narrow": {"margin": narrow},
    "narrow with jitter": {"margin": narrow, "jitter": 0.5},
    "broad": {"margin": broad},
    "broad with jitter alone": {"margin": broad, "jitter": 1.0},
    "broad with jumps": {"margin": broad, "jumps": True},
    "island": {"margin": island},
}


@pytest.mark.parametrize("case", CASES)
def test_the_map_is_about_as_accurate_as_its_members_allow_and_its_intervals_cover(case):
    errors, covered = [], []
    for seed in range(6):
        ensemble = Ensemble(**CASES[case], seed=seed)
        (samples, estimate), truth = mapped(ensemble), ensemble.probability()
        errors.append((estimate.probability - truth)[in_transition(truth)])
        is_covered = (estimate.low <= truth) & (truth <= estimate.high)
        covered.append(is_covered[in_transition(truth)].mean())
        assert is_covered[~in_transition(truth)].mean() > 0.99
        assert samples.members.sum() < 250 * MEMBERS
    # It aims at an error of its own of at most 1.2 times that of sampling.
    assert rms(errors) < np.hypot(1, 1.2) * SAMPLING_ERROR
    # The nodes of one seed share their members, so the standard error comes from the seeds.
    assert np.mean(covered) >= 0.95 - 3 * np.std(covered, ddof=1) / np.sqrt(len(covered))


def test_members_go_where_the_answer_changes_in_a_few_large_rounds():
    ensemble = Ensemble(narrow)
    samples, _ = mapped(ensemble)
    distance = np.abs(narrow(*(samples.nodes / INTERVALS).T)) * 0.012
    assert (samples.members[distance > 0.2] == SCOUTS).all()
    assert (samples.members[samples.used & (distance < 0.012)] == MEMBERS).all()
    assert len(ensemble.calls) <= 16


def test_the_same_call_asks_for_the_same_points_and_more_members_start_from_them():
    first, again, more = Ensemble(narrow), Ensemble(narrow), Ensemble(narrow)
    for ensemble, members in ((first, 64), (again, 64), (more, 128)):
        refine(ensemble.simulate, ensemble.classify, {"event": 0.015}, members)
    assert [each.tolist() for each, _ in first.calls] == [each.tolist() for each, _ in again.calls]
    scouted = [positions.tolist() for positions, members in first.calls if members == SCOUTS]
    assert scouted[:2] == [positions.tolist() for positions, _ in more.calls[:2]]


def test_with_no_transition_only_the_scouts_run_and_the_intervals_say_so():
    samples, estimate = mapped(Ensemble(lambda x, y: x - 9))
    assert (samples.members == SCOUTS).all()
    assert (estimate.probability == 0).all()
    np.testing.assert_allclose(estimate.high, 1 - 0.025 ** (1 / SCOUTS))


def grid_samples(values, spacing=32):
    nodes = NODES[(NODES % spacing == 0).all(axis=1)]
    arrays = {name: function(*(nodes.T[:, :, None] / INTERVALS)) for name, function in values.items()}
    members = next(iter(arrays.values())).shape[1]
    return Samples(nodes, arrays, np.full(len(nodes), members), np.ones(len(nodes), bool))


def test_an_error_at_the_unused_points_is_reported_and_widens_the_intervals():
    ensemble = Ensemble(broad)
    nodes = np.concatenate([NODES[(NODES % 16 == 0).all(axis=1)], NODES[(NODES % 16 == 8).all(axis=1)]])
    used = (nodes % 16 == 0).all(axis=1)
    values = ensemble.simulate(nodes, MEMBERS)
    spoilt = {"value": np.where(used[:, None], values["value"], values["value"] + 0.5 / 12)}
    right, wrong = (
        estimate_maps(Samples(nodes, each, np.full(len(nodes), MEMBERS), used), ensemble.classify, ["event"])
        for each in (values, spoilt)
    )
    right, wrong = right.events["event"], wrong.events["event"]
    margins = broad(*(nodes[~used] / INTERVALS).T)
    np.testing.assert_array_equal(right.probability, wrong.probability)
    assert wrong.error == pytest.approx(rms(ndtr(margins + 0.5) - ndtr(margins)), abs=SAMPLING_ERROR)
    middle = np.abs(wrong.probability - 0.5) < 0.1
    assert (wrong.high - wrong.probability)[middle].min() > 0.2 > 3 * (right.high - right.probability).mean()


def test_each_kind_of_value_is_interpolated_as_suits_it():
    ones = np.ones(50)
    samples = grid_samples(
        {
            "plane": lambda x, y: (0.3 * x - y) * ones,
            "amplitude": lambda x, y: np.exp(30 * x) * ones,
            "wavenumber": lambda x, y: np.where(x < 0.4, 2.0, 4.0) * ones,
            "time": lambda x, y: np.where(x < 0.4, np.nan, x + 0.1) * ones,
        }
    )
    positions = np.array([[40, 7], [60, 100], [77, 128]])
    x, y = positions.T / INTERVALS
    values = Surface(samples, lambda *_: {}, [], positions).member_values()
    np.testing.assert_allclose(values["plane"][:, 0], 0.3 * x - y, atol=1e-6)
    np.testing.assert_allclose(values["amplitude"][:, 0], np.exp(30 * x), rtol=1e-4)
    assert set(values["wavenumber"].ravel()) == {2, 4}
    np.testing.assert_allclose((values["wavenumber"] == 4).mean(axis=1), [0.25, 0.875, 1], atol=2 / 50)
    np.testing.assert_allclose(values["time"][:, 0], [np.nan, 0.6, x[2] + 0.1], atol=1e-6)


def test_the_survey_frames_the_place_where_the_answer_changes():
    surveyed = {"delta": deltas_to_survey(100, 1000), "threshold": thresholds_to_survey(0.5, 1e4)}
    delta, threshold = np.meshgrid(*surveyed.values(), indexing="ij")
    is_bounded = delta > 85 + np.log(threshold)
    answer = (is_bounded & (threshold > 20))[..., None] * 1.0
    across, up = choose_axes(dict.fromkeys(surveyed), surveyed, [answer], is_bounded)
    assert 50 < across.low < 85 and 100 < across.high < 170
    assert 2 < up.low < 10 and 40 < up.high < 200 and up.is_logarithmic
    given = {"delta": Axis("delta", 0, 300), "threshold": None}
    assert choose_axes(given, surveyed, [0 * answer, answer], is_bounded) == [given["delta"], up]
    whole = choose_axes(given, surveyed, [0 * answer], is_bounded)[1]
    np.testing.assert_allclose([whole.low, whole.high], surveyed["threshold"][[0, -1]], rtol=0.05)


def test_the_checks_find_how_far_the_line_moves_and_whether_that_matters():
    def level(height, seed=0):
        return Ensemble(lambda x, y: (y - height) / 0.012, seed)

    usual = level(0.4)
    truth = usual.probability().reshape(SHAPE)
    line = LevelSet.of_smooth_map(truth, truth - 0.05, truth + 0.05, 0.5)
    others = {"other noise": level(0.4, seed=1), "near": level(0.43), "far": level(0.25), "gone": level(2)}
    checks = [Check(name, each.simulate, each.classify, moves_growth=True) for name, each in others.items()]
    growing = np.zeros(SHAPE, bool)
    growing[:20] = True
    probes = probe_line(line, growing, "event", Check("usual", usual.simulate, usual.classify), checks, 64)
    # The median of 64 members has a standard error of 0.24 nodes, and that of a difference is 0.34.
    expected = np.broadcast_to(INTERVALS * np.array([[0], [0.03], [-0.15], [np.inf]]), probes.shifts.shape)
    np.testing.assert_allclose(probes.shifts, expected, atol=1.0)
    assert not probes.moves[0].any() and probes.moves[1:].all()
    assert not probes.overturns[:2].any()
    assert (probes.overturns[2:] == (probes.centres[:, 0] > 22)).all()
