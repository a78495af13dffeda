"""Whole fields from a few readings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._checks import frozen, integer
from .._types import Floats, Rows
from ..criteria.variance import AOptimality
from ..data.snapshots import Snapshots, clean_snapshots
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.svd import truncated_svd
from ..selectors.auto import select
from ..selectors.greedy import Greedy
from ..selectors.swap import Swap
from ..sensors.points import PointSensors
from ..systems.compact import CompactSystem
from ..systems.observation import ObservationOperator
from ..systems.pod import pod
from .cell_labels import CellLabels

_FOLDS, _MOST_MODES, _NEGLIGIBLE = 4, 100, 1e-4
_FLOORS = 10 ** np.arange(-12, 0.6, 0.5)  # as shares of a cell's mean variance
_TRIAL_FLOOR = 0.01
# Below this the best places no longer change, and the search only slows down.
_LEAST_PLACING_FLOOR = 1e-4
_COVERAGE = 0.9545  # of two standard deviations, for a normal distribution


class SparseReconstructor(BaseEstimator):
    """Chooses sensors from snapshots, and reconstructs whole fields from their readings.

    The snapshots' mean and covariance are a Gaussian prior, a noise floor stands for what they
    miss, and the sensors minimise the posterior variance of the whole field. The floor and the
    standard deviations are calibrated by cross-validation over blocks of time.

    Args:
        n_sensors: How many sensors; None lets a `Budget` decide.
        rank: The number of modes. By default all that matter, up to 100.
        constraints: As for `Problem`.
        price: The sensors' prices, as for `PointSensors`.
        positions: The cells' coordinates, as for `PODROM`.
        selector: `Swap()` by default. `Auto()` takes longer and proves a tighter bound.

    Attributes:
        selected_sensors_: Indices into the flattened grid, masked cells counted.
        design_: The `Design`, whose value is the summed posterior variance.
        rank_: The number of modes used.
        noise_variance_: The noise floor.
        feature_names_in_: The column names, after a fit to a data frame whose names are strings.
    """

    _labels = CellLabels(None, ())  # for a model that was pickled without one

    def __init__(
        self,
        n_sensors: int | None,
        rank: int | None = None,
        *,
        constraints: Any = (),
        price: Any = 1.0,
        positions: Any = None,
        selector: Any = None,
    ) -> None:
        self.n_sensors, self.rank, self.constraints = n_sensors, rank, constraints
        self.price, self.positions, self.selector = price, positions, selector

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.three_d_array = True
        return tags

    def fit(self, X: Any, y: Any = None) -> SparseReconstructor:
        """Learn from snapshots in time order, in any form that `PODROM` takes. `y` is ignored."""
        try:
            return self._fit(X)
        except InvalidInputError as error:
            raise _in_scikit_learn_terms(error, X) from None

    def _fit(self, X: Any) -> SparseReconstructor:
        data = clean_snapshots(X, None, self.positions)
        if data.components > 1:
            raise InvalidInputError("X has several fields; choose one with dataset[name]")
        if len(data.anomalies) < _FOLDS:
            raise InvalidInputError(
                f"X has {len(data.anomalies)} snapshots, and calibration needs {_FOLDS} or more"
            )
        # This names a rank that the data does not have.
        pod(data, 1 if self.rank is None else self.rank, 0)
        blocks = np.array_split(np.arange(len(data.anomalies)), _FOLDS)
        trials = [self._trial(data, block) for block in blocks]
        floor = float(
            min(
                _FLOORS[::-1], key=lambda share: sum(trial.squared_error(share) for trial in trials)
            )
        )
        self._prior = prior = _Prior.of(data, np.arange(len(data.anomalies)), self.rank)
        self.design_ = self._place(prior, max(floor, _LEAST_PLACING_FLOOR), self.selector or Swap())
        self.selected_sensors_, self.rank_ = self.design_.indices, len(prior.deviations)
        self.noise_variance_, self.n_features_in_ = floor * prior.unit, data.grid.backdrop.size
        self._rows = np.searchsorted(data.cells, self.selected_sensors_)
        self._missed, self._inflation = _calibrate(trials, floor)
        self._labels = CellLabels(X, data.grid.backdrop.shape)
        if hasattr(self, "feature_names_in_"):
            delattr(self, "feature_names_in_")
        if (names := self._labels.column_names()) is not None:
            self.feature_names_in_ = names
        return self

    def _place(self, prior: _Prior, floor: float, selector: Any) -> Design:
        sensors = PointSensors(noise_variance=floor * prior.unit, price=self.price)
        options = {
            "criterion": AOptimality(),
            "prior": prior.deviations**-2.0,
            "constraints": self.constraints,
        }
        return select(prior, self.n_sensors, sensors=sensors, selector=selector, **options)

    def _trial(self, data: Snapshots, block: Rows) -> _Trial:
        """Sensors chosen without one block of snapshots, which can then judge them fairly."""
        rest = np.delete(np.arange(len(data.anomalies)), block)
        prior, mean = _Prior.of(data, rest, self.rank), data.anomalies[rest].mean(axis=0)
        rows = np.searchsorted(data.cells, self._place(prior, _TRIAL_FLOOR, Greedy()).indices)
        return _Trial(prior, rows, data.anomalies[block] - mean)

    def predict(self, readings: Any, return_std: bool = False) -> Any:
        """The fields, shaped ``(time, *space)``, with NaN in masked cells.

        Args:
            readings: Shaped ``(time, sensors)`` or ``(sensors,)``, in the order of
                `selected_sensors_`. NaN marks a missing reading. Whole fields are accepted too, and
                only their sensors' cells are read. Labelled data is matched to the snapshots by its
                labels, in any order; the result is always laid out as the snapshots were.
            return_std: Also return the standard deviation of each cell's error.
        """
        values, single = self._readings(readings)
        prior, data = self._prior, self._prior.data
        values = values - data.mean[self._rows]
        fields = np.full((1 + bool(return_std), len(values), self.n_features_in_), np.nan)
        patterns, owners = np.unique(np.isfinite(values), axis=0, return_inverse=True)
        for number, seen in enumerate(patterns):
            times = np.flatnonzero(owners.ravel() == number)
            gain, spread = prior.posterior(self._rows[seen], self.noise_variance_)
            fields[0][np.ix_(times, data.cells)] = (
                data.mean + values[np.ix_(times, seen)] @ gain @ prior.modes.T
            )
            if return_std:
                fields[1][np.ix_(times, data.cells)] = self._inflation * np.sqrt(
                    prior.variances(spread) + self._missed
                )
        fields = fields.reshape(
            len(fields), *([] if single else [len(values)]), *data.grid.backdrop.shape
        )
        return tuple(fields) if return_std else fields[0]

    def score(self, X: Any, y: Any = None) -> float:
        """The reconstructed share of the squared departure from the training mean; at most 1."""
        self._check_fitted()
        data = self._prior.data
        truth, located = self._labels.read(X, data.cells, "X")
        if not located:
            rule = f"X must be whole fields, each shaped {data.grid.backdrop.shape}"
            truth = self._cells_of(truth, data.cells, rule)
        truth = np.atleast_2d(truth)
        fields = self.predict(truth[:, self._rows]).reshape(len(truth), self.n_features_in_)
        errors = fields[:, data.cells] - truth
        return float(1 - np.nansum(errors**2) / (np.nansum((truth - data.mean) ** 2) or 1.0))

    def _check_fitted(self) -> None:
        if not hasattr(self, "_inflation"):
            raise _NotFitted("this SparseReconstructor is not fitted yet; call fit first")

    def _readings(self, given: Any) -> tuple[Floats, bool]:
        """The readings shaped ``(time, sensors)``, and whether only one snapshot was given."""
        self._check_fitted()
        values, located = self._labels.read(given, self.selected_sensors_, "readings")
        count = len(self._rows)
        if not located and not (values.ndim in (1, 2) and values.shape[-1] == count):
            rule = f"readings must be shaped (time, {count}), with a column per selected sensor"
            values = self._cells_of(values, self.selected_sensors_, rule)
        return np.atleast_2d(values), values.ndim == 1

    def _cells_of(self, fields: Floats, cells: Rows, rule: str) -> Floats:
        """Some cells of one or more whole, unlabelled fields. `rule` is the complaint otherwise."""
        shape, size = self._prior.data.grid.backdrop.shape, self.n_features_in_
        if fields.shape == shape:
            return fields.ravel()[cells]
        if fields.shape[1:] in (shape, (size,)):
            return fields.reshape(-1, size)[:, cells]
        message = f"{rule}, not {fields.shape}"
        if fields.ndim == 2:
            message += (
                f" (for whole fields, X has {fields.shape[1]} features, but {type(self).__name__} "
                f"is expecting {size} features as input)"
            )
        raise InvalidInputError(message)


class _NotFitted(InvalidInputError, NotFittedError):
    pass


class _NotNumbers(InvalidInputError, TypeError):
    pass


def _in_scikit_learn_terms(error: InvalidInputError, X: Any) -> InvalidInputError:
    """A refusal of `X`, with the words or the type by which scikit-learn's tools know its cause."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if isinstance(error.__context__, TypeError):
        return _NotNumbers(str(error))
    if isinstance(X, np.ndarray) and X.dtype.kind == "c" and X.imag.any():
        return InvalidInputError(f"Complex data not supported: {error}")
    if len(shape) == 2 and shape[1] == 0:
        message = f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        return InvalidInputError(message)
    if len(shape) == 2 and 1 in shape:
        return InvalidInputError(f"{error} (n_samples = {shape[0]}, n_features = {shape[1]})")
    return error


