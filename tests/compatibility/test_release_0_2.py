"""What release 0.2 offered is still there, and what it stored in format 2 opens and goes on."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxfield as jf
from jaxfield.measures.quantities import CLOSED_TO_GATES
from tests.compatibility import release_0_2 as release
from tests.helpers import contents, state_of

STORED = release.STORED
FILES = sorted(STORED.rglob("*.nc"))


def recorded(name):
    return json.loads((STORED / f"{name}.json").read_text())


def copy_of(name, folder):
    return shutil.copytree(STORED / name, folder / name)


def test_every_name_argument_position_and_default_is_kept():
    now = release.signatures()
    for name, parameters in recorded("signatures").items():
        by_position = [each for each in parameters if each[1].startswith("POSITIONAL")]
        assert now[name][: len(by_position)] == by_position, name
        assert not [each for each in parameters if each not in now[name]], name
        added = [each for each in now[name] if each not in parameters]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


def test_every_command_and_flag_is_kept():
    now = release.commands()
    for name, command in recorded("commands").items():
        assert len(now[name]["arguments"]) >= len(command["arguments"]), name
        assert command["flags"].items() <= now[name]["flags"].items(), name


def test_no_more_names_are_closed_to_a_gates_parameters():
    assert sorted(CLOSED_TO_GATES) == recorded("closed-to-gates")


@pytest.mark.parametrize("name", release.SEEDED)
def test_a_seed_gives_the_same_members(name):
    expected = np.load(STORED / "seeded.npz")[name]
    found = state_of(jf.simulate(**release.SEEDED[name]))
    assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.filterwarnings("ignore:.*stimulus")
@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(STORED)))
def test_a_file_opens_whole_and_is_saved_again(path, tmp_path):
    loaded = jf.load(path)
    xr.testing.assert_identical(loaded, xr.load_dataset(path, decode_timedelta=False))
    jf.save(loaded, tmp_path / "copy.nc")
    xr.testing.assert_identical(jf.load(tmp_path / "copy.nc"), loaded)


@pytest.mark.filterwarnings("ignore:.*stimulus")
@pytest.mark.parametrize("name", [*release.SWEEPS, "stimulus", "tail"])
def test_a_folder_opens_unchanged(name, tmp_path):
    before, loaded = contents(STORED / name), jf.load(STORED / name)
    stored = xr.load_dataset(STORED / name / "result.nc", decode_timedelta=False)
    xr.testing.assert_allclose(loaded, stored, rtol=1e-12, atol=0)
    assert loaded.attrs == stored.attrs
    assert contents(STORED / name) == before
    jf.save(loaded, tmp_path / "table.csv")
    now, then = ((each / "table.csv").read_text("utf-8-sig").split()[0] for each in (tmp_path, STORED / name))
    assert now.startswith(then)


@pytest.mark.parametrize("name", release.SWEEPS)
def test_a_folder_goes_on_as_the_release_would_have(name, tmp_path, computed):
    folder = copy_of(name, tmp_path)
    stored, expected = jf.load(folder), jf.load(STORED / f"{name}-16-members.nc")
    result = jf.sweep(**release.SWEEPS[name] | {"members": 16}, out=folder)
    assert sum(computed) == stored["members"].sum()
    xr.testing.assert_equal(result["late_entropy"][..., :8], stored["late_entropy"])
    for measure in ("final_median_amplitude", "late_order", "late_inhibition_spent"):
        assert_allclose(result[measure], expected[measure], rtol=1e-3)
    xr.testing.assert_identical(jf.load(folder), result)


def test_members_whose_stimulus_was_integrated_wrongly_are_not_pooled_with_new_ones(tmp_path, computed):
    folder = copy_of("stimulus", tmp_path)
    before = contents(folder)
    with pytest.warns(jf.StorageWarning, match="stimulus"):
        jf.load(folder)
    with pytest.raises(jf.InputError, match="stimulus"):
        jf.sweep(**release.DRIVEN | {"members": 16}, out=folder)
    assert not computed
    assert contents(folder) == before


def test_a_boundary_is_found_again_with_no_computing(tmp_path, computed):
    found = jf.boundary(**release.BOUNDARY, out=copy_of("boundary", tmp_path))
    xr.testing.assert_allclose(found, jf.load(STORED / "boundary" / "boundary.nc"))
    assert not computed


def test_a_tail_is_found_again_with_no_computing(tmp_path, computed):
    tail = jf.rare(**release.TAIL, out=copy_of("tail", tmp_path))
    assert_allclose(tail["p_not_bounded"], jf.load(STORED / "tail")["p_not_bounded"])
    assert not computed


@pytest.mark.parametrize(("name", "gate"), [("delayed", None), ("remembering", release.LAGGING)])
def test_a_saved_run_goes_on(name, gate):
    start, whole = (jf.load(STORED / f"{name}-run{end}.nc") for end in ("", "-twice-as-long"))
    later = jf.simulate(inhibition=gate, start=start, duration=start.attrs["duration"])
    assert_allclose(state_of(later), state_of(whole), atol=1e-3 * whole["final_amplitude"].max().item())


def test_a_stored_member_is_replayed():
    replayed = jf.replay(STORED / "users-gate", release.smooth, member=3, delta=140, threshold=5)
    assert replayed.attrs["matched"]
