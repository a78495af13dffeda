"""From a design's readings to what it was designed for."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._checks import semidefinite
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.threads import serial_blas
from .experiment import Experiment, sample_times
from .fitting import LinearFit, NonlinearFit
from .kriging import kriged
from .layout import Layout, check_room, numbers
from .posterior import is_gaussian
from .result import Estimate
from .states import Frame
from .tracking import Tracker, filters


def estimate(
    design: Design,
    readings: ArrayLike,
    *,
    times: ArrayLike | None = None,
    prior_mean: ArrayLike | None = None,
    start: ArrayLike | None = None,
    initial_estimate: ArrayLike | None = None,
    initial_covariance: ArrayLike | None = None,
) -> Estimate:
    """Estimate the parameters, the initial state or the state, whichever `design` was made for.

    Args:
        design: The layout that took the readings.
        readings: Shaped ``(times, sensors)``, with the components of vector sensors last. NaN marks
            a gap. A site with `repeats` has one column, the mean of its sensors' readings.
        times: Of the rows. A state in continuous time needs them; for parameters the default is
            ``system.times``.
        prior_mean: Where the problem's prior is centred. By default the nominal parameters, the
            system's own initial state, the mean of a `PODROM` or `GaussianField`, or zero.
        start: Where a nonlinear fit starts; by default the nominal parameters.
        initial_estimate: A Kalman filter's estimate at time 0, before any reading, with the same
            default.
        initial_covariance: That of its error: a matrix, its diagonal or a number. By default the
            plant's stationary covariance, or a very large one if it has none.
    """
    layout, readings = Layout(design, "estimate"), numbers(readings)
    problem = layout.problem
    has_prior = is_gaussian(problem) or problem.prior is not None
    if prior_mean is not None and not has_prior and problem.model.own_prior() is None:
        raise InvalidInputError(
            "prior_mean needs a prior; give the problem prior=, or leave it out"
        )
    with serial_blas():
        if filters(layout):
            _unused("a nonlinear fit; a Kalman filter takes initial_estimate=", start=start)
            return _tracked(
                layout, readings, times, prior_mean, initial_estimate, initial_covariance
            )
        _unused(
            "designs of KalmanTrace",
            initial_estimate=initial_estimate,
            initial_covariance=initial_covariance,
        )
        if is_gaussian(problem):
            _unused("a nonlinear fit, and this one is linear", start=start)
            return kriged(layout, readings, times, prior_mean)
        one_row = readings.ndim < 2 and layout.count > 1
        row_count = 1 if one_row or not readings.ndim else max(1, len(readings))
        experiment = Experiment(layout, times, row_count)
        if experiment.response is None:
            _unused("a nonlinear fit, and this one is linear", start=start)
        channels = experiment.jacobian.shape[1]
        table, bare = layout.table(readings, channels, experiment.rows, experiment.rule)
        if experiment.static:
            return _row_by_row(layout, experiment, table, prior_mean, bare)
        return _fitted(layout, experiment, table, prior_mean, start)


def _unused(purpose: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InvalidInputError(f"leave out {name}, which is for {purpose}")


def _fitted(
    layout: Layout,
    experiment: Experiment,
    table: np.ndarray,
    prior_mean: ArrayLike | None,
    start: ArrayLike | None,
) -> Estimate:
    frame, rows, response = experiment.frame, slice(len(table)), experiment.response
    fit = LinearFit(layout, experiment.jacobian[rows], experiment.noise.at(rows, ~np.isnan(table)))
    centre = frame.start if prior_mean is None else frame.departure(prior_mean, "prior_mean")
    if response is None:
        found = fit.solve((table - frame.offset)[..., None], fit.prior @ centre[:, None])[:, 0]
        covariance = fit.covariance
    else:
        theta = frame.base[0]
        search = NonlinearFit(fit, response, response.jacobian, table, fit.prior @ (theta + centre))
        first = theta if start is None else theta + frame.departure(start, "start")
        found, covariance = search.solve(first)
        found = found - theta
    return Estimate(layout.problem.estimate, frame, found[None], covariance[None], 0, False)


def _row_by_row(
    layout: Layout,
    experiment: Experiment,
    table: np.ndarray,
    prior_mean: ArrayLike | None,
    bare: bool,
) -> Estimate:
    frame, shape = experiment.frame, (len(table), experiment.jacobian.shape[2])
    if prior_mean is None:
        centres = np.broadcast_to(frame.start, shape)
    else:
        centres = frame.departure(prior_mean, "prior_mean", len(table))
    # Rows with the same gaps share one factorisation and one covariance.
    patterns, which = np.unique(~np.isnan(table), axis=0, return_inverse=True)
    check_room(len(patterns) * shape[1] ** 2, "estimate from fewer rows at a time")
    found, covariances, signals = np.empty(shape), [], table - frame.offset
    for number, present in enumerate(patterns):
        rows = np.flatnonzero(which.ravel() == number)
        where = "" if present.all() or bare else f" in row {rows[0]}"
        fit = LinearFit(layout, experiment.jacobian, experiment.noise.at([0], present), where)
        found[rows] = fit.solve(signals[rows].T[None], fit.prior @ centres[rows].T).T
        covariances.append(fit.covariance)
    return Estimate(
        layout.problem.estimate, frame, found, np.array(covariances), which.ravel(), not bare
    )


def _tracked(
    layout: Layout,
    readings: np.ndarray,
    times: ArrayLike | None,
    prior_mean: ArrayLike | None,
    first: ArrayLike | None,
    spread: ArrayLike | None,
) -> Estimate:
    tracker = Tracker(layout)
    channels, size = len(tracker.C), tracker.states
    timed = times is not None and not tracker.model.discrete
    rows = np.asarray(times).size if timed else None
    rule = "a row for each of times" if timed else "a row per step"
    table = layout.table(readings, channels, rows, rule)[0]
    times = sample_times(layout, times, len(table))
    check_room(len(table) * size**2, "filter fewer rows at a time, or use system.reduced()")
    frame, known = Frame(layout, size, times), np.empty((len(table), 0))
    if len(tracker.prior):
        if prior_mean is None:
            raise InvalidInputError(
                "a KalmanTrace prior stands for other sensors that read at every step; give the "
                f"state that they indicate as prior_mean=, shaped ({len(table)}, {size}), or use "
                "design.problem.replace(prior=None).evaluate(design)"
            )
        known = frame.departure(prior_mean, "prior_mean", len(table)) @ tracker.prior[:, :size].T
    x = frame.start if first is None else frame.departure(first, "initial_estimate")
    P = tracker.uninformed() if spread is None else semidefinite(spread, "initial_covariance", size)
    found, covariances = np.empty((len(table), size)), np.empty((len(table), size, size))
    with np.errstate(over="ignore", invalid="ignore"):
        samples = zip((table - frame.offset)[..., None], known[..., None])
        for k, (state, covariance) in enumerate(tracker.run(times, x[:, None], P, samples)):
            found[k], covariances[k] = state[:, 0], covariance
    return Estimate("state", frame, found, covariances, slice(None), True)