class _Prior(CompactSystem):
    """``field = mean + modes @ x``, with independent Gaussian amplitudes `x`.

    `unit` is a cell's mean variance.
    """

    def __init__(self, data: Snapshots, modes: Floats, deviations: Floats) -> None:
        self.data, self.deviations = data, deviations
        self.modes = frozen(np.ascontiguousarray(modes))
        self.unit = float(np.mean(data.grid.backdrop.flat[data.cells] ** 2))
        self.positions, self.site_grid = data.positions, data.grid

    @classmethod
    def of(cls, data: Snapshots, times: Rows, rank: Any) -> _Prior:
        """The prior from the snapshots with these numbers."""
        anomalies = data.anomalies[times]
        anomalies -= anomalies.mean(axis=0)
        most = min(
            len(anomalies) - 1,
            anomalies.shape[1],
            _MOST_MODES if rank is None else integer(rank, "rank"),
        )
        modes, values, _ = truncated_svd(anomalies.T, most, 0)
        kept = values > max(data.round_off, 1e-7 * values[0])
        if rank is None:
            # A weak tail is dropped, unless the modes end there and so hold the data exactly.
            tail = np.cumsum(values[::-1] ** 2)[::-1]
            kept &= (tail > _NEGLIGIBLE * tail[0]) | (not kept.all())
        kept[0] = True
        return cls(
            data,
            modes[:, kept],
            np.maximum(values[kept], data.round_off) / np.sqrt(len(anomalies) - 1),
        )

    @property
    def name(self) -> str:
        return "snapshots"

    def compact_factors(self, estimate: str, observation: ObservationOperator) -> Floats:
        return self.pick_sites(observation, self.modes[:, None])

    def site_numbering(self, count: int) -> tuple[Rows, int]:
        return self.data.cells, self.data.grid.backdrop.size

    def posterior(self, rows: Rows, noise: float) -> tuple[Floats, Floats]:
        """The gain from readings to amplitudes, and a factor of their remaining covariance."""
        left, values, right = np.linalg.svd(self.modes[rows] * self.deviations)
        gain = (
            left[:, : len(values)]
            * (values / (values**2 + noise))
            @ right[: len(values)]
            * self.deviations
        )
        kept = noise / (noise + np.pad(values, (0, len(right) - len(values))) ** 2)
        return gain, (np.sqrt(kept)[:, None] * right * self.deviations).T

    def variances(self, spread: Floats) -> Floats:
        return ((self.modes @ spread) ** 2).sum(axis=1)


