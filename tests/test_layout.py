"""Each part imports only from those before it."""

import ast

import pytest

import jaxfield as jf
from tests.helpers import ROOT

PARTS = [
    {"version", "errors", "validation", "precision", "resources", "xla_options", "fusion"},
    {"readers"},
    {"model"},
    {"measures"},
    {"stats"},
    {"schemes"},
    {"problem"},
    {"engine"},
    {"results"},
    {"storage"},
    {"planning"},
    {"running"},
    {"rare_events", "calibration", "diagram"},
    {"api"},
    {"plots"},
    {"cli"},
    {"__main__", "__init__"},
]
LEVELS = {name: level for level, names in enumerate(PARTS) for name in names}
SOURCE = sorted((ROOT / "jaxfield").rglob("*.py"))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def level_of(path):
    return LEVELS[path.relative_to(ROOT / "jaxfield").parts[0].removesuffix(".py")]


@pytest.mark.parametrize("path", SOURCE, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_go_one_way(path):
    for name in imported(path):
        package, part, *_ = [*name.split("."), "__init__"]
        if package == "jaxfield" and level_of(path) < LEVELS["cli"]:
            assert LEVELS[part] <= level_of(path), name
        if LEVELS["model"] <= level_of(path) <= LEVELS["schemes"]:
            assert package not in ("xarray", "pathlib", "h5py", "shutil"), name


def test_the_experiments_use_only_the_public_interface():
    for path in (ROOT / "experiments").rglob("*.py"):
        for name in set(imported(path)) - {"jaxfield.cli.commands.app"}:  # the command line is public too
            assert not name.startswith("jaxfield.") or name.split(".")[1] in jf.__all__, path


def test_only_the_manifest_touches_the_attributes_of_a_result():
    # The other two touch no result: one reads a user's HDF5 file, and one labels a user's DataArrays.
    allowed = {"results/manifest.py", "readers/arrays.py", "model/pair.py"}
    touching = {
        path.relative_to(ROOT / "jaxfield").as_posix()
        for path in SOURCE
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in ("attrs", "assign_attrs")
    }
    assert touching == allowed
