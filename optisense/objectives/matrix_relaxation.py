"""The relaxation in which a fraction of a sensor gives that fraction of its information matrix."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats, Rows
from ..engines.cuts import Cut
from ..linalg.cholesky import Cholesky, grams, lapack, times
from .relaxation import Derivatives, Relaxation, Restriction, Tangent

if TYPE_CHECKING:
    from .matrix import MatrixObjective

_SHALLOW = 3  # factors of so few rows are summed faster than their matrices, in far less memory


@dataclass(frozen=True)
class MatrixTangent(Tangent):
    """The tangent that a `cut` gives. It covers any information matrix, such as a path's."""

    cut: Cut

    @classmethod
    def of(
        cls, objective: MatrixObjective, cut: Cut, chol: Cholesky, known: Floats | None = None
    ) -> MatrixTangent:
        """`cut` was taken at `chol`. Every design has the factor `known`, by default the prior."""
        known = objective.prior if known is None else known
        return cls(
            lower_bound=cut.lower_bound,
            offset=cut.level_of(known),
            sensitivity=partial(objective.information.sensitivity, cut.slope),
            level=float(np.vdot(cut.slope, chol.matrix)),
            cut=cut,
        )


class MatrixRestriction(Restriction[Cholesky]):
    """``engine(base' base + sum_i x_i Z_i' Z_i)``. `known` is as in `MatrixTangent.of`."""

    def __init__(
        self,
        objective: MatrixObjective,
        base: Floats,
        Z: Floats,
        start: Cholesky,
        known: Floats | None = None,
    ) -> None:
        self.objective, self.engine, self.smooth = (
            objective,
            objective.engine,
            objective.engine.smooth,
        )
        self.base, self.Z, self.start, self.known = base, Z, start, known

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats]:
        """The base's information and the factors, in coordinates where the start's is `I`."""
        base = self.base @ self.start.inverse
        return base.T @ base, times(self.Z, self.start.inverse)

    @cached_property
    def _matrices(self) -> Floats:
        """The whitened `M_i`, flattened."""
        return grams(self._whitened[1]).reshape(len(self.Z), -1)

    def at(self, weights: Floats) -> Cholesky | None:
        constant, Z = self._whitened
        if Z.shape[1] <= _SHALLOW:
            rows = Z.reshape(-1, Z.shape[2])
            added = (rows.T * np.repeat(weights, Z.shape[1])) @ rows
        else:
            added = (weights @ self._matrices).reshape(constant.shape)
        R, failed = lapack().dpotrf(constant + added)
        return None if failed else Cholesky(R @ self.start.R)

    def value(self, point: Cholesky) -> float:
        return self.engine.value(point)

    def unit(self, value: float) -> float:
        return self.objective.unit(value)

    def derivatives(self, point: Cholesky) -> Derivatives:
        return Derivatives(*self.engine.derivatives(point, self.Z))

    def tangent(self, point: Cholesky, dual: Floats | None = None) -> MatrixTangent:
        """At a kink, `dual` says which slope to prefer."""
        return MatrixTangent.of(self.objective, self.engine.cut(point, dual), point, self.known)

    def smoothed(self, point: Cholesky, accuracy: float) -> MatrixRestriction:
        if self.smooth:
            return self
        other = copy.copy(self)
        other.engine, other.smooth = self.engine.smoothed(point, accuracy), True
        return other


class MatrixRelaxation(Relaxation):
    """`objective` has a ridge if it needs one. `spread` is the information of the given weights."""

    def __init__(self, objective: MatrixObjective, spread: Floats) -> None:
        information = objective.information
        if spread.min() == spread.max():
            factor = information.average * np.sqrt(spread.sum())
        else:
            factor = information.total(spread)
        self._plain = objective
        self.objective, self.spread = objective.ridged(objective.cholesky_of(factor))
        self.size, self.convex, self.proves = (
            objective.size,
            objective.convex,
            objective.certifiable,
        )

    def first_tangent(self) -> MatrixTangent:
        cut = self.objective.engine.smoothed(self.spread, 0.1).cut(self.spread)
        return MatrixTangent.of(self.objective, cut, self.spread)

    def restricted(self, rows: Rows, weights: Floats, guess: bool) -> MatrixRestriction:
        objective, Z = self.objective, self.objective.information.factors(rows)
        base, start = objective.prior, objective.cholesky_of(weighted_rows(Z, weights))
        # A first working set may see too little. Some of the evenly spread design props it up.
        propped = guess or (start.singular and objective.engine.value(start) == np.inf)
        if propped:
            base, start = np.vstack([base, 0.1 * self.spread.R]), start.plus(0.1 * self.spread.R)
        restriction = MatrixRestriction(objective, base, Z, start)
        restriction.propped = propped
        return restriction

    @cached_property
    def _ridged(self) -> MatrixObjective:
        """A node may have too few candidates to see everything, so it always gets the ridge."""
        return self._plain.with_ridge()

    def at_node(self, taken: Rows, rows: Rows, weights: Floats) -> MatrixRestriction:
        objective = self._ridged
        base, Z = objective.cholesky(taken).R, objective.information.factors(rows)
        start = Cholesky.of_rows(np.vstack([base, weighted_rows(Z, weights)]), objective.scale)
        return MatrixRestriction(objective, base, Z, objective.regular(start), known=base)

    def tolerance(self, integral: bool) -> float:
        return default_tolerance(self.objective, integral)


def default_tolerance(objective: MatrixObjective, integral: bool) -> float:
    """Tight, unless gradients may be inexact, or kinks make it slow and rounding follows anyway."""
    engine = objective.engine
    if integral and engine.dear(objective.size):
        # A step takes the cube of the size, and the last digits of a bound are not worth that.
        return min(1e-3 * (objective.size / 100) ** 3, 0.02) + 1e-3
    return 1e-6 if engine.factored and (engine.smooth or not integral) else 1e-4


def weighted_rows(Z: Floats, weights: Floats) -> Floats:
    """A factor of ``sum_i weights[i] Z[i]' Z[i]``."""
    return (Z * np.sqrt(weights)[:, None, None]).reshape(-1, Z.shape[2])
