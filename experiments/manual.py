"""Run the examples of the manual's pages, and put the figures that they draw into docs/images."""

import contextlib
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent.parent / "docs"
_PAGES = ("tutorial.md", "recipes.md", "networks.md", "phase-diagram.md")
_DRAWN_BY_COMMANDS = {"runs/brain/map.png": "connectome.png", "runs/a/diagram.png": "diagram.png"}


def blocks(page: Path, language: str) -> list[str]:
    """A page's fenced code."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def commands(page: Path) -> list[list[str]]:
    """The arguments of each `jaxfield` command on a page."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("jaxfield ")]


def main() -> None:
    plt.switch_backend("agg")
    for page in (DOCS / name for name in _PAGES):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
            for arguments in commands(page):
                subprocess.run([sys.executable, "-m", "jaxfield", *arguments], check=True)
            for path in Path().rglob("*.png"):
                name = _DRAWN_BY_COMMANDS.get(path.as_posix(), path.name)
                if f"(images/{name})" in page.read_text("utf-8"):
                    shutil.copy(path, DOCS / "images" / name)
        plt.close("all")


if __name__ == "__main__":
    main()
