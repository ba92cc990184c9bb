"""What the experiments share: their command line, and a folder of figures and Markdown."""

import argparse
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

# Okabe and Ito's colour-blind-safe palette
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


@dataclass(frozen=True)
class Report:
    """Where one part of an experiment writes, and at what size it runs."""

    folder: Path
    part: str
    quick: bool

    def size(self, full: Any, quick: Any) -> Any:
        """One or the other."""
        return quick if self.quick else full

    def say(self, text: str) -> None:
        """Print a paragraph and keep it."""
        print(f"{text}\n", flush=True)
        with (self.folder / f"{self.part}.md").open("a", encoding="utf-8") as file:
            file.write(f"{text}\n\n")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Print a Markdown table and keep it."""
        self.say(
            "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])
        )

    def figure(self, name: str, figure: Any) -> None:
        """Save a figure and close it."""
        figure.savefig(self.folder / f"{name}.png", dpi=110)
        plt.close(figure)


def main(name: str, description: str | None, parts: Mapping[str, Callable[[Report], None]]) -> None:
    """Run the parts that the command line asks for."""
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="a small size that only shows that it runs")
    parser.add_argument("--out", type=Path, help=f"the folder to write in (default: runs/{name})")
    given = parser.parse_args()
    for unknown in set(given.parts) - set(parts):
        parser.error(f"unknown part {unknown!r}; choose from {', '.join(parts)}")
    folder = given.out or Path("runs", name + "-quick" * given.quick)
    folder.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    plt.rc("axes", prop_cycle=plt.cycler(color=COLOURS))
    for part in given.parts or parts:
        (folder / f"{part}.md").unlink(missing_ok=True)
        report = Report(folder, part, given.quick)
        report.say(f"## {part}" + " (quick size: the numbers mean little)" * given.quick)
        parts[part](report)
    print(f"The tables and figures are in {folder}")


def mean_interval(values: ArrayLike) -> tuple[float, float, float]:
    """The mean of independent values, and the ends of Student's 95 % interval."""
    sample = np.asarray(values, float).ravel()
    margin = stats.t.ppf(0.975, len(sample) - 1) * sample.std(ddof=1) / np.sqrt(len(sample))
    return sample.mean(), sample.mean() - margin, sample.mean() + margin


def share_interval(flags: ArrayLike) -> tuple[float, float, float]:
    """The share of true flags, and the ends of its exact 95 % interval."""
    sample = np.asarray(flags, bool)
    return sample.mean(), *stats.binomtest(int(sample.sum()), sample.size).proportion_ci()


def bracketed(interval: Iterable[float], form: str = ".3g") -> str:
    """An estimate followed by its interval, in the format `form`, with more digits if its ends need them."""
    numbers = list(interval)
    value, low, high = (format(number, form).replace("e+0", "e").replace("e+", "e") for number in numbers)
    if low == high and numbers[1] < numbers[2]:
        sign, digits = form[:-1].split(".")
        return bracketed(numbers, f"{sign}.{int(digits) + 1}{form[-1]}")
    return f"{value} [{low}, {high}]"
