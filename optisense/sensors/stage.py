"""One stage of a system, on which any sensor model can be scanned."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Mask, Rows
from ..systems.base import System
from ..systems.observation import ObservationOperator, expanded


class SystemStage(System):
    """`system`, read only from ``edges[stage]`` to ``edges[stage + 1]``."""

    def __init__(self, system: System, edges: Floats, stage: int) -> None:
        self._system = system
        # The later stages are kept as one, since a reading on the edge between belongs to them.
        self._edges = np.unique(edges[[stage, stage + 1, -1]])
        self.estimates, self.positions = system.estimates, system.positions
        self.site_grid, self.site_components = system.site_grid, system.site_components
        self.discrete_readings = system.discrete_readings

    def __getattr__(self, name: str) -> Any:
        """A sensor model may use whatever else the system has."""
        return getattr(object.__getattribute__(self, "_system"), name)

    @property
    def name(self) -> str:
        return self._system.name

    def factors(self, estimate: str) -> Floats:
        return self.observed_factors(estimate, ObservationOperator(aligned=True))

    def observed_factors(self, estimate: str, observation: ObservationOperator) -> Floats:
        staged = dataclasses.replace(observation, edges=self._edges)
        factors = expanded(self._system.observed_factors(estimate, staged))
        return factors[: len(factors) // (len(self._edges) - 1)]

    def sensitivity_times(self, estimate: str) -> Floats | None:
        if (times := self._system.sampled_times(estimate)) is None:
            return None
        start, end = self._edges[:2]
        slack = 1e-9 * (end - start)
        if self._system.discrete_readings:
            last = end + slack if len(self._edges) == 2 else end - slack
            return times[(times >= start - slack) & (times < last)]
        return np.r_[start, times[(times > start + slack) & (times < end - slack)], end]

    def sensitivities_at(
        self, estimate: str, points: Floats, times: Floats | None
    ) -> ArrayLike | None:
        return self._system.sensitivities_at(estimate, points, times)

    def contains_points(self, points: Floats) -> Mask | None:
        return self._system.readable_points(points)

    def domain_cells(self) -> tuple[Floats, Floats] | None:
        return self._system.readable_cells()

    def site_numbering(self, count: int) -> tuple[Rows, int]:
        return self._system.site_numbering(count)
