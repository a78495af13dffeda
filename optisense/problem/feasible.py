"""The designs that may be chosen from a finite list of candidates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

NO_ROWS = np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class Vertex:
    """The best weights for given prices.

    No feasible design has a total price above `ceiling`. One that includes a candidate with a negative
    `margin`, or omits one with a positive margin, stays below the ceiling by that much.
    """

    rows: np.ndarray
    weights: np.ndarray
    ceiling: float
    margins: np.ndarray


@dataclass(frozen=True)
class Polytope:
    """``matrix @ x = target`` and ``0 <= x <= upper``: the weights of some candidates, then any slacks."""

    matrix: np.ndarray
    target: np.ndarray
    upper: np.ndarray
    centre: np.ndarray

    def with_slacks(self, weights: np.ndarray) -> np.ndarray:
        """`weights`, followed by the slacks of the last rows."""
        slacks = len(self.upper) - len(weights)
        left = (self.target - self.matrix[:, : len(weights)] @ weights)[len(self.target) - slacks :]
        return np.append(weights, left.clip(0, self.upper[len(weights) :]))


@dataclass(frozen=True, eq=False)
class Feasible:
    """Weights from 0 to `upper` that sum to `total` in each of `stages` equal blocks of candidates.

    A subset design is `integral`: its weights are 0 or 1, and only its relaxation has others.
    """

    upper: np.ndarray
    total: float
    stages: int = 1
    integral: bool = True

    @property
    def size(self) -> int:
        """The number of entries of a subset design."""
        return int(self.total) * self.stages

    @cached_property
    def width(self) -> int:
        """The number of candidates in a stage."""
        return len(self.upper) // self.stages

    @property
    def blocks(self) -> int:
        """Into how many independent parts the set falls."""
        return self.stages

    def stage(self, number: int) -> Feasible:
        """The set of one stage alone."""
        return Feasible(self.upper[number * self.width : (number + 1) * self.width], self.total, 1, self.integral)

    def uniform(self) -> np.ndarray:
        """Weights spread as evenly as the caps allow."""
        upper = self.upper.reshape(self.stages, -1)
        return (upper * (self.total / upper.sum(axis=1, keepdims=True))).ravel()

    def best(self, prices: np.ndarray) -> Vertex:
        """In each stage, fill the dearest candidates to their caps until the total is reached."""
        rows, weights, margins = [], [], np.empty(len(prices))
        for start in range(0, len(prices), self.width):
            block = slice(start, start + self.width)
            if self.integral:
                order = top(prices[block], int(self.total))
                filled = np.ones(len(order))
            else:
                order = np.argsort(-prices[block])
                caps = self.upper[block][order]
                room = self.total - (np.cumsum(caps) - caps)
                order, filled = order[room > 1e-14], np.minimum(caps, room)[room > 1e-14]
            margins[block] = prices[block] - prices[start + order[-1]]
            rows.append(start + order)
            weights.append(filled)
        chosen, filled = np.concatenate(rows), np.concatenate(weights)
        return Vertex(chosen, filled, float(prices[chosen] @ filled), margins)

    def polytope(self, rows: np.ndarray) -> Polytope:
        """The relaxed set with all weight on `rows`."""
        matrix = (rows // self.width == np.arange(self.stages)[:, None]) * 1.0
        upper = self.upper[rows]
        centre = upper * ((self.total / (matrix @ upper)) @ matrix)
        return Polytope(matrix, np.full(self.stages, self.total), upper, centre)

    def addable(self, chosen: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Which of `rows`, or of all candidates, may join an unfinished subset."""
        room = np.bincount(chosen // self.width, minlength=self.stages) < self.total
        mask = np.repeat(room, self.width)
        mask[chosen] = False
        return mask if rows is None else mask[rows]

    def rounded(self, preference: np.ndarray) -> np.ndarray:
        """The subset that takes the most preferred candidates."""
        return self.best(preference).rows

    def snapped(self, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A solver's density, with the weights that nearly reach 0 or their cap put there, and exact totals."""
        upper, stage = self.upper[rows], rows // self.width
        near = 1e-3 * upper.clip(max=weights.max() / 10)
        snapped = np.where(weights < near, 0.0, np.where(upper - weights < near, upper, weights))
        for number in range(self.stages):
            own = stage == number
            for start in snapped[own], weights[own].clip(0, upper[own]):
                missing, play = self.total - start.sum(), np.minimum(start, upper[own] - start)
                if abs(missing) <= play.sum() + 1e-12:
                    break
            snapped[own] = (start + missing * play / (play.sum() or 1.0)).clip(0, upper[own])
        return rows[snapped > 0], snapped[snapped > 0]

    def violation(self, rows: np.ndarray, weights: np.ndarray) -> str | None:
        """What makes a design infeasible, if anything."""
        totals = np.bincount(rows // self.width, weights, self.stages)
        if np.abs(totals - self.total).max() > 1e-9:
            found = ", ".join(f"{total:g}" for total in totals)
            return f"it has {found} sensors, not {self.total:g}" if self.integral else f"its weights sum to {found}"
        if (weights > self.upper[rows] * (1 + 1e-9)).any():
            return "a weight exceeds its cap"
        return None

    def count(self) -> int:
        """How many subsets `subsets` looks at."""
        return math.comb(self.width, int(self.total)) ** self.stages

    def subsets(self, batch: int) -> Iterator[np.ndarray]:
        """All feasible subsets, as the rows of arrays."""
        blocks = [range(start, start + self.width) for start in range(0, len(self.upper), self.width)]
        choices = [itertools.combinations(block, int(self.total)) for block in blocks]
        stream = choices[0] if self.stages == 1 else (sum(parts, ()) for parts in itertools.product(*choices))
        while sets := list(itertools.islice(stream, batch)):
            yield np.array(sets, dtype=np.intp)


def top(values: np.ndarray, count: int) -> np.ndarray:
    """Where the `count` largest values are, largest first."""
    if count >= len(values):
        return np.argsort(-values, kind="stable")
    some = np.sort(np.argpartition(values, len(values) - count)[len(values) - count :])
    return some[np.argsort(-values[some], kind="stable")]
