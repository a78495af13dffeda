"""The operations that selectors need from a set of candidates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..linalg.cholesky import Cholesky, triangle
from ..linalg.threads import blockwise


class Information(ABC):
    """Candidate `i` contributes ``M_i = Z_i' Z_i``, with `Z_i` shaped ``(depth, size)``.

    Candidates are numbered ``0 .. count - 1`` here; these numbers are called rows, to tell them
    from the user's indices. ``rows=None`` stands for all of them.
    """

    count: int
    depth: int
    size: int
    additive = True  # False where a candidate's contribution depends on which others are chosen

    @abstractmethod
    def factors(self, rows: np.ndarray) -> np.ndarray:
        """The `Z_i` of a batch, shaped ``(len(rows), depth, size)``."""

    @abstractmethod
    def sensitivity(self, G: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """``trace(G M_i)`` for each candidate."""

    @abstractmethod
    def total(self, weights: np.ndarray) -> np.ndarray:
        """A factor of ``sum_i weights[i] M_i`` over all candidates."""

    @cached_property
    def average(self) -> np.ndarray:
        """A factor of the mean of all `M_i`."""
        return self.total(np.full(self.count, 1 / self.count))

    def stack(self, rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """A factor of the information of a design."""
        if len(rows) * self.depth * self.size > 4_000_000:
            return self.total(np.bincount(rows, weights, self.count))
        Z = self.factors(rows)
        if weights is not None:
            Z = Z * np.sqrt(weights)[:, None, None]
        return Z.reshape(-1, self.size)

    def joint(self, sets: np.ndarray) -> np.ndarray:
        """A factor for each subset in a batch, shaped ``(subsets, sensors * depth, size)``."""
        return self.factors(sets.ravel()).reshape(len(sets), -1, self.size)

    def given(self, rows: np.ndarray) -> Information:
        """What each candidate adds once `rows` are chosen."""
        return self

    def logdet_upper_bounds(self, chol: Cholesky, rows: np.ndarray | None) -> np.ndarray | None:
        """Upper bounds on ``log det(M + M_i)``, where the structure gives tight ones cheaply."""
        return None

    def fleeting(self, count: int) -> np.ndarray | None:
        """About `count` directions, as columns, that no one candidate is likely to tell apart."""
        return None

    def own_logdets(self) -> np.ndarray | None:
        """``log det M_i`` for each candidate, where the structure gives it in closed form."""
        return None


def weighted_triangle(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A triangular factor of ``rows' diag(weights) rows``, in blocks to avoid a large copy."""
    size = rows.shape[1]
    step = max(4 * size, 4096)
    blocks = [slice(start, start + step) for start in range(0, len(rows), step)]
    if weights.min() == weights.max():
        matrix = weights[0] * (rows.T @ rows)
    else:
        matrix = sum(
            ((rows[block].T * weights[block]) @ rows[block] for block in blocks),
            np.zeros((size, size)),
        )
    # Forming the matrix squares the condition number, so an ill-conditioned one goes by QR.
    chol = Cholesky.of_matrix(matrix)
    if not chol.singular and chol.condition(np.sqrt(matrix.diagonal())) < 1e3:
        return chol.R
    R = np.zeros((0, size))
    for block in blocks:
        R = triangle(np.vstack([R, rows[block] * np.sqrt(weights[block])[:, None]]))
    return R


def quadratic_forms(vectors: np.ndarray, Q: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
    """``v' Q v`` for the chosen rows `v` of `vectors`."""

    def work(block: slice) -> np.ndarray:
        part = vectors[block] if rows is None else vectors.take(rows[block], axis=0)
        return np.einsum("ij,ij->i", part @ Q, part)

    return blockwise(work, len(vectors if rows is None else rows), len(Q))
