"""A weighted sum of objectives on the same rows, or their maximum."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._types import Floats, Rows
from .base import Objective, Selection
from .readings import Presentation, PresentedObjective
from .relaxation import Tangent


class CombinedObjective(PresentedObjective):
    """``shift + shares @ parts``, or without `shares` the largest part."""

    def __init__(
        self,
        parts: Sequence[Objective],
        shares: Floats | None,
        presentation: Presentation,
        monotone: bool,
        shift: float = 0.0,
    ) -> None:
        super().__init__(presentation)
        self.parts, self.shares, self.monotone, self.shift = parts, shares, monotone, shift
        self.count, self.large = parts[0].count, parts[0].large
        self.additive = all(part.additive for part in parts)
        self.differentiable = all(part.differentiable for part in parts)
        self.exact = all(part.exact for part in parts)
        self.exact_steps = all(part.exact_steps and part.exact for part in parts)

    @property
    def repeatable(self) -> bool:
        return all(part.repeatable for part in self.parts)

    def at(self, rows: Rows, weights: Floats | None = None) -> CombinedSelection:
        selections = [part.at(rows, weights) for part in self.parts]
        return CombinedSelection(self, selections, rows, weights)

    def effort(self, added: int) -> int:
        return sum(part.effort(added) for part in self.parts)

    def unit(self, value: float) -> float:
        return self.log_order or self.parts[0].unit(value)

    def values(self, sets: Rows) -> Floats:
        return self.combined([part.values(sets) for part in self.parts])

    def combined(self, values: Sequence[Floats] | Sequence[float]) -> Floats:
        """From the parts' values. Where one is infinite, so is the whole."""
        stacked = np.array(values)
        if self.shares is None:
            return self.shift + stacked.max(axis=0)
        finite = np.isfinite(stacked).all(axis=0)
        return np.where(finite, self.shift + self.shares @ np.where(finite, stacked, 0.0), np.inf)


class CombinedSelection(Selection):
    objective: CombinedObjective

    def __init__(
        self,
        objective: CombinedObjective,
        parts: Sequence[Selection],
        rows: Rows,
        weights: Floats | None = None,
    ) -> None:
        super().__init__(objective, rows)
        self.parts, self._weights = parts, weights

    def _of(self, parts: list[Selection]) -> CombinedSelection:
        return CombinedSelection(self.objective, parts, parts[0].rows)

    def compute_value(self) -> float:
        return float(self.objective.combined([part.value for part in self.parts]))

    def error_scale(self, value: float) -> float:
        scales = [part.error_scale(part.value) for part in self.parts]
        shares = self.objective.shares
        own = max(scales) if shares is None else float(np.abs(shares) @ scales)
        return own + abs(value - self.value)

    def information(self) -> Floats:
        return self.objective.presentation.information(self.rows, self._weights)

    def plus(self, row: int) -> CombinedSelection:
        return self._of([part.plus(row) for part in self.parts])

    def without(self, position: int) -> CombinedSelection:
        return self._of([part.without(position) for part in self.parts])

    def replaced(self, position: int, row: int) -> CombinedSelection:
        return self._of([part.replaced(position, row) for part in self.parts])

    def values_after_adding(self, rows: Rows) -> Floats:
        return self.objective.combined([part.values_after_adding(rows) for part in self.parts])

    def estimates_after_adding(self, rows: Rows) -> Floats:
        return self.objective.combined([part.estimates_after_adding(rows) for part in self.parts])

    def sensitivity(self, rows: Rows | None = None, smoothing: float = 0.0) -> Floats:
        if (shares := self.objective.shares) is None:
            return max(self.parts, key=lambda part: part.value).sensitivity(rows, smoothing)
        return shares @ np.array([part.sensitivity(rows, smoothing) for part in self.parts])

    def lower_bound(self, least: Callable[[Tangent], float], integral: bool) -> float | None:
        shares = self.objective.shares
        if shares is not None and shares.min() < 0:
            return None
        bounds = [part.lower_bound(least, integral) for part in self.parts]
        known = [bound for bound in bounds if bound is not None]
        if not known or (shares is not None and len(known) < len(bounds)):
            return None
        return float(self.objective.combined(known))

    def diagnosis(self) -> str:
        return max(self.parts, key=lambda part: part.value).diagnosis()

    def doubt(self) -> str | None:
        return next(filter(None, (part.doubt() for part in self.parts)), None)

    def remark(self) -> str | None:
        remarks = [part.remark() for part in self.parts]
        return remarks[0] if all(remarks) else None
