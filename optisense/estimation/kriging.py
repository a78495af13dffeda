"""The posterior mean and deviation of a Gaussian field, from a layout's readings."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._checks import frozen
from .._types import Floats, Mask, Rows
from .._warning import warn
from ..errors import InvalidInputError
from .layout import Layout, check_room, checked_times
from .posterior import Posterior
from .result import Estimate

_FEWER_ROWS = "estimate from fewer rows at a time"
_CONTRADICTION = 1e-3  # in prior deviations of a reading; far above round-off


class FieldEstimate(Estimate):
    """An `Estimate` that keeps no matrix over the unknowns, and computes deviations on request."""

    def __init__(
        self, what: str, posterior: Posterior, means: Floats, patterns: Mask, which: Rows | int
    ) -> None:
        """Row `i` had the channels ``patterns[which[i]]``. A bare row has a number as `which`."""
        self._what, self._posterior = what, posterior
        self._patterns, self._pattern_of = patterns, which
        self.value = frozen(means if np.ndim(which) else means[0])

    def _by_row(self, of_pattern: Callable[[Mask], Floats]) -> Floats:
        parts = np.array([of_pattern(present) for present in self._patterns])
        if len(parts) == 1:
            return np.broadcast_to(parts[0], (*np.shape(self._pattern_of), *parts.shape[1:]))
        return frozen(parts[self._pattern_of])

    @cached_property
    def std(self) -> Floats:
        return self._by_row(lambda present: np.sqrt(self._posterior.variance(present)))

    @cached_property
    def covariance(self) -> Floats:
        unknowns = np.arange(self.value.shape[-1])
        if len(self._patterns) > 1:
            check_room(self.value.size * len(unknowns), f"use std, or {_FEWER_ROWS}")
        return self._by_row(lambda present: self._posterior.covariance(unknowns, present))

    @cached_property
    def field(self) -> Floats:
        return frozen(self._posterior.model.as_field(self.value))

    @cached_property
    def field_std(self) -> Floats:
        return frozen(self._posterior.model.as_field(self.std, deviation=True))


def kriged(
    layout: Layout, readings: Floats, times: ArrayLike | None, prior_mean: ArrayLike | None
) -> FieldEstimate:
    """The posterior for each case in `readings`."""
    problem, design = layout.problem, layout.design
    posterior = Posterior(problem, problem.rows_of(design), design.weights)
    table, bare = _cases(layout, posterior, readings, times)
    check_room(len(table) * posterior.model.n_unknowns, _FEWER_ROWS)
    means = _prior_means(posterior, prior_mean, len(table))
    expected = [
        posterior.model.mean_readings(problem.offer.observation, mean)[posterior.sites].ravel()
        for mean in means
    ]
    surprises = np.nan_to_num(table - expected)
    # Rows with the same gaps share one factorisation and one variance.
    patterns, which = np.unique(~np.isnan(table), axis=0, return_inverse=True)
    which, coefficients = which.ravel(), np.empty_like(table)
    for number, present in enumerate(patterns):
        whitener = posterior.whitener(present)
        coefficients[which == number] = surprises[which == number] @ whitener.T @ whitener
    misfit = np.abs(coefficients @ posterior.joint - surprises) * patterns[which]
    allowed = _CONTRADICTION * np.sqrt(posterior.joint.diagonal()) + 1e-12 * np.abs(expected)
    if (misfit > allowed).any():
        warn(
            f"the noise-free readings contradict the prior by up to {misfit.max():.3g}, so the "
            "estimate fits them by least squares; give the sensors a noise_variance above 0"
        )
    found = means + coefficients @ posterior.cross
    return FieldEstimate(problem.estimate, posterior, found, patterns, 0 if bare else which)


def _prior_means(posterior: Posterior, given: ArrayLike | None, cases: int) -> Floats:
    """One row, or one for each case if the user gave that many."""
    model = posterior.model
    if given is not None and not callable(given):
        field_shape = model.as_field(np.zeros(model.n_unknowns)).shape
        if np.shape(given) in ((cases, model.n_unknowns), (cases, *field_shape)):
            return np.array([model.prior_mean(row) for row in np.asanyarray(given)])
    return model.prior_mean(given)[None]


def _cases(
    layout: Layout, posterior: Posterior, readings: Floats, times: ArrayLike | None
) -> tuple[Floats, bool]:
    """The readings with a row per case and a column per channel, and whether it was a bare case."""
    channels = len(posterior.joint)
    if (own := layout.own_times(times)) is not None:
        series, bare = _series(layout, readings, len(own), "the sensors' times")
        return series.swapaxes(1, 2).reshape(len(series), channels), bare
    if layout.problem.estimate == "initial_state":
        if times is None:
            raise InvalidInputError(
                "these sensors watch continuously; give times=, one for each row of readings"
            )
        times = checked_times(times)
        series, bare = _series(layout, readings, len(times), "times")
        return _condensed(layout, posterior, series, times), bare
    if times is not None:
        raise InvalidInputError("leave out times; each row of readings is a separate case here")
    return layout.table(readings, channels, None, "a row for each estimate")


def _condensed(layout: Layout, posterior: Posterior, series: Floats, times: Floats) -> Floats:
    """A continuous watch as a few coefficients per sensor, with NaN for one that gave nothing."""
    samples = series.swapaxes(1, 2)
    silent = np.isnan(samples).all(axis=2)
    if np.isnan(samples[~silent]).any():
        raise InvalidInputError(
            "a sensor that watches a field continuously can have no gaps, unless it misses all "
            "readings; place PointSensors(times=...), whose readings may each be missing"
        )
    observation = layout.problem.offer.observation
    coefficients = np.array(
        [posterior.model.condensed(observation, case, times) for case in np.nan_to_num(samples)]
    )
    coefficients[silent] = np.nan
    return coefficients.reshape(len(series), -1)


def _series(layout: Layout, readings: Floats, count: int, source: str) -> tuple[Floats, bool]:
    """Readings shaped ``(cases, times, sensors)``, and whether they came without the first axis."""
    if readings.ndim == 3 and len(readings) and readings.shape[1:] == (count, layout.count):
        return readings, False
    return layout.table(readings, layout.count, count, f"a row for each of {source}")[0][None], True
