import errno
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import jaxfield as jf
from jaxfield.cli.commands import app
from jaxfield.storage import writing
from tests.helpers import RUN, SWEEP, python

MODEL = "--inhibition saturation --members 8 --duration 0.05"
ONE = f"{MODEL} --delta 130 --threshold 5"
STUDY = """# δ against z*
Coupler = "a"
inhibition = "Saturation"
delta = "120:140:2"
threshold = [0.3, 5]
members = 8
duration = 0.05
entropy-cutoff = 0.4
out = "results"
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def jaxfield(line, code=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_the_main_job(tmp_path):
    result = jaxfield(f"sweep --coupler A {MODEL} --delta 120:140:2 --threshold 0.3,5 --out runs/a")
    assert "scheme cartesian" in result.stdout
    assert "cpu" in result.stdout
    assert "P(bounded)\n1.00 [0.63, 1.00] in every cell" in result.stdout
    assert "member-runs" not in result.stderr
    xr.testing.assert_identical(jf.load("runs/a"), jf.sweep(**SWEEP))
    assert (tmp_path / "runs/a/map.png").read_bytes().startswith(b"\x89PNG")
    jaxfield("plot runs/a --variable p_pattern --out map.pdf")
    assert (tmp_path / "map.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
@pytest.mark.optimised
def test_a_progress_bar_gives_the_time_left():
    result = jaxfield(
        "sweep --coupler A --inhibition saturation --delta 120,140 --threshold 0.3,5 --members 256 --progress"
    )
    assert "1,024/1,024 member-runs" in result.stderr
    assert "left" in result.stderr


def test_another_cut_off_keeps_a_folders_earlier_result_and_says_so(tmp_path):
    line = f"sweep --coupler A {MODEL} --delta 120,140 --threshold 0.3,5 --out o"
    assert "Kept" not in jaxfield(line).stdout
    figure = (tmp_path / "o/map.png").read_bytes()
    printed = jaxfield(f"{line} --entropy-cutoff 0.2").stdout
    suffix = re.search(r"Kept the earlier result.nc as o.result-(\w+).nc", printed)[1]
    assert jf.load(f"o/result-{suffix}.nc").attrs["entropy_cutoff"] == 0.4
    assert (tmp_path / f"o/map-{suffix}.png").read_bytes() == figure != (tmp_path / "o/map.png").read_bytes()


def test_a_run_is_saved_drawn_and_guarded(tmp_path):
    line = f"run --coupler A {MODEL} --bound -1e-3 --threshold 5 --out run.nc"
    jaxfield(line)
    jaxfield(line)
    assert "holds other results" in jaxfield(f"{line} --seed 1", 2).stderr
    assert jf.load("run.nc").attrs["bound"] == -1e-3
    jaxfield(f"{line} --start run.nc --overwrite")
    assert jf.load("run.nc")["time"][-1] == 0.1
    jaxfield("plot run.nc")
    assert (tmp_path / "run.png").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_study_file_with_paths_from_its_own_folder(tmp_path, encoding):
    (tmp_path / "studies").mkdir()
    (tmp_path / "studies/a.toml").write_text(STUDY, encoding, newline="\r\n")
    jaxfield("sweep studies/a.toml --seed 4")
    xr.testing.assert_identical(jf.load("studies/results"), jf.sweep(**SWEEP, seed=4))


@pytest.mark.slow
def test_a_users_gate_and_matrix(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def gate(z, threshold, power):\n    return z**power / (z**power + threshold)\n"
    )
    np.savez("w.npz", other=np.eye(3), ring=jf.Field.ring("A").matrix)
    line = "sweep --coupling w.npz:ring --inhibition mine.py:gate --delta 130 --threshold 5 --param power=1,2"
    assert "order of the sites" in jaxfield(f"{line} --members 8 --duration 0.05 --out o").stdout
    result = jf.load("o")
    assert result["p_pattern"].dims == ("power",)
    assert jf.Field.from_json(result.attrs["field"]).growth_rate == pytest.approx(115.849545)


def test_every_kind_of_field(tmp_path):
    (tmp_path / "k.py").write_text("def hat(x):\n    return 1 / x\n")
    for flags, field in {
        "--coupler F,A --out fields.svg": jf.Field.ring("F"),
        "--b1 2 --d2 9 --sites 50 --pair s_ee=1.4": jf.Field.ring(
            b1=2, d2=9, sites=50, pair=jf.EIPair(s_ee=1.4)
        ),
        "--coupler B --torus 16x20": jf.Field.torus("B", shape=(16, 20)),
        "--random 3 --sites 40": jf.Field.random(40, seed=3),
        "--kernel k.py:hat": jf.Field.ring(kernel=lambda x: 1 / x),
    }.items():
        assert f"{field.growth_rate:.9g}" in jaxfield(f"spectrum {flags}").stdout


@pytest.mark.slow
def test_calibrate_says_when_it_missed():
    line = f"calibrate --coupler A {MODEL} --delta 130 --fit threshold=5 --target-amplitude 50 --iterations 1"
    assert "not met" in jaxfield(f"{line} --check-members 8 --out fit.nc", 3).stdout
    assert json.loads(jf.load("fit.nc").attrs["params"])["threshold"] > RUN["threshold"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"run {ONE}", "needs a coupler"),
        (f"run --coupler A {ONE} --bound 0", "both set"),
        (f"run --coupler A {ONE} --scheme publish", "Did you mean 'published'"),
        (f"run --coupler A {ONE} --out .", "is a folder"),
        (f"run --coupler A {ONE} --random 1", "no meaning together"),
        (f"run --coupling nowhere.csv {ONE}", "Can't read nowhere.csv"),
        ("run --coupler A --inhibition nowhere.py:gate", "a file that exists"),
        (f"sweep --coupler A {MODEL} --threshold 5 --delta 1:2", "start:stop:count"),
        (f"sweep --coupler A {MODEL} --threshold nan --delta 1", "threshold must be finite"),
        ("sweep misspelt.toml", "unknown key 'treshold'. Did you mean 'threshold'"),
        ("sweep broken.toml", "not TOML.*line 1"),
        ("sweep legacy.toml", "out has characters of an unknown code page"),
        ("plot nowhere", "Can't read"),
        ("calibrate --coupler A", "nothing to fit"),
    ],
)
def test_bad_input_gets_one_line(line, words, tmp_path, computed):
    (tmp_path / "misspelt.toml").write_text("treshold = 3")
    (tmp_path / "legacy.toml").write_text('# é\nout = "é"', "cp1252")
    (tmp_path / "broken.toml").write_text("coupler = A")
    assert re.fullmatch(f"error: .*{words}.*\n", jaxfield(line, 2).stderr)
    assert not computed


def test_devices():
    assert "backend" in jaxfield("devices").stdout


def test_help_does_not_wait_for_jax():
    heavy = "{'jax', 'numpy', 'xarray', 'matplotlib'}"
    script = f"import sys, atexit; atexit.register(lambda: print(bool({heavy} & sys.modules.keys())))"
    script += "; from jaxfield.cli import main; main()"
    printed = python("-c", script, "sweep", "--help")
    assert "--ci-width" in printed
    assert printed.endswith("False\n")


@pytest.mark.slow
@pytest.mark.optimised
def test_check_passes_on_this_device():
    printed = jaxfield("check").stdout
    assert (printed.count("\npass"), printed.count("FAIL")) == (9, 0)
    assert "site-steps a second" in printed
    assert 0 < int(printed.partition("was busy for ")[2].split()[0]) <= 100


def test_check_fails_on_a_device_with_coarse_products_or_wrong_noise(monkeypatch):
    from jaxfield.cli import checkup
    from jaxfield.schemes import noise, operators

    monkeypatch.setattr(checkup, "CHECKS", checkup.CHECKS[:2])
    monkeypatch.setattr(operators, "_matmul", lambda x, matrix: jax.lax.reduce_precision(x, 8, 10) @ matrix)
    monkeypatch.setattr(noise, "_PARITY", np.uint32(0))
    jax.clear_caches()
    assert jaxfield("check", 1).stdout.count("FAIL") == 2


@pytest.mark.slow
def test_every_number_of_a_field_and_the_gate_may_be_an_axis(tmp_path):
    (tmp_path / "mine.py").write_text("def peak(state):\n    return state.amplitude.max()\n")
    (tmp_path / "a.toml").write_text(
        'inhibition = ["binary", "saturation"]\n[event]\ntall = "final_peak > 2"\n'
        '[measure]\npeak = "mine.py:peak"'
    )
    line = "sweep a.toml --b1 2.6 --d2 log:4:16:3 --pair sigma_e=6,12 --noise 0.5 --delta 130 --threshold 5"
    assert "P(tall)" in jaxfield(f"{line} --members 8e0 --duration 0.05 --dwell 0.01 --out o").stdout
    result = jf.load("o")
    assert result["p_tall"].sizes == {"inhibition": 2, "d2": 3, "sigma_e": 2}
    assert result["d2"].values.tolist() == [4, 8, 16]
    alone = jf.sweep(**RUN | {"field": jf.Field.ring(b1=2.6, d2=8, pair=jf.EIPair(sigma_e=3, sigma_i=6))})
    cell = result.sel(inhibition="saturation", d2=8, sigma_e=6)
    np.testing.assert_allclose(cell["final_median_amplitude"], alone["final_median_amplitude"], rtol=1e-3)


def test_a_locked_table_and_figure_leave_the_result_saved_and_are_reported_truly(tmp_path, monkeypatch):
    def unless_locked(action):
        def act(*paths, **keywords):
            if Path(paths[-1]).name in locked:
                raise PermissionError(errno.EACCES, "Access is denied")
            return action(*paths, **keywords)

        return act

    line = f"sweep --coupler A {MODEL} --delta 120,140 --out a --threshold"
    locked = {"table.csv", "map.png"}
    jaxfield(f"{line} 0.3,5")
    monkeypatch.setattr(writing, "_PAUSES", ())
    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, unless_locked(getattr(Path, name)))
    first, again = (jaxfield(f"{line} 0.3,4") for _ in range(2))
    (new,) = Path("a").glob("table-new-*.csv")
    assert xr.load_dataset("a/result.nc")["threshold"].max() == 4
    assert "It shows the earlier result" in first.output
    for each in (first, again):
        assert f"Saved a/result.nc and {new}" in each.output
        assert f"earlier table.csv as {new}" not in each.output
        assert "No map was drawn" in each.output
    locked.add("result.nc")
    assert "another program has it open" in jaxfield(f"{line} 0.3,5", 1).output
