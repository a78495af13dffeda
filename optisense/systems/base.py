"""The base class of all models."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import one_of, points_array, real_array, semidefinite
from ..data.grid import Grid
from ..errors import InvalidInputError
from ..linalg.gramian import ProductFactors
from ..linalg.riccati import FilterModel

ESTIMATES = ("initial_state", "parameters", "state")


@dataclass(frozen=True, eq=False)
class ObservationOperator:
    """What a set of sensors reads.

    Attributes:
        points: Where the field is read, shaped ``(q, dim)``. None stands for the system's own sites.
        mixing: A sparse ``(sensors, q)`` matrix whose rows average those readings. None leaves them apart.
        edges: The times that divide the horizon into stages. Each sensor is then listed once per stage,
            all of the first stage first.
        aligned: Whether each row of the factors must stand for the same reading at all sensors.
    """

    points: np.ndarray | None = None
    mixing: Any = None
    edges: np.ndarray | None = None
    aligned: bool = False


class System(ABC):
    """A model whose readings depend on some unknowns.

    A subclass implements `factors`, and may set `estimates` and `positions`.

    Attributes:
        estimates: What the model can estimate, among ``"initial_state"``, ``"parameters"`` and
            ``"state"``. The first is the default.
        positions: The sites' coordinates, shaped ``(n, dim)``, or None if the model has no geometry.
    """

    estimates: tuple[str, ...] = ("state",)
    positions: np.ndarray | None = None

    site_grid: Grid | None = None
    reduction_record: dict[str, Any] | None = None  # what `Design.reduction` reports
    status_remark: str | None = None  # what the status of each design on this model must add

    @abstractmethod
    def factors(self, estimate: str) -> Any:
        """The derivatives `Z_i` of each site's readings with respect to the unknowns.

        Return an array shaped ``(sites, readings, unknowns)``, or ``(sites, unknowns)`` for one reading
        each. A sensor with noise variance `s` at site `i` then has the information ``Z_i' Z_i / s``.
        """

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return type(self).__name__

    @property
    def scenario_systems(self) -> tuple[System, ...]:
        """The models that one layout must serve, each with its own block of the information."""
        return (self,)

    @property
    def scenario_shares(self) -> np.ndarray | None:
        """The weight of each scenario in the mean score; None scores the worst."""
        return np.ones(1)

    def scenario_offers(self, offer: Callable[[System], Any]) -> list[Any]:
        """The candidates that `offer` makes for each scenario, checked to be the same ones."""
        return [offer(self)]

    def _compact_factors(self, estimate: str) -> np.ndarray | ProductFactors:
        """`factors`, checked. Built-in systems override this to keep large ones in product form."""
        return factor_array(self.factors(estimate), f"{self.name}.factors")

    def site_numbering(self, count: int) -> tuple[np.ndarray, int]:
        """The user's number for each of the `count` sites, and the length of that numbering."""
        return np.arange(count), count

    def site_positions(self, count: int | None = None) -> np.ndarray:
        """`positions`, checked, with no columns if there is no geometry."""
        if self.positions is None:
            return np.empty((count or 0, 0))
        return points_array(self.positions, "positions", count)

    def domain_cells(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The centres and volumes of the cells that tile the domain; None makes each site a cell."""
        return None

    def contains_points(self, points: np.ndarray) -> np.ndarray | None:
        """Which points lie in the domain; None if the model can be read only at its sites."""
        return None

    def time_span(self, estimate: str) -> tuple[float, float] | None:
        """When measuring starts and ends; None if the readings cannot be divided into stages."""
        return None

    def working_model(self, estimate: str, noise: float | None) -> System:
        """The system that a problem computes with: this one, or a reduced one with the same sites.

        `noise` is the sensors' least noise variance if they feed a Kalman filter, and otherwise None.
        """
        return self

    def prior_information(self, prior: Any, size: int) -> np.ndarray:
        """The user's prior, checked, as information about the `size` unknowns."""
        return semidefinite(prior, "prior", size)

    def filter_model(self, weight: Any = None) -> FilterModel:
        """The dynamics and process noise that a Kalman filter works with."""
        raise InvalidInputError(
            f"a Kalman filter needs dynamics, and this {self.name} has none; use an LTISystem"
        )

    def observed_factors(
        self, estimate: str, observation: ObservationOperator
    ) -> np.ndarray | ProductFactors:
        """The noise-free factors of the sensors in `observation`."""
        # A user's subclass of a built-in system may have replaced `factors`, and then that is what counts.
        compact = type(self).factors is CompactSystem.factors
        factors = (
            self._compact_factors(estimate) if compact else System._compact_factors(self, estimate)
        )
        rows = factors.rows if isinstance(factors, ProductFactors) else factors
        rows = self.pick_sites(observation, rows)
        return (
            dataclasses.replace(factors, rows=rows) if isinstance(factors, ProductFactors) else rows
        )

    def pick_sites(self, observation: ObservationOperator, rows: np.ndarray) -> np.ndarray:
        """What the sensors in `observation` read of an array with one entry per site."""
        if observation.points is not None:
            rows = rows[self.matching_sites(self.site_positions(len(rows)), observation.points)]
        if observation.mixing is not None:
            rows = (observation.mixing @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])
        return rows

    def matching_sites(self, positions: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The sites at `points`. A model with no mesh cannot interpolate, so each point must be a site."""
        from scipy.spatial import KDTree

        if not positions.shape[1]:
            raise InvalidInputError(
                f"points= needs a geometry, and this {self.name} has no positions"
            )
        if points.shape[1] != positions.shape[1]:
            raise InvalidInputError(
                f"points must be shaped (n, {positions.shape[1]}) for this {self.name}, not {points.shape}"
            )
        distance, rows = KDTree(positions).query(points)
        astray = np.flatnonzero(distance > 1e-6 * np.ptp(positions, axis=0).max())
        if astray.size:
            i = astray[0]
            raise InvalidInputError(
                f"point {i} at {points[i].tolist()} is not a site of this {self.name}; "
                f"the nearest is at {positions[rows[i]].tolist()}"
            )
        return rows


class CompactSystem(System):
    """A built-in system that computes its factors in compact form and multiplies them out on request."""

    @abstractmethod
    def _compact_factors(self, estimate: str) -> np.ndarray | ProductFactors: ...

    def factors(self, estimate: str) -> np.ndarray:
        """The factors `Z_i`, shaped ``(sites, readings, unknowns)``."""
        factors = self._compact_factors(one_of(estimate, "estimate", self.estimates))
        if isinstance(factors, ProductFactors):
            return (factors.rows @ factors.basis).transpose(1, 0, 2)
        return factors


def factor_array(value: Any, name: str) -> np.ndarray:
    """Factors from outside, checked and shaped ``(sites, readings, unknowns)``."""
    factors = real_array(value, name, (2, 3))
    if not factors.size:
        raise InvalidInputError(
            f"{name} is empty, with shape {factors.shape}; it needs a site and an unknown"
        )
    return factors[:, None] if factors.ndim == 2 else factors
