"""The relaxation by Newton's method, after Yamada et al., "Efficient Sensor Node Selection for
Observability Gramian Optimization", Sensors, 2023."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._checks import integer, number
from .._rows import top
from .._types import Floats, Rows
from .._watch import out_of_time
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from ..objectives.matrix import MatrixObjective
from ..objectives.matrix_relaxation import MatrixRelaxation, MatrixRestriction, weighted_rows
from ..problem import Problem
from ..spaces.finite import FiniteSpace, Polytope
from .base import BuiltinSelector, finite_space_of, matrix_form_of
from .bundle import Bundle, may_have_kinks
from .interior import Solution, Subproblem, interior_point
from .relaxation import Certificate, Relaxed, relax


@dataclass(frozen=True)
class Newton(BuiltinSelector):
    """Solve the relaxation by barrier Newton steps and keep the largest weights (Algorithm 1).

    The barrier is driven to zero. The steps run on a working set, which grows until no other
    candidate can help. If they stall on a density under a convex criterion of your own, as they
    do at a kink, cutting planes take over.

    Args:
        subspace: Run Algorithm 2 instead: each iteration optimises this fraction of the weights,
            half of them the largest and half drawn at random. The paper uses 0.1.
        tolerance: The relative gap at which the relaxation is solved; by default 1e-6, or 1e-4 for
            users' criteria and for subsets under E and MV.
        max_iterations: The most working sets, or with `subspace` sweeps through all candidates.
        seed: For `subspace`.
    """

    subspace: float | None = None
    tolerance: float | None = None
    max_iterations: int = 100
    seed: int = 0

    designs = ("subset", "density")
    needs_independent_noise = needs_sensitivity = True

    def __post_init__(self) -> None:
        if self.subspace is not None and number(self.subspace, "subspace") > 1:
            raise InvalidInputError(
                f"subspace must be a fraction above 0 and up to 1, but is {self.subspace}"
            )
        if self.tolerance is not None:
            number(self.tolerance, "tolerance")
        integer(self.max_iterations, "max_iterations")
        integer(self.seed, "seed", 0)

    def refusal(self, problem: Problem) -> str | None:
        if self.subspace is not None and problem.space.restricted:
            return "cannot keep constraints or grades in random subspaces; leave subspace=None"
        reason = super().refusal(problem)
        if not reason and not problem.objective.relaxable:
            return "needs a relaxation, which this problem is too large for; use Auto with points"
        if not reason and self.subspace is not None and problem.objective.matrix_form() is None:
            return "needs a dense information matrix for random subspaces; leave subspace=None"
        return reason

    def choose(self, problem: Problem) -> Design:
        space = finite_space_of(problem)
        objective = problem.objective if self.subspace is None else matrix_form_of(problem)
        relaxation = objective.relaxation(space.uniform())
        assert relaxation is not None
        tolerance = self.tolerance or relaxation.tolerance(space.integral)
        if self.subspace is None:
            relaxed = relax(objective, relaxation, space, tolerance, self.max_iterations)
            if relaxed.gap > tolerance and may_have_kinks(problem) and not out_of_time():
                relaxed = self._by_cutting_planes(relaxed, space, tolerance)
        else:
            assert isinstance(relaxation, MatrixRelaxation)
            relaxed = self._in_subspaces(relaxation, space, self.subspace, tolerance)
        return relaxed.design(problem, tolerance)

    def _by_cutting_planes(self, stalled: Relaxed, space: FiniteSpace, tolerance: float) -> Relaxed:
        """Start again with a `Bundle`, and keep the better weights and the better bound."""
        relaxation = stalled.relaxation
        assert isinstance(relaxation, MatrixRelaxation)
        objective, bundle = relaxation.objective, Bundle(relaxation.spread)
        both = stalled, relax(objective, relaxation, space, tolerance, self.max_iterations, bundle)
        values = [min(own.history, default=np.inf) for own in both]
        proof = max((own.certificate for own in both), key=lambda own: own.bound)
        gap = objective.gap(min(values), proof.bound, proof.tangent)
        return replace(both[int(np.argmin(values))], certificate=proof, gap=gap)

    def _in_subspaces(
        self, relaxation: MatrixRelaxation, space: FiniteSpace, fraction: float, tolerance: float
    ) -> Relaxed:
        objective, rng = relaxation.objective, np.random.default_rng(self.seed)
        count, weights = objective.count, space.uniform()
        half = max(int(np.ceil(fraction * count / 2)), 2)
        best = Certificate.of(relaxation.first_tangent(), space)
        gap, accuracy, history, stalls = np.inf, 0.05, [], 0
        for _ in range(self.max_iterations):
            accuracy = max(min(accuracy, gap * 0.02), tolerance / 4)
            for drawn in np.array_split(rng.permutation(count), -(-count // half)):
                # The largest weights must include all that matter, or the random half has none to
                # trade with.
                heavy = int((weights > 1e-3 * weights.max()).sum())
                heavy = min(heavy, 4 * (len(best.vertex.rows) + objective.size**2))
                rows = np.union1d(top(weights, max(half, heavy)), drawn)
                rows = rows[space.upper[rows] > 0]
                solution = _optimise(objective, space.polytope(rows), rows, weights, accuracy)
                history.append(objective.engine.value(solution.point))
            latest = Certificate.of(solution.tangent, space)
            if latest.bound > best.bound or not relaxation.convex:
                best = latest
            previous, gap = gap, objective.gap(history[-1], best.bound, latest.tangent)
            stalls = stalls + 1 if gap > 0.9 * previous else 0
            if gap <= 10 * tolerance or stalls >= 3:
                break
        return Relaxed(relaxation, np.arange(count), weights, best, history, gap)


def _optimise(
    objective: MatrixObjective, whole: Polytope, rows: Rows, weights: Floats, accuracy: float
) -> Solution:
    """Optimise the `weights` of `rows` in place, with the others fixed."""
    current, upper = weights[rows], whole.upper
    target = whole.matrix @ current
    matrix, target = whole.matrix[target > 0], target[target > 0]
    centre = upper * ((target / (matrix @ upper)) @ matrix)
    start = current + min(0.3, 10 * accuracy) * (centre - current)
    weights[rows] = 0.0
    base = np.vstack([objective.prior, objective.information.total(weights)])
    Z = objective.information.factors(rows)
    chol = Cholesky.of_rows(np.vstack([base, weighted_rows(Z, start)]), objective.scale)
    restriction = MatrixRestriction(objective, base, Z, chol)
    polytope = Polytope(matrix, target, upper, centre)
    solution = interior_point(Subproblem(restriction, polytope, start, accuracy))
    weights[rows] = solution.x
    return solution
