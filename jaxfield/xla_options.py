"""The options for XLA, which is JAX's compiler. They make a CPU fast, and a GPU repeatable."""

import os
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import jax

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a batch of its own, so XLA's threads would only get in each other's way. The second pass
    # would remove the barriers of `fusion.stored_on_cpu` before they had any effect. The third turns a loop
    # over tiny arrays into one kernel, and aborts the process if the loop holds such a barrier.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander,small-while-loop-hoisting",
    "xla_cpu_multi_thread_eigen": False,
}
# For JAX_DISABLE_MOST_OPTIMIZATIONS. XLA's older code generator, which JAX has up to 0.10, compiles a kernel
# five times as fast. It doesn't vectorise one that works in place, so it is no use for optimised code.
_UNOPTIMISED_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# With these, a program gives the same bits whenever it is compiled and run with the same shapes, on the same
# model of GPU and with the same versions of JAX and CUDA. See docs/determinism.md in openxla/xla.
_GPU_OPTIONS: dict[str, Any] = {
    # Autotuning times several kernels, which round differently, and keeps whichever was fastest just then.
    "xla_gpu_autotune_level": 0,
    # Triton's matrix products rely on that tuning, whereas cuBLAS chooses its kernel by the shapes.
    "xla_gpu_enable_triton_gemm": False,
    # Atomic additions, as in a scatter, come in a different order on each run.
    "xla_gpu_exclude_nondeterministic_ops": True,
}


def compiler_options(platform: str) -> dict[str, Any]:
    """Return XLA's options for a platform, such as "cpu" or "gpu".

    An option is left out if this version of XLA doesn't know it, or if the user has set it in XLA_FLAGS.
    """
    ours = {"cpu": _CPU_OPTIONS, "gpu": _GPU_OPTIONS}.get(platform, {})
    if platform == "cpu" and jax.config.values.get("jax_disable_most_optimizations"):
        ours = ours | _UNOPTIMISED_CPU_OPTIONS
    users = re.findall(r"--(\w+)", os.environ.get("XLA_FLAGS", ""))
    options = {name: value for name, value in ours.items() if name not in users}
    if _are_known(**options):
        return options
    return {name: value for name, value in options.items() if _are_known(**{name: value})}


def repeatable_jit(function: Callable[..., Any], **keywords: Any) -> Any:
    """Return `jax.jit(function, **keywords)`, which on a GPU is compiled so as to round alike every time.

    It is for the programs outside the engine. JAX doesn't allow the result to be called under another `jit`.
    """
    options = compiler_options("gpu") if jax.default_backend() == "gpu" else None
    return jax.jit(function, compiler_options=options, **keywords)


@cache
def _are_known(**options: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
