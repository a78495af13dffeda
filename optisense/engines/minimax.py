"""The engines of E- and MV-optimality."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from .._types import Floats
from ..linalg.cholesky import Cholesky, grams, times
from ..linalg.sums import Sums
from .base import Engine
from .curvature import curvature, soft_curvature, soft_maximum, whitened
from .variance import WeightedVarianceEngine, covariance_update


class MinimaxEngine(WeightedVarianceEngine):
    """The soft maximum of several variances; the true maximum for ``epsilon = 0``."""

    def __init__(self, epsilon: float = 0.0) -> None:
        self.epsilon, self.smooth = epsilon, epsilon > 0
        self.sieve_from = np.inf if self.smooth else 3e4

    @abstractmethod
    def terms(self, chol: Cholesky) -> Floats:
        """Rows whose sums of squares are the variances."""

    def shares(self, chol: Cholesky) -> tuple[float, Floats, Floats]:
        """The value, the share of each variance in it, and `terms`."""
        terms = self.terms(chol)
        value, shares = soft_maximum(np.einsum("ij,ij->i", terms, terms), self.epsilon)
        return float(value), shares, terms

    def value(self, chol: Cholesky) -> float:
        return np.inf if chol.singular else self.shares(chol)[0]

    def spread(self, chol: Cholesky, dual: Floats | None = None) -> Floats:
        _, shares, terms = self.shares(chol)
        return terms * np.sqrt(shares)[:, None]

    def smoothed(self, chol: Cholesky, accuracy: float) -> Engine:
        return type(self)(accuracy * type(self)().value(chol) / chol.size)


class EigenvalueEngine(MinimaxEngine):
    def terms(self, chol: Cholesky) -> Floats:
        levels, axes = np.linalg.eigh(chol.inverse.T @ chol.inverse)
        return (axes * np.sqrt(np.maximum(levels, 0.0))).T

    def values(self, R: Floats) -> Floats:
        return soft_maximum(np.linalg.eigvalsh(grams(np.linalg.inv(R))), self.epsilon)[0]

    def effort(self, depth: int, size: int) -> int:
        return (depth + size) * size

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        W, subtract = covariance_update(chol, Z)
        P = chol.inverse @ chol.inverse.T - grams(W) if subtract else grams(W)
        return soft_maximum(np.linalg.eigvalsh(P), self.epsilon)[0]

    def sieve_bounds(self, sums: Sums, ceiling: float) -> Floats:
        beyond = ceiling * (1 + 1e-8)  # so that what only ties with the ceiling stays below it
        return np.where(sums.may_exceed(1 / beyond), 0.0, beyond)

    def spread(self, chol: Cholesky, dual: Floats | None = None) -> Floats:
        if dual is None:
            return super().spread(chol)
        levels, axes = np.linalg.eigh(chol.matrix @ dual @ chol.matrix)
        if not (levels := np.maximum(levels, 0.0)).any():
            return super().spread(chol)
        return (axes * np.sqrt(levels / levels.sum())).T @ chol.inverse

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        levels, axes = np.linalg.eigh(chol.inverse.T @ chol.inverse)
        levels = np.maximum(levels, 0.0)
        shares = soft_maximum(levels, self.epsilon)[1]
        X = whitened(Z, chol.inverse @ axes)
        slopes = X.diagonal(axis1=1, axis2=2) * levels
        # The turning of the eigenvectors adds (share_a - share_b) / (level_a - level_b) off the
        # diagonal.
        turning = np.outer(shares, shares) / self.epsilon
        np.fill_diagonal(turning, 0.0)
        weighted = shares * levels
        weights = np.add.outer(weighted, weighted) + turning * np.outer(levels, levels)
        F = np.hstack([curvature(X, weights), soft_curvature(slopes, shares, self.epsilon)])
        return slopes @ shares, F

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        import cvxpy

        least = cvxpy.Variable()
        return -least, [X >> least * (chol.inverse.T @ chol.inverse / self.value(chol))]

    def restored(self, cost: Any, chol: Cholesky) -> Any:
        import cvxpy

        return self.value(chol) * cvxpy.inv_pos(-cost)


class DiagonalEngine(MinimaxEngine):
    def terms(self, chol: Cholesky) -> Floats:
        return chol.inverse

    def values(self, R: Floats) -> Floats:
        return soft_maximum((np.linalg.inv(R) ** 2).sum(axis=2), self.epsilon)[0]

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        W, subtract = covariance_update(chol, Z)
        variances = np.einsum("ijk,ijk->ik", W, W)
        if subtract:
            variances = (chol.inverse**2).sum(axis=1) - variances
        return soft_maximum(variances, self.epsilon)[0]

    def sieve_bounds(self, sums: Sums, ceiling: float) -> Floats:
        return sums.variances().max(axis=0)

    def spread(self, chol: Cholesky, dual: Floats | None = None) -> Floats:
        if dual is None:
            return super().spread(chol)
        # The slope is P K'K P, so M dual M gives back K'K, whose diagonal holds the shares.
        shares = np.maximum((chol.matrix @ dual @ chol.matrix).diagonal(), 0.0)
        if not shares.any():
            return super().spread(chol)
        return chol.inverse * np.sqrt(shares / shares.sum())[:, None]

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        sensitivity, F = self.variance_derivatives(chol, Z)
        gains = times(times(Z, chol.inverse), chol.inverse.T)
        slopes = np.einsum("ijk,ijk->ik", gains, gains)
        softening = soft_curvature(slopes, self.shares(chol)[1], self.epsilon)
        return sensitivity, np.hstack([F, softening])

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        import cvxpy

        S = chol.inverse / np.sqrt(self.value(chol))
        P = cvxpy.Variable(S.shape, symmetric=True)
        return cvxpy.max(cvxpy.diag(P)), [cvxpy.bmat([[X, S.T], [S, P]]) >> 0]
