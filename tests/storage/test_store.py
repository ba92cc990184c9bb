"""A sweep's folder: resuming, extending, refusing and mending."""

import errno
import json
import os
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxfield as jf
from jaxfield.engine import machine, workers
from jaxfield.storage import store
from tests.helpers import DATA, SWEEP, contents

LONGER = SWEEP | {"members": 48}
STORED = DATA / "sweep-format-1"


@pytest.fixture(autouse=True)
def save_every_block(monkeypatch):
    monkeypatch.setattr(store, "_FIRST_SAVE_SECONDS", 0)


@pytest.fixture(scope="module")
def unbroken():
    return jf.sweep(**LONGER)


@pytest.fixture
def folder(tmp_path, save_every_block):
    jf.sweep(**LONGER, out=tmp_path / "sweep")
    return tmp_path / "sweep"


def a_piece(folder):
    return min((folder / "pieces").glob("*.npz"))


def test_a_finished_sweep_is_not_computed_again(folder, unbroken, computed):
    for result in (jf.sweep(**LONGER, out=folder), jf.load(folder), jf.load(folder / "result.nc")):
        xr.testing.assert_identical(result, unbroken)
    assert not computed


def test_more_members_and_values_compute_only_what_is_new(folder, unbroken, computed):
    larger = LONGER | {"members": 56, "delta": [100, 120, 140]}
    result = jf.sweep(**larger, out=folder)
    assert sum(computed) == 6 * 56 - 4 * 48
    xr.testing.assert_equal(result["late_entropy"][1:, :, :48], unbroken["late_entropy"])
    assert_allclose(result["final_median_amplitude"], jf.sweep(**larger)["final_median_amplitude"], rtol=1e-4)


def test_asking_for_less_loses_nothing(folder, unbroken, computed):
    assert jf.sweep(**SWEEP | {"delta": [140]}, out=folder)["late_entropy"].shape == (1, 2, 8)
    xr.testing.assert_identical(jf.load(next(folder.glob("result-*.nc"))), unbroken)
    xr.testing.assert_identical(jf.sweep(**LONGER, out=folder), unbroken)
    assert not computed


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: path.unlink(), "missing"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "cut short"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"late", b"lute", 1)), "altered"),
    ],
)
def test_a_damaged_piece_is_reported_and_computed_again(folder, unbroken, computed, damage, words):
    damage(a_piece(folder))
    with pytest.warns(UserWarning, match=words):
        assert not jf.load(folder)["finished"].all()
    with pytest.warns(UserWarning, match=words):
        xr.testing.assert_identical(jf.sweep(**LONGER, out=folder), unbroken)
    assert sum(computed) == 32


@pytest.mark.parametrize(
    "change", [lambda text: "", lambda text: text[:99], lambda text: text.replace("140", "141")]
)
def test_a_damaged_index_costs_nothing(folder, unbroken, computed, change):
    (folder / "sweep.json").write_text(change((folder / "sweep.json").read_text()))
    with pytest.warns(UserWarning, match="sweep.json is"):
        xr.testing.assert_identical(jf.sweep(**LONGER, out=folder), unbroken)
    assert not computed


def saturation(amplitude, threshold):
    return 1 / (1 + jnp.maximum(0, threshold - 1.01 * amplitude))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"field": "B"}, "field is A there and B here"),
        ({"field": jf.Field.ring("A", strength=7, name="A")}, "strength of field A"),
        ({"scheme": "polar"}, "scheme is cartesian there"),
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"dtype": "float64"}, "dtype"),
        ({"duration": 0.06}, "duration"),
        ({"independent_cells": True}, "independent_cells"),
        ({"entropy_options": {"m": 2}}, "entropy_options"),
        ({"inhibition": jf.binary}, "inhibition is saturation there and binary here"),
        ({"inhibition": saturation}, "behaves differently"),
    ],
)
def test_other_settings_are_refused_and_the_folder_is_untouched(folder, change, words):
    before = contents(folder)
    with pytest.raises(jf.InputError, match=words):
        jf.sweep(**LONGER | change, out=folder)
    assert contents(folder) == before


@pytest.mark.slow
def test_a_gate_that_remembers_differently_is_refused(tmp_path):
    def gate(rate):
        return jf.StatefulGate(
            jnp.zeros_like, lambda z, m, dt, threshold: (m, m + dt * rate * ((z > threshold) - m))
        )

    first = jf.sweep(**SWEEP | {"inhibition": gate(100)}, out=tmp_path)
    xr.testing.assert_identical(jf.sweep(**SWEEP | {"inhibition": gate(100)}, out=tmp_path), first)
    with pytest.raises(jf.InputError, match="behaves differently"):
        jf.sweep(**SWEEP | {"inhibition": gate(101)}, out=tmp_path)


