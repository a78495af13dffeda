"""Sensors that read the field at one point."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..systems.base import ObservationOperator, System
from ..systems.observation import reading_times
from .noise import UNIT
from .placed import PlacedSensors, Placement


@dataclass(frozen=True, eq=False)
class PointSensors(PlacedSensors):
    """One candidate per site, which reads all that the system has there.

    Args:
        points: Where the candidates are, shaped ``(n, dim)``; indices then count these points. None
            takes the system's own sites, such as the nodes of a mesh.
        noise_variance: One number, or one per candidate. On a masked grid, one per cell is accepted
            too.
        price: The cost of a sensor, in the same forms.
        grades: Instead of those two, a dict from names to ``(noise_variance, price)``. A site takes
            at most one.
        noise_covariance: Noise that sensors share: a matrix over the candidates, or a function from
            an array of distances to covariances. It is the whole noise, unless a `noise_variance`
            is given to add to it.
        names: A name for each candidate, for `Design.names`. By default those of the system's
            stations, if any.
        times: When each sensor is read. Each reading then has the `noise_variance`. None means that
            the sensors watch throughout the horizon.

    Examples:
        Of two sites that read the same thing, the quieter one is chosen.

        >>> import optisense as osn
        >>> sensors = osn.PointSensors(noise_variance=[4.0, 1.0])
        >>> osn.select(osn.Regression([[1.0], [1.0]]), 1, sensors=sensors).indices.tolist()
        [1]
    """

    points: Any = None
    noise_variance: Any = UNIT
    price: Any = 1.0
    grades: Any = field(default=None, kw_only=True)
    noise_covariance: Any = field(default=None, kw_only=True)
    names: Any = field(default=None, kw_only=True)
    times: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "times", reading_times(self.times))

    def _place(self, system: System) -> Placement:
        noise = float(np.nanmin(self.noise_variance))
        observation = ObservationOperator(self.points, times=self.times, noise=noise)
        return Placement(observation, self.points)
