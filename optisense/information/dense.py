"""Candidates whose factors are all held in memory."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..linalg.cholesky import grams, packing, times
from ..linalg.threads import blockwise
from .base import Information, quadratic_forms, weighted_triangle


class DenseInformation(Information):
    """Factors given as an array shaped ``(count, depth, size)``.

    Deep ones are made square if `compress`.
    """

    def __init__(self, Z: np.ndarray, compress: bool = True) -> None:
        if compress and Z.shape[1] > Z.shape[2]:
            Z = np.asarray(np.linalg.qr(Z, mode="r"))
        self._Z = np.ascontiguousarray(Z)
        self.count, self.depth, self.size = Z.shape

    def factors(self, rows: np.ndarray) -> np.ndarray:
        return self._Z.take(rows, axis=0)

    def sensitivity(self, G: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        if self.depth == 1:
            return quadratic_forms(self._Z[:, 0], G, rows)
        if 2 * self.depth >= self.size:
            # trace(G M_i) is a dot product of upper triangles, with off-diagonal entries twice.
            entries, counts = packing(self.size)
            packed = self._packed if rows is None else self._packed.take(rows, axis=0)
            return packed @ (G.ravel()[entries] * counts)

        def work(block: slice) -> np.ndarray:
            Z = self._Z[block] if rows is None else self.factors(rows[block])
            return np.einsum("ijk,ijk->i", times(Z, G), Z)

        return blockwise(work, self.count if rows is None else len(rows), self.depth * self.size)

    def total(self, weights: np.ndarray) -> np.ndarray:
        return weighted_triangle(self._Z.reshape(-1, self.size), np.repeat(weights, self.depth))

    @cached_property
    def _packed(self) -> np.ndarray:
        """The upper triangles of all `M_i`; used only if they are no larger than the factors."""
        entries = packing(self.size)[0]
        packed = np.empty((self.count, len(entries)))
        step = max(1, (1 << 18) // self.size**2)
        for start in range(0, self.count, step):
            matrices = grams(self._Z[start : start + step])
            packed[start : start + step] = matrices.reshape(len(matrices), -1)[:, entries]
        return packed
