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
from jaxfield.problem.exact_values import ExactValues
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
    """An event's text, and the syntax tree that was parsed from it and found to be allowed."""

    text: str
    tree: ast.expr

    @classmethod
    def parse(cls, title: str, text: str, numbers: Collection[str], flags: Collection[str]) -> "Condition":
        """Check text in which the names in `numbers` may be compared, and those in `flags` stand alone.

        An error starts with `title`, and points at the part of the text that is wrong.
        """
        text = " ".join(text.translate(_TYPOGRAPHY).split())
        if not 0 < len(text) <= _MOST_CHARACTERS:
            raise InputError(
                f"{title} must have 1 to {_MOST_CHARACTERS:,} characters, got {len(text):,}. {_GRAMMAR}"
            )
        checker = _Checker(title, text, numbers, flags)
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
    """Walks a syntax tree, and refuses anything but the comparisons, flags and logic that events may use."""

    title: str
    text: str
    numbers: Collection[str]
    flags: Collection[str]

    def check_condition(self, node: ast.expr, depth: int) -> None:
        """Check a node that must be true or false, and lies `depth` levels below the whole condition."""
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


def _number(node: ast.expr, numbers: Numbers) -> NDArray | float:
    return numbers[node.id] if isinstance(node, ast.Name) else _literal(node) or 0.0


def _all_of(parts: list[Truth]) -> Truth:
    """The conjunction, which holds where every part holds and fails where any part fails."""
    holds, fails = zip(*parts, strict=True)
    return Truth(reduce(np.logical_and, holds), reduce(np.logical_or, fails))


def _not(truth: Truth) -> Truth:
    return Truth(truth.fails, truth.holds)


def _compare(op: ast.cmpop, left: NDArray | float, right: NDArray | float) -> Truth:
    with np.errstate(over="ignore"):
        answer = np.asarray(_COMPARISONS[type(op)](left, right))
    is_known = _is_known(left) & _is_known(right)
    return Truth(answer & is_known, ~answer & is_known)


def _is_known(values: NDArray | float) -> NDArray[np.bool_]:
    """NaN is unknown, except among times, where it means never."""
    return np.logical_or(isinstance(values, ExactValues), ~np.isnan(values))


def _truth(node: ast.expr, numbers: Numbers, flags: Mapping[str, Truth]) -> Truth:
    """Evaluate a node that `_Checker` has allowed. `or` follows from `and` by De Morgan's law."""
    match node:
        case ast.BoolOp(op=ast.And(), values=parts):
            return _all_of([_truth(part, numbers, flags) for part in parts])
        case ast.BoolOp(values=parts):
            return _not(_all_of([_not(_truth(part, numbers, flags)) for part in parts]))
        case ast.UnaryOp(operand=part):
            return _not(_truth(part, numbers, flags))
        case ast.Compare(left=left, ops=ops, comparators=others):
            sides = pairwise(_number(part, numbers) for part in (left, *others))
            return _all_of([_compare(op, *pair) for op, pair in zip(ops, sides, strict=True)])
    assert isinstance(node, ast.Name)
    return flags[node.id]
