"""The base class of all sensor models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._checks import per_site, points_array, positive_array
from ..errors import InvalidInputError
from ..information import information_of
from ..systems.base import System, factor_array
from .candidates import Candidates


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

    def moved_to(self, points: np.ndarray, variance: np.ndarray, price: np.ndarray) -> SensorModel:
        """The same kind of sensor at other points."""
        raise InvalidInputError(
            f"{type(self).__name__} cannot be moved to other points; use point or patch sensors"
        )

    def make_offer(self, system: System, estimate: str) -> Candidates:
        """The candidates, checked."""
        name = type(self).__name__
        factors = factor_array(self.factors(system, estimate), f"{name}.factors")
        count, given = len(factors), self.positions(system)
        positions = (
            np.empty((count, 0))
            if given is None
            else points_array(given, f"{name}.positions", count)
        )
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
            raise InvalidInputError(
                "with a noise_covariance no candidate has factors of its own; use Problem.evaluate"
            )
        return information.factors(np.arange(information.count))

    def positions(self, system: System) -> np.ndarray | None:
        """The candidates' coordinates, or None if the system has no geometry."""
        positions = self._candidates(system, system.estimates[0]).positions
        return positions if positions.shape[1] else None

    def make_offer(self, system: System, estimate: str) -> Candidates:
        if type(self).factors is CompactSensors.factors:
            return self._candidates(system, estimate)
        return super().make_offer(system, estimate)
