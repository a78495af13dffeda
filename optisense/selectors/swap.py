"""Local search by exact exchanges."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design import Design
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky, padded, times
from ..objectives.addition import best_addition
from ..objectives.matrix import Objective
from ..problem import Problem
from ..spaces.finite import Feasible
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
        rows = (
            problem.rows_of(start)
            if isinstance(start, Design)
            else problem.offer.rows(start, name="start")
        )
        if fault := problem.space.violation(rows, np.ones(len(rows))):
            raise InvalidInputError(f"start is not a feasible design: {fault}")
        rows, history = polish(problem.objective, problem.space, rows)
        design = problem.design(rows, history=history)
        inherited = start.bound if isinstance(start, Design) and start.problem is problem else None
        return problem.with_bound(design, inherited)


def polish(
    objective: Objective, space: Feasible, chosen: np.ndarray, pool: np.ndarray | None = None
) -> tuple[np.ndarray, list[float]]:
    """Exchange sensors for candidates from `pool` while that helps. Also gives the value after each move."""
    engine = objective.engine
    pool = np.arange(objective.information.count) if pool is None else np.union1d(pool, chosen)
    chosen, chol = chosen.copy(), objective.cholesky(chosen)
    score, history = objective.score(chol), [engine.value(chol)]
    sensitivity: tuple[np.ndarray, np.ndarray] | None = None

    def exchanges(position: int) -> Iterator[np.ndarray]:
        nonlocal sensitivity
        kept, leaver = np.delete(chosen, position), chosen[position]
        if not space.counted:
            yield from _trades(objective, space, chosen, leaver, pool)
        if leaver in space.fixed:
            return
        open_ = space.addable(kept, pool) & (pool != leaver)
        # By convexity an exchange can help only if the newcomer has the higher price. That rules out many
        # once the sensors outnumber the unknowns, so that no single one matters much.
        if len(chosen) > 2 * objective.size and objective.certifiable and not score[0]:
            if sensitivity is None:
                sensitivity = _price_limits(objective, chol, pool, chosen)
            most, least = sensitivity
            open_ &= most >= least[position] * (1 - 1e-4)
        if (
            row := best_addition(
                objective, kept, pool[open_], upper_bound=np.inf if score[0] else score[1]
            )
        ) is not None:
            yield np.insert(kept, position, row)

    position = unchanged = 0
    while unchanged < len(chosen):
        unchanged += 1
        for trial in exchanges(position):
            trial_score = objective.score(trial_chol := objective.cholesky(trial))
            if objective.improves(trial_score, score) and not space.violation(
                trial, np.ones(len(trial))
            ):
                chosen, chol, score, sensitivity, unchanged = (
                    trial,
                    trial_chol,
                    trial_score,
                    None,
                    int(space.counted),
                )
                history.append(engine.value(chol))
                break
        position = (position + 1) % len(chosen)
    return np.sort(chosen), history


def _price_limits(
    objective: Objective, chol: Cholesky, pool: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prices of `pool` rounded up, and of `chosen` rounded down. A skewed basis leaves them few digits."""
    slope = objective.engine.slope(objective.regular(chol))
    raised, Z = padded(slope), objective.information.factors(chosen)
    lowered = 2 * slope - raised
    return objective.information.sensitivity(raised, pool), np.einsum(
        "ijk,ijk->i", times(Z, lowered), Z
    )


def _trades(
    objective: Objective, space: Feasible, chosen: np.ndarray, leaver: int, pool: np.ndarray
) -> Iterator[np.ndarray]:
    """Where a budget decides the count: spend what is left, or sell one sensor, or it and the least useful other."""
    if space.addable(chosen, pool).any():
        yield greedy(objective, space, chosen, pool)[0]
    if leaver in space.fixed:
        return
    kept = chosen[chosen != leaver]
    yield greedy(objective, space, kept, pool[pool != leaver])[0]
    if len(others := np.setdiff1d(kept, space.fixed)):
        chol = objective.regular(objective.cholesky(chosen))
        spare = others[
            objective.information.sensitivity(
                objective.engine.smoothed(chol, 0.05).slope(chol), others
            ).argmin()
        ]
        yield greedy(
            objective, space, kept[kept != spare], pool[(pool != leaver) & (pool != spare)]
        )[0]
