"""Choose time steps adaptively, and combine the steps into a sensor's readings."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..._approximation import Approximation
from ..._types import Floats
from ..._warning import warn
from ...errors import InvalidInputError
from .samples import PriorSamples, allowed_loss, energies, error_of_loss, judged_against
from .stepping import Schedule, TimeSampling, interpolation

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WORST = 10  # the worst site's error of the steps, over that allowed to a typical site
_SCATTER = 4  # by which an estimated loss may pass the allowed one before a site is followed
_REFERENCE_SHARE = 0.01  # of the allowed loss, for the readings that check a finished design
_TOLERANCE = 1e-3  # of the time steps, relative to the readings
_TAIL = 0.1  # the share of the allowed loss that the last quarter of an endless signal may hold
_MOST_STEPS = 4096
_MOST_LEVELS = 16
_PROBES = 16  # random functions of time, which measure a loss
_UNUSUAL = 32  # further sites that are followed at once
_OSCILLATION_DRAWS = 4
_NOISE_SHARE = 0.1  # of the noise variance, which the steps' squared error should stay below
_PRECISE_STEPS = 512  # the most that are spent on that alone

# An infinite horizon
_DECAYED = 1e-8  # the share of the states' size that counts as none
_FIRST_SAMPLES, _MOST_DOUBLINGS = 16, 11
_MOST_STRETCHES = 20
_ENDLESS = (
    "no infinite-horizon Gramian exists, or it is out of reach: the response does not die away; "
    "give a finite horizon="
)


def timed_sampling(samples: PriorSamples, times: Floats) -> TimeSampling:
    """One reading at each of `times`, which count the samples in discrete time."""
    end = float(times.max())
    if samples.dynamics.discrete or not end:
        return _reading_at(Schedule(max(end, 1.0), max(int(end), 1)), times)
    # Steps that end on the readings need no interpolation.
    fitting = (n for n in range(8, 65) if np.allclose(times * n / end, np.rint(times * n / end)))
    schedule = Schedule(end, next(fitting, 12))
    while schedule.times[2] > 1.001 * times[times > 0].min() and schedule.levels < _MOST_LEVELS:
        schedule = replace(schedule, levels=schedule.levels + 1)
    schedule, error = _refined(samples, schedule, times)
    return replace(
        _reading_at(schedule, times),
        approximations=(_steps(error),),
        reference=_reading_at(schedule.halved(), times),
    )


def _reading_at(schedule: Schedule, times: Floats) -> TimeSampling:
    return TimeSampling(schedule, interpolation(schedule.times, times).toarray())


def _steps(error: float) -> Approximation:
    """Information is the square of a reading, and so has twice its relative `error`."""
    return Approximation("the time steps", 2 * error)


def condensation(error: float) -> Approximation:
    """The `error` is doubled, since a few draws estimate it."""
    return Approximation("condensing each series to a few readings", 2 * error)


def continuous_sampling(samples: PriorSamples, horizon: float | None) -> TimeSampling:
    """The leading coefficients of the signal in orthonormal functions of time.

    White noise gives each of them the same variance, so they count as separate readings.
    The followed sites decide the steps and the functions. Any site that those fail is followed too.
    """
    rng, taken = np.random.default_rng(0), np.zeros(samples.reader.shape[0], bool)
    follows_all, discrete = samples.followed.shape[0] > len(taken), samples.dynamics.discrete
    while True:
        schedule, step_error, tail_error = _whole_schedule(samples, horizon)
        sampler = quadrature(schedule, discrete, horizon)[2]
        functions, loss_error = leading_functions(samples.series(schedule, sampler))
        if follows_all:
            break
        # Noise in time reads the whole signal, and its part outside the functions reads the loss.
        probes = rng.standard_normal((len(functions), _PROBES)) / np.sqrt(_PROBES)
        probes = np.hstack([probes, probes - functions @ (functions.T @ probes)])
        read = samples.readings(TimeSampling(schedule, (sampler.T @ probes).T))
        signals, lost = map(energies, np.split(read, 2))
        excess = np.where(taken, 0.0, lost / allowed_loss(signals))
        unusual = np.argsort(-excess)[: min(_UNUSUAL, np.count_nonzero(excess > _SCATTER))]
        if not len(unusual):
            loss_error = max(loss_error, error_of_loss(lost, signals))
            break
        taken[unusual] = True
        samples.follow(unusual)

    finer = schedule if discrete else schedule.halved()
    fine_sampler = quadrature(finer, discrete, horizon)[2]
    more = leading_functions(samples.series(finer, fine_sampler), _REFERENCE_SHARE)[0]
    methods = (*(() if discrete else (_steps(step_error),)), condensation(loss_error + tail_error))
    reference = TimeSampling(finer, (fine_sampler.T @ more).T)
    return TimeSampling(schedule, (sampler.T @ functions).T, methods, reference)


def _whole_schedule(samples: PriorSamples, horizon: float | None) -> tuple[Schedule, float, float]:
    """The steps of a sensor that reads throughout, their error, and that of the tail they omit."""
    if horizon is None:
        return _until_decayed(samples)
    if samples.dynamics.discrete:
        return Schedule(max(horizon - 1, 1), max(int(horizon) - 1, 1)), 0.0, 0.0
    return *_refined(samples, Schedule(horizon, 12)), 0.0


def quadrature(
    schedule: Schedule, discrete: bool, horizon: float | None = None
) -> tuple[Floats, Floats, csr_array]:
    """Quadrature times, their weights' roots, and the matrix that samples and weighs a series."""
    times, shares = _gauss_points(schedule, discrete)
    if discrete and horizon is not None:
        shares = shares * (times < horizon)
    roots = np.sqrt(shares)
    return times, roots, interpolation(schedule.times, times).multiply(roots[:, None]).tocsr()


