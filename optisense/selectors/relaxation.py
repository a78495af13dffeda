"""The convex relaxation, in which weights may be fractions, and the bound that it proves.

Few weights are non-zero at the optimum. So it is solved on a working set, all candidates are priced
against the result, and those that would improve it join the set.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._rows import NO_ROWS, top
from ..design import Design
from ..engines.cuts import Cut
from ..linalg.cholesky import Cholesky
from ..objectives.matrix import Objective
from ..problem import Problem
from ..spaces.finite import Feasible, Vertex
from .interior import Restricted, Solution, interior_point

Solver = Callable[[Restricted], Solution]


@dataclass(frozen=True)
class Certificate:
    """A cut, priced against all candidates. `level` is the most that ``trace(slope M)`` can reach."""

    cut: Cut
    vertex: Vertex
    level: float

    @classmethod
    def of(
        cls, objective: Objective, space: Feasible, cut: Cut, sensitivity: np.ndarray | None = None
    ) -> Certificate:
        vertex = space.best(
            objective.information.sensitivity(cut.slope) if sensitivity is None else sensitivity
        )
        return cls(cut, vertex, objective.prior_level(cut) + vertex.upper_bound)

    @property
    def bound(self) -> float:
        return float(self.cut.lower_bound(self.level))

    def contenders(self, value: float) -> np.ndarray:
        """The only rows that can appear in a subset that scores `value` or better."""
        lower_bounds = self.cut.lower_bound(self.level + np.minimum(self.vertex.margins, 0.0))
        return np.flatnonzero(lower_bounds <= value + 1e-9 * abs(value))


@dataclass(frozen=True)
class Relaxed:
    """Fractional weights on `rows`, and the best certificate met. `gap` between them is relative."""

    rows: np.ndarray
    weights: np.ndarray
    certificate: Certificate
    history: list[float]
    gap: float

    def rounded(self, space: Feasible) -> np.ndarray:
        """The subset with the largest weights."""
        margins = self.certificate.vertex.margins
        preference = np.arctan(
            (margins - margins.max())
            / (np.abs(margins).max(where=margins > -np.inf, initial=0) or 1.0)
        )
        preference[self.rows] = self.weights
        return np.sort(space.rounded(preference))

    def design(self, problem: Problem, tolerance: float, solver: str | None = None) -> Design:
        """The design that these weights give: rounded for a subset, and as they are for a density."""
        space, stopped = problem.space, stop_reason(self.gap, tolerance)
        bound = self.certificate.bound if problem.objective.certifiable else None
        rows, weights = (
            (self.rounded(space), None)
            if space.integral
            else space.snapped(self.rows, self.weights)
        )
        return problem.design(
            rows, weights, bound=bound, history=self.history, stopped=stopped, solver=solver
        )


def stop_reason(gap: float, tolerance: float) -> str | None:
    """The status of a search that ended well short of its tolerance."""
    if gap <= max(2 * tolerance, 1e-3):
        return None
    return (
        f"stopped: the relaxation still had a gap of {gap:.2g}; raise max_iterations, or use Auto"
    )


def default_tolerance(objective: Objective, space: Feasible) -> float:
    """Tight, unless gradients may be inexact, or kinks make it dear and the weights get rounded anyway."""
    return (
        1e-6
        if objective.engine.factored and (objective.engine.smooth or not space.integral)
        else 1e-4
    )


def spread_cholesky(objective: Objective, space: Feasible) -> tuple[Objective, Cholesky]:
    """The information of evenly spread weights. Where a ridge is needed, it joins the objective's prior."""
    weights, information = space.uniform(), objective.information
    even = weights.min() == weights.max()
    chol = objective.cholesky_of(
        information.average * np.sqrt(weights.sum()) if even else information.total(weights)
    )
    return ridged(objective, chol)


def ridged(objective: Objective, spread: Cholesky) -> tuple[Objective, Cholesky]:
    """`objective` and `spread`, with a negligible ridge in the prior if designs may be singular."""
    if objective.regular(spread) is spread and objective.engine.needs_full_rank:
        return objective, spread
    ridge = np.diag(
        objective.ridge(objective.engine)
    )  # more information lowers a bound, so it stays valid
    return objective.with_prior(np.vstack([objective.prior, ridge])), spread.plus(ridge)


