"""Designs that take a whole sensor at each of some sites."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._rows import top
from .._types import Floats, Mask, Rows
from ..objectives import Objective
from ..sensors.candidates import Candidates
from .base import Layout
from .finite import FiniteSpace


class Subsets(FiniteSpace):
    """`n_sensors` rows from each stage.

    Attributes:
        counted: Whether that count holds. If not, a budget decides it.
        costs: The prices of the rows where they decide the count, and otherwise None.
    """

    kind, noun = "subset", "subsets of sensors"
    integral = True
    counted = True
    costs: Floats | None = None

    def __init__(self, offer: Candidates, n_sensors: int | None) -> None:
        super().__init__(offer, n_sensors, offer.n_sites)
        self.upper, self.total = np.ones(len(offer.indices)), self.n_sensors or 0

    @property
    def size(self) -> int:
        """The number of rows in a design."""
        return int(self.total) * self.stages

    def addable(self, chosen: Rows, rows: Rows | None = None) -> Mask:
        """Which of `rows`, or of all, may join an unfinished subset that has the fixed rows."""
        room = np.bincount(chosen // self.width, minlength=self.stages) < self.total
        mask = np.repeat(room, self.width)
        mask[chosen] = False
        return mask if rows is None else mask[rows]

    def allowed(self, chosen: Rows) -> Mask:
        """`addable`, for a subset that may still lack fixed rows. Room is kept for those."""
        if not len(self.fixed):
            return self.addable(chosen)
        lacking = np.setdiff1d(self.fixed, chosen)
        mask = self.addable(np.append(chosen, lacking))
        mask[lacking] = not self.counted or len(chosen) < self.size
        return mask

    def rounded(self, preference: Floats) -> Rows:
        """The subset that takes the most preferred candidates."""
        return self.best(preference).rows

    def completed(self, chosen: Rows, preference: Floats) -> Rows:
        """A feasible subset from one to which nothing can be added."""
        return chosen

    def admits(self, sets: Rows) -> Mask:
        """Which subsets of a batch, with the fixed rows and the right counts, keep all rules."""
        return np.ones(len(sets), dtype=bool)

    def violation(self, rows: Rows, weights: Floats | None = None) -> str | None:
        if found := self._miscount(rows, weights):
            return f"it has {found} sensors, not {self.total:g}"
        return self._overweight(rows, weights)

    def count(self) -> int:
        """How many subsets `subsets` looks at."""
        return math.comb(self.width, int(self.total)) ** self.stages

    def subsets(self, batch: int) -> Iterator[Rows]:
        """All feasible subsets, as the rows of arrays."""
        starts = range(0, len(self.upper), self.width)
        blocks = [range(start, start + self.width) for start in starts]
        return combinations(blocks, int(self.total), batch)

    def fill(self, stage: int, sensitivity: Floats) -> tuple[Rows, Floats]:
        places = top(sensitivity, int(self.total))
        return places, np.ones(len(places))

    def upper_bound(
        self, sensitivity: Floats, rows: Rows, taken: Rows, multipliers: Floats | None = None
    ) -> tuple[float, Floats]:
        """The most `sensitivity` that `rows` can add to a subset with `taken`, and their margins.

        Any `multipliers` of the polytope's inequalities give a valid bound.
        """
        total, margins = 0.0, np.full(len(rows), -np.inf)
        places = int(self.total) - np.bincount(taken // self.width, minlength=self.stages)
        for stage, left in enumerate(places):
            own = slice(None) if self.stages == 1 else rows // self.width == stage
            offered = sensitivity[own]
            if len(offered) and left > 0:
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
        return None if self.budgeted else max(-(-len(layout.rows) // self.stages), 1)

    def fields(self, layout: Layout) -> dict[str, Any]:
        spent = np.bincount(layout.rows // self.width, self.offer.price[layout.rows], 1)
        return super().fields(layout) | {"price": float(spent.max())}

    def values(self, objective: Objective, layouts: Rows, grades: Any) -> Floats:
        return objective.values(self.offer.rows_of_layouts(layouts, grades))


def combinations(blocks: Sequence[Sequence[int]], size: int, batch: int) -> Iterator[Rows]:
    """Every way to take `size` rows from each block, as the rows of arrays."""
    choices = [itertools.combinations(block, size) for block in blocks]
    stream: Iterator[tuple[int, ...]] = choices[0]
    if len(blocks) > 1:
        stream = (sum(parts, ()) for parts in itertools.product(*choices))
    while sets := list(itertools.islice(stream, batch)):
        yield np.array(sets, dtype=np.intp)
