"""The model that a least-squares estimate fits, whatever the unknowns are."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError
from ..systems.fisher import stage_weights
from .layout import Layout, checked_times
from .parameters import Response, has_response
from .states import Frame, free_response, has_dynamics


def sample_times(layout: Layout, times: Any, rows: int) -> Floats:
    """The times of a state's readings; in discrete time, the numbers of the steps."""
    if (dt := layout.problem.model.linear_dynamics().dt) is not None:
        if times is not None:
            raise InvalidInputError(
                f"times is for continuous time; here each row is a step of dt={dt:g}, with NaN "
                "for a missing one"
            )
        return np.arange(float(rows))
    if times is None:
        raise InvalidInputError(
            "the system is in continuous time; give times=, one for each row of readings"
        )
    return _from_zero(times)


def _from_zero(given: Any) -> Floats:
    if (times := checked_times(given))[0] < 0:
        raise InvalidInputError(
            f"times count from the initial state, so they cannot start at {times[0]:g}"
        )
    return times


def _nominal(layout: Layout, size: int) -> Any:
    """The system's attribute `theta` if it holds the nominal parameters, or else None."""
    theta: Any = getattr(layout.problem.system, "theta", None)
    return theta if layout.problem.estimate == "parameters" and np.shape(theta) == (size,) else None


class Experiment:
    """``readings = frame.offset + jacobian @ departure + noise``.

    There is a row per time and a column per channel.

    Attributes:
        static: Whether each row has unknowns of its own. `jacobian` and `noise` then describe one
            row.
        response: Where the model is not linear, the readings as a function of the parameters
            themselves.
        rows: How many rows the readings must have, or None for any number; `rule` says what they
            are.
    """

    def __init__(self, layout: Layout, times: Any, rows: int | None) -> None:
        """`rows` counts the steps of a free response. None condenses all of it into factors."""
        self.static, self.response = False, None
        if (own := layout.own_times(times)) is not None:
            times = own
        if has_response(layout):
            spans = self._of_parameters(layout, times)
        elif has_dynamics(layout) and rows is not None:
            spans = self._of_initial_state(layout, times, rows)
        else:
            spans = self._of_factors(layout, times)
        self.noise = layout.noise(spans, self.jacobian.shape[1])

    def _of_parameters(self, layout: Layout, times: Any) -> Floats:
        response = Response(layout, times)
        self.jacobian = response.jacobian()
        theta = _nominal(layout, self.jacobian.shape[2])
        self.rows: int | None = len(response.times)
        self.rule = "a row for each of " + (
            "system.times (or give times=)" if times is None else "times"
        )
        self.frame = Frame(layout, self.jacobian.shape[2], origin=theta)
        if not response.linear:
            self.response, self.frame.offset = response, response(theta)
        return response.spans

    def _of_initial_state(self, layout: Layout, times: Any, rows: int) -> Floats:
        model, timed = layout.problem.model, layout.own_times() is not None
        discrete = model.dt is not None and not timed
        times = model.elapsed(times) if timed else sample_times(layout, times, rows)
        self.jacobian = free_response(layout, times)
        self.rows, self.rule = (
            (None, "a row per step") if discrete else (len(times), "a row for each of times")
        )
        self.frame = Frame(layout, self.jacobian.shape[2], np.append(0.0, times[times > 0]))
        if len(self.frame.offset) > len(times):
            self.frame.offset = self.frame.offset[1:]
        return np.ones((1, len(times))) if discrete or timed else stage_weights(times, None)

    def _of_factors(self, layout: Layout, times: Any) -> Floats:
        problem, factors = layout.problem, layout.factors()
        *_, depth, size = factors.shape
        self.static = (
            problem.estimate == "state" or depth == 1 or problem.system.simultaneous_readings
        )
        if times is not None and not (self.static and problem.estimate == "state"):
            raise InvalidInputError(
                "times has no meaning here, since the readings follow the rows of the factors"
            )
        times = None if times is None else _from_zero(times)
        if self.static:
            self.jacobian, self.rule = factors.reshape(1, -1, size), "a row for each estimate"
            self.rows = None if times is None else len(times)
        else:
            self.jacobian, self.rule = (
                factors.reshape(-1, depth, size).swapaxes(0, 1),
                "a row per row of the factors",
            )
            self.rows = depth
        when = np.zeros(1) if problem.estimate == "initial_state" else times
        self.frame = Frame(layout, size, when, origin=_nominal(layout, size))
        return np.ones((problem.offer.stages, len(self.jacobian)))
