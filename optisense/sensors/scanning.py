"""Networks in which different sensors are active at different times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_memory, integer, real_array
from .._types import Floats
from ..errors import InvalidInputError
from ..systems.base import System
from .base import Candidates, CompactSensors, SensorModel

_MOST_STAGES = 100_000


@dataclass(frozen=True, eq=False)
class ScanningSensors(CompactSensors):
    """The same candidates in each of several stages, with a separate choice for each stage.

    Over points or patches, `n_sensors` are active per stage; over cells, each stage's weights sum
    to 1.

    Args:
        sensors: `PointSensors`, `PatchSensors`, `VectorSensors`, `CellSensors` or a `SensorModel`
            of your own.
        stages: The number of equal stages, or the rising times at which stages start, followed by
            the time at which the last one ends.
    """

    sensors: Any
    stages: Any

    can_be_scanned = False

    def __post_init__(self) -> None:
        if not isinstance(self.sensors, SensorModel) or not self.sensors.can_be_scanned:
            raise InvalidInputError(
                "sensors must be PointSensors(), PatchSensors(...), VectorSensors(...), "
                f"CellSensors(...) or a SensorModel of your own, not {self.sensors!r}"
            )
        if np.ndim(self.stages) == 0:
            object.__setattr__(self, "stages", integer(self.stages, "stages", 1, _MOST_STAGES))
            return
        edges = real_array(self.stages, "stages", 1)
        integer(max(len(edges) - 1, 1), "the number of stages", 1, _MOST_STAGES)
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise InvalidInputError(
                f"stages must be a count, or at least two rising times, but is {edges.tolist()}"
            )
        object.__setattr__(self, "stages", edges)

    def moved_to(self, points: Floats, variance: Floats, price: Floats) -> ScanningSensors:
        return ScanningSensors(self.sensors.moved_to(points, variance, price), self.stages)

    def _candidates(self, system: System, estimate: str) -> Candidates:
        if (times := system.sampled_times(estimate)) is None or len(times) < 2:
            raise InvalidInputError(
                "ScanningSensors needs parameter sensitivities over a span of time, which this "
                f"{system.name} does not have for estimate={estimate!r}; use a PDE system with "
                "theta or a ParametricModel, or implement sensitivity_times and sensitivities_at"
            )
        span = times[0], times[-1]
        edges = np.linspace(*span, self.stages + 1) if isinstance(self.stages, int) else self.stages
        slack = 1e-9 * (span[1] - span[0])
        if edges[0] < span[0] - slack or edges[-1] > span[1] + slack:
            raise InvalidInputError(
                f"stages run from {edges[0]:g} to {edges[-1]:g}; keep them within {span[0]:g} to "
                f"{span[1]:g}"
            )
        # A stage has a weight per time, and per site a factor, a position, a variance and a price.
        points, stages = getattr(self.sensors, "points", None), len(edges) - 1
        sites = len(system.site_positions() if points is None else points)
        per_site = np.size(getattr(system, "theta", 1)) ** 2 + 4
        per_stage = sites * per_site + len(times)
        check_memory(8 * stages * per_stage, f"stages={stages}, for {sites} sites,")
        return self.sensors.staged_offer(system, estimate, edges)
