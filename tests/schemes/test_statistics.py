"""Ensembles against closed forms, each other, and a separate float64 implementation."""

import csv

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad_vec
from scipy.linalg import expm

import jaxfield as jf
from tests.helpers import DATA, assert_mean, assert_same_mean

with (DATA / "reference_ensembles.csv").open() as file:
    CASES = list(csv.DictReader(file))
# The documented bias of the default step of `cartesian` with a plastic gate
AMPLITUDE_BIAS, ENTROPY_BIAS = np.log10(1.01), 0.01


def as_parameter(case):
    member_seconds = int(case["members"]) * float(case["duration"])
    is_published, marks = case["scheme"] == "published", []
    # Each gate takes seconds to compile.
    if case["inhibition"] != "saturation" or (is_published and member_seconds > 64):
        marks.append(pytest.mark.slow)
    if member_seconds > (10 if is_published else 100):
        marks.append(pytest.mark.optimised)
    return pytest.param(case, id="-".join(list(case.values())[:6]), marks=marks)


@pytest.mark.parametrize("case", [as_parameter(case) for case in CASES])
def test_reference_ensembles(case):
    numbers = {name: float(case[name]) for name in list(case)[3:] if case[name]}
    names = {"bound", "threshold", "start_amplitude", "duration", "members"} & numbers.keys()
    run = jf.simulate(
        case["coupler"], case["inhibition"], scheme=case["scheme"], **{name: numbers[name] for name in names}
    )
    is_split = case["scheme"] == "cartesian" and case["inhibition"] in ("binary", "saturation")
    amplitude, members = run["median_amplitude"][:, -1], int(case["members"])
    error = numbers["log10_amplitude_error"]
    assert_mean(
        np.log10(amplitude), numbers["log10_amplitude"], other_error=error, bias=is_split * AMPLITUDE_BIAS
    )
    assert_mean(
        run["entropy"][:, -1],
        numbers["entropy"],
        other_error=numbers["entropy_error"],
        bias=is_split * ENTROPY_BIAS,
    )
    above = [int((amplitude > 1e4).sum()), int(case["members_above_1e4"])]
    assert stats.fisher_exact([above, [members - count for count in above]]).pvalue > 2 * stats.norm.sf(4)


def always_on(amplitude):
    return jf.static(amplitude)


SMALL_RING = jf.Field.ring("A", sites=6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "gate", "scheme", "dt"),
    [
        (SMALL_RING, jf.static, "cartesian", None),
        (SMALL_RING, always_on, "cartesian", None),
        (SMALL_RING, jf.static, "polar", 2e-6),
        (jf.Field.torus("B", shape=(3, 4)), jf.static, "cartesian", None),
        (jf.Field.from_matrix(np.triu(np.full((4, 4), 60.0), 1)), jf.static, "cartesian", None),
    ],
    ids=["exact", "splitting", "polar", "torus", "one-way network"],
)
def test_a_linear_fields_mean_and_covariance(field, gate, scheme, dt):
    arguments = {"delta": 30, "members": 4096, "duration": 0.006, "records": 1, "scheme": scheme, "dt": dt}
    start = jf.simulate(field, gate, **arguments)
    start["final_amplitude"][:], start["final_phase"][:] = 4, np.arange(field.sites)
    run = jf.simulate(field, gate, start=start, **arguments)

    def as_vectors(run):
        w = (run["final_amplitude"] * np.exp(1j * run["final_phase"])).values
        return np.hstack([w.real, w.imag])

    damping, omega, one = field.pair.damping + 30, field.pair.angular_frequency, np.eye(field.sites)
    drift = np.kron([[-damping, omega], [-omega, -damping]], one) + np.kron(np.eye(2), field.matrix)
    noise = np.kron(field.pair.noise_matrix @ field.pair.noise_matrix.T, one)
    mean = expm(drift * 0.006) @ as_vectors(start)[0]
    covariance = quad_vec(lambda t: expm(drift * t) @ noise @ expm(drift * t).T, 0, 0.006)[0]
    centred = as_vectors(run) - mean
    assert_mean(centred, 0)
    assert_mean(centred[:, :, None] * centred[:, None], covariance)


@pytest.mark.slow
@pytest.mark.optimised
def test_polar_and_cartesian_agree_in_distribution():
    arguments = {"delta": 140, "threshold": 5, "members": 256, "duration": 0.1}
    polar = jf.simulate("A", jf.saturation, scheme="polar", seed=1, **arguments)
    cartesian = jf.simulate("A", jf.saturation, seed=2, **arguments)
    for name in ("late_entropy", "late_order", "final_median_amplitude"):
        assert stats.ks_2samp(polar[name], cartesian[name]).pvalue > 1e-4


@pytest.mark.slow
def test_a_ring_given_as_a_matrix_is_the_same_field():
    arguments = {"delta": 140, "threshold": 5, "members": 256, "duration": 0.1}
    matrix = jf.simulate(jf.Field.from_matrix(jf.Field.ring("A").matrix), jf.saturation, seed=1, **arguments)
    ring = jf.simulate("A", jf.saturation, seed=2, **arguments)
    for name in ("late_entropy", "final_median_amplitude"):
        assert_same_mean(matrix[name], ring[name])


@pytest.mark.slow
@pytest.mark.optimised
def test_the_homeostatic_rule_holds_each_site_at_its_target():
    run = jf.simulate("A", jf.homeostatic, delta=200, threshold=300, members=8, trajectories=8, duration=2)
    late = run.sel(time=slice(1, None))
    # Over a stretch T, the mean of Z/z* − 1 is exactly τ Δm / T.
    drift = 0.05 * (late["memory"][:, -1] - late["memory"][:, 0]).mean("slot")
    assert_mean((late["amplitude"].mean(["time", "site"]) / 300 - 1) - drift, 0, bias=1e-4)
    assert run["patterned"].all()


@pytest.mark.slow
@pytest.mark.parametrize("gate", [jf.binary, jf.saturation])
def test_a_settled_wave_spends_its_growth_rate(gate):
    run = jf.simulate("A", gate, delta=140, threshold=300, members=64, duration=1.0)
    waves = run.isel(member=(run["late_order"] > 0.98) & (run["final_wavenumber"] == 3))
    assert waves.sizes["member"] > 8
    rate = jf.Field.ring("A").growth_rate
    assert_mean(waves["late_inhibition_spent"], rate, bias=0.01 * rate)


@pytest.mark.parametrize("scheme", ["cartesian", "published"])
def test_growth_past_every_float_is_a_pattern_and_unbounded(scheme):
    result = jf.sweep("D", jf.static, delta=0, duration=2, members=32, scheme=scheme)
    assert (result["p_pattern"], result["p_bounded"], result["members_escaped"]) == (1, 0, 32)
    assert np.isfinite(result[["late_entropy", "final_median_amplitude", "escape_time"]].to_array()).all()
    assert result["escape_time"].mean() == pytest.approx(np.log(1e16) / 189, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        {"inhibition": jf.static, "bound": -5, "duration": 0.2},
        {"inhibition": jf.binary, "delta": 140, "threshold": 0.78, "duration": 0.25},
    ],
    ids=["static", "binary"],
)
@pytest.mark.optimised
def test_polar_agrees_with_cartesian_near_the_origin(arguments):
    polar, cartesian = (
        jf.sweep("A", **arguments, members=256, scheme=scheme, dt=5e-5, seed=seed)
        for seed, scheme in enumerate(["polar", "cartesian"])
    )
    assert cartesian["final_median_amplitude"].median() < 1
    for name in ("final_median_amplitude", "late_entropy"):
        assert_same_mean(polar[name], cartesian[name])
