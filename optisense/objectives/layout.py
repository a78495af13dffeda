"""The objective of a criterion that scores the layout itself, with no information matrix."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._types import Floats, Rows
from ..errors import InvalidInputError
from .base import Objective, Selection

# A call of the user's function counts as this many matrix entries when a search plans its work.
_CALL_ENTRIES = 200


class LayoutObjective(Objective):
    """Whatever `scores` gives for the user's indices.

    Args:
        scores: The criterion for each row of a two-dimensional array of indices.
        indices: The user's index for each row.
        information: Gives the matrix that the design of some rows reports.
    """

    repeatable = False

    def __init__(
        self,
        scores: Callable[[Rows], Floats],
        indices: Rows,
        monotone: bool,
        efficiency: Callable[[float, float], float | None],
        information: Callable[[Rows], Floats],
    ) -> None:
        self._scores, self._indices, self._efficiency = scores, indices, efficiency
        self.count, self.monotone, self.information_of = len(indices), monotone, information

    def at(self, rows: Rows, weights: Floats | None = None) -> LayoutSelection:
        if weights is not None and (weights != 1).any():
            raise InvalidInputError("weights have no meaning for a LayoutCriterion; leave them out")
        return LayoutSelection(self, rows)

    def values(self, sets: Rows) -> Floats:
        if not sets.size:
            return np.full(len(sets), np.inf)
        return self._scores(np.sort(self._indices[sets], axis=1))

    def efficiency(self, value: float, bound: float) -> float | None:
        return self._efficiency(value, bound)

    def effort(self, added: int) -> int:
        return _CALL_ENTRIES


class LayoutSelection(Selection):
    objective: LayoutObjective

    def compute_value(self) -> float:
        return float(self.objective.values(self.rows[None])[0])

    def information(self) -> Floats:
        return self.objective.information_of(self.rows)
