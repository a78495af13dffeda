"""What subsets and densities share: weights on a finite list of candidates."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import index_array
from .._rows import NO_ROWS
from .._types import Floats, Rows
from ..design import Design
from ..objectives import Objective, Selection
from ..objectives.matrix import MatrixObjective
from ..objectives.relaxation import Tangent
from ..sensors.candidates import Candidates
from .base import Layout, Space, checked_weights
from .finite_oracle import FiniteOracle


@dataclass(frozen=True)
class Vertex:
    """The weights with the highest total sensitivity.

    No feasible design has a total above `upper_bound`. One that includes a candidate with a
    negative margin, or omits one with a positive margin, stays below the bound by that much.
    """

    rows: Rows
    weights: Floats
    upper_bound: float
    margins: Floats


@dataclass(frozen=True)
class Polytope:
    """``matrix @ x = target`` and ``0 <= x <= upper``: candidates' weights, then any slacks."""

    matrix: Floats
    target: Floats
    upper: Floats
    centre: Floats
    slacks: int = 0

    def with_slacks(self, weights: Floats) -> Floats:
        """`weights`, followed by the slacks of the last rows."""
        left = self.target - self.matrix[:, : len(weights)] @ weights
        left = left[len(left) - self.slacks :]
        return np.append(weights, left.clip(0, self.upper[len(weights) :]))


class FiniteSpace(Space):
    """Weights from 0 to `upper` that sum to `total` in each of `stages` equal blocks of rows.

    Attributes:
        fixed: The rows that every design has.
        width: The number of rows in a stage.
        blocks: Into how many independent parts the space falls.
    """

    upper: Floats
    total: float
    fixed: Rows = NO_ROWS

    def __init__(self, offer: Candidates, n_sensors: int | None, most: int | None = None) -> None:
        super().__init__(offer, n_sensors, most)
        self.stages = self.blocks = offer.stages
        self.width = offer.width

    @abstractmethod
    def fill(self, stage: int, sensitivity: Floats) -> tuple[Rows, Floats]:
        """The weights of one stage with the highest total, in falling order of `sensitivity`.

        The sensitivities are those of this stage, and the places count from its first row.
        """

    def best(self, sensitivity: Floats) -> Vertex:
        """The linear oracle: the relaxed design with the highest total `sensitivity`."""
        rows, weights, margins = [], [], np.empty(len(sensitivity))
        for stage in range(self.stages):
            block = slice(stage * self.width, (stage + 1) * self.width)
            places, filled = self.fill(stage, sensitivity[block])
            margins[block] = sensitivity[block] - sensitivity[block][places[-1]]
            rows.append(block.start + places)
            weights.append(filled)
        chosen, filled = np.concatenate(rows), np.concatenate(weights)
        margins[self.upper == 0] = -np.inf
        return Vertex(chosen, filled, float(sensitivity[chosen] @ filled), margins)

    def uniform(self) -> Floats:
        """Weights spread as evenly as the caps allow."""
        upper = self.upper.reshape(self.stages, -1)
        return (upper * (self.total / upper.sum(axis=1, keepdims=True))).ravel()

    def inner(self) -> Floats:
        """Weights on all candidates that keep the linear constraints, or very nearly."""
        return self.uniform()

    def room(self, rows: Rows, taken: Rows) -> Floats:
        """The weight that each of `rows` can still take in a design that has `taken`."""
        return self.upper[rows]

    def polytope(self, rows: Rows, taken: Rows = NO_ROWS, room: Floats | None = None) -> Polytope:
        """The relaxed designs with `taken`, and all other weight on `rows`, up to their `room`."""
        stages = np.unique(rows // self.width)
        matrix = (rows // self.width == stages[:, None]) * 1.0
        upper = self.room(rows, taken) if room is None else room
        target = self.total - np.bincount(taken // self.width, minlength=self.stages)[stages]
        centre = upper * ((target / (matrix @ upper)) @ matrix)
        return Polytope(matrix, 1.0 * target, upper, centre)

    @abstractmethod
    def nearest(self, rows: Rows, weights: Floats, margins: Floats) -> Layout:
        """The feasible layout that relaxed `weights` stand for. `margins` rank the other rows."""

    @abstractmethod
    def violation(self, rows: Rows, weights: Floats | None = None) -> str | None:
        """What makes a design infeasible, if anything."""

    def fault(self, layout: Layout) -> str | None:
        return self.violation(layout.rows, layout.weights)

    def read(self, given: Any, weights: ArrayLike | None, stages: Any, grades: Any) -> Layout:
        if isinstance(given, Design):
            return self.layout_of(given)
        rows = self.offer.rows(given, stages, grades)
        if weights is None:
            return Layout(rows)
        # A layout that stands still has the same weights in each stage.
        weights = checked_weights(weights, len(index_array(given, "indices")))
        return Layout(rows, np.resize(weights, len(rows)))

    def layout_of(self, design: Design) -> Layout:
        rows = self.offer.rows(design.indices, design.stages, design.grades)
        return Layout(rows, np.resize(design.weights, len(rows)))

    def selection(self, objective: Objective, layout: Layout) -> Selection:
        return objective.at(layout.rows, layout.weights)

    def factor(self, offer: Candidates, layout: Layout) -> Floats:
        return offer.information.stack(layout.rows, layout.weights)

    def fields(self, layout: Layout) -> dict[str, Any]:
        offer, rows = self.offer, layout.rows
        indices = offer.indices[rows]
        fields = {"indices": indices, "positions": offer.positions[rows]}
        fields["weights"] = layout.full_weights
        extras: dict[str, Any] = {}
        if offer.names:
            extras["names"] = tuple(offer.names[index] for index in indices)
        if offer.edges is not None:
            extras["stages"] = rows // self.width
        if offer.grades:
            extras["grades"] = tuple(offer.grades[g] for g in rows % self.width // offer.n_sites)
        return fields | extras

    def oracle(self, objective: MatrixObjective) -> FiniteOracle:
        return FiniteOracle(objective.information, self)

    def tangent_bound(self, selection: Selection) -> float | None:
        def least(tangent: Tangent) -> float:
            vertex = self.best(tangent.sensitivity(None))
            return float(tangent.lower_bound(tangent.offset + vertex.upper_bound))

        return selection.lower_bound(least, self.integral)

    def _miscount(self, rows: Rows, weights: Floats | None) -> str | None:
        """The stages' total weights as text, if any is not `total`."""
        totals = np.bincount(rows // self.width, weights, self.stages)
        if np.abs(totals - self.total).max() <= 1e-9:
            return None
        return ", ".join(f"{total:g}" for total in totals)

    def _overweight(self, rows: Rows, weights: Floats | None) -> str | None:
        if weights is not None and (weights > self.upper[rows] * (1 + 1e-9)).any():
            return "a weight exceeds its cap"
        return None
