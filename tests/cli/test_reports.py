"""What the commands print and leave on disk, from stored results, so that nothing is simulated."""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import jaxfield as jf
from jaxfield.cli import app
from jaxfield.cli.reports import format_intervals
from tests.compatibility.release_0_2 import STORED
from tests.helpers import contents


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("users-gate", "early-stopping", "boundary", "tail"):
        shutil.copytree(STORED / name, name)

    def run(line, code=0):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.output

    return run


@pytest.mark.parametrize(
    ("estimate", "form", "expected"),
    [
        ((1, 0.025 ** (1 / 8), 1), (2,), "1.00 [0.63, 1.00]"),
        ((1, 0.025 ** (1 / 1024), 1), (2,), "1.000 [0.996, 1.000]"),
        ((0, 0, 3.69e-5), (3,), "0.00000 [0.00000, 0.00004]"),
        ((0.996, 0.9784, 0.9999), (2,), "0.996 [0.978, 1.000]"),
        ((0.7, 0.6, 0.8), (2,), "0.70 [0.60, 0.80]"),
        ((-0.0001, -0.119, 0.111), (2, "f", "+"), "+0.00 [-0.12, +0.12]"),
        ((140.002, 140.0011, 140.0039), (4, "g"), "140.002 [140.001, 140.004]"),
        ((2e-9, 1.239e-9, 3.001e-9), (2, "e"), "2.00e-09 [1.23e-09, 3.01e-09]"),
        ((np.nan, 1.23456, np.inf), (4, "g"), "nan [1.234, inf]"),
        ((1, 1, 1), (2,), "1.00 [no spread]"),
    ],
)
def test_an_interval_is_rounded_outwards_with_enough_digits(estimate, form, expected):
    assert format_intervals(np.array([estimate], float), *form) == [expected]


@given(st.floats(-1e4, 1e4), st.floats(1e-7, 10), st.floats(0, 1), st.sampled_from("feg"))
def test_a_printed_interval_holds_the_true_one_and_is_little_wider(low, width, share, notation):
    (text,) = format_intervals(np.array([[low + share * width, low, low + width]]), 2, notation)
    _, shown_low, shown_high = map(float, re.fullmatch(r"(.*) \[(.*), (.*)\]", text).groups())
    rounding = 1e-14 * (abs(low) + width)
    assert shown_low - rounding <= low < low + width <= shown_high + rounding
    assert 0 < shown_high - shown_low <= 1.51 * width


def test_the_summary_and_the_table_name_the_cut_off_and_the_ceiling(command):
    printed = command("classify users-gate --entropy-cutoff 0.25 --ceiling 7 --out strict.csv")
    assert "entropy cut-off = 0.25, ceiling = 7" in printed
    header, *rows = csv.reader(Path("strict.csv").read_text("utf-8-sig").splitlines())
    released = Path("users-gate/table.csv").read_text("utf-8-sig").splitlines()[0].split(",")
    assert header == [*released, "entropy_cutoff", "ceiling"]
    assert {tuple(map(float, row[-2:])) for row in rows} == {(0.25, 7)}
    for line in ("survival early-stopping", "compare users-gate --a-at delta=120 --b-at delta=140"):
        assert "entropy cut-off = 0.4, ceiling = 10000" in command(line)


def test_each_figure_has_a_name_of_its_own(command):
    for line, name in {
        "users-gate": "users-gate/map.png",
        "users-gate --variable p_pattern": "users-gate/map-p_pattern.png",
        "users-gate --at delta=120": "users-gate/map-delta=120.png",
        "boundary/boundary.nc": "boundary/boundary.png",
        "boundary": "boundary/search.png",
    }.items():
        assert f"Drew {Path(name)}\n" in command(f"plot {line}")
    assert not Path("boundary/map.png").exists()


def test_a_figure_of_another_result_is_kept(command):
    command("classify users-gate --out judged.nc")
    command("plot judged.nc")
    first = Path("judged.png").read_bytes()
    assert "kept" not in command("plot judged.nc")
    assert "Replaced" in command("classify users-gate --entropy-cutoff 0.9 --out judged.nc --overwrite")
    kept = re.search(r"kept as (\S+)\.\n", command("plot judged.nc"))[1]
    assert Path(kept).read_bytes() == first != Path("judged.png").read_bytes()


def test_a_result_that_appears_while_a_command_runs_is_kept(command, tmp_path, monkeypatch):
    classify = jf.classify

    def overtaken(*arguments, **keywords):
        shutil.copy(STORED / "survival.nc", "judged.nc")
        return classify(*arguments, **keywords)

    monkeypatch.setattr(jf, "classify", overtaken)
    assert "kept as" in command("classify users-gate --out judged.nc")
    assert (STORED / "survival.nc").read_bytes() in contents(tmp_path).values()
    assert "p_pattern" in jf.load("judged.nc")


def test_a_command_that_reads_a_file_does_not_replace_its_earlier_result(command):
    command("classify users-gate --out judged.nc")
    assert "holds other results" in command("classify users-gate --out judged.nc", 2)
