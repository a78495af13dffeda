"""Any function of position, time and parameters as a system."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import check_memory, frozen, one_of, points_array, real_array
from ..errors import InvalidInputError
from ..linalg.cholesky import triangle
from ..linalg.gramian import ProductFactors
from .base import CompactSystem, ObservationOperator
from .calling import STYLES, Tabulator
from .differences import derivative
from .fisher import fisher_factors, sample_weights, stage_weights
from .jitter import STRETCHES, doubtful, ties


class ParametricModel(CompactSystem):
    """``y = response(x, t, theta)``: a sensor at `x` has the information ``int g g' dt``, with ``g = dy/dtheta``.

    Args:
        response: By default it is called with `x` shaped ``(dim, n)`` and one time, and gives `n` values.
        theta: The nominal parameters.
        points: The candidate sites, shaped ``(n, dim)``; a flat list lies on a line.
        times: Increasing times, over which the trapezoid rule integrates. A single time is one reading.
        jacobian: Called like `response`, it gives `g`, with one more axis for the parameters. Without it,
            `g` comes from central differences.
        vectorized: What one call takes. ``False``: one point and one time. ``"points"``: all points and one
            time. ``"times"``: one point and all times. ``"both"``: all points and all times, giving a table.
            ``"broadcast"``: `x` shaped ``(dim, n)`` and `t` shaped ``(n,)``, in pairs. ``"auto"`` is
            ``"points"``, checked against single points, or ``False`` for a function that takes no arrays.
        discrete: Whether each time is a separate reading, so that ``g g'`` is summed instead of integrated.
        domain: ``domain(x)`` is true where a sensor may be. By default, footprints and paths keep to the
            bounding box of `points`.

    Attributes:
        theta: The nominal parameters, or None for given sensitivities that came without them.
        times: The times of the readings.
    """

    estimates = ("parameters",)
    positions: np.ndarray
    theta: Any

    response_function: Tabulator | None = None
    _jacobian: Tabulator | None = None
    _domain: Tabulator | None = None
    _stretch = 1.0  # of the steps of differences; only a replica has another

    def __init__(
        self,
        response: Callable[..., Any],
        theta: Any,
        points: Any,
        times: Any,
        jacobian: Callable[..., Any] | None = None,
        *,
        vectorized: str | bool = "auto",
        discrete: bool = False,
        domain: Callable[..., Any] | None = None,
    ) -> None:
        self._sample_at(points, times, discrete)
        self.theta = _vector(theta, "theta")
        style = one_of(vectorized, "vectorized", STYLES)
        self.response_function = Tabulator(
            _function(response, "response", "x, t, theta"), "response", style
        )
        if jacobian is not None:
            jacobian = _function(jacobian, "jacobian", "x, t, theta")
            self._jacobian = Tabulator(jacobian, "jacobian", style, len(self.theta))
        if domain is not None:
            inside = _function(domain, "domain", "x")
            self._domain = Tabulator(lambda x, t, theta: inside(x), "domain", style and "auto")
        self._nominal = self.response_at(self._checked(self.positions), self.theta)

    @classmethod
    def from_sensitivities(
        cls, g: Any, points: Any, times: Any, *, theta: Any = None, discrete: bool = False
    ) -> ParametricModel:
        """A model from sensitivities computed elsewhere, shaped ``(times, points, parameters)``.

        It can be read only at `points`. `theta` is kept for the record.
        """
        model = cls.__new__(cls)
        model._sample_at(points, times, discrete)
        g, wanted = real_array(g, "g"), (len(model.times), len(model.positions))
        if g.ndim != 3 or g.shape[:2] != wanted or not g.size:
            raise InvalidInputError(
                f"g must be shaped (times, points, parameters), here ({wanted[0]}, {wanted[1]}, m), "
                f"but has shape {g.shape}"
            )
        model.theta = None if theta is None else _vector(theta, "theta")
        if theta is not None and len(model.theta) != g.shape[2]:
            raise InvalidInputError(
                f"theta has {len(model.theta)} entries, but g has {g.shape[2]} parameters"
            )
        model._at_sites = g.transpose(1, 0, 2)
        return model

    def _sample_at(self, points: Any, times: Any, discrete: bool) -> None:
        self.positions, self.times = points_array(points, "points"), _vector(times, "times")
        check_memory(8 * len(self.positions) * len(self.times), "the grid of points and times")
        self.discrete = one_of(discrete, "discrete", (False, True))
        if (back := np.flatnonzero(np.diff(self.times) <= 0)).size:
            earlier, later = self.times[back[0] : back[0] + 2]
            raise InvalidInputError(
                f"times must increase, but {earlier:g} is followed by {later:g}"
            )

    def response_at(self, points: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The readings, shaped ``(points, times)``."""
        if self.response_function is None:
            raise InvalidInputError(
                "a model made from sensitivities has no response; use ParametricModel(response, theta, points, times)"
            )
        return self.response_function(points, self.times, np.asarray(theta, dtype=float))[..., 0]

    def sampled_sensitivities(self, points: np.ndarray | None = None) -> np.ndarray:
        """`g`, shaped ``(points, times, parameters)``."""
        if points is None or np.array_equal(points, self.positions):
            return self._at_sites
        if self.response_function is None:
            return self._at_sites[self.matching_sites(self.positions, points)]
        return self.differentiate(self._checked(points))

    @cached_property
    def _at_sites(self) -> np.ndarray:
        return frozen(self.differentiate(self.positions))

    def differentiate(self, points: np.ndarray) -> np.ndarray:
        if self._jacobian is not None:
            return self._jacobian(points, self.times, self.theta)
        centre = self._nominal if points is self.positions else self.response_at(points, self.theta)
        g = np.empty((*centre.shape, len(self.theta)))
        for j in range(len(self.theta)):
            g[..., j], error = derivative(
                lambda theta: self.response_at(points, theta), self.theta, centre, j, self._stretch
            )
            self._errors[j] = max(self._errors[j], error)
        return g

    @cached_property
    def _errors(self) -> np.ndarray:
        """For each parameter, the largest relative error of the differences taken so far."""
        return np.zeros(len(self.theta))

    @property
    def difference_error(self) -> float | None:
        """The largest of `_errors`; None where the user gives the derivatives."""
        return (
            None
            if self.response_function is None or self._jacobian is not None
            else float(self._errors.max())
        )

    @cached_property
    def replicas(self) -> dict[float, ParametricModel]:
        """The same model with other steps, for each of `STRETCHES`."""
        replicas = {stretch: copy.copy(self) for stretch in STRETCHES}
        for stretch, replica in replicas.items():
            replica._stretch = stretch
            for cached in ("_at_sites", "_errors"):
                vars(replica).pop(cached, None)
        return replicas

    def _checked(self, points: np.ndarray) -> np.ndarray:
        dim = self.positions.shape[1]
        if points.shape[1] != dim:
            raise InvalidInputError(
                f"points must be shaped (n, {dim}) for this {self.name}, not {points.shape}"
            )
        inside = None if self._domain is None else self.contains_points(points)
        if inside is not None and not inside.all():
            i = inside.argmin()
            raise InvalidInputError(
                f"point {i} at {points[i].tolist()} is outside the domain; move or remove it"
            )
        return points

    def contains_points(self, points: np.ndarray) -> np.ndarray | None:
        if self.response_function is None:
            return None
        if self._domain is not None and len(points):
            return self._domain(points, self.times[:1], self.theta)[:, 0, 0] != 0
        low, high = self.positions.min(axis=0), self.positions.max(axis=0)
        slack = 1e-9 * (high - low) + 1e-15 * np.abs(high)
        return ((points >= low - slack) & (points <= high + slack)).all(axis=1)

    def time_span(self, estimate: str) -> tuple[float, float] | None:
        return (float(self.times[0]), float(self.times[-1])) if len(self.times) > 1 else None

    def _compact_factors(self, estimate: str) -> np.ndarray:
        return self._factors(ObservationOperator())

    def observed_factors(
        self, estimate: str, observation: ObservationOperator
    ) -> np.ndarray | ProductFactors:
        if type(self).factors is not CompactSystem.factors:
            return super().observed_factors(estimate, observation)
        return self._factors(observation)

    def _factors(self, observation: ObservationOperator) -> np.ndarray:
        """The sensors' factors, in which parameters that only jitter separates are exactly dependent."""
        factors = self._raw_factors(observation)
        if self._stretch != 1 or (error := self.difference_error) is None:
            return factors
        whole = triangle(factors.reshape(-1, len(self.theta)))
        T = ties(whole, self._replicated(observation)) if doubtful(whole, error) else None
        return factors if T is None else factors @ T

    def _replicated(self, observation: ObservationOperator) -> Iterator[np.ndarray]:
        for replica in self.replicas.values():
            with suppress(
                InvalidInputError
            ):  # differences that do not settle at these steps show nothing
                yield replica._raw_factors(observation).reshape(-1, len(self.theta))

    def _raw_factors(self, observation: ObservationOperator) -> np.ndarray:
        g = self.sampled_sensitivities(observation.points)
        if observation.mixing is not None:
            g = (observation.mixing @ g.reshape(len(g), -1)).reshape(-1, *g.shape[1:])
        weights = (sample_weights if self.discrete else stage_weights)(
            self.times, observation.edges
        )
        return fisher_factors(g.__getitem__, len(g), g.shape[2], weights, observation.aligned)


def _vector(value: Any, name: str) -> np.ndarray:
    vector = np.atleast_1d(real_array(value, name, (0, 1)))
    if not vector.size:
        raise InvalidInputError(f"{name} is empty; it needs at least one number")
    return vector


def _function(value: Any, name: str, arguments: str) -> Callable[..., Any]:
    if not callable(value):
        raise InvalidInputError(
            f"{name} must be a function of ({arguments}), not {type(value).__name__}"
        )
    return value
