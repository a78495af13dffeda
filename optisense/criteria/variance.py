"""A-optimality, and what it shares with the other criteria on the covariance ``P = M^-1``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linalg.root import MODERATE, Root, squares, times, unit_plus_gram_roots
from .base import KernelCriterion
from .kernel import Cut, Kernel, Priced, curvature, whitened


@dataclass(frozen=True)
class AOptimality(KernelCriterion):
    """``trace M^-1``: the sum of the variances of the estimates."""

    def expression(self, M: Any) -> Any:
        """The criterion as a CVXPY expression."""
        import cvxpy

        return cvxpy.matrix_frac(np.eye(M.shape[0]), M)

    def _kernel(self) -> Kernel:
        return TraceKernel()


def covariance_update(root: Root, Z: np.ndarray) -> tuple[np.ndarray, bool]:
    """The covariances after adding each `Z[i]`, as factors `W[i]`.

    If the flag is set they are ``P - W[i]' W[i]``, with a thin `W[i]`. Otherwise they are ``W[i]' W[i]``,
    which costs more but cannot cancel.
    """
    Y = times(Z, root.inverse)
    if 2 * Y.shape[1] <= Y.shape[2] and (sizes := squares(Y)).max() < MODERATE:
        gains = times(Y, root.inverse.T)
        if Y.shape[1] == 1:
            return gains / np.sqrt(1 + sizes)[:, None, None], True
        return np.linalg.solve(unit_plus_gram_roots(Y.transpose(0, 2, 1)).transpose(0, 2, 1), gains), True
    return times(np.linalg.inv(unit_plus_gram_roots(Y)).transpose(0, 2, 1), root.inverse.T), False


class WeightedVarianceKernel(Kernel):
    """A criterion that is at least ``trace(K P K')`` for a suitable `K`, with equality at a given `M`."""

    def spread(self, root: Root, dual: np.ndarray | None = None) -> np.ndarray:
        """``K R^-1``, whose sum of squares is ``trace(K P K')``."""
        return root.inverse

    def slope(self, root: Root) -> np.ndarray:
        half = self.spread(root) @ root.inverse.T
        return half.T @ half

    def cut(self, root: Root, dual: np.ndarray | None = None) -> Cut:
        spread = self.spread(root, dual)
        half = spread @ root.inverse.T
        return Cut.reciprocal(half.T @ half, float(np.vdot(spread, spread)))

    def screen(self, root: Root, information: Priced, rows: np.ndarray | None) -> np.ndarray:
        spread = self.spread(root)
        value, cut = float(np.vdot(spread, spread)), self.cut(root)
        prices = np.maximum(information.prices(cut.slope, rows), 0.0)
        if information.depth == 1 and root.condition(np.ones(root.size)) < 1e5:  # Sherman-Morrison: exact
            leverage = information.prices(root.inverse @ root.inverse.T, rows)
            return value * (1 - 1e-12) - prices / (1 + leverage * (1 - 1e-5))
        return cut.floor(value + prices)

    def variance_derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`derivatives` of ``trace(K P K')`` with `K` held fixed."""
        spread = self.spread(root)
        levels, axes = np.linalg.eigh(spread.T @ spread)
        X = whitened(Z, root.inverse @ axes)
        return X.diagonal(axis1=1, axis2=2) @ levels, curvature(X, np.add.outer(levels, levels))


class TraceKernel(WeightedVarianceKernel):
    def value(self, root: Root) -> float:
        return np.inf if root.singular else float(np.vdot(root.inverse, root.inverse))

    def added(self, root: Root, Z: np.ndarray) -> np.ndarray:
        W, subtract = covariance_update(root, Z)
        return self.value(root) - squares(W) if subtract else squares(W)

    def derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.variance_derivatives(root, Z)

    def conic(self, X: Any, root: Root) -> tuple[Any, list[Any]]:
        import cvxpy

        spread = self.spread(root)
        return cvxpy.matrix_frac(spread.T / np.linalg.norm(spread), X), []
