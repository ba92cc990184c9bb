"""From flags and study files to the keywords of the public functions, with nothing simulated."""

import inspect
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal
from typer.testing import CliRunner

import jaxfield as jf
from jaxfield.cli import app, flags
from jaxfield.cli.arguments import Options
from tests.compatibility.release_0_2 import STORED


@pytest.fixture
def keywords_of(tmp_path, monkeypatch):
    """Run `jaxfield sweep` up to its call of `jf.sweep`, and return that call's keywords."""
    monkeypatch.chdir(tmp_path)
    seen = {}

    def stop(**keywords):
        seen.update(keywords)
        raise jf.InputError("Far enough.")

    def run(line):
        seen.clear()
        monkeypatch.setattr(jf, "sweep", stop)
        assert "Far enough" in CliRunner().invoke(app, ["sweep", *line.split()]).output
        return seen

    return run


@pytest.mark.parametrize(
    "name", ["simulate", "sweep", "boundary", "rare", "calibrate", "replay", "classify", "survival"]
)
def test_each_flag_becomes_an_argument_of_the_public_function(name):
    known = {*inspect.signature(getattr(jf, name)).parameters, "threshold", flags.EACH_ENTRY}
    for flag in getattr(flags, "RUN" if name == "simulate" else name.upper()).values():
        assert flag.target != "call" or (flag.argument or flag.name).rstrip("_") in known, flag.name


def test_a_study_gives_every_kind_of_path_from_its_own_folder(keywords_of):
    Path("study").mkdir()
    Path("study/own.py").write_text("def gate(z): ...\ndef peak(state): ...\ndef drive(time): ...")
    Path("study/hertz.txt").write_text("1\n2\n3\n4\n")
    Path("study/a.toml").write_text(
        'coupler = "A"\nsites = 4\ndetuning = "hertz.txt"\ninhibition = "binary,own.py:gate"\nbound = -1\n'
        'stimulus = "own.py:drive"\nout = "o"\n[measure]\npeak = "own.py:peak"\n[param]\nx = 1\ny = 2'
    )
    found = keywords_of("study/a.toml --delta 1:3:3 --param y=5,6 --dwell 0.1")
    assert (found["inhibition"][0], found["inhibition"][1].__name__) == ("binary", "gate")
    assert (found["stimulus"].__name__, found["measures"]["peak"].__name__) == ("drive", "peak")
    assert found["field"] == jf.Field.ring("A", sites=4).replace(detuning=[1, 2, 3, 4])
    assert Path(found["out"]) == Path("study/o")
    assert (found["delta"], found["x"], found["y"], found["dwell_"]) == ([1, 2, 3], 1, [5, 6], 0.1)
    assert "bound" not in found


def test_a_detuning_shift_is_added_to_the_fields_own_detuning(keywords_of):
    Path("hertz.txt").write_text("1\n2\n3\n4\n")
    ring = "--coupler A --sites 4 --detuning hertz.txt"
    field = keywords_of(f"{ring} --detuning-shift 10")["field"]
    assert field == jf.Field.ring("A", sites=4).replace(detuning=[11, 12, 13, 14], name=field.name)
    assert keywords_of(f"{ring} --detuning-shift 0,10")["detuning_shift_"] == [0, 10]


def test_a_saved_run_gives_a_sweep_its_last_state_and_a_run_its_field():
    path = STORED / "remembering-run.nc"
    start = Options.read(flags.SWEEP, {"coupler": "A", "start": str(path)}).keywords()["start"]
    assert_array_equal(start["phase"], jf.load(path)["final_phase"])
    assert Options.read(flags.RUN, {"start": str(path)}).keywords().keys() == {"start", "trajectories"}
    with pytest.raises(jf.InputError, match="--start needs a run, got survival"):
        Options.read(flags.SWEEP, {"start": str(STORED / "survival.nc")}).keywords()
