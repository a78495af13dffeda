"""Information matrices held as Cholesky factors, which keep twice the digits of the matrix."""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any

import numpy as np

EPS = float(np.finfo(float).eps)

# A factor's inverse has about six correct digits at this condition number. Beyond it the matrix is
# singular.
SINGULAR = 1e10
# Up to this condition number of the factor, Cholesky on the formed matrix keeps ten digits. QR
# keeps the rest.
_CHOLESKY = 1e3
# The same switch for I + Y'Y, in terms of the sum of squares of Y.
MODERATE = 1e6


@cache
def lapack() -> Any:
    """SciPy's bare LAPACK routines: a tenth of the checked wrappers' time on small matrices."""
    from scipy.linalg import lapack

    return lapack


class Cholesky:
    """The upper triangular `R` with ``M = R'R``.

    `inverse` is ``R^-1``; use it only if not `singular`.
    """

    def __init__(self, R: np.ndarray, singular: bool = False) -> None:
        self.R = R
        self.size = len(R)
        self.singular = singular

    @classmethod
    def of_rows(cls, rows: np.ndarray, scale: np.ndarray) -> Cholesky:
        """The Cholesky factor of ``rows' rows``.

        Conditioning is judged with each column in units of `scale`.
        """
        if len(rows) >= rows.shape[1]:
            R, failed = lapack().dpotrf(rows.T @ rows)
            if not failed and (chol := cls(R)).condition(scale) < _CHOLESKY:
                return chol
        chol = cls(triangle(rows))
        chol.singular = not chol.condition(scale) < SINGULAR
        return chol

    @classmethod
    def of_matrix(cls, matrix: np.ndarray) -> Cholesky:
        """The Cholesky factor of a matrix already formed, which has lost half of its digits."""
        rows = rows_of(matrix)
        return cls(triangle(rows), singular=len(rows) < len(matrix))

    @cached_property
    def inverse(self) -> np.ndarray:
        return lapack().dtrtri(self.R)[0]

    @cached_property
    def matrix(self) -> np.ndarray:
        return self.R.T @ self.R

    @cached_property
    def logdet(self) -> float:
        return 2 * float(np.log(np.abs(self.R.diagonal())).sum())

    def condition(self, scale: np.ndarray) -> float:
        """The Frobenius condition number of `R` with its columns divided by `scale`."""
        pivots = np.abs(self.R.diagonal()) / scale
        if not pivots.min() > EPS * pivots.max():
            return np.inf
        forward, backward = self.R / scale, self.inverse * scale[:, None]
        return float(np.vdot(forward, forward)) ** 0.5 * float(np.vdot(backward, backward)) ** 0.5

    def with_ridge(self, ridge: np.ndarray) -> Cholesky:
        """The Cholesky factor of ``M + diag(ridge**2)``."""
        return self.plus(np.diag(ridge))

    def plus(self, rows: np.ndarray) -> Cholesky:
        """The Cholesky factor of ``M + rows' rows``, which is not tested for being singular."""
        # Rows of zeros would come back as rows of round-off, which pass for readings.
        own = self.R[self.R.any(axis=1)] if self.singular else self.R
        return Cholesky(triangle(np.vstack([own, rows])))


def triangle(rows: np.ndarray) -> np.ndarray:
    """The square upper triangular factor of the QR decomposition of `rows`."""
    count, size = rows.shape
    R = np.zeros((size, size))
    if count:
        R[: min(count, size)] = lapack().dgeqrf(rows, lwork=32 * size)[0][:size]
        R[_lower(size)] = 0.0
    return R


def rows_of(matrix: np.ndarray) -> np.ndarray:
    """Independent rows `Z` with ``Z'Z = matrix``, for a semidefinite matrix in any units."""
    # The rank is judged at a unit diagonal, so that it does not depend on the units.
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / safe / safe[:, None])
    keep = values > len(matrix) * EPS * values[-1]
    return (vectors[:, keep] * np.sqrt(values[keep])).T * scale


def pivoted_factor(matrix: np.ndarray) -> np.ndarray:
    """`Z` with ``Z Z' = matrix`` and few columns, for a semidefinite matrix in any units.

    It is quicker than `rows_of`, but may keep a column of round-off.
    """
    scale = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    L, pivots, rank, _ = lapack().dpstrf((matrix / safe / safe[:, None]).T, tol=8 * EPS, lower=1)
    Z = np.empty((len(matrix), rank))
    Z[pivots - 1] = np.tril(L[:, :rank])
    return Z * scale[:, None]


def envelope(C: np.ndarray) -> np.ndarray:
    """A matrix above ``c c'`` for every row of `C`."""
    spread = C.T @ C
    shape = spread + np.diag(1e-6 * spread.diagonal() + (spread.diagonal() == 0))
    whitened = C @ np.linalg.inv(np.linalg.cholesky(shape)).T
    return 1.001 * np.einsum("ij,ij->i", whitened, whitened).max() * shape


def squares(Y: np.ndarray) -> np.ndarray:
    """The sum of squares of each matrix in a batch."""
    flat = Y.reshape(len(Y), -1)
    return np.einsum("ij,ij->i", flat, flat)


def times(Z: np.ndarray, S: np.ndarray) -> np.ndarray:
    """``Z[i] @ S`` for a batch, as one matrix product."""
    return (Z.reshape(-1, Z.shape[-1]) @ S).reshape(*Z.shape[:-1], S.shape[-1])


def grams(Z: np.ndarray) -> np.ndarray:
    """``Z[i]' Z[i]`` for a batch."""
    if Z.shape[1] == 1:
        return np.multiply(Z, Z.transpose(0, 2, 1), order="C")
    return Z.transpose(0, 2, 1) @ Z


def unit_plus_gram_choleskys(Y: np.ndarray, moderate: float = MODERATE) -> np.ndarray:
    """Upper Cholesky factors of ``I + Y[i]' Y[i]`` for a batch, accurate however large `Y` is."""
    count, depth, size = Y.shape
    matrices = grams(Y)
    diagonals = matrices.reshape(count, -1)[:, :: size + 1]
    large = diagonals.sum(axis=1) > moderate
    # Adding I to a large Gram matrix would lose it to round-off, so those go by QR of [Y; I].
    matrices[large] = 0.0
    diagonals += 1.0
    chols = np.linalg.cholesky(matrices).transpose(0, 2, 1)
    if large.any():
        stacked = np.zeros((int(large.sum()), depth + size, size))
        stacked[:, :depth], stacked[:, depth:] = Y[large], np.eye(size)
        chols[large] = np.linalg.qr(stacked, mode="r")
    return chols


def padded(G: np.ndarray) -> np.ndarray:
    """`G` with its diagonal raised by a quadratic form's round-off, so sensitivities err high."""
    G = G.copy()
    G.flat[:: len(G) + 1] += 4 * len(G) * EPS * np.abs(G.diagonal())
    return G


@cache
def _lower(size: int) -> np.ndarray:
    return np.tri(size, k=-1, dtype=bool)


@cache
def packing(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat positions of a symmetric matrix's upper triangle, and how often each entry occurs."""
    i, j = np.triu_indices(size)
    return i * size + j, np.where(i == j, 1.0, 2.0)
