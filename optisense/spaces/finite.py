"""The designs that may be chosen from a finite list of candidates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._rows import NO_ROWS, top


@dataclass(frozen=True)
class Vertex:
    """The best weights for given prices.

    No feasible design has a total price above `upper_bound`. One that includes a candidate with a negative
    `margin`, or omits one with a positive margin, stays below the ceiling by that much.
    """

    rows: np.ndarray
    weights: np.ndarray
    upper_bound: float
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


class Feasible:
    """Weights from 0 to `upper` that sum to `total` in each of `stages` equal blocks of candidates.

    A subset design is `integral`: its weights are 0 or 1, and only its relaxation has others.
    """

    counted = True  # whether `total` holds; if not, a budget decides the count
    costs: np.ndarray | None = None  # what the candidates cost, where that decides the count
    fixed = NO_ROWS  # the rows that every design has

    def __init__(
        self, upper: np.ndarray, total: float, stages: int = 1, integral: bool = True
    ) -> None:
        self.upper, self.total, self.stages, self.integral = upper, total, stages, integral
        self.width = len(upper) // stages  # the number of candidates in a stage
        self.blocks = stages  # into how many independent parts the set falls

    @property
    def size(self) -> int:
        """The number of entries of a subset design."""
        return int(self.total) * self.stages

    def check(self) -> None:
        """Raise an error that names the cause if the set is empty."""

    def stage(self, number: int) -> Feasible:
        """The set of one stage alone."""
        return Feasible(
            self.upper[number * self.width : (number + 1) * self.width],
            self.total,
            1,
            self.integral,
        )

    def uniform(self) -> np.ndarray:
        """Weights spread as evenly as the caps allow."""
        upper = self.upper.reshape(self.stages, -1)
        return (upper * (self.total / upper.sum(axis=1, keepdims=True))).ravel()

    def inner(self) -> np.ndarray:
        """Weights on all candidates that keep the linear constraints, or very nearly."""
        return self.uniform()

    def best(self, sensitivity: np.ndarray) -> Vertex:
        """In each stage, fill the dearest candidates to their caps until the total is reached."""
        rows, weights, margins = [], [], np.empty(len(sensitivity))
        for start in range(0, len(sensitivity), self.width):
            block = slice(start, start + self.width)
            if self.integral:
                order = top(sensitivity[block], int(self.total))
                filled = np.ones(len(order))
            else:
                order = np.argsort(-sensitivity[block])
                order = order[self.upper[block][order] > 0]
                caps = self.upper[block][order]
                room = self.total - (np.cumsum(caps) - caps)
                order, filled = order[room > 1e-14], np.minimum(caps, room)[room > 1e-14]
            margins[block] = sensitivity[block] - sensitivity[start + order[-1]]
            rows.append(start + order)
            weights.append(filled)
        chosen, filled = np.concatenate(rows), np.concatenate(weights)
        margins[self.upper == 0] = -np.inf
        return Vertex(chosen, filled, float(sensitivity[chosen] @ filled), margins)

    def upper_bound(
        self,
        sensitivity: np.ndarray,
        rows: np.ndarray,
        taken: np.ndarray,
        multipliers: np.ndarray | None = None,
    ) -> tuple[float, np.ndarray]:
        """The most that `rows`, at these prices, can add to a subset that has `taken`, and their margins.

        Any `multipliers` of the polytope's inequalities give a valid ceiling.
        """
        total, margins = 0.0, np.full(len(rows), -np.inf)
        for stage, left in enumerate(
            int(self.total) - np.bincount(taken // self.width, minlength=self.stages)
        ):
            own = slice(None) if self.stages == 1 else rows // self.width == stage
            if (
                len(most_sensitive := sensitivity[own][top(sensitivity[own], left + 1)])
                and left > 0
            ):
                total += most_sensitive[:left].sum()
                inside, outside = most_sensitive[:left][-1], most_sensitive[-1]
                margins[own] = sensitivity[own] - np.where(
                    sensitivity[own] >= inside, outside, inside
                )
        return float(total), margins

    def polytope(self, rows: np.ndarray, taken: np.ndarray = NO_ROWS) -> Polytope:
        """The relaxed set with weight 1 on `taken`, and all other weight on `rows`."""
        stages = np.unique(rows // self.width)
        matrix, upper = (rows // self.width == stages[:, None]) * 1.0, self.upper[rows]
        target = self.total - np.bincount(taken // self.width, minlength=self.stages)[stages]
        return Polytope(matrix, 1.0 * target, upper, upper * ((target / (matrix @ upper)) @ matrix))

    def addable(self, chosen: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Which of `rows`, or of all candidates, may join an unfinished subset."""
        room = np.bincount(chosen // self.width, minlength=self.stages) < self.total
        mask = np.repeat(room, self.width)
        mask[chosen] = False
        return mask if rows is None else mask[rows]

    def rounded(self, preference: np.ndarray) -> np.ndarray:
        """The subset that takes the most preferred candidates."""
        return self.best(preference).rows

    def completed(self, chosen: np.ndarray, preference: np.ndarray) -> np.ndarray:
        """A feasible subset from one to which nothing can be added."""
        return chosen

    def admits(self, sets: np.ndarray) -> np.ndarray:
        """Which subsets of a batch, each with the fixed rows and the right counts, keep the other rules."""
        return np.ones(len(sets), dtype=bool)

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
            return (
                f"it has {found} sensors, not {self.total:g}"
                if self.integral
                else f"its weights sum to {found}"
            )
        if (weights > self.upper[rows] * (1 + 1e-9)).any():
            return "a weight exceeds its cap"
        return None

    def count(self) -> int:
        """How many subsets `subsets` looks at."""
        return math.comb(self.width, int(self.total)) ** self.stages

    def subsets(self, batch: int) -> Iterator[np.ndarray]:
        """All feasible subsets, as the rows of arrays."""
        blocks = [
            range(start, start + self.width) for start in range(0, len(self.upper), self.width)
        ]
        return combinations(blocks, int(self.total), batch)


def combinations(blocks: Sequence[Sequence[int]], size: int, batch: int) -> Iterator[np.ndarray]:
    """Every way to take `size` rows from each block, as the rows of arrays."""
    choices = [itertools.combinations(block, size) for block in blocks]
    stream = (
        choices[0]
        if len(blocks) == 1
        else (sum(parts, ()) for parts in itertools.product(*choices))
    )
    while sets := list(itertools.islice(stream, batch)):
        yield np.array(sets, dtype=np.intp)
