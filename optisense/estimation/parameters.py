"""How a layout's readings depend on unknowns whose sensitivities a system gives in time."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError
from ..systems.fisher import sample_weights, stage_weights
from ..systems.observation import applied, times_within
from .layout import Layout, checked_times


def has_response(layout: Layout) -> bool:
    """Whether the readings are a series in time that the system can compute."""
    problem = layout.problem
    timed = problem.system.sampled_times(problem.estimate) is not None
    return timed and problem.offer.observation is not None


class Response:
    """The readings at `times`, shaped ``(times, channels)``, as a function of the parameters.

    Attributes:
        linear: Whether there are only sensitivities, so that readings are deviations from the
            nominal ones.
        spans: The quadrature weights, shaped ``(stages, times)``.
    """

    def __init__(self, layout: Layout, times: Any) -> None:
        problem, observation = layout.problem, layout.observation
        system, own = problem.system, problem.system.sampled_times(problem.estimate)
        self._system, self._estimate = system, problem.estimate
        self.times = own if times is None else checked_times(times)
        if observation is None:
            self._points, self._mixing = self._waypoints(layout.design), None
        else:
            used = np.unique(observation.mixing.indices)
            points = system.site_positions() if observation.points is None else observation.points
            self._points, self._mixing = points[used], observation.mixing[:, used]
        self._model = system.nonlinear_response(self._points, self.times)
        self.linear = self._model is None
        if self.linear or self._model.tabulated or observation is None:
            times_within(self.times, own)
        discrete = system.discrete_readings or layout.own_times() is not None
        if len(self.times) == 1 < len(own) and not discrete:
            raise InvalidInputError(
                "the noise of a sample follows from the spacing of times, so give at least two"
            )
        weights = sample_weights if discrete else stage_weights
        self.spans = weights(self.times, problem.offer.edges)

    def _waypoints(self, design: Any) -> Floats:
        """Where each vehicle is at the first time, then at the second, and so on."""
        along = np.apply_along_axis(
            lambda x: np.interp(self.times, design.times, x), 1, design.trajectories
        )
        return np.concatenate(along.swapaxes(0, 1))

    def __call__(self, theta: Floats) -> Floats:
        return self._read(self._model.readings(theta)[..., None])[..., 0]

    def jacobian(self, theta: Floats | None = None) -> Floats:
        """Shaped ``(times, channels, parameters)``; by default at the nominal parameters."""
        system = self._system
        if self.linear:
            g = system.sampled_sensitivities(self._points, self._estimate, self.times)
        else:
            g = self._model.sensitivities(system.theta if theta is None else theta)
        return self._read(g)

    def _read(self, field: Floats) -> Floats:
        """From ``(points, times, n)`` to ``(times, channels, n)``."""
        if self._mixing is not None:
            return applied(self._mixing, field).swapaxes(0, 1)
        # Each waypoint is read only at its own time.
        steps = np.arange(len(self.times))
        return field.reshape(len(steps), -1, *field.shape[1:])[steps, :, steps]
