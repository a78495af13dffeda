"""What a layout costs, and how to bring one within a budget when prices differ from site to site."""

from __future__ import annotations

import numpy as np

from ..problem import Problem
from ..selectors.addition import best_addition


def cost(problem: Problem, prices: np.ndarray, rows: np.ndarray) -> float:
    """The total price. A scanning network costs what its dearest stage does."""
    return float(np.bincount(rows // problem._candidates.width, prices[rows], 1).max())


def affordable(problem: Problem, prices: np.ndarray, rows: np.ndarray, budget: float) -> np.ndarray:
    """A good layout as large as `rows` within `budget`, which the cheapest layout of that size must keep."""
    objective, width = problem._objective, problem._candidates.width
    cheapest, trimmed = problem._feasible.best(-prices).rows, rows.copy()
    for stage in np.unique(rows // width):
        own, spare = np.flatnonzero(rows // width == stage), cheapest[cheapest // width == stage]
        leaving = own[~np.isin(rows[own], spare)]
        for place, row in zip(leaving[np.argsort(-prices[rows[leaving]])], spare[~np.isin(spare, rows)]):
            if prices[trimmed[own]].sum() > budget:
                trimmed[place] = row
    layouts = [_exchanged(problem, prices, start, budget) for start in (trimmed, cheapest)]
    return np.sort(min(layouts, key=lambda layout: objective.score(objective.root(layout))))


def _exchanged(problem: Problem, prices: np.ndarray, rows: np.ndarray, budget: float) -> np.ndarray:
    """Replace one sensor at a time by the best that the rest of the budget buys, until none improves."""
    objective, width = problem._objective, problem._candidates.width
    score, improved = objective.score(objective.root(rows)), True
    while improved:
        improved = False
        for place in range(len(rows)):
            kept = np.delete(rows, place)
            left = budget - prices[kept[kept // width == rows[place] // width]].sum()
            options = np.flatnonzero(problem._feasible.addable(kept) & (prices <= left))
            if (row := best_addition(objective, kept, options, ceiling=np.inf if score[0] else score[1])) is not None:
                trial = np.insert(kept, place, row)
                if objective.improves(better := objective.score(objective.root(trial)), score):
                    rows, score, improved = trial, better, True
    return rows
