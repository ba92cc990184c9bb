"""An event written as text, such as "final_median_amplitude > 1.5 * threshold and not escaped".

The text is made of comparisons and flags (names that are true or false), joined by `and`, `or` and `not`.
Each side of a comparison may use + - * / ** and `abs`, and `in` compares with a list of values. The text is
parsed into a syntax tree, checked against that grammar, and evaluated by walking the tree. It is never
executed, so a result from someone else is safe to open.
"""

import ast
import operator
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.problem.exact_values import ExactValues
from jaxfield.validation import suggestion

_MOST_CHARACTERS = 1000
_MOST_DEPTH = 50
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "≤": "<=", "≥": ">=", "≠": "!=", "\N{MULTIPLICATION SIGN}": "*", "·": "*"}
)
_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_GRAMMAR = (
    "Write comparisons such as late_order > 0.5, and flags such as bounded, joined by and, or, not. "
    "A comparison may use + - * / **, abs(x), and x in (3, 4, 5)."
)
_TOO_DEEP = f"is nested over {_MOST_DEPTH} deep. Simplify it."
Numbers = Mapping[str, NDArray | float]


class Truth(NamedTuple):
    """Where a condition surely holds and where it surely fails. A comparison with NaN does neither."""

    holds: NDArray[np.bool_]
    fails: NDArray[np.bool_]


