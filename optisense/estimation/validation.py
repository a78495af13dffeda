"""A design's promise, tried by Monte Carlo."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import integer, one_of
from .._types import Floats
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from ..linalg.stiff import decoupled
from ..linalg.threads import serial_blas
from .experiment import Experiment, sample_times
from .field_validation import validate_field
from .filter import factorise
from .fitting import LinearFit, NonlinearFit
from .layout import Layout, check_room
from .parameters import has_response
from .posterior import is_gaussian
from .result import Validation
from .states import has_dynamics
from .tracking import Tracker, filters

_BATCH_ENTRIES = 1 << 21
# How nearly the default samples match what a design assumes of continuous or endless readings.
_CLOSE = 0.005
_MOST_SAMPLES = 1 << 14
_FILTER_STEPS = 50, 2000


def validate(
    design: Design, runs: int = 500, *, seed: int = 0, linear: bool = False, times: Any = None
) -> Validation:
    """Estimate from simulated readings many times, and compare the errors with the prediction.

    The truth is the nominal model. A prior counts as earlier readings, which are drawn anew in each
    run. A Gaussian field is drawn from its prior.

    Args:
        design: The layout to try.
        runs: The number of experiments. A variance is found to about ``sqrt(2 / runs)`` of itself.
        seed: For the noise.
        linear: Simulate and fit the model linearised at the nominal parameters, which needs no
            further solves.
        times: When to sample, as in `estimate`. The prediction is then the one for these samples.
    """
    layout, runs = Layout(design, "validate"), integer(runs, "runs", 2)
    rng = np.random.default_rng(integer(seed, "seed", 0))
    linear = one_of(linear, "linear", (False, True))
    with serial_blas():
        if is_gaussian(layout.problem):
            return validate_field(layout, runs, rng, times)
        check_room(runs * len(design.information), "use fewer runs")
        predicted, errors = (
            _tracked(layout, runs, rng, times)
            if filters(layout)
            else _fitted(layout, runs, rng, times, linear)
        )
    return Validation(layout.problem.estimate, predicted, errors)


def _fitted(layout: Layout, runs: int, rng: Any, times: Any, linear: bool) -> tuple[Floats, Floats]:
    chol = _cholesky(layout)
    if times is None and chol.singular:
        raise InvalidInputError(
            "this design is singular, so it does not determine all unknowns; use more sensors, "
            "or give a prior"
        )
    if times is None and has_dynamics(layout) and layout.own_times() is None:
        experiment = _watched(layout, chol)
    else:
        at_once = layout.problem.estimate == "state" and not has_response(layout)
        experiment = Experiment(layout, 0.0 if times is None and at_once else times, 1)
    fit, noise = LinearFit(layout, experiment.jacobian, experiment.noise), experiment.noise
    known = rng.standard_normal((runs, len(fit.prior)))
    errors, batch = np.empty((runs, chol.size)), max(1, _BATCH_ENTRIES // noise.gain.size)
    for first in range(0, runs, batch):
        draws = noise.draw(rng, min(batch, runs - first))
        errors[first : first + batch] = fit.solve(draws, known[first : first + batch].T).T
        if (response := experiment.response) is None or linear:
            continue
        theta, exact = experiment.frame.base[0], experiment.frame.offset
        for run, draw in enumerate(np.moveaxis(draws, -1, 0), first):
            search = NonlinearFit(
                fit, response, response.jacobian, exact + draw, fit.prior @ theta + known[run]
            )
            try:
                errors[run] = search.refine(theta + errors[run], theta) - theta
            except InvalidInputError as error:
                raise InvalidInputError(
                    f"the noise is too large for this design: in run {run}, "
                    f"{str(error).rpartition('; ')[0]}; lower the sensors' noise_variance, use "
                    "more sensors or a prior, or pass linear=True"
                ) from None
    return chol.inverse @ chol.inverse.T if times is None else fit.covariance, errors


def _cholesky(layout: Layout) -> Cholesky:
    """The design's information, with all the digits that it was scored with."""
    design, problem = layout.design, layout.problem
    if design.trajectories is None:
        return layout.objective.cholesky(problem.rows_of(design), design.weights)
    paths = zip(design.trajectories, design.weights)
    factors = [
        np.sqrt(weight) * problem.offer.motion.factor(X, design.times) for X, weight in paths
    ]
    return layout.objective.cholesky_of(np.vstack(factors))


