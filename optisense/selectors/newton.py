"""The relaxation by Newton's method, after Yamada et al., "Efficient Sensor Node Selection for
Observability Gramian Optimization", Sensors, 2023."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import integer, number
from .._rows import top
from ..design import Design
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from ..objectives.matrix import Objective
from ..problem import Problem
from ..spaces.finite import Feasible, Polytope
from .base import BuiltinSelector
from .interior import Restricted, Solution, interior_point
from .relaxation import Certificate, Relaxed, default_tolerance, relax, spread_cholesky


@dataclass(frozen=True)
class Newton(BuiltinSelector):
    """Solve the convex relaxation by barrier Newton steps and keep the largest weights (Algorithm 1).

    The barrier is driven to zero, and the steps run on a working set that is priced against all candidates.

    Args:
        subspace: Run Algorithm 2 instead: each iteration optimises this fraction of the weights, half of
            them the largest and half drawn at random. The paper uses 0.1.
        tolerance: The relative gap at which the relaxation is solved; by default 1e-6, or 1e-4 for
            users' criteria and for subsets under E and MV.
        max_iterations: The most pricing rounds, or sweeps through all candidates with `subspace`.
        seed: For `subspace`.
    """

    subspace: float | None = None
    tolerance: float | None = None
    max_iterations: int = 100
    seed: int = 0

    designs = ("subset", "density")
    needs_independent_noise = True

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
        if self.subspace is not None and problem.restricted:
            return "cannot keep constraints or grades in random subspaces; leave subspace=None"
        return super().refusal(problem)

    def choose(self, problem: Problem) -> Design:
        objective, space = problem.objective, problem.space
        tolerance = self.tolerance or default_tolerance(objective, space)
        if self.subspace is None:
            return relax(objective, space, tolerance, self.max_iterations).design(
                problem, tolerance
            )
        return self._in_subspaces(objective, space, self.subspace, tolerance).design(
            problem, tolerance
        )

    def _in_subspaces(
        self, objective: Objective, space: Feasible, fraction: float, tolerance: float
    ) -> Relaxed:
        objective, chol = spread_cholesky(objective, space)
        engine, count, rng = (
            objective.engine,
            objective.information.count,
            np.random.default_rng(self.seed),
        )
        weights, half = space.uniform(), max(int(np.ceil(fraction * count / 2)), 2)
        best = Certificate.of(objective, space, engine.smoothed(chol, 0.1).cut(chol))
        gap, accuracy, history, stalls = np.inf, 0.05, [], 0
        for _ in range(self.max_iterations):
            accuracy = max(min(accuracy, gap * 0.02), tolerance / 4)
            for drawn in np.array_split(rng.permutation(count), -(-count // half)):
                # The largest weights must include all that matter, or the random half has none to trade with.
                heavy = min(
                    int((weights > 1e-3 * weights.max()).sum()),
                    4 * (len(best.vertex.rows) + objective.size**2),
                )
                rows = np.union1d(top(weights, max(half, heavy)), drawn)
                solution = _optimise(objective, space.polytope(rows), rows, weights, accuracy)
                history.append(value := engine.value(solution.chol))
            latest = Certificate.of(objective, space, solution.cut)
            best = latest if latest.bound > best.bound or not engine.convex else best
            previous, gap = gap, objective.gap(value, best.bound, latest.cut, solution.chol)
            stalls = stalls + 1 if gap > 0.9 * previous else 0
            if gap <= 10 * tolerance or stalls >= 3:
                break
        return Relaxed(np.arange(count), weights, best, history, gap)


def _optimise(
    objective: Objective, whole: Polytope, rows: np.ndarray, weights: np.ndarray, accuracy: float
) -> Solution:
    """Optimise the `weights` of `rows` in place, with the others fixed."""
    current, upper = weights[rows], whole.upper
    target = whole.matrix @ current
    used = target > 0
    centre = upper * ((target[used] / (whole.matrix[used] @ upper)) @ whole.matrix[used])
    start = current + min(0.3, 10 * accuracy) * (centre - current)
    weights[rows] = 0.0
    base = np.vstack([objective.prior, objective.information.total(weights)])
    Z = objective.information.factors(rows)
    chol = Cholesky.of_rows(
        np.vstack([base, (Z * np.sqrt(start)[:, None, None]).reshape(-1, objective.size)]),
        objective.scale,
    )
    polytope = Polytope(whole.matrix[used], target[used], upper, centre)
    solution = interior_point(
        Restricted(objective.engine, base, Z, polytope, start, chol, accuracy)
    )
    weights[rows] = solution.x
    return solution