def relax(
    objective: Objective,
    space: Feasible,
    tolerance: float | None = None,
    max_rounds: int = 100,
    solver: Solver = interior_point,
    start: Relaxed | None = None,
) -> Relaxed:
    """Solve the relaxation to a relative gap of `tolerance`. `start` lends its working set."""
    objective, spread = spread_cholesky(objective, space)
    engine, information = objective.engine, objective.information
    tolerance = tolerance or default_tolerance(objective, space)
    best = latest = Certificate.of(objective, space, engine.smoothed(spread, 0.1).cut(spread))
    rows, weights = NO_ROWS, np.empty(0)
    gap, accuracy, history, stalls = 1.0, 0.05, [], 0
    if start is not None:
        rows, weights, latest, accuracy = (
            start.rows,
            start.weights,
            start.certificate,
            tolerance / 4,
        )
    for round_ in range(max_rounds):
        before = rows
        rows, weights = _working_set(
            rows, weights, latest.vertex, space, objective.size, drop=round_ < 12
        )
        polytope, Z = space.polytope(rows), information.factors(rows)
        x = polytope.centre
        if len(before):
            blend = min(0.3, gap)
            x = blend * x + (1 - blend) * polytope.with_slacks(weights)
        factor = (Z * np.sqrt(x[: len(rows), None, None])).reshape(-1, objective.size)
        base, initial = objective.prior, objective.cholesky_of(factor)
        # A first working set may see too little. Some of the evenly spread design then props it up.
        blind = initial.singular and engine.value(initial) == np.inf
        propped = blind or (not len(before) and len(rows) < np.count_nonzero(space.upper))
        if propped:
            base = np.vstack([base, 0.1 * spread.R])
            initial = initial.plus(0.1 * spread.R)
        accuracy = max(min(accuracy, gap * 0.02), tolerance / 4)
        solution = solver(Restricted(engine, base, Z, polytope, x, initial, accuracy))
        chol, weights = solution.chol, solution.x[: len(rows)]
        latest = Certificate.of(objective, space, solution.cut)
        best = latest if latest.bound > best.bound or not engine.convex else best
        if propped and engine.value(chol) == np.inf:
            break  # not even all candidates together give a finite value
        if propped:
            continue
        history.append(value := engine.value(chol))
        previous, gap = gap, objective.gap(value, best.bound, latest.cut, chol)
        stalls = (
            stalls + 1 if gap > 0.9 * previous and np.isin(latest.vertex.rows, rows).all() else 0
        )
        if gap <= tolerance or stalls >= 3:
            break
    return Relaxed(rows, weights, best, history, gap)


def _working_set(
    rows: np.ndarray, weights: np.ndarray, vertex: Vertex, space: Feasible, size: int, drop: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that carry weight, the best vertex, and newcomers that are priced above those."""
    margins, extra = vertex.margins, max(24, size + len(vertex.rows) // 2)
    if len(margins) <= 2 * extra + len(vertex.rows):
        wanted = np.arange(len(margins))
    else:
        heavy = rows[
            weights > (1e-3 * space.upper[rows].clip(max=weights.max(initial=0)) if drop else 0)
        ]
        ranked = top(margins, len(vertex.rows) + 40 * extra)
        ranked = ranked[~np.isin(ranked, heavy)]
        dear = (
            int(
                (margins[ranked] > margins[np.setdiff1d(heavy, space.fixed)].min(initial=0.0)).sum()
            )
            if len(heavy)
            else len(ranked)
        )
        # Neighbours on a smooth field are near copies, so the lower ranks are sampled, not taken in a run.
        lead = extra // 2 if len(heavy) else len(vertex.rows) + extra // 2
        sampled = np.geomspace(lead, max(dear, lead + extra // 2), extra // 2).astype(int)
        ranks = np.concatenate([np.arange(lead), sampled])
        spare = margins.copy()  # the best outsider of each stage, so that every stage has a choice
        spare[vertex.rows] = -np.inf
        spares = spare.reshape(space.stages, -1).argmax(axis=1) + space.width * np.arange(
            space.stages
        )
        wanted = np.unique(
            np.concatenate([heavy, vertex.rows, spares, ranked[ranks[ranks < len(ranked)]]])
        )
    wanted = wanted[space.upper[wanted] > 0]
    carried = np.zeros(len(margins))
    carried[rows] = weights
    return wanted, carried[wanted]
