"""The base class of all sensor models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import index_array, per_site, points_array, positive_array
from ..errors import InvalidInputError
from ..information import Information, information_of
from ..systems.base import Probe, System, factor_array


@dataclass(frozen=True, eq=False)
class Candidates:
    """Everything that a sensor model offers on a system, one entry per row of `information`.

    `indices` are the user's numbers, out of `n_numbers`. With `edges`, the candidates are listed once for
    each stage between those times. With `caps`, a design is a density with these upper limits. With a
    `motion`, a design is a set of paths, and the listed candidates only stand for vehicles at rest.
    `names` maps the user's numbers to the sites' names.
    """

    information: Information
    indices: np.ndarray
    positions: np.ndarray
    n_numbers: int
    variance: np.ndarray
    price: np.ndarray
    edges: np.ndarray | None = None
    caps: np.ndarray | None = None
    probe: Probe | None = None
    motion: Any = None
    grades: tuple[str, ...] = ()
    names: Mapping[int, str] | None = None

    @property
    def stages(self) -> int:
        return 1 if self.edges is None else len(self.edges) - 1

    @property
    def width(self) -> int:
        """The number of candidates in a stage."""
        return len(self.indices) // self.stages

    @property
    def kind(self) -> str:
        """What a design on these candidates is."""
        return "paths" if self.motion is not None else "subset" if self.caps is None else "density"

    @property
    def n_sites(self) -> int:
        """The number of places. A stage lists them once for each grade."""
        return self.width // (len(self.grades) or 1)

    def sites(self, indices: Any, name: str) -> np.ndarray:
        """The first rows of the sites that the user calls `indices`."""
        indices, known = index_array(indices, name), self.indices[: self.n_sites]
        rows = np.searchsorted(known, indices).clip(max=len(known) - 1)
        if (missing := indices[known[rows] != indices]).size:
            last = self.n_numbers - 1
            reason = "is masked" if missing[0] <= last else f"is outside the range 0 to {last}"
            raise InvalidInputError(f"{name}: {missing[0]} {reason}, so it is not a candidate")
        return rows

    def rows(self, indices: Any, stages: Any = None, grades: Any = None, name: str = "indices") -> np.ndarray:
        """The rows of the candidates that the user calls `indices`, in the given stages or else in all."""
        indices = rows = self.sites(indices, name)
        if len(rows) and (grades is not None or len(self.grades) > 1):
            given = np.atleast_1d(np.asarray(grades, dtype=object))
            if len(given) not in (1, len(rows)) or not set(given) <= set(self.grades):
                raise InvalidInputError(
                    f"grades must name one of the sensors' grades {list(self.grades)} for each index"
                )
            rows = rows + self.n_sites * np.array([self.grades.index(grade) for grade in given])
        if stages is None:
            rows = (rows + self.width * np.arange(self.stages)[:, None]).ravel()
        else:
            stages = index_array(stages, "stages")
            if stages.shape != indices.shape or stages.max(initial=0) >= self.stages:
                raise InvalidInputError(f"stages must give each index a number from 0 to {self.stages - 1}")
            rows = rows + self.width * stages
        values, counts = np.unique(rows, return_counts=True)
        if (counts > 1).any():
            repeated = self.indices[values[counts > 1][0]]
            raise InvalidInputError(f"{name}: {repeated} is repeated; a site takes one sensor")
        return rows


class SensorModel(ABC):
    """A kind of sensor: it turns a system into a list of candidates.

    A subclass implements `factors`, and may override `positions`. Its attribute `price`, one number
    or one per candidate, is what a `Budget` counts; without it each sensor costs 1.
    """

    @abstractmethod
    def factors(self, system: System, estimate: str) -> Any:
        """The factors `Z_i` of the candidates' information ``M_i = Z_i' Z_i``, noise included.

        Return an array shaped ``(candidates, readings, unknowns)`` or ``(candidates, unknowns)``, usually
        made from ``system.factors(estimate)``.
        """

    def positions(self, system: System) -> Any:
        """The candidates' coordinates, shaped ``(candidates, dim)``, or None."""
        return None

    def _moved(self, points: np.ndarray, variance: np.ndarray, price: np.ndarray) -> SensorModel:
        """The same kind of sensor at other points."""
        raise InvalidInputError(f"{type(self).__name__} cannot be moved to other points; use point or patch sensors")

    def _offer(self, system: System, estimate: str) -> Candidates:
        """The candidates, checked."""
        name = type(self).__name__
        factors = factor_array(self.factors(system, estimate), f"{name}.factors")
        count, given = len(factors), self.positions(system)
        positions = np.empty((count, 0)) if given is None else points_array(given, f"{name}.positions", count)
        ones, indices = np.ones(count), np.arange(count)
        price = positive_array(getattr(self, "price", 1.0), f"{name}.price", zero=True)
        price = per_site(price, f"{name}.price", indices, count)
        return Candidates(information_of(factors, ones), indices, positions, count, ones, price)


class CompactSensors(SensorModel):
    """A built-in sensor model, which makes its candidates directly and lists their factors on request."""

    @abstractmethod
    def _candidates(self, system: System, estimate: str) -> Candidates: ...

    def factors(self, system: System, estimate: str) -> np.ndarray:
        """The factors `Z_i`, noise included, shaped ``(candidates, readings, unknowns)``."""
        information = self._candidates(system, estimate).information
        if not information.additive:
            raise InvalidInputError("with a noise_covariance no candidate has factors of its own; use Problem.evaluate")
        return information.factors(np.arange(information.count))

    def positions(self, system: System) -> np.ndarray | None:
        """The candidates' coordinates, or None if the system has no geometry."""
        positions = self._candidates(system, system.estimates[0]).positions
        return positions if positions.shape[1] else None

    def _offer(self, system: System, estimate: str) -> Candidates:
        if type(self).factors is CompactSensors.factors:
            return self._candidates(system, estimate)
        return super()._offer(system, estimate)
