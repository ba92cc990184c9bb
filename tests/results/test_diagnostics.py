"""Every doubt is told, by every entry point."""

import re

import jax
import numpy as np
import pytest

import jaxfield as jf
from jaxfield.measures.entropy import EntropyOptions, endless_noise_entropy, is_clear_of_noise, noise_entropy
from tests.helpers import RUN, no_warning, without


def search(delta, **arguments):
    return jf.boundary(**arguments, search={"delta": (delta, delta + 4)}, resolution=1)


QUESTIONS = {"simulate": jf.simulate, "sweep": jf.sweep, "boundary": search}


@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"delta": 60}, "still clearly growing"),
        ({"delta": 3000}, "delta·dt"),
        ({"threshold": 9000}, "near the ceiling"),
        ({"entropy_cutoff": 0.7}, "noise alone scores"),
        (
            {"events": {"late": "late_slope > 0"}, "delta": 0, "start_amplitude": 1e15},
            "depends on a value that is NaN",
        ),
    ],
)
def test_every_question_gives_the_same_warnings(question, change, words):
    with pytest.warns(UserWarning) as caught:
        question(**RUN | change)
    assert [each for each in caught if words in str(each.message) and each.filename == __file__]


@pytest.mark.slow
def test_a_boundary_among_growing_members_is_doubted():
    with pytest.warns(UserWarning, match="still clearly growing"):
        found = jf.boundary("A", jf.static, search={"delta": (60, 130)}, variable="p_bounded")
    assert found["still_growing"].sel(delta=found["boundary_high"])


@pytest.mark.slow
def test_the_cut_off_that_is_advised_keeps_noise_out():
    arguments = {"field": jf.Field.ring("A", strength=0), "entropy_options": {"r": 1.5}, "duration": 0.05}
    with pytest.warns(UserWarning, match="noise alone scores about 0.3") as caught:
        run = jf.simulate(**arguments)
    assert run["p_pattern"] > 0.5
    advised = float(re.search(r"fits is ([\d.]+)\.", str(caught[0].message))[1])
    with no_warning("noise alone"):
        assert jf.classify(run, entropy_cutoff=advised)["p_pattern"] == 0
    with pytest.warns(UserWarning, match="noise alone"):
        jf.classify(run)


@pytest.mark.slow
@pytest.mark.parametrize("sites", [8, 20, 100, 400])
@pytest.mark.parametrize(
    "given", [{}, {"r": 0.2}, {"r": 2.5}, {"m": 3}, {"circular": True}, {"relative": False}]
)
def test_the_quick_look_at_noise_never_clears_a_cut_off_that_noise_passes(given, sites):
    options = EntropyOptions.from_arguments(**given)
    measured = noise_entropy(options, (sites,))
    assert not is_clear_of_noise(measured.low * 1.001 + 1e-9, options, (sites,))
    if sites == 400:
        assert measured.typical == pytest.approx(endless_noise_entropy(options), rel=0.02)


@pytest.mark.slow
def test_the_inhibition_that_was_applied_is_checked():
    def steep(amplitude):
        return jax.nn.relu(amplitude - 1000)

    arguments = without(RUN, "threshold") | {
        "inhibition": steep,
        "delta": 140,
        "start_amplitude": 900,
        "duration": 0.1,
    }
    with pytest.warns(UserWarning, match="didn't follow the gate for 8 members"):
        jf.simulate(**arguments, scheme="cartesian-explicit")


def test_voltages_warn_of_an_alias_and_have_their_own_names():
    run = jf.simulate(**RUN, records=5, trajectories=1)
    with pytest.warns(UserWarning, match="10 ms apart.*alias at 30.3 Hz"):
        excitatory, inhibitory = jf.EIPair().voltages(run["amplitude"], run["phase"])
    assert (excitatory.name, inhibitory.name) == ("E", "I")


@pytest.mark.parametrize(
    "call",
    [
        jf.sample_entropy,
        jf.phase_synchrony,
        jf.spatial_order,
        lambda x: jf.Field.from_matrix(x.reshape(10, 10)),
        lambda x: jf.sweep("A", jf.static, delta=x),
        lambda x: jf.simulate("A", start={"phase": x}),
    ],
)
def test_a_mask_is_never_ignored(call):
    with pytest.raises(jf.InputError, match="masked"):
        call(np.ma.masked_greater(np.arange(100.0), 90))


@pytest.mark.slow
def test_likely_slips_get_a_hint():
    with pytest.raises(jf.InputError, match="Did you mean 'threshold'"):
        jf.sweep(**without(RUN, "threshold"), z_star=1)
    with pytest.warns(UserWarning, match="threshold has no effect"):
        jf.simulate("A", threshold=1, duration=0.05)
    with pytest.warns(UserWarning, match="threshold=1 is far below.*'published'"):
        jf.simulate(**RUN | {"inhibition": jf.binary, "threshold": 1}, scheme="published")


@pytest.mark.parametrize(
    ("question", "refused"), [(jf.simulate, "ci_width"), (jf.sweep, "trajectories"), (search, "ci_width")]
)
def test_no_error_advises_what_the_function_refuses(question, refused):
    with pytest.raises(jf.InputError) as caught:
        question(**RUN, **{refused[:-1]: 1})
    assert not re.search(rf"\b{refused}\b", str(caught.value))
