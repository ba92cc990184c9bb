"""Work is neither lost nor blocked by a flaky disk, by other processes or by the machine's limits."""

import errno
import os
import shutil
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr

import jaxfield as jf
from jaxfield import resources
from jaxfield.engine import machine, workers
from jaxfield.engine.tasks import Computed
from jaxfield.problem import grid
from jaxfield.problem.config import member_variables
from jaxfield.storage import store, writing
from tests.helpers import SWEEP, no_warning


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(writing, "_PAUSES", (0, 0, 0))


@pytest.fixture
def folder(tmp_path):
    jf.sweep(**SWEEP, out=tmp_path)
    return tmp_path


def smooth(z, threshold):
    return jax.nn.sigmoid(z - threshold)


def failing(function, times, error):
    left = iter(range(times))

    def flaky(*arguments):
        if next(left, None) is not None:
            raise OSError(error, os.strerror(error))
        return function(*arguments)

    return flaky


@pytest.mark.parametrize(
    "listing", [lambda path: [], failing(None, 99, errno.EIO), failing(None, 99, errno.ENOENT)]
)
def test_a_bad_listing_costs_nothing(folder, computed, monkeypatch, listing):
    before = sorted(folder.glob("pieces/*"))
    with monkeypatch.context() as patch, no_warning("(computed again|is missing)"):
        patch.setattr(os, "listdir", listing)
        jf.sweep(**SWEEP, out=folder)
    assert sorted(folder.glob("pieces/*")) == before
    assert not computed


@pytest.mark.parametrize("error", [errno.EIO, errno.ENOENT])
def test_a_read_that_fails_for_a_moment_costs_nothing(folder, computed, monkeypatch, error):
    read, flaky = Path.read_bytes, failing(Path.read_bytes, 2, error)
    monkeypatch.setattr(Path, "read_bytes", lambda path: (flaky if path.suffix == ".npz" else read)(path))
    with no_warning("(computed again|is missing)"):
        jf.sweep(**SWEEP, out=folder)
    assert not computed


def test_sound_pieces_that_were_set_aside_are_taken_back(folder, computed):
    before = sorted(folder.glob("pieces/*"))
    for path in before:
        path.rename(f"{path}.unused")
    with no_warning("(computed again|is missing)"):
        assert jf.load(folder)["finished"].all()
        jf.sweep(**SWEEP, out=folder)
    assert sorted(folder.glob("pieces/*")) == before
    assert not computed


@pytest.mark.parametrize(("owner", "name"), [(os, "fsync"), (Path, "replace")])
def test_a_write_or_a_rename_is_tried_again(tmp_path, monkeypatch, owner, name):
    result = jf.sweep(**SWEEP)
    monkeypatch.setattr(owner, name, failing(getattr(owner, name), 3, errno.EIO))
    jf.save(result, tmp_path / "result.nc")
    xr.testing.assert_identical(jf.load(tmp_path / "result.nc"), result)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_drive_that_is_not_mounted_is_refused(tmp_path, monkeypatch, computed):
    drive = tmp_path.resolve() / "drive"
    monkeypatch.setattr(resources, "_COLAB_DRIVES", (drive,))
    with pytest.raises(jf.InputError, match="Drive isn't mounted"):
        jf.sweep(**SWEEP, out=drive / "MyDrive/a")
    assert not computed
    with pytest.raises(jf.InputError, match="Drive isn't mounted"):
        jf.save(jf.sweep(**SWEEP), drive / "a.nc")
    with pytest.raises(jf.InputError, match="Drive isn't mounted"):
        jf.load(drive / "MyDrive/a")
    assert not drive.exists()
    monkeypatch.setattr(os.path, "ismount", lambda path: path == drive)
    assert jf.sweep(**SWEEP, out=drive / "MyDrive/a")["finished"].all()


