"""Designs that give each cell a share of the sensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..sensors.candidates import Candidates
from .base import Layout
from .constraints import Constraint
from .finite import FiniteSpace
from .rules import Rules


class Densities(FiniteSpace):
    """Weights up to the cells' caps that sum to 1 in each stage."""

    kind, noun = "density", "density designs"

    def __init__(
        self, offer: Candidates, n_sensors: int | None, constraints: Sequence[Constraint]
    ) -> None:
        super().__init__(offer, n_sensors)
        assert offer.caps is not None
        self.constraints, self.restricted = tuple(constraints), bool(constraints)
        self._caps, self.upper, self.total = offer.caps, offer.caps.copy(), 1.0
        for constraint in constraints:
            rules = Rules(offer, [constraint])
            if rules.counts_sensors:
                raise InvalidInputError(
                    f"{constraint} counts sensors, and a density has none; "
                    "use Exclude or max_density"
                )
            self.upper[np.tile(rules.excluded, self.stages)] = 0.0

    def check(self) -> None:
        if (room := self.upper[: self.width].sum()) < 1 - 1e-12:
            raise InvalidInputError(
                f"after {', '.join(map(repr, self.constraints))} the cells can hold {room:.4g} of "
                "the weight, not all of it; raise max_density, or exclude less"
            )

    def read(self, given: Any, weights: ArrayLike | None, stages: Any, grades: Any) -> Layout:
        self.check()
        layout = super().read(given, weights, stages, grades)
        if layout.weights is not None:
            return layout
        caps, stage = self._caps[layout.rows], layout.rows // self.width
        return Layout(layout.rows, caps / np.bincount(stage, caps)[stage])

    def fill(self, stage: int, sensitivity: Floats) -> tuple[Rows, Floats]:
        upper = self.upper[stage * self.width : (stage + 1) * self.width]
        order = np.argsort(-sensitivity)
        order = order[upper[order] > 0]
        caps = upper[order]
        room = self.total - (np.cumsum(caps) - caps)
        return order[room > 1e-14], np.minimum(caps, room)[room > 1e-14]

    def nearest(self, rows: Rows, weights: Floats, margins: Floats) -> Layout:
        """Weights that nearly reach 0 or their cap are put there, and the totals made exact."""
        upper, stages = self.upper[rows], rows // self.width
        near = 1e-3 * upper.clip(max=weights.max() / 10)
        snapped = np.where(weights < near, 0.0, np.where(upper - weights < near, upper, weights))
        for stage in range(self.stages):
            own = stages == stage
            # The weights between 0 and their cap make up the difference, if they have the play.
            for start in snapped[own], weights[own].clip(0, upper[own]):
                missing, play = self.total - start.sum(), np.minimum(start, upper[own] - start)
                if abs(missing) <= play.sum() + 1e-12:
                    break
            snapped[own] = (start + missing * play / (play.sum() or 1.0)).clip(0, upper[own])
        return Layout(rows[snapped > 0], snapped[snapped > 0])

    def violation(self, rows: Rows, weights: Floats | None = None) -> str | None:
        if found := self._miscount(rows, weights):
            return f"its weights sum to {found}"
        return self._overweight(rows, weights)
