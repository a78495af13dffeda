"""The solution of a convex relaxation, and the bound that it proves.

Few weights are non-zero at the optimum. So it is solved on a working set, the sensitivities of all
candidates are taken at the result, and those that would improve it join the set.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._rows import NO_ROWS, top
from .._types import Floats, Rows
from .._watch import out_of_time, proved
from ..design import Design
from ..objectives import Objective
from ..objectives.relaxation import Relaxation, Tangent
from ..problem import Problem
from ..spaces import Layout
from ..spaces.finite import FiniteSpace, Vertex
from .base import finite_space_of
from .interior import Solution, Subproblem, interior_point

Solver = Callable[[Subproblem], Solution]
MORE_ITERATIONS = "raise max_iterations, or use Auto"
_TIDYING_COST = 2.5e-5  # the share of its value that a density may give up to have fewer cells


@dataclass(frozen=True)
class Certificate:
    """A tangent, and the vertex of the space at which its lower bound is least."""

    tangent: Tangent
    vertex: Vertex

    @classmethod
    def of(cls, tangent: Tangent, space: FiniteSpace) -> Certificate:
        return cls(tangent, space.best(tangent.sensitivity(None)))

    @property
    def level(self) -> float:
        """The most that the argument of the tangent's lower bound can reach."""
        return self.tangent.offset + self.vertex.upper_bound

    @property
    def bound(self) -> float:
        return float(self.tangent.lower_bound(self.level))

    def contenders(self, value: float) -> Rows:
        """The only rows that can appear in a subset that scores `value` or better."""
        bounds = self.tangent.lower_bound(self.level + np.minimum(self.vertex.margins, 0.0))
        return np.flatnonzero(bounds <= value + 1e-9 * abs(value))


@dataclass(frozen=True)
class Relaxed:
    """Fractional weights on `rows`, the best certificate met, and their relative `gap`."""

    relaxation: Relaxation
    rows: Rows
    weights: Floats
    certificate: Certificate
    history: list[float]
    gap: float

    @property
    def proves(self) -> bool:
        return self.relaxation.proves

    def layout(self, space: FiniteSpace) -> Layout:
        """The weights rounded for a subset, and as they are for a density."""
        return space.nearest(self.rows, self.weights, self.certificate.vertex.margins)

    def design(self, problem: Problem, tolerance: float, solver: str | None = None) -> Design:
        """The design that these weights give."""
        return problem.design(
            tidied(problem, self.rows, self.weights, self.certificate.vertex.margins),
            bound=self.certificate.bound if self.proves else None,
            history=self.history,
            stopped=stop_reason(self.gap, tolerance),
            solver=solver,
            proof=self.relaxation.name,
        )


def tidied(problem: Problem, rows: Rows, weights: Floats, margins: Floats) -> Layout:
    """The weights rounded for a subset. A density loses its crumbs, as far as it can spare them.

    Near a singular optimum the value depends on the ratios of the crumbs, so that dropping only the
    smallest can cost more than dropping all or none.
    """
    space, objective = finite_space_of(problem), problem.objective
    usual = space.nearest(rows, weights, margins)
    if space.integral:
        return usual
    heavy = np.where(weights > 0.01 * weights.max(), weights, 0.0)
    others = space.nearest(rows, heavy, margins), Layout(rows[weights > 0], weights[weights > 0])
    layouts = [usual, *(own for own in others if not space.violation(own.rows, own.weights))]
    values = [space.selection(objective, layout).value for layout in layouts]
    enough = min(values) + _TIDYING_COST * objective.unit(min(values))
    return next(layout for layout, value in zip(layouts, values) if value <= enough)


def stop_reason(gap: float, tolerance: float) -> str | None:
    """The status of a search that ended well short of its tolerance."""
    if gap <= max(2 * tolerance, 1e-3):
        return None
    remedy = "raise time_limit" if out_of_time() else MORE_ITERATIONS
    return f"stopped: the relaxation still had a gap of {gap:.2g}; {remedy}"