@dataclass
class _Trial:
    """Held-out anomalies, and the prior and sensors that were made without them."""

    prior: _Prior
    rows: Rows
    truth: Floats

    def __post_init__(self) -> None:
        self.amplitudes = self.truth @ self.prior.modes

    def squared_error(self, floor: float) -> float:
        """The error within the modes; the rest does not depend on the floor."""
        gain, _ = self.prior.posterior(self.rows, floor * self.prior.unit)
        return float(((self.truth[:, self.rows] @ gain - self.amplitudes) ** 2).sum())


def _calibrate(trials: list[_Trial], floor: float) -> tuple[Floats, float]:
    """Each cell's variance outside the modes, and the factor that gives the proper coverage."""
    missed = np.mean(
        [((t.truth - t.amplitudes @ t.prior.modes.T) ** 2).mean(axis=0) for t in trials], axis=0
    )
    scores = []
    for trial in trials:
        prior, truth = trial.prior, trial.truth[:: 1 + trial.truth.size // 2_000_000]
        gain, spread = prior.posterior(trial.rows, floor * prior.unit)
        deviations = np.sqrt(prior.variances(spread) + missed)
        varies = deviations > 1e-12 * np.sqrt(prior.unit)
        scores.append(
            (
                np.abs(truth[:, trial.rows] @ gain @ prior.modes.T - truth)[:, varies]
                / deviations[varies]
            ).ravel()
        )
    pooled = np.concatenate(scores)
    return missed, float(np.quantile(pooled, _COVERAGE) / 2) if pooled.size else 1.0
