"""Formulas in users' text, checked against a whitelist and interpreted with NumPy.

No text is ever run as code.
"""

from __future__ import annotations

import ast
import difflib
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from ..errors import InvalidInputError

MAX_LENGTH, MAX_DEPTH = 5000, 120
CARTESIAN = {"x": 0, "y": 1, "z": 2}

_Term = Callable[[Mapping[str, Any]], Any]
_VECTORS = ("x", "theta", "u")
_CONSTANTS = {"pi": np.pi, "e": np.e}
_UNARY = (
    "sin cos tan arcsin arccos arctan sinh cosh tanh "
    "exp expm1 log log1p log2 log10 sqrt abs sign floor ceil"
)
_FUNCTIONS: dict[str, tuple[Any, int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{name: (getattr(np, name), 2) for name in ("arctan2", "hypot")},
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "clip": (np.clip, 3),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_INSTEAD = {ast.BitXor: "write a power as **", ast.BitAnd: "write 'and'", ast.BitOr: "write 'or'"}


def suggestion(word: str, known: Iterable[str], noun: str, most: int = 40) -> str:
    """The end of a message about an unknown word: its near match, or else what is known."""
    folded = {name.casefold(): name for name in known}
    if near := difflib.get_close_matches(word.casefold(), folded, 1):
        return f"did you mean {folded[near[0]]!r}?"
    names = list(folded.values())
    if not names:
        return f"it has no {noun}"
    more = ", ..." if len(names) > most else ""
    return f"the {noun} are {', '.join(names[:most])}{more}"


class Formula:
    """A function given as text, such as ``"theta[0] + theta[1]*x[0]"``. It can be pickled.

    All arithmetic is in floating point, so no power takes long, and a test counts as 1 or 0.

    Args:
        text: An expression, or a list of them in brackets for a vector.
        variables: What it may use. Its signature has those that it does use, in this order.
        axes: Names for the entries of `x`; by default x, y and z.
        test: Whether it must be a test, which gives True or False.
        complete: Whether the signature has all `variables`, for callers that pass them by position.
    """

    def __init__(
        self,
        text: str,
        variables: tuple[str, ...] = ("x", "t", "theta"),
        axes: Mapping[str, int] | None = None,
        test: bool = False,
        complete: bool = False,
    ) -> None:
        self._recipe = text, variables, axes, test, complete
        self._text, self._variables, self._test = text, variables, test
        self._axes = {} if "x" not in variables else CARTESIAN if axes is None else axes
        self._uses: list[str] = []
        tree = parse(text)
        self._longitude = self._axes.get("longitude")
        self._west = _west_edge(tree, {n for n, k in self._axes.items() if k == self._longitude})
        if test and not _is_test(tree):
            raise self._error("is no test; compare something, as in x < 0.5")
        self._vector = isinstance(tree, ast.List | ast.Tuple) and bool(tree.elts)
        self._terms = [self._term(part, 0) for part in (tree.elts if self._vector else [tree])]  # type: ignore[attr-defined]
        names = [name for name in variables if complete or name in self._uses]
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        given = self.__signature__.bind(*args, **kwargs).arguments
        with np.errstate(all="ignore"):
            parts = [term(given) for term in self._terms]
        if self._vector:
            return np.array(np.broadcast_arrays(*parts))
        return np.not_equal(parts[0], 0) if self._test else parts[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._recipe

    def __repr__(self) -> str:
        return f"Formula({self._text!r})"

    def _error(self, fault: str) -> InvalidInputError:
        return _error(self._text, fault)

    def _term(self, node: ast.expr, depth: int) -> _Term:
        if depth > MAX_DEPTH:
            raise self._error(f"is nested more than {MAX_DEPTH} deep; simplify it")
        match node:
            case ast.Name(name) if name in self._axes:
                return self._entry("x", self._axes[name], name)
            case ast.Name(name) if name in self._variables and name not in _VECTORS:
                self._uses.append(name)
                return lambda given: np.multiply(given[name], 1.0)
            case ast.Subscript(ast.Name(name), ast.Constant(int(index))) if (
                name in _VECTORS and name in self._variables
            ):
                return self._entry(name, index, f"{name}[{index}]")
        before = len(self._uses)
        function, operands = self._operation(node)
        terms = [self._term(operand, depth + 1) for operand in operands]

        def term(given: Mapping[str, Any]) -> Any:
            return function(*[part(given) for part in terms]) * 1.0

        if len(self._uses) > before:
            return term
        try:
            with np.errstate(all="ignore"):
                constant = term({})
        except OverflowError:
            constant = np.inf
        if not np.isfinite(constant):
            raise self._error(
                f"has the part {_source(self._text, node)}, which is too large or no real number"
            )
        return lambda given: constant

    def _entry(self, name: str, index: int, written: str) -> _Term:
        self._uses.append(name)

        def term(given: Mapping[str, Any]) -> Any:
            vector = np.atleast_1d(given[name])
            if index >= len(vector):
                raise self._error(f"uses {written}, but {name} ends at {name}[{len(vector) - 1}]")
            if name == "x" and index == self._longitude and self._west is not None:
                turns = np.floor((vector[index] - self._west) / 360)
                return vector[index] - 360 * turns
            return vector[index] * 1.0

        return term

    def _operation(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        """The whitelist: the function that a node stands for, and its operands."""
        match node:
            case ast.Constant(int(value) | float(value)):
                return lambda: np.float64(value), []
            case ast.Name(name) if name in _CONSTANTS:
                return lambda: np.float64(_CONSTANTS[name]), []
            case ast.Name(name) | ast.Subscript(ast.Name(name)) if (
                name not in self._axes or name == "x"
            ):
                known = [
                    *self._axes,
                    *(f"{v}[0]" if v in _VECTORS else v for v in self._variables),
                    *_CONSTANTS,
                ]
                raise self._error(
                    f"has {_source(self._text, node)}, which is unknown here; it may use "
                    f"{', '.join(known)}"
                )
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [left, right]
            case ast.BinOp(_, op, _) if type(op) in _INSTEAD:
                raise self._error(f"has an operator that formulas lack; {_INSTEAD[type(op)]}")
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [operand]
            case ast.BoolOp(link, values):
                return lambda *parts: reduce(_OPERATORS[type(link)], parts), values
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                tests = [_OPERATORS[type(op)] for op in ops]
                return lambda *p: reduce(
                    np.logical_and, [f(a, b) for f, a, b in zip(tests, p, p[1:])]
                ), [left, *others]
            case ast.IfExp(condition, then, otherwise):
                return np.where, [condition, then, otherwise]
            case ast.Call(ast.Name(name), arguments, []):
                if name not in _FUNCTIONS:
                    raise self._error(
                        f"calls {name!r}, which is unknown; "
                        f"{suggestion(name, _FUNCTIONS, 'functions')}"
                    )
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise self._error(
                        f"gives {name} {len(arguments)} arguments, and it takes {count}"
                    )
                return function, arguments
        raise self._error(
            f"has {_source(self._text, node)}, which is not allowed; use numbers, variables, "
            "arithmetic, comparisons and functions such as exp(x)"
        )


def _west_edge(tree: ast.expr, names: set[str]) -> float | None:
    """Where longitudes start in the convention that a formula's comparisons are written in.

    A limit of 0 or less means -180 to 180, and one from 180 up means 0 to 360. Other limits have
    the same place in both, so None keeps the data's own longitudes.
    """
    limits = []
    for node in ast.walk(tree):
        sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        if any(isinstance(side, ast.Name) and side.id in names for side in sides):
            for side in sides:
                with suppress(ValueError, TypeError, OverflowError):
                    limits.append(float(ast.literal_eval(side)))
    low, high = min(limits, default=90.0), max(limits, default=90.0)
    if high >= 180:
        return 0.0 if low >= 0 else (low + high) / 2 - 180
    return -180.0 if low <= 0 else None


def parse(text: str) -> ast.expr:
    """The syntax tree of a formula, which may run over several lines."""
    if len(text) > MAX_LENGTH:
        raise _error(text, f"is longer than {MAX_LENGTH} characters; simplify it")
    if "#" in text:
        raise _error(text, "has a '#'; keep comments outside the formula")
    if "\\" in text:
        raise _error(text, "has a backslash, which is not allowed; write it as in 2*x**2 + exp(-y)")
    try:
        return ast.parse(_one_line(text), mode="eval").body
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", error)
        raise _error(
            text, f"cannot be parsed ({cause}); write it as in 2*x**2 + exp(-y), or x < 1 and y > 0"
        ) from None
    except (RecursionError, MemoryError):
        raise _error(text, f"is nested more than {MAX_DEPTH} deep; simplify it") from None


def _one_line(text: str) -> str:
    """The text on one line, with a space in the likes of ``1and``, of which Python would warn."""
    glued = r"(?<![\w.])((?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?j?)(?=and|or|not|i[fns]|else|for)"
    return re.sub(glued, r"\1 ", " ".join(text.split()))


def _is_test(node: ast.expr) -> bool:
    negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    misspelt = isinstance(node, ast.BinOp) and type(node.op) in _INSTEAD  # gets its own message
    return negated or misspelt or isinstance(node, ast.Compare | ast.BoolOp)


def _source(text: str, node: ast.expr) -> str:
    return _quoted(ast.get_source_segment(_one_line(text), node) or "")


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _error(text: str, fault: str) -> InvalidInputError:
    return InvalidInputError(f"the formula {_quoted(text)} {fault}")
