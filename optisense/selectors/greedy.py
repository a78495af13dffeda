"""Greedy selection, after Yamada et al., "Efficient Sensor Node Selection for Observability
Gramian Optimization", Sensors, 2023."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._checks import number
from .._types import Floats, Rows
from .._watch import reached
from ..design import Design
from ..objectives import Objective, Selection
from ..outcome import INEXACT_STEPS, Outcome, annotated
from ..problem import Problem
from ..spaces import Subsets
from .base import BuiltinSelector, subsets_of

# Gives the one of some rows to add to a selection, by gain or else by gain per cost.
Step = Callable[[Selection, Rows, Floats | None], int | None]


@dataclass(frozen=True)
class Greedy(BuiltinSelector):
    """Add the sensor that lowers the criterion most, one at a time (Algorithm 3).

    Each step is exact, except on the largest fields and meshes, where it follows an approximation
    of the readings. The status then says so. The design's value is exact in either case.

    While the information is singular, each step takes the highest rank, and among those the largest
    product of the non-zero eigenvalues. The indices come in the order of selection. If constraints
    lead it into a dead end, an integer program finds the feasible design that keeps most of its
    choices.

    Examples:
        >>> import optisense as osn
        >>> system = osn.Regression([[1, 0], [0, 1], [2, 0]])
        >>> osn.select(system, 2, selector=osn.Greedy()).indices
        array([2, 1])
    """

    def choose(self, problem: Problem) -> Design:
        rows, history = greedy(problem.objective, subsets_of(problem), exact=True)
        design = problem.design(rows, history=history)
        if problem.objective.exact_steps or design.outcome is not Outcome.FEASIBLE:
            return design
        return replace(design, status=annotated(design.status, INEXACT_STEPS))


@dataclass(frozen=True)
class GradientGreedy(BuiltinSelector):
    """Add the sensor along which the criterion falls fastest, one at a time (Algorithm 4).

    Args:
        delta: The multiple of the identity added to the information before the gradient is taken.
            By default a negligible one, and only while the information is singular.
    """

    delta: float | None = None

    needs_sensitivity = True

    def __post_init__(self) -> None:
        if self.delta is not None:
            number(self.delta, "delta")

    def choose(self, problem: Problem) -> Design:
        rows, history = gradient_greedy(problem.objective, subsets_of(problem), self.delta)
        return problem.design(rows, history=history)


def greedy(
    objective: Objective,
    space: Subsets,
    start: Rows | None = None,
    pool: Rows | None = None,
    exact: bool = False,
) -> tuple[Rows, list[float]]:
    """The rows of a greedy design, which extends `start` from `pool`, and each step's value.

    Unless it is `exact`, a step on a large field may take a sensor that is all but the best.
    """

    def step(selection: Selection, rows: Rows, costs: Floats | None) -> int | None:
        if exact:
            return selection.best_addition(rows, costs=costs)
        return selection.likely_addition(rows, costs)

    return _best_growth(objective.at(space.fixed if start is None else start), space, step, pool)


def gradient_greedy(
    objective: Objective, space: Subsets, delta: float | None = None, start: Rows | None = None
) -> tuple[Rows, list[float]]:
    """The rows of `GradientGreedy`'s design, and the value after each step."""

    def step(selection: Selection, rows: Rows, costs: Floats | None) -> int:
        promise = selection.promise(delta)
        return int(rows[(promise if costs is None else promise / costs)[rows].argmax()])

    return _best_growth(objective.at(space.fixed if start is None else start), space, step, None)


def _best_growth(
    start: Selection, space: Subsets, step: Step, pool: Rows | None
) -> tuple[Rows, list[float]]:
    """Grow by gain. Where a budget decides the count, gain per price can be far better."""
    grown, history = _grow(start, space, step, pool, None)
    if space.costs is not None and np.ptp(space.costs):
        thrifty = _grow(start, space, step, pool, space.costs / space.costs.max() + 1e-9)
        if thrifty[0].score < grown.score:
            grown, history = thrifty
    return grown.rows, history


def _grow(
    selection: Selection, space: Subsets, step: Step, pool: Rows | None, costs: Floats | None
) -> tuple[Selection, list[float]]:
    objective, first = selection.objective, len(selection.rows)
    history: list[float] = []
    # If sensors can do harm and their number is free, the best design may be one on the way.
    may_stop = not (objective.monotone or space.counted)
    best: Selection | None = None
    while True:
        complete = may_stop and len(selection.rows) and not space.violation(selection.rows)
        if complete and (best is None or selection.score < best.score):
            best = selection
        allowed = space.addable(selection.rows, pool)
        rows = np.flatnonzero(allowed) if pool is None else pool[allowed]
        if not len(rows):
            break
        row = step(selection, rows, costs)
        assert row is not None
        selection = selection.plus(row)
        history.append(selection.value)
        reached(selection, feasible=False)
    if best is not None:
        return best, history[: len(best.rows) - first]
    if pool is None and (not len(selection.rows) or space.violation(selection.rows)):  # a dead end
        selection = objective.at(space.completed(selection.rows, selection.promise()))
        history.append(selection.value)
    return selection, history
