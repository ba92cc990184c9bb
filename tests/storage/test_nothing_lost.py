"""Nothing that a user has is replaced silently, and whatever can be computed can be saved."""

import json
import shutil
import threading

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxfield as jf
from jaxfield.engine import workers
from jaxfield.storage import store
from tests.compatibility import release_0_2 as release
from tests.helpers import RUN, SWEEP, contents, no_warning, without

SEARCH = without(SWEEP, "threshold") | {"search": {"threshold": (0.1, 3.3)}, "resolution": 0.8}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished")
    return path, jf.sweep(**SWEEP, events={"large": lambda m: m["final_median_amplitude"] > 1}, out=path)


@pytest.fixture
def folder(tmp_path):
    jf.sweep(**SWEEP, out=tmp_path)
    return tmp_path


@pytest.fixture
def result():
    return jf.load(release.STORED / "users-gate/result.nc")


@pytest.mark.parametrize(
    "change",
    [
        {"entropy_cutoff": 0.41},
        {"ceiling": 20_000},
        {"events": {"large": "final_median_amplitude > 1"}},
        {"events": {"large": lambda m: m["final_median_amplitude"] > 1e-3}, "members": 16},
        {"events": None},
    ],
)
def test_another_judgement_keeps_the_earlier_result_table_and_figure(finished, tmp_path, change):
    path, first = finished
    folder = shutil.copytree(path, tmp_path / "copy")
    table = (folder / "table.csv").read_bytes()
    (folder / "map.png").write_bytes(b"the first map")
    events = {"large": lambda m: m["final_median_amplitude"] > 1}
    second = jf.sweep(**SWEEP | {"events": events} | change, out=folder)
    (kept,) = folder.glob("result-*.nc")
    suffix = kept.stem.removeprefix("result")
    xr.testing.assert_identical(jf.load(kept), first)
    xr.testing.assert_identical(jf.load(folder / "result.nc"), second)
    assert (folder / f"table{suffix}.csv").read_bytes() == table
    assert (folder / f"map{suffix}.png").read_bytes() == b"the first map"
    assert not (folder / "map.png").exists()


def test_a_sweep_that_only_grows_keeps_no_copies(folder):
    for change in ({}, {"members": 16}, {"members": 16, "delta": [100, 110, 120, 140]}):
        jf.sweep(**SWEEP | change, out=folder)
    assert not list(folder.glob("*-*"))


