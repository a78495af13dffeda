"""E- and MV-optimality: the worst variance over all directions, or over the unknowns.

Both have kinks. The public smooth forms follow Ucinski, "Sensor Network Design for Parameter Estimation of
Distributed Systems Using Nonsmooth Optimality Criteria".
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import number, semidefinite
from ..linalg.root import Root, grams, times
from .base import Criterion, KernelCriterion, regular_root
from .kernel import Kernel, curvature, soft_curvature, soft_maximum, whitened
from .variance import WeightedVarianceKernel, covariance_update


@dataclass(frozen=True)
class EOptimality(KernelCriterion):
    """The largest eigenvalue of ``M^-1``: the variance in the worst direction."""

    def smoothed(self, epsilon: float) -> Criterion:
        """``epsilon log sum_i exp(-lambda_i(M) / epsilon)``: within ``epsilon log m`` of ``-lambda_min(M)``."""
        return SmoothEOptimality(number(epsilon, "epsilon"))

    def expression(self, M: Any) -> Any:
        """The criterion as a CVXPY expression."""
        import cvxpy

        return cvxpy.inv_pos(cvxpy.lambda_min(M))

    def _kernel(self) -> Kernel:
        return EigenvalueKernel()


@dataclass(frozen=True)
class MVOptimality(KernelCriterion):
    """The largest diagonal entry of ``M^-1``: the variance of the worst-known unknown."""

    def smoothed(self, epsilon: float) -> Criterion:
        """``epsilon log sum_i exp((M^-1)_ii / epsilon)``: within ``epsilon log m`` of the criterion."""
        return SmoothMVOptimality(number(epsilon, "epsilon"))

    def expression(self, M: Any) -> Any:
        """The criterion as a CVXPY expression."""
        import cvxpy

        return cvxpy.max(cvxpy.hstack([cvxpy.matrix_frac(axis, M) for axis in np.eye(M.shape[0])]))

    def _kernel(self) -> Kernel:
        return DiagonalKernel()


@dataclass(frozen=True)
class SmoothEOptimality(Criterion):
    epsilon: float
    convex = True

    def value(self, M: np.ndarray) -> float:
        return float(self.values(semidefinite(M, "M")[None])[0])

    def values(self, Ms: np.ndarray) -> np.ndarray:
        return _log_sum_exp(-np.linalg.eigvalsh(Ms), self.epsilon)[0]

    def gradient(self, M: np.ndarray) -> np.ndarray:
        levels, axes = np.linalg.eigh(semidefinite(M, "M"))
        return -(axes * _log_sum_exp(-levels, self.epsilon)[1]) @ axes.T


@dataclass(frozen=True)
class SmoothMVOptimality(Criterion):
    epsilon: float
    convex = True

    def value(self, M: np.ndarray) -> float:
        root = Root.of_matrix(semidefinite(M, "M"))
        return np.inf if root.singular else float(_log_sum_exp((root.inverse**2).sum(axis=1), self.epsilon)[0])

    def gradient(self, M: np.ndarray) -> np.ndarray:
        S = regular_root(M).inverse
        P = S @ S.T
        return -(P * _log_sum_exp(P.diagonal(), self.epsilon)[1]) @ P


def _log_sum_exp(values: np.ndarray, epsilon: float) -> tuple[Any, np.ndarray]:
    """``epsilon log sum exp(values / epsilon)`` along the last axis, shifted against overflow, and its gradient."""
    top = values.max(axis=-1, keepdims=True)
    shares = np.exp((values - top) / epsilon)
    total = shares.sum(axis=-1, keepdims=True)
    return (top + epsilon * np.log(total))[..., 0], shares / total


class MinimaxKernel(WeightedVarianceKernel):
    """The soft maximum of several variances; the true maximum for ``epsilon = 0``."""

    def __init__(self, epsilon: float = 0.0) -> None:
        self.epsilon, self.smooth = epsilon, epsilon > 0

    @abstractmethod
    def terms(self, root: Root) -> np.ndarray:
        """Rows whose sums of squares are the variances."""

    def shares(self, root: Root) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the share of each variance in it, and `terms`."""
        terms = self.terms(root)
        value, shares = soft_maximum(np.einsum("ij,ij->i", terms, terms), self.epsilon)
        return float(value), shares, terms

    def value(self, root: Root) -> float:
        return np.inf if root.singular else self.shares(root)[0]

    def spread(self, root: Root, dual: np.ndarray | None = None) -> np.ndarray:
        _, shares, terms = self.shares(root)
        return terms * np.sqrt(shares)[:, None]

    def smoothed(self, root: Root, accuracy: float) -> Kernel:
        return type(self)(accuracy * type(self)().value(root) / root.size)


