"""A saved fit goes on only with the functions that it began with."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxfield as jf
from jaxfield.calibration import calibrate as door
from jaxfield.calibration.descent import PROGRESS
from tests.helpers import DATA

pytestmark = pytest.mark.filterwarnings("ignore:.*(entropy_options|aim was not met)")

# Release 0.2 was stopped in this call, once as it stands and once with a stimulus.
CALL = {
    "field": jf.Field.ring("A", sites=8),
    "inhibition": jf.saturation,
    "fit": {"threshold": 3.0},
    "delta": 140,
    "target_amplitude": 10,
    "duration": 0.05,
    "members": 2,
    "check_members": 2,
    "iterations": 6,
    "optimizer": optax.adam(0.1),
}
UNBROKEN_IN_RELEASE_0_2 = [3.0, 3.3155105, 3.6632922, 4.0455523, 4.4645371, 4.9214411, 5.4175825]


def copy_of(name, tmp_path):
    return shutil.copytree(DATA / "release-0.2-fits" / name, tmp_path / name)


@pytest.mark.slow
def test_a_fit_of_release_0_2_goes_on_but_not_with_another_optimizer(tmp_path):
    out = copy_of("fit", tmp_path)
    with pytest.raises(jf.InputError, match="another first step"):
        jf.calibrate(**CALL | {"optimizer": optax.adam(0.01)}, out=out)
    with pytest.warns(UserWarning, match="records too little"):
        fit = jf.calibrate(**CALL, out=out)
    assert_allclose(fit.history["threshold"], UNBROKEN_IN_RELEASE_0_2, rtol=1e-4)


def test_a_fit_of_release_0_2_with_a_stimulus_is_refused_and_left_as_it_is(tmp_path):
    out = copy_of("fit-with-stimulus", tmp_path)
    before = (out / PROGRESS).read_bytes()
    with pytest.raises(jf.InputError, match=r"begun by a release.*stimulus"):
        jf.calibrate(**CALL, stimulus=lambda time: 100 * jnp.cos(400 * time), out=out)
    assert (out / PROGRESS).read_bytes() == before


class Opened(Exception):
    """The checkpoint was opened and saved. It holds the names of the functions that are only partly known."""


def gate_with(squash=jnp.tanh, offset=1, swapped=False):
    def step(amplitude, memory, dt, weights):
        first, second = (memory, amplitude) if swapped else (amplitude, memory)
        return squash(weights[0] * first + offset * weights[1]), second + dt * (first - second)

    return jf.StatefulGate(init=lambda amplitude: amplitude, step=step)


def tanh_with_slope(slope):
    squash = jax.custom_jvp(jnp.tanh)
    squash.defjvp(lambda x, dx: (jnp.tanh(x[0]), slope * dx[0]))
    return squash


def own_call(**changes):
    """A call whose functions are all made anew."""
    own = {
        "inhibition": gate_with(tanh_with_slope(1.0)),
        "fit": {"weights": np.array([0.1, 0.0])},
        "stimulus": lambda time: 10.0 * (time > 0.02),
        "loss": lambda late, params: late["order"].mean(),
        "optimizer": optax.adam(0.1),
    }
    return CALL | own | changes


def open_checkpoint(out, call):
    """Make the call as far as opening and saving its checkpoint, and return what is only partly known."""

    def open_and_save(objective, optimizer, iterations, fresh_noise, bar, checkpoint):
        checkpoint.load(())
        checkpoint.save({}, ())
        raise Opened(checkpoint.partly_known)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Opened) as opened:
        patch.setattr(door, "descend", open_and_save)
        jf.calibrate(**call, out=out)
    return opened.value.args[0]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    out = tmp_path_factory.mktemp("fit")
    open_checkpoint(out, own_call())
    return out


def test_equal_functions_that_are_made_anew_go_on(saved):
    assert open_checkpoint(saved, own_call()) == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"optimizer": optax.adam(0.01)}, "another optimizer"),
        ({"optimizer": optax.adam(0.1, b2=0.99)}, "another optimizer"),
        ({"loss": lambda late, params: 1.001 * late["order"].mean()}, "another loss"),
        ({"loss": lambda late, params: late["synchrony"].mean()}, "another loss"),
        ({"stimulus": lambda time: 10.0 * (time > 0.0201)}, "another stimulus"),
        # At the start values, and from the first memory, these three answer as the saved gate does.
        ({"inhibition": gate_with(tanh_with_slope(1.0), offset=2)}, "another gate"),
        ({"inhibition": gate_with(tanh_with_slope(1.0), swapped=True)}, "another gate"),
        ({"inhibition": gate_with(tanh_with_slope(0.7))}, "another gate"),
        ({"fit": {"weights": np.array([0.1, 0.001])}}, "other start values"),
    ],
)
def test_a_changed_function_or_start_is_refused(saved, change, words):
    with pytest.raises(jf.InputError, match=words):
        open_checkpoint(saved, own_call(**change))


@pytest.mark.slow
def test_a_line_search_is_known_again_and_a_callback_only_partly(tmp_path):
    def stimulus(time):
        return jax.pure_callback(np.cos, time, time, vmap_method="expand_dims")

    open_checkpoint(tmp_path, CALL | {"stimulus": stimulus, "optimizer": optax.lbfgs()})
    assert open_checkpoint(tmp_path, CALL | {"stimulus": stimulus, "optimizer": optax.lbfgs()}) == [
        "stimulus"
    ]
