"""One-sided bounds for a matrix plus each of many others, by a compiled Cholesky factorisation.

Forming a sum, factoring it and solving with the factor all change an entry by a small multiple of
``eps sqrt(S_aa S_bb)``: Higham, "Accuracy and Stability of Numerical Algorithms", chapter 10. The
diagonal is raised by more than that. So the results are exact for a matrix above the sum, whatever
its condition, and they are close to the sum's own unless that has few digits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Mask, Rows
from .cholesky import EPS
from .compiled import compiled

_LANES = 64  # matrices that advance together, in the processor's vector registers


def packed(matrices: Floats) -> Floats:
    """The lower triangles of a batch, row by row."""
    size = matrices.shape[-1]
    return matrices.reshape(len(matrices), -1).compress(np.tri(size, dtype=bool).ravel(), axis=1)


@dataclass(frozen=True, eq=False)
class Sums:
    """``base + table[i]`` for each `i` in `rows`.

    `table` holds `packed` Gram matrices of `depth` rows, and `base` is that of a square factor.
    """

    base: Floats
    table: Floats
    rows: Rows
    depth: int

    def _factored(self, shift: float, invert: bool) -> tuple[Floats, Floats]:
        size = len(self.base)
        raised = 1 + size * (4 * size + self.depth + 4) * EPS
        pivots, variances = np.empty((2, size, len(self.rows)))
        base = packed(self.base[None])[0]
        compiled(_factor)(base, self.table, self.rows, raised, shift, invert, pivots, variances)
        return pivots, variances

    def logdets(self) -> Floats:
        """Upper bounds on the log-determinants."""
        pivots = self._factored(0.0, False)[0]
        return np.log(np.where(pivots > 0, pivots, np.inf)).sum(axis=0)

    def variances(self) -> Floats:
        """Lower bounds on the diagonals of the inverses, with a column for each sum."""
        pivots, variances = self._factored(0.0, True)
        return np.where((pivots > 0).all(axis=0), variances, 0.0)

    def may_exceed(self, level: float) -> Mask:
        """False where the least eigenvalue is proven to be at most `level`."""
        return self._factored(level, False)[0].min(axis=0) > 0  # a failure may leave NaN


def _factor(
    base: Floats,
    table: Floats,
    rows: Rows,
    raised: float,
    shift: float,
    invert: bool,
    pivots: Floats,
    variances: Floats,
) -> None:
    """Fill in the pivots of each sum less `shift`, and if asked the diagonal of its inverse."""
    size, entries = len(pivots), len(base)
    lanes = min(_LANES, 16 * ((len(rows) + 15) // 16))
    # The packed factor has the reciprocals on its diagonal. After it comes a column of its inverse.
    L, total = np.empty((entries + size, lanes)), np.empty(lanes)
    some = np.empty(8, dtype=np.uint64)

    def subtract(a: int, b: int, count: int) -> None:
        """Take the dot product of two runs of `L` off `total`, four terms in a pass."""
        # Unsigned indices spare the test for a count from the end.
        for k in range(0, count - 3, 4):
            i, j = np.uint64(a + k), np.uint64(b + k)
            one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
            for lane in range(lanes):
                early = L[i, lane] * L[j, lane] + L[i + one, lane] * L[j + one, lane]
                late = L[i + two, lane] * L[j + two, lane] + L[i + three, lane] * L[j + three, lane]
                total[lane] -= early + late
        for k in range(count - count % 4, count):
            i, j = np.uint64(a + k), np.uint64(b + k)
            for lane in range(lanes):
                total[lane] -= L[i, lane] * L[j, lane]

    for first in range(0, len(rows), lanes):
        used = min(lanes, len(rows) - first)
        for start in range(0, lanes, 8):  # a cache line at a time
            for lane in range(8):
                some[lane] = rows[first + min(start + lane, used - 1)]
            for entry in range(entries):
                for lane in range(8):
                    L[entry, np.uint64(start + lane)] = base[entry] + table[some[lane], entry]
        for i in range(size):
            own = i * (i + 1) // 2
            for j in range(i):
                other = j * (j + 1) // 2
                for lane in range(lanes):
                    total[lane] = L[own + j, lane]
                subtract(own, other, j)
                for lane in range(lanes):
                    total[lane] *= L[other + j, lane]
                for lane in range(lanes):
                    L[own + j, lane] = total[lane]
            for lane in range(lanes):
                total[lane] = raised * L[own + i, lane] - shift
            subtract(own, own, i)
            for lane in range(used):
                pivots[i, first + lane] = total[lane]
            for lane in range(lanes):
                L[own + i, lane] = 1 / np.sqrt(total[lane])
        for j in range(size if invert else 0):
            for i in range(j, size):
                own = i * (i + 1) // 2
                for lane in range(lanes):
                    total[lane] = i == j
                subtract(own + j, entries + j, i - j)
                for lane in range(lanes):
                    total[lane] *= L[own + i, lane]
                for lane in range(lanes):
                    L[entries + i, lane] = total[lane]
            for lane in range(lanes):
                total[lane] = 0.0
            subtract(entries + j, entries + j, size - j)
            for lane in range(used):
                variances[j, first + lane] = -total[lane]
