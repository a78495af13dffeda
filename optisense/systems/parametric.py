"""Any function of position, time and parameters as a system."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_memory, frozen, one_of, points_array, real_array
from .._types import Floats, Mask
from .._warning import warn
from ..errors import InvalidInputError
from ..linalg.cholesky import triangle
from .calling import STYLES, Tabulator
from .compact import CompactSystem
from .differences import derivative
from .jitter import STRETCHES, doubtful, ties
from .observation import NonlinearResponse, ObservationOperator, resampled, times_within


class ParametricModel(CompactSystem):
    """``y = response(x, t, theta)``, for any function.

    A sensor at `x` has the information ``int g g' dt``, with ``g = dy/dtheta``.

    Args:
        response: By default it is called with `x` shaped ``(dim, n)`` and one time, and gives `n`
            values.
        theta: The nominal parameters.
        points: The candidate sites, shaped ``(n, dim)``; a flat list lies on a line.
        times: Increasing times, over which the trapezoid rule integrates. A single time is one
            reading.
        jacobian: Called like `response`, it gives `g`, with one more axis for the parameters.
            Without it, `g` comes from central differences, which warn of a kink.
        vectorized: What one call takes. ``False``: one point and one time. ``"points"``: all points
            and one time. ``"times"``: one point and all times. ``"both"``: all points and all
            times, giving a table. ``"broadcast"``: `x` shaped ``(dim, n)`` and `t` shaped ``(n,)``,
            in pairs. ``"auto"`` is ``"points"``, checked against single points, or ``False`` for a
            function that takes no arrays.
        discrete: Whether each time is a separate reading, so that ``g g'`` is summed instead of
            integrated.
        domain: ``domain(x)`` is true where a sensor may be. By default, footprints and paths keep
            to the bounding box of `points`.

    Attributes:
        theta: The nominal parameters, or None for given sensitivities that came without them.
        times: The times of the readings.

    Examples:
        The height and the decay rate of a profile are best found at 0 and at one decay length.

        >>> import numpy as np
        >>> import optisense as osn
        >>> def profile(x, t, theta):
        ...     return theta[0] * np.exp(-theta[1] * x[0])
        >>> model = osn.ParametricModel(profile, [1, 2], np.linspace(0, 2, 21), times=0)
        >>> sorted(osn.select(model, 2).positions[:, 0].tolist())
        [0.0, 0.5]
    """

    estimates = ("parameters",)
    positions: Floats
    theta: Any

    _response: Tabulator | None = None
    _jacobian: Tabulator | None = None
    _domain: Tabulator | None = None
    _stretch = 1.0  # of the steps of differences; only a replica has another

    def __init__(
        self,
        response: Callable[..., Any],
        theta: ArrayLike,
        points: ArrayLike,
        times: ArrayLike,
        jacobian: Callable[..., Any] | None = None,
        *,
        vectorized: str | bool = "auto",
        discrete: bool = False,
        domain: Callable[..., Any] | None = None,
    ) -> None:
        self._sample_at(points, times, discrete)
        self.theta = _vector(theta, "theta")
        style = one_of(vectorized, "vectorized", STYLES)
        self._response = Tabulator(
            _function(response, "response", "x, t, theta"), "response", style
        )
        if jacobian is not None:
            jacobian = _function(jacobian, "jacobian", "x, t, theta")
            self._jacobian = Tabulator(jacobian, "jacobian", style, len(self.theta))
        if domain is not None:
            inside = _function(domain, "domain", "x")
            self._domain = Tabulator(lambda x, t, theta: inside(x), "domain", style and "auto")
        self._nominal = self._readings(self._checked(self.positions), self.times, self.theta)

    @classmethod
    def from_sensitivities(
        cls,
        g: ArrayLike,
        points: ArrayLike,
        times: ArrayLike,
        *,
        theta: ArrayLike | None = None,
        discrete: bool = False,
    ) -> ParametricModel:
        """A model from sensitivities computed elsewhere, shaped ``(times, points, parameters)``.

        It can be read only at `points`. `theta` is kept for the record.
        """
        model = cls.__new__(cls)
        model._sample_at(points, times, discrete)
        g, wanted = real_array(g, "g"), (len(model.times), len(model.positions))
        if g.ndim != 3 or g.shape[:2] != wanted or not g.size:
            raise InvalidInputError(
                f"g must be shaped (times, points, parameters), here ({wanted[0]}, {wanted[1]}, "
                f"m), but has shape {g.shape}"
            )
        model.theta = None if theta is None else _vector(theta, "theta")
        if theta is not None and len(model.theta) != g.shape[2]:
            raise InvalidInputError(
                f"theta has {len(model.theta)} entries, but g has {g.shape[2]} parameters"
            )
        model._at_sites = g.transpose(1, 0, 2)
        return model

    def _sample_at(self, points: ArrayLike, times: ArrayLike, discrete: bool) -> None:
        self.positions = points_array(points, "points", doubt=True)
        self.times = _vector(times, "times")
        check_memory(8 * len(self.positions) * len(self.times), "the grid of points and times")
        self.discrete = self.discrete_readings = one_of(discrete, "discrete", (False, True))
        if (back := np.flatnonzero(np.diff(self.times) <= 0)).size:
            earlier, later = self.times[back[0] : back[0] + 2]
            raise InvalidInputError(
                f"times must increase, but {earlier:g} is followed by {later:g}"
            )

    def sensitivity_times(self, estimate: str) -> Floats:
        """The model's `times`."""
        return self.times

    def sensitivities_at(self, estimate: str, points: ArrayLike, times: ArrayLike | None) -> Floats:
        """`g`, shaped ``(points, times, parameters)``. Given ones are interpolated in time."""
        points = points_array(points, "points")
        times = self.times if times is None else _vector(times, "times")
        if np.array_equal(times, self.times) and np.array_equal(points, self.positions):
            return self._at_sites
        if self._response is None:
            g = self._at_sites[self.matching_sites(self.positions, points)]
            return resampled(g, self.times, times_within(times, self.times), axis=1)
        return self._derivatives(self._checked(points), times, self.theta, self._errors)

    # The shortcut holds for this class's own `sensitivities_at`.
    observed_factors = CompactSystem.observed_factors

    def nonlinear_response(self, points: Floats, times: Floats) -> NonlinearResponse | None:
        if self._response is None:
            return None
        return NonlinearResponse(
            lambda theta: self._readings(points, times, theta),
            lambda theta: self._derivatives(points, times, theta, np.zeros(len(theta))),
            tabulated=False,
        )

    def response_at(self, points: Floats, theta: Floats) -> Floats:
        """The readings at the model's own times, shaped ``(points, times)``.

        :meta private:
        """
        return self._readings(points, self.times, theta)

    def _readings(self, points: Floats, times: Floats, theta: Floats) -> Floats:
        if self._response is None:
            raise InvalidInputError(
                "a model made from sensitivities has no response; "
                "use ParametricModel(response, theta, points, times)"
            )
        return self._response(points, times, np.asarray(theta, dtype=float))[..., 0]

    @cached_property
    def _at_sites(self) -> Floats:
        g = self._derivatives(self.positions, self.times, self.theta, self._errors, self._nominal)
        return frozen(g)

    def _derivatives(
        self,
        points: Floats,
        times: Floats,
        theta: Floats,
        errors: Floats,
        centre: Floats | None = None,
    ) -> Floats:
        """`g` at `theta`, where the readings are `centre`. `errors` is raised to those met."""
        if self._jacobian is not None:
            return self._jacobian(points, times, theta)
        readings = partial(self._readings, points, times)
        centre = readings(theta) if centre is None else centre
        g = np.empty((*centre.shape, len(theta)))
        for j in range(len(theta)):
            g[..., j], error, kinks = derivative(readings, theta, centre, j, self._stretch)
            errors[j] = max(errors[j], error)
            # Replicas and fits take differences too, but the design rests on the nominal ones.
            if theta is self.theta and self._stretch == 1 and j not in self._kinked and kinks.any():
                _warn_of_kinks(kinks, points, times, j, theta[j])
                self._kinked.add(j)
        return g

    @cached_property
    def _kinked(self) -> set[int]:
        """The parameters whose kinks the user has been told of."""
        return set()

    @cached_property
    def _errors(self) -> Floats:
        """For each parameter, the largest relative error of the differences taken so far."""
        return np.zeros(len(self.theta))

    @property
    def difference_error(self) -> float | None:  # type: ignore[override]
        """The largest of `_errors`; None where the user gives the derivatives.

        :meta private:
        """
        if self._response is None or self._jacobian is not None:
            return None
        return float(self._errors.max())

    def replica(self, stretch: float) -> ParametricModel:
        return self._replicas.get(stretch) or self._stretched(stretch)

    def _stretched(self, stretch: float) -> ParametricModel:
        other = copy.copy(self)
        other._stretch = stretch
        for cached in ("_at_sites", "_errors", "replicas"):
            vars(other).pop(cached, None)
        return other

    @cached_property
    def _replicas(self) -> dict[float, ParametricModel]:
        """The same model with other steps, for each of `STRETCHES`.

        :meta private:
        """
        return {stretch: self._stretched(stretch) for stretch in STRETCHES}

    def _checked(self, points: Floats) -> Floats:
        self._check_dimension(self.positions, points)
        inside = None if self._domain is None else self.contains_points(points)
        if inside is not None and not inside.all():
            i = inside.argmin()
            raise InvalidInputError(
                f"point {i} at {points[i].tolist()} is outside the domain; move or remove it"
            )
        return points

    def contains_points(self, points: Floats) -> Mask | None:
        """Which points lie in `domain`, or else in the bounding box of the sites."""
        if self._response is None:
            return None
        if self._domain is not None and len(points):
            return self._domain(points, self.times[:1], self.theta)[:, 0, 0] != 0
        low, high = self.positions.min(axis=0), self.positions.max(axis=0)
        slack = 1e-9 * (high - low) + 1e-15 * np.abs(high)
        return ((points >= low - slack) & (points <= high + slack)).all(axis=1)

    def compact_factors(self, estimate: str, observation: ObservationOperator) -> Floats:
        """Factors in which parameters that only jitter separates are exactly dependent.

        :meta private:
        """
        factors = self._raw_factors(observation)
        if self._stretch != 1 or (error := self.difference_error) is None:
            return factors
        whole = triangle(factors.reshape(-1, len(self.theta)))
        T = ties(whole, self._replicated(observation)) if doubtful(whole, error) else None
        return factors if T is None else factors @ T

    def _replicated(self, observation: ObservationOperator) -> Iterator[Floats]:
        for replica in self._replicas.values():
            # Differences that do not settle at these steps show nothing.
            with suppress(InvalidInputError):
                yield replica._raw_factors(observation).reshape(-1, len(self.theta))

    def _raw_factors(self, observation: ObservationOperator) -> Floats:
        g = self.sampled_sensitivities(observation.points)
        return observation.fisher_factors(g, self.times, self.discrete)


def _warn_of_kinks(kinks: Mask, points: Floats, times: Floats, j: int, value: float) -> None:
    i, k = np.argwhere(kinks)[0]
    more = f" (and at {kinks.sum() - 1} more)" if kinks.sum() > 1 else ""
    warn(
        f"the response has a kink in theta[{j}] = {value:g} at x={points[i].tolist()}, "
        f"t={times[k]:g}{more}, so its derivative there is the mean of two slopes, which holds on "
        f"neither side; leave out that point or time, move theta[{j}] a little, or pass jacobian="
    )


def _vector(value: ArrayLike, name: str) -> Floats:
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
