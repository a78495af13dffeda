"""What sensors read of a system, and checks of what a system's own methods return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import frozen, real_array
from .._types import Floats
from ..errors import InvalidInputError
from ..linalg.gramian import ProductFactors
from .fisher import fisher_factors, sample_weights, stage_weights
from .precision import DOUBLE, column_errors, dependences


@dataclass(frozen=True, eq=False)
class ObservationOperator:
    """What a set of sensors reads.

    Attributes:
        points: Where the field is read, shaped ``(q, dim)``. None stands for the system's sites.
        mixing: A sparse ``(sensors, q)`` matrix whose rows average those readings. None leaves
            them apart.
        edges: The times that divide the horizon into stages. Each sensor is then listed once per
            stage, all of the first stage first.
        aligned: Whether each row of the factors must stand for the same reading at all sensors.
        times: When each sensor gives a separate reading. None means that it watches throughout.
        noise: The least noise variance of each sensor, or one for all, if it is known.
            Signals that are far weaker may be dropped.
    """

    points: Floats | None = None
    mixing: Any = None
    edges: Floats | None = None
    aligned: bool = False
    times: Floats | None = None
    noise: Floats | float | None = None

    def refuse_times(self, system: str, estimate: str) -> None:
        """For unknowns whose readings do not change in time."""
        if self.times is not None:
            raise InvalidInputError(
                f"times= has no meaning here: this {system} has no readings in time for "
                f"estimate={estimate!r}; leave it out"
            )

    def mixed(self, values: Floats) -> Floats:
        """From an entry per point to an entry per sensor."""
        return values if self.mixing is None else applied(self.mixing, values)

    def fisher_factors(self, g: Floats, times: Floats, discrete: bool) -> Floats:
        """The sensors' factors, from the sensitivities `g` at their points and at `times`."""
        g = self.mixed(g)
        weights = (sample_weights if discrete else stage_weights)(times, self.edges)
        return fisher_factors(g.__getitem__, len(g), g.shape[2], weights, self.aligned)


@dataclass(frozen=True, eq=False)
class NonlinearResponse:
    """A model at fixed points and times, as functions of its parameters.

    Attributes:
        readings: Gives an array shaped ``(points, times)``.
        sensitivities: Gives their derivatives, shaped ``(points, times, parameters)``.
        tabulated: Whether the model is known only within the span of its own times.
    """

    readings: Callable[[Floats], Floats]
    sensitivities: Callable[[Floats], Floats]
    tabulated: bool


def applied(matrix: Any, values: Floats) -> Floats:
    """A dense or sparse matrix times the first axis of `values`."""
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def expanded(factors: Floats | ProductFactors) -> Floats:
    """Factors in either form, as an array shaped ``(sites, readings, unknowns)``."""
    if isinstance(factors, ProductFactors):
        return (factors.rows @ factors.basis).transpose(1, 0, 2)
    return factors


def resampled(values: Floats, known: Floats, times: ArrayLike, axis: int = 0) -> Floats:
    """Linear interpolation along an axis, from the times `known` to `times`."""
    if np.array_equal(known, times):
        return values
    places = np.interp(np.asarray(times), known, np.arange(len(known)))
    left = places.astype(int)
    right = np.minimum(left + 1, len(known) - 1)
    share = (places - left).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return values.take(left, axis) * (1 - share) + values.take(right, axis) * share


def reading_times(given: ArrayLike | None) -> Floats | None:
    """A sensor's `times`, checked."""
    if given is None:
        return None
    times = np.atleast_1d(real_array(given, "times", (0, 1)))
    if not len(times) or (np.diff(times) <= 0).any():
        raise InvalidInputError(f"times must be one or more rising times, not {times}")
    return times


def times_within(given: ArrayLike, own: Floats) -> Floats:
    """Times that a model tabulated at the times `own` can be read at."""
    times = np.atleast_1d(real_array(given, "times", (0, 1)))
    slack = 1e-9 * np.abs(own).max()
    if (times < own[0] - slack).any() or (times > own[-1] + slack).any():
        raise InvalidInputError(
            f"times run from {times.min():g} to {times.max():g}; "
            f"keep them within the system's {own[0]:g} to {own[-1]:g}, its horizon"
        )
    return times


def factor_array(value: ArrayLike, name: str) -> Floats:
    """Factors from outside, checked and shaped ``(sites, readings, unknowns)``.

    If they have only single or half precision, a dependence that holds to it is made exact.
    """
    factors = real_array(value, name, (2, 3))
    if not factors.size:
        raise InvalidInputError(
            f"{name} is empty, with shape {factors.shape}; it needs a site and an unknown"
        )
    if (errors := column_errors(value, factors)).max() > DOUBLE:
        T = dependences(factors.reshape(-1, len(errors)), errors)
        factors = factors if T is None else frozen(factors @ T)
    return factors[:, None] if factors.ndim == 2 else factors


def sensitivity_array(value: ArrayLike | None, name: str, points: int, times: int) -> Floats:
    """Sensitivities from outside, checked. A large array of floats is not copied."""
    rule = f"{name} must return an array shaped (points, times, unknowns)"
    rule += f", here ({points}, {times}, m)"
    if value is None:
        raise InvalidInputError(f"{rule}, since the system has sensitivity_times, but gave None")
    if type(value) is np.ndarray and value.dtype == float and np.isfinite(value.sum()):
        g = value
    else:
        g = real_array(value, name)
    if g.ndim != 3 or g.shape[:2] != (points, times) or not g.shape[2]:
        raise InvalidInputError(f"{rule}, but gave the shape {g.shape}")
    return g
