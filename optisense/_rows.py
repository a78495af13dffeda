"""Arrays of rows, which number the candidates from 0 without gaps."""

from __future__ import annotations

import numpy as np

NO_ROWS = np.empty(0, dtype=np.intp)


def top(values: np.ndarray, count: int) -> np.ndarray:
    """Where the `count` largest values are, largest first."""
    if count >= len(values):
        return np.argsort(-values, kind="stable")
    some = np.sort(np.argpartition(values, len(values) - count)[len(values) - count :])
    return some[np.argsort(-values[some], kind="stable")]
