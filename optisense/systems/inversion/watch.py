"""Which steps follow a system closely enough, and how they combine into a sensor's readings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from ..._types import Floats
from ..._warning import warn
from ...errors import InvalidInputError
from .stepping import Dynamics, Schedule, interpolation

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_TOLERANCE = 1e-3  # of the time steps, relative to the readings
_TAIL = 1e-5  # the share of an endless signal that its last quarter may hold
_MOST_STEPS = 4096
_MOST_LEVELS = 16

Pilot = Callable[[Schedule], Floats]  # draws of what sensors read, shaped (times, series)


@dataclass(frozen=True, eq=False)
class Watch:
    """Readings are `weights`, shaped ``(depth, times)``, times a series on the `schedule`."""

    schedule: Schedule
    weights: Floats


def timed_watch(dynamics: Dynamics, pilot: Pilot, times: Floats) -> Watch:
    """One reading at each of `times`, which count the samples in discrete time."""
    end = float(times.max())
    if dynamics.discrete or not end:
        schedule = Schedule(max(end, 1.0), max(int(end), 1))
    else:
        # Steps that end on the readings need no interpolation.
        fitting = (
            n for n in range(8, 65) if np.allclose(times * n / end, np.rint(times * n / end))
        )
        schedule = Schedule(end, next(fitting, 12))
        while schedule.times[2] > 1.001 * times[times > 0].min() and schedule.levels < _MOST_LEVELS:
            schedule = replace(schedule, levels=schedule.levels + 1)
        schedule = _refined(dynamics, cache(pilot), schedule, times)
    return Watch(schedule, interpolation(schedule.times, times).toarray())


def continuous_watch(
    dynamics: Dynamics, pilot: Pilot, horizon: float | None, noise: float | None
) -> Watch:
    """The leading coefficients of the signal in orthonormal functions of time.

    White noise gives each of them the same variance, so they count as separate readings.
    """
    pilot = cache(pilot)
    if horizon is None:
        schedule = _until_decayed(dynamics, pilot)
    elif dynamics.discrete:
        schedule = Schedule(max(horizon - 1, 1), max(int(horizon) - 1, 1))
    else:
        schedule = _refined(dynamics, pilot, Schedule(horizon, 12))
    sampler = sampling(schedule, dynamics.discrete, horizon)[2]
    return Watch(schedule, (sampler.T @ leading_functions(sampler @ pilot(schedule), noise)).T)


def sampling(
    schedule: Schedule, discrete: bool, horizon: float | None = None
) -> tuple[Floats, Floats, csr_array]:
    """Quadrature times, their weights' roots, and the matrix that samples and weighs a series."""
    times, shares = _quadrature(schedule, discrete)
    if discrete and horizon is not None:
        shares = shares * (times < horizon)
    roots = np.sqrt(shares)
    return times, roots, interpolation(schedule.times, times).multiply(roots[:, None]).tocsr()


def allowed_loss(signal: float, noise: float | None) -> float:
    """How much of a typical site's signal its readings may leave out."""
    if noise is None:
        return 1e-6 * signal
    return float(np.clip(noise / 100, 1e-10 * signal, 1e-4 * signal))


def leading_functions(series: Floats, noise: float | None, share: float = 1.0) -> Floats:
    """Orthonormal columns that hold those of `series`, up to this `share` of the allowed loss."""
    functions, values, _ = np.linalg.svd(series, full_matrices=False)
    rest = np.cumsum(values[::-1] ** 2)[::-1] / series.shape[1]
    return functions[:, : max(1, np.count_nonzero(rest > share * allowed_loss(rest[0], noise)))]


def _quadrature(schedule: Schedule, discrete: bool) -> tuple[Floats, Floats]:
    """Times and weights: every sample, or else two Gauss points in each step."""
    if discrete:
        return schedule.times, np.ones(len(schedule.times))
    offsets = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    times = schedule.times[:-1, None] + schedule.steps[:, None] * offsets
    return times.ravel(), np.repeat(schedule.steps / 2, 2)


def _refined(
    dynamics: Dynamics, pilot: Pilot, schedule: Schedule, times: Floats | None = None
) -> Schedule:
    """The first schedule whose readings, at `times` or throughout, survive halving the steps."""
    while True:
        finer = replace(schedule, split=2 * schedule.split)
        dynamics.keep_only(schedule, finer)
        at, shares = _quadrature(finer, False) if times is None else (times, np.ones(len(times)))
        coarse, fine = (interpolation(s.times, at) @ pilot(s) for s in (schedule, finer))
        errors = shares * np.square(coarse - fine).sum(axis=1)
        error = np.sqrt(errors.sum() / (shares @ np.square(fine).sum(axis=1) or 1.0))
        if error <= _TOLERANCE:
            break
        # Halving all steps cuts a smooth error tenfold. A quick start needs short steps of its own.
        early = errors[at <= 1.001 * schedule.times[2 * schedule.split]].sum() > errors.sum() / 2
        cheap = len(finer.steps) <= 24 and error < 10 * _TOLERANCE
        if early and not cheap and schedule.levels < _MOST_LEVELS:
            schedule = replace(schedule, levels=schedule.levels + 1)
        elif len(finer.steps) <= _MOST_STEPS:
            schedule = finer
        else:
            warn(
                f"{len(schedule.steps)} time steps leave an error of about {error:.1%} in the "
                "readings, which change fast for this horizon; shorten horizon="
            )
            break
    dynamics.keep_only(schedule)
    return schedule


def _until_decayed(dynamics: Dynamics, pilot: Pilot) -> Schedule:
    """A schedule that goes on until the signal has died away."""

    def decayed(schedule: Schedule) -> bool:
        energy = np.append(0.0, schedule.steps) * np.square(pilot(schedule)).sum(axis=1)
        return energy[schedule.times > 0.75 * schedule.end].sum() <= _TAIL * energy.sum()

    if dynamics.discrete:
        for count in 2 ** np.arange(4, 16):
            if decayed(schedule := Schedule(float(count), int(count))):
                return schedule
    else:
        fastest = abs(dynamics.A).max() / abs(dynamics.E).max() or 1.0
        schedule = Schedule(4 / fastest, 8)
        while schedule.levels < _MOST_LEVELS:
            # Long steps damp oscillations, so the decay must hold for accurate ones too.
            if decayed(schedule) and decayed(schedule := _refined(dynamics, pilot, schedule)):
                return schedule
            schedule = replace(schedule, end=4 * schedule.end, levels=schedule.levels + 1)
    raise InvalidInputError(
        "no infinite-horizon Gramian exists, or it is out of reach: the response does not die "
        "away; give a finite horizon="
    )
