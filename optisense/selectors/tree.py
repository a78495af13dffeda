"""The tree of branch and bound: branch on sensors, and bound with the warm-started relaxation."""

from __future__ import annotations

import heapq
import math
import time
from dataclasses import dataclass, field

import numpy as np

from .._rows import top
from .._types import Floats, Rows
from .._watch import checkpoint
from ..objectives import Objective
from ..objectives.relaxation import Tangent
from ..spaces import Subsets
from ..spaces.runs import count_multisets, listed, multisets
from .interior import Subproblem, interior_point
from .relaxation import Relaxed
from .swap import polish

_EXACT = 5e-10
_LEAF_ENTRIES, _BATCH_ENTRIES = 60_000, 400_000


@dataclass(order=True)
class _Node:
    """The designs with all of `taken`, and otherwise only rows of `free`, up to their `room`."""

    bound: float
    taken: Rows = field(compare=False)
    free: Rows = field(compare=False)
    weights: Floats = field(compare=False)  # of `free`, in the parent's relaxation
    room: Floats = field(compare=False)  # the most runs that each of `free` may add

    def narrowed(self, j: int, least: int, most: float) -> _Node:
        """Those of the designs that add from `least` to `most` runs at ``free[j]``."""
        weights, room = self.weights.copy(), self.room.copy()
        weights[j], room[j] = max(weights[j] - least, 0.0), most - least
        taken, kept = np.append(self.taken, np.full(least, self.free[j])), room > 0
        return _Node(self.bound, taken, self.free[kept], weights[kept], room[kept])


