"""The smallest network that meets a target (problem O1, Algorithms 1 and 2)."""

from __future__ import annotations

import dataclasses
import time
from typing import Any

import numpy as np

from .._checks import instance, integer, number
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.root import Root
from ..linalg.threads import serial_blas
from ..problem import Problem
from ..problem.feasible import NO_ROWS
from ..selectors.auto import Auto
from ..selectors.base import Selector
from .budget import affordable, cost
from .terms import checked_problem, target_value, threshold

_PATIENCE = 3  # larger networks that are tried after the best so far, where more sensors must be cheaper ones


def fewest_sensors(
    problem: Problem,
    target: float | Design,
    *,
    selector: Selector | None = None,
    budget: float | None = None,
    max_sensors: int | None = None,
    tolerance: float = 1e-9,
) -> Design:
    """The design with the fewest sensors whose value is at most `target`.

    Its status starts with ``"optimal"`` if fewer sensors are proven to miss the target, and otherwise with
    ``"feasible"``. If the target is out of reach, the result is the best design within the limits, with a
    status that starts with ``"stopped"`` and gives the cause.

    Args:
        problem: Gives the candidates, their noise and price, and the criterion. Its `n_sensors` is ignored.
        target: A value of the criterion, or a `Design` whose value is to be matched.
        selector: Places the sensors for each count that is tried; `Auto()` by default.
        budget: The most that the sensors may cost together.
        max_sensors: The most sensors that may be used.
        tolerance: The share by which the target may be missed, on the scale of `Design.efficiency`.
    """
    goal = target_value(checked_problem(problem), target)
    return Networks(problem, selector, budget, max_sensors).fewest(goal, threshold(problem, goal, tolerance))