@pytest.mark.parametrize("name", ["table.csv", "result.nc"])
def test_a_file_that_the_user_has_changed_is_kept(folder, name):
    (folder / name).write_bytes(b"my notes")
    jf.sweep(**SWEEP, out=folder)
    assert [path.read_bytes() for path in folder.glob(name.replace(".", "-*."))] == [b"my notes"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfield.ResultWarning")
def test_searches_and_a_sweep_share_a_folder_and_lose_nothing(folder):
    sweep, files = (
        jf.load(folder),
        {name: (folder / name).read_bytes() for name in ("result.nc", "table.csv")},
    )
    larger = jf.boundary(**SEARCH, out=folder)
    (folder / "boundary.png").write_bytes(b"both searches")
    jf.boundary(**SEARCH, out=folder)
    assert not list(folder.glob("*-*"))
    smaller = jf.boundary(**SEARCH | {"delta": [140]}, out=folder)
    (kept,) = folder.glob("boundary-*.nc")
    xr.testing.assert_identical(jf.load(kept), larger)
    assert kept.with_suffix(".png").read_bytes() == b"both searches"
    assert files == {name: (folder / name).read_bytes() for name in files}
    with no_warning("holds"):
        xr.testing.assert_identical(jf.load(folder), sweep)
        longer = jf.sweep(**SWEEP | {"members": 16}, out=folder)
        xr.testing.assert_identical(jf.load(folder), longer)
    xr.testing.assert_identical(jf.load(folder / "boundary.nc"), smaller)


@pytest.mark.parametrize("exists", [False, True])
def test_saving_writes_through_a_link(tmp_path, result, exists):
    link, target = tmp_path / "latest.nc", tmp_path / "elsewhere/result.nc"
    if exists:
        jf.save(result.isel(delta=0), target)
        target.chmod(0o600)
    link.symlink_to("elsewhere/result.nc")
    jf.save(result, link, overwrite=exists)
    assert link.is_symlink()
    xr.testing.assert_identical(jf.load(target), result)
    assert not exists or target.stat().st_mode & 0o777 == 0o600


def test_a_folder_with_no_members_takes_a_corrected_call(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(workers, "compute", interrupt)
        with pytest.raises(KeyboardInterrupt):
            jf.sweep(**SWEEP | {"duration": 50, "field": "B", "inhibition": jf.binary}, out=tmp_path)
    with no_warning("computed again"):
        xr.testing.assert_identical(jf.sweep(**SWEEP, out=tmp_path), jf.sweep(**SWEEP))
    with pytest.raises(jf.InputError, match="seed is 0 there"):
        jf.sweep(**SWEEP, seed=1, out=tmp_path)


@pytest.mark.slow
def test_a_gate_with_no_members_may_be_corrected_beside_others(tmp_path, computed, monkeypatch):
    def sweep(mine):
        return jf.sweep(**SWEEP | {"inhibition": {"first": jf.saturation, "mine": mine}}, out=tmp_path)

    def fail_under_mine(task, *others):
        if task.inhibition.name == "mine":
            finished_first.wait(60)
            raise jf.InputError("The gate gave NaN.")
        return compute(task, *others)

    def add_and_signal(*arguments):
        add(*arguments)
        finished_first.set()

    compute, add, finished_first = workers.compute, store.Store.add, threading.Event()
    with monkeypatch.context() as patch:
        patch.setattr(workers, "compute", fail_under_mine)
        patch.setattr(store.Store, "add", add_and_signal)
        with pytest.raises(jf.InputError, match="gave NaN"):
            sweep(lambda z, threshold: jnp.log(threshold - z))
    computed.clear()
    result = sweep(jf.saturation)
    assert sum(computed) == result["members"].sel(inhibition="mine").sum()
    xr.testing.assert_identical(jf.load(tmp_path), result)
    with pytest.raises(jf.InputError, match="gate 'mine' behaves differently"):
        sweep(lambda z, threshold: jnp.log(threshold - z))


def test_tails_with_other_ceilings_never_take_each_others_pieces_on_trust(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(workers, "compute", interrupt)
    for ceiling in (0.85, 0.9):
        with pytest.raises(KeyboardInterrupt):
            jf.rare(**release.TAIL | {"ceiling": ceiling}, out=tmp_path / str(ceiling))
    assert len({json.loads(path.read_text())["lineage"] for path in tmp_path.glob("*/sweep.json")}) == 2


ATTRIBUTES = {
    "NAME": 1.5,
    "CLASS": "mine",
    "coordinates": 2.0,
    "_private": 1,
    "two words/more": 3,
    "checked": True,
    "nothing": None,
    "huge": 2**70,
    "one": ["only"],
    "mixed": [1, "a", None],
    "empty": [],
    "nested": {"a": [1.5, False]},
    "odd_text": "a\0b\udc80",
    "no_text": "",
}


def test_any_attribute_and_any_name_loads_back_equal(tmp_path, result):
    result = result.rename(delta="NAME", threshold="z* / 2", width="_width").assign_attrs(ATTRIBUTES)
    result["p_pattern"].attrs["checked"] = np.True_
    jf.save(result, tmp_path / "odd.nc")
    loaded = jf.load(tmp_path / "odd.nc")
    xr.testing.assert_identical(loaded, result)
    assert {name: loaded.attrs[name] for name in ATTRIBUTES} == ATTRIBUTES
    assert loaded.attrs["checked"] is loaded["p_pattern"].attrs["checked"] is True


def test_an_attribute_that_no_file_can_hold_is_named(tmp_path, result):
    with pytest.raises(jf.InputError, match="attribute 'gate' can't be saved"):
        jf.save(result.assign_attrs(gate=jf.binary), tmp_path / "odd.nc")
    assert not contents(tmp_path)


@pytest.mark.slow
def test_a_gates_parameters_may_have_names_that_netcdf_keeps_for_itself(tmp_path):
    def gate(amplitude, threshold, NAME, CLASS, coordinates):
        return jnp.tanh(amplitude * NAME * CLASS * coordinates / threshold)

    arguments = RUN | {"inhibition": gate, "NAME": 1, "CLASS": [1, 2], "coordinates": 3}
    found = jf.sweep(**arguments, out=tmp_path)
    for path in (tmp_path, tmp_path / "result.nc"):
        xr.testing.assert_identical(jf.load(path), found)