@dataclass(frozen=True)
class Condition:
    """An event's text, and the syntax tree that was parsed from it and found to be allowed."""

    text: str
    tree: ast.expr

    @classmethod
    def parse(
        cls,
        title: str,
        text: str,
        numbers: Collection[str],
        flags: Collection[str],
        continuous: Collection[str] = (),
    ) -> "Condition":
        """Check text in which the names in `numbers` may be compared, and those in `flags` stand alone.

        `continuous` names those of the numbers that hardly ever equal a given value.
        An error starts with `title`, and points at the part of the text that is wrong.
        """
        text = " ".join(text.translate(_TYPOGRAPHY).split())
        if not 0 < len(text) <= _MOST_CHARACTERS:
            raise InputError(
                f"{title} must have 1 to {_MOST_CHARACTERS:,} characters, got {len(text):,}. {_GRAMMAR}"
            )
        checker = _Checker(title, text, numbers, flags, continuous)
        try:
            tree = ast.parse(text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            offset = min((getattr(error, "offset", None) or len(text) + 1) - 1, len(text))
            is_assignment = text[offset : offset + 1] == "="
            checker.point(
                offset,
                offset + 1,
                "can't be read. " + ("Write == to compare." if is_assignment else _GRAMMAR),
            )
        checker.check_condition(tree, depth=0)
        return cls(text, tree)

    def truth(self, numbers: Numbers, flags: Mapping[str, Truth]) -> Truth:
        """Evaluate the condition for each member."""
        return _truth(self.tree, numbers, flags)


@dataclass(frozen=True)
class _Checker:
    """Walks a syntax tree, and refuses anything outside the grammar of events."""

    title: str
    text: str
    numbers: Collection[str]
    flags: Collection[str]
    continuous: Collection[str]

    def check_condition(self, node: ast.expr, depth: int) -> None:
        """Check a node that must be true or false, and lies `depth` levels below the whole condition."""
        match node:
            case _ if depth > _MOST_DEPTH:
                self._refuse(node, _TOO_DEEP)
            case ast.BoolOp(values=parts):
                for part in parts:
                    self.check_condition(part, depth + 1)
            case ast.UnaryOp(op=ast.Not(), operand=part):
                self.check_condition(part, depth + 1)
            case ast.Compare(left=left, ops=ops, comparators=others) if all(
                type(op) in _COMPARISONS for op in ops
            ):
                for part in (left, *others):
                    self._check_number(part, depth + 1)
            case ast.Compare(left=left, ops=[ast.In() | ast.NotIn()], comparators=[listed]):
                self._check_membership(left, listed, depth + 1)
            case ast.Name(id=name) if name in self.flags:
                pass
            case ast.Name(id=name) if name in self.numbers:
                self._refuse(node, f"uses the number {name} as a flag. Compare it, as in {name} > 0.5.")
            case ast.Name():
                self._refuse_unknown(node)
            case _ if _operation(node):
                self._check_number(node, depth)
                self._refuse(node, "has a number where true or false is needed. Compare it, as with > 0.5.")
            case _:
                self._refuse(node, f"has something that is not allowed. {_GRAMMAR}")

    def _check_number(self, node: ast.expr, depth: int) -> None:
        """Check a node that must be a number: a name, a literal, or arithmetic on those."""
        match node:
            case ast.Name(id=name) if name in self.flags:
                self._refuse(
                    node, f"compares the flag {name}, which is true or false. Write {name} or not {name}."
                )
            case ast.Name(id=name) if name not in self.numbers:
                self._refuse_unknown(node)
            case _ if isinstance(node, ast.Name) or _literal(node) is not None:
                pass
            case _ if depth > _MOST_DEPTH:
                self._refuse(node, _TOO_DEEP)
            case ast.BinOp(op=ast.BitXor()):
                self._refuse(node, "uses ^. Write ** for a power.")
            case _ if operation := _operation(node):
                for part in operation.operands:
                    self._check_number(part, depth + 1)
            case _:
                self._refuse(node, f"compares something that is neither a name nor a number. {_GRAMMAR}")

    def _check_membership(self, left: ast.expr, listed: ast.expr, depth: int) -> None:
        """Check `left in listed`."""
        self._check_number(left, depth)
        if not isinstance(listed, ast.Tuple | ast.List | ast.Set) or not listed.elts:
            self._refuse(listed, "needs a list of values after in, such as final_wavenumber in (3, 4, 5).")
        for part in listed.elts:
            self._check_number(part, depth)
        # Someone who means the interval [a, b] would otherwise get a probability of 0, and no warning.
        names = {part.id for part in ast.walk(left) if isinstance(part, ast.Name)}
        if len(listed.elts) == 2 and not isinstance(listed, ast.Set) and names & set(self.continuous):
            value, low, high = (ast.get_source_segment(self.text, part) for part in (left, *listed.elts))
            self._refuse(
                listed,
                f"looks like a range, but in tests for exactly these two values. Write {low} <= {value} <= "
                f"{high} for the range, or {value} in {{{low}, {high}}} for the two values.",
            )

    def _refuse_unknown(self, node: ast.Name) -> NoReturn:
        known = [*self.numbers, *self.flags]
        # A measure's own name is the likeliest slip for its summary's.
        meant = next((name for name in (f"late_{node.id}", f"final_{node.id}") if name in known), node.id)
        self._refuse(node, f"has the unknown name {node.id!r}. {suggestion(meant, known)}")

    def _refuse(self, node: ast.expr, problem: str) -> NoReturn:
        # A node's offset is counted in bytes.
        start, end = (
            len(self.text.encode()[:offset].decode()) for offset in (node.col_offset, node.end_col_offset)
        )
        self.point(start, end, problem)

    def point(self, start: int, end: int, problem: str) -> NoReturn:
        """Raise an error that shows the text, with marks under its characters from `start` to `end`."""
        marks = " " * start + "^" * (end - start)
        raise InputError(f"{self.title} {problem}\n    {self.text}\n    {marks}") from None


def _literal(node: ast.expr) -> float | None:
    """The value of a number that is written out, perhaps with a sign, or None for any other node."""
    sign = 1
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        sign, node = -1 if isinstance(node.op, ast.USub) else 1, node.operand
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return sign * float(str(node.value))
    return None


class _Operation(NamedTuple):
    """One step of arithmetic: a NumPy function, and the nodes to which it applies."""

    function: np.ufunc
    operands: list[ast.expr]


def _operation(node: ast.expr) -> _Operation | None:
    """The arithmetic that a node stands for, or None if it is no arithmetic that an event may use."""
    match node:
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            return _Operation(_ARITHMETIC[type(op)], [left, right])
        case ast.UnaryOp(op=op, operand=part) if type(op) in _ARITHMETIC:
            return _Operation(_ARITHMETIC[type(op)], [part])
        case ast.Call(func=ast.Name(id="abs"), args=[part], keywords=[]):
            return _Operation(np.absolute, [part])
    return None


def _number(node: ast.expr, numbers: Numbers) -> NDArray | float:
    """Evaluate a node that `_Checker` has allowed as a number."""
    if isinstance(node, ast.Name):
        return numbers[node.id]
    if operation := _operation(node):
        return _compute(operation.function, [_number(part, numbers) for part in operation.operands])
    return _literal(node) or 0.0


def _compute(function: np.ufunc, operands: list[NDArray | float]) -> NDArray | float:
    """Apply one step of arithmetic. An overflow or x / 0 gives infinity, and what is undefined gives NaN."""
    is_rounded = [isinstance(each, ExactValues) and each.dtype == np.float32 for each in operands]
    # In float64, stored flags add up as 0 and 1, and a power of a large amplitude doesn't overflow.
    # `ExactValues` keep their class only as arrays, hence at least one dimension.
    arrays = [
        np.atleast_1d(each).astype(np.float32 if rounded else float)
        for each, rounded in zip(operands, is_rounded, strict=True)
    ]
    with np.errstate(all="ignore"):
        answer = function(*arrays)
        if not any(isinstance(each, np.ndarray) for each in operands):
            return answer.item()
        # Comparisons allow for rounding by the dtype, so what comes from a float32 time must stay float32.
        return answer.astype(np.float32) if any(is_rounded) else answer


def _all_of(parts: list[Truth]) -> Truth:
    """The conjunction, which holds where every part holds and fails where any part fails."""
    holds, fails = zip(*parts, strict=True)
    return Truth(reduce(np.logical_and, holds), reduce(np.logical_or, fails))


def _any_of(parts: list[Truth]) -> Truth:
    """The disjunction, which follows from the conjunction by De Morgan's law."""
    return _not(_all_of([_not(part) for part in parts]))


def _not(truth: Truth) -> Truth:
    return Truth(truth.fails, truth.holds)


def _compare(op: ast.cmpop, left: NDArray | float, right: NDArray | float) -> Truth:
    with np.errstate(over="ignore"):
        answer = np.asarray(_COMPARISONS[type(op)](left, right))
    is_known = _is_known(left) & _is_known(right)
    return Truth(answer & is_known, ~answer & is_known)


def _is_known(values: NDArray | float) -> NDArray[np.bool_]:
    """NaN is unknown, except among stored times, where it means never."""
    return ~np.isnan(values.never_as_infinity() if isinstance(values, ExactValues) else values)


def _truth(node: ast.expr, numbers: Numbers, flags: Mapping[str, Truth]) -> Truth:
    """Evaluate a node that `_Checker` has allowed as a condition."""
    match node:
        case ast.BoolOp(op=ast.And(), values=parts):
            return _all_of([_truth(part, numbers, flags) for part in parts])
        case ast.BoolOp(values=parts):
            return _any_of([_truth(part, numbers, flags) for part in parts])
        case ast.UnaryOp(operand=part):
            return _not(_truth(part, numbers, flags))
        case ast.Compare(
            left=left,
            ops=[op],
            comparators=[ast.Tuple(elts=parts) | ast.List(elts=parts) | ast.Set(elts=parts)],
        ):
            value = _number(left, numbers)
            is_listed = _any_of([_compare(ast.Eq(), value, _number(part, numbers)) for part in parts])
            return is_listed if isinstance(op, ast.In) else _not(is_listed)
        case ast.Compare(left=left, ops=ops, comparators=others):
            sides = pairwise(_number(part, numbers) for part in (left, *others))
            return _all_of([_compare(op, *pair) for op, pair in zip(ops, sides, strict=True)])
    assert isinstance(node, ast.Name)
    return flags[node.id]