class Tree:
    """The open nodes, lowest bound first, and the `best` design so far.

    A node whose bound reaches `cutoff` cannot improve on that design by more than `gap`.
    """

    def __init__(
        self, objective: Objective, space: Subsets, relaxed: Relaxed, rows: Rows, gap: float
    ) -> None:
        self.objective, self.space, self.relaxed = objective, space, relaxed
        self.gap = max(gap, _EXACT)
        self.open: list[_Node] = []
        self.history: list[float] = []
        self._busy = -np.inf  # the bound of the node in hand, which an interruption must not lose
        self._lowest_cutoff = np.inf
        self._adopt(rows)

    def search(self, rows: Rows, max_nodes: int | None, deadline: float = np.inf) -> str | None:
        """Search the designs of `rows`. If a limit ends that early, return the limit's name."""
        relaxed, free = self.relaxed, np.setdiff1d(rows, self.space.fixed)
        weights = np.bincount(relaxed.rows, relaxed.weights, self.objective.count)[free]
        room = self.space.upper[free]
        self.push(_Node(relaxed.certificate.bound, self.space.fixed, free, weights, room))
        self._busy, nodes = np.inf, 0
        while self.open and self.open[0].bound < self.cutoff:
            if nodes == max_nodes or time.perf_counter() >= deadline:
                return "max_nodes" if nodes == max_nodes else "time_limit"
            self.expand()
            nodes += 1
        return None

    def _adopt(self, rows: Rows) -> None:
        self.best = best = self.objective.at(rows)
        # While the best design is singular, any regular one is far better with a ridge too.
        singular = best.value == np.inf
        value = best.regularised_value() if singular else best.value
        self.cutoff = value - (1e-3 if singular else self.gap) * self.objective.unit(value)
        # In very mixed units that can fail. The cutoff then rises, and what it pruned is not
        # proven.
        self._lowest_cutoff = min(self._lowest_cutoff, self.cutoff)
        self.history.append(best.value)

    def bound(self) -> float:
        """What is proven so far about all designs."""
        return min([self._lowest_cutoff, self._busy, *(node.bound for node in self.open)])

    def push(self, node: _Node) -> None:
        if node.bound < self.cutoff:
            heapq.heappush(self.open, node)

    def offer(self, rows: Rows) -> None:
        """Take `rows`, polished, as the best design if they are."""
        if not len(rows) or self.space.violation(rows):
            return
        if self.objective.improves(self.objective.at(rows).score, self.best.score):
            self._adopt(polish(self.objective, self.space, rows)[0])

    def expand(self) -> None:
        checkpoint()
        self._busy = self.open[0].bound
        for child in self._children(heapq.heappop(self.open)):
            self.push(child)
        self._busy = np.inf

    def _children(self, node: _Node) -> list[_Node]:
        space, taken = self.space, node.taken
        allowed = space.addable(taken, node.free)
        free, weights, room = node.free[allowed], node.weights[allowed], node.room[allowed]
        if space.repeated and space.counted:
            left = space.total - np.bincount(taken // space.width, minlength=space.stages)
            room = np.minimum(room, left[free // space.width])
        if self._is_leaf(taken, free, room):
            return []
        tangent, level, margins, weights = self._relax(node.bound, taken, free, weights, room)
        bound = max(node.bound, float(tangent.lower_bound(level)))
        if bound >= self.cutoff:
            return []
        # Fixing by duals: a margin is what it costs to go against the relaxation at that row.
        contrary = np.maximum(tangent.lower_bound(level - np.abs(margins)), bound)
        settled = contrary >= self.cutoff
        if (needed := listed(free, room * (settled & (margins > 0)))).size:
            for row in needed:
                if not space.addable(taken, row[None])[0]:
                    return []
                taken = np.append(taken, row)
        free, weights, room, margins = (x[~settled] for x in (free, weights, room, margins))
        if needed.size or not len(free):
            return [_Node(bound, taken, free, weights, room)]
        # Branch on the largest fraction: its row has at most the whole part of its weight, or more.
        whole = np.minimum(np.floor(weights + 1e-3), room - 1)
        fractions = weights - whole
        j = int(np.where(fractions < 0.999, fractions, 1e-3).argmax())
        node, runs = _Node(bound, taken, free, weights, room), int(whole[j])
        more, fewer = node.narrowed(j, runs + 1, room[j]), node.narrowed(j, 0, runs)
        against, distance = (fewer, room[j] - runs) if margins[j] > 0 else (more, runs + 1)
        against.bound = max(float(tangent.lower_bound(level - distance * abs(margins[j]))), bound)
        return [more, fewer]

    def _is_leaf(self, taken: Rows, free: Rows, room: Floats) -> bool:
        """Settle a node that has so few designs that it is quicker to score them all."""
        objective, space = self.objective, self.space
        if not len(free) or not space.counted:
            self.offer(taken)
            return not len(free)
        pool = listed(free, room)
        available = np.bincount(np.append(taken, pool) // space.width, minlength=space.stages)
        if (available < space.total).any():
            return True
        left = space.size - len(taken)
        effort = objective.effort(left) + objective.entries(0)
        count = count_multisets(room, left) if space.repeated else math.comb(len(free), left)
        if left > 1 and (space.stages > 1 or (count > 1 and count * effort > _LEAF_ENTRIES)):
            return False
        sets = np.array(list(multisets(pool.tolist(), left)))
        sets = sets[space.admits(np.c_[np.tile(taken, (len(sets), 1)), sets])]
        base, batch = objective.at(taken), max(1, _BATCH_ENTRIES // effort)
        for start in range(0, len(sets), batch):
            some = sets[start : start + batch]
            bounds = base.bounds_after_adding(some)
            for i in np.argsort(bounds):
                if bounds[i] >= self.cutoff:
                    break
                self.offer(np.append(taken, some[i]))
        return True

    def _relax(
        self, bound: float, taken: Rows, free: Rows, weights: Floats, room: Floats
    ) -> tuple[Tangent, float, Floats, Floats]:
        """The node's tangent, its largest argument, and the margins and weights of `free`."""
        space, unit = self.space, self.objective.unit(self.cutoff) or 1.0
        # A node needs only the accuracy that decides whether it is pruned.
        accuracy, margins = float(np.clip(0.1 * (self.cutoff - bound) / unit, 1e-8, 0.01)), weights
        for _ in range(4):
            work = np.arange(len(free))
            if len(free) > 60 + 2 * space.size and space.stages == 1:
                work = np.union1d(np.flatnonzero(weights > 1e-3), top(margins, 40 + space.size))
            polytope = space.polytope(free[work], taken, room[work])
            inherited = polytope.with_slacks(weights[work].clip(max=room[work]))
            start = 0.9 * inherited + 0.1 * polytope.centre
            restriction = self.relaxed.relaxation.at_node(taken, free[work], start[: len(work)])
            solution = interior_point(Subproblem(restriction, polytope, start, accuracy))
            tangent, weights = solution.tangent, np.zeros(len(free))
            weights[work] = solution.x[: len(work)]
            sensitivity = tangent.sensitivity(free)
            most, margins = space.upper_bound(sensitivity, free, taken, solution.multipliers, room)
            level = tangent.offset + most
            value, proven = restriction.value(solution.point), tangent.lower_bound(level)
            converged = value - proven <= 3 * accuracy * unit
            if proven >= self.cutoff or (value < self.cutoff and converged):
                break
            if converged:
                accuracy = max(accuracy / 10, 1e-10)
        if (weights % 1 * (1 - weights % 1)).sum() < 0.3:  # nearly whole already
            self.offer(np.append(taken, listed(free, weights)))
        return tangent, level, margins, weights
