"""A folder answers only the question that it was made for."""

import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxfield as jf
from jaxfield.storage.request import digest
from tests.compatibility import second_format
from tests.helpers import RUN, SWEEP, contents, no_warning, without

BARE = without(SWEEP, "threshold", "inhibition")


def by_median(level):
    return lambda a: jnp.full_like(a, jnp.median(a) > level)


def in_a_window(low):
    """Both conditions must hold, so no probe near either constant sees it."""
    return lambda a: jnp.full_like(a, (a[0] > low) & (a[1] < 1e-3 * a[0]))


def as_if_from_another_jax(folder):
    index = json.loads((folder / "sweep.json").read_text())
    for record in index["gates"].values():
        for program in record["programs"]:
            program |= {"checksum": "other", "versions": "jax 0.1"}
    del index["checksum"]
    (folder / "sweep.json").write_text(json.dumps(index | {"checksum": digest(index)}))


@pytest.mark.slow
def test_another_gate_is_refused_for_any_of_the_fields(tmp_path):
    fields = [jf.Field.ring("A"), jf.Field.ring("A", sites=120)]
    jf.sweep(**SWEEP | {"field": fields, "inhibition": jf.binary}, out=tmp_path)
    with pytest.raises(jf.InputError, match="inhibition is binary there and saturation here"):
        jf.sweep(**SWEEP | {"field": fields[1:]}, out=tmp_path)


@pytest.mark.parametrize("other_jax", [False, True])
def test_an_edited_constant_is_seen_and_an_unchanged_gate_goes_on(tmp_path, computed, other_jax):
    first = jf.sweep(**BARE, inhibition=by_median(125), out=tmp_path)
    if other_jax:
        as_if_from_another_jax(tmp_path)
    before = contents(tmp_path)
    for level in (137.5, 125.5, 110):
        with pytest.raises(jf.InputError, match="behaves differently"):
            jf.sweep(**BARE, inhibition=by_median(level), out=tmp_path, insist=True)
    assert contents(tmp_path) == before
    computed.clear()
    xr.testing.assert_identical(jf.sweep(**BARE, inhibition=by_median(125), out=tmp_path), first)
    assert not computed


@pytest.mark.slow
@pytest.mark.parametrize("other_jax", [False, True])
def test_where_it_cannot_be_told_the_user_may_insist(tmp_path, other_jax):
    first = jf.sweep(**BARE, inhibition=in_a_window(30), out=tmp_path)
    if other_jax:
        as_if_from_another_jax(tmp_path)
    with pytest.raises(jf.InputError, match=r"can't be told.*insist=True"):
        jf.sweep(**BARE, inhibition=in_a_window(40), out=tmp_path)
    xr.testing.assert_identical(
        jf.sweep(**BARE, inhibition=in_a_window(40), out=tmp_path, insist=True), first
    )


@pytest.mark.slow
def test_a_gate_that_calls_back_into_python_is_never_taken_on_trust(tmp_path):
    def hidden(a):
        return jax.pure_callback(
            np.tanh, jax.ShapeDtypeStruct(a.shape, a.dtype), a, vmap_method="expand_dims"
        )

    jf.sweep(**BARE, inhibition=hidden, out=tmp_path)
    with pytest.raises(jf.InputError, match="can't be told"):
        jf.sweep(**BARE, inhibition=hidden, out=tmp_path)


def test_a_new_name_for_the_same_gate_goes_on(tmp_path, computed):
    jf.sweep(**SWEEP, out=tmp_path)
    computed.clear()
    jf.sweep(**SWEEP | {"inhibition": lambda z, threshold: jf.saturation(z, threshold)}, out=tmp_path)
    assert not computed


@pytest.mark.filterwarnings("error")
def test_the_stored_folder_of_format_2_opens_and_goes_on_under_this_jax(tmp_path, computed):
    folder = shutil.copytree(second_format.STORED, tmp_path / "copy")
    stored = xr.load_dataset(folder / "result.nc")
    xr.testing.assert_allclose(jf.load(folder), stored, rtol=1e-12, atol=0)
    xr.testing.assert_allclose(jf.sweep(**second_format.SWEEP, out=folder), stored, rtol=1e-12, atol=0)
    assert not computed


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"measures": {"peak": lambda state: 1.001 * state.amplitude.max()}},
            "measure 'peak' behaves differently",
        ),
        ({"measures": None, "events": None}, "the list of measures is peak there and unset here"),
        ({"inhibition": {"mine": by_median(3), "binary": jf.binary}}, "gate 'mine' behaves differently"),
        ({"dwell": 0.02}, "dwell is 0.01 there"),
        ({"start": {"phase": 1.0}}, "start is"),
        ({"dt": 1e-4}, "dt is"),
        ({"d1": [4, 5]}, "the list of parameters"),
    ],
)
def test_whatever_decides_the_members_is_compared(tmp_path, change, words):
    folder = shutil.copytree(second_format.STORED, tmp_path / "copy")
    with pytest.raises(jf.InputError, match=words):
        jf.sweep(**second_format.SWEEP | change, out=folder)


@pytest.mark.slow
def test_records_events_and_a_further_gate_may_change(tmp_path, computed):
    folder = shutil.copytree(second_format.STORED, tmp_path / "copy")
    with no_warning("computed again"):
        jf.sweep(**second_format.SWEEP | {"inhibition": ["binary"], "events": None}, records=3, out=folder)
    assert not computed
    result = jf.sweep(**second_format.SWEEP | {"inhibition": ["binary", "saturation"]}, out=folder)
    assert sum(computed) == result["members"].sum() / 2


def test_a_boundarys_folder_has_the_intervals_of_its_looks(tmp_path):
    arguments = without(RUN, "threshold", "members") | {"delta": 200, "members": 64}
    found = jf.boundary(**arguments, search={"threshold": (0.1, 3.3)}, resolution=0.8, out=tmp_path)
    with pytest.warns(UserWarning, match="holds a boundary's search"):
        tried = jf.load(tmp_path)
    xr.testing.assert_equal(tried["p_bounded_pattern"], found["p_bounded_pattern"])
    first = jf.classify(tried).isel(threshold=0)
    assert (first["members"], first["p_bounded_pattern"]) == (16, 0)
    # Five points share the risk, and the first of two looks has half of a point's.
    assert first["p_bounded_pattern_high"] == pytest.approx(1 - (0.05 / 5 / 2 / 2) ** (1 / 16))
