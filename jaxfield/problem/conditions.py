"""An event written as text: comparisons and flags, joined by `and`, `or` and `not`. It is never executed."""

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
from jaxfield.validation import suggestion

_MOST_CHARACTERS = 1000
_MOST_DEPTH = 50
_TYPOGRAPHY = str.maketrans({"−": "-", "≤": "<=", "≥": ">=", "≠": "!="})
_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_GRAMMAR = "Write comparisons such as late_order > 0.5, and flags such as bounded, joined by and, or, not."
Numbers = Mapping[str, NDArray | float]


class Truth(NamedTuple):
    """Where a condition surely holds and where it surely fails. A comparison with NaN does neither."""

    holds: NDArray[np.bool_]
    fails: NDArray[np.bool_]


@dataclass(frozen=True)
class Condition:
    """Checked text."""

    text: str
    tree: ast.expr

    @classmethod
    def parsed(cls, title: str, text: str, numbers: Collection[str], flags: Collection[str]) -> "Condition":
        """`numbers` may be compared, and `flags` stand alone. `title` starts any error."""
        text = " ".join(text.translate(_TYPOGRAPHY).split())
        if not 0 < len(text) <= _MOST_CHARACTERS:
            raise InputError(
                f"{title} must have 1 to {_MOST_CHARACTERS:,} characters, got {len(text):,}. {_GRAMMAR}"
            )
        checker = _Checker(title, text, numbers, flags)
        try:
            tree = ast.parse(text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            place = min((getattr(error, "offset", None) or len(text) + 1) - 1, len(text))
            is_assignment = text[place : place + 1] == "="
            checker.point(
                place, place + 1, "can't be read. " + ("Write == to compare." if is_assignment else _GRAMMAR)
            )
        checker.check_condition(tree, depth=0)
        return cls(text, tree)

    def truth(self, numbers: Numbers, flags: Mapping[str, Truth]) -> Truth:
        """The condition for each member."""
        return _truth(self.tree, numbers, flags)


@dataclass(frozen=True)
class _Checker:
    title: str
    text: str
    numbers: Collection[str]
    flags: Collection[str]

    def check_condition(self, node: ast.expr, depth: int) -> None:
        match node:
            case _ if depth > _MOST_DEPTH:
                self._refuse(node, f"is nested over {_MOST_DEPTH} deep. Simplify it.")
            case ast.BoolOp(values=parts):
                for part in parts:
                    self.check_condition(part, depth + 1)
            case ast.UnaryOp(op=ast.Not(), operand=part):
                self.check_condition(part, depth + 1)
            case ast.Compare(left=left, ops=ops, comparators=others) if all(
                type(op) in _COMPARISONS for op in ops
            ):
                for part in (left, *others):
                    self._check_number(part)
            case ast.Name(id=name) if name in self.flags:
                pass
            case ast.Name(id=name) if name in self.numbers:
                self._refuse(node, f"uses the number {name} as a flag. Compare it, as in {name} > 0.5.")
            case ast.Name():
                self._refuse_unknown(node)
            case _:
                self._refuse(node, f"has something that is not allowed. {_GRAMMAR}")

    def _check_number(self, node: ast.expr) -> None:
        match node:
            case ast.Name(id=name) if name in self.flags:
                self._refuse(node, f"compares the flag {name}. Write {name} or not {name} by itself.")
            case ast.Name(id=name) if name not in self.numbers:
                self._refuse_unknown(node)
            case ast.Name():
                pass
            case _ if _literal(node) is None:
                self._refuse(node, f"compares something that is neither a name nor a number. {_GRAMMAR}")

    def _refuse_unknown(self, node: ast.Name) -> NoReturn:
        known = [*self.numbers, *self.flags]
        # A measure's own name is the likeliest slip for its summary's.
        meant = next((name for name in (f"late_{node.id}", f"final_{node.id}") if name in known), node.id)
        self._refuse(node, f"has the unknown name {node.id!r}. {suggestion(meant, known)}")

    def _refuse(self, node: ast.expr, problem: str) -> NoReturn:
        # A node's place is counted in bytes.
        start, end = (
            len(self.text.encode()[:place].decode()) for place in (node.col_offset, node.end_col_offset)
        )
        self.point(start, end, problem)

    def point(self, start: int, end: int, problem: str) -> NoReturn:
        marks = " " * start + "^" * (end - start)
        raise InputError(f"{self.title} {problem}\n    {self.text}\n    {marks}") from None


def _literal(node: ast.expr) -> float | None:
    sign = 1
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        sign, node = -1 if isinstance(node.op, ast.USub) else 1, node.operand
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return sign * float(str(node.value))
    return None


def _number(node: ast.expr, numbers: Numbers) -> NDArray | float:
    return numbers[node.id] if isinstance(node, ast.Name) else _literal(node) or 0.0


def _all_of(parts: list[Truth]) -> Truth:
    holds, fails = zip(*parts, strict=True)
    return Truth(reduce(np.logical_and, holds), reduce(np.logical_or, fails))


def _not(truth: Truth) -> Truth:
    return Truth(truth.fails, truth.holds)


def _compared(op: ast.cmpop, left: NDArray | float, right: NDArray | float) -> Truth:
    with np.errstate(over="ignore"):
        answer = np.asarray(_COMPARISONS[type(op)](left, right))
    is_known = ~(np.isnan(left) | np.isnan(right))
    return Truth(answer & is_known, ~answer & is_known)


def _truth(node: ast.expr, numbers: Numbers, flags: Mapping[str, Truth]) -> Truth:
    match node:
        case ast.BoolOp(op=ast.And(), values=parts):
            return _all_of([_truth(part, numbers, flags) for part in parts])
        case ast.BoolOp(values=parts):
            return _not(_all_of([_not(_truth(part, numbers, flags)) for part in parts]))
        case ast.UnaryOp(operand=part):
            return _not(_truth(part, numbers, flags))
        case ast.Compare(left=left, ops=ops, comparators=others):
            sides = pairwise(_number(part, numbers) for part in (left, *others))
            return _all_of([_compared(op, *pair) for op, pair in zip(ops, sides, strict=True)])
    assert isinstance(node, ast.Name)
    return flags[node.id]
