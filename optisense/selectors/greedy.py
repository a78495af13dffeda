"""Greedy selection, after Yamada et al., "Efficient Sensor Node Selection for Observability Gramian
Optimization", Sensors, 2023."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._checks import number
from ..design import Design
from ..linalg.root import Root
from ..problem import Problem
from ..problem.feasible import Feasible
from ..problem.objective import Objective
from .addition import best_addition
from .base import BuiltinSelector

Step = Callable[[np.ndarray, np.ndarray, Root, np.ndarray | None], int | None]


@dataclass(frozen=True)
class Greedy(BuiltinSelector):
    """Add the sensor that lowers the criterion most, one at a time (Algorithm 3). Exact.

    While the information is singular, each step takes the highest rank, and among those the largest product
    of the non-zero eigenvalues. The indices come in the order of selection. If constraints lead it into a dead
    end, an integer program finds the feasible design that keeps most of its choices.
    """

    def choose(self, problem: Problem) -> Design:
        rows, history = greedy(problem._objective, problem._feasible)
        return problem._design(rows, history=history)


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
        rows, history = gradient_greedy(problem._objective, problem._feasible, self.delta)
        return problem._design(rows, history=history)


def greedy(
    objective: Objective, feasible: Feasible, start: np.ndarray | None = None, pool: np.ndarray | None = None
) -> tuple[np.ndarray, list[float]]:
    """The rows of `Greedy`'s design, which extends `start` from `pool`, and the value after each step."""

    def step(chosen: np.ndarray, rows: np.ndarray, root: Root, costs: np.ndarray | None) -> int | None:
        return best_addition(objective, chosen, rows, root, costs=costs)

    return _best_growth(objective, feasible, step, start, pool)


def gradient_greedy(
    objective: Objective, feasible: Feasible, delta: float | None = None
) -> tuple[np.ndarray, list[float]]:
    """The rows of `GradientGreedy`'s design, and the value after each step."""

    def step(chosen: np.ndarray, rows: np.ndarray, root: Root, costs: np.ndarray | None) -> int:
        if delta is not None:
            root = root.with_ridge(np.full(root.size, np.sqrt(delta)))
        prices = _prices(objective, chosen, root)
        return int(rows[(prices if costs is None else prices / costs)[rows].argmax()])

    return _best_growth(objective, feasible, step, None, None)


def _prices(objective: Objective, chosen: np.ndarray, root: Root) -> np.ndarray:
    kernel = objective.guide(root)
    root = objective.regular(root, kernel)
    return objective.information.given(chosen).prices(kernel.smoothed(root, 0.05).slope(root))


def _best_growth(
    objective: Objective, feasible: Feasible, step: Step, start: np.ndarray | None, pool: np.ndarray | None
) -> tuple[np.ndarray, list[float]]:
    """Grow by gain. Where a budget decides the count, grow by gain per price too, since either can be far better."""
    prices, start = feasible.prices, feasible.fixed if start is None else start
    if prices is None or not np.ptp(prices):
        return _grow(objective, feasible, step, start, pool, None)
    designs = (_grow(objective, feasible, step, start, pool, costs) for costs in (None, prices / prices.max() + 1e-9))
    return min(designs, key=lambda design: objective.score(objective.root(design[0])))


def _grow(
    objective: Objective,
    feasible: Feasible,
    step: Step,
    chosen: np.ndarray,
    pool: np.ndarray | None,
    costs: np.ndarray | None,
) -> tuple[np.ndarray, list[float]]:
    root, history = objective.root(chosen), []
    while len(
        rows := np.flatnonzero(feasible.addable(chosen)) if pool is None else pool[feasible.addable(chosen, pool)]
    ):
        row = step(chosen, rows, root, costs)
        assert row is not None
        added = objective.information.given(chosen).factors(np.array([row]))[0]
        chosen, root = np.append(chosen, row), Root.of_rows(np.vstack([root.R, added]), objective.scale)
        history.append(objective.kernel.value(root))
    if pool is None and (not len(chosen) or feasible.violation(chosen, np.ones(len(chosen)))):  # a dead end
        chosen = feasible.completed(chosen, _prices(objective, chosen, root))
        history.append(objective.kernel.value(objective.root(chosen)))
    return chosen, history
