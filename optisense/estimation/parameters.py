"""How a layout's readings depend on the parameters of a PDE system or a `ParametricModel`."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..errors import InvalidInputError
from ..systems.base import CompactSystem
from ..systems.fisher import sample_weights, stage_weights
from ..systems.parametric import ParametricModel
from ..systems.pde.equations import Equations
from ..systems.pde.stepping import integrate
from ..systems.pde.system import MeshSystem
from .layout import Layout, checked_times


def has_response(layout: Layout) -> bool:
    """Whether the readings are a series in time that the system can compute."""
    problem = layout.problem
    return (
        problem.estimate == "parameters"
        and isinstance(problem.system, MeshSystem | ParametricModel)
        and type(problem.system).factors is CompactSystem.factors
        and problem.offer.observation is not None
    )


class Response:
    """The readings at `times`, shaped ``(times, channels)``, as a function of the parameters.

    Attributes:
        linear: Whether there are only sensitivities, so that readings are deviations from the nominal ones.
        spans: The quadrature weights, shaped ``(stages, times)``.
    """

    def __init__(self, layout: Layout, times: Any) -> None:
        from scipy import sparse

        design: Any = layout.design
        system, observation = layout.problem.system, layout.observation
        self.times = system.times if times is None else checked_times(times)
        self._meshed = isinstance(system, MeshSystem)
        self.linear = not self._meshed and system.response_function is None
        self._system, self._tabulated = system, self._meshed or self.linear
        discrete = getattr(system, "discrete", False) and observation is not None
        if times is not None:
            self._check(system.times, discrete, self._tabulated or observation is None)
        self.spans = (sample_weights if discrete else stage_weights)(
            self.times, layout.problem.offer.edges
        )
        self._moving = observation is None
        if observation is None:
            along = np.apply_along_axis(
                lambda x: np.interp(self.times, design.times, x), 1, design.trajectories
            )
            points, mixing = (
                np.concatenate(along.swapaxes(0, 1)),
                sparse.identity(len(along) * len(self.times)),
            )
        else:
            used = np.unique(observation.mixing.indices)
            points, mixing = (
                (system.positions if observation.points is None else observation.points)[used],
                observation.mixing[:, used],
            )
        self._points, self._reader = (
            points,
            mixing @ system.interpolation(points) if self._meshed else mixing,
        )

    def _check(self, own: np.ndarray, discrete: bool, bounded: bool) -> None:
        times, slack = self.times, 1e-9 * np.abs(own).max()
        if bounded and (times[0] < own[0] - slack or times[-1] > own[-1] + slack):
            raise InvalidInputError(
                f"times run from {times[0]:g} to {times[-1]:g}; keep them within the system's {own[0]:g} to {own[-1]:g}"
            )
        if len(times) == 1 < len(own) and not discrete:
            raise InvalidInputError(
                "the noise of a sample follows from the spacing of times, so give at least two"
            )

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        return self._read(
            self._at(theta).response_at(None if self._meshed else self._points, theta)[..., None]
        )[..., 0]

    def jacobian(self, theta: np.ndarray | None = None) -> np.ndarray:
        """Shaped ``(times, channels, parameters)``; by default at the nominal parameters."""
        system = self._system
        if not self._tabulated:
            return self._read(
                self._at(system.theta if theta is None else theta).differentiate(self._points)
            )
        if theta is None:
            return self._read(system.sampled_sensitivities(None if self._meshed else self._points))
        return self._read(
            integrate(
                Equations(system.equation, theta, derive=True),
                system.horizon,
                len(system.times) - 1,
            )
        )

    def _at(self, theta: np.ndarray) -> Any:
        if self._tabulated:
            return self._system
        system = copy.copy(self._system)
        system.theta, system.times = theta, self.times
        return system

    def _read(self, field: np.ndarray) -> np.ndarray:
        """From ``(points, times, n)`` to ``(times, channels, n)``."""
        read = (
            (self._reader @ field.reshape(len(field), -1))
            .reshape(-1, *field.shape[1:])
            .swapaxes(0, 1)
        )
        if self._tabulated:
            read = resampled(read, self._system.times, self.times)
        if not self._moving:
            return read
        steps = np.arange(len(read))
        return read.reshape(len(read), len(read), -1, read.shape[-1])[steps, steps]


def resampled(values: np.ndarray, known: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Linear interpolation along the first axis."""
    if np.array_equal(known, times):
        return values
    places = np.interp(times, known, np.arange(len(known)))
    left = places.astype(int)
    share = (places - left).reshape(-1, *[1] * (values.ndim - 1))
    return values[left] * (1 - share) + values[np.minimum(left + 1, len(known) - 1)] * share
