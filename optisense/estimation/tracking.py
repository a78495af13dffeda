"""The time-varying Kalman filter of a design."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from typing import Any, cast

import numpy as np

from .._types import Floats
from ..engines.feedthrough import FeedthroughEngine
from ..engines.kalman import KalmanEngine
from ..errors import InvalidInputError
from ..linalg.batches import symmetric
from ..linalg.stiff import discretise
from ..problem import Problem
from .filter import with_mean_noise
from .layout import Layout
from .states import transitions

_VAGUE = 1e6  # an unknown start has this many times the steady variance


def has_filter(problem: Problem) -> bool:
    """Whether the problem scores a Kalman filter."""
    return isinstance(getattr(problem.objective, "engine", None), KalmanEngine | FeedthroughEngine)


def state_count(problem: Problem) -> int:
    """The number of states of a problem's filter. Any further unknowns are the process noise."""
    dynamics = problem.model.linear_dynamics()
    assert dynamics is not None
    return dynamics.A.shape[0]


def filters(layout: Layout) -> bool:
    """Whether the design was made for a Kalman filter."""
    return has_filter(layout.problem)


class Tracker:
    """`C` reads the state, and `steady` is the filter that the design was scored by.

    With feedthrough, `C` and `steps` are about the `states` followed by `inputs` process noises:
    those of the coming step, or in continuous time their means over a sample's interval.

    A start that is not `settled` may have errors in fast modes, so those keep their true rates.
    """

    def __init__(self, layout: Layout, settled: bool = False) -> None:
        design, objective = layout.design, layout.objective
        if design.value == np.inf:
            raise InvalidInputError(f"this design has no Kalman filter ({design.status})")
        self.layout, self.prior = layout, objective.prior
        engine = cast(KalmanEngine, objective.engine)
        self.model, self.predicted = engine.model, engine.predicted
        self._plant = self.model if settled else self.model.original or self.model
        self.steady = engine.filter(
            objective.cholesky(layout.problem.rows_of(design), design.weights)
        )
        self.C = layout.factors().reshape(-1, objective.size)
        self.states = state_count(layout.problem)
        self.inputs = objective.size - self.states
        missing = objective.size - len(self.model.A)
        self.units = np.pad(self.model.units, (0, missing), constant_values=1.0)

    def uninformed(self) -> Floats:
        """The covariance before any reading: the plant's stationary one, or else a vague one."""
        model, own = self.model, slice(self.states)
        if not model.stable:
            squares = self.units[own] ** 2
            variances = self.steady.before.diagonal()[own] / squares
            return _VAGUE * np.diag(np.maximum(variances, 1e-6 * variances.max() or 1.0) * squares)
        shift = None if model.discrete else model.shift(np.zeros(model.A.shape))
        return symmetric(model.lyapunov(model.A, model.Q, shift))[own, own]

    def spans(self, times: Floats) -> Floats:
        """The interval that each sample stands for: the one before it, or after the first."""
        if self.model.discrete:
            return np.ones(len(times))
        if len(times) < 2:
            raise InvalidInputError(
                "the noise of a sample follows from the spacing of times, so give at least two"
            )
        return np.diff(times, prepend=2 * times[0] - times[1])

    def steps(self, times: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The transition and the process noise's covariance that lead to each time, from 0."""
        A, Q = self._plant.A, self._plant.Q
        if self.model.discrete:
            kept = np.diag(np.arange(len(A)) < self.states).astype(float)
            return chain([(kept, np.eye(len(A)) - kept)], repeat((A, Q), len(times) - 1))
        if not self.inputs:
            return transitions(times, lambda step: discretise(A, A, Q, step))
        first = with_mean_noise(self._plant, times[0], self.spans(times)[0])
        later = transitions(times[1:] - times[0], lambda h: with_mean_noise(self._plant, h, h))
        return chain([first], later)

    def run(
        self, times: Floats, x: Floats, P: Floats, samples: Iterable[tuple[Any, Any]]
    ) -> Iterator[tuple[Floats, Floats]]:
        """The estimate and its covariance at each time. A last axis of `x` counts separate runs.

        Each of `samples` holds the readings, with NaN for gaps, and what the prior's factor reads.
        """
        x, P = np.pad(x, ((0, self.inputs), (0, 0))), np.pad(P, (0, self.inputs))
        spans, unit, own = self.spans(times), np.eye(len(P)), slice(self.states)
        noise = self.layout.noise(spans[None], len(self.C))
        for k, ((F, Q), (readings, known)) in enumerate(zip(self.steps(times), samples)):
            x, P = F @ x, symmetric(F @ P @ F.T + Q)
            if not np.abs(P).max() < 1e150:
                raise InvalidInputError(
                    f"the plant is unstable, and its covariance overflows by row {k}; start after "
                    "the long gap"
                )
            if self.predicted:
                yield x[own], P[own, own]
            now, share = noise.at([k], ~np.isnan(readings[:, 0])), np.sqrt(spans[k])
            H = np.vstack([now.whiten(self.C[None]), share * self.prior])
            z = np.vstack([now.whiten(readings[None]), share * known])
            if len(H) > len(P):
                mixing, H = np.linalg.qr(H)
                z = mixing.T @ z
            gain = np.linalg.solve(H @ P @ H.T + np.eye(len(H)), H @ P).T
            update = unit - gain @ H
            # Joseph's form stays a covariance where precise sensors meet a vague start.
            x, P = x + gain @ (z - H @ x), symmetric(update @ P @ update.T + gain @ gain.T)
            if not self.predicted:
                yield x[own], P[own, own]
