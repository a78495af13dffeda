"""A plant and its steady-state Kalman filter, as exact recursions from one sample to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..engines.feedthrough import Decorrelated
from ..engines.kalman import Filter
from ..linalg.riccati import FilterModel
from ..linalg.stiff import discretise


def propagate(F: np.ndarray, start: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """``x[k+1] = F x[k] + inputs[k]`` from ``x[0] = start``, for inputs shaped ``(steps, ..., n)``.

    With a filter's `loop` as `F`, and its gain times the readings as `inputs`, these are its
    estimates.
    """
    path = np.empty((len(inputs) + 1, *inputs.shape[1:]))
    path[0] = start
    for k, push in enumerate(inputs):
        path[k + 1] = path[k] @ F.T + push
    return path


def with_mean_noise(model: FilterModel, step: float, span: float) -> tuple[np.ndarray, np.ndarray]:
    """`discretise` for the state followed by the mean process noise over the last `span`."""
    states, inputs = model.B.shape
    F, Q = (np.pad(X, (0, inputs)) for X in discretise(model.A, model.A, model.Q, step))
    # The two share the noise of the time in which step and span overlap.
    shared = discretise(model.A, np.zeros((inputs, inputs)), model.B, min(step, span))[1] / span
    Q[:states, states:], Q[states:, :states] = shared, shared.T
    Q[states:, states:] = np.eye(inputs) / span
    return F, Q


def factorise(
    covariance: np.ndarray, units: np.ndarray | float = 1.0, variances: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`L` with ``L L' = covariance``, and a left inverse.

    What is negligible beside `variances` is left out. The states are compared in their `units`.
    """
    scale = np.sqrt((covariance.diagonal() if variances is None else variances).clip(0))
    scale = np.maximum(scale, (1e-7 * (scale / units).max() or 1.0) * units)
    levels, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    levels, axes = np.sqrt(levels[levels > 1e-10]), axes[:, levels > 1e-10]
    return axes * levels * scale[:, None], (axes / levels).T / scale


@dataclass(frozen=True, eq=False)
class Sampled:
    """``x[k+1] = plant x[k] + drive u[k]`` and ``e[k+1] = loop e[k] + shared u[k] + own v[k]``.

    `e` is the state less its estimate, with the steady `covariance`, and `u` and `v` are standard
    normal. The first equation does not depend on the sensors.
    """

    plant: np.ndarray
    drive: np.ndarray
    loop: np.ndarray
    shared: np.ndarray
    own: np.ndarray
    covariance: np.ndarray

    @classmethod
    def discrete(cls, state: Filter, R: np.ndarray, predicted: bool) -> Sampled:
        """For the readings ``R x + v``; with `predicted`, the error is that before each reading."""
        A, B, gain = state.model.A, state.model.B, state.after @ R.T
        if predicted:
            return cls(A, B, A @ state.update, B, -A @ gain, state.before)
        return cls(A, B, state.loop, state.update @ B, -gain, state.after)

    @classmethod
    def continuous(cls, state: Filter, R: np.ndarray, dt: float) -> Sampled:
        """The filter reads all the time, and is looked at every `dt`."""
        return cls._between(state.model, state, state.model.B, state.after @ R.T, dt)

    @classmethod
    def with_feedthrough(
        cls, model: FilterModel, plain: Decorrelated, R: np.ndarray, dt: float
    ) -> Sampled:
        """`continuous`, for the readings ``R (x, w) + v``."""
        return cls._between(
            model, plain.steady, plain.gain[len(model.A) :].T, (R @ plain.gain).T, dt
        )

    @classmethod
    def _between(
        cls, model: FilterModel, state: Filter, missed: np.ndarray, gain: np.ndarray, dt: float
    ) -> Sampled:
        """For an error that obeys ``de/dt = loop e + missed w - gain v``."""
        A, Q = model.A, model.Q
        plant, pushes = discretise(A, A, Q, dt)
        loop, slips = discretise(state.loop, state.loop, missed @ missed.T + gain @ gain.T, dt)
        if not np.isfinite(pushes).all():
            raise OverflowError
        drive, whiten = factorise(pushes, model.units)
        # The error's noise is regressed on the plant's; what that leaves is its own.
        shared = discretise(state.loop, A, missed @ model.B.T, dt)[1] @ whiten.T
        own = factorise(slips - shared @ shared.T, model.units, slips.diagonal())[0]
        return cls(plant, drive, loop, shared, own, state.after)
