"""All that is measured on one held-out block."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Floats, Rows
from ..fields.fitted import FittedField
from ..fields.record import Record
from ..problem import Problem
from . import search
from .heldout import Block, Tally, time_text
from .request import within
from .result import Fold, Snapshot

_RANDOM_LAYOUTS, _CURVE_POINTS = 100, 12


@dataclass(frozen=True, eq=False)
class Comparison:
    """What a layout is compared with in every fold.

    Attributes:
        randoms: Random layouts that keep the constraints.
        stations: The user's network, which may be empty.
        counts: Other numbers of sensors, and the layout's own.
        longest: The problem with the largest of those.
    """

    randoms: list[Rows]
    stations: Rows
    counts: Rows
    longest: Problem

    @classmethod
    def of(
        cls, field: FittedField, problem: Problem, count: int, stations: Rows, seed: int
    ) -> Comparison:
        if count < len(stations):  # the curve leads back to the network, whatever rules it breaks
            longest = problem.replace(n_sensors=len(stations), constraints=within(field, stations))
        else:
            longest = search.extended(problem, count)
        # The error falls fastest at first, so the counts are densest there.
        spread = (longest.n_sensors or count) * np.linspace(0, 1, _CURVE_POINTS) ** 1.5
        counts = np.union1d(np.round(spread).astype(np.intp), [count])
        return cls(search.random_layouts(problem, _RANDOM_LAYOUTS, seed), stations, counts, longest)


@dataclass(frozen=True, eq=False)
class Trial:
    """A fold's errors: its layout's in `tally`, and the sums of squares of the `Comparison`."""

    fold: Fold
    tally: Tally
    extremes: tuple[Snapshot, ...]
    random_squares: Floats
    count_squares: Floats
    network_squares: float


def trial_of(block: Block, layout: Rows, comparison: Comparison) -> Trial:
    tally, order = block.tally(layout), search.ordered(block.posed(comparison.longest), layout)
    first, last = (time_text(block.record, row) for row in block.rows[[0, -1]])
    rmse = float(np.sqrt(tally.site_squares @ block.areas / block.exposure))
    distinct = {rows.tobytes(): rows for rows in comparison.randoms}
    squares = dict(zip(distinct, block.squares_of_many(list(distinct.values()))))
    return Trial(
        Fold(block.rows, first, last, layout, rmse),
        tally,
        tuple(_extremes(block, layout, tally)),
        np.array([squares[rows.tobytes()] for rows in comparison.randoms]),
        np.array([block.squares(order[:count]) for count in comparison.counts]),
        block.squares(comparison.stations),
    )


def positions_of(record: Record, indices: Rows) -> Floats:
    return record.positions[np.searchsorted(record.cells, indices)]


def _extremes(block: Block, layout: Rows, tally: Tally) -> Iterator[Snapshot]:
    """The best and the worst snapshot, among those with at least half the usual coverage."""
    record = block.record
    seen = np.isfinite(record.values[block.rows]).sum(axis=1)
    errors = np.where(seen < np.median(seen) / 2, np.nan, tally.snapshot_rmse)
    for k in np.nanargmin(errors), np.nanargmax(errors):
        row = int(block.rows[k])
        yield Snapshot(
            row=row,
            time=time_text(record, row),
            observed=record.values[row].astype(float),
            reconstructed=block.mapped(layout, block.rows[k : k + 1])[0][0],
            indices=layout,
            positions=positions_of(record, layout),
            rmse=float(errors[k]),
        )
