"""What a function computes, as a checksum that ignores its name, its source text and its dead code."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
_ONLY_RESHAPING = ("broadcast_in_dim", "convert_element_type", "copy", "copy_p")
_POINTWISE = frozenset(
    [
        "abs",
        "add",
        "and",
        "atan",
        "atan2",
        "cbrt",
        "ceil",
        "clamp",
        "cos",
        "cosh",
        "div",
        "eq",
        "erf",
        "erfc",
        "exp",
        "exp2",
        "expm1",
        "floor",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "rem",
        "round",
        "rsqrt",
        "select_n",
        "sign",
        "sin",
        "sinh",
        "sqrt",
        "square",
        "stop_gradient",
        "sub",
        "tan",
        "tanh",
        "xor",
    ]
)
# JAX's own functions use these, in ways that change from one version to the next.
_PLAIN_CONSTANTS = (0.0, 0.5, 1.0, 2.0)


@dataclass(frozen=True)
class Fingerprint:
    """A traced function.

    Attributes:
        checksum: Equal only for the same operations on the same constants. It may differ between
            versions of JAX, whose functions break down into other operations.
        constants: The numbers in it, and a checksum of each array. These outlast a change of version.
        operations: The names of its operations, but for those that only spread a number or change its type.
        is_opaque: It calls back into Python, which the checksum can't see.
        has_effects: It prints, or acts in some other way that its answer doesn't show.
    """

    checksum: str
    constants: tuple[str, ...]
    operations: tuple[str, ...]
    is_opaque: bool
    has_effects: bool

    @property
    def is_pointwise(self) -> bool:
        """Whether each value of its answer depends only on the values at the same place, in the same way."""
        has_arrays = any(each.startswith("array") for each in self.constants)
        return _POINTWISE.issuperset(self.operations) and not has_arrays and not self.has_effects


def fingerprint_of(function: Callable[..., Any], *arguments: Any) -> Fingerprint:
    """Trace `function` with these abstract arguments."""
    traced, graph = jax.make_jaxpr(function)(*arguments), _Graph()
    root = graph.of_function(traced)
    needed = graph.needed_for(root)
    return Fingerprint(
        checksum=root,
        constants=tuple(sorted({graph.constants[node] for node in needed & graph.constants.keys()})),
        operations=tuple(sorted(graph.operations[node] for node in needed & graph.operations.keys())),
        is_opaque=bool(needed & graph.opaque),
        has_effects=bool(traced.effects),
    )


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


class _Graph:
    """Each value is named by a checksum of its operation and of its inputs' names."""

    def __init__(self) -> None:
        self.inputs: dict[str, Sequence[str]] = {}
        self.constants: dict[str, str] = {}
        self.operations: dict[str, str] = {}
        self.opaque: set[str] = set()

    def of_function(self, traced: Any) -> str:
        variables = getattr(traced, "jaxpr", traced).invars
        inputs = [self._node(f"input {place} {_type(each)}") for place, each in enumerate(variables)]
        return self._node("outputs", self._outputs(traced, inputs))

    def needed_for(self, root: str) -> set[str]:
        needed, waiting = set(), [root]
        while waiting:
            if (node := waiting.pop()) not in needed:
                needed.add(node)
                waiting.extend(self.inputs[node])
        return needed

    def _node(self, operation: str, inputs: Sequence[str] = ()) -> str:
        node = _checksum(" ".join([operation, *inputs]).encode())
        self.inputs[node] = inputs
        return node

    def _outputs(self, traced: Any, inputs: Sequence[str]) -> list[str]:
        jaxpr = getattr(traced, "jaxpr", traced)
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        nodes |= zip(jaxpr.constvars, map(self._constant, getattr(traced, "consts", ())), strict=False)

        def node_of(variable: Any) -> str:
            return self._constant(variable.val) if hasattr(variable, "val") else nodes[variable]

        for equation in jaxpr.eqns:
            results = self._results(equation, [node_of(each) for each in equation.invars])
            nodes |= zip(equation.outvars, results, strict=True)
        return [node_of(each) for each in jaxpr.outvars]

    def _results(self, equation: Any, inputs: list[str]) -> list[str]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._outputs(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], inputs)
        settings = [self._node(key, [self._setting(params[key])]) for key in sorted(params)]
        node = self._node(name, [*inputs, *settings])
        if name not in _ONLY_RESHAPING:
            self.operations[node] = name
        if "callback" in name:
            self.opaque.add(node)
        return [
            self._node(f"result {place} {_type(each)}", [node]) for place, each in enumerate(equation.outvars)
        ]

    def _setting(self, value: Any) -> str:
        if hasattr(value, "eqns"):
            return self.of_function(value)
        if isinstance(value, tuple | list):
            return self._node("sequence", [self._setting(each) for each in value])
        if isinstance(value, np.ndarray | jax.Array):
            return self._constant(value)
        node = self._node(repr(value))
        if " at 0x" in repr(value):
            self.opaque.add(node)
        return node

    def _constant(self, value: Any) -> str:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        node = self._node(f"constant {array.dtype}{array.shape} {_checksum(array.tobytes())}")
        # In float32, because versions differ in when they round a Python number.
        with np.errstate(over="ignore"):
            rounded = array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
        if rounded.size != 1 or array.dtype.kind == "c":
            self.constants[node] = f"array {_checksum(rounded.tobytes())}"
        elif np.isfinite(rounded).all() and abs(rounded.item()) not in _PLAIN_CONSTANTS:
            self.constants[node] = f"{rounded.item():.9g}"
        return node


def _type(variable: Any) -> str:
    return f"{getattr(variable.aval, 'dtype', '')}{getattr(variable.aval, 'shape', '')}"
