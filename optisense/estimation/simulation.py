"""A plant under random noise, tracked by the Kalman filter of a design."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import frozen, instance, integer, number
from .._sizes import SIZES
from .._types import Floats
from ..criteria.kalman import KalmanTrace
from ..design import Design
from ..engines.feedthrough import FeedthroughEngine
from ..errors import InvalidInputError
from ..linalg.threads import serial_blas
from .filter import Sampled, factorise, propagate
from .layout import problem_of
from .tracking import has_filter, state_count
from .view import View, view_of

_USUAL_STEPS = 600
_MAX_ENTRIES = 1 << 26


class Simulation:
    """What `simulate` gives.

    With ``runs=``, `states`, `estimates` and `errors` have a first axis for the runs.

    Attributes:
        design: The layout that was simulated, scored by the Kalman trace.
        times: The times of the samples, from 0.
        errors: The norm of the estimation error at each time, as the criterion weighs it: on a mesh
            the L2 norm.
        mean_squared_error: The mean of ``errors ** 2`` over time and runs. It tends to
            ``design.value``.
        standard_error: That of `mean_squared_error`, from the scatter of the runs; None for a
            single one.
        error_norm: The root of the integral of ``errors ** 2`` over time, as a root mean square
            over the runs.
    """

    def __init__(
        self,
        design: Design,
        times: Floats,
        view: View,
        true: Floats,
        error: Floats,
        batch: bool,
    ) -> None:
        self.design, self.times = design, frozen(times)
        self._view, self._true, self._estimated = view, true, true - error
        self._runs = slice(None) if batch else 0
        model = design.problem.objective.engine.model
        weight = model.W[: error.shape[2], : error.shape[2]]
        self.squared_errors = np.einsum("rti,rti->rt", error @ weight, error).clip(0)
        self.errors = frozen(np.sqrt(self.squared_errors)[self._runs])
        spans = np.full(len(times), times[1])
        if not model.discrete:
            spans[[0, -1]] /= 2
        means = self.squared_errors @ spans / spans.sum()
        self.mean_squared_error = float(means.mean())
        self.standard_error = (
            float(means.std(ddof=1) / math.sqrt(len(means))) if len(means) > 1 else None
        )
        self.error_norm = math.sqrt(self.mean_squared_error * spans.sum())

    @cached_property
    def states(self) -> Floats:
        """The true state, shaped ``(times, n)``: at a mesh's nodes, or on a flattened grid.

        The components of a vector field come last, so that a row can be reshaped to
        ``(*space, components)``.
        """
        return frozen(self._view.known + self._view.lift(self._true[self._runs]))

    @cached_property
    def estimates(self) -> Floats:
        """The filter's estimates of `states`."""
        return frozen(self._view.known + self._view.lift(self._estimated[self._runs]))

    def plot(self, *others: Simulation, times: Any = None, labels: Any = None) -> Any:
        """Draw the first run's state and estimate above the error norm, and return the figure.

        Args:
            others: Simulations of other designs with the same plant, seed and times, to be drawn
                alongside.
            times: When a field is shown; the nearest samples are taken. By default four times,
                evenly spaced.
            labels: A name for each simulation. By default its number of sensors.
        """
        from ..plotting.simulation import plot_simulations

        group = [
            self,
            *(instance(other, "others", Simulation, "simulate(design, 10)") for other in others),
        ]
        return plot_simulations(group, times, labels)

    def first_run(self, samples: Any) -> tuple[Floats, Floats]:
        """The state and its estimate at some samples only. A vector field gives its length."""
        known = self._view.known[samples if len(self._view.known) > 1 else slice(1)]
        components = self._view.system.site_components

        def shown(coordinates: Floats) -> Floats:
            field = known + self._view.lift(coordinates[0, samples])
            return (
                field
                if components == 1
                else np.linalg.norm(field.reshape(len(field), -1, components), axis=2)
            )

        return shown(self._true), shown(self._estimated)

    def __repr__(self) -> str:
        scatter = "" if self.standard_error is None else f" +- {self.standard_error:.2g}"
        return (
            f"Simulation(duration={self.times[-1]:.6g}, runs={len(self._true)}, "
            f"error_norm={self.error_norm:.4g}, "
            f"mean_squared_error={self.mean_squared_error:.4g}{scatter}, "
            f"trace={self.design.value:.4g})"
        )


