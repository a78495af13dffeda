"""What the stationary sensor models share: a probe of the system, with noise and a price per candidate."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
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
    grades: Any = None

    def __post_init__(self) -> None:
        if (points := getattr(self, "points", None)) is not None:
            object.__setattr__(self, "points", points_array(points, "points"))
        object.__setattr__(self, "noise_variance", positive_array(self.noise_variance, "noise_variance"))
        object.__setattr__(self, "price", positive_array(self.price, "price", zero=True))
        if self.grades is not None:
            if (self.noise_variance != 1).any() or (self.price != 1).any():
                raise InvalidInputError("grades sets the noise_variance and price of each grade; leave those two out")
            object.__setattr__(self, "grades", _grades(self.grades))

    @abstractmethod
    def _place(self, system: System) -> Placement: ...

    def _moved(self, points: np.ndarray, variance: np.ndarray, price: np.ndarray) -> SensorModel:
        if not hasattr(self, "points"):
            return super()._moved(points, variance, price)
        return dataclasses.replace(self, points=points, noise_variance=variance, price=price, grades=None)  # type: ignore[type-var]

    def _candidates(self, system: System, estimate: str, edges: np.ndarray | None = None) -> Candidates:
        placement, stages = self._place(system), 1 if edges is None else len(edges) - 1
        probe = dataclasses.replace(placement.probe, edges=edges)
        factors = system._observe(estimate, probe)
        count = len(factors.rows if isinstance(factors, ProductFactors) else factors) // stages
        if placement.positions is None:
            positions, (indices, n_numbers) = system._site_positions(count), system._numbering(count)
        else:
            positions, indices, n_numbers = placement.positions, np.arange(count), count
        kinds = list(self.grades.values()) if self.grades else [(self.noise_variance, self.price)]
        variance, price = (
            np.concatenate([per_site(values, name, indices, n_numbers) for values in column] * stages)
            for name, column in zip(("noise_variance", "price"), zip(*kinds))
        )
        if (copies := stages * len(kinds)) > 1:
            indices, positions = np.tile(indices, copies), np.tile(positions, (copies, 1))
        if len(kinds) > 1:
            rows = np.tile(np.arange(stages * count).reshape(stages, count), len(kinds)).ravel()
            factors = (
                dataclasses.replace(factors, rows=factors.rows[rows])
                if isinstance(factors, ProductFactors)
                else factors[rows]
            )
        information, grades = information_of(factors, variance), tuple(self.grades or ())
        return Candidates(
            information, indices, positions, n_numbers, variance, price, edges, probe=probe, grades=grades
        )


def _grades(given: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    pairs = isinstance(given, Mapping) and all(
        isinstance(pair, tuple | list) and len(pair) == 2 for pair in given.values()
    )
    if not pairs or not given:
        raise InvalidInputError(f"grades must be a dict from names to (noise_variance, price), not {given!r}")
    return {
        str(name): (
            positive_array(variance, f"the noise_variance of {name!r}"),
            positive_array(price, f"the price of {name!r}", zero=True),
        )
        for name, (variance, price) in given.items()
    }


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
