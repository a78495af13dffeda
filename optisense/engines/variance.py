"""The engines of A-optimality, and what the criteria on the covariance ``P = M^-1`` share."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..linalg.cholesky import (
    MODERATE,
    Cholesky,
    rows_of,
    squares,
    times,
    triangle,
    unit_plus_gram_choleskys,
)
from ..linalg.gramian import ProductFactors
from ..linalg.sums import Sums
from .base import Engine
from .curvature import curvature, whitened
from .cuts import Cut, Screened
from .goal import NEGLIGIBLE, GoalEngine
from .rank_one import RankOne


def field_rows(factors: Floats | ProductFactors) -> Floats:
    """Independent rows `K` for which ``K'K`` is the mean of the sites' noise-free information."""
    if isinstance(factors, ProductFactors):
        count, factors = len(factors.rows), triangle(factors.rows) @ factors.basis
    else:
        count = len(factors)
    R = triangle(factors.reshape(-1, factors.shape[-1])) / np.sqrt(count)
    if not (scale := np.linalg.norm(R, axis=0)).any():
        raise InvalidInputError(
            "the field does not depend on the unknowns at any site, so every design would score 0"
        )
    U, levels, _ = np.linalg.svd(R / np.where(scale > 0, scale, 1.0))
    return U[:, levels > NEGLIGIBLE * levels[0]].T @ R


def covariance_update(
    chol: Cholesky, Z: Floats, spread: Floats | None = None
) -> tuple[Floats, bool]:
    """The covariances after adding each `Z[i]`, as factors `W[i]`, and a flag.

    They are those of ``K theta`` if `spread` is ``K R^-1``.

    If the flag is set they are ``P - W[i]' W[i]``, with a thin `W[i]`. Otherwise they are
    ``W[i]' W[i]``, which costs more but cannot cancel.
    """
    Y, spread = times(Z, chol.inverse), chol.inverse if spread is None else spread
    # Woodbury: (I + Y'Y)^-1 = I - Y' (I + Y Y')^-1 Y, which pays where Y has few rows.
    if 2 * Y.shape[1] <= Y.shape[2]:
        sizes, gains = squares(Y), times(Y, spread.T)
        if Y.shape[1] == 1:
            W = gains / np.sqrt(1 + sizes)[:, None, None]
            # Subtract only if enough variance is left to have digits.
            if squares(W).max() < (1 - 1 / MODERATE) * np.vdot(spread, spread):
                return W, True
        if sizes.max() < MODERATE:
            lower = unit_plus_gram_choleskys(Y.transpose(0, 2, 1)).transpose(0, 2, 1)
            return np.linalg.solve(lower, gains), True
    inverses = np.linalg.inv(unit_plus_gram_choleskys(Y))
    return times(inverses.transpose(0, 2, 1), spread.T), False


class WeightedVarianceEngine(Engine):
    """A criterion that is at least ``trace(K P K')``, with `K` chosen for equality at `M`."""

    def spread(self, chol: Cholesky, dual: Floats | None = None) -> Floats:
        """``K R^-1``, whose sum of squares is ``trace(K P K')``."""
        return chol.inverse

    def slope(self, chol: Cholesky) -> Floats:
        half = self.spread(chol) @ chol.inverse.T
        return half.T @ half

    def cut(self, chol: Cholesky, dual: Floats | None = None) -> Cut:
        spread = self.spread(chol, dual)
        half = spread @ chol.inverse.T
        return Cut.reciprocal(half.T @ half, float(np.vdot(spread, spread)))

    def screen(self, chol: Cholesky, information: Screened, rows: Rows | None) -> Floats:
        spread = self.spread(chol)
        value, cut = float(np.vdot(spread, spread)), self.cut(chol)
        sensitivity = np.maximum(information.sensitivity(cut.slope, rows), 0.0)
        if information.depth == 1 and chol.condition(np.ones(chol.size)) < 1e5:
            # Sherman-Morrison is exact. The margins keep it a lower bound under round-off.
            leverage = information.sensitivity(chol.inverse @ chol.inverse.T, rows)
            return value * (1 - 1e-12) - sensitivity / (1 + leverage * (1 - 1e-5))
        return cut.lower_bound(value + sensitivity)

    def variance_derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        """`derivatives` of ``trace(K P K')`` with `K` held fixed."""
        spread = self.spread(chol)
        levels, axes = np.linalg.eigh(spread.T @ spread)
        X = whitened(Z, chol.inverse @ axes)
        return X.diagonal(axis1=1, axis2=2) @ levels, curvature(X, np.add.outer(levels, levels))


class TraceEngine(WeightedVarianceEngine):
    sieve_from = 5e4

    def value(self, chol: Cholesky) -> float:
        return np.inf if chol.singular else float(np.vdot(chol.inverse, chol.inverse))

    def values(self, R: Floats) -> Floats:
        return squares(np.linalg.inv(R))

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        W, subtract = covariance_update(chol, Z, self.spread(chol))
        return self.value(chol) - squares(W) if subtract else squares(W)

    def sieve_bounds(self, sums: Sums, ceiling: float) -> Floats:
        return sums.variances().sum(axis=0)

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        return self.variance_derivatives(chol, Z)

    def rank_one(self, chol: Cholesky) -> RankOne:
        return RankOne(goal=self.spread(chol))

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        import cvxpy

        spread = self.spread(chol)
        return cvxpy.matrix_frac(spread.T / np.linalg.norm(spread), X), []


class PredictionEngine(GoalEngine, TraceEngine):
    """``trace(K P K')``."""

    sieve_from = np.inf

    def __init__(self, K: Floats) -> None:
        self.K = K
        self.needs_full_rank = len(K) >= K.shape[1] and not Cholesky.of_matrix(K.T @ K).singular
        if len(K) > K.shape[1]:
            self.K = field_rows(K[None])

    def goal(self, size: int) -> Floats:
        return self.K

    def value(self, chol: Cholesky) -> float:
        return np.inf if (S := self.covariance_factor(chol)) is None else float(np.vdot(S, S))

    def values(self, R: Floats) -> Floats:
        return squares(self.K @ np.linalg.inv(R))

    def spread(self, chol: Cholesky, dual: Floats | None = None) -> Floats:
        return self.K @ chol.inverse

    def cut(self, chol: Cholesky, dual: Floats | None = None) -> Cut:
        # A singular optimum has many slopes, and `dual` is the one that proves it. Any `H` gives
        # the cut trace(K X^-1 K') >= |H K'|^2 / trace(H X H'), with the nuclear norm.
        if (
            dual is None
            or not len(H := rows_of(dual))
            or not (reach := np.linalg.norm(H @ self.K.T, "nuc"))
        ):
            return super().cut(chol)
        gain = reach / np.linalg.norm(H @ chol.R.T) ** 2
        return Cut.reciprocal(gain**2 * H.T @ H, float(gain * reach))