def _gauss_points(schedule: Schedule, discrete: bool) -> tuple[Floats, Floats]:
    """Times and weights: every sample, or else two Gauss points in each step."""
    if discrete:
        return schedule.times, np.ones(len(schedule.times))
    offsets = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    times = schedule.times[:-1, None] + schedule.steps[:, None] * offsets
    return times.ravel(), np.repeat(schedule.steps / 2, 2)


def leading_functions(series: Floats, share: float = 1.0) -> tuple[Floats, float]:
    """Orthonormal columns that hold `series` up to this `share` of the allowed losses.

    With them comes the relative error that their losses leave in a design's value.
    """
    signals = energies(series)
    allowed = allowed_loss(signals)
    scaled = series / np.sqrt(allowed)[:, None]
    functions, values, mixtures = np.linalg.svd(scaled.reshape(len(series), -1), False)
    parts = np.square(mixtures, out=mixtures).reshape(-1, *series.shape[1:]).mean(axis=2)
    rest = np.cumsum((values[:, None] ** 2 * parts)[::-1], axis=0)[::-1]
    # The SVD basis overfits its samples. Generalised cross-validation corrects for that.
    rest /= np.square(1 - np.cumsum(parts, axis=0) + parts).clip(1e-16)
    count = max(1, int(np.count_nonzero(rest.max(axis=1) > share)))
    lost = rest[count] * allowed if count < len(rest) else 0 * allowed
    return functions[:, :count], error_of_loss(lost, signals)


def _refined(
    samples: PriorSamples, schedule: Schedule, times: Floats | None = None
) -> tuple[Schedule, float]:
    """The first schedule whose readings, at `times` or throughout, survive halving the steps.

    With it comes the relative error of the worst site, which is infinite if nothing is known of it.
    """
    dynamics = samples.dynamics

    @lru_cache(2)
    def at_times(schedule: Schedule) -> Floats:
        assert times is not None
        return samples.readings(_reading_at(schedule, times))

    while True:
        finer = schedule.halved()
        dynamics.keep_only(schedule, finer)
        if times is None:
            at, shares = _gauss_points(finer, False)
            coarse, fine = (
                samples.series(s, interpolation(s.times, at)) for s in (schedule, finer)
            )
            weights = shares[:, None]
        else:
            at, coarse, fine = times, at_times(schedule), at_times(finer)
            # Each reading that stands above its noise counts alike, however faint beside the first.
            weights = 1 / (1 + np.square(fine).mean(axis=2))
        signals = judged_against((weights * np.square(fine).mean(axis=2)).sum(axis=0))
        misfits = np.square(coarse - fine).mean(axis=2)
        errors = weights * misfits / signals
        # Each is a squared error at each time, over what is allowed.
        excesses = [errors.mean(axis=1), _worst_site(errors) / _WORST**2]
        by_time = max(excesses, key=np.sum) / _TOLERANCE**2
        # An estimate's error bars hold only if the readings' error is below their noise too.
        in_noise = _worst_site(misfits * (weights if times is None else 1.0))
        if len(finer.steps) <= _PRECISE_STEPS:
            by_time = max(by_time, in_noise / _NOISE_SHARE, key=np.sum)
        error, accurate = float(np.sqrt(_worst_site(errors).sum())), by_time.sum() <= 1
        if accurate and not _damps_oscillation(samples, schedule, times):
            if in_noise.sum() > 1:
                warn(
                    f"the time steps leave an error of {error:.1g} of the readings, which is "
                    f"{np.sqrt(in_noise.sum()):.2g} times the noise of the best sensor; the error "
                    "bars of an estimate leave it out, so give a noise_variance that covers it"
                )
            break
        # Halving all steps cuts a smooth error tenfold. A quick start needs short steps of its own.
        early = by_time[at <= 1.001 * schedule.times[2 * schedule.split]].sum() > by_time.sum() / 2
        cheap = len(finer.steps) <= 24 and by_time.sum() < 100
        if early and not (cheap or accurate) and schedule.levels < _MOST_LEVELS:
            schedule = replace(schedule, levels=schedule.levels + 1)
        elif len(finer.steps) <= _MOST_STEPS:
            schedule = finer
        else:
            known = error < 0.5 and not _damps_oscillation(samples, schedule, times)
            fault = f"leave an error of about {error:.1%} in" if known else "cannot follow"
            warn(
                f"{len(schedule.steps)} time steps {fault} the readings, which change fast for "
                "this horizon; shorten horizon=, or give earlier times="
            )
            error = error if known else np.inf
            break
    dynamics.keep_only(schedule)
    return schedule, error


