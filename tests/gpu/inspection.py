"""Compiling a sweep's program for a GPU that isn't there, and counting what it does. Nothing is run.

`python -m tests.gpu.inspection` prints the counts. It needs the packages of `.ci/gpu.txt`.
"""

import math
import re
import tempfile
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxfield as jf
from jaxfield.engine import program, stepper
from jaxfield.engine.tasks import BatchShape, BatchTask, Tile
from jaxfield.precision import computing_in
from jaxfield.problem.call import Call
from jaxfield.problem.problem import Problem
from jaxfield.schemes import operators
from jaxfield.xla_options import compiler_options

CELLS, MEMBERS = 289, 64
# NVIDIA's figures: name, compute capability, cores, bytes a second, L2, shared memory, threads a core.
DEVICES = {
    "T4": ("Tesla T4", (7, 5), 40, 320e9, 4 * 2**20, 64 * 2**10, 1024),
    "A100": ("NVIDIA A100-SXM4-40GB", (8, 0), 108, 1555e9, 40 * 2**20, 163 * 2**10, 2048),
}
_BYTES = {"pred": 1, "s8": 1, "u8": 1, "s32": 4, "u32": 4, "f32": 4, "s64": 8, "u64": 8, "f64": 8, "c64": 8}
# These operations launch no kernel. Any other is taken to read all its operands and write all its result.
_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")
_LINE = re.compile(r"\s*(?:ROOT )?%?([\w.\-]+) = (\(.*?\)|\S+) ([\w\-]+)\((.*?)\)(?:,|$)(.*)")


@dataclass(frozen=True)
class Counts:
    """What a program does. The bytes are those that its kernels read and write, for each site and step.

    Attributes:
        text: The compiled program.
        kernels_a_step: In the loop of steps.
        bytes_in_steps: In the loop of steps.
        bytes_in_all: Over a whole run in which no member escapes, with its checks and measures.
    """

    text: str
    kernels_a_step: float
    bytes_in_steps: float
    bytes_in_all: float


def _sharding(device):
    name, (major, minor), cores, bandwidth, l2, shared, threads = DEVICES[device]
    limits = {
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "threads_per_core_limit": threads,
        "shared_memory_per_block": 48 * 2**10,
        "shared_memory_per_block_optin": shared,
        "shared_memory_per_core": shared,
        "core_count": cores,
        "fpus_per_core": 64,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "memory_bandwidth": int(bandwidth),
        "l2_cache_size": l2,
        "clock_rate_ghz": 1.5,
        "device_memory_size": 15 * 2**30,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "cuda_compute_capability": f"{{ major: {major} minor: {minor} }}",
    }
    info = " ".join(f"{key}: {value}" for key, value in limits.items())
    text = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "{name}"'
    text += " dnn_version_info { major: 9 minor: 10 }"
    topology = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def traced_program(field="A", shape=(CELLS, MEMBERS), *, sharding=None, **arguments):
    """The program that a sweep would give to a GPU, traced; the segments of each call to it; and its plan.

    `sharding` is that of the GPU, if the program is to be compiled.
    """
    given = Call.of(jf.sweep, dict(field=field, delta=np.linspace(120, 140, shape[0]), **arguments))
    tile = Tile(np.arange(shape[0]), range(shape[1]), BatchShape(*shape))
    task = BatchTask.of(Problem.from_call(given), tile)

    def abstractly(device, function, *arguments, **static):
        return jax.eval_shape(partial(function, **static), *arguments)

    due = [*stepper.measured_steps(task).values(), stepper.sampled_steps(task)]
    groups = stepper._group_segments(task, "gpu", due, set())
    calls = [stepper._segment_arrays(group, 0, due, {}) for group in groups]
    plan = stepper.plan_for(task, "gpu")
    with (
        computing_in("float32"),
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(stepper, "call", abstractly),
    ):
        _forget_operators()
        cells, batch = stepper._begin(task, jax.devices()[0])
        _forget_operators()
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), (cells, batch, calls[0])
        )
        return jax.jit(partial(program.advance, plan=plan)).trace(*shapes), calls, plan


def _forget_operators():
    operators.propagator.cache_clear()
    operators.coupling_operator.cache_clear()


