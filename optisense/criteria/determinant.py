"""D-optimality."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import index_array
from ..errors import InvalidInputError
from ..linalg.root import Root, padded, rows_of, squares, times, triangle, unit_plus_gram_roots
from .base import Criterion, KernelCriterion
from .goal import GoalKernel
from .kernel import Cut, Kernel, Priced, curvature, whitened

# A gain this large needs fewer digits than a variance does, so Cholesky serves for longer.
_MODERATE = 1e10


@dataclass(frozen=True, kw_only=True)
class DOptimality(KernelCriterion):
    """``-log det M``: the volume of the confidence ellipsoid, whatever the units of the unknowns.

    Args:
        subset: The numbers of the unknowns that matter. The value is then the ``log det`` of their block of
            ``M^-1``, which allows for the others being unknown, and is finite if `M` determines the subset.
    """

    subset: Any = None

    def __post_init__(self) -> None:
        if self.subset is not None:
            subset = sorted(index_array(self.subset, "subset").tolist())
            if not subset or len(set(subset)) < len(subset):
                raise InvalidInputError(f"subset must name at least one unknown, and each only once, but is {subset}")
            object.__setattr__(self, "subset", tuple(subset))

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        short = self.subset is not None and len(self.subset) <= 6
        return super().name.replace("subset=...", f"subset={list(self.subset)}") if short else super().name

    def expression(self, M: Any) -> Any:
        """The criterion as a CVXPY expression."""
        import cvxpy
        from cvxpy.transforms.partial_optimize import partial_optimize

        if self.subset is None:
            return -cvxpy.log_det(M)
        self._check_size(M.shape[0])
        cost, cones = _schur_program(M, np.eye(M.shape[0])[:, list(self.subset)])
        return partial_optimize(cvxpy.Problem(cvxpy.Minimize(cost), cones), cost.variables(), solver="CLARABEL")

    def _bound(self, system: Any, estimate: str, size: int) -> Criterion:
        if self.subset is not None and system._reduction:
            raise InvalidInputError(
                "subset names single states, which a reduced model does not keep; use AOptimality(weight=...)"
            )
        return super()._bound(system, estimate, size)

    def _check_size(self, size: int) -> None:
        if self.subset is not None and self.subset[-1] >= size:
            raise InvalidInputError(
                f"subset includes {self.subset[-1]}, but there are {size} unknowns; use numbers from 0 to {size - 1}"
            )

    def _kernel(self) -> Kernel:
        return DeterminantKernel() if self.subset is None else SubsetKernel(list(self.subset))


def _gains(Y: np.ndarray) -> np.ndarray:
    """``log det(I + Y[i]' Y[i])`` for a batch."""
    if min(Y.shape[1:]) <= 1:
        return np.log1p(squares(Y))
    roots = unit_plus_gram_roots(Y if Y.shape[1] >= Y.shape[2] else Y.transpose(0, 2, 1), _MODERATE)
    return 2 * np.log(np.abs(roots.diagonal(axis1=1, axis2=2))).sum(axis=1)


def _schur_program(X: Any, Q: np.ndarray) -> tuple[Any, list[Any]]:
    """A CVXPY objective and constraints whose minimum is ``log det(Q' X^-1 Q)``."""
    import cvxpy

    C = cvxpy.Variable((Q.shape[1], Q.shape[1]), symmetric=True)
    return -cvxpy.log_det(C), [X >> Q @ C @ Q.T]


class DeterminantKernel(Kernel):
    def value(self, root: Root) -> float:
        return np.inf if root.singular else -root.logdet

    def added(self, root: Root, Z: np.ndarray) -> np.ndarray:
        return -root.logdet - _gains(times(Z, root.inverse))

    def slope(self, root: Root) -> np.ndarray:
        return root.inverse @ root.inverse.T

    def derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X = whitened(Z, root.inverse)
        return X.trace(axis1=1, axis2=2), curvature(X, 1.0)

    def cut(self, root: Root, dual: np.ndarray | None = None) -> Cut:
        return Cut.logarithmic(self.slope(root), -root.logdet, root.size)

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

    def restored(self, cost: Any, root: Root) -> Any:
        return self.value(root) + cost

    def unit(self, value: float, size: int) -> float:
        return size

    def efficiency(self, value: float, bound: float, size: int) -> float | None:
        return float(np.exp((bound - value) / size))


class SubsetKernel(GoalKernel):
    """``log det`` of a block of ``M^-1``: that of the other unknowns' block of `M`, less that of `M`."""

    def __init__(self, subset: list[int]) -> None:
        self.subset, self.order = subset, len(subset)

    def goal(self, size: int) -> np.ndarray:
        return np.eye(size)[self.subset]

    def _axes(self, root: Root) -> np.ndarray:
        """Orthonormal axes for whitened factors, of which the first `order` belong to the subset."""
        return np.linalg.qr(root.inverse[self.subset].T, mode="complete")[0]

    def value(self, root: Root) -> float:
        return np.inf if (S := self.covariance_factor(root)) is None else _log_volume(S.T, np.inf)

    def added(self, root: Root, Z: np.ndarray) -> np.ndarray:
        Y = times(Z, root.inverse @ self._axes(root))
        return self.value(root) - _gains(Y) + _gains(Y[..., self.order :])

    def slope(self, root: Root) -> np.ndarray:
        half = root.inverse @ self._axes(root)[:, : self.order]
        return half @ half.T

    def derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X, own = whitened(Z, root.inverse @ self._axes(root)), np.arange(root.size) < self.order
        return X.diagonal(axis1=1, axis2=2) @ own, curvature(X, 1.0 * (own | own[:, None]))

    def cut(self, root: Root, dual: np.ndarray | None = None) -> Cut:
        # Any slope G gives a cut, with the log det of its own block as the value. At a singular optimum,
        # `dual` is the one that proves it.
        if dual is not None and len(H := rows_of(dual)):
            H = H * np.sqrt(self.order) / np.linalg.norm(H @ root.R.T)
            if (value := _log_volume(H[:, self.subset], -np.inf)) > -np.inf:
                return Cut.logarithmic(H.T @ H, value, self.order)
        return Cut.logarithmic(self.slope(root), self.value(root), self.order)

    def conic(self, X: Any, root: Root) -> tuple[Any, list[Any]]:
        return _schur_program(X, self._axes(root)[:, : self.order])

    def restored(self, cost: Any, root: Root) -> Any:
        return self.value(root) + cost

    def unit(self, value: float, size: int) -> float:
        return self.order

    def efficiency(self, value: float, bound: float, size: int) -> float | None:
        return float(np.exp((bound - value) / self.order))


def _log_volume(rows: np.ndarray, otherwise: float) -> float:
    """``log det(rows' rows)``, or `otherwise` if the columns are dependent."""
    root = Root(triangle(rows))
    return root.logdet if root.R.diagonal().all() else otherwise
