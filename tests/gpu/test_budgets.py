"""The program that a GPU gets may not become worse. These are counts, and say nothing of its speed."""

import math
import re

import numpy as np
import pytest

import jaxfield as jf
from jaxfield import xla_options
from jaxfield.engine.batching import Batcher
from jaxfield.problem.call import Call
from jaxfield.problem.problem import Problem
from jaxfield.stats.intervals import StoppingRule
from tests.gpu.inspection import CASES, DEVICES, counts

# The most kernels a step, and bytes for each site and step: in the loop of steps, and over the whole run.
BUDGETS = {
    "published": (4.5, 56.5, 58),
    "cartesian": (4.5, 38, 50),
    "a user's gate": (5.3, 51, 62),
    "delays": (9.5, 600, 950),
}


@pytest.mark.gpu_compiler
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("case", CASES)
def test_the_budgets(device, case):
    found, (kernels, in_steps, in_all) = counts(device, case), BUDGETS[case]
    # The lower limits catch a count that has missed the program's work.
    assert 2 <= found.kernels_a_step <= kernels
    assert 24 <= found.bytes_in_steps <= in_steps
    assert found.bytes_in_steps < found.bytes_in_all <= in_all
    assert not re.search(r" (infeed|outfeed|send|recv|copy-start)\(|callback|S\(5\)|f64\[", found.text)
    products = re.findall(r"__cublas.*", found.text)
    assert products or case == "delays"
    assert all('"operand_precision":["HIGHEST","HIGHEST"]' in line for line in products)


@pytest.mark.gpu_compiler
def test_the_compiler_knows_every_option_that_makes_a_gpu_repeatable():
    assert xla_options.compiler_options("gpu") == xla_options._GPU_OPTIONS


@pytest.mark.parametrize("share_in_doubt", [0.02, 0.06, 0.12, 0.3, 0.9])
def test_a_map_that_stops_early_needs_few_programs_and_little_padding(share_in_doubt):
    axes = {"delta": np.linspace(100, 140, 17), "threshold": np.linspace(100, 200, 17)}
    given = Call.of(jf.sweep, dict(field="A", inhibition=jf.binary, scheme="published", **axes))
    batcher, shapes = Batcher(Problem.from_call(given), "gpu", 1), set()
    cells, reached, kept, computed = 289, 0, 0, 0
    for look in StoppingRule.for_width(0.1, 1024).members:
        shape = batcher.shape(np.arange(cells), look - reached)
        shapes.add(shape)
        kept += cells * (look - reached)
        computed += (
            math.ceil(cells / shape.cells)
            * math.ceil((look - reached) / shape.members)
            * math.prod(shape[:2])
        )
        cells, reached = math.ceil(cells * (0.75 if reached else share_in_doubt)), look
    assert computed <= 1.3 * kept
    assert len(shapes) <= 4
