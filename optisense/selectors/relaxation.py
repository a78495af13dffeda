"""The convex relaxation, in which weights may be fractions, and the bound that it proves.

Few weights are non-zero at the optimum. So it is solved on a working set, all candidates are priced
against the result, and those that would improve it join the set.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..criteria.kernel import Cut
from ..design import Design
from ..linalg.root import Root
from ..problem import Problem
from ..problem.feasible import NO_ROWS, Feasible, Vertex, top
from ..problem.objective import Objective
from .interior import Restricted, Solution, interior_point

Solver = Callable[[Restricted], Solution]


@dataclass(frozen=True)
class Certificate:
    """A cut, priced against all candidates. `level` is the most that ``trace(slope M)`` can reach."""

    cut: Cut
    vertex: Vertex
    level: float

    @classmethod
    def of(cls, objective: Objective, feasible: Feasible, cut: Cut, prices: np.ndarray | None = None) -> Certificate:
        vertex = feasible.best(objective.information.prices(cut.slope) if prices is None else prices)
        return cls(cut, vertex, objective.prior_price(cut) + vertex.ceiling)

    @property
    def bound(self) -> float:
        return float(self.cut.floor(self.level))

    def contenders(self, value: float) -> np.ndarray:
        """The only rows that can appear in a subset that scores `value` or better."""
        floors = self.cut.floor(self.level + np.minimum(self.vertex.margins, 0.0))
        return np.flatnonzero(floors <= value + 1e-9 * abs(value))


@dataclass(frozen=True)
class Relaxed:
    """Fractional weights on `rows`, and the best certificate met. `gap` between them is relative."""

    rows: np.ndarray
    weights: np.ndarray
    certificate: Certificate
    history: list[float]
    gap: float

    def rounded(self, feasible: Feasible) -> np.ndarray:
        """The subset with the largest weights."""
        margins = self.certificate.vertex.margins
        preference = np.arctan(
            (margins - margins.max()) / (np.abs(margins).max(where=margins > -np.inf, initial=0) or 1.0)
        )
        preference[self.rows] = self.weights
        return np.sort(feasible.rounded(preference))

    def design(self, problem: Problem, tolerance: float, solver: str | None = None) -> Design:
        """The design that these weights give: rounded for a subset, and as they are for a density."""
        feasible, stopped = problem._feasible, stop_reason(self.gap, tolerance)
        bound = self.certificate.bound if problem._objective.certifiable else None
        rows, weights = (
            (self.rounded(feasible), None) if feasible.integral else feasible.snapped(self.rows, self.weights)
        )
        return problem._design(rows, weights, bound=bound, history=self.history, stopped=stopped, solver=solver)


def stop_reason(gap: float, tolerance: float) -> str | None:
    """The status of a search that ended well short of its tolerance."""
    if gap <= max(2 * tolerance, 1e-3):
        return None
    return f"stopped: the relaxation still had a gap of {gap:.2g}; raise max_iterations, or use Auto"


def default_tolerance(objective: Objective, feasible: Feasible) -> float:
    """Tight, unless gradients may be inexact, or kinks make it dear and the weights get rounded anyway."""
    return 1e-6 if objective.kernel.factored and (objective.kernel.smooth or not feasible.integral) else 1e-4


def spread_root(objective: Objective, feasible: Feasible) -> tuple[Objective, Root]:
    """The information of evenly spread weights. Where a ridge is needed, it joins the objective's prior."""
    weights, information = feasible.uniform(), objective.information
    even = weights.min() == weights.max()
    root = objective.root_of(information.average * np.sqrt(weights.sum()) if even else information.total(weights))
    return ridged(objective, root)


def ridged(objective: Objective, spread: Root) -> tuple[Objective, Root]:
    """`objective` and `spread`, with a negligible ridge in the prior if designs may be singular."""
    if objective.regular(spread) is spread and objective.kernel.needs_full_rank:
        return objective, spread
    ridge = np.diag(objective.ridge(objective.kernel))  # more information lowers a bound, so it stays valid
    return objective.with_prior(np.vstack([objective.prior, ridge])), spread.plus(ridge)


