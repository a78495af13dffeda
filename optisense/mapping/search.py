"""The layouts that the assessment compares: chosen, nested and random ones."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Sequence

import numpy as np

from .._sizes import SIZES
from .._types import Rows
from .._watch import part_of_a_larger_job
from ..errors import InvalidInputError, OptiSenseError
from ..linalg.threads import serial_blas
from ..problem import Problem
from ..selectors.auto import Auto
from ..selectors.base import Selector, subsets_of
from ..selectors.greedy import greedy
from ..spaces.constraints import Exclude, Require
from .heldout import Block, pooled_rmse

_FIRST_LIMIT, _MOST_SENSORS = 8, 512


def greedy_order(problem: Problem) -> Rows:
    """The greedy layout in the order of choice, required sensors first."""
    with serial_blas():
        problem.space.check()
        rows, _ = greedy(problem.objective, subsets_of(problem))
    return problem.offer.indices[rows]


def ordered(problem: Problem, layout: Rows) -> Rows:
    """A layout with its most useful sensors first, and then more, up to the problem's count."""
    space, left = subsets_of(problem), problem.offer.rows(layout)
    with serial_blas():
        selection = problem.objective.at(np.intersect1d(space.fixed, left))
        while len(left := np.setdiff1d(left, selection.rows)):
            row = selection.best_addition(left)
            selection = selection.plus(int(left[0]) if row is None else row)
        rows = selection.rows
        if len(rows) < (problem.n_sensors or 0) and np.isin(space.fixed, rows).all():
            rows = greedy(problem.objective, space, rows)[0]
    return problem.offer.indices[rows]


def folds_are_greedy(problem: Problem, selector: Selector) -> bool:
    return isinstance(selector, Auto) and len(problem.candidates) > SIZES.searched_fold_sites


def random_layouts(problem: Problem, count: int, seed: int) -> list[Rows]:
    """Layouts that keep the problem's constraints."""
    space, rng = subsets_of(problem), np.random.default_rng(seed)
    draws = (space.rounded(rng.random(problem.objective.count)) for _ in range(count))
    return [problem.offer.indices[np.sort(rows)] for rows in draws]


def feasible(problem: Problem, count: int) -> bool:
    """Whether the constraints allow this many sensors."""
    try:
        problem.replace(n_sensors=count).space.check()
    except OptiSenseError:
        return False
    return True


def count_for(
    target: float, problem: Problem, blocks: Sequence[Block], selector: Selector
) -> tuple[int, list[Rows]]:
    """The fewest sensors, from ``problem.n_sensors`` up, whose held-out error reaches `target`.

    Nested greedy layouts find the count, which is then settled with the layouts that the folds
    choose for it. Those are returned too.
    """
    least = problem.n_sensors or 1
    limit, last = least, False
    while True:
        # The limit doubles, until it reaches the target or the most that may be placed.
        wanted = range(limit, max(min(max(2 * limit, _FIRST_LIMIT), _MOST_SENSORS), limit) + 1)
        if feasible(problem, wanted[-1]):
            limit, last = wanted[-1], wanted[-1] >= _MOST_SENSORS
        else:
            allowed = bisect.bisect_left(wanted, True, key=lambda n: not feasible(problem, n))
            limit, last = wanted[max(allowed - 1, 0)], True
        longest = problem.replace(n_sensors=limit)
        orders = [greedy_order(block.posed(longest)) for block in blocks]
        if last or pooled_rmse(blocks, orders) <= target:
            break

    def reaches(count: int) -> bool:
        return pooled_rmse(blocks, [order[:count] for order in orders]) <= target

    @functools.cache
    def chosen(count: int) -> tuple[float, list[Rows]]:
        sized = problem.replace(n_sensors=count)
        layouts = [fold_layout(block.posed(sized), selector) for block in blocks]
        return pooled_rmse(blocks, layouts), layouts

    counts = range(least, limit + 1)
    count = min(least + bisect.bisect_left(counts, True, key=reaches), limit)
    while count > least and chosen(count - 1)[0] <= target:
        count -= 1
    while (error := chosen(count)[0]) > target:
        if count >= _MOST_SENSORS or not feasible(problem, count + 1):
            raise InvalidInputError(
                f"the target error {target:g} is out of reach: {count} sensors, the most that can "
                f"be placed, leave a held-out error of {error:.4g}; raise the target, or relax the "
                "constraints"
            )
        count += 1
    return count, chosen(count)[1]


def fold_layout(problem: Problem, selector: Selector) -> Rows:
    """The layout that a fold chooses without its block."""
    if folds_are_greedy(problem, selector):
        return greedy_order(problem)
    with part_of_a_larger_job():
        return selector.select(problem).indices


def extended(problem: Problem, count: int) -> Problem:
    """The problem with about half as many sensors again, to show what those would gain."""
    # Rules that limit the count could make the longer layouts a search of their own.
    if not all(isinstance(rule, Exclude | Require) for rule in problem.constraints):
        return problem
    further = range(count + max(count // 2, 2), count, -1)
    return problem.replace(n_sensors=next((n for n in further if feasible(problem, n)), count))
