"""Candidates that inform several scenarios at once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..engines.determinant import DeterminantEngine
from ..linalg.blocks import block_diagonal, spans_of
from ..linalg.cholesky import Cholesky
from ..linalg.threads import blockwise
from .base import Information


class BlockInformation(Information):
    """Block-diagonal `M_i`, with one block from each of `parts`.

    The zeros are not stored, and take no part in the sensitivities.
    """

    def __init__(self, parts: Sequence[Information]) -> None:
        self.parts, self._spans = parts, spans_of([part.size for part in parts])
        self.count, self.additive = parts[0].count, all(part.additive for part in parts)
        self.depth, self.size = sum(part.depth for part in parts), self._spans[-1].stop

    def factors(self, rows: np.ndarray) -> np.ndarray:
        return block_diagonal([part.factors(rows) for part in self.parts])

    def sensitivity(self, G: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        blocks = zip(self.parts, self._spans)
        return np.sum([part.sensitivity(G[span, span], rows) for part, span in blocks], axis=0)

    def total(self, weights: np.ndarray) -> np.ndarray:
        return block_diagonal([part.total(weights) for part in self.parts])

    @cached_property
    def average(self) -> np.ndarray:
        return block_diagonal([part.average for part in self.parts])

    def stack(self, rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return block_diagonal([_shortened(part.stack(rows, weights)) for part in self.parts])

    def joint(self, sets: np.ndarray) -> np.ndarray:
        return block_diagonal([part.joint(sets) for part in self.parts])

    def given(self, rows: np.ndarray) -> Information:
        if self.additive:
            return self
        return BlockInformation([part.given(rows) for part in self.parts])

    def logdet_upper_bounds(self, chol: Cholesky, rows: np.ndarray | None) -> np.ndarray:
        """The log determinants themselves, which cost far less block by block."""
        engine, chols = DeterminantEngine(), [Cholesky(chol.R[span, span]) for span in self._spans]
        wanted = np.arange(self.count) if rows is None else rows

        def work(block: slice) -> np.ndarray:
            values = [
                engine.added(own, part.factors(wanted[block]))
                for own, part in zip(chols, self.parts)
            ]
            # The engine gives -log det. The margin keeps these upper bounds despite round-off.
            return 1e-5 - np.sum(values, axis=0)

        return blockwise(work, len(wanted), max(part.depth * part.size for part in self.parts))


def _shortened(Z: np.ndarray) -> np.ndarray:
    """A factor with the same ``Z'Z``, made square if `Z` is very tall."""
    return np.asarray(np.linalg.qr(Z, mode="r")) if len(Z) > 4 * Z.shape[1] else Z
