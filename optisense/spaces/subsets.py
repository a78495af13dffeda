"""Designs that take a whole sensor at each of some sites."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._rows import top
from .._types import Floats, Mask, Rows
from ..design import Design
from ..errors import InvalidInputError
from ..objectives import Objective
from ..sensors.candidates import Candidates
from . import runs
from .base import Layout
from .finite import FiniteSpace


class Subsets(FiniteSpace):
    """`n_sensors` rows from each stage.

    Where sites take several sensors, `upper` holds how many. A search then lists a row once for
    each of its runs, and a design lists it once, with the count as its weight.

    Attributes:
        repeated: Whether any row may be taken more than once.
        counted: Whether that count holds. If not, a budget decides it.
        costs: The prices of the rows where they decide the count, and otherwise None.
    """

    kind, noun = "subset", "subsets of sensors"
    integral = True
    counted = True
    costs: Floats | None = None

    def __init__(self, offer: Candidates, n_sensors: int | None) -> None:
        super().__init__(offer, n_sensors, offer.capacity)
        self.total, self.repeated = self.n_sensors or 0, offer.repeated

    @cached_property
    def upper(self) -> Floats:  # type: ignore[override]
        """Made on first use, so that a study need not send one to its workers for each run."""
        if (repeats := self.offer.repeats) is None:
            return np.ones(len(self.offer.indices))
        return 1.0 * repeats.clip(max=self.n_sensors or self.offer.capacity)

    @property
    def size(self) -> int:
        """The number of rows in a design."""
        return int(self.total) * self.stages

    def addable(self, chosen: Rows, rows: Rows | None = None) -> Mask:
        """Which of `rows`, or of all, may join an unfinished subset that has the fixed rows."""
        room = np.bincount(chosen // self.width, minlength=self.stages) < self.total
        mask = np.repeat(room, self.width)
        self._close_full(mask, chosen)
        return mask if rows is None else mask[rows]

    def _close_full(self, mask: Mask, chosen: Rows) -> None:
        """Take out of `mask` the rows that have all the runs they may."""
        if self.repeated:
            mask &= self.counts(chosen) < self.upper
        else:
            mask[chosen] = False

    def counts(self, rows: Rows, weights: Floats | None = None) -> Floats:
        """The number of runs at every row."""
        return np.bincount(rows, weights, len(self.upper)).astype(float)

    def room(self, rows: Rows, taken: Rows) -> Floats:
        return (self.upper - self.counts(taken))[rows] if self.repeated else self.upper[rows]

    def merged(self, layout: Layout) -> Layout:
        if not self.repeated:
            return layout
        counts = self.counts(layout.rows, layout.weights)
        rows = layout.rows[np.sort(np.unique(layout.rows, return_index=True)[1])]
        rows = rows[counts[rows] > 0]
        return Layout(rows, counts[rows])

    def runs_of(self, design: Design) -> Rows:
        """The rows of a design, each listed once for each of its runs."""
        layout = self.layout_of(design)
        if not self.repeated:
            return layout.rows
        if not _whole(layout.full_weights):
            raise InvalidInputError(
                f"the design's weights must be whole numbers of runs, not {layout.weights}"
            )
        return runs.listed(layout.rows, layout.full_weights)

    def read(self, given: Any, weights: ArrayLike | None, stages: Any, grades: Any) -> Layout:
        return self.merged(super().read(given, weights, stages, grades))

    def allowed(self, chosen: Rows) -> Mask:
        """`addable`, for a subset that may still lack fixed rows. Room is kept for those."""
        if not len(self.fixed):
            return self.addable(chosen)
        lacking = np.setdiff1d(self.fixed, chosen)
        mask = self.addable(np.append(chosen, lacking))
        mask[lacking] = not self.counted or len(chosen) < self.size
        return mask

    def rounded(self, preference: Floats) -> Rows:
        """The subset that takes the most preferred candidates.

        Each further run at a row is preferred by 1 less.
        """
        if not self.repeated:
            return self.best(preference).rows
        blocks = zip(preference.reshape(self.stages, -1), self.upper.reshape(self.stages, -1))
        parts = [runs.apportioned(own, caps, int(self.total)) for own, caps in blocks]
        return np.concatenate([stage * self.width + part for stage, part in enumerate(parts)])

    def completed(self, chosen: Rows, preference: Floats) -> Rows:
        """A feasible subset from one to which nothing can be added."""
        return chosen

    def admits(self, sets: Rows) -> Mask:
        """Which subsets of a batch, with the fixed rows and the right counts, keep all rules."""
        return np.ones(len(sets), dtype=bool)

    def violation(self, rows: Rows, weights: Floats | None = None) -> str | None:
        if self.repeated and (fault := self._misrepeat(rows, weights)):
            return fault
        if found := self._miscount(rows, weights):
            return f"it has {found} sensors, not {self.total:g}"
        return self._overweight(rows, weights)

    def _misrepeat(self, rows: Rows, weights: Floats | None) -> str | None:
        """What is wrong with the numbers of runs, if sites have their own `repeats`."""
        if (repeats := self.offer.repeats) is None:
            return None
        if weights is not None and not _whole(weights):
            return "its weights are not whole numbers"
        counts = self.counts(rows, weights)
        if not len(crowded := np.flatnonzero(counts > repeats)):
            return None
        row = crowded[0]
        site = self.offer.indices[row]
        return f"site {site} has a count of {counts[row]:g}, above its repeats of {repeats[row]}"

    def count(self) -> int:
        """How many subsets `subsets` looks at."""
        if self.repeated:
            return runs.count_multisets(self.upper[: self.width], int(self.total)) ** self.stages
        return math.comb(self.width, int(self.total)) ** self.stages

    def subsets(self, batch: int) -> Iterator[Rows]:
        """All feasible subsets, as the rows of arrays."""
        blocks = runs.listed(np.arange(len(self.upper)), self.upper).reshape(self.stages, -1)
        return combinations(blocks.tolist(), int(self.total), batch)

    def fill(self, stage: int, sensitivity: Floats) -> tuple[Rows, Floats]:
        if self.repeated:
            return runs.leading(sensitivity, self.upper[: self.width], int(self.total))
        places = top(sensitivity, int(self.total))
        return places, np.ones(len(places))

    def upper_bound(
        self,
        sensitivity: Floats,
        rows: Rows,
        taken: Rows,
        multipliers: Floats | None = None,
        room: Floats | None = None,
    ) -> tuple[float, Floats]:
        """The most `sensitivity` that `rows` can add to a subset with `taken`, and their margins.

        Any `multipliers` of the polytope's inequalities give a valid bound. A margin holds for each
        run, and `room` is the most runs that each of `rows` may add.
        """
        room = self.room(rows, taken) if self.repeated and room is None else room
        total, margins = 0.0, np.full(len(rows), -np.inf)
        places = int(self.total) - np.bincount(taken // self.width, minlength=self.stages)
        for stage, left in enumerate(places):
            own = slice(None) if self.stages == 1 else rows // self.width == stage
            offered = sensitivity[own]
            if len(offered) and left > 0:
                if self.repeated and room is not None and room[own].any():
                    leading = offered[runs.listed(*runs.leading(offered, room[own], left + 1))]
                else:
                    leading = offered[top(offered, left + 1)]
                total += leading[:left].sum()
                # A row inside would give way to the best one outside, and the reverse.
                inside, outside = leading[:left][-1], leading[-1]
                margins[own] = offered - np.where(offered >= inside, outside, inside)
        return float(total), margins

    def nearest(self, rows: Rows, weights: Floats, margins: Floats) -> Layout:
        # The arctangent keeps the order of the margins, and puts them all below any weight.
        scale = np.abs(margins).max(where=margins > -np.inf, initial=0) or 1.0
        preference = np.arctan((margins - margins.max()) / scale)
        preference[rows] = weights
        return Layout(np.sort(self.rounded(preference)))

    def count_for(self, layout: Layout) -> int | None:
        if self.budgeted:
            return None
        count = layout.full_weights.sum() if self.repeated else len(layout.rows)
        return min(max(math.ceil(count / self.stages), 1), self.offer.capacity)

    def fields(self, layout: Layout) -> dict[str, Any]:
        layout = self.merged(layout)
        prices = self.offer.price[layout.rows] * (layout.full_weights if self.repeated else 1.0)
        spent = np.bincount(layout.rows // self.width, prices, 1)
        return super().fields(layout) | {"price": float(spent.max())}

    def values(self, objective: Objective, layouts: Rows, grades: Any) -> Floats:
        return objective.values(self.offer.rows_of_layouts(layouts, grades))


def _whole(weights: Floats) -> bool:
    return bool((weights == np.rint(weights)).all())


def combinations(blocks: Sequence[Sequence[int]], size: int, batch: int) -> Iterator[Rows]:
    """Every way to take `size` rows from each sorted block, as the rows of arrays."""
    choices = [runs.multisets(block, size) for block in blocks]
    stream: Iterator[tuple[int, ...]] = choices[0]
    if len(blocks) > 1:
        stream = (sum(parts, ()) for parts in itertools.product(*choices))
    while sets := list(itertools.islice(stream, batch)):
        yield np.array(sets, dtype=np.intp)
