"""The seam between the rules of a problem and the selectors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._checks import integer, real_array
from .._types import Floats, Rows
from ..design import Design
from ..errors import InvalidInputError
from ..objectives import Objective, Selection
from ..objectives.matrix import MatrixObjective
from ..sensors.candidates import Candidates
from .oracle import LinearOracle


@dataclass(frozen=True, eq=False)
class Layout:
    """A design before it is scored: its rows, and their weights unless those are all 1."""

    rows: Rows
    weights: Floats | None = None

    @property
    def full_weights(self) -> Floats:
        return np.ones(len(self.rows)) if self.weights is None else self.weights


class Space(ABC):
    """The designs that a problem allows. Subsets, densities and paths are one subclass each.

    Attributes:
        kind: The name by which a selector's `designs` lists it.
        listed: Whether designs are made of a finite list of candidates.
        integral: Whether their weights are whole numbers.
        restricted: Whether there are rules beyond the count.
        budgeted: Whether a budget decides the count.
        n_sensors: The count that was asked for, if any.
    """

    kind: ClassVar[str]
    noun: ClassVar[str]  # what messages call its designs
    listed = True
    integral = False
    restricted = False
    budgeted = False

    def __init__(self, offer: Candidates, n_sensors: int | None, most: int | None = None) -> None:
        self.offer = offer
        self.n_sensors = None if n_sensors is None else integer(n_sensors, "n_sensors", 1, most)

    def check(self) -> None:  # noqa: B027
        """Raise an error that names the cause if there is no design to choose."""

    @abstractmethod
    def read(self, given: Any, weights: ArrayLike | None, stages: Any, grades: Any) -> Layout:
        """The layout that the arguments of `Problem.evaluate` describe."""

    @abstractmethod
    def layout_of(self, design: Design) -> Layout:
        """The layout of a design on the same candidates."""

    def merged(self, layout: Layout) -> Layout:
        """`layout` as a design states it, with no row listed twice."""
        return layout

    def count_for(self, layout: Layout) -> int | None:
        """The `n_sensors` of the designs that `layout` is to be compared with."""
        return self.n_sensors

    @abstractmethod
    def fault(self, layout: Layout) -> str | None:
        """What makes `layout` infeasible, if anything."""

    def objection(self, layout: Layout) -> str | None:
        """The status of a user's own layout, if it is not plainly feasible."""
        fault = self.fault(layout)
        return fault and f"infeasible: {fault}"

    @abstractmethod
    def selection(self, objective: Objective, layout: Layout) -> Selection:
        """`layout` under `objective`."""

    @abstractmethod
    def factor(self, offer: Candidates, layout: Layout) -> Floats:
        """Rows `Z` with ``Z'Z`` the information of `layout`, on these or like candidates."""

    @abstractmethod
    def fields(self, layout: Layout) -> dict[str, Any]:
        """The attributes of a `Design` that describe `layout`."""

    @abstractmethod
    def oracle(self, objective: MatrixObjective) -> LinearOracle:
        """What finds the extreme designs, for the methods that mix them."""

    def tangent_bound(self, selection: Selection) -> float | None:
        """What the tangent at one design proves about all."""
        return None

    def values(self, objective: Objective, layouts: Rows, grades: Any) -> Floats:
        """The value of each row of a two-dimensional array of the user's indices."""
        read = [self.read(indices, None, None, grades) for indices in layouts]
        return np.array([self.selection(objective, layout).value for layout in read], dtype=float)


def checked_weights(given: ArrayLike, count: int) -> Floats:
    weights = real_array(given, "weights", 1)
    if len(weights) != count or (weights < 0).any():
        raise InvalidInputError(
            f"weights must be {count} numbers from 0 up, one for each sensor, not {weights}"
        )
    return weights
