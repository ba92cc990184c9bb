"""Each experiment and the notebook, whole, at a small size."""

import re
import shutil
import zipfile

import pytest

from tests.helpers import ROOT, python

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def test_the_paper_runs_and_resumes(tmp_path):
    printed = python("-m", "experiments.paper", "--quick", "--out", tmp_path)
    assert printed.count("| yes |") == 7
    assert "claims hold" in printed
    assert {"growth.png", "maps.png", "boxes-published.png"} <= {path.name for path in tmp_path.iterdir()}
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "data").glob("*.nc")}
    causes = (tmp_path / "causes.md").read_bytes()
    # One of these parts goes on from sweeps' folders, and the other from saved runs.
    python("-m", "experiments.paper", "growth", "causes", "--quick", "--out", tmp_path)
    assert (tmp_path / "causes.md").read_bytes() == causes
    assert kept == {path: path.stat().st_mtime_ns for path in (tmp_path / "data").glob("*.nc")}


def test_the_studies_run(tmp_path):
    assert "nan" not in python("-m", "experiments.studies", "--quick", "--out", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 8


def test_the_peers_agree_with_jaxfield(tmp_path):
    printed = python(
        "-m",
        "experiments.benchmarks",
        "published",
        "cartesian",
        "delays",
        "hopf",
        "entropy",
        "--quick",
        "--out",
        tmp_path,
    )
    assert printed.count("| agree") == 12
    assert "DIFFER" not in printed


STAND_IN = """
'''What the notebook uses of google.colab. It is not Colab itself.'''
from pathlib import Path
from types import SimpleNamespace

output = None  # JAX imports it on Colab
drive = SimpleNamespace(mount=lambda path: Path(path).mkdir(exist_ok=True), flush_and_unmount=lambda: None)
files = SimpleNamespace(upload=lambda: {"upload.zip": Path("upload.zip").read_bytes()})
"""
FORM = {
    "MEMBERS": 2,
    "POINTS": 2,
    "WIDTH": 0.5,
    "DURATION": 0.05,
    "TAIL_THRESHOLDS": [0.65],
    "TAIL_DURATION": 0.025,
}


def test_the_notebook_runs_and_goes_on_after_a_disconnect(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    installed = tmp_path / "packages"
    (installed / "google").mkdir(parents=True)
    (installed / "google" / "colab.py").write_text(STAND_IN)
    with zipfile.ZipFile(tmp_path / "upload.zip", "w") as archive:
        # The stub lists the public names, so the package can't be imported without it.
        sources = [*(ROOT / "jaxfield").rglob("*.py"), *(ROOT / "jaxfield").rglob("*.pyi")]
        for path in (ROOT / "pyproject.toml", ROOT / "README.md", *sources):
            archive.write(path, path.relative_to(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # left behind by the command line's tests
    # pip really installs, but into a folder of its own and with what is already here.
    for_pip = {"PIP_TARGET": installed, "PIP_NO_DEPS": 1, "PIP_NO_INDEX": 1, "PIP_NO_BUILD_ISOLATION": 0}
    for name, value in (for_pip | {"PYTHONPATH": installed}).items():
        monkeypatch.setenv(name, str(value))
    cells = [
        cell
        for cell in nbformat.read(ROOT / "experiments" / "colab.ipynb", 4).cells
        if cell.cell_type == "code"
    ]
    for cell in cells:
        cell.source = cell.source.replace("/content/drive", str(tmp_path / "drive"))
        for name, value in FORM.items():
            cell.source = re.sub(rf"(?m)^{name} = .*(?=  # @param)", f"{name} = {value}", cell.source)

    def run(chosen):
        notebook = nbformat.v4.new_notebook(cells=chosen)
        nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
        return [sum("image/png" in out.get("data", {}) for out in cell.outputs) for cell in notebook.cells]

    assert run(cells) == [0, 0, 1, 1, 1, 1, 1, 0]
    assert "All checks pass" in "".join(out.get("text", "") for out in cells[0].outputs)
    folder = tmp_path / "drive" / "MyDrive" / "jaxfield"
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("**/pieces/*")}
    assert kept
    assert list(folder.glob("programs/*/*"))

    (tmp_path / "upload.zip").unlink()
    shutil.rmtree(installed / "jaxfield")
    assert run([*cells[:2], *cells[:1:-1]]) == [0, 0, 0, 1, 1, 1, 1, 1]
    assert (installed / "jaxfield").is_dir()
    assert kept == {path: path.stat().st_mtime_ns for path in folder.glob("**/pieces/*")}
