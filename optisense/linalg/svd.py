"""The leading singular triplets of a large dense matrix, without copying it."""

from __future__ import annotations

import numpy as np

from .._sizes import SIZES

_GRAM_RANGE = 1e-7  # squaring keeps about nine digits of an eigenvalue this far below the largest


def truncated_svd(
    matrix: np.ndarray, rank: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`U`, `s` and `V`, with `rank` columns, such that ``U diag(s) V'`` is nearest to `matrix`.

    The largest entry of each column of `U` is positive, so the result does not depend on the
    method.
    """
    wide = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if wide else matrix
    basis = _from_squares(tall, rank, seed)
    if basis is None:
        basis = np.linalg.svd(_triangle(tall))[2][:rank].T
    # A small SVD within that basis restores the digits that squaring took from the values.
    left, values, rotation = np.linalg.svd(tall @ basis, full_matrices=False)
    right = basis @ rotation.T
    U, V = (right, left) if wide else (left, right)
    signs = np.sign([column[np.abs(column).argmax()] for column in U.T])
    U *= signs
    V *= signs
    return U, values, V


def singular_values(matrix: np.ndarray) -> np.ndarray:
    """All singular values, largest first."""
    tall = matrix.T if matrix.shape[0] < matrix.shape[1] else matrix
    return np.linalg.svd(_triangle(tall), compute_uv=False)


def _from_squares(tall: np.ndarray, rank: int, seed: int) -> np.ndarray | None:
    """The leading eigenvectors of ``tall' tall``, or None where squaring would lose them."""
    size = tall.shape[1]
    if not 1e-100 < max(tall.max(), -tall.min()) < 1e100:
        return None
    if size <= SIZES.direct_svd_side or rank > size // 10:
        from scipy.linalg import eigh

        largest = (size - rank, size - 1)
        values, vectors = eigh(tall.T @ tall, subset_by_index=largest, overwrite_a=True)
    else:
        from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

        gram = LinearOperator((size, size), matvec=lambda v: tall.T @ (tall @ v), dtype=float)
        start = np.random.default_rng(seed).standard_normal(size)
        try:
            values, vectors = eigsh(gram, rank, v0=start, tol=1e-12)
        except ArpackError:
            return None
    return vectors if len(values) == rank and values.min() > _GRAM_RANGE * values.max() else None


def _triangle(tall: np.ndarray) -> np.ndarray:
    """`R` of a QR factorisation, accumulated over blocks of rows."""
    size = tall.shape[1]
    step = max(4 * size, 4096)
    R = np.empty((0, size))
    for start in range(0, len(tall), step):
        R = np.asarray(np.linalg.qr(np.vstack([R, tall[start : start + step]]), mode="r"))
    return R
