"""Static linear models."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._checks import points_array
from .._types import Floats
from .compact import CompactSystem
from .observation import ObservationOperator, factor_array
from .precision import column_errors


class Regression(CompactSystem):
    """``y = F x + v``: candidate `i` reads row `i` of `F`.

    Args:
        F: Shaped ``(candidates, unknowns)``, or ``(candidates, readings, unknowns)`` where a
            candidate gives several readings. Columns that are dependent to their own precision,
            such as that of float32, count as exactly dependent.
        positions: The candidates' coordinates, shaped ``(candidates, dim)``.

    Examples:
        A straight line is best measured at its ends.

        >>> import numpy as np
        >>> import optisense as osn
        >>> line = osn.Regression(np.vander(np.linspace(0, 1, 11), 2))
        >>> sorted(osn.select(line, 2).indices.tolist())
        [0, 10]
    """

    estimates = ("state", "parameters")
    simultaneous_readings = True
    regressor_errors: Floats = np.empty(0)  # the relative error of each column of `F`

    def __init__(self, F: ArrayLike, positions: ArrayLike | None = None) -> None:
        self._factors = factor_array(F, "F")
        self.regressor_errors = column_errors(F, self._factors)
        self.F = self._factors[:, 0] if np.ndim(F) == 2 else self._factors
        self.site_components = self._factors.shape[1]
        self.positions = (
            None if positions is None else points_array(positions, "positions", len(self.F))
        )

    def compact_factors(self, estimate: str, observation: ObservationOperator) -> Floats:
        return self.pick_sites(observation, self._factors)
