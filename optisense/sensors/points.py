"""Sensors that read the field at one point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._checks import per_site, points_array, positive_array
from ..information import information_of
from ..systems.base import System
from .base import Candidates, CompactSensors


@dataclass(frozen=True, eq=False)
class PointSensors(CompactSensors):
    """One candidate per site, with independent noise.

    Args:
        points: Where the candidates are, shaped ``(n, dim)``; indices then count these points. None takes
            the system's own sites.
        noise_variance: One number, or one per candidate. On a masked grid, one per cell is accepted too.
        price: The cost of a sensor, in the same forms.
    """

    points: Any = None
    noise_variance: Any = 1.0
    price: Any = 1.0

    def __post_init__(self) -> None:
        if self.points is not None:
            object.__setattr__(self, "points", points_array(self.points, "points"))
        object.__setattr__(self, "noise_variance", positive_array(self.noise_variance, "noise_variance"))
        object.__setattr__(self, "price", positive_array(self.price, "price", zero=True))

    def _candidates(self, system: System, estimate: str) -> Candidates:
        sites = system._sites(estimate, self.points)
        variance = per_site(self.noise_variance, "noise_variance", sites.indices, sites.n_numbers)
        price = per_site(self.price, "price", sites.indices, sites.n_numbers)
        information = information_of(sites.factors, variance)
        return Candidates(information, sites.indices, sites.positions, sites.n_numbers, variance, price)
