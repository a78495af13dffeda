"""Static linear models."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import points_array
from .base import CompactSystem, factor_array


class Regression(CompactSystem):
    """``y = F x + v``: candidate `i` reads row `i` of `F`.

    Args:
        F: Shaped ``(candidates, unknowns)``, or ``(candidates, readings, unknowns)`` where a candidate
            gives several readings.
        positions: The candidates' coordinates, shaped ``(candidates, dim)``.
    """

    estimates = ("state", "parameters")

    def __init__(self, F: Any, positions: Any = None) -> None:
        self._factors = factor_array(F, "F")
        self.F = self._factors[:, 0] if np.ndim(F) == 2 else self._factors
        self.positions = (
            None if positions is None else points_array(positions, "positions", len(self.F))
        )

    def _compact_factors(self, estimate: str) -> np.ndarray:
        return self._factors
