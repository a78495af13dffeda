"""The engines of D-optimality."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._sizes import SIZES
from .._types import Floats, Rows
from ..linalg.cholesky import (
    Cholesky,
    padded,
    rows_of,
    squares,
    times,
    triangle,
    unit_plus_gram_choleskys,
)
from ..linalg.sums import Sums
from .base import Engine
from .curvature import curvature, whitened
from .cuts import Cut, Screened
from .goal import GoalEngine
from .rank_one import RankOne

# A gain this large needs fewer digits than a variance does, so Cholesky serves for longer.
_MODERATE = 1e10
_FAINT = 1e-3  # of a candidate's largest eigenvalue; the Hessian has the squares of these


def _logdets(R: Floats) -> Floats:
    """``log det(R[i]' R[i])`` for a batch of triangular factors."""
    return 2 * np.log(np.abs(R.diagonal(axis1=1, axis2=2))).sum(axis=1)


def _gains(Y: Floats) -> Floats:
    """``log det(I + Y[i]' Y[i])`` for a batch."""
    if min(Y.shape[1:]) <= 1:
        return np.log1p(squares(Y))
    # det(I + Y'Y) = det(I + Y Y') by Sylvester's identity, so take the smaller of the two.
    tall = Y if Y.shape[1] >= Y.shape[2] else Y.transpose(0, 2, 1)
    return _logdets(unit_plus_gram_choleskys(tall, _MODERATE))


def _leading_curvature(Y: Floats) -> Floats:
    """`F` with ``(F F')[i, j] = |Y[i] Y[j]'|^2``, from the leading directions of each ``Y[i]``.

    The eigenvalues of a Gramian fall fast. A Hessian only steers, and no bound rests on it.
    """
    levels, axes = np.linalg.eigh(Y @ Y.transpose(0, 2, 1))
    depth = max(1, int((levels > _FAINT * levels[:, -1:]).sum(axis=1).max()))
    leading = axes[:, :, -depth:].transpose(0, 2, 1) @ Y
    hessian, step = np.zeros((len(Y), len(Y))), max(1, 256 // depth)
    for i in range(0, len(Y), step):
        products = times(leading[i:], leading[i : i + step].reshape(-1, Y.shape[2]).T)
        energies = np.einsum("ijk,ijk->ik", products, products)
        hessian[i:, i : i + step] = energies.reshape(len(products), -1, depth).sum(axis=2)
    return rows_of(np.tril(hessian) + np.tril(hessian, -1).T).T


def schur_program(X: Any, Q: Floats) -> tuple[Any, list[Any]]:
    """A CVXPY objective and constraints whose minimum is ``log det(Q' X^-1 Q)``."""
    import cvxpy

    C = cvxpy.Variable((Q.shape[1], Q.shape[1]), symmetric=True)
    return -cvxpy.log_det(C), [X >> Q @ C @ Q.T]


class DeterminantEngine(Engine):
    sieve_from = 1e6  # many, as the exact values need no inverse

    def value(self, chol: Cholesky) -> float:
        return np.inf if chol.singular else -chol.logdet

    def values(self, R: Floats) -> Floats:
        return -_logdets(R)

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        return -chol.logdet - _gains(times(Z, chol.inverse))

    def slope(self, chol: Cholesky) -> Floats:
        return chol.inverse @ chol.inverse.T

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        if (
            chol.size > SIZES.direct_hessian_unknowns
            and Z.shape[1] > 1
            and 0 < len(Z) <= 2 * chol.size
        ):
            Y = times(Z, chol.inverse)
            return squares(Y), _leading_curvature(Y)
        X = whitened(Z, chol.inverse)
        return X.trace(axis1=1, axis2=2), curvature(X, 1.0)

    def cut(self, chol: Cholesky, dual: Floats | None = None) -> Cut:
        return Cut.logarithmic(self.slope(chol), -chol.logdet, chol.size)

    def screen(self, chol: Cholesky, information: Screened, rows: Rows | None) -> Floats:
        upper_bounds = information.logdet_upper_bounds(chol, rows)
        if upper_bounds is not None:
            return -upper_bounds
        # The gain sums log(1 + x) over `depth` eigenvalues with a known total, and is largest if
        # all agree.
        sensitivity = np.maximum(information.sensitivity(padded(self.slope(chol)), rows), 0.0)
        return -chol.logdet - information.depth * np.log1p(sensitivity / information.depth)

    def sieve_bounds(self, sums: Sums, ceiling: float) -> Floats:
        return -sums.logdets()

    def singles(self, information: Screened) -> Floats | None:
        logdets = information.own_logdets()
        return None if logdets is None else -logdets

    def rank_one(self, chol: Cholesky) -> RankOne:
        return RankOne(offset=-chol.logdet)

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        import cvxpy

        return -cvxpy.log_det(X), []

    def restored(self, cost: Any, chol: Cholesky) -> Any:
        return self.value(chol) + cost

    def log_order(self, size: int) -> int:
        return size


class SubsetEngine(GoalEngine):
    """``log det`` of a block of ``M^-1``.

    By the Schur complement it is that of the other unknowns' block of `M`, less that of `M`.
    """

    def __init__(self, subset: list[int]) -> None:
        self.subset, self.order = subset, len(subset)

    def goal(self, size: int) -> Floats:
        return np.eye(size)[self.subset]

    def _axes(self, chol: Cholesky) -> Floats:
        """Orthonormal axes for whitened factors. The first `order` belong to the subset."""
        return np.linalg.qr(chol.inverse[self.subset].T, mode="complete")[0]

    def value(self, chol: Cholesky) -> float:
        return np.inf if (S := self.covariance_factor(chol)) is None else _log_volume(S.T, np.inf)

    def values(self, R: Floats) -> Floats:
        spread = np.linalg.inv(R)[:, self.subset].transpose(0, 2, 1)
        return _logdets(np.asarray(np.linalg.qr(spread, mode="r")))

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        Y = times(Z, chol.inverse @ self._axes(chol))
        return self.value(chol) - _gains(Y) + _gains(Y[..., self.order :])

    def slope(self, chol: Cholesky) -> Floats:
        half = chol.inverse @ self._axes(chol)[:, : self.order]
        return half @ half.T

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        X, own = whitened(Z, chol.inverse @ self._axes(chol)), np.arange(chol.size) < self.order
        return X.diagonal(axis1=1, axis2=2) @ own, curvature(X, 1.0 * (own | own[:, None]))

    def cut(self, chol: Cholesky, dual: Floats | None = None) -> Cut:
        # Any slope G gives a cut, with the log det of its own block as the value. At a singular
        # optimum, `dual` is the one that proves it.
        if dual is not None and len(H := rows_of(dual)):
            H = H * np.sqrt(self.order) / np.linalg.norm(H @ chol.R.T)
            if (value := _log_volume(H[:, self.subset], -np.inf)) > -np.inf:
                return Cut.logarithmic(H.T @ H, value, self.order)
        return Cut.logarithmic(self.slope(chol), self.value(chol), self.order)

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        return schur_program(X, self._axes(chol)[:, : self.order])

    def restored(self, cost: Any, chol: Cholesky) -> Any:
        return self.value(chol) + cost

    def log_order(self, size: int) -> int:
        return self.order


def _log_volume(rows: Floats, otherwise: float) -> float:
    """``log det(rows' rows)``, or `otherwise` if the columns are dependent."""
    chol = Cholesky(triangle(rows))
    return chol.logdet if chol.R.diagonal().all() else otherwise
