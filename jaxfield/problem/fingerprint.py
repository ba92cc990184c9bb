"""What a function computes, as a checksum that ignores its name, its source text and its dead code.

JAX traces the function into a list of operations, a jaxpr. Each value in it is given a checksum of its
operation and of its inputs' checksums, so the checksum of the outputs covers all that they depend on.
Folders store these checksums, so the text that goes into them must not change. Nor must the operations of
public functions that users call from their own, such as `saturation`, or their folders would need `insist`.
"""

import hashlib
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxfield.precision import computing_in

# JAX's classes for jaxprs, equations and variables are private, and move between versions.
_Jaxpr: TypeAlias = Any
_Equation: TypeAlias = Any
_Variable: TypeAlias = Any

_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat2", *_CUSTOM_DERIVATIVES)
_ONLY_RESHAPING = ("broadcast_in_dim", "convert_element_type", "copy", "copy_p")
_POINTWISE = frozenset(
    """abs add and atan atan2 cbrt ceil clamp cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh
    sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905 - a list would take 45 lines
)
# JAX's own functions use these, in ways that change from one version to the next.
_PLAIN_CONSTANTS = (0.0, 0.5, 1.0, 2.0)
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


@dataclass(frozen=True)
class Fingerprint:
    """What tracing a function showed about it.

    Attributes:
        checksum: Equal only for the same operations on the same inputs and constants. It may differ between
            versions of JAX, whose functions break down into other operations.
        shapeless_checksum: The same, but blind to the shapes of arrays. It tells whether a pointwise
            function treats a batch as it treats one member.
        form: The pytrees that go in and come out, with their classes and keys, and the inputs' shapes.
            They change no number, but a compiled program is tied to them.
        constants: The numbers in it, and a checksum of each array. These outlast a change of version.
        operations: The names of its operations, apart from those that only broadcast or convert a value.
        is_opaque: Whether it calls back into Python, which the checksum can't see.
        has_effects: Whether it prints, or acts in some other way that its answer doesn't show.
        has_custom_derivative: Whether it sets a derivative of its own, which the checksum doesn't cover.
        retrace: Traces the function again. On a worker, that is the worker's copy of the function.
    """

    checksum: str
    shapeless_checksum: str
    form: Hashable
    constants: tuple[str, ...]
    operations: tuple[str, ...]
    is_opaque: bool
    has_effects: bool
    has_custom_derivative: bool
    retrace: Callable[[], "Fingerprint"] = field(compare=False, repr=False)

    @property
    def is_pointwise(self) -> bool:
        """Whether each value of its answer depends only on the values at the same index, in the same way."""
        has_arrays = any(each.startswith("array") for each in self.constants)
        return _POINTWISE.issuperset(self.operations) and not has_arrays and not self.has_effects


def fingerprint_of(
    function: Callable[..., object],
    *arguments: object,
    named: Mapping[str, jax.ShapeDtypeStruct] | None = None,
    context: Hashable = None,
) -> Fingerprint:
    """Trace `function` in the present precision, without computing anything.

    Args:
        arguments: Pytrees of `jax.ShapeDtypeStruct`. The checksum knows their leaves by position.
        named: Further inputs, which the function gets as a last argument and the checksum knows by name.
        context: Anything else that the function was shown, such as a field's shape. It joins the form.
    """
    dtype = jax.dtypes.canonicalize_dtype(float).name
    inputs = arguments if named is None else (*arguments, dict(named))
    # JAX remembers the trace of a function that it has seen, even if the function's globals have changed.
    # The precision that `computing_in` gives to products is ours, and no part of what the user wrote.
    with jax.default_matmul_precision(None):
        traced, outputs = jax.make_jaxpr(partial(function), return_shape=True)(*inputs)
    labels = [str(index) for index in range(len(jax.tree.leaves(arguments)))]
    labels += [repr(name) for name in sorted(named or ())]
    graph = _Graph(sees_shapes=True)
    root = graph.add_function(traced, labels)
    needed = graph.ancestors(root)
    shapes = tuple(str(each) for each in traced.in_avals)
    return Fingerprint(
        checksum=root,
        shapeless_checksum=_Graph(sees_shapes=False).add_function(traced, labels),
        form=(jax.tree.structure(inputs), jax.tree.structure(outputs), shapes, context),
        constants=tuple(sorted({graph.constants[node] for node in needed & graph.constants.keys()})),
        operations=tuple(sorted(graph.operations[node] for node in needed & graph.operations.keys())),
        is_opaque=bool(needed & graph.opaque),
        has_effects=bool(traced.effects),
        has_custom_derivative=graph.has_custom_derivative,
        retrace=partial(_fingerprint_in, dtype, function, *arguments, named=named, context=context),
    )


def _fingerprint_in(dtype: str, *arguments: Any, **keywords: Any) -> Fingerprint:
    with computing_in(dtype):
        return fingerprint_of(*arguments, **keywords)


def _short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _without_constants(traced: _Jaxpr) -> _Jaxpr:
    """The bare jaxpr, whether or not it comes wrapped together with the values of its constants."""
    return traced.jaxpr if hasattr(traced, "jaxpr") else traced


def _is_mutable(variable: _Variable) -> bool:
    """Whether this is one of JAX's references, an array that operations write to in place."""
    return hasattr(variable.aval, "inner_aval")


def _keeps_values(equation: _Equation) -> bool:
    """Whether an operation only repeats or moves values. JAX adds these for some shapes only."""
    if equation.primitive.name == "convert_element_type":
        return bool(equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype)
    return equation.primitive.name in ("broadcast_in_dim", "device_put") and len(equation.outvars) == 1


class _Graph:
    """The values of a traced function. A node is a checksum of an operation and of its inputs' nodes.

    Attributes:
        parents: The inputs of each node.
        constants: For each node that is a constant, its text in `Fingerprint.constants`.
        operations: For each node that is an operation, its name.
        opaque: The nodes whose values depend on something that the trace doesn't show.
    """

    def __init__(self, *, sees_shapes: bool) -> None:
        self.parents: dict[str, Sequence[str]] = {}
        self.constants: dict[str, str] = {}
        self.operations: dict[str, str] = {}
        self.opaque: set[str] = set()
        self.has_custom_derivative = False
        self._sees_shapes = sees_shapes

    def add_function(self, traced: _Jaxpr, labels: Sequence[str] | None = None) -> str:
        """Add a jaxpr, and return the node of all its outputs. Inputs with no `labels` are numbered."""
        variables = _without_constants(traced).invars
        inputs = [
            self._add_node(f"input {label} {self._type_of(variable)}")
            for label, variable in zip(labels or range(len(variables)), variables, strict=True)
        ]
        outputs, written = self._add_equations(traced, inputs)
        return self._add_node("outputs", [*outputs, *written])

    def ancestors(self, root: str) -> set[str]:
        """`root` and every node that it depends on. The other nodes are dead code."""
        needed, waiting = set(), [root]
        while waiting:
            if (node := waiting.pop()) not in needed:
                needed.add(node)
                waiting.extend(self.parents[node])
        return needed

    def _add_node(self, operation: str, inputs: Sequence[str] = ()) -> str:
        node = _short_hash(" ".join([operation, *inputs]).encode())
        self.parents[node] = inputs
        return node

    def _add_equations(self, traced: _Jaxpr, inputs: Sequence[str]) -> tuple[list[str], list[str]]:
        """The nodes of a jaxpr's outputs, and of what its mutable inputs hold at its end."""
        jaxpr = _without_constants(traced)
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        nodes |= zip(jaxpr.constvars, map(self._add_constant, getattr(traced, "consts", ())), strict=False)

        def node_of(variable: _Variable) -> str:
            return self._add_constant(variable.val) if hasattr(variable, "val") else nodes[variable]

        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            operands = [node_of(each) for each in equation.invars]
            mutable = [each for each in equation.invars if _is_mutable(each)]
            self.has_custom_derivative |= name in _CUSTOM_DERIVATIVES
            if name in _CALLS and not mutable:
                results, _ = self._add_equations(params.get("jaxpr") or params["call_jaxpr"], operands)
            elif not self._sees_shapes and _keeps_values(equation):
                results = operands[:1]
            else:
                node = self._add_operation(equation, operands)
                results = [
                    self._add_node(f"result {index} {self._type_of(each)}", [node])
                    for index, each in enumerate(equation.outvars)
                ]
                # A write has no result that is used, yet every later read depends on it.
                for index, variable in enumerate(mutable):
                    nodes[variable] = self._add_node(f"written {index}", [node])
            nodes |= zip(equation.outvars, results, strict=True)
        written = [nodes[each] for each in jaxpr.invars if _is_mutable(each)]
        return [node_of(each) for each in jaxpr.outvars], written

    def _add_operation(self, equation: _Equation, operands: list[str]) -> str:
        name, params = equation.primitive.name, equation.params
        settings = [self._add_node(key, [self._add_setting(params[key])]) for key in sorted(params)]
        node = self._add_node(name, [*operands, *settings])
        if name not in _ONLY_RESHAPING:
            self.operations[node] = name
        if "callback" in name:
            self.opaque.add(node)
        return node

    def _add_setting(self, value: object) -> str:
        """Add one of an operation's fixed parameters, such as an axis or the body of a loop."""
        if hasattr(value, "eqns"):
            return self.add_function(value)
        if hasattr(value, "random_bits"):
            return self._add_node(f"random generator {getattr(value, 'name', value)}")
        if isinstance(value, tuple | list):
            return self._add_node("sequence", [self._add_setting(each) for each in value])
        if isinstance(value, np.ndarray | jax.Array):
            return self._add_constant(value)
        # An object that shows only its address may hold anything, and has another address on a worker.
        text, addresses = _ADDRESS.subn("", repr(value))
        node = self._add_node(text)
        if addresses:
            self.opaque.add(node)
        return node

    def _add_constant(self, value: Any) -> str:
        if hasattr(getattr(value, "aval", None), "inner_aval"):
            # A mutable array from outside the function may hold anything by the time that it is read.
            node = self._add_node(f"mutable {value.aval}")
            self.opaque.add(node)
            return node
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        node = self._add_node(f"constant {array.dtype}{array.shape} {_short_hash(array.tobytes())}")
        if array.dtype == jax.dtypes.float0:
            return node
        # In float32, because versions differ in when they round a Python number.
        with np.errstate(over="ignore"):
            rounded = array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
        if rounded.size != 1 or array.dtype.kind == "c":
            self.constants[node] = f"array {_short_hash(rounded.tobytes())}"
        elif np.isfinite(rounded).all() and abs(rounded.item()) not in _PLAIN_CONSTANTS:
            self.constants[node] = f"{rounded.item():.9g}"
        return node

    def _type_of(self, variable: _Variable) -> str:
        shape = getattr(variable.aval, "shape", "") if self._sees_shapes else ""
        return f"{getattr(variable.aval, 'dtype', '')}{shape}"
