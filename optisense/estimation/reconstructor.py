"""Whole fields from a few readings."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from .._types import Floats, Rows
from ..criteria.variance import AOptimality
from ..data.snapshots import Snapshots, clean_snapshots
from ..design import Design
from ..errors import InvalidInputError
from ..fields.fitted import FittedField
from ..fields.record import Record
from ..selectors.auto import select
from ..selectors.greedy import Greedy
from ..selectors.swap import Swap
from ..sensors.points import PointSensors
from ..systems.pod import pod
from .cell_labels import CellLabels
from .modal import _calibrate, _Prior, _Trial

_FOLDS = 4
_FLOORS = 10 ** np.arange(-12, 0.6, 0.5)  # as shares of a cell's mean variance
_TRIAL_FLOOR = 0.01
# Below this the best places no longer change, and the search only slows down.
_LEAST_PLACING_FLOOR = 1e-4


class SparseReconstructor(BaseEstimator):
    """Chooses sensors from snapshots, and reconstructs whole fields from their readings.

    The prior is the field that `GaussianField.fit` learns, and the sensors minimise the posterior
    variance of the whole field. The noise and the standard deviations are calibrated by
    cross-validation over blocks of time.

    Args:
        n_sensors: How many sensors; None lets a `Budget` decide.
        rank: Use this many modes as they are, instead of a localised covariance.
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
    _field: FittedField | None = None  # None with a rank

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
        if self.rank is None:
            X = self._fit_field(X)
        else:
            self._fit_modes(X)
        cells, shape = self._layout()
        self.selected_sensors_, self.n_features_in_ = self.design_.indices, int(np.prod(shape))
        self._rows = np.searchsorted(cells, self.selected_sensors_)
        self._labels = CellLabels(X, shape)
        if hasattr(self, "feature_names_in_"):
            delattr(self, "feature_names_in_")
        if (names := self._labels.column_names()) is not None:
            self.feature_names_in_ = names
        return self

    def _fit_field(self, X: Any) -> Any:
        """Returns one run of `X`, which has the cells' labels."""
        listed = isinstance(X, list | tuple) and len(X) > 0
        if listed and all(np.shape(item) == np.shape(X[0]) for item in X):
            X = np.ma.stack(X) if np.ndim(X[0]) > 1 else X  # snapshots, which are no runs
        record = Record.of(X, positions=self.positions)
        _check_length(len(record))
        count = self.n_sensors if isinstance(self.n_sensors, Integral) else None
        field = FittedField.of(record, False, False, max(int(count), 1) if count else None, 0)
        least = _LEAST_PLACING_FLOOR * field.covariance.diagonal().mean()
        self.design_ = select(
            field,
            self.n_sensors,
            sensors=PointSensors(noise_variance=max(field.noise_variance, least), price=self.price),
            criterion=AOptimality(),
            constraints=self.constraints,
            selector=self.selector or Swap(),
        )
        self._field, self.noise_variance_, self.rank_ = field, field.noise_variance, field.rank
        X = X[0] if isinstance(X, list | tuple) else X
        member = getattr(X, "attrs", {}).get("member_dim")
        return X.isel({member: 0}, drop=True) if member in getattr(X, "dims", ()) else X

    def _fit_modes(self, X: Any) -> None:
        data = clean_snapshots(X, None, self.positions)
        if data.components > 1:
            raise InvalidInputError("X has several fields; choose one with dataset[name]")
        _check_length(len(data.anomalies))
        # This names a rank that the data does not have.
        pod(data, self.rank, 0)
        blocks = np.array_split(np.arange(len(data.anomalies)), _FOLDS)
        trials = [self._trial(data, block) for block in blocks]
        floor = float(
            min(
                _FLOORS[::-1], key=lambda share: sum(trial.squared_error(share) for trial in trials)
            )
        )
        self._prior = prior = _Prior.of(data, np.arange(len(data.anomalies)), self.rank)
        self.design_ = self._place(prior, max(floor, _LEAST_PLACING_FLOOR), self.selector or Swap())
        self.rank_, self.noise_variance_ = len(prior.deviations), floor * prior.unit
        self._missed, self._inflation = _calibrate(trials, floor)
        self._field = None

    def _layout(self) -> tuple[Rows, tuple[int, ...]]:
        """The cells that are sites, and the grid's shape."""
        data = self._prior.data if self._field is None else self._field.record
        return data.cells, data.grid.backdrop.shape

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
        if self._field is not None:
            found = self._field.reconstruct(self.selected_sensors_, values[0] if single else values)
            on_grid = self._field.record.on_grid
            return tuple(map(on_grid, found)) if return_std else on_grid(found[0])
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
        cells, shape = self._layout()
        mean = self._prior.data.mean if self._field is None else self._field.mean
        truth, located = self._labels.read(X, cells, "X")
        if not located:
            rule = f"X must be whole fields, each shaped {shape}"
            truth = self._cells_of(truth, cells, rule)
        truth = np.atleast_2d(truth)
        fields = self.predict(truth[:, self._rows]).reshape(len(truth), self.n_features_in_)
        errors = fields[:, cells] - truth
        return float(1 - np.nansum(errors**2) / (np.nansum((truth - mean) ** 2) or 1.0))

    def _check_fitted(self) -> None:
        if not hasattr(self, "_rows"):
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
        shape, size = self._layout()[1], self.n_features_in_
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


def _check_length(count: int) -> None:
    if count < _FOLDS:
        raise InvalidInputError(f"X has {count} snapshots, and calibration needs {_FOLDS} or more")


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