class Networks:
    """The best affordable design of each size, found on request. `price` replaces the sensors' own prices."""

    def __init__(
        self, problem: Problem, selector: Any, budget: Any, max_sensors: Any, price: float | None = None
    ) -> None:
        candidates = problem._candidates
        if candidates.caps is not None:
            raise InvalidInputError(
                f"{type(problem.sensors).__name__} gives a density, whose value does not depend on the number of "
                "sensors; use point or patch sensors"
            )
        self.problem, self.width = problem, candidates.width
        self.selector = instance(Auto() if selector is None else selector, "selector", Selector, "Greedy()")
        self.budget = np.inf if budget is None else number(budget, "budget", zero=True, infinite=True)
        self.spendable = self.budget * (1 + 1e-12)  # 3 * 0.1 is within a budget of 0.3
        self.prices = candidates.price if price is None else np.full(len(candidates.price), price)
        self.allowed = self.width if max_sensors is None else min(integer(max_sensors, "max_sensors"), self.width)
        ranked = np.sort(self.prices[: self.width])
        self.most = min(self.allowed, int(np.searchsorted(ranked.cumsum(), self.spendable, side="right")))
        # Where the budget rules out some layouts of a size and not others, more sensors may do worse.
        self.uneven = bool(ranked[self.width - self.most :].sum() > self.spendable)
        self.designs: dict[int, Design] = {}

    def cost(self, design: Design) -> float:
        return cost(self.problem, self.prices, self._rows(design))

    def of_size(self, count: int) -> Design:
        """The best design found with `count` sensors, up to `most`."""
        if count not in self.designs:
            with serial_blas():
                self.designs[count] = self._solve(count)
        return self.designs[count]

    def fewest(self, target: float, enough: float) -> Design:
        """The smallest design whose value is at most `enough`, or else the best one."""
        started = time.perf_counter()
        with serial_blas():
            design, status = self._search(target, enough)
        count = len(design.indices) // self.problem._candidates.stages
        self.designs[count] = dataclasses.replace(design, status=status, seconds=time.perf_counter() - started)
        return self.designs[count]

    def _rows(self, design: Design) -> np.ndarray:
        return self.problem._rows_of(design)

    def _solve(self, count: int) -> Design:
        sized = self.problem.replace(n_sensors=count or None)
        if count in (0, self.width) and not (count and sized.constraints):  # there is nothing to choose
            design = sized._design(np.arange(len(self.prices)) if count else NO_ROWS, certify=False)
            return sized._with_bound(design, design.value)
        design = self.selector.select(sized)
        if self.cost(design) <= self.spendable:
            return design
        rows = affordable(sized, self.prices, self._rows(design), self.spendable)
        cheaper = sized._with_bound(sized._design(rows), design.bound)
        return dataclasses.replace(cheaper, selector=f"{design.selector}, within budget")

    def _search(self, target: float, enough: float) -> tuple[Design, str]:
        if self.of_size(0).value <= enough and not self.problem.constraints:
            return self.of_size(0), f"optimal: the target {target:.6g} is met without sensors"
        proof = _Proof(self.problem, enough)

        def reaches(count: int) -> bool:
            design = self.of_size(count)
            proof.learn(count, design, self._rows(design))
            return design.value <= enough

        failed, step, best, stalls = 0, 1, self.of_size(0), 0
        while failed < self.most and stalls <= _PATIENCE:
            count = min(failed + 1 + failed // 4 if self.uneven else max(failed + step, proof.least), self.most)
            if reaches(count):
                while (failed := max(failed, proof.least - 1)) < count - 1:
                    middle = (failed + count) // 2
                    failed, count = (failed, middle) if reaches(middle) else (middle, count)
                if proof.least >= count:
                    return self.of_size(count), f"optimal: fewer sensors are proven to miss the target {target:.6g}"
                return self.of_size(count), (
                    f"feasible: no smaller network was found for the target {target:.6g}, and the proven "
                    f"minimum is {proof.least}"
                )
            if self.of_size(count).value <= best.value:
                best, stalls = self.of_size(count), 0
            elif self.uneven:
                stalls += 1
            failed, step = count, 2 * step
        return best, self._excuse(target, best, proof)

    def _excuse(self, target: float, best: Design, proof: _Proof) -> str:
        if proof.least > self.width:
            cause = f"is unreachable, since all {self.width} candidates together score {proof.limit:.6g}"
            remedy = "raise the target, or use better sensors"
        else:
            money = self.most < self.allowed or self.uneven
            limit = f"the budget of {self.budget:.6g}" if money else f"max_sensors={self.allowed}"
            if proof.least > self.most:
                cause = f"needs at least {proof.least} sensor{'s' * (proof.least > 1)}, and {limit} allows {self.most}"
            else:
                cause = f"was not reached within {limit}"
            remedy = f"raise {'the budget' if money else 'max_sensors'} or the target"
        blind = f". This design is {best.status}" if best.value == np.inf and len(best.indices) else ""
        return f"stopped: the target {target:.6g} {cause}; {remedy}{blind}"


class _Proof:
    """No design with fewer than `least` sensors scores `enough` or better, and none scores below `limit`."""

    def __init__(self, problem: Problem, enough: float) -> None:
        self.problem, self.enough, self.least = problem, enough, 1
        objective, candidates = problem._objective, problem._candidates
        everything = objective.root(np.arange(len(candidates.indices)))
        self.limit = objective.kernel.value(everything)
        if self.limit > enough:
            self.least = candidates.width + 1
            return
        if objective.kernel.needs_full_rank and objective.kernel.factored:
            lacking = objective.size - len(objective.prior)
            self.least = max(1, -(-lacking // (objective.information.depth * candidates.stages)))
        self._cut(everything)

    def learn(self, count: int, design: Design, rows: np.ndarray) -> None:
        # Without constraints any layout can grow, so a bound for one size holds for the smaller ones.
        if design.bound is not None and design.bound > self.enough and not self.problem.constraints:
            self.least = max(self.least, count + 1)
        if design.value < np.inf and self.least <= self.problem._candidates.width:
            self._cut(self.problem._objective.root(rows))

    def _cut(self, root: Root) -> None:
        """One tangent of a convex criterion bounds the designs of every size."""
        objective, candidates = self.problem._objective, self.problem._candidates
        if not objective.certifiable:
            return
        root = objective.regular(root)
        cut = objective.kernel.smoothed(root, 0.05).cut(root)
        gains = -np.sort(-objective.information.prices(cut.slope).reshape(candidates.stages, -1))
        floors = cut.floor(objective.prior_price(cut) + gains.sum(axis=0).cumsum())
        slack = 1e-9 * objective.kernel.unit(self.enough, objective.size)
        self.least = max(self.least, 1 + int(np.count_nonzero(floors[:-1] > self.enough + slack)))
