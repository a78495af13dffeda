"""What a convex relaxation offers to the searches that solve it and prove bounds from it.

In a relaxation the weights may be fractions. It is solved on a few candidates at a time, and its
tangent there is a proof about all of them.
"""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from .._types import Floats, Rows

Point = TypeVar("Point")  # whatever a restriction keeps of one choice of weights


@dataclass(frozen=True)
class Tangent:
    """The inequality ``value(w) >= lower_bound(offset + sensitivity(None) @ w)``, for all designs.

    Attributes:
        lower_bound: A decreasing function, which takes numbers and arrays.
        offset: The part of its argument that does not depend on the weights.
        sensitivity: Gives the coefficients of some rows, or for None of all.
        level: The size of that argument at the point of contact, which scales relative gaps.
    """

    lower_bound: Callable[[Any], Any]
    offset: float
    sensitivity: Callable[[Rows | None], Floats]
    level: float

    @classmethod
    def of_coefficients(
        cls,
        lower_bound: Callable[[Any], Any],
        offset: float,
        coefficients: Floats,
        level: float = 0.0,
    ) -> Tangent:
        """From the coefficients of all rows."""
        return cls(lower_bound, offset, partial(_picked, coefficients), level)

    @classmethod
    def linear(cls, constant: float, coefficients: Floats, level: float = 0.0) -> Tangent:
        """``value(w) >= constant - coefficients @ w``."""
        return cls.of_coefficients(operator.neg, -constant, coefficients, level)


def _picked(coefficients: Floats, rows: Rows | None) -> Floats:
    return coefficients if rows is None else coefficients[rows]


class Derivatives(NamedTuple):
    """Minus the gradient in the weights, and the Hessian.

    If `factored`, the Hessian is ``curvature curvature'``.
    """

    sensitivity: Floats
    curvature: Floats
    factored: bool = True


class Restriction(ABC, Generic[Point]):
    """A relaxation as a function of the weights of a few candidates.

    Attributes:
        start: The point at the weights that it was made with.
        smooth: Whether it has derivatives everywhere. If not, optimise `smoothed` instead.
        propped: Whether information was lent to it, so that its value is not yet a design's.
    """

    start: Point
    smooth = True
    propped = False

    @abstractmethod
    def at(self, weights: Floats) -> Point | None:
        """The point at these weights, or None if it is outside the domain."""

    @abstractmethod
    def value(self, point: Point) -> float:
        """The relaxation's value."""

    @abstractmethod
    def unit(self, value: float) -> float:
        """The change of the value that counts as 100%."""

    @abstractmethod
    def derivatives(self, point: Point) -> Derivatives:
        """In the weights of the restriction's candidates."""

    @abstractmethod
    def tangent(self, point: Point) -> Tangent:
        """A bound on the criterion itself, which covers the other candidates too."""

    def smoothed(self, point: Point, accuracy: float) -> Restriction[Point]:
        """A smooth stand-in of this relative accuracy near `point`, with the same points."""
        return self

    def successor(self, point: Point, accuracy: float) -> Restriction[Point] | None:
        """If this is only a local model, with its minimum at `point`: the next one to minimise.

        It starts at the same weights. None means that `point` has this relative accuracy, or that
        further models are not worth their cost.
        """
        return None


class Relaxation(ABC):
    """A convex function of the weights that is nowhere above the criterion of a feasible design.

    Attributes:
        name: What a design calls a bound that it proved.
        max_rounds: The most working sets that are worth solving.
        size: About how many directions there are to be seen, which sizes a working set.
        capacity: The working set beyond which it is too slow to go on.
        convex: False if convexity is only hoped for. Tangents then guide a search.
        proves: Whether its tangents are proofs.
    """

    name = "the convex relaxation"
    size: int
    max_rounds = 100
    capacity = 10**9
    convex = True
    proves = True

    @abstractmethod
    def first_tangent(self) -> Tangent:
        """The tangent to start from, before any weights are known."""

    @abstractmethod
    def restricted(self, rows: Rows, weights: Floats, guess: bool) -> Restriction:
        """The function of the weights of `rows`, which may be only a first `guess` at the best."""

    @abstractmethod
    def at_node(self, taken: Rows, rows: Rows, weights: Floats) -> Restriction:
        """The same for the designs that contain `taken`. A tangent's offset counts those."""

    def tolerance(self, integral: bool) -> float:
        """The relative gap to which it is worth solving, for subsets or for densities."""
        return 1e-6
