"""What the first release offered is still there, and what it stored opens and goes on."""

import json
import shutil

import jax.numpy as jnp
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfield as jf
from tests.compatibility import release_0_1 as release
from tests.helpers import DATA, contents, no_warning, without

HELD = json.loads((DATA / "release.json").read_text())
GOING_ON = [name for name in release.SWEEPS if name != "polar"]


def test_every_name_argument_and_position_is_kept():
    now = release.signatures()
    held = HELD["signatures"]
    # This one is JAX's own function, whose further arguments follow JAX's version.
    assert jf.homeostatic.init is jnp.zeros_like
    for name, parameters in (held | {"homeostatic.init": held["homeostatic.init"][:1]}).items():
        by_position = [each for each in parameters if each[1].startswith("POSITIONAL")]
        assert now[name][: len(by_position)] == by_position, name
        assert not [each for each in parameters if each not in now[name]], name


def test_every_flag_is_kept():
    now = release.flags()
    for command, flags in HELD["flags"].items():
        assert set(flags) <= set(now[command])


@pytest.mark.slow
@pytest.mark.parametrize("kind", release.RESULTS)
def test_every_result_variable_is_kept(kind):
    now, held = release.outline(release.RESULTS[kind]()), HELD["results"][kind]
    assert {name: now["variables"].get(name) for name in held["variables"]} == held["variables"]
    assert set(held["attributes"]) <= set(now["attributes"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", GOING_ON)
def test_a_folder_of_format_1_opens_unchanged(name):
    folder = release.STORED / name
    before, loaded = contents(folder), jf.load(folder)
    stored = xr.load_dataset(folder / "result.nc")
    xr.testing.assert_allclose(loaded, stored, rtol=1e-12, atol=0)
    assert loaded.attrs == stored.attrs
    assert contents(folder) == before


@pytest.mark.parametrize("name", GOING_ON)
def test_a_folder_of_format_1_goes_on_as_the_release_would_have(name, tmp_path, computed):
    folder = shutil.copytree(release.STORED / name, tmp_path / name)
    stored, expected = jf.load(folder), jf.load(release.STORED / f"{name}-16-members.nc")
    result = jf.sweep(**release.SWEEPS[name] | {"members": 16}, out=folder)
    assert sum(computed) == stored["members"].sum()
    xr.testing.assert_equal(result["late_entropy"][..., :8], stored["late_entropy"])
    for measure in ("final_median_amplitude", "late_order", "late_inhibition_spent"):
        assert_allclose(result[measure], expected[measure], rtol=1e-3)
    xr.testing.assert_identical(jf.load(folder), result)


def test_a_saved_run_of_format_1_goes_on():
    start = jf.load(release.STORED / "run.nc")
    xr.testing.assert_equal(start, xr.load_dataset(release.STORED / "run.nc"))
    later = jf.simulate(**without(release.SAVED_RUN, "start_amplitude"), start=start)
    whole = jf.load(release.STORED / "run-twice-as-long.nc")
    assert_allclose(later["final_median_amplitude"], whole["final_median_amplitude"], rtol=1e-4)


def test_a_folder_of_the_old_polar_opens_with_a_warning_and_is_not_added_to(tmp_path):
    folder = shutil.copytree(release.STORED / "polar", tmp_path / "polar")
    before = contents(folder)
    with pytest.warns(UserWarning, match="'polar' was wrong at amplitudes"):
        xr.testing.assert_allclose(jf.load(folder), xr.load_dataset(folder / "result.nc"), rtol=1e-12, atol=0)
    with pytest.raises(jf.InputError, match="can't be mixed"):
        jf.sweep(**release.SWEEPS["polar"] | {"members": 16}, out=folder)
    assert contents(folder) == before


def test_format_1_says_once_that_it_cannot_be_sure_of_a_users_gate(tmp_path):
    arguments = release.SWEEPS["users-gate"] | {
        "out": shutil.copytree(release.STORED / "users-gate", tmp_path / "a")
    }
    with pytest.raises(jf.InputError, match="inhibition is loud there"):
        jf.sweep(
            **arguments | {"inhibition": lambda z, threshold, strength, noise: strength * (z > threshold)}
        )
    with pytest.warns(UserWarning, match="only by some of its answers"):
        jf.sweep(**arguments)
    with no_warning("format 1"):
        jf.sweep(**arguments)


@pytest.mark.parametrize("finished", [True, False])
def test_a_boundarys_folder_of_format_1_has_the_intervals_of_its_looks(finished, tmp_path, computed):
    folder = shutil.copytree(release.STORED / "boundary", tmp_path / "a")
    found = jf.load(folder / "boundary.nc")
    if not finished:
        (folder / "boundary.nc").unlink()
    with pytest.warns(UserWarning, match="holds a boundary's search"):
        tried = jf.load(folder)
    assert_array_equal(tried["members"], found["members"])
    first = tried.isel(threshold=0)
    assert (first["members"], first["p_bounded_pattern"]) == (16, 0)
    assert first["p_bounded_pattern_high"] > 1.5 * stats.binomtest(0, 16).proportion_ci().high
    assert_allclose(jf.boundary(**release.BOUNDARY, out=folder)["boundary"], found["boundary"])
    assert not computed


def test_a_folder_of_format_1_goes_on_once_its_network_has_labels(tmp_path, computed):
    folder, arguments = (
        shutil.copytree(release.STORED / "network", tmp_path / "network"),
        release.SWEEPS["network"],
    )
    labelled = arguments["field"].replace(labels=range(arguments["field"].sites))
    assert "p_synchrony" not in jf.sweep(**arguments | {"field": labelled}, out=folder)
    assert not computed