def relax(
    objective: Objective,
    relaxation: Relaxation,
    space: FiniteSpace,
    tolerance: float | None = None,
    max_rounds: int = 100,
    solver: Solver = interior_point,
    start: Relaxed | None = None,
) -> Relaxed:
    """Solve `relaxation` to a relative gap of `tolerance`. `start` lends its working set."""
    tolerance = tolerance or relaxation.tolerance(space.integral)
    best = latest = Certificate.of(relaxation.first_tangent(), space)
    rows: Rows = NO_ROWS
    weights: Floats = np.empty(0)
    history: list[float] = []
    gap, accuracy, stalls = 1.0, 0.05, 0
    kept: tuple[Rows, Floats] | None = None
    if start is not None:
        rows, weights, latest = start.rows, start.weights, start.certificate
        accuracy = tolerance / 4
    for round_ in range(max_rounds):
        warm = bool(len(rows))
        # Rows are dropped only in the early rounds, so that the working set cannot cycle.
        rows, weights = _working_set(
            rows, weights, latest.vertex, space, relaxation.size, drop=round_ < 12
        )
        polytope = space.polytope(rows)
        x = polytope.centre
        if warm:  # an interior-point method must start strictly inside
            blend = min(0.3, gap)
            x = blend * x + (1 - blend) * polytope.with_slacks(weights)
        guess = not warm and len(rows) < int(np.count_nonzero(space.upper))
        restriction = relaxation.restricted(rows, x[: len(rows)], guess)
        accuracy = max(min(accuracy, gap * 0.02), tolerance / 4)
        solution = solver(Subproblem(restriction, polytope, x, accuracy))
        weights, value = solution.x[: len(rows)], restriction.value(solution.point)
        latest = Certificate.of(solution.tangent, space)
        if latest.bound > best.bound or not relaxation.convex:
            best = latest
        if relaxation.proves:
            proved(objective, best.bound, relaxation.name)
        if restriction.propped:
            if value == np.inf:
                break  # not even all candidates together give a finite value
            continue
        # A density is the result itself, so the best round is kept, and not the last.
        if space.integral or not history or value < history[-1]:
            kept = rows, weights
        else:
            value = history[-1]
        history.append(value)
        previous, gap = gap, objective.gap(value, best.bound, latest.tangent)
        stalled = gap > 0.9 * previous and np.isin(latest.vertex.rows, rows).all()
        stalls = stalls + 1 if stalled else 0
        if gap <= tolerance or stalls >= 3 or len(rows) > relaxation.capacity or out_of_time():
            break
    return Relaxed(relaxation, *(kept or (rows, weights)), best, history, gap)


def _working_set(
    rows: Rows, weights: Floats, vertex: Vertex, space: FiniteSpace, size: int, drop: bool
) -> tuple[Rows, Floats]:
    """The rows that carry weight, the best vertex, and the most sensitive newcomers."""
    margins, extra = vertex.margins, max(24, size + len(vertex.rows) // 2)
    if len(margins) <= 2 * extra + len(vertex.rows):
        wanted = np.arange(len(margins))
    else:
        light = 1e-3 * space.upper[rows].clip(max=weights.max(initial=0)) if drop else 0
        heavy = rows[weights > light]
        newcomers = _newcomers(heavy, vertex, space, extra)
        spare = margins.copy()  # the best outsider of each stage, so that every stage has a choice
        spare[vertex.rows] = -np.inf
        spares = spare.reshape(space.stages, -1).argmax(axis=1)
        spares += space.width * np.arange(space.stages)
        wanted = np.unique(np.concatenate([heavy, vertex.rows, spares, newcomers]))
    wanted = wanted[space.upper[wanted] > 0]
    carried = np.zeros(len(margins))
    carried[rows] = weights
    return wanted, carried[wanted]


def _newcomers(heavy: Rows, vertex: Vertex, space: FiniteSpace, count: int) -> Rows:
    """About `count` rows that are more sensitive than the least of the `heavy` ones.

    Neighbours on a smooth field are near copies, so the lower ranks are sampled, not taken in a
    run.
    """
    margins, half = vertex.margins, count // 2
    ranked = top(margins, len(vertex.rows) + 40 * count)
    ranked = ranked[~np.isin(ranked, heavy)]
    lead, promising = len(vertex.rows) + half, len(ranked)
    if len(heavy):
        least = margins[np.setdiff1d(heavy, space.fixed)].min(initial=0.0)
        lead, promising = half, int((margins[ranked] > least).sum())
    sampled = np.geomspace(lead, max(promising, lead + half), half).astype(int)
    ranks = np.concatenate([np.arange(lead), sampled])
    return ranked[ranks[ranks < len(ranked)]]
