"""What the stationary sensor models share: a probe of the system, with noise and a price per candidate."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import per_site, points_array, positive_array
from ..errors import InvalidInputError
from ..information import information_of
from ..linalg.gramian import ProductFactors
from ..systems.base import Probe, System
from .base import Candidates, CompactSensors, SensorModel


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a model's sensors are. `positions` is None for the system's own sites, in its own numbering."""

    probe: Probe
    positions: np.ndarray | None = None


class PlacedSensors(CompactSensors):
    """Sensors that stay in one place for a whole stage. Subclasses are dataclasses that say where."""

    noise_variance: Any
    price: Any = np.ones(())

    def __post_init__(self) -> None:
        if (points := getattr(self, "points", None)) is not None:
            object.__setattr__(self, "points", points_array(points, "points"))
        object.__setattr__(self, "noise_variance", positive_array(self.noise_variance, "noise_variance"))
        object.__setattr__(self, "price", positive_array(self.price, "price", zero=True))

    @abstractmethod
    def _place(self, system: System) -> Placement: ...

    def _moved(self, points: np.ndarray, variance: np.ndarray, price: np.ndarray) -> SensorModel:
        if not hasattr(self, "points"):
            return super()._moved(points, variance, price)
        return dataclasses.replace(self, points=points, noise_variance=variance, price=price)  # type: ignore[type-var]

    def _candidates(self, system: System, estimate: str, edges: np.ndarray | None = None) -> Candidates:
        placement, stages = self._place(system), 1 if edges is None else len(edges) - 1
        probe = dataclasses.replace(placement.probe, edges=edges)
        factors = system._observe(estimate, probe)
        count = len(factors.rows if isinstance(factors, ProductFactors) else factors) // stages
        if placement.positions is None:
            positions, (indices, n_numbers) = system._site_positions(count), system._numbering(count)
        else:
            positions, indices, n_numbers = placement.positions, np.arange(count), count
        variance = per_site(self.noise_variance, "noise_variance", indices, n_numbers)
        price = per_site(self.price, "price", indices, n_numbers)
        if stages > 1:
            indices, positions, variance, price = (
                np.concatenate([part] * stages) for part in (indices, positions, variance, price)
            )
        information = information_of(factors, variance)
        return Candidates(information, indices, positions, n_numbers, variance, price, edges, probe=probe)


def require_geometry(system: System, user: str, points: np.ndarray | None = None) -> np.ndarray:
    """The system's positions, which `user` cannot do without, and which `points` must resemble."""
    positions = system._site_positions()
    if not positions.shape[1]:
        raise InvalidInputError(f"{user} needs a geometry, and this {system.name} has no positions")
    if points is not None and points.shape[1] != positions.shape[1]:
        raise InvalidInputError(
            f"points must be shaped (n, {positions.shape[1]}) for this {system.name}, not {points.shape}"
        )
    return positions
