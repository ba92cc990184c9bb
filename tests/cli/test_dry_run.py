"""A dry run says what the real command would do, and writes nothing."""

import re

import pytest
from typer.testing import CliRunner

import jaxfield as jf
from jaxfield.cli.commands import app
from tests.helpers import contents

MODEL = "--coupler A --sites 16 --inhibition binary --delta 140 --duration 0.1"
SWEEP = f"sweep {MODEL} --threshold 0.5:1:2 --out runs/a"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        result = CliRunner().invoke(app, line.split())
        assert result.exit_code == code, (result.output, result.exception)
        return result.output

    return run


def line_of(output, title):
    return re.search(rf"^{title} +(.*)$", output, re.MULTILINE)[1]


@pytest.mark.slow
def test_a_sweeps_plan_is_what_the_sweep_then_does(command, tmp_path):
    plan = command(f"{SWEEP} --members 16 --dry-run")
    assert not list(tmp_path.iterdir())
    command(f"{SWEEP} --members 16")
    result, written = jf.load("runs/a"), contents(tmp_path)
    assert line_of(plan, "threshold") == "0.5, 1"
    assert line_of(plan, "step of binary") == f"{result.attrs['dt']:g} s"
    assert line_of(plan, "member-runs") == str(result["members"].sum().item())
    megabytes = float(line_of(plan, "disk").split()[1])
    assert 1 / 3 < 1e6 * megabytes / sum(map(len, written.values())) < 3

    assert line_of(command(f"{SWEEP} --members 32 --dry-run"), "member-runs").startswith("32, beside 32")
    assert "seed" in command(f"{SWEEP} --seed 1 --dry-run", code=2)
    assert contents(tmp_path) == written


def test_a_dry_run_gives_the_warnings_and_keeps_no_program(command, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFIELD_CACHE", str(tmp_path / "cache"))
    line = "run --coupler A --sites 12 --scheme polar --inhibition static --delta 2000 --duration 0.01"
    assert "warning: " in command(f"{line} --members 1 --out new/run.nc --dry-run")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        f"boundary {MODEL} --search threshold=0.2:3 --members 32",
        f"sweep {MODEL} --threshold 0.5,1,9 --ci-width 0.3 --members 64",
    ],
    ids=["boundary", "ci_width"],
)
def test_the_work_of_a_job_that_stops_early_is_within_the_range(command, computed, line):
    work = line_of(command(f"{line} --dry-run"), "member-runs")
    least, most = map(int, work.replace(",", "").split(" to "))
    computed.clear()
    command(line)
    assert least <= sum(computed) <= most


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        f"rare {MODEL} --threshold 0.6 --members 32 --out tail",
        f"calibrate {MODEL.replace('binary', 'saturation')} --fit threshold=9 --target-order 1 --out a/b.nc",
        "replay stored.nc --member 1 --out a/b.nc",
    ],
    ids=["rare", "calibrate", "replay"],
)
def test_every_command_that_simulates_has_a_dry_run(command, tmp_path, line):
    jf.save(jf.simulate(jf.Field.ring("A", sites=16), members=2, duration=0.1), "stored.nc")
    assert line_of(command(f"{line} --dry-run"), "time").startswith("about")
    assert [path.name for path in tmp_path.iterdir()] == ["stored.nc"]
