"""The relaxation in which a fraction of a sensor has its noise variance divided by the fraction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._rows import NO_ROWS
from .._types import Floats, Rows
from ..linalg.cholesky import lapack
from .relaxation import Derivatives, Relaxation, Restriction, Tangent

if TYPE_CHECKING:
    from .readings import ReadingObjective

_MOST_READINGS = 300  # in a working set, whose Newton steps cost their cube
_TANGENT_WORK = 2e9


class ReadingRelaxation(Relaxation):
    """Precise sensors spread its weights over very many sites, so it has a limited `capacity`."""

    def __init__(self, objective: ReadingObjective) -> None:
        self.objective, self.size = objective, 60 // objective.depth
        affordable = np.sqrt(_TANGENT_WORK / (objective.count * objective.depth))
        self.capacity = int(min(_MOST_READINGS, affordable)) // objective.depth

    def first_tangent(self) -> Tangent:
        # Far-apart sites start the working set, where the most sensitive would all be neighbours.
        selection, rows = self.objective.at(NO_ROWS), np.arange(self.objective.count)
        for _ in range(min(8, len(rows))):
            selection = selection.plus(selection.best_addition(rows) or 0)
        return selection.tangents(False)[-1]

    def restricted(self, rows: Rows, weights: Floats, guess: bool) -> ReadingRestriction:
        return ReadingRestriction(self.objective, NO_ROWS, rows, weights)

    def at_node(self, taken: Rows, rows: Rows, weights: Floats) -> ReadingRestriction:
        return ReadingRestriction(self.objective, taken, rows, weights)

    def tolerance(self, integral: bool) -> float:
        return 1e-4 if integral else 1e-6


@dataclass(frozen=True, eq=False)
class _Point:
    weights: Floats  # of `taken` too
    whitening: Floats  # `V`, with ``V'V = (K + diag(1 / weights))^-1``
    value: float


class ReadingRestriction(Restriction[_Point]):
    """`K` and `G` on the readings of `taken` and `rows`, in units of their noise."""

    def __init__(
        self, objective: ReadingObjective, taken: Rows, rows: Rows, weights: Floats
    ) -> None:
        self.objective, self.taken, self.rows = objective, taken, np.append(taken, rows)
        sites, gain = objective.sensing.sites[self.rows], objective.sensing.noise[self.rows] ** -0.5
        units = np.outer(gain, gain)
        self.K = objective.gram.block(sites) * units
        self.G = objective.target.block(sites) * units if objective.target else None
        self._unaided = objective.at(NO_ROWS).value
        self.start = self.at(weights) or _Point(np.ones(len(self.rows)), 0 * self.K, np.inf)

    def at(self, weights: Floats) -> _Point | None:
        weights = np.append(np.ones(len(self.taken)), weights)
        roots = np.sqrt(np.repeat(weights, self.objective.depth))
        L, failed = lapack().dpotrf(np.eye(len(roots)) + self.K * np.outer(roots, roots), lower=1)
        if failed:
            return None
        whitening = lapack().dtrtri(L, lower=1)[0] * roots
        if self.G is None:
            gain = 2 * self.objective.scale * np.log(L.diagonal()).sum()
        else:
            gain = np.vdot(whitening @ self.G, whitening)
        return _Point(weights, whitening, self._unaided - float(gain))

    def value(self, point: _Point) -> float:
        return point.value

    def unit(self, value: float) -> float:
        return self.objective.unit(value)

    def derivatives(self, point: _Point) -> Derivatives:
        depth = self.objective.depth
        free = slice(len(self.taken) * depth, None)
        white = point.whitening @ self.K[:, free]
        spread = self.K[free, free] - white.T @ white
        if self.G is None:
            worth = self.objective.scale * spread
            hessian = spread * worth
        else:
            residual = -point.whitening.T @ white  # takes the readings to their innovations
            residual[free] += np.eye(len(spread))
            worth = residual.T @ self.G @ residual
            hessian = 2 * spread * worth
        count = len(spread) // depth
        sensitivity = worth.diagonal().reshape(count, depth).sum(axis=1)
        hessian = hessian.reshape(count, depth, count, depth).sum(axis=(1, 3))
        return Derivatives(sensitivity, hessian, factored=False)

    def tangent(self, point: _Point) -> Tangent:
        tangent = self.objective.at(self.rows, point.weights).tangents(False)[-1]
        return replace(tangent, offset=tangent.offset + tangent.sensitivity(self.taken).sum())
