"""A system together with its Gaussian prior, whose sensors are described by their covariances."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from .._types import Floats
from ..errors import InvalidInputError
from ..gaussian.readings import GaussianReadings, Weight
from .base import System
from .observation import ObservationOperator


class GaussianModel(System):
    """What a problem computes with when no matrix over the unknowns is to be formed.

    `System.gaussian_model` makes it, and it has that system's sites and domain.

    Attributes:
        n_unknowns: The number of values that describe the unknown field.
    """

    n_unknowns: int

    @abstractmethod
    def readings(self, observation: ObservationOperator) -> GaussianReadings:
        """The law of the noise-free readings of the sensors in `observation`."""

    @abstractmethod
    def mean_weight(self, weight: Any) -> Weight:
        """The `W` that makes ``trace(W P)`` a mean variance, from the user's weight or None."""

    @abstractmethod
    def trace_weight(self) -> Weight:
        """The `W` that makes ``trace(W P)`` the value of a plain `AOptimality`."""

    @abstractmethod
    def prior_logdet(self) -> float:
        """``log det P``. If there is none, an error says so and points to `InformationGain`."""

    @abstractmethod
    def prior_mean(self, given: Any = None) -> Floats:
        """The unknowns' mean: the system's own, or a given number, array or function."""

    @abstractmethod
    def mean_readings(self, observation: ObservationOperator, mean: Floats) -> Floats:
        """The noise-free readings if the unknowns equal `mean`, shaped ``(sensors, depth)``."""

    def condensed(self, observation: ObservationOperator, samples: Floats, times: Floats) -> Floats:
        """The `depth` readings of a continuous watch, from series sampled along the last axis."""
        raise InvalidInputError(
            "these sensors do not watch continuously, so their readings take no times; "
            "give one value for each reading, or place PointSensors(times=...)"
        )

    @abstractmethod
    def as_field(self, values: Floats, deviation: bool = False) -> Floats:
        """Values of the unknowns, along the last axis, at all nodes or on the user's grid.

        Masked cells get NaN. Nodes with a boundary value get that, or for a `deviation` 0.
        """
