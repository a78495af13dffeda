"""Choosing a localisation, and calibrating its deviations, on held-out blocks of time."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from .._types import Floats, Mask, Rows
from .localised import LocalisedCovariance, Settings, taper
from .moments import moments_of
from .record import Record

FOLDS = 4
_SITES, _SNAPSHOTS = 700, 120  # the most that a trial uses, and holds out
_USUAL_COUNTS, _MOST_SENSORS = (5, 20, 60), 200
_MODES = (0, 1, 2, 3, 5, 8, 12, 20, 32)
_SHARES = (0.0, 0.1, 0.25, 0.5, 0.7, 0.85, 1.0)
_LENGTHS = 2.0 ** np.arange(-5, 2.5, 0.5)  # as multiples of the median distance
_NOISES = (1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
_STRONG_MODES, _MARGIN = 5, 0.1  # the margin is a share of the squared error
_TIE = 0.002  # the same, for a tenth of the noise
_LEAST_PLACING_NOISE = 1e-6
_COVERAGE = 0.9545  # of two standard deviations, for a normal distribution


class Calibration(NamedTuple):
    """The factors by which held-out errors exceeded the model's, with these counts of sensors."""

    counts: Rows
    factors: Floats

    def factor(self, count: int) -> float:
        return float(np.interp(np.log1p(count), np.log1p(self.counts), self.factors))


