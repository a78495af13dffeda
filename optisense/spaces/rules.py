"""Constraints, reduced to the four kinds of rule that the spaces keep."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError
from ..sensors.candidates import Candidates
from .constraints import Constraint, Primitive, Sites, as_constraints
from .spacing import Spacing

_MOST_DEPTH = 20


class Rules:
    """What some constraints say about the rows of one stage.

    Attributes:
        excluded: The rows that no design may have.
        required: The rows that every design has.
        limits: Pairs ``(coefficients, most)``, each of which means ``coefficients @ w <= most``.
        spacing: The least distance between two sensors, if there is one.
    """

    def __init__(self, offer: Candidates, constraints: Iterable[Constraint]) -> None:
        self.offer = offer
        self.excluded = np.zeros(offer.width, dtype=bool)
        self.required = np.zeros(offer.width, dtype=bool)
        self.limits: list[tuple[Floats, float]] = []
        self.spacing: Spacing | None = None
        for constraint in constraints:
            self._add(constraint, Sites.of(offer), 0)

    @property
    def counts_sensors(self) -> bool:
        """Whether there is any rule but exclusion."""
        return bool(self.required.any() or self.limits or self.spacing)

    def _add(self, constraint: Constraint, sites: Sites, depth: int) -> None:
        if depth > _MOST_DEPTH:
            raise InvalidInputError(
                f"{constraint} expands without end; its expand must arrive at built-in "
                "constraints, such as LinearConstraint"
            )
        parts = constraint.expand(sites)
        if parts is None:
            raise InvalidInputError(f"{constraint}.expand returned None; return the constraints")
        for part in as_constraints(parts):
            if part is constraint and isinstance(part, Primitive):
                part.add_to(self)
            else:
                self._add(part, sites, depth + 1)
