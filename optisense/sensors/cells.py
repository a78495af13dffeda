"""Dense networks, described by the share of the sensors in each cell."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import per_site, positive_array
from .._types import Floats
from ..errors import InvalidInputError
from ..systems.base import ObservationOperator, System
from .base import Candidates, SensorModel
from .placed import PlacedSensors, Placement


@dataclass(frozen=True, eq=False)
class CellSensors(PlacedSensors):
    """A weight per cell, with ``0 <= w_i <= max_density * volume_i / total volume`` and sum 1.

    The cells are the system's `domain_cells`, such as a mesh's elements, read at their centres;
    without them each site is a cell of equal size. ``design.counts(n)`` turns the weights into
    numbers of sensors. From Ucinski, "D-Optimum Scanning Node Activation for Large-Scale Monitoring
    Networks".

    Args:
        max_density: The cap, relative to an even spread, so the sensors cover at least
            ``1 / max_density`` of the domain. One number or one per cell; None or infinity sets no
            cap.
        noise_variance: One number, or one per cell.
    """

    max_density: Any = None
    noise_variance: Any = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.max_density) == 0 and self.max_density in (None, np.inf):
            object.__setattr__(self, "max_density", None)
        else:
            object.__setattr__(self, "max_density", positive_array(self.max_density, "max_density"))

    def moved_to(self, points: Floats, variance: Floats, price: Floats) -> SensorModel:
        return SensorModel.moved_to(self, points, variance, price)  # the cells are the system's

    def _place(self, system: System) -> Placement:
        cells = system.readable_cells()
        return (
            Placement(ObservationOperator())
            if cells is None
            else Placement(ObservationOperator(cells[0]), cells[0])
        )

    def _candidates(self, system: System, estimate: str, edges: Floats | None = None) -> Candidates:
        candidates, cells = super()._candidates(system, estimate, edges), system.readable_cells()
        volumes = np.ones(candidates.width) if cells is None else cells[1]
        caps = np.full(len(volumes), np.inf)
        if self.max_density is not None:
            indices = candidates.indices[: candidates.width]
            caps = (
                per_site(self.max_density, "max_density", indices, candidates.n_numbers)
                * volumes
                / volumes.sum()
            )
        if caps.sum() < 1 - 1e-12:
            raise InvalidInputError(
                f"max_density is too tight: the cells can hold {caps.sum():.4g} of the weight, "
                "not all of it; raise it to an average of at least 1"
            )
        return dataclasses.replace(
            candidates, kind="density", caps=np.tile(np.minimum(caps, 1.0), candidates.stages)
        )
