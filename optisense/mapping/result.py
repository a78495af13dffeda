"""What ``optisense map`` finds: a layout, and how well it maps snapshots that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from .._types import Floats, Rows
    from ..design import Design
    from ..fields.fitted import FittedField

Question = Literal["place", "target", "score", "add", "close"]


@dataclass(frozen=True, eq=False)
class Fold:
    """One block of time, held out while the field was fitted and the sensors chosen.

    Attributes:
        rows: The block's snapshots, as rows of ``field.record.values``.
        first: The time of its first snapshot, as text.
        last: The time of its last snapshot, as text.
        indices: The sensors that were chosen without it, numbered as the design's are.
        rmse: Their error on the block.
    """

    rows: Rows
    first: str
    last: str
    indices: Rows
    rmse: float


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A held-out snapshot beside its reconstruction.

    Attributes:
        row: Its row in ``field.record.values``.
        time: Its time, as text.
        observed: Its value at each site, NaN in a gap.
        reconstructed: The map made from the sensors' readings, at each site.
        indices: The sensors of its fold, numbered as the design's are.
        positions: Their coordinates, shaped ``(sensors, dim)``.
        rmse: The error of that map.
    """

    row: int
    time: str
    observed: Floats
    reconstructed: Floats
    indices: Rows
    positions: Floats
    rmse: float


@dataclass(frozen=True, eq=False)
class MapResult:
    """A layout and its held-out assessment.

    Every error is a root mean square in the data's units, weighted by area, over all held-out
    values that exist. An array "at each site" has an entry for each column of
    ``field.record.values``, so cells that are always missing have none. "Indices" are numbered as
    ``design.indices`` are, which on a grid counts those cells too.

    Attributes:
        design: The layout, chosen on all the data. Its efficiency compares it with the best layout
            under the model, and says nothing of the error.
        field: The field, fitted to all the data.
        question: What was asked: to ``"place"`` sensors, to reach a ``"target"`` error, to
            ``"score"`` a network, to ``"add"`` to it, or which of its stations to ``"close"``.
        units: The data's units, or None if it states none.
        rmse: The held-out error. Each fold chooses its own sensors, unless a network is scored.
        random_rmses: The held-out error of each random layout that keeps the same constraints.
        no_sensor_rmse: The held-out error of the fitted mean, cycle and trend alone.
        promised_rmse: The error that the folds' models predicted for the same values.
        coverage: The share of held-out values, by area, within two deviations of their map.
        counts: Numbers of sensors, rising from 0.
        count_rmses: The held-out error with each of `counts`.
        site_rmse: The held-out error at each site; NaN where no value was held out.
        site_deviation: The error that the model predicts at each site, with `design`.
        best: The held-out snapshot that was mapped best.
        worst: The one that was mapped worst.
        folds: The blocks of time.
        kept: The indices of the user's stations that stay.
        added: The indices of the sensors that are new: all of them, if there was no network.
        closed: The indices of the user's stations that go.
        closed_positions: Their coordinates, shaped ``(closed, dim)``.
        closed_names: Their names, or None if the sites have none.
        network_rmse: The held-out error of the user's network as it stands, or None without one.
        target_error: The error that was asked for, or None.
        assumptions: Sentences on all that the fit and the assessment take for granted.
        sources: The names of the files that were read.
    """

    design: Design
    field: FittedField
    question: Question
    units: str | None
    rmse: float
    random_rmses: Floats
    no_sensor_rmse: float
    promised_rmse: float
    coverage: float
    counts: Rows
    count_rmses: Floats
    site_rmse: Floats
    site_deviation: Floats
    best: Snapshot
    worst: Snapshot
    folds: tuple[Fold, ...]
    kept: Rows
    added: Rows
    closed: Rows
    closed_positions: Floats
    closed_names: tuple[str, ...] | None
    network_rmse: float | None
    target_error: float | None
    assumptions: tuple[str, ...]
    sources: tuple[str, ...] = ()

    @property
    def random_rmse(self) -> float:
        """The median held-out error of the random layouts."""
        return float(np.median(self.random_rmses))

    @property
    def random_beaten(self) -> int:
        """How many of the random layouts have a larger held-out error."""
        return int((self.random_rmses > self.rmse * (1 + 1e-9)).sum())
