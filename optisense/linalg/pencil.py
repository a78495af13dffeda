"""Sparse dynamics ``E dx/dt = A x`` or ``E x[k+1] = A x[k]``.

They are used through ``F = E^-1 A``, which is never formed.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .cholesky import EPS
from .equilibration import EVEN, equilibrations, singular_mass

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray
    from scipy.sparse.linalg import SuperLU

_SINGULAR = 1e14  # the condition number of an equilibrated mass matrix


class Pencil:
    """The matrices, and the inner product ``x' H y`` in which states are compared.

    `H` is `inner` if that is given, for an `E` that is `inner` with upwind terms; or else `E` if
    that is symmetric positive definite; or else the identity.
    """

    def __init__(
        self,
        A: sparray | np.ndarray,
        E: sparray | np.ndarray | None,
        discrete: bool,
        inner: sparray | None = None,
    ) -> None:
        from scipy import sparse

        unit = sparse.csr_array(sparse.identity(A.shape[0]))
        self.A, self.E = sparse.csr_array(A), unit if E is None else sparse.csr_array(E)
        self.size, self.discrete, self.inner = A.shape[0], discrete, inner
        mass_factor = cholesky(self.E) if inner is None and is_symmetric(self.E) else None
        self.galerkin = inner is not None or mass_factor is not None
        self.H = inner if inner is not None else self.E if self.galerkin else unit
        self.inner_factor: csr_array = cholesky(self.H) if mass_factor is None else mass_factor

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Sparse factors cannot be pickled, so a copy makes its own."""
        return Pencil, (self.A, self.E, self.discrete, self.inner)

    @cached_property
    def solve_mass(self) -> Callable[..., np.ndarray]:
        """``X -> E^-1 X``. This refuses a singular `E`."""
        return _mass_solver(self.E)

    @cached_property
    def solve_inner(self) -> Callable[..., np.ndarray]:
        return self.solve_mass if self.H is self.E else _mass_solver(self.H)

    @cached_property
    def margin(self) -> float:
        """The rate of growth or decay that round-off cannot tell from none."""
        # A few steps of power iteration estimate the norm of `F`.
        x = np.random.default_rng(0).standard_normal((self.size, 1))
        for _ in range(4):
            x = self.apply(x / (self.norm(x) or 1.0))
        return 256 * EPS * (max(self.norm(x), float(self.discrete)) or 1.0)

    @cached_property
    def dissipative(self) -> bool:
        """Whether every state loses energy, which settles stability with a factorisation or two."""
        if not self.galerkin:
            return False
        # Lyapunov's test, with the energy x' H x. A matrix is definite if it has a Cholesky factor.
        if not self.discrete:
            return cholesky(-(self.A + self.A.T) / 2 - self.margin * self.H) is not None
        return is_symmetric(self.A) and all(
            cholesky((1 - self.margin) * self.E + sign * self.A) is not None for sign in (1, -1)
        )

    def growth(self, poles: ArrayLike) -> np.ndarray:
        """How far poles lie beyond the edge of stability."""
        return np.abs(poles) - 1 if self.discrete else np.real(np.asarray(poles))

    def apply(self, X: np.ndarray) -> np.ndarray:
        """``F X``."""
        return self.solve_mass(self.A @ X)

    def norm(self, X: np.ndarray) -> float:
        return float(np.linalg.norm(self.inner_factor @ X))

    def factor(self, a: complex, e: complex) -> SuperLU:
        """The sparse LU factors of ``a A + e E``, real if possible."""
        a, e = (a, e) if a.imag or e.imag else (a.real, e.real)
        return sparse_lu(a * self.A + e * self.E)

    def deflate(self, X: np.ndarray, U: np.ndarray) -> np.ndarray:
        """`X` less its part along the orthonormal columns `U`."""
        # A second pass of Gram-Schmidt removes what round-off left of the first.
        for _ in range(2 if U.shape[1] else 0):
            X = X - U @ (U.T @ (self.H @ X))
        return X

    def principal(
        self, X: np.ndarray, cutoff: float, most: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The orthonormal principal directions of `X`, and all of its singular values.

        Directions weaker than `cutoff` times the strongest are left out.
        """
        triangular = np.linalg.qr(self.inner_factor @ X, mode="r")
        _, values, right = np.linalg.svd(triangular, full_matrices=False)
        kept = np.flatnonzero(values > cutoff * values.max(initial=0.0))[:most]
        return self.orthonormal(X @ (right[kept].T / values[kept])), values

    def orthonormal(self, V: np.ndarray) -> np.ndarray:
        """Gram-Schmidt, for columns that are far from dependent."""
        return V @ np.linalg.inv(np.linalg.cholesky(V.T @ (self.H @ V))).T

    def project(self, V: np.ndarray, B: sparray | np.ndarray | None = None) -> np.ndarray:
        """The state matrix on the orthonormal columns `V`; or given `B`, the input matrix."""
        B = self.A @ V if B is None else B
        if self.galerkin:
            return np.linalg.solve(V.T @ (self.E @ V), (B.T @ V).T)
        return (B.T @ self.solve_mass(V, "T")).T


def is_symmetric(matrix: sparray | np.ndarray) -> bool:
    """Up to round-off, whatever the units of each equation."""
    from scipy import sparse

    sizes = np.sqrt(np.abs(matrix.diagonal()))
    scale = sparse.diags(1 / np.where(sizes > 0, sizes, sizes.max() or 1.0))
    return bool(abs(scale @ sparse.csr_array(matrix - matrix.T) @ scale).max() <= 1e-12)


def definite_lu(matrix: sparray) -> SuperLU | None:
    """The factors `L` and ``U = D L'``; None unless the symmetric `matrix` is definite."""
    if not matrix.diagonal().min() > 0:
        return None
    try:
        lu = sparse_lu(matrix, 0.0)
    except RuntimeError:
        return None
    return lu if lu.U.diagonal().min() > 0 and (lu.perm_r == lu.perm_c).all() else None


def cholesky(matrix: sparray) -> csr_array | None:
    """A sparse `R` with ``R'R = matrix``; None unless the symmetric `matrix` is definite."""
    from scipy import sparse

    if (lu := definite_lu(matrix)) is None:
        return None
    return sparse.csr_array((sparse.diags(lu.U.diagonal() ** -0.5) @ lu.U).tocsc()[:, lu.perm_c])


def sparse_lu(matrix: sparray, pivoting: float = 0.1) -> SuperLU:
    """The factors, with the diagonal as pivot if it has the share `pivoting` of the largest."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    matrix = sparse.csc_matrix(matrix)
    return splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=pivoting,
        options={"SymmetricMode": True},
    )


def _mass_solver(E: csr_array) -> Callable[..., np.ndarray]:
    """``X -> E^-1 X``, or with a second argument ``"T"`` the transpose.

    Singularity is judged free of units.
    """
    from scipy import sparse

    found = []
    for rows, columns in equilibrations(E):
        try:
            lu = sparse_lu(sparse.diags(1 / rows.ravel()) @ E @ sparse.diags(1 / columns.ravel()))
        except RuntimeError:
            continue
        # A step of inverse iteration estimates the norm of the inverse.
        x = lu.solve(np.random.default_rng(0).standard_normal(len(rows)))
        if (condition := np.linalg.norm(lu.solve(x / np.linalg.norm(x), "T"))) < _SINGULAR:
            found.append((condition, lu, rows, columns))
        if condition < EVEN:
            break
    if not found:
        raise singular_mass()
    _, lu, rows, columns = min(found, key=lambda each: each[0])

    def solve(X: np.ndarray, trans: str = "N") -> np.ndarray:
        if np.iscomplexobj(X):
            return solve(X.real, trans) + 1j * solve(X.imag, trans)
        first, last = (rows, columns) if trans == "N" else (columns, rows)
        return lu.solve(X / first, trans) / last

    return solve
