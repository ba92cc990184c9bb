"""The commands for networks and follow-up questions, against the Python calls."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import jaxfield as jf
from jaxfield.calibration import descent, objective
from jaxfield.cli.commands import app
from jaxfield.engine import progress
from tests.readers.test_connectomes import LENGTHS, NAMED, NAMES, W

RING = "--coupler A --inhibition binary --delta 140 --duration 0.2"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        result = CliRunner().invoke(app, line.split())
        assert result.exit_code == code, (result.output, result.exception)
        return result.output

    return run


def test_each_help_begins_with_an_example_and_groups_its_flags(command):
    for name in re.findall(r"^  ([a-z]+)  ", command("--help"), re.MULTILINE):
        assert command(f"{name} --help").splitlines()[2].startswith(f"  jaxfield {name}")
    assert {"The field", "Networks", "Outcomes", "Saving"} <= set(
        re.findall(r"^(\w.*):$", command("sweep -h"), re.MULTILINE)
    )


@pytest.mark.slow
def test_the_flags_of_a_network_make_the_same_field(command, tmp_path):
    np.savetxt("w.csv", W, delimiter=",")
    np.savetxt("mm.txt", LENGTHS)
    (tmp_path / "names.txt").write_text("\n".join(NAMES), "utf-16")
    (tmp_path / "hertz.csv").write_text("Hz\r\n1,5\r\n-2\r\n0\r\n3\r\n")
    (tmp_path / "study.toml").write_text(
        'coupling = "w.csv"\nlengths = "mm.txt"\ndetuning = "hertz.csv"\nspeed = 4'
    )
    flags = "--normalize max --strength 50 --detuning-scale 2 --labels names.txt --members 2 --duration 0.1"
    command(f"run study.toml {flags} --signals power,voltages --out run.nc")
    field = jf.Field.from_json(jf.load("run.nc").attrs["field"])
    expected = jf.Field.from_matrix(W, normalize="max", strength=50, lengths=LENGTHS, speed=4, labels=NAMES)
    assert field == expected.replace(detuning=[3, -4, 0, 6], name=field.name)
    assert "Drew" in command("plot run.nc --variable power")
    assert "Give coupling too" in command("spectrum --coupler A --normalize max", 2)
    assert command("spectrum --coupler A --spacing 0.5,1 --speed 2").count("speed=2") == 2


@pytest.mark.slow
def test_one_command_maps_the_synchrony_of_a_connectome(command, tmp_path):
    (tmp_path / "brain.zip").write_bytes(NAMED["tvb"])
    model = "--inhibition saturation --delta 140 --threshold 5 --members 16 --duration 0.2"
    printed = command(
        f"sweep --coupling brain.zip --normalize spectral --strength 1,100 --speed 5,500 {model} --out map"
    )
    grid = printed[printed.index("P(synchrony)") :].splitlines()
    assert printed.index("P(synchrony)") < printed.index("P(pattern)\n")
    assert grid[1].split() == ["strength", "\\", "speed", "5", "500"]
    assert grid[3].endswith("1.00 [0.79, 1.00]")
    assert (tmp_path / "map" / "map.png").stat().st_size


@pytest.mark.slow
def test_the_follow_up_commands_give_what_python_does(command, tmp_path):
    command(f"sweep {RING} --threshold 0.6,0.8,1.5 --members 32 --dwell 0.02 --out grid")
    grid = jf.load("grid")
    (tmp_path / "gap.toml").write_text(
        'a = "grid"\nout = "gap.nc"\n[a_at]\nthreshold = 1.5\n[b_at]\nthreshold = 0.6'
    )
    assert "threshold=1.5" in command("compare gap.toml")
    assert jf.load("gap.nc")["p_pattern"] == grid["p_pattern"][2] - grid["p_pattern"][0]
    assert "yes" in command("replay grid --member 3 --at threshold=0.8 --out member.nc")
    assert_array_equal(jf.load("member.nc")["late_entropy"], grid["late_entropy"][1, 3])
    assert "Give one of 0.6, 0.8, 1.5" in command("replay grid --member 3 --at threshold=0.7", 2)
    command("classify grid --entropy-cutoff 0.2 --out strict.nc")
    assert_array_equal(jf.load("strict.nc")["p_pattern"], (grid["late_entropy"] < 0.2).mean("member"))
    assert "1.00 [0.89, 1.00]" in command("survival grid")
    assert "threshold where" in command(f"boundary {RING} --search threshold=0.6:1.5 --members 32 --out edge")
    assert 0.6 < jf.load("edge/boundary.nc")["boundary"] < 1.5
    (tmp_path / "own.py").write_text(
        "score = lambda state: state.amplitude.max()\ndrive = lambda time, size: size"
    )
    own = "--stimulus own.py:drive --param size=1 --measure peak=own.py:score"
    own += " --event tall=final_peak>2.2 --variable p_tall"
    assert "p_tall" in command(
        f"rare {RING} --threshold 0.6 {own} --score own.py:score --members 32 --populations 16 --out tail"
    )
    command(f"sweep {RING} --threshold 0.8 --start member.nc --members 2 --out planted")
    assert_allclose(jf.load("planted")["first_phase"], jf.load("member.nc")["final_phase"][0])


@pytest.mark.slow
def test_a_stopped_calibration_goes_on_to_the_same_fit(command, tmp_path, monkeypatch):
    line = "calibrate --coupler A --inhibition saturation --fit threshold=15 --delta 140 --duration 0.1"
    line += " --iterations 12 --members 2 --check-members 8 --tolerance 0.5 --target-amplitude"
    evaluate, calls = objective.Objective.evaluate, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    command(f"{line} 25 --out whole.nc")
    monkeypatch.setattr(objective.Objective, "evaluate", counted)
    assert "Run the same again" in command(f"{line} 25 --out fit.nc", 130)
    assert (tmp_path / "fit.nc.progress" / descent.PROGRESS).exists()
    assert "another target_amplitude" in command(f"{line} 30 --out fit.nc", 2)
    command(f"{line} 25 --out fit.nc")
    assert len(calls) < 12 + 12
    assert jf.load("fit.nc").equals(jf.load("whole.nc"))
    assert not (tmp_path / "fit.nc.progress").exists()


@pytest.mark.parametrize(("most", "words"), [(0, "about 2 min"), (3000, "up to 5 min")])
def test_a_log_is_told_once_how_long_a_job_will_take(most, words, monkeypatch, capsys):
    # A second program is compiled between the first two reports.
    clock, compiling = iter([100, 146, 152]), iter([3, 43, 43])
    monkeypatch.setattr(progress, "seconds_compiling", lambda: next(compiling))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    monkeypatch.delitem(progress.sys.modules, "ipykernel", raising=False)
    with progress.Progress(None) as bar:
        bar.expect(1000)
        bar.most = most
        for _ in range(3):
            bar.report(60)
    assert capsys.readouterr().err == f"Expect {words} more.\n"
