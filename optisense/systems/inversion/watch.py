"""Which steps follow a system closely enough, and how they combine into a sensor's readings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..._types import Floats
from ..._warning import warn
from ...errors import InvalidInputError
from .stepping import Schedule, interpolation

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from .pilot import Pilot

_TOLERANCE = 1e-3  # of the time steps, relative to the readings
_TAIL = 1e-5  # the share of an endless signal that its last quarter may hold
_MOST_STEPS = 4096
_MOST_LEVELS = 16
_WORST = 10  # the worst site's error of the steps, or its loss, over that allowed to a typical site
_PROBES = 16  # random functions of time, which measure a loss
_UNUSUAL = 32  # sites that the pilot takes up at once


@dataclass(frozen=True, eq=False)
class Watch:
    """Readings are `weights`, shaped ``(depth, times)``, times a series on the `schedule`."""

    schedule: Schedule
    weights: Floats


def timed_watch(pilot: Pilot, times: Floats) -> Watch:
    """One reading at each of `times`, which count the samples in discrete time."""
    end = float(times.max())
    if pilot.dynamics.discrete or not end:
        schedule = Schedule(max(end, 1.0), max(int(end), 1))
    else:
        # Steps that end on the readings need no interpolation.
        fitting = (
            n for n in range(8, 65) if np.allclose(times * n / end, np.rint(times * n / end))
        )
        schedule = Schedule(end, next(fitting, 12))
        while schedule.times[2] > 1.001 * times[times > 0].min() and schedule.levels < _MOST_LEVELS:
            schedule = replace(schedule, levels=schedule.levels + 1)
        schedule = _refined(pilot, schedule, times)
    return _reading_at(schedule, times)


def _reading_at(schedule: Schedule, times: Floats) -> Watch:
    return Watch(schedule, interpolation(schedule.times, times).toarray())


def continuous_watch(pilot: Pilot, horizon: float | None, noise: float | None) -> Watch:
    """The leading coefficients of the signal in orthonormal functions of time.

    White noise gives each of them the same variance, so they count as separate readings. The sites
    that the pilot follows decide the steps and the functions. It takes up any that they fail.
    """
    rng, taken = np.random.default_rng(0), np.zeros(pilot.reader.shape[0], bool)
    follows_all = pilot.followed.shape[0] > len(taken)
    while True:
        schedule = _watch_schedule(pilot, horizon)
        sampler = sampling(schedule, pilot.dynamics.discrete, horizon)[2]
        functions = leading_functions(pilot.series(schedule, sampler), noise)
        watch = Watch(schedule, (sampler.T @ functions).T)
        if follows_all:
            return watch
        # Noise in time reads the whole signal, and its part outside the functions reads the loss.
        probes = rng.standard_normal((len(functions), _PROBES)) / np.sqrt(_PROBES)
        probes = np.hstack([probes, probes - functions @ (functions.T @ probes)])
        read = pilot.readings(Watch(schedule, (sampler.T @ probes).T))
        signals, lost = map(energies, np.split(read, 2))
        excess = np.where(taken, 0.0, lost / worst_loss(signals, noise))
        unusual = np.argsort(-excess)[: min(_UNUSUAL, np.count_nonzero(excess > 2))]
        if not len(unusual):  # twice the limit allows for the probes' scatter
            return watch
        taken[unusual] = True
        pilot.follow(unusual)


def _watch_schedule(pilot: Pilot, horizon: float | None) -> Schedule:
    if horizon is None:
        return _until_decayed(pilot)
    if pilot.dynamics.discrete:
        return Schedule(max(horizon - 1, 1), max(int(horizon) - 1, 1))
    return _refined(pilot, Schedule(horizon, 12))


def sampling(
    schedule: Schedule, discrete: bool, horizon: float | None = None
) -> tuple[Floats, Floats, csr_array]:
    """Quadrature times, their weights' roots, and the matrix that samples and weighs a series."""
    times, shares = _quadrature(schedule, discrete)
    if discrete and horizon is not None:
        shares = shares * (times < horizon)
    roots = np.sqrt(shares)
    return times, roots, interpolation(schedule.times, times).multiply(roots[:, None]).tocsr()