@cache
def counts(device, case):
    """For one of `CASES`, which by default is a map of 289 cells × 64 members on the paper's ring."""
    arguments = {"field": jf.Field.ring("A"), "shape": (CELLS, MEMBERS)} | CASES[case]
    traced, calls, plan = traced_program(**arguments, sharding=_sharding(device))
    with tempfile.TemporaryDirectory() as folder:
        traced.lower().compile(compiler_options("gpu") | {"xla_dump_to": folder})
        text = next(Path(folder).glob("*advance*gpu_after_optimizations.txt")).read_text()
    parts, length = parts_of(text), plan.steps_per_loop
    steps = np.concatenate([(each.last - each.first)[: each.count] for each in calls])
    records = sum(each.record[:, 0].sum() for each in calls)
    turns = {
        "call": len(calls),
        "segment": len(steps),
        "loop of steps": (steps // length).sum(),
        "single step": (steps % length).sum(),
        "record": records,
        "no record": len(steps) - records,
    }
    sites, loop = math.prod(arguments["shape"]) * arguments["field"].sites, parts["loop of steps"]
    in_all = sum(turns[name] * parts[name].moved for name in turns)
    # The loop's condition is one more kernel.
    return Counts(
        text, (loop.kernels + 1) / length, loop.moved / length / sites, in_all / steps.sum() / sites
    )


def _size(shape, element=""):
    """The bytes of an array or a flat tuple of arrays, or of the tuple's element with this number."""
    arrays = re.findall(r"(\w+)\[([\d,]*)\]", shape)
    if element:
        arrays = [arrays[int(element)]]
    return sum(_BYTES[kind] * math.prod(map(int, filter(None, sides.split(",")))) for kind, sides in arrays)


@dataclass
class Work:
    """What one pass through a computation does, apart from its `branches` and open-ended `loops`."""

    products: int = 0
    kernels: int = 0
    moved: int = 0
    loops: list["Work"] = field(default_factory=list)
    branches: list["Work"] = field(default_factory=list)


def parts_of(text):
    """The work of one pass through each part of `program.advance`, by name, from its compiled text."""
    computations = {}
    for chunk in text.strip().split("\n}\n"):
        head, *lines = chunk.strip().split("\n\n")[-1].splitlines()
        name = re.match(r"%?([\w.\-]+)", head)
        computations[name and name[1]] = [found.groups() for line in lines if (found := _LINE.match(line))]
    call = _work(computations, "ENTRY")
    (segment,) = call.loops
    # The shortest loop takes no step. It puts back the members that have escaped.
    putting_back, single_step, loop = sorted(segment.loops, key=lambda each: each.kernels)
    assert putting_back.products == 0
    # A step with delays has no matrix product.
    assert 0 < single_step.products < loop.products or "__cublas" not in text
    no_record, record = segment.branches
    parts = {"loop of steps": loop, "single step": single_step, "record": record, "no record": no_record}
    assert not call.branches and not any(part.loops or part.branches for part in parts.values())
    return {"call": call, "segment": segment, **parts}


def _branches_in(text):
    """The names of a conditional's branches, with the one for false first."""
    if listed := re.search(r"branch_computations=\{(.*?)\}", text):
        return re.findall(r"[\w.\-]+", listed[1])
    return [re.search(rf"{truth}_computation=%?([\w.\-]+)", text)[1] for truth in ("false", "true")]


def _work(computations, name):
    shapes, total = {each[0]: each[1] for each in computations[name]}, Work()
    for _, shape, operation, operands, rest in computations[name]:
        if operation == "while":
            body = _work(computations, re.search(r"body=%?([\w.\-]+)", rest)[1])
            if known := re.search(r'known_trip_count":\{"n":"(\d+)"', rest):
                assert not (body.loops or body.branches)
                total.products += int(known[1]) * body.products
                total.kernels += int(known[1]) * body.kernels
                total.moved += int(known[1]) * body.moved
            else:
                total.loops.append(body)
        elif operation == "conditional":
            names = _branches_in(rest)
            total.branches += [_work(computations, each) for each in names]
        elif operation not in _FREE:
            is_product = "gemm" in rest
            written = _size(shape.split(", s8[")[0] if is_product else shape)  # less cuBLAS's workspace
            # An operand is a name, or `name#k` for element k of a tuple.
            named = set(re.findall(r"([\w.\-]+)(?:#(\d+))?", re.sub(r"/\*.*?\*/", "", operands)))
            read = sum(_size(shapes[each], element) for each, element in named if each in shapes)
            if "dynamic_update_slice" in rest.partition("metadata")[0] and not shape.startswith("("):
                # It works in place, and writes about as much as its other operands hold.
                read = written = read - written
            total.products += is_product
            total.kernels += 1
            total.moved += read + written
    return total


def own_gate(amplitude, threshold):
    return jf.saturation(amplitude, threshold)


def _delayed_network():
    """80 regions that are all joined, with delays of up to 30 ms."""
    weights, lengths = np.random.default_rng(0).uniform(size=(2, 80, 80))
    return jf.Field.from_matrix(weights, normalize="spectral", strength=100, lengths=150 * lengths, speed=5)


CASES = {
    "published": {"inhibition": jf.saturation, "threshold": 100, "scheme": "published"},
    "cartesian": {"inhibition": jf.saturation, "threshold": 100},
    "a user's gate": {"inhibition": own_gate, "threshold": 100},
    "delays": {"inhibition": jf.saturation, "threshold": 100, "field": _delayed_network(), "shape": (16, 64)},
}

if __name__ == "__main__":
    print("| device | case | kernels a step | bytes in the steps | bytes in all |")
    for device in DEVICES:
        for case in CASES:
            found = counts(device, case)
            figures = f"{found.kernels_a_step:.1f} | {found.bytes_in_steps:.1f} | {found.bytes_in_all:.1f}"
            print(f"| {device} | {case} | {figures} |", flush=True)
