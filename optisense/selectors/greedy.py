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
from ..problem.feasible import NO_ROWS, Feasible
from ..problem.objective import Objective
from .addition import best_addition
from .base import Selector

Step = Callable[[np.ndarray, np.ndarray, Root], int | None]


@dataclass(frozen=True)
class Greedy(Selector):
    """Add the sensor that lowers the criterion most, one at a time (Algorithm 3). Exact.

    While the information is singular, each step takes the highest rank, and among those the largest product
    of the non-zero eigenvalues. The indices come in the order of selection.
    """

    def choose(self, problem: Problem) -> Design:
        rows, history = greedy(problem._objective, problem._feasible)
        return problem._design(rows, history=history)


@dataclass(frozen=True)
class GradientGreedy(Selector):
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


def greedy(objective: Objective, feasible: Feasible, start: np.ndarray = NO_ROWS) -> tuple[np.ndarray, list[float]]:
    """The rows that `Greedy` takes after `start`, and the value after each."""
    return _grow(objective, feasible, start, lambda chosen, rows, root: best_addition(objective, chosen, rows, root))


def gradient_greedy(
    objective: Objective, feasible: Feasible, delta: float | None = None
) -> tuple[np.ndarray, list[float]]:
    """The rows that `GradientGreedy` takes, and the value after each."""

    def step(chosen: np.ndarray, rows: np.ndarray, root: Root) -> int:
        if delta is not None:
            root = root.with_ridge(np.full(root.size, np.sqrt(delta)))
        kernel = objective.guide(root)
        root = objective.regular(root, kernel)
        prices = objective.information.given(chosen).prices(kernel.smoothed(root, 0.05).slope(root))
        return int(rows[prices[rows].argmax()])

    return _grow(objective, feasible, NO_ROWS, step)


def _grow(objective: Objective, feasible: Feasible, chosen: np.ndarray, step: Step) -> tuple[np.ndarray, list[float]]:
    root, history = objective.root(chosen), []
    while len(rows := np.flatnonzero(feasible.addable(chosen))):
        row = step(chosen, rows, root)
        assert row is not None
        added = objective.information.given(chosen).factors(np.array([row]))[0]
        chosen, root = np.append(chosen, row), Root.of_rows(np.vstack([root.R, added]), objective.scale)
        history.append(objective.kernel.value(root))
    return chosen, history