@pytest.mark.slow
def test_a_matrix_is_stored_once_and_restored(tmp_path, computed):
    matrix = jf.Field.ring("A").matrix
    arguments = SWEEP | {"field": jf.Field.from_matrix(matrix, name="mine"), "out": tmp_path}
    result = jf.sweep(**arguments)
    xr.testing.assert_identical(jf.load(tmp_path), result)
    next((tmp_path / "fields").iterdir()).write_bytes(b"")
    with pytest.raises(jf.InputError, match="Run the sweep again"):
        jf.load(tmp_path)
    computed.clear()
    jf.sweep(**arguments)
    xr.testing.assert_identical(jf.load(tmp_path), result)
    assert not computed
    with pytest.raises(jf.InputError, match="checksum of field mine"):
        jf.sweep(**arguments | {"field": jf.Field.from_matrix(matrix + np.eye(100) / 1000, name="mine")})


@pytest.mark.parametrize("writes", [3, 4, 7, 15])
def test_a_full_disk_loses_nothing(tmp_path, unbroken, monkeypatch, writes):
    allowed = iter(range(writes))

    def fsync(descriptor):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"(?s)No space left.*again to go on"):
            jf.sweep(**LONGER, out=tmp_path)
    xr.testing.assert_identical(jf.sweep(**LONGER, out=tmp_path), unbroken)
    assert not list(tmp_path.rglob("*.partial"))


def test_an_interrupted_adaptive_sweep_ends_the_same(tmp_path, unbroken, monkeypatch):
    cutoff = float(unbroken["late_entropy"].sel(threshold=0.3).median())
    arguments = SWEEP | {"members": 1000, "ci_width": 0.2, "entropy_cutoff": cutoff}
    blocks, compute = iter(range(7)), workers.compute

    def interrupted(*arguments):
        if next(blocks, None) is None:
            raise KeyboardInterrupt
        return compute(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(workers, "compute", interrupted)
        with pytest.raises(KeyboardInterrupt):
            jf.sweep(**arguments, out=tmp_path)
    with pytest.warns(UserWarning, match="unfinished"):
        ax = jf.plots.probability(jf.load(tmp_path))
    assert "lacks members" in ax.get_legend_handles_labels()[1]
    xr.testing.assert_identical(jf.sweep(**arguments, out=tmp_path), jf.sweep(**arguments))


def test_many_saves_are_merged_into_few_files(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_PIECES_PER_MERGE", 8)
    result = jf.sweep(**SWEEP | {"members": 8 * 64}, batch_size=32, out=tmp_path)
    assert len(list((tmp_path / "pieces").iterdir())) <= 16
    xr.testing.assert_identical(jf.load(tmp_path), result)


def test_another_device_is_recorded(folder, monkeypatch):
    monkeypatch.setattr(workers, "environment", lambda device: machine.environment("Tesla T4"))
    assert jf.sweep(**LONGER | {"members": 56}, out=folder).attrs["device"].endswith("; Tesla T4")


def test_a_newer_format_is_refused(folder, unbroken):
    index = json.loads((folder / "sweep.json").read_text())
    (folder / "sweep.json").write_text(json.dumps(index | {"format_version": 99}))
    jf.save(unbroken.assign_attrs(format_version=99), folder / "newer.nc")
    for attempt in (
        lambda: jf.load(folder),
        lambda: jf.load(folder / "newer.nc"),
        lambda: jf.sweep(**LONGER, out=folder),
    ):
        with pytest.raises(jf.InputError, match="Upgrade jaxfield"):
            attempt()


@pytest.mark.filterwarnings("error")
def test_the_stored_sweep_of_format_1_opens_whole():
    result = jf.load(STORED)
    xr.testing.assert_allclose(result, xr.load_dataset(STORED / "result.nc"))
    assert result["late_entropy"].count() == 2 * 2 * 2 * 8


def test_the_stored_sweep_of_format_1_goes_on_with_the_same_noise(tmp_path, computed):
    stored = jf.load(STORED)
    arguments = SWEEP | {"field": [jf.Field.from_json(text) for text in stored["field_definition"].values]}
    jf.sweep(**arguments, out=shutil.copytree(STORED, tmp_path / "copy"))
    assert not computed
    assert_allclose(
        jf.sweep(**arguments, scheme="cartesian-explicit")["final_median_amplitude"],
        stored["final_median_amplitude"],
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    ("content", "variable"), [("run", "final_memory"), ("boundary", "status"), ("calibration", "loss")]
)
def test_stored_files_of_format_1_open_whole_and_are_drawn(content, variable):
    path = DATA / f"{content}-format-1.nc"
    result = jf.load(path)
    xr.testing.assert_equal(result, xr.load_dataset(path))
    assert variable in result
    assert getattr(jf.plots, content)(result).get_children()