def _worst_site(errors: Floats) -> Floats:
    """The column with the largest sum."""
    return errors[:, errors.sum(axis=0).argmax()]


def _damps_oscillation(samples: PriorSamples, schedule: Schedule, times: Floats | None) -> bool:
    """Whether some site reads an oscillation that is too fast for these steps.

    An L-stable step damps such a mode away, and so does half of it, so the two would agree.
    So this starts with steps that resolve any oscillation, and lengthens them to the schedule's.
    Whatever a longer step cannot resolve must have decayed by itself before that step is taken.
    """
    dynamics, steps = samples.dynamics, schedule.steps
    if dynamics.highest_frequency * steps[-1] <= 2:
        return False
    more = np.ceil(np.log(max(dynamics.highest_frequency * steps[0] / 2, 1.0)) / np.log(4))
    steps = replace(schedule, levels=schedule.levels + min(int(more), _MOST_LEVELS)).steps
    X, duration = samples.draws[:, :_OSCILLATION_DRAWS], schedule.end if times is None else 1.0
    for step, following in zip(steps[steps < steps[-1]], steps[1:]):
        X = dynamics.step(X, step)
        if following > step:
            signals, unresolved = (
                duration * energies((samples.reader @ Y)[None])
                for Y in (X, dynamics.unresolved(X, following))
            )
            # It counts if it stands out of the noise, since the rest may decay and leave it alone.
            negligible = (_WORST * _TOLERANCE) ** 2 * judged_against(signals)
            if (unresolved > np.minimum(negligible, np.maximum(1.0, 1e-8 * signals))).any():
                return True
            dynamics.keep_only(schedule, schedule.halved(), steps=[following])
    return False


def _until_decayed(samples: PriorSamples) -> tuple[Schedule, float, float]:
    """`_whole_schedule` for an infinite horizon, which ends once every signal has died away."""
    dynamics, (stretches, tail_error) = samples.dynamics, _audible_stretches(samples)
    if dynamics.discrete:
        count = _FIRST_SAMPLES * 2 ** (stretches - 1)
        return Schedule(float(count), count), 0.0, tail_error
    schedule = Schedule(4**stretches / dynamics.typical_rate, 8, stretches - 1)
    for _ in range(_MOST_LEVELS):
        # Long steps damp oscillations, so the decay must hold for accurate ones too.
        schedule, error = _refined(samples, schedule)
        spans = np.append(0.0, schedule.steps)[:, None]
        energy = spans * np.square(samples.series(schedule)).mean(axis=2)
        last_quarter = energy[schedule.times > 0.76 * schedule.end].sum(axis=0)
        if (last_quarter <= _TAIL * allowed_loss(energy.sum(axis=0))).all():
            return schedule, error, tail_error
        schedule = replace(schedule, end=4 * schedule.end, levels=schedule.levels + 1)
    raise InvalidInputError(_ENDLESS)


def _audible_stretches(samples: PriorSamples) -> tuple[int, float]:
    """After how many ever longer stretches of time no site has anything left to read.

    A quiet reading may be followed by an echo, or hide a faint and very slow mode.
    So the states are followed until they have decayed themselves.
    With the count comes the relative error of leaving the later stretches out.
    """
    dynamics, X = samples.dynamics, samples.draws
    if dynamics.discrete:
        counts = _FIRST_SAMPLES * 2 ** np.append(0, np.arange(_MOST_DOUBLINGS))
        stretches = [(1.0, count) for count in counts]
    else:
        first = 0.5 / dynamics.typical_rate
        stretches = [(first, 8), *((first * 4**level, 6) for level in range(1, _MOST_STRETCHES))]

    def size(X: Floats) -> float:
        return float(np.linalg.norm(X / dynamics.units[:, None]))

    read, decayed = [], False
    for step, count in stretches:
        read.append(np.zeros(samples.reader.shape[0]))
        for _ in range(count):
            X = dynamics.step(X, step)
            read[-1] += step * energies((samples.reader @ X)[None])
        dynamics.keep_only(steps=[step])
        if decayed := size(X) <= _DECAYED * size(samples.draws):
            break
    tails = np.cumsum(read[::-1], axis=0)[::-1]
    allowed = _TAIL * allowed_loss(tails[0])
    if not decayed and (read[-1] > _TAIL**4 * allowed).any():  # a mode that is read goes on
        raise InvalidInputError(_ENDLESS)
    count = max(1, int(np.count_nonzero((tails > allowed).any(axis=1))))
    return count, error_of_loss(tails[count], tails[0]) if count < len(tails) else 0.0