def _watched(layout: Layout, chol: Cholesky) -> Experiment:
    """Samples of the free response, as many as it takes to gather the design's information.

    Where that is too many, its coordinates in orthonormal functions of time give errors with the
    same distribution.
    """
    model, count = layout.problem.model, 16
    if model.dt is not None and model.horizon is not None and model.horizon <= _MOST_SAMPLES:
        return Experiment(layout, None, int(model.horizon))
    edges = None
    if model.dt is None:
        F = model.free_dynamics(layout.observation)[1]
        poles = np.linalg.eigvals(F) if (parts := decoupled(F)) is None else parts.poles
        end = (
            model.horizon
            or (10 + math.log(chol.condition(layout.objective.scale))) / -poles.real.max()
        )
        # The steps double from block to block, so a stiff system's fast start is resolved too.
        edges = np.append(
            0.0, end / 2.0 ** np.arange(math.ceil(math.log2(2 + end * np.abs(poles).max())), -1, -1)
        )
    while (rows := count if edges is None else count * (len(edges) - 1) + 1) <= _MOST_SAMPLES:
        times = (
            None
            if edges is None
            else np.interp(np.arange(rows) / count, np.arange(len(edges)), edges)
        )
        experiment = Experiment(layout, times, rows)
        seen = (
            np.vstack([experiment.noise.whiten(experiment.jacobian), layout.objective.prior])
            @ chol.inverse
        )
        if np.linalg.norm(seen.T @ seen - np.eye(chol.size), 2) < _CLOSE:
            return experiment
        count *= 2
    return Experiment(layout, None, None)


def _tracked(layout: Layout, runs: int, rng: Any, times: Any) -> tuple[Floats, Floats]:
    """The filter's error at the end of each run, which starts in the steady state."""
    tracker, own = Tracker(layout, settled=True), times is not None
    steady, discrete = tracker.steady, tracker.model.discrete
    times = sample_times(layout, times, 0) if own else _settling_times(tracker)
    states = slice(tracker.states)
    before, after = steady.before[states, states], steady.after[states, states]
    spans, spread = tracker.spans(times), factorise(before, tracker.units[states])[0]
    noise = layout.noise(spans[None], len(tracker.C))
    truth = spread @ rng.standard_normal((spread.shape[1], runs))
    start, truth = np.zeros_like(truth), np.pad(truth, ((0, tracker.inputs), (0, 0)))
    units = tracker.units[states, None]
    limit = 1e12 * np.abs(spread / units).max(initial=1e-300)

    def samples() -> Iterator[tuple[Floats, Floats]]:
        nonlocal truth
        last, drive = None, spread
        for k, (F, Q) in enumerate(tracker.steps(times)):
            if Q is not last:
                last, drive = Q, factorise(Q, tracker.units)[0]
            truth = F @ truth + drive @ rng.standard_normal((drive.shape[1], runs))
            if not np.abs(truth[states] / units).max() <= limit:
                raise InvalidInputError(
                    "the plant is unstable, and its state outgrows the error; shorten times"
                )
            known = tracker.prior @ truth + rng.standard_normal(
                (len(tracker.prior), runs)
            ) / np.sqrt(spans[k])
            yield tracker.C @ truth + noise.at([k]).draw(rng, runs)[0], known

    with np.errstate(over="ignore", invalid="ignore"):
        for found, covariance in tracker.run(times, start, before, samples()):
            error, reached = found - truth[states], covariance
    return (
        reached if own else before if discrete and tracker.predicted else after,
        error.T,
    )


def _settling_times(tracker: Tracker) -> Floats:
    """Times long enough for the filter to forget its start, and fine enough to seem continuous."""
    steady, model = tracker.steady, tracker.model
    loop, plant, step = np.linalg.eigvals(steady.loop), model.poles, 1.0
    if model.discrete:
        decay = -math.log(max(np.abs(loop).max(), 1e-9))
        growth = math.log(max(np.abs(plant).max(), 1.0))
    else:
        rate = (
            max(float(np.vdot(steady.after, steady.M)), 1e-3 * float(np.abs(loop.real).min()))
            or 1.0
        )
        if tracker.inputs:  # readings of the process noise act through the dynamics, not through M
            rate = max(rate, float(np.abs(loop).max()), float(np.abs(plant).max()))
        step = 2 * _CLOSE / rate
        decay, growth = -loop.real.max() * step, max(plant.real.max(), 0.0) * step
    steps = np.clip(4 / max(decay, 1e-9), *_FILTER_STEPS)
    return step * np.arange(max(2, math.ceil(min(steps, 14 / max(growth, 1e-9)))))
