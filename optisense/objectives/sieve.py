"""Nearly exact lower bounds on the criterion with each of many candidates added.

With few sensors, tangents leave most candidates standing. The sieve passes on only those that may
beat the best so far, at a tenth of the cost of their exact values. It never decides between them.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._sizes import SIZES
from .._types import Floats, Mask, Rows
from ..engines.base import Engine
from ..information import Information
from ..linalg.cholesky import Cholesky, grams
from ..linalg.sums import Sums, packed
from ..linalg.threads import blockwise

_MOST_KEPT = 1 << 24  # entries of all candidates' matrices
_BLOCK = 256


class Sieve:
    """It keeps each `M_i` that it has formed, if there is room for all."""

    def __init__(self, information: Information) -> None:
        self.information, size = information, information.size
        # Shallow factors have cheaper updates than a factorisation.
        deep = 2 * information.depth > size
        many = information.count * size**2 >= SIZES.uncompiled_entries
        self._applies = information.additive and deep and many and size <= SIZES.sieve_unknowns
        self._entries = size * (size + 1) // 2

    def __reduce__(self) -> tuple[Any, ...]:
        return Sieve, (self.information,)

    def pays(self, engine: Engine, standing: int) -> bool:
        """Whether to call `lower_bounds`, if the tangents have left so many candidates standing."""
        return self._applies and standing * self.information.size**2 >= engine.sieve_from

    def lower_bounds(self, engine: Engine, chol: Cholesky, rows: Rows, ceiling: float) -> Floats:
        """As `Engine.sieve_bounds`, for ``M + M_i``."""

        def work(block: slice) -> Floats:
            return engine.sieve_bounds(self._sums(chol, rows[block]), ceiling)

        return blockwise(work, len(rows), _BLOCK)

    def _sums(self, chol: Cholesky, rows: Rows) -> Sums:
        information = self.information
        if information.count * self._entries > _MOST_KEPT:
            return Sums(chol.matrix, self._formed(rows), np.arange(len(rows)), information.depth)
        table, known = self._kept
        if len(new := rows[~known[rows]]):
            table[new] = self._formed(new)
            known[new] = True
        return Sums(chol.matrix, table, rows, information.depth)

    def _formed(self, rows: Rows) -> Floats:
        return packed(grams(self.information.factors(rows)))

    @cached_property
    def _kept(self) -> tuple[Floats, Mask]:
        count = self.information.count
        return np.zeros((count, self._entries)), np.zeros(count, dtype=bool)
