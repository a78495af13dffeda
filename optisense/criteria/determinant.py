"""D-optimality."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linalg.root import Root, padded, squares, times, unit_plus_gram_roots
from .base import KernelCriterion
from .kernel import Cut, Kernel, Priced, curvature, whitened

# A gain this large needs fewer digits than a variance does, so Cholesky serves for longer.
_MODERATE = 1e10


@dataclass(frozen=True)
class DOptimality(KernelCriterion):
    """``-log det M``: the volume of the confidence ellipsoid, whatever the units of the unknowns."""

    def expression(self, M: Any) -> Any:
        """The criterion as a CVXPY expression."""
        import cvxpy

        return -cvxpy.log_det(M)

    def _kernel(self) -> Kernel:
        return DeterminantKernel()


class DeterminantKernel(Kernel):
    def value(self, root: Root) -> float:
        return np.inf if root.singular else -root.logdet

    def added(self, root: Root, Z: np.ndarray) -> np.ndarray:
        Y = times(Z, root.inverse)
        if Y.shape[1] == 1:
            return -root.logdet - np.log1p(squares(Y))
        roots = unit_plus_gram_roots(Y if Y.shape[1] >= Y.shape[2] else Y.transpose(0, 2, 1), _MODERATE)
        return -root.logdet - 2 * np.log(np.abs(roots.diagonal(axis1=1, axis2=2))).sum(axis=1)

    def slope(self, root: Root) -> np.ndarray:
        return root.inverse @ root.inverse.T

    def derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X = whitened(Z, root.inverse)
        return X.trace(axis1=1, axis2=2), curvature(X, 1.0)

    def cut(self, root: Root, dual: np.ndarray | None = None) -> Cut:
        value, size = -root.logdet, root.size
        return Cut(padded(self.slope(root)), lambda t: value - size * np.log(np.maximum(t, 1e-100) / size))

    def screen(self, root: Root, information: Priced, rows: np.ndarray | None) -> np.ndarray:
        ceilings = information.logdet_ceilings(root, rows)
        if ceilings is not None:
            return -ceilings
        # The gain sums log(1 + x) over `depth` eigenvalues with a known total, and is largest if all agree.
        prices = np.maximum(information.prices(padded(self.slope(root)), rows), 0.0)
        return -root.logdet - information.depth * np.log1p(prices / information.depth)

    def singles(self, information: Priced) -> np.ndarray | None:
        logdets = information.own_logdets()
        return None if logdets is None else -logdets

    def conic(self, X: Any, root: Root) -> tuple[Any, list[Any]]:
        import cvxpy

        return -cvxpy.log_det(X), []

    def unit(self, value: float, size: int) -> float:
        return size

    def efficiency(self, value: float, bound: float, size: int) -> float | None:
        return float(np.exp((bound - value) / size))