class EigenvalueKernel(MinimaxKernel):
    def terms(self, root: Root) -> np.ndarray:
        levels, axes = np.linalg.eigh(root.inverse.T @ root.inverse)
        return (axes * np.sqrt(np.maximum(levels, 0.0))).T

    def effort(self, depth: int, size: int) -> int:
        return (depth + size) * size

    def added(self, root: Root, Z: np.ndarray) -> np.ndarray:
        W, subtract = covariance_update(root, Z)
        P = root.inverse @ root.inverse.T - grams(W) if subtract else grams(W)
        return soft_maximum(np.linalg.eigvalsh(P), self.epsilon)[0]

    def spread(self, root: Root, dual: np.ndarray | None = None) -> np.ndarray:
        if dual is None:
            return super().spread(root)
        levels, axes = np.linalg.eigh(root.matrix @ dual @ root.matrix)
        if not (levels := np.maximum(levels, 0.0)).any():
            return super().spread(root)
        return (axes * np.sqrt(levels / levels.sum())).T @ root.inverse

    def derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        levels, axes = np.linalg.eigh(root.inverse.T @ root.inverse)
        levels = np.maximum(levels, 0.0)
        shares = soft_maximum(levels, self.epsilon)[1]
        X = whitened(Z, root.inverse @ axes)
        slopes = X.diagonal(axis1=1, axis2=2) * levels
        # The turning of the eigenvectors adds (share_a - share_b) / (level_a - level_b) off the diagonal.
        turning = np.outer(shares, shares) / self.epsilon
        np.fill_diagonal(turning, 0.0)
        weights = np.add.outer(shares * levels, shares * levels) + turning * np.outer(levels, levels)
        F = np.hstack([curvature(X, weights), soft_curvature(slopes, shares, self.epsilon)])
        return slopes @ shares, F

    def conic(self, X: Any, root: Root) -> tuple[Any, list[Any]]:
        import cvxpy

        least = cvxpy.Variable()
        return -least, [X >> least * (root.inverse.T @ root.inverse / self.value(root))]

    def restored(self, cost: Any, root: Root) -> Any:
        import cvxpy

        return self.value(root) * cvxpy.inv_pos(-cost)


class DiagonalKernel(MinimaxKernel):
    def terms(self, root: Root) -> np.ndarray:
        return root.inverse

    def added(self, root: Root, Z: np.ndarray) -> np.ndarray:
        W, subtract = covariance_update(root, Z)
        variances = np.einsum("ijk,ijk->ik", W, W)
        if subtract:
            variances = (root.inverse**2).sum(axis=1) - variances
        return soft_maximum(variances, self.epsilon)[0]

    def spread(self, root: Root, dual: np.ndarray | None = None) -> np.ndarray:
        if dual is None or not (shares := np.maximum((root.matrix @ dual @ root.matrix).diagonal(), 0.0)).any():
            return super().spread(root)
        return root.inverse * np.sqrt(shares / shares.sum())[:, None]

    def derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prices, F = self.variance_derivatives(root, Z)
        gains = times(times(Z, root.inverse), root.inverse.T)
        slopes = np.einsum("ijk,ijk->ik", gains, gains)
        return prices, np.hstack([F, soft_curvature(slopes, self.shares(root)[1], self.epsilon)])

    def conic(self, X: Any, root: Root) -> tuple[Any, list[Any]]:
        import cvxpy

        S = root.inverse / np.sqrt(self.value(root))
        P = cvxpy.Variable(S.shape, symmetric=True)
        return cvxpy.max(cvxpy.diag(P)), [cvxpy.bmat([[X, S.T], [S, P]]) >> 0]
