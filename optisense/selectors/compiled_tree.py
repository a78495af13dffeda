"""Branch and bound at microseconds a node, for one reading a run and no constraint but caps."""

from __future__ import annotations

import heapq
import itertools
import time

import numpy as np

from .._types import Floats, Rows
from ..objectives.regressors import Regressors, regressors
from .tree import Tree

_MOST_ROWS, _MOST_RUNS, _MOST_UNKNOWNS = 2_000, 200, 64
_DIVE_ENTRIES = 2_000_000  # the work between looks at the clock, as nodes times rows times unknowns
_DEPTH = 64


class CompiledTree:
    """Takes the open node of lowest bound, and has the kernel search below it for a while.

    `tree` keeps the best design and the cutoff, and scores each design that the kernel proposes.
    """

    def __init__(self, tree: Tree, pool: Rows, model: Regressors, bound: float) -> None:
        self.tree, self.pool, self.criterion = tree, pool, model.criterion
        # The rows of the prior are candidates too, which every design runs once.
        self.Xt = np.ascontiguousarray(np.vstack([model.X, model.prior]).T)
        self.runs = tree.space.size + len(model.prior)
        root = np.ones((3, self.Xt.shape[1]))
        root[0, : len(pool)] = 0
        root[1, : len(pool)] = tree.space.upper[pool]
        root[2, : len(pool)] = np.bincount(tree.best.rows, minlength=tree.objective.count)[pool]
        self._order = itertools.count()
        self.open: list[tuple[float, int, Floats]] = [(bound, next(self._order), root)]
        self._busy = np.inf  # the bound of the node in hand, which an interruption must not lose

    @classmethod
    def beside(cls, tree: Tree, pool: Rows) -> CompiledTree | None:
        """A search among `pool` that can take over from `tree`, if the kernel applies."""
        space = tree.space
        if space.restricted or space.stages > 1 or not space.counted:
            return None
        if tree.best.value == np.inf or len(pool) > _MOST_ROWS or space.size > _MOST_RUNS:
            return None
        model = regressors(tree.objective, pool, tree.best.rows, _MOST_UNKNOWNS)
        return None if model is None else cls(tree, pool, model, tree.bound())

    def bound(self) -> float:
        """What is proven so far about all designs."""
        return min([self.tree.cutoff, self._busy, *(node[0] for node in self.open[:1])])

    def search(self, max_nodes: int | None, deadline: float = np.inf) -> str | None:
        """Go on with the search. If a limit ends it early, return the limit's name."""
        nodes, batch = 0, max(_DIVE_ENTRIES // self.Xt.size, 16)
        while self.open and self.open[0][0] < self.tree.cutoff:
            if nodes == max_nodes or time.perf_counter() >= deadline:
                return "max_nodes" if nodes == max_nodes else "time_limit"
            self._busy = self.open[0][0]
            nodes += self._dive(batch if max_nodes is None else min(batch, max_nodes - nodes))
            self._busy = np.inf
        return None

    def _dive(self, budget: int) -> int:
        from .kernel import dive  # importing numba takes a second, and compiling several

        goal, offset = self.criterion.goal, self.criterion.offset
        none = np.zeros((0, len(self.Xt)))
        K, Q = (none, none) if goal is None else (np.ascontiguousarray(goal), goal.T @ goal)
        stack, bounds = np.empty((_DEPTH, 3, self.Xt.shape[1])), np.empty(_DEPTH)
        bound, _, stack[0] = heapq.heappop(self.open)
        bounds[0], cutoff = bound - offset, self.tree.cutoff - offset
        size, solved, found = dive(self.Xt, K, Q, stack, bounds, self.runs, cutoff, budget)
        for i in range(size):
            heapq.heappush(self.open, (bounds[i] + offset, next(self._order), stack[i].copy()))
        if found:
            self.tree.offer(np.repeat(self.pool, stack[size, 0, : len(self.pool)].astype(int)))
        return solved
