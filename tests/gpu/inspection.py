"""Compiling a sweep's program for a GPU that isn't there, and counting what it does. Nothing is run.

`python -m tests.gpu.inspection` prints the counts. It needs the packages of `.ci/gpu.txt`.
"""

import math
import re
import tempfile
import time
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxfield as jf
from jaxfield.engine import program, stepper
from jaxfield.engine.compiling import compiler_options
from jaxfield.engine.tasks import BatchShape, BatchTask, Tile
from jaxfield.problem.call import Call
from jaxfield.problem.problem import Problem
from jaxfield.schemes import operators

CELLS, MEMBERS, SITES = 289, 64, 100
# NVIDIA's figures: name, compute capability, cores, bytes a second, L2, shared memory, threads a core.
DEVICES = {
    "T4": ("Tesla T4", (7, 5), 40, 320e9, 4 * 2**20, 64 * 2**10, 1024),
    "A100": ("NVIDIA A100-SXM4-40GB", (8, 0), 108, 1555e9, 40 * 2**20, 163 * 2**10, 2048),
}
_BYTES = {"pred": 1, "s8": 1, "u8": 1, "s32": 4, "u32": 4, "f32": 4, "s64": 8, "u64": 8, "f64": 8, "c64": 8}
_LAUNCHED = ("fusion", "custom-call", "copy", "fft")
_LINE = re.compile(r"\s*(?:ROOT )?%?([\w.\-]+) = (\(.*?\)|\S+) ([\w\-]+)\((.*?)\)(?:,|$)(.*)")


@dataclass(frozen=True)
class Counts:
    """The kernels are those of the loop of steps. The bytes are those that they read and write."""

    text: str
    kernels_a_step: float
    bytes_a_site_step: float
    step: float
    compile_seconds: float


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


def traced_program(field="A", shape=(CELLS, MEMBERS), **arguments):
    """(function, abstract arguments, block), just as a sweep would give them to a GPU."""
    given = Call.of(jf.sweep, dict(field=field, delta=np.linspace(120, 140, shape[0]), **arguments))
    block = BatchTask.of(
        Problem.from_call(given), Tile(np.arange(shape[0]), range(shape[1]), BatchShape(*shape))
    )

    def abstractly(device, function, *arguments, **static):
        return jax.eval_shape(partial(function, **static), *arguments)

    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(stepper, "call", abstractly),
    ):
        _forget_operators()
        cells, batch = stepper._begin(block, jax.devices()[0])
        _forget_operators()
    due = [*stepper.measured_steps(block).values(), stepper.sampled_steps(block)]
    segments = stepper._segment_arrays(next(stepper._group_segments(block, "gpu", due, set())), 0, due, {})
    return partial(program.advance, plan=stepper.plan_for(block, "gpu")), (cells, batch, segments), block


def _forget_operators():
    operators.propagator.cache_clear()
    operators.coupling_operator.cache_clear()


@cache
def counts(device, scheme, gate):
    """For a map of 289 cells × 64 members on the paper's ring, over 0.5 s."""
    function, arguments, block = traced_program(inhibition=gate, threshold=100, scheme=scheme)
    sharding = _sharding(device)
    arguments = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        jax.jit(function).lower(*arguments).compile(compiler_options("gpu") | {"xla_dump_to": folder})
        seconds = time.perf_counter() - start
        text = next(Path(folder).glob("*advance*gpu_after_optimizations.txt")).read_text()
    kernels, moved = loop_of_steps(text)
    steps = function.keywords["plan"].steps_per_loop
    return Counts(
        text, kernels / steps, moved / steps / (CELLS * MEMBERS * SITES), block.time_grid.dt, seconds
    )


def _size(shape, element=""):
    """The bytes of an array or a flat tuple of arrays, or of the tuple's element with this number."""
    arrays = re.findall(r"(\w+)\[([\d,]*)\]", shape)
    if element:
        arrays = [arrays[int(element)]]
    return sum(_BYTES[kind] * math.prod(map(int, filter(None, sides.split(",")))) for kind, sides in arrays)


def loop_of_steps(text):
    """(kernels, bytes) in one turn of the loop of unknown length that multiplies most often."""
    computations = {}
    for chunk in text.strip().split("\n}\n"):
        head, *lines = chunk.strip().split("\n\n")[-1].splitlines()
        name = re.match(r"(?:ENTRY )?%?([\w.\-]+)", head)
        computations[name and name[1]] = [found.groups() for line in lines if (found := _LINE.match(line))]

    def work(name):
        """(products, kernels, bytes), or None if it holds a loop of unknown length."""
        shapes, total = {each[0]: each[1] for each in computations[name]}, np.zeros(3)
        for _, shape, operation, operands, rest in computations[name]:
            if operation == "while":
                turns = re.search(r'known_trip_count":\{"n":"(\d+)"', rest)
                if not turns or (inner := work(re.search(r"body=%?([\w.\-]+)", rest)[1])) is None:
                    return None
                total += int(turns[1]) * inner
            elif operation in _LAUNCHED:
                is_product = "gemm" in rest
                written = _size(shape.split(", s8[")[0] if is_product else shape)  # less cuBLAS's workspace
                # An operand is a name, or `name#k` for element k of a tuple.
                named = set(re.findall(r"([\w.\-]+)(?:#(\d+))?", re.sub(r"/\*.*?\*/", "", operands)))
                read = sum(_size(shapes[each], element) for each, element in named if each in shapes)
                total += (is_product, 1, read + written)
        return total

    turns = [
        work(body)
        for body in re.findall(r"body=%?([\w.\-]+)(?![\w.\-]|.*known_trip_count)", text, re.MULTILINE)
    ]
    _, kernels, moved = max((each for each in turns if each is not None), key=lambda each: each[0])
    # The loop's condition is one more.
    return kernels + 1, moved


def own_gate(amplitude, threshold):
    return jf.saturation(amplitude, threshold)


CASES = [("published", jf.saturation), ("cartesian", jf.saturation), ("cartesian", own_gate)]

if __name__ == "__main__":
    print("| device | scheme | gate | kernels a step | bytes for each site and step | compiling |")
    for device in DEVICES:
        for scheme, gate in CASES:
            found = counts(device, scheme, gate)
            figures = (
                f"{found.kernels_a_step:.1f} | {found.bytes_a_site_step:.1f} | {found.compile_seconds:.1f} s"
            )
            print(f"| {device} | {scheme} | {gate.__name__} | {figures} |", flush=True)
