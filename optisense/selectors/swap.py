"""Local search by exact exchanges."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design import Design
from ..errors import InvalidInputError
from ..problem import Problem
from ..problem.feasible import Feasible
from ..problem.objective import Objective
from .addition import best_addition
from .base import Selector
from .greedy import Greedy


@dataclass(frozen=True, eq=False)
class Swap(Selector):
    """Replace each sensor in turn by the best other candidate, until no exchange lowers the criterion.

    Args:
        start: Indices, a `Design`, or a selector that makes one. By default `Greedy()`.
    """

    start: Any = None

    def choose(self, problem: Problem) -> Design:
        start = Greedy() if self.start is None else self.start
        start = start.select(problem) if isinstance(start, Selector) else start
        rows = problem._rows(getattr(start, "indices", start), getattr(start, "stages", None), "start")
        if fault := problem._feasible.violation(rows, np.ones(len(rows))):
            raise InvalidInputError(f"start is not a feasible design: {fault}")
        rows, history = polish(problem._objective, problem._feasible, rows)
        design = problem._design(rows, history=history)
        inherited = start.bound if isinstance(start, Design) and start.problem is problem else None
        return problem._with_bound(design, inherited)


def polish(
    objective: Objective, feasible: Feasible, chosen: np.ndarray, pool: np.ndarray | None = None
) -> tuple[np.ndarray, list[float]]:
    """Exchange sensors for candidates from `pool` while that helps. Also gives the value after each move."""
    information, kernel = objective.information, objective.kernel
    pool = np.arange(information.count) if pool is None else np.union1d(pool, chosen)
    chosen, root = chosen.copy(), objective.root(chosen)
    score, history = objective.score(root), [kernel.value(root)]
    prices, position, unchanged = None, 0, 0
    while unchanged < len(chosen):
        kept = np.delete(chosen, position)
        open_ = feasible.addable(kept, pool) & (pool != chosen[position])
        # By convexity an exchange can help only if the newcomer has the higher price. That rules out many
        # once the sensors outnumber the unknowns, so that no single one matters much.
        if len(chosen) > 2 * objective.size and objective.certifiable and not score[0]:
            if prices is None:
                prices = information.prices(kernel.slope(objective.regular(root)), pool)
            open_ &= prices >= prices[np.searchsorted(pool, chosen[position])] * (1 - 1e-4)
        row = best_addition(objective, kept, pool[open_], ceiling=np.inf if score[0] else score[1])
        unchanged += 1
        if row is not None:
            trial = np.insert(kept, position, row)
            trial_root = objective.root(trial)
            if objective.improves(trial_score := objective.score(trial_root), score):
                chosen, root, score, prices, unchanged = trial, trial_root, trial_score, None, 1
                history.append(kernel.value(root))
        position = (position + 1) % len(chosen)
    return np.sort(chosen), history
