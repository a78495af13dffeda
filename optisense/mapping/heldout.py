"""Blocks of time that are held out in turn, and the errors of maps on them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._checks import integer
from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..problem import Problem

if TYPE_CHECKING:
    from ..fields.fitted import FittedField
    from ..fields.record import Record

_FEWEST_TIMES = 8
_CANCELLED = 1e-4  # a difference below this share of its terms has lost too many digits
_BATCH_ENTRIES = 2**22  # how many values are mapped at once


def time_blocks(field: FittedField, folds: int) -> list[Rows]:
    """The rows of each block. Runs and members at one time share a block."""
    if (count := len(np.unique(field.record.times))) < _FEWEST_TIMES:
        raise InvalidInputError(
            f"a layout is tested on held-out snapshots, which needs at least {_FEWEST_TIMES} "
            f"times, and there are {count}; give a longer record"
        )
    return field.record.blocks(integer(folds, "folds=", 2, count))


def time_text(record: Record, row: int) -> str:
    time = record.times[row]
    text = np.datetime_as_string(time, "s") if isinstance(time, np.datetime64) else str(time)
    return text.replace("T", " ").removesuffix(" 00:00:00")


@dataclass(frozen=True)
class Tally:
    """Sums over the held-out values that exist.

    Attributes:
        site_squares: The squared errors at each site.
        site_counts: The number of values at each site.
        snapshot_rmse: The error of each snapshot; NaN if it has no values.
        promised: The predicted variances, by area.
        covered: The area of the values within two deviations.
    """

    site_squares: Floats
    site_counts: Rows
    snapshot_rmse: Floats
    promised: float
    covered: float


class Block:
    """Held-out `rows` of a field's record, and the field that is fitted to the others.

    The fit is made on demand. It is as large as the data, so `release` lets it go.
    """

    def __init__(self, whole: FittedField, rows: Rows) -> None:
        self.rows, self.record, self.areas = rows, whole.record, whole.record.weights
        self.exposure = float(np.isfinite(self.record.values[rows]).sum(axis=0) @ self.areas)
        self._whole = whole
        self._field: FittedField | None = None
        self._problem: Problem | None = None

    @property
    def field(self) -> FittedField:
        if self._field is None:
            self._field = self._whole.refit(np.setdiff1d(np.arange(len(self.record)), self.rows))
        return self._field

    def posed(self, problem: Problem) -> Problem:
        """A problem on the whole field, put to this one. Its costly parts are reused."""
        self._problem = (self._problem or problem).replace(
            system=self.field, n_sensors=problem.n_sensors, constraints=problem.constraints
        )
        return self._problem

    def release(self) -> None:
        self._field = self._problem = None

    def mapped(self, indices: Rows, rows: Rows) -> tuple[Floats, Floats]:
        """Maps and deviations from the readings at `indices`. A sensor in a gap reads nothing."""
        readings = self.record.values[np.ix_(rows, np.searchsorted(self.record.cells, indices))]
        return self.field.reconstruct(indices, readings, self.record.times[rows])

    def squares(self, indices: Rows) -> float:
        """The squared errors of a layout, summed by area."""
        return sum(float(errors.sum(axis=0) @ self.areas) for errors, _, _ in self._errors(indices))

    def squares_of_many(self, layouts: Sequence[Rows]) -> list[float]:
        """`squares` of each layout. Without gaps, no map needs to be formed."""
        record, root = self.record, np.sqrt(self.areas)
        anomalies = record.values[self.rows] - self.field.expected(record.times[self.rows])
        if np.isnan(anomalies).any():
            return [self.squares(indices) for indices in layouts]
        readings = [anomalies[:, np.searchsorted(record.cells, indices)] for indices in layouts]
        anomalies *= root
        total, sums = float(np.vdot(anomalies, anomalies)), []
        for indices, read in zip(layouts, readings):
            # |A - R G|^2, expanded so that every product has a row or column per sensor.
            gain = self._gain(indices) * root
            left = total + np.vdot(read, read @ (gain @ gain.T) - 2 * (anomalies @ gain.T))
            sums.append(float(left) if left > _CANCELLED * total else self.squares(indices))
        return sums

    def tally(self, indices: Rows) -> Tally:
        squares, counts = np.zeros(len(self.areas)), np.zeros(len(self.areas), dtype=np.intp)
        snapshots, promised, covered = [], 0.0, 0.0
        for errors, seen, deviations in self._errors(indices):
            squares += errors.sum(axis=0)
            counts += seen.sum(axis=0)
            with np.errstate(invalid="ignore"):
                snapshots.append(np.sqrt((errors @ self.areas) / (seen @ self.areas)))
            promised += float((seen * deviations**2).sum(axis=0) @ self.areas)
            covered += float((seen & (errors <= 4 * deviations**2)).sum(axis=0) @ self.areas)
        return Tally(squares, counts, np.concatenate(snapshots), promised, covered)

    def _gain(self, indices: Rows) -> Floats:
        """The kriging weights: what a unit anomaly at each sensor adds to the map."""
        field, sites = self.field, np.searchsorted(self.record.cells, indices)
        cross = field.covariance.block(sites, slice(None))
        joint = cross[:, sites] + field.noise_variance * np.eye(len(sites))
        whitening = np.linalg.inv(np.linalg.cholesky(joint))
        return whitening.T @ (whitening @ cross)

    def _errors(self, indices: Rows) -> Iterator[tuple[Floats, np.ndarray, Floats]]:
        """In batches: the squared errors, 0 in a gap; which values exist; and the deviations."""
        step = max(_BATCH_ENTRIES // len(self.areas), 1)
        for start in range(0, len(self.rows), step):
            rows = self.rows[start : start + step]
            errors, deviations = self.mapped(indices, rows)
            errors -= self.record.values[rows]
            gaps = np.isnan(errors)
            errors[gaps] = 0
            yield np.square(errors, out=errors), ~gaps, deviations


def pooled_rmse(blocks: Sequence[Block], layouts: Sequence[Rows]) -> float:
    """The error over all blocks, each mapped from its own layout."""
    squares = sum(block.squares(layout) for block, layout in zip(blocks, layouts, strict=True))
    return float(np.sqrt(squares / sum(block.exposure for block in blocks)))