def relax(
    objective: Objective,
    feasible: Feasible,
    tolerance: float | None = None,
    max_rounds: int = 100,
    solver: Solver = interior_point,
    start: Relaxed | None = None,
) -> Relaxed:
    """Solve the relaxation to a relative gap of `tolerance`. `start` lends its working set."""
    objective, spread = spread_root(objective, feasible)
    kernel, information = objective.kernel, objective.information
    tolerance = tolerance or default_tolerance(objective, feasible)
    best = latest = Certificate.of(objective, feasible, kernel.smoothed(spread, 0.1).cut(spread))
    rows, weights = NO_ROWS, np.empty(0)
    gap, accuracy, history, stalls = 1.0, 0.05, [], 0
    if start is not None:
        rows, weights, latest, accuracy = start.rows, start.weights, start.certificate, tolerance / 4
    for round_ in range(max_rounds):
        before = rows
        rows, weights = _working_set(rows, weights, latest.vertex, feasible, objective.size, drop=round_ < 12)
        polytope, Z = feasible.polytope(rows), information.factors(rows)
        x = polytope.centre
        if len(before):
            blend = min(0.3, gap)
            x = blend * x + (1 - blend) * polytope.with_slacks(weights)
        factor = (Z * np.sqrt(x[: len(rows), None, None])).reshape(-1, objective.size)
        base, initial = objective.prior, objective.root_of(factor)
        # A first working set may see too little. Some of the evenly spread design then props it up.
        blind = initial.singular and kernel.value(initial) == np.inf
        propped = blind or (not len(before) and len(rows) < np.count_nonzero(feasible.upper))
        if propped:
            base = np.vstack([base, 0.1 * spread.R])
            initial = initial.plus(0.1 * spread.R)
        accuracy = max(min(accuracy, gap * 0.02), tolerance / 4)
        solution = solver(Restricted(kernel, base, Z, polytope, x, initial, accuracy))
        root, weights = solution.root, solution.x[: len(rows)]
        latest = Certificate.of(objective, feasible, solution.cut)
        best = latest if latest.bound > best.bound or not kernel.convex else best
        if propped and kernel.value(root) == np.inf:
            break  # not even all candidates together give a finite value
        if propped:
            continue
        history.append(value := kernel.value(root))
        previous, gap = gap, objective.gap(value, best.bound, latest.cut, root)
        stalls = stalls + 1 if gap > 0.9 * previous and np.isin(latest.vertex.rows, rows).all() else 0
        if gap <= tolerance or stalls >= 3:
            break
    return Relaxed(rows, weights, best, history, gap)


def _working_set(
    rows: np.ndarray, weights: np.ndarray, vertex: Vertex, feasible: Feasible, size: int, drop: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that carry weight, the best vertex, and newcomers that are priced above those."""
    margins, extra = vertex.margins, max(24, size + len(vertex.rows) // 2)
    if len(margins) <= 2 * extra + len(vertex.rows):
        wanted = np.arange(len(margins))
    else:
        heavy = rows[weights > (1e-3 * feasible.upper[rows].clip(max=weights.max(initial=0)) if drop else 0)]
        ranked = top(margins, len(vertex.rows) + 40 * extra)
        ranked = ranked[~np.isin(ranked, heavy)]
        dear = (
            int((margins[ranked] > margins[np.setdiff1d(heavy, feasible.fixed)].min(initial=0.0)).sum())
            if len(heavy)
            else len(ranked)
        )
        # Neighbours on a smooth field are near copies, so the lower ranks are sampled, not taken in a run.
        lead = extra // 2 if len(heavy) else len(vertex.rows) + extra // 2
        sampled = np.geomspace(lead, max(dear, lead + extra // 2), extra // 2).astype(int)
        ranks = np.concatenate([np.arange(lead), sampled])
        spare = margins.copy()  # the best outsider of each stage, so that every stage has a choice
        spare[vertex.rows] = -np.inf
        spares = spare.reshape(feasible.stages, -1).argmax(axis=1) + feasible.width * np.arange(feasible.stages)
        wanted = np.unique(np.concatenate([heavy, vertex.rows, spares, ranked[ranks[ranks < len(ranked)]]]))
    wanted = wanted[feasible.upper[wanted] > 0]
    carried = np.zeros(len(margins))
    carried[rows] = weights
    return wanted, carried[wanted]
