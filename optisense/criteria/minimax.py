"""E- and MV-optimality: the worst variance over all directions, or over the unknowns.

Both have kinks. The public smooth forms follow Ucinski, "Sensor Network Design for Parameter
Estimation of Distributed Systems Using Nonsmooth Optimality Criteria".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import number, semidefinite
from ..engines.base import Engine
from ..engines.minimax import DiagonalEngine, EigenvalueEngine
from ..linalg.cholesky import Cholesky
from .base import Criterion, EngineCriterion, regular_cholesky


@dataclass(frozen=True)
class EOptimality(EngineCriterion):
    """The largest eigenvalue of ``M^-1``: the variance in the worst direction."""

    def smoothed(self, epsilon: float) -> Criterion:
        """``epsilon log sum_i exp(-lambda_i(M) / epsilon)``.

        It is within ``epsilon log m`` of ``-lambda_min(M)``.
        """
        return SmoothEOptimality(number(epsilon, "epsilon"))

    def expression(self, M: Any) -> Any:
        """The criterion as a CVXPY expression."""
        import cvxpy

        return cvxpy.inv_pos(cvxpy.lambda_min(M))

    def _engine(self) -> Engine:
        return EigenvalueEngine()


@dataclass(frozen=True)
class MVOptimality(EngineCriterion):
    """The largest diagonal entry of ``M^-1``: the variance of the worst-known unknown."""

    def smoothed(self, epsilon: float) -> Criterion:
        """``epsilon log sum_i exp((M^-1)_ii / epsilon)``.

        It is within ``epsilon log m`` of the criterion.
        """
        return SmoothMVOptimality(number(epsilon, "epsilon"))

    def expression(self, M: Any) -> Any:
        """The criterion as a CVXPY expression."""
        import cvxpy

        return cvxpy.max(cvxpy.hstack([cvxpy.matrix_frac(axis, M) for axis in np.eye(M.shape[0])]))

    def _engine(self) -> Engine:
        return DiagonalEngine()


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
        chol = Cholesky.of_matrix(semidefinite(M, "M"))
        return (
            np.inf
            if chol.singular
            else float(_log_sum_exp((chol.inverse**2).sum(axis=1), self.epsilon)[0])
        )

    def gradient(self, M: np.ndarray) -> np.ndarray:
        S = regular_cholesky(M).inverse
        P = S @ S.T
        return -(P * _log_sum_exp(P.diagonal(), self.epsilon)[1]) @ P


def _log_sum_exp(values: np.ndarray, epsilon: float) -> tuple[Any, np.ndarray]:
    """``epsilon log sum exp(values / epsilon)`` along the last axis, and its gradient.

    The values are shifted so that the exponential cannot overflow.
    """
    top = values.max(axis=-1, keepdims=True)
    shares = np.exp((values - top) / epsilon)
    total = shares.sum(axis=-1, keepdims=True)
    return (top + epsilon * np.log(total))[..., 0], shares / total