def energies(series: Floats) -> Floats:
    """Each site's sum of squares, as a mean over the draws, from ``(times, sites, draws)``."""
    return np.einsum("tsd,tsd->s", series, series) / series.shape[2]


def allowed_loss(signal: Floats | float, noise: float | None) -> Floats:
    """How much of a typical site's signal its readings may leave out."""
    signal = np.where(signal > 0, signal, 1.0)
    return 1e-6 * signal if noise is None else np.clip(noise / 100, 1e-10 * signal, 1e-4 * signal)


def worst_loss(signals: Floats, noise: float | None) -> Floats:
    """How much each site's readings may leave out, however unlike the other sites it is."""
    return _WORST * allowed_loss(np.maximum(signals, signals.mean()), noise)


def leading_functions(series: Floats, noise: float | None, share: float = 1.0) -> Floats:
    """Orthonormal columns that hold `series`, up to this `share` of the allowed losses."""
    functions, values, mixtures = np.linalg.svd(series.reshape(len(series), -1), False)
    parts = np.square(mixtures, out=mixtures).reshape(-1, *series.shape[1:]).mean(axis=2)
    rest = np.cumsum((values[:, None] ** 2 * parts)[::-1], axis=0)[::-1]
    # Functions flatter the draws that they were fitted to. Generalised cross-validation undoes it.
    rest /= np.square(1 - np.cumsum(parts, axis=0) + parts).clip(1e-16)
    needed = rest.mean(axis=1) > share * allowed_loss(rest[0].mean(), noise)
    needed |= (rest > share * worst_loss(rest[0], noise)).any(axis=1)
    return functions[:, : max(1, np.count_nonzero(needed))]


def _quadrature(schedule: Schedule, discrete: bool) -> tuple[Floats, Floats]:
    """Times and weights: every sample, or else two Gauss points in each step."""
    if discrete:
        return schedule.times, np.ones(len(schedule.times))
    offsets = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    times = schedule.times[:-1, None] + schedule.steps[:, None] * offsets
    return times.ravel(), np.repeat(schedule.steps / 2, 2)


def _refined(pilot: Pilot, schedule: Schedule, times: Floats | None = None) -> Schedule:
    """The first schedule whose readings, at `times` or throughout, survive halving the steps."""
    dynamics = pilot.dynamics

    @lru_cache(2)
    def at_times(schedule: Schedule) -> Floats:
        assert times is not None
        return pilot.readings(_reading_at(schedule, times))

    while True:
        finer = replace(schedule, split=2 * schedule.split)
        dynamics.keep_only(schedule, finer)
        if times is None:
            at, shares = _quadrature(finer, False)
            coarse, fine = (pilot.series(s, interpolation(s.times, at)) for s in (schedule, finer))
        else:
            at, shares = times, np.ones(len(times))
            coarse, fine = at_times(schedule), at_times(finer)
        errors = _errors(coarse, fine, shares)
        error = np.sqrt(errors.sum())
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


def _errors(coarse: Floats, fine: Floats, shares: Floats) -> Floats:
    """The squared relative error at each time: of a typical site, or of one that is far worse."""
    errors = shares[:, None] * np.square(coarse - fine).sum(axis=2)
    signals = shares @ np.square(fine).sum(axis=2)
    typical = signals.mean() or 1.0
    each = errors / (_WORST**2 * np.maximum(signals, typical))
    return max(errors.mean(axis=1) / typical, each[:, each.sum(axis=0).argmax()], key=np.sum)


def _until_decayed(pilot: Pilot) -> Schedule:
    """A schedule that goes on until the signal has died away."""
    dynamics = pilot.dynamics

    def decayed(schedule: Schedule) -> bool:
        energy = np.append(0.0, schedule.steps) * np.square(pilot.series(schedule)).sum((1, 2))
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
            if decayed(schedule) and decayed(schedule := _refined(pilot, schedule)):
                return schedule
            schedule = replace(schedule, end=4 * schedule.end, levels=schedule.levels + 1)
    raise InvalidInputError(
        "no infinite-horizon Gramian exists, or it is out of reach: the response does not die "
        "away; give a finite horizon="
    )
