"""Local search by exact exchanges."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._types import Rows
from .._watch import reached
from ..design import Design
from ..errors import InvalidInputError
from ..objectives import Objective, Selection
from ..problem import Problem
from ..spaces import Subsets
from ..spaces.runs import less_one
from .base import BuiltinSelector, Selector, subsets_of
from .greedy import Greedy, greedy


@dataclass(frozen=True, eq=False)
class Swap(BuiltinSelector):
    """Replace each sensor in turn by the best other candidate, until no exchange helps.

    On a large field or mesh the best newcomer is that of an approximation. An exchange is made only
    if the exact value falls.

    Args:
        start: Indices, a `Design`, or a selector that makes one. By default `Greedy()`.

    Examples:
        >>> import optisense as osn
        >>> system = osn.Regression([[1, 0], [0, 1], [2, 0], [0, 2]])
        >>> osn.select(system, 2, selector=osn.Swap(start=[0, 1])).indices
        array([2, 3])
    """

    start: ArrayLike | Design | Selector | None = None

    def choose(self, problem: Problem) -> Design:
        start, space = Greedy() if self.start is None else self.start, subsets_of(problem)
        if isinstance(start, Selector):
            start = start.select(problem)
        if isinstance(start, Design):
            rows = space.runs_of(start)
            inherited = (
                (start.bound, start.certificate) if start.problem is problem else (None, None)
            )
        else:
            rows, inherited = problem.offer.rows(start, name="start"), (None, None)
        if fault := space.violation(rows):
            raise InvalidInputError(f"start is not a feasible design: {fault}")
        rows, history = polish(problem.objective, space, rows)
        return problem.with_bound(problem.design(rows, history=history), *inherited)


def polish(
    objective: Objective,
    space: Subsets,
    chosen: Rows,
    pool: Rows | None = None,
    polished: Container[bytes] = (),
) -> tuple[Rows, list[float]]:
    """Exchange sensors for candidates from `pool` while that helps. Gives each move's value too.

    It stops on reaching a design whose sorted rows are among the `polished` ones.
    """
    pool = np.arange(objective.count) if pool is None else np.union1d(pool, chosen)
    current = objective.at(chosen)
    history = [current.value]
    position = unchanged = 0
    tried: set[int] = set()  # the runs at one row have the same moves
    while unchanged < len(current.rows) and np.sort(current.rows).tobytes() not in polished:
        reached(current)
        unchanged += 1
        leaver = int(current.rows[position])
        moves = () if leaver in tried else _moves(current, space, position, pool)
        tried.add(leaver)
        for trial in moves:
            if objective.improves(trial.score, current.score) and not space.violation(trial.rows):
                # With a fixed count, the newcomer is already the best in its position.
                current, unchanged = trial, int(space.counted)
                history.append(current.value)
                tried.clear()
                break
        position = (position + 1) % len(current.rows)
    reached(current)
    return np.sort(current.rows), history


def _moves(current: Selection, space: Subsets, position: int, pool: Rows) -> Iterator[Selection]:
    """The designs that are worth trying in place of the sensor at `position`."""
    leaver = current.rows[position]
    if not space.counted:
        yield from map(current.objective.at, _trades(current, space, leaver, pool))
    if leaver in space.fixed:
        return
    kept = current.without(position)
    allowed = space.addable(kept.rows, pool) & (pool != leaver)
    allowed &= current.may_replace(position, pool)
    if (row := kept.best_addition(pool[allowed], current.value)) is not None:
        yield current.replaced(position, row)


def _trades(current: Selection, space: Subsets, leaver: int, pool: Rows) -> Iterator[Rows]:
    """Where a budget decides the count: spend what is left, or sell a sensor or two first."""
    objective, chosen = current.objective, current.rows
    if space.addable(chosen, pool).any():
        yield greedy(objective, space, chosen, pool)[0]
    if leaver in space.fixed:
        return
    kept, pool = less_one(chosen, leaver), pool[pool != leaver]
    if len(rows := greedy(objective, space, kept, pool)[0]):
        yield rows
    if len(others := np.setdiff1d(kept, space.fixed)):
        if objective.differentiable:
            spare = others[current.sensitivity(others, 0.05).argmin()]
        else:
            spare = others[objective.values(np.array([less_one(kept, i) for i in others])).argmin()]
        if len(rows := greedy(objective, space, less_one(kept, spare), pool[pool != spare])[0]):
            yield rows