def simulate(
    design: Design,
    duration: float,
    *,
    initial: Any = None,
    initial_estimate: Any = None,
    n_steps: int | None = None,
    runs: int | None = None,
    seed: int = 0,
) -> Simulation:
    """Run the plant with random noise, and track it with the design's steady-state Kalman filter.

    The samples have the exact distribution whatever the step. Designs on the same plant meet the
    same disturbance if they are given the same `seed`, times and `runs`.

    Args:
        design: A layout on a system with dynamics, chosen by any criterion.
        duration: The time to simulate. In discrete time, the number of steps is ``duration / dt``,
            rounded down.
        initial: The true state at time 0: a number, an array like a row of `states`, or on a mesh a
            function of `x`. By default the system's own initial state, the mean of a `PODROM`, or
            zero.
        initial_estimate: The estimate at time 0, in the same forms. By default its error is drawn
            from the steady state, so that no transient biases the mean squared error.
        n_steps: In continuous time, the number of intervals between the samples; by default 600.
        runs: The number of independent runs. None makes one, with no axis for the runs in the
            result.
        seed: For the noise.
    """
    design = _filtered(
        instance(design, "design", Design, "select(system, 3, criterion=KalmanTrace())")
    )
    design = _in_full(
        design,
        SIZES.simulated_states
        if initial is None and initial_estimate is None
        else SIZES.dense_states,
    )
    problem, count = design.problem, 1 if runs is None else integer(runs, "runs")
    engine, states = problem.objective.engine, state_count(problem)
    steps, dt = _sampling(number(duration, "duration"), n_steps, problem.model.linear_dynamics().dt)
    if (entries := count * (steps + 1) * len(engine.model.A)) > _MAX_ENTRIES:
        raise InvalidInputError(
            f"{count:,} run(s) of {steps:,} steps would hold {entries:,} numbers, and the limit "
            f"is {_MAX_ENTRIES:,}; use fewer runs or steps at a time, with different seeds"
        )
    plant_noise, sensor_noise = np.random.default_rng(integer(seed, "seed", 0)).spawn(2)
    times = np.linspace(0.0, steps * dt if engine.model.discrete else duration, steps + 1)
    with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
        view = view_of(problem, times)
        first = view.initial if initial is None else view.checked(initial, "initial")
        chol = problem.objective.cholesky(problem.rows_of(design), design.weights)
        state = engine.filter(chol)
        try:
            if engine.model.discrete:
                sampled = Sampled.discrete(state, chol.R, engine.predicted)
            elif isinstance(engine, FeedthroughEngine):
                plain = engine.decorrelated(chol)
                sampled = Sampled.with_feedthrough(engine.model, plain, chol.R, dt)
            else:
                sampled = Sampled.continuous(state, chol.R, dt)
            u = plant_noise.standard_normal((steps, count, sampled.drive.shape[1]))
            # With feedthrough in discrete time, the coming step's noise follows the state.
            w = plant_noise.standard_normal((count, len(sampled.plant) - states))
            origin = _followed_by(view.coordinates(first - view.known[0], "initial"), w)
            true = propagate(sampled.plant, origin, u @ sampled.drive.T)
            if not np.isfinite(true).all():
                raise OverflowError
        except OverflowError:
            raise InvalidInputError(
                "the plant is unstable, and its state overflows within a duration of "
                f"{duration:g}; shorten it"
            ) from None
        if initial_estimate is None:
            # The error is independent of the estimate, so these rows are its covariance with w.
            P, shared = sampled.covariance, sampled.covariance[states:]
            spread = factorise(P - shared.T @ shared, engine.model.units, P.diagonal())[0]
            start = sensor_noise.standard_normal((count, spread.shape[1])) @ spread.T + w @ shared
        else:
            miss = first - view.checked(initial_estimate, "initial_estimate")
            start = _followed_by(view.coordinates(miss, "initial_estimate"), w)
        v = sensor_noise.standard_normal((steps, count, sampled.own.shape[1]))
        # The error has its own recursion, so it keeps its digits however large the state grows.
        error = propagate(sampled.loop, start, u @ sampled.shared.T + v @ sampled.own.T)
        true, error = (path[:, :, :states].swapaxes(0, 1) for path in (true, error))
        return Simulation(design, times, view, true, error, runs is not None)


def _followed_by(state: Floats, w: Floats) -> Floats:
    """A row for each run, with the same `state` and that run's `w`."""
    return np.hstack([np.tile(state, (len(w), 1)), w])


def _filtered(design: Design) -> Design:
    """`design`, scored by a Kalman trace that is finite."""
    problem = problem_of(design, "simulate")
    if not has_filter(problem):
        if "state" not in problem.system.estimates:
            raise InvalidInputError(
                f"a Kalman filter needs a state, and this {problem.system.name} has none"
            )
        prior = problem.asked["prior"] if problem.criterion.scores_filter else None
        design = problem.replace(criterion=KalmanTrace(), estimate="state", prior=prior).evaluate(
            design
        )
    if design.value == np.inf:
        raise InvalidInputError(
            f"this design has no steady-state filter to simulate ({design.status})"
        )
    return design


def _in_full(design: Design, most: int) -> Design:
    """`design` with any automatic reduction undone, if the system has at most this many states.

    A reduced model depends on the sensors' noise and holds only some initial states, so designs
    could not share it.
    """
    problem = design.problem
    reduced = problem.model.reduction_record is not problem.system.reduction_record
    if not reduced or problem.system.A.shape[0] > most:
        return design
    system = copy.copy(problem.system)
    system.working_model = lambda *_: system
    return problem.replace(system=system).evaluate(design)


def _sampling(duration: float, n_steps: Any, dt: float | None) -> tuple[int, float]:
    """The number of steps, and their length."""
    if dt is None:
        steps = _USUAL_STEPS if n_steps is None else integer(n_steps, "n_steps")
        return steps, duration / steps
    if n_steps is not None:
        raise InvalidInputError(
            f"n_steps is for continuous time; this system steps by dt={dt:g}, so set duration alone"
        )
    if not (steps := math.floor(duration / dt * (1 + 1e-12))):
        raise InvalidInputError(
            f"duration must be at least one step of dt={dt:g}, but is {duration:g}"
        )
    return steps, dt
