"""The sizes of network that the constraints and the money allow, and the best design of each."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import instance, integer, number
from .._rows import NO_ROWS
from .._sizes import SIZES
from .._types import Floats
from .._watch import part_of_a_larger_job
from ..design import Design
from ..errors import InvalidInputError, OptiSenseError
from ..linalg.threads import serial_blas
from ..objectives import Selection
from ..objectives.layout import LayoutObjective
from ..objectives.matrix import MatrixObjective
from ..problem import Problem
from ..selectors.auto import Auto
from ..selectors.base import Selector
from ..spaces import Layout
from ..spaces.constrained import ConstrainedSubsets
from ..spaces.constraints import Budget, Constraint
from ..spaces.rules import Rules

# Among too many correlated candidates to score together, nothing shows that a target is out of
# reach. The search then ends at this many sensors.
_USUAL_CORRELATED = 256


class Networks:
    """The best design of each size, found on request.

    `price` replaces the sensors' own prices with one for all.

    Attributes:
        constraints: The problem's, but for its budgets, of which `budget` is the least.
        open: Which sites are not excluded.
        caps: The most sensors at each of those, which add up to `capacity`.
        first: The fewest sensors that meet the constraints. Fewer than `proven_first` are proven
            not to.
        most: The largest size that may exist.
        crowded: Whether the constraints can stop a layout from growing.
        uneven: Whether more sensors may do worse.
        conflict: Why there is no design of any size, or None.
    """

    def __init__(
        self,
        problem: Problem,
        selector: Any,
        budget: Any,
        max_sensors: Any,
        price: float | None = None,
    ) -> None:
        candidates, name = problem.offer, type(problem.sensors).__name__
        if not problem.space.integral:
            what = "a density" if problem.space.listed else "paths with weights that sum to 1"
            raise InvalidInputError(
                f"{name} gives {what}, so more sensors do not add information; "
                "use point, patch or vector sensors"
            )
        self.problem, objective, sites = problem, problem.objective, candidates.n_sites
        selector = Auto() if selector is None else selector
        self.selector = instance(selector, "selector", Selector, "Greedy()")
        self.constraints = [rule for rule in problem.constraints if not isinstance(rule, Budget)]
        budgets = [rule.total for rule in problem.constraints if isinstance(rule, Budget)]
        budget = np.inf if budget is None else number(budget, "budget", zero=True, infinite=True)
        self.budget = min([budget, *budgets])
        rules = Rules(candidates, self.constraints)
        caps = np.ones(sites) if candidates.repeats is None else 1.0 * candidates.repeats[:sites]
        self.open = ~rules.excluded[:sites] & (caps > 0)
        self.n_open, self.caps = int(self.open.sum()), caps[self.open]
        self.capacity = int(self.caps.sum())
        self.crowded = bool(rules.spacing) or any(row.max() > 0 for row, _ in rules.limits)

        prices = candidates.price[: candidates.width]
        if price is not None:
            prices = np.full(candidates.width, price)
        prices = prices.reshape(-1, sites)[:, self.open]
        spendable = self.budget * (1 + 1e-12)  # three sensors at 0.1 fit a budget of 0.3
        lowest, highest = prices.min(axis=0), prices.max(axis=0)
        self.affordable, self._always_affordable = (
            _bought(own[order], self.caps[order], spendable)
            for own, order in ((lowest, np.argsort(lowest)), (highest, np.argsort(-highest)))
        )
        rows, information = self.n_open * candidates.stages, candidates.information
        # All sites at once need a matrix over their noise, or over their readings.
        self._vast = not objective.additive and rows > SIZES.all_sites_readings
        if not isinstance(objective, MatrixObjective | LayoutObjective):
            self._vast = rows * information.depth > SIZES.all_sites_readings
        most = _USUAL_CORRELATED if self._vast else self.capacity
        if max_sensors is not None:
            most = integer(max_sensors, "max_sensors")
        self.allowed = min(self.capacity, most)
        self.most = min(self.allowed, self.affordable)
        self.uneven = self.crowded or self.binds(self.most) or not objective.monotone
        self.designs: dict[int, Design] = {}
        self._exists: dict[int, bool | None] = {}

        counts = _smallest_sizes(rules)
        first = next((count for count in counts if self.exists(count)), None)
        self.conflict = self._conflict(counts) if first is None else None
        self.first = first or 0
        undecided = [count for count, found in self._exists.items() if found is None]
        self.proven_first = min([self.first, *undecided])

    def binds(self, count: int) -> bool:
        """Whether some layouts of this size cost too much."""
        return count > self._always_affordable

    def exists(self, count: int) -> bool:
        """Whether a design of this size is known to meet the constraints."""
        if count > self.most or not (self.constraints and count):
            return count <= self.most
        if count not in self._exists:
            try:
                space = ConstrainedSubsets(self.problem.offer, count, self._rules(count))
                self._exists[count] = space.find_witness() is not None
            except OptiSenseError:  # undecided in the time allowed
                self._exists[count] = None
        return bool(self._exists[count])

    def capped(self, count: int) -> int:
        """The size nearest to `count` that exists."""
        low, high = self.first, max(self.first, min(count, self.most))
        if self.exists(high):
            return high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.exists(middle) else (low, middle)
        self.most = low
        return low

    @cached_property
    def empty(self) -> Design:
        """The design with no sensor."""
        bare = self.problem.replace(n_sensors=None)
        design = bare.design(NO_ROWS, certify=False)
        return design if self.first or self.conflict else bare.with_bound(design, design.value)

    def of_size(self, count: int) -> Design:
        """The best design found for a size that exists."""
        if count not in self.designs:
            with serial_blas():
                self.designs[count] = self._solve(count) if count else self.empty
        return self.designs[count]

    def everything(self) -> Selection | None:
        """What no design can beat: every open site in its best grade. None if that is unknown."""
        if self._vast or not self.problem.objective.monotone:
            return None
        candidates = self.problem.offer
        rows = np.arange(len(candidates.indices)).reshape(candidates.stages, -1, candidates.n_sites)
        rows = rows[..., self.open]
        variance = candidates.variance[rows].reshape(*rows.shape, -1)
        best = (variance <= variance.min(axis=1, keepdims=True)).all(axis=3)
        # Where no grade is the best in all components, all of them are counted.
        taken = (best & (best.cumsum(axis=1) == 1)) | ~best.any(axis=1, keepdims=True)
        repeats = None if candidates.repeats is None else 1.0 * candidates.repeats[rows[taken]]
        try:
            return self.problem.objective.at(rows[taken], repeats)
        except InvalidInputError:  # a covariance may be singular on all sites, but on no design
            return None

    def _rules(self, count: int) -> list[Constraint]:
        return [*self.constraints, Budget(self.budget)] if self.binds(count) else self.constraints

    def _solve(self, count: int) -> Design:
        sized = self.problem.replace(n_sensors=count, constraints=self._rules(count))
        if count < sized.offer.capacity or sized.space.restricted:
            with part_of_a_larger_job():
                return self.selector.select(sized)
        # Every site is taken, so there is nothing to choose.
        caps = None if sized.offer.repeats is None else 1.0 * sized.offer.repeats
        design = sized.design(Layout(np.arange(len(sized.offer.indices)), caps), certify=False)
        return sized.with_bound(design, design.value)

    def _conflict(self, counts: range) -> str:
        names = ", ".join(map(repr, self.constraints))
        if self.affordable < counts[0] <= self.capacity:
            return (
                f"no design can meet {names} within the budget of {self.budget:.6g}; "
                "relax one of them"
            )
        if self.allowed < min(counts[-1], self.capacity):
            return (
                f"no design can meet {names} within max_sensors={self.allowed}; relax one of them"
            )
        count = min(counts[-1], self.problem.offer.capacity)
        try:
            ConstrainedSubsets(
                self.problem.offer,
                count,
                self._rules(count) if self.budget < np.inf else self.constraints,
            ).check()
        except InvalidInputError as error:
            return str(error)
        return (
            f"no design can meet {names} within the budget of {self.budget:.6g}; relax one of them"
        )


def _bought(prices: Floats, caps: Floats, money: float) -> int:
    """How many sensors `money` pays for, if the sites are filled to their `caps` in this order."""
    spent = np.append(0.0, np.cumsum(prices * caps))
    full = int(np.searchsorted(spent, money, side="right")) - 1
    more = min((money - spent[full]) // prices[full], caps[full] - 1) if full < len(caps) else 0
    return int(caps[:full].sum() + more)


def _smallest_sizes(rules: Rules) -> range:
    """The sizes among which that of the smallest feasible design lies."""
    least = most = int(rules.required.sum())
    for row, limit in rules.limits:
        helps = -row[row < 0]
        if limit < 0:  # a minimum
            least = max(least, math.ceil(-limit / helps.max() - 1e-9) if helps.size else 1)
        # A design stays feasible when it is cut down to the sensors that the minimums ask for,
        # unless some sensors are there to balance others.
        if helps.size and row.max() > 0:
            most += rules.offer.capacity
        elif limit < 0:
            most += math.ceil(-limit / helps.min()) if helps.size else 1
    return range(least, max(least, min(most, rules.offer.capacity)) + 1)
