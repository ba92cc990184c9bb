"""Run the examples of the manual's pages, and put the figures that they draw into docs/images.

Name pages, as in `python -m experiments.manual tutorial.md`, to run only those. A figure is copied if its
page shows an image of the same name.
"""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from typer.testing import CliRunner

from jaxfield.cli.commands import app

DOCS = Path(__file__).parent.parent / "docs"
_DRAWN_BY_COMMANDS = {"runs/brain/map.png": "connectome.png", "runs/a/diagram.png": "diagram.png"}


def blocks(page: Path, language: str) -> list[str]:
    """A page's fenced code."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def commands(page: Path) -> list[list[str]]:
    """The arguments of each `jaxfield` command on a page."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxfield ")]


def run_examples(page: Path) -> None:
    """Run a page's Python blocks in order and then its commands, in the current folder.

    Its TOML block is there as study.toml. A command that fails raises `RuntimeError`.
    """
    Path("study.toml").write_text("".join(blocks(page, "toml")), "utf-8")
    scope = {"__name__": __name__}
    for block in blocks(page, "python"):
        exec(block, scope)
    # `check` takes a minute, and has a test of its own.
    for arguments in (each for each in commands(page) if each != ["check"]):
        result = CliRunner().invoke(app, arguments)
        print(f"$ jaxfield {shlex.join(arguments)}\n{result.output}")
        if result.exit_code:
            raise RuntimeError(f"{arguments} ended with the code {result.exit_code}.") from result.exception


def draw_figures(page: Path) -> None:
    """Run a page's examples in a temporary folder, and keep the figures that the page shows."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_examples(page)
        for path in (*Path().rglob("*.png"), *Path().rglob("*.gif")):
            name = _DRAWN_BY_COMMANDS.get(path.as_posix(), path.name)
            if f"(images/{name})" in page.read_text("utf-8"):
                shutil.copy(path, DOCS / "images" / name)
    plt.close("all")


def main() -> None:
    plt.switch_backend("agg")
    illustrated = [page for page in sorted(DOCS.glob("*.md")) if "(images/" in page.read_text("utf-8")]
    for page in [DOCS / name for name in sys.argv[1:]] or illustrated:
        draw_figures(page)


if __name__ == "__main__":
    main()
