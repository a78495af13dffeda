"""Greedy selection, after Yamada et al., "Efficient Sensor Node Selection for Observability Gramian
Optimization", Sensors, 2023."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._checks import number
from ..design import Design
from ..linalg.cholesky import Cholesky
from ..objectives.addition import best_addition
from ..objectives.matrix import Objective
from ..problem import Problem
from ..spaces.finite import Feasible
from .base import BuiltinSelector

Step = Callable[[np.ndarray, np.ndarray, Cholesky, np.ndarray | None], int | None]


@dataclass(frozen=True)
class Greedy(BuiltinSelector):
    """Add the sensor that lowers the criterion most, one at a time (Algorithm 3). Exact.

    While the information is singular, each step takes the highest rank, and among those the largest product
    of the non-zero eigenvalues. The indices come in the order of selection. If constraints lead it into a dead
    end, an integer program finds the feasible design that keeps most of its choices.
    """

    def choose(self, problem: Problem) -> Design:
        rows, history = greedy(problem.objective, problem.space)
        return problem.design(rows, history=history)


@dataclass(frozen=True)
class GradientGreedy(BuiltinSelector):
    """Add the sensor along which the criterion falls fastest, one at a time (Algorithm 4).

    Args:
        delta: The multiple of the identity added to the information before the gradient is taken. By
            default a negligible one, and only while the information is singular.
    """

    delta: float | None = None

    def __post_init__(self) -> None:
        if self.delta is not None:
            number(self.delta, "delta")

    def choose(self, problem: Problem) -> Design:
        rows, history = gradient_greedy(problem.objective, problem.space, self.delta)
        return problem.design(rows, history=history)


def greedy(
    objective: Objective,
    space: Feasible,
    start: np.ndarray | None = None,
    pool: np.ndarray | None = None,
) -> tuple[np.ndarray, list[float]]:
    """The rows of `Greedy`'s design, which extends `start` from `pool`, and the value after each step."""

    def step(
        chosen: np.ndarray, rows: np.ndarray, chol: Cholesky, costs: np.ndarray | None
    ) -> int | None:
        return best_addition(objective, chosen, rows, chol, costs=costs)

    return _best_growth(objective, space, step, start, pool)


def gradient_greedy(
    objective: Objective, space: Feasible, delta: float | None = None
) -> tuple[np.ndarray, list[float]]:
    """The rows of `GradientGreedy`'s design, and the value after each step."""

    def step(chosen: np.ndarray, rows: np.ndarray, chol: Cholesky, costs: np.ndarray | None) -> int:
        if delta is not None:
            chol = chol.with_ridge(np.full(chol.size, np.sqrt(delta)))
        sensitivity = _sensitivity(objective, chosen, chol)
        return int(rows[(sensitivity if costs is None else sensitivity / costs)[rows].argmax()])

    return _best_growth(objective, space, step, None, None)


def _sensitivity(objective: Objective, chosen: np.ndarray, chol: Cholesky) -> np.ndarray:
    engine = objective.guide(chol)
    chol = objective.regular(chol, engine)
    return objective.information.given(chosen).sensitivity(engine.smoothed(chol, 0.05).slope(chol))


def _best_growth(
    objective: Objective,
    space: Feasible,
    step: Step,
    start: np.ndarray | None,
    pool: np.ndarray | None,
) -> tuple[np.ndarray, list[float]]:
    """Grow by gain. Where a budget decides the count, grow by gain per price too, since either can be far better."""
    sensitivity, start = space.costs, space.fixed if start is None else start
    if sensitivity is None or not np.ptp(sensitivity):
        return _grow(objective, space, step, start, pool, None)
    designs = (
        _grow(objective, space, step, start, pool, costs)
        for costs in (None, sensitivity / sensitivity.max() + 1e-9)
    )
    return min(designs, key=lambda design: objective.score(objective.cholesky(design[0])))


def _grow(
    objective: Objective,
    space: Feasible,
    step: Step,
    chosen: np.ndarray,
    pool: np.ndarray | None,
    costs: np.ndarray | None,
) -> tuple[np.ndarray, list[float]]:
    chol, history = objective.cholesky(chosen), []
    while len(
        rows := np.flatnonzero(space.addable(chosen))
        if pool is None
        else pool[space.addable(chosen, pool)]
    ):
        row = step(chosen, rows, chol, costs)
        assert row is not None
        added = objective.information.given(chosen).factors(np.array([row]))[0]
        chosen, chol = (
            np.append(chosen, row),
            Cholesky.of_rows(np.vstack([chol.R, added]), objective.scale),
        )
        history.append(objective.engine.value(chol))
    if pool is None and (
        not len(chosen) or space.violation(chosen, np.ones(len(chosen)))
    ):  # a dead end
        chosen = space.completed(chosen, _sensitivity(objective, chosen, chol))
        history.append(objective.engine.value(objective.cholesky(chosen)))
    return chosen, history
