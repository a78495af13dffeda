"""The sizes of network that the constraints and the money allow, and the best design of each."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._checks import instance, integer, number
from .._rows import NO_ROWS
from ..design import Design
from ..errors import InvalidInputError, OptiSenseError
from ..linalg.cholesky import Cholesky
from ..linalg.threads import serial_blas
from ..problem import Problem
from ..selectors.auto import Auto
from ..selectors.base import Selector
from ..spaces.constrained import ConstrainedSubsets
from ..spaces.constraints import Budget, Constraint, Rules

# With correlated noise, no more candidates than this are scored together. Among more, nothing shows that a
# target is out of reach, so the search needs an end.
_MOST_CORRELATED = 2000
_USUAL_CORRELATED = 256


class Networks:
    """The best design of each size, found on request. `price` replaces the sensors' own prices with one for all.

    Attributes:
        constraints: The problem's, but for its budgets, of which `budget` is the least.
        open: Which sites are not excluded.
        first: The fewest sensors that meet the constraints. Fewer than `proven_first` are proven not to.
        most: The largest size that may exist.
        crowded: Whether the constraints can stop a layout from growing.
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
        if candidates.kind != "subset":
            what = (
                "a density" if candidates.kind == "density" else "paths with weights that sum to 1"
            )
            raise InvalidInputError(
                f"{name} gives {what}, so more sensors do not add information; use point, patch or vector sensors"
            )
        self.problem = problem
        self.selector = instance(
            Auto() if selector is None else selector, "selector", Selector, "Greedy()"
        )
        self.constraints = [rule for rule in problem.constraints if not isinstance(rule, Budget)]
        budget = np.inf if budget is None else number(budget, "budget", zero=True, infinite=True)
        self.budget = min(
            [budget, *(rule.total for rule in problem.constraints if isinstance(rule, Budget))]
        )
        rules = Rules()
        for constraint in self.constraints:
            constraint.add_rules(rules, candidates)
        sites = candidates.n_sites
        excluded, required = (
            np.any([np.zeros(sites, dtype=bool), *(mask[:sites] for _, mask in masks)], axis=0)
            for masks in (rules.excluded, rules.required)
        )
        self.open, self.n_open = ~excluded, int((~excluded).sum())
        self.crowded = any(most > 0 for *_, most in rules.limits) or any(
            gap for _, gap in rules.distances
        )

        prices = (
            candidates.price[: candidates.width]
            if price is None
            else np.full(candidates.width, price)
        )
        prices, spendable = (
            prices.reshape(-1, sites)[:, self.open],
            self.budget * (1 + 1e-12),
        )  # 3 * 0.1 fits 0.3
        self.affordable, self._always_affordable = (
            int(np.searchsorted(ranked.cumsum(), spendable, side="right"))
            for ranked in (np.sort(prices.min(axis=0)), -np.sort(-prices.max(axis=0)))
        )
        self._vast = (
            not candidates.information.additive
            and self.n_open * candidates.stages > _MOST_CORRELATED
        )
        usual = _USUAL_CORRELATED if self._vast else sites
        self.allowed = min(
            self.n_open, usual if max_sensors is None else integer(max_sensors, "max_sensors")
        )
        self.most = min(self.allowed, self.affordable)
        self.uneven = self.crowded or self.binds(self.most)  # whether more sensors may do worse
        self.designs: dict[int, Design] = {}
        self._exists: dict[int, bool | None] = {}

        # Any design stays feasible when it is cut down to the sensors that the minimums ask for.
        minimums = [int(required.sum()), *(int(-most) for *_, most in rules.limits if most < 0)]
        counts = range(max(minimums), sum(minimums) + 1)
        first = next((count for count in counts if self.exists(count)), None)
        self.conflict = self._conflict(counts) if first is None else None
        self.first = first or 0
        self.proven_first = min(
            [self.first, *(count for count, found in self._exists.items() if found is None)]
        )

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

    def everything(self) -> Cholesky | None:
        """Information that no design exceeds: every open site, in its best grade. None if that is out of reach."""
        if self._vast:
            return None
        candidates = self.problem.offer
        rows = np.arange(len(candidates.indices)).reshape(
            candidates.stages, -1, candidates.n_sites
        )[..., self.open]
        variance = candidates.variance[rows].reshape(*rows.shape, -1)
        best = (variance <= variance.min(axis=1, keepdims=True)).all(axis=3)
        # Where no grade is the best in all components, all of them are counted.
        taken = (best & (best.cumsum(axis=1) == 1)) | ~best.any(axis=1, keepdims=True)
        try:
            return self.problem.objective.cholesky(rows[taken])
        except (
            InvalidInputError
        ):  # a covariance may be singular on all sites, and regular on those of any design
            return None

    def _rules(self, count: int) -> list[Constraint]:
        return [*self.constraints, Budget(self.budget)] if self.binds(count) else self.constraints

    def _solve(self, count: int) -> Design:
        sized = self.problem.replace(n_sensors=count, constraints=self._rules(count))
        if count < sized.offer.width or sized.restricted:
            return self.selector.select(sized)
        design = sized.design(
            np.arange(len(sized.offer.indices)), certify=False
        )  # there is nothing to choose
        return sized.with_bound(design, design.value)

    def _conflict(self, counts: range) -> str:
        names = ", ".join(map(repr, self.constraints))
        if self.affordable < counts[0] <= self.n_open:
            return f"no design can meet {names} within the budget of {self.budget:.6g}; relax one of them"
        if self.allowed < min(counts[-1], self.n_open):
            return (
                f"no design can meet {names} within max_sensors={self.allowed}; relax one of them"
            )
        count = min(counts[-1], self.problem.offer.n_sites)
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