@pytest.mark.slow
def test_a_single_value_may_follow_an_axis(folder, computed):
    single = jf.sweep(**SWEEP | {"threshold": 3}, out=folder)
    assert sum(computed) == 16
    with pytest.warns(UserWarning, match="4 more cells"):
        xr.testing.assert_identical(jf.load(folder), single)
    jf.sweep(**SWEEP | {"threshold": 4}, out=folder)
    assert sorted(jf.load(path)["threshold"].size for path in folder.glob("result-*.nc")) == [1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parts"),
    [("threshold", [0.3, 5]), ("field", [["A"], ["B"]]), ("inhibition", [["saturation"], [smooth]])],
)
def test_two_jobs_that_split_an_axis_in_a_new_folder(tmp_path, computed, monkeypatch, name, parts):
    jf.sweep(**SWEEP | {name: parts[1]}, out=tmp_path / "other")
    compute = workers.compute

    def while_the_other_writes(*arguments):
        shutil.copytree(tmp_path / "other", tmp_path / "both", dirs_exist_ok=True)
        return compute(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(workers, "compute", while_the_other_writes)
        jf.sweep(**SWEEP | {name: parts[0]}, out=tmp_path / "both")
    computed.clear()
    with no_warning("computed again"):
        assert jf.sweep(**SWEEP | {name: np.ravel(parts).tolist()}, out=tmp_path / "both")["finished"].all()
    assert not computed


def test_the_pieces_of_another_sweep_are_left_alone_and_never_used(folder, tmp_path_factory):
    other = tmp_path_factory.mktemp("other")
    jf.sweep(**SWEEP | {"members": 16}, seed=1, out=other)
    shutil.copytree(other / "pieces", folder / "pieces", dirs_exist_ok=True)
    with pytest.warns(UserWarning, match="from another sweep"):
        result = jf.sweep(**SWEEP | {"members": 16}, out=folder)
    np.testing.assert_allclose(
        result["late_order"], jf.sweep(**SWEEP | {"members": 16})["late_order"], rtol=1e-3
    )
    assert all((folder / "pieces" / path.name).exists() for path in other.glob("pieces/*"))


def test_each_value_of_a_long_axis_is_labelled_once(monkeypatch, tmp_path):
    class Label(str):
        comparisons = 0
        __hash__ = str.__hash__

        def __eq__(self, other):
            Label.comparisons += 1
            return str.__eq__(self, other)

    def first_block(*arguments):
        raise KeyboardInterrupt

    calls, label = [], grid.label
    monkeypatch.setattr(grid, "label", lambda value: calls.append(value) or Label(label(value)))
    monkeypatch.setattr(workers, "compute", first_block)
    with pytest.raises(KeyboardInterrupt):
        jf.sweep(**SWEEP | {"delta": 130, "threshold": np.arange(1, 5001), "members": 1}, out=tmp_path)
    assert len(calls) + Label.comparisons < 3 * 5000


@pytest.mark.parametrize(
    ("membership", "limit"),
    [
        (
            "0::/system.slice/slurmstepd.scope/job_7/step_0/task_0",
            "system.slice/slurmstepd.scope/job_7/memory.max",
        ),
        ("5:cpu:/x\n4:memory:/slurm/uid_1/job_7/step_0", "memory/slurm/uid_1/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_batch_jobs_memory_limit_is_found(tmp_path, monkeypatch, membership, limit):
    files = {
        "proc/self/cgroup": membership,
        f"sys/fs/cgroup/{limit}": "1000000",
        "sys/fs/cgroup/memory.max": "max",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_SYSTEM_ROOT", tmp_path)
    assert resources.host_memory() == 1_000_000


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.", True),
        (
            "INTERNAL: RET_CHECK failure fft_plan != nullptr Failed to create cuFFT batched plan with "
            "scratch allocator",
            True,
        ),
        ("INTERNAL: Failed to initialize BLAS support", True),
        ("failed to create cublas handle: CUBLAS_STATUS_ALLOC_FAILED", True),
        ("INTERNAL: CUDA_ERROR_ILLEGAL_ADDRESS: an illegal memory access was encountered", False),
    ],
)
def test_xlas_ways_of_running_out_of_memory(message, expected):
    assert machine.is_out_of_memory(jax.errors.JaxRuntimeError(message)) is expected


@pytest.mark.parametrize("is_readable", [True, False])
def test_a_table_that_is_open_in_a_spreadsheet_does_not_stop_a_sweep(tmp_path, monkeypatch, is_readable):
    jf.sweep(**SWEEP, out=tmp_path)
    table, replace, read_bytes = tmp_path / "table.csv", Path.replace, Path.read_bytes
    before = table.read_bytes()

    def refuse():
        raise PermissionError(errno.EACCES, "The process cannot access the file")

    with monkeypatch.context() as locked:
        locked.setattr(Path, "replace", lambda old, new: refuse() if new == table else replace(old, new))
        if not is_readable:
            locked.setattr(Path, "read_bytes", lambda path: refuse() if path == table else read_bytes(path))
        with pytest.warns(jf.StorageWarning, match="spreadsheet has it open"):
            more = jf.sweep(**SWEEP | {"members": 16}, out=tmp_path)
    assert table.read_bytes() == before
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc")["p_pattern"], more["p_pattern"])
    jf.sweep(**SWEEP | {"members": 16}, out=tmp_path)
    (new,) = tmp_path.glob("table-new-*.csv")
    assert table.read_bytes() == new.read_bytes() != before


EVENTS = {f"under_{index}": f"late_entropy < {index / 20}" for index in range(20)}
MANY_CELLS = {"delta": np.linspace(120, 140, 50), "threshold": np.linspace(1, 2, 100)}


@pytest.mark.parametrize(
    ("sizes", "changes"),
    [
        ((100_000, 101_000), {}),
        pytest.param((100_000, 101_000), {"events": EVENTS}, marks=pytest.mark.slow),
        pytest.param((4, 5), MANY_CELLS, marks=pytest.mark.slow),
        pytest.param((4, 5), MANY_CELLS | {"events": EVENTS}, marks=pytest.mark.slow),
    ],
)
def test_a_sweep_peaks_within_what_the_memory_check_allows(tmp_path, monkeypatch, sizes, changes):
    """The members are random numbers, because computing 400,000 would take minutes."""

    def invent(task, *_):
        random, names = np.random.default_rng(0), member_variables(task.config, [])
        return Computed({name: random.random(task.size, np.float32) for name in names}, {}, frozenset())

    monkeypatch.setattr(workers, "compute", invent)
    jf.sweep(**SWEEP, out=tmp_path / "imports")
    # These limits are scaled down with the sweep.
    monkeypatch.setattr(store, "_FIRST_SAVE_SECONDS", 0)
    monkeypatch.setattr(store, "_LARGEST_PIECE_TO_MERGE", 4e4)
    for members in sizes:
        arguments = SWEEP | changes | {"members": members, "batch_size": 40_000, "out": tmp_path / "sweep"}
        tracemalloc.start()
        jf.sweep(**arguments)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        with monkeypatch.context() as small, pytest.raises(jf.InputError, match="half of this machine"):
            small.setattr(resources, "host_memory", lambda peak=peak: peak)
            jf.sweep(**arguments)


def test_the_note_about_saved_work_is_printed_where_ipython_would_hide_it(tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(workers, "compute", interrupt)
    for version, is_printed in (((7, 34, 0), True), ((9, 0, 0), False)):
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(version_info=version, get_ipython=object))
        with pytest.raises(KeyboardInterrupt, match="saved so far"):
            jf.sweep(**SWEEP, out=tmp_path, progress=False)
        assert ("saved so far" in capsys.readouterr().err) == is_printed


def test_a_failure_of_the_device_says_that_the_finished_work_is_saved(tmp_path, monkeypatch):
    compute = workers.compute

    def fail_after_one(task, *others):
        if task.member_numbers[0]:
            raise jax.errors.JaxRuntimeError("INTERNAL: CUDA_ERROR_LAUNCH_FAILED")
        return compute(task, *others)

    monkeypatch.setattr(workers, "compute", fail_after_one)
    monkeypatch.setattr(workers, "usable_cores", lambda: 1)
    with pytest.raises(jax.errors.JaxRuntimeError, match="saved so far"):
        jf.sweep(**SWEEP, batch_size=16, out=tmp_path)
    with pytest.warns(jf.StorageWarning, match="unfinished"):
        assert jf.load(tmp_path)["members"].sum() == 16
