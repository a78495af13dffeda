"""The search tree of branch and bound: branch on sensors, and bound with the warm-started relaxation."""

from __future__ import annotations

import heapq
import itertools
import math
import time
from dataclasses import dataclass, field

import numpy as np

from .._rows import top
from ..engines.cuts import Cut
from ..linalg.cholesky import Cholesky
from ..objectives.matrix import Objective
from ..spaces.finite import Feasible
from .interior import Restricted, interior_point
from .relaxation import Relaxed
from .swap import polish

_EXACT = 5e-10
_LEAF_ENTRIES, _BATCH_ENTRIES = 60_000, 400_000


@dataclass(order=True)
class _Node:
    """The designs that contain `taken` and otherwise only rows of `free`. `weights` are the parent's."""

    bound: float
    taken: np.ndarray = field(compare=False)
    free: np.ndarray = field(compare=False)
    weights: np.ndarray = field(compare=False)


class Tree:
    """The open nodes, lowest bound first, and the best design with its score."""

    def __init__(self, objective: Objective, space: Feasible, rows: np.ndarray, gap: float) -> None:
        self.objective, self.space, self.gap = objective, space, max(gap, _EXACT)
        self.ridged = objective.with_prior(
            np.vstack([objective.prior, np.diag(objective.ridge(objective.engine))])
        )
        self.open: list[_Node] = []
        self.history: list[float] = []
        self._busy = (
            -np.inf
        )  # the bound of the node being expanded, which an interruption must not lose
        self._lowest_cutoff = np.inf
        self._adopt(rows)

    def search(
        self, relaxed: Relaxed, rows: np.ndarray, max_nodes: int | None, deadline: float = np.inf
    ) -> str | None:
        """Search the designs of `rows`. If a limit ends that early, return the limit's name."""
        free = np.setdiff1d(rows, self.space.fixed)
        weights = np.bincount(relaxed.rows, relaxed.weights, len(self.space.upper))[free]
        self.push(_Node(relaxed.certificate.bound, self.space.fixed, free, weights))
        self._busy, nodes = np.inf, 0
        while self.open and self.open[0].bound < self.cutoff:
            if nodes == max_nodes or time.perf_counter() >= deadline:
                return "max_nodes" if nodes == max_nodes else "time_limit"
            self.expand()
            nodes += 1
        return None

    def _adopt(self, rows: np.ndarray) -> None:
        engine, chol = self.objective.engine, self.objective.cholesky(rows)
        self.best = rows, self.objective.score(chol)
        # While the best design is singular, any regular one has a far lower value with the ridge too.
        value = (
            engine.value(self.ridged.regular(self.ridged.cholesky(rows)))
            if self.best[1][0]
            else self.best[1][1]
        )
        self.cutoff = value - (1e-3 if self.best[1][0] else self.gap) * engine.unit(
            value, chol.size
        )
        # In very mixed units that can fail. The cutoff then rises, and what it pruned is not proven.
        self._lowest_cutoff = min(self._lowest_cutoff, self.cutoff)
        self.history.append(engine.value(chol))

    def bound(self) -> float:
        return min([self._lowest_cutoff, self._busy, *(node.bound for node in self.open)])

    def push(self, node: _Node) -> None:
        if node.bound < self.cutoff:
            heapq.heappush(self.open, node)

    def offer(self, rows: np.ndarray) -> None:
        if not len(rows) or self.space.violation(rows, np.ones(len(rows))):
            return
        if self.objective.improves(
            self.objective.score(self.objective.cholesky(rows)), self.best[1]
        ):
            self._adopt(polish(self.objective, self.space, rows)[0])

    def expand(self) -> None:
        self._busy = self.open[0].bound
        for child in self._children(heapq.heappop(self.open)):
            self.push(child)
        self._busy = np.inf

    def _children(self, node: _Node) -> list[_Node]:
        space, taken = self.space, node.taken
        open_ = space.addable(taken, node.free)
        free, weights = node.free[open_], node.weights[open_]
        if self._is_leaf(taken, free):
            return []
        cut, level, margins, weights = self._relax(node.bound, taken, free, weights)
        if (bound := max(node.bound, float(cut.lower_bound(level)))) >= self.cutoff:
            return []
        # The duals say what it costs to take a row that the relaxation leaves out, or to leave out one that it takes.
        lower_bounds = np.maximum(cut.lower_bound(level - np.abs(margins)), bound)
        settled = lower_bounds >= self.cutoff
        kept = ~settled | (margins > 0)
        free, weights, lower_bounds, margins, settled = (
            free[kept],
            weights[kept],
            lower_bounds[kept],
            margins[kept],
            settled[kept],
        )
        if settled.any():
            for row in free[settled]:
                if not space.addable(taken, row[None])[0]:
                    return []
                taken = np.append(taken, row)
            return [_Node(bound, taken, free[~settled], weights[~settled])]
        if not len(free):
            return [_Node(bound, taken, free, weights)]
        j = int(np.where(weights < 0.999, weights, 1e-3).argmax())
        others, rest = np.delete(free, j), np.delete(weights, j)
        with_it, without = (bound, lower_bounds[j]) if margins[j] > 0 else (lower_bounds[j], bound)
        return [
            _Node(with_it, np.append(taken, free[j]), others, rest),
            _Node(without, taken, others, rest),
        ]

    def _is_leaf(self, taken: np.ndarray, free: np.ndarray) -> bool:
        """Settle a node that has so few designs that it is quicker to score them all."""
        objective, space = self.objective, self.space
        if not len(free) or not space.counted:
            self.offer(taken)
            return not len(free)
        left = space.size - len(taken)
        if (
            np.bincount(np.append(taken, free) // space.width, minlength=space.stages) < space.total
        ).any():
            return True
        effort = (
            objective.engine.effort(objective.information.depth * left, objective.size)
            + objective.size**2
        )
        if left > 1 and (space.stages > 1 or math.comb(len(free), left) * effort > _LEAF_ENTRIES):
            return False
        sets = np.array(list(itertools.combinations(free, left)))
        sets = sets[space.admits(np.c_[np.tile(taken, (len(sets), 1)), sets])]
        base = objective.regular(objective.cholesky(taken))
        for start in range(0, len(sets), batch := max(1, _BATCH_ENTRIES // effort)):
            some = sets[start : start + batch]
            values = objective.engine.added(base, objective.information.joint(some))
            for i in np.argsort(
                values
            ):  # a ridge can only have lowered these, so the rest cannot win
                if values[i] >= self.cutoff:
                    break
                self.offer(np.append(taken, some[i]))
        return True

    def _relax(
        self, bound: float, taken: np.ndarray, free: np.ndarray, weights: np.ndarray
    ) -> tuple[Cut, float, np.ndarray, np.ndarray]:
        """The node's cut, the most that its price can be, the margins of `free`, and their relaxed weights."""
        objective, space, information = self.ridged, self.space, self.ridged.information
        base = objective.cholesky(taken).R
        unit = objective.engine.unit(self.cutoff, objective.size) or 1.0
        accuracy, margins = float(np.clip(0.1 * (self.cutoff - bound) / unit, 1e-8, 0.01)), weights
        for _ in range(4):
            work = np.arange(len(free))
            if len(free) > 60 + 2 * space.size and space.stages == 1:
                work = np.union1d(np.flatnonzero(weights > 1e-3), top(margins, 40 + space.size))
            polytope, Z = space.polytope(free[work], taken), information.factors(free[work])
            start = 0.9 * polytope.with_slacks(weights[work].clip(max=1)) + 0.1 * polytope.centre
            stack = np.vstack(
                [base, (Z * np.sqrt(start[: len(work), None, None])).reshape(-1, objective.size)]
            )
            chol = objective.regular(Cholesky.of_rows(stack, objective.scale))
            solution = interior_point(
                Restricted(objective.engine, base, Z, polytope, start, chol, accuracy)
            )
            cut, weights = solution.cut, np.bincount(work, solution.x[: len(work)], len(free))
            upper_bound, margins = space.upper_bound(
                information.sensitivity(cut.slope, free), free, taken, solution.multipliers
            )
            level = float(np.vdot(base @ cut.slope, base)) + upper_bound
            value, lower_bound = objective.engine.value(solution.chol), cut.lower_bound(level)
            if lower_bound >= self.cutoff or (
                value < self.cutoff and value - lower_bound <= 3 * accuracy * unit
            ):
                break
            accuracy = (
                max(accuracy / 10, 1e-10)
                if value - lower_bound <= 3 * accuracy * unit
                else accuracy
            )
        if (weights * (1 - weights)).sum() < 0.3:
            self.offer(np.append(taken, free[weights > 0.5]))
        return cut, level, margins, weights
