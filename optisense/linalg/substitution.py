"""Sparse products and definite solves for a few dozen columns at once, in a compiled kernel.

SciPy's SuperLU solves a batch hardly faster than its columns one by one. Here the columns advance
together, in the processor's vector registers.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .._types import Floats, Rows
from .compiled import compiled
from .pencil import definite_lu

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Substitution:
    """``out[i] = scale[i] start[i] + matrix[i] @ X``, for each row `i` in this `order`.

    It is a triangular solve if `X` is `out`.
    """

    def __init__(self, matrix: sparray, scale: Floats | None = None, order: Rows | None = None):
        from scipy import sparse

        size = matrix.shape[0]
        order = np.arange(size) if order is None else order
        rows = sparse.csr_array(matrix, dtype=float)[order]
        self._arrays = (
            order.astype(np.uint32),
            rows.indptr.astype(np.int64),
            rows.indices.astype(np.uint32),
            rows.data,
            np.ones(size) if scale is None else scale,
        )

    def __call__(self, start: Floats, X: Floats, out: Floats) -> None:
        """All three arrays are contiguous, with the same shape."""
        compiled(_substitute)(*self._arrays, start, X, out)


class DefiniteSolver:
    """The factors ``L D L'`` of a sparse matrix that is symmetric and positive definite."""

    def __init__(self, matrix: sparray) -> None:
        from scipy import sparse

        if (lu := definite_lu(matrix)) is None:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        places, order = lu.perm_c, np.argsort(lu.perm_c)
        below = sparse.tril(lu.L, -1, "coo")
        below = sparse.csr_array((-below.data, (order[below.row], order[below.col])), matrix.shape)
        self._forward = Substitution(below, order=order)
        self._backward = Substitution(below.T, 1 / lu.U.diagonal()[places], order[::-1])

    def solve(self, X: Floats, out: Floats) -> None:
        """Write the inverse times `X` to `out`, which may be `X`."""
        self._forward(X, out, out)
        self._backward(out, out, out)


def _substitute(
    order: NDArray[np.uint32],
    pointers: NDArray[np.int64],
    columns: NDArray[np.uint32],
    entries: Floats,
    scale: Floats,
    start: Floats,
    X: Floats,
    out: Floats,
) -> None:
    width = X.shape[1]
    total = np.empty(width)
    for place in range(len(order)):
        row, first, stop = order[place], pointers[place], pointers[place + 1]
        factor = scale[row]
        for lane in range(width):
            total[lane] = factor * start[row, lane]
        # Four entries at a time spare most of the passes over `total`.
        while first + 4 <= stop:
            a, b, c, d = entries[first], entries[first + 1], entries[first + 2], entries[first + 3]
            i, j, k, m = columns[first], columns[first + 1], columns[first + 2], columns[first + 3]
            for lane in range(width):
                total[lane] += a * X[i, lane] + b * X[j, lane] + c * X[k, lane] + d * X[m, lane]
            first += 4
        for entry in range(first, stop):
            a, i = entries[entry], columns[entry]
            for lane in range(width):
                total[lane] += a * X[i, lane]
        for lane in range(width):
            out[row, lane] = total[lane]
