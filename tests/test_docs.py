"""The examples in the README and the docs run, and the public names are all documented."""

import re
import shlex

import pytest
import typer.main

import jaxfield as jf
from jaxfield.cli.commands import app
from tests.helpers import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, tmp_path):
    script = "\n".join([*blocks(page, "python"), "print('ran to the end')"])
    assert python("-c", script, folder=tmp_path, MPLBACKEND="agg").endswith("ran to the end\n")


@pytest.mark.slow
def test_command_examples(tmp_path):
    page = ROOT / "docs" / "command-line.md"
    (tmp_path / "study.toml").write_text(blocks(page, "toml")[0], "utf-8")
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    assert len(lines) > 5
    for line in lines:
        assert python("-m", *shlex.split(line, comments=True), folder=tmp_path)


def test_every_public_name_and_flag_is_in_the_docs():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    commands = typer.main.get_command(app).commands.values()
    flags = {each.opts[0] for command in commands for each in command.params if each.opts[0].startswith("--")}
    names = [*(f"jf.{name}" for name in jf.__all__), *(f"plots.{name}" for name in jf.plots.__all__), *flags]
    assert not [name for name in names if not re.search(rf"{name}\b", text)]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
