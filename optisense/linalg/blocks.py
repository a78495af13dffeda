"""Block-diagonal matrices."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Matrices, or batches of them, set corner to corner."""
    ends = np.cumsum([block.shape[-2:] for block in blocks], axis=0).tolist()
    whole = np.zeros((*blocks[0].shape[:-2], *ends[-1]))
    for block, (row, column) in zip(blocks, ends):
        whole[..., row - block.shape[-2] : row, column - block.shape[-1] : column] = block
    return whole


def spans_of(sizes: Sequence[int]) -> list[slice]:
    """Where blocks of these sizes lie."""
    return [slice(start, end) for start, end in pairwise(accumulate(sizes, initial=0))]
