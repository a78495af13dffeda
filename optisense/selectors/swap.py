"""Local search by exact exchanges."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design import Design
from ..errors import InvalidInputError
from ..linalg.root import Root, padded, times
from ..problem import Problem
from ..problem.feasible import Feasible
from ..problem.objective import Objective
from .addition import best_addition
from .base import BuiltinSelector, Selector
from .greedy import Greedy, greedy


@dataclass(frozen=True, eq=False)
class Swap(BuiltinSelector):
    """Replace each sensor in turn by the best other candidate, until no exchange lowers the criterion.

    Args:
        start: Indices, a `Design`, or a selector that makes one. By default `Greedy()`.
    """

    start: Any = None

    def choose(self, problem: Problem) -> Design:
        start = Greedy() if self.start is None else self.start
        start = start.select(problem) if isinstance(start, Selector) else start
        rows = problem._rows_of(start) if isinstance(start, Design) else problem._candidates.rows(start, name="start")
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
    kernel = objective.kernel
    pool = np.arange(objective.information.count) if pool is None else np.union1d(pool, chosen)
    chosen, root = chosen.copy(), objective.root(chosen)
    score, history = objective.score(root), [kernel.value(root)]
    prices: tuple[np.ndarray, np.ndarray] | None = None

    def exchanges(position: int) -> Iterator[np.ndarray]:
        nonlocal prices
        kept, leaver = np.delete(chosen, position), chosen[position]
        if not feasible.counted:
            yield from _trades(objective, feasible, chosen, leaver, pool)
        if leaver in feasible.fixed:
            return
        open_ = feasible.addable(kept, pool) & (pool != leaver)
        # By convexity an exchange can help only if the newcomer has the higher price. That rules out many
        # once the sensors outnumber the unknowns, so that no single one matters much.
        if len(chosen) > 2 * objective.size and objective.certifiable and not score[0]:
            if prices is None:
                prices = _price_limits(objective, root, pool, chosen)
            most, least = prices
            open_ &= most >= least[position] * (1 - 1e-4)
        if (row := best_addition(objective, kept, pool[open_], ceiling=np.inf if score[0] else score[1])) is not None:
            yield np.insert(kept, position, row)

    position = unchanged = 0
    while unchanged < len(chosen):
        unchanged += 1
        for trial in exchanges(position):
            trial_score = objective.score(trial_root := objective.root(trial))
            if objective.improves(trial_score, score) and not feasible.violation(trial, np.ones(len(trial))):
                chosen, root, score, prices, unchanged = trial, trial_root, trial_score, None, int(feasible.counted)
                history.append(kernel.value(root))
                break
        position = (position + 1) % len(chosen)
    return np.sort(chosen), history


def _price_limits(
    objective: Objective, root: Root, pool: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prices of `pool` rounded up, and of `chosen` rounded down. A skewed basis leaves them few digits."""
    slope = objective.kernel.slope(objective.regular(root))
    raised, Z = padded(slope), objective.information.factors(chosen)
    lowered = 2 * slope - raised
    return objective.information.prices(raised, pool), np.einsum("ijk,ijk->i", times(Z, lowered), Z)


def _trades(
    objective: Objective, feasible: Feasible, chosen: np.ndarray, leaver: int, pool: np.ndarray
) -> Iterator[np.ndarray]:
    """Where a budget decides the count: spend what is left, or sell one sensor, or it and the least useful other."""
    if feasible.addable(chosen, pool).any():
        yield greedy(objective, feasible, chosen, pool)[0]
    if leaver in feasible.fixed:
        return
    kept = chosen[chosen != leaver]
    yield greedy(objective, feasible, kept, pool[pool != leaver])[0]
    if len(others := np.setdiff1d(kept, feasible.fixed)):
        root = objective.regular(objective.root(chosen))
        spare = others[objective.information.prices(objective.kernel.smoothed(root, 0.05).slope(root), others).argmin()]
        yield greedy(objective, feasible, kept[kept != spare], pool[(pool != leaver) & (pool != spare)])[0]
