"""The examples in the README, the manual and the docstrings run, and the public names are all documented."""

import ast
import inspect
import re
import textwrap
import tomllib

import pytest
import typer.main

import jaxfield as jf
from experiments.manual import blocks, commands, run_examples
from jaxfield.cli.commands import app
from tests.helpers import ROOT, python

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = ROOT / "docs" / "reference.md"
NAMES = [
    *(name for name in jf.__all__ if name not in ("plots", "__version__")),
    *(f"plots.{name}" for name in jf.plots.__all__),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or commands(page)], ids=lambda page: page.name
)
@pytest.mark.optimised
def test_a_pages_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)
    for name in re.findall(r'savefig\("(.*?)"', page.read_text("utf-8")):
        assert (tmp_path / name).stat().st_size


def example_of(value):
    return textwrap.dedent(inspect.getdoc(value).partition("Example:\n")[2])


def names_in(tree):
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def public_values():
    values = [getattr(jf.plots if "." in name else jf, name.rpartition(".")[2]) for name in NAMES]
    return [
        *values,
        *(
            getattr(jf.Field, name)
            for name in ("ring", "torus", "from_matrix", "from_file", "random", "replace")
        ),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.optimised
def test_the_docstrings_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope, done, results = {"__name__": __name__}, set(), {}
    exec(blocks(REFERENCE, "python")[0], scope)
    modules = set(scope)
    for value in public_values():
        for statement in ast.parse(example_of(value)).body:
            code = ast.unparse(statement)
            done.add(code)
            if code in results:
                scope |= results[code]
                continue
            exec(code, scope)
            # Several examples begin with the same long call. One that reads no variable is made only once.
            if isinstance(statement, ast.Assign) and names_in(statement.value) <= modules:
                results[code] = {name: scope[name] for name in names_in(statement) - modules}
    assert len(done) > len(NAMES)


def test_every_public_name_has_an_example_and_is_in_the_reference():
    assert all(map(example_of, public_values()))
    assert sorted(re.findall(r"^::: jaxfield\.(.*)$", REFERENCE.read_text("utf-8"), re.MULTILINE)) == sorted(
        NAMES
    )


def test_every_flag_is_in_the_manual():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    commands = typer.main.get_command(app).commands.values()
    flags = {each.opts[0] for command in commands for each in command.params if each.opts[0].startswith("--")}
    assert not [flag for flag in flags if not re.search(rf"{flag}\b", text)]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.slow
def test_the_site_builds_strictly_with_typeset_formulas_and_fetches_nothing(tmp_path):
    python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path)
    pages = {path.name: path.read_text("utf-8") for path in tmp_path.glob("*.html")}
    assert "(Λ*), the rate" in pages["model.html"]
    assert all("<mfrac>" in pages[name] for name in ("model.html", "reference.html"))
    assert not [
        name
        for name, text in pages.items()
        if re.search(r'arithmatex|<(script|link|img)[^>]*="(https?:)?//', text)
    ]


def test_condas_environment_follows_the_project():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    entries = re.findall(r"- (\S+)$", (ROOT / "environment.yml").read_text("utf-8"), re.MULTILINE)
    (h5py,) = (entry for entry in project["dependencies"] if entry.startswith("h5py"))
    assert entries == ["conda-forge", f"python{project['requires-python']}", h5py, "pip", "pip:", "."]