def tuned(
    record: Record, terms: Floats, n_sensors: int | None, seed: int
) -> tuple[Settings, Calibration]:
    """The settings with the least held-out error, for about `n_sensors` or for any usual count."""
    sites = _sample(record, seed)
    values, weights = record.values[:, sites], record.weights[sites]
    points = None if record.points is None else record.points[sites]
    trials = [_Trial(values, terms, weights, points, block) for block in record.blocks(FOLDS)]
    wanted = _USUAL_COUNTS if n_sensors is None else (n_sensors // 2, n_sensors, 2 * n_sensors)
    counts = np.unique(np.clip(wanted, 1, np.clip(len(sites) // 2, 1, _MOST_SENSORS)))

    kinds = ["correlation"] + ["space"] * (points is not None)
    scales = {kind: trials[0].median_distance(kind) for kind in kinds}
    starts = [Settings(_STRONG_MODES, 0.7, scales[kind] / 2, 0.01, kind) for kind in kinds]
    for trial in trials:
        trial.place(starts[-1], counts[-1])
    found = [_descend(trials, counts, start, scales[start.distance]) for start in starts]
    settings = min(found)[1]

    most = min(max(counts[-1], 100), max(len(sites) * 3 // 4, 1))
    for trial in trials:
        trial.place(settings, most)
    return settings, _calibration(trials, settings, most)


def _sample(record: Record, seed: int) -> Rows:
    """Sites at random, with those that never vary last."""
    count = len(record.cells)
    if count <= _SITES:
        return np.arange(count)
    order = np.random.default_rng(seed).permutation(count)
    constant = record.grid.backdrop.flat[record.cells[order]] == 0
    return np.sort(order[np.argsort(constant, kind="stable")[:_SITES]])


def _descend(
    trials: list[_Trial], counts: Rows, settings: Settings, scale: float
) -> tuple[float, Settings]:
    """Improve one setting at a time, with the trials' sensors fixed."""

    @cache
    def loss(settings: Settings) -> float:
        errors = sum(trial.squared_errors(settings, counts) for trial in trials)
        # The strongest modes are well sampled, and carry any drift beyond the snapshots, which
        # held-out blocks among them understate. So damping them has to win by a margin.
        damped = max(1 - settings.modes / _STRONG_MODES, 0)
        # Where the noise hardly matters, more of it is the safer choice.
        quiet = -np.log10(settings.noise)
        return float(np.log(errors + 1e-300).mean() + _MARGIN * damped + _TIE * quiet)

    rank = min(trial.moments.factor.shape[1] for trial in trials)
    choices = {
        "length": (scale * _LENGTHS).tolist(),
        "share": _SHARES,
        "noise": _NOISES,
        "modes": [modes for modes in _MODES if modes <= max(rank, _STRONG_MODES)],
    }
    for sweep in range(4):
        before = settings
        for name, options in choices.items():
            here = int(np.abs(np.subtract(options, getattr(settings, name))).argmin())
            near = options[max(here - 1, 0) : here + 2] if sweep else options[here % 2 :: 2]
            settings = min([settings, *(settings._replace(**{name: x}) for x in near)], key=loss)
        if sweep and settings == before:
            break
    # Data that a few modes hold exactly are best left alone, which no single step reveals.
    settings = min(settings, settings._replace(share=0.0, noise=_NOISES[0]), key=loss)
    return loss(settings), settings


def _calibration(trials: list[_Trial], settings: Settings, most: int) -> Calibration:
    counts = np.unique(np.append(0, np.geomspace(1, most, 8).round().astype(int)))
    factors = []
    for count in counts:
        scores = np.concatenate([trial.scores(settings, count) for trial in trials])
        factors.append(np.quantile(scores, _COVERAGE) / 2 if scores.size else 1.0)
    return Calibration(counts, np.array(factors))


class _Trial:
    """One held-out block, and a model and sensors that are made without it."""

    def __init__(
        self, values: np.ndarray, terms: Floats, weights: Floats, points: Floats | None, block: Rows
    ) -> None:
        rest = np.delete(np.arange(len(values)), block)
        self.moments = moments = moments_of(values, rest, terms[rest], weights)
        self.weights, self.points = weights / weights.sum(), points
        if len(block) > _SNAPSHOTS:  # at random, since a stride could fall in step with a cycle
            block = np.random.default_rng(0).choice(block, _SNAPSHOTS, replace=False)
        truth = values[block] - terms[block] @ moments.coefficients
        self.seen: Mask = ~np.isnan(truth) & moments.known
        self.truth = np.where(self.seen, truth, 0)
        self.variances = (moments.factor**2).sum(axis=1) + moments.own
        self.unit = float(self.weights @ self.variances) or 1.0

    def _covariance(self, settings: Settings) -> LocalisedCovariance:
        return LocalisedCovariance(self.moments.factor, self.moments.own, self.points, settings)

    def _distances(self, sites: Rows, kind: str) -> Floats:
        factor = self.moments.factor
        sample = factor[sites] @ factor.T if kind == "correlation" else None
        plain = self._covariance(Settings(0, 0.0, 1.0, 0.0, kind))
        return plain.distances(sites, np.arange(len(factor)), sample)

    def median_distance(self, kind: str) -> float:
        distances = self._distances(np.arange(0, len(self.weights), 7), kind)
        apart = distances[distances > 1e-6 * distances.max()]
        return float(np.median(apart)) if apart.size else 1.0

    def place(self, settings: Settings, count: int) -> None:
        """Choose sensors greedily, so that the first few are a good layout too."""
        size = len(self.weights)
        prior = self._covariance(settings).block(np.arange(size), slice(None))
        noise = max(settings.noise, _LEAST_PLACING_NOISE) * self.unit
        # The posterior is prior - steps' steps, and `worth` the weighted squares of its rows.
        steps, worth, left = np.zeros((count, size)), prior**2 @ self.weights, self.variances.copy()
        self.sensors = np.zeros(count, dtype=np.intp)
        for k in range(count):
            gains = worth / (left.clip(0) + noise)
            gains[self.sensors[:k]] = -np.inf
            site = self.sensors[k] = gains.argmax()
            step = (prior[site] - steps[:k, site] @ steps[:k]) / np.sqrt(max(left[site], 0) + noise)
            weighted = self.weights * step
            pull = prior @ weighted - (steps[:k] @ weighted) @ steps[:k]
            worth += step * (step * (step @ weighted) - 2 * pull)
            left -= step**2
            steps[k] = step
        factor = self.moments.factor
        self._sample = factor[self.sensors] @ factor.T
        kinds = ["correlation"] + ["space"] * (self.points is not None)
        self._apart = {kind: self._distances(self.sensors, kind) for kind in kinds}

    def _innovations(self, settings: Settings, count: int) -> tuple[Floats, Floats]:
        """What each sensor in turn adds: a number per snapshot, times a pattern over the sites."""
        from scipy.linalg import solve_triangular

        sensors, modes = self.sensors[:count], self.moments.factor[:, : settings.modes]
        cross = modes[sensors] @ modes.T
        rest = self._sample[:count] - cross
        cross += rest * taper(self._apart[settings.distance][:count], settings)
        cross[np.arange(count), sensors] = self.variances[sensors]
        joint = cross[:, sensors] + settings.noise * self.unit * np.eye(count)
        root = np.linalg.cholesky(joint)
        whitening = solve_triangular(root, np.eye(count), lower=True, check_finite=False)
        return self._readings(whitening, sensors) @ whitening.T, whitening @ cross

    def _readings(self, whitening: Floats, sensors: Rows) -> Floats:
        """The held-out readings. A missing one is what the sensors before it predict."""
        readings, gaps = self.truth[:, sensors], ~self.seen[:, sensors]
        for k in np.flatnonzero(gaps.any(axis=0)):
            rows = gaps[:, k]
            readings[rows, k] = -(readings[rows, :k] @ whitening[k, :k]) / whitening[k, k]
        return readings

    def squared_errors(self, settings: Settings, counts: Rows) -> Floats:
        """The weighted sum of squared errors with each of these rising counts of sensors."""
        surprises, patterns = self._innovations(settings, counts[-1])
        errors, sums = self.truth.copy(), []
        for start, stop in zip([0, *counts], counts):
            errors -= surprises[:, start:stop] @ patterns[start:stop]
            errors *= self.seen
            sums.append(np.einsum("ij,ij->j", errors, errors) @ self.weights)
        return np.array(sums)

    def scores(self, settings: Settings, count: int) -> Floats:
        """The errors away from the sensors, in the model's standard deviations."""
        errors, variances = self.truth, self.variances.copy()
        if count:
            surprises, patterns = self._innovations(settings, count)
            errors, variances = errors - surprises @ patterns, variances - (patterns**2).sum(axis=0)
        judged = self.variances > 0
        judged[self.sensors[:count]] = False
        deviations = np.sqrt(variances.clip(0) + settings.noise * self.unit)
        return np.abs(errors / deviations)[self.seen & judged]
