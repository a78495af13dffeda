"""Cutting planes, for a convex criterion on which Newton's method stalls.

A user's criterion may have kinks that it does not declare. No single tangent then shows the way
down or proves the optimum, but the highest of many tangents does both. This is the level method of
Lemarechal, Nemirovskii and Nesterov. Distances are relative to the best information matrix so far,
so that no choice of units changes them.
"""

from __future__ import annotations

import numpy as np

from .._types import Floats
from .._watch import checkpoint, out_of_time
from ..engines.curvature import curvature, whitened
from ..engines.cuts import Cut
from ..linalg.cholesky import Cholesky, grams, triangle
from ..objectives.matrix_relaxation import MatrixRestriction, MatrixTangent
from ..problem import Problem
from ..spaces.finite import Polytope
from .interior import Solution, Subproblem

_MOST_STEPS, _MOST_CUTS = 1500, 300  # of a whole search
_STEPS_PER_BOUND, _PATIENCE = 4, 6  # the latter counts bounds that leave the gap as it was
_DEPTH = 0.4  # of the level that a step aims for, as a share of the gap
_LEAST_JITTER = 1e-6


def may_have_kinks(problem: Problem) -> bool:
    """Whether this is a density under a convex criterion that is known only by its formula."""
    if problem.space.integral or not problem.space.listed:
        return False
    matrix = problem.objective.matrix_form()
    return matrix is not None and matrix.certifiable and not matrix.engine.factored


class Bundle:
    """Solves subproblems as `interior_point` does. Its cuts hold everywhere, so it keeps them.

    Cut `k` says that the criterion of any `M` is at least ``heights[k] - trace(slopes[k] M)``.

    Args:
        spread: The information of an even design, against which a direction is weak or strong.
    """

    def __init__(self, spread: Cholesky) -> None:
        self.spread, self.rng = spread, np.random.default_rng(0)
        self.slopes: Floats = np.empty((0, spread.size, spread.size))
        self.heights: Floats = np.empty(0)
        self.uses: Floats = np.empty(0)  # each cut's recent share in a bound or a step
        self.steps_left = _MOST_STEPS

    def __call__(self, task: Subproblem) -> Solution:
        exact, polytope = task.restriction, task.polytope
        assert isinstance(exact, MatrixRestriction)
        x, point, value = task.start, exact.start, exact.value(exact.start)
        unit = max(exact.unit(value), self._add_cut(exact, point, task.accuracy)) or 1.0
        lower, proof = -np.inf, self._mean(self.uses / self.uses.sum())
        smallest, stalls = np.inf, 0
        while True:
            checkpoint()
            if lowest := _lowest(*self._in_weights(exact, value, unit), polytope):
                bottom, height, multipliers = lowest
                if value + unit * height > lower:
                    lower, proof = value + unit * height, self._mean(self._use(multipliers))
            gap = min((value - lower) / unit, 1.0)
            smallest, stalls = (gap, 0) if gap < 0.9 * smallest else (smallest, stalls + 1)
            spent = stalls > _PATIENCE or self.steps_left <= 0 or out_of_time()
            if gap <= task.accuracy or spent or not lowest:
                return Solution(x, point, MatrixTangent.of(exact.objective, proof, point))

            for _ in range(_STEPS_PER_BOUND):
                self.steps_left -= 1
                F = curvature(whitened(exact.Z, self._strong(point, gap).inverse), 1.0)
                cuts = self._in_weights(exact, value - _DEPTH * (value - lower), unit)
                nearest = _nearest(*cuts, polytope, x, F @ F.T)
                if nearest:
                    trial = nearest[0]
                    self._use(nearest[1])
                else:  # new cuts have put the level out of reach, and a new bound is due
                    trial = x + _DEPTH * (bottom - x)
                if (at := exact.at(trial)) is None:
                    break
                self._add_cut(exact, at, gap)
                if (found := exact.value(at)) < value:
                    x, point, value = trial, at, found
                if not nearest:
                    break

    def _strong(self, point: Cholesky, least: float) -> Cholesky:
        """`point`, with at least a share of about `least` of the even design in every direction."""
        _, roots, axes = np.linalg.svd(point.R @ self.spread.inverse)
        lacking = (min(least, 0.01) - roots**2).clip(0)
        return point.plus(np.sqrt(lacking)[:, None] * axes @ self.spread.R)

    def _add_cut(self, exact: MatrixRestriction, point: Cholesky, gap: float) -> float:
        """Add a cut from near `point`, and return the size of its slope.

        Differences give no slope at a singular matrix, nor right on a kink, where symmetry puts
        designs. So the cut is taken a little way off, by less as the `gap` closes.
        """
        R = self._strong(point, gap).R
        noise = np.triu(self.rng.standard_normal(R.shape)) / len(R)
        near = Cholesky(R + max(0.01 * gap, _LEAST_JITTER) * noise @ R)
        # A step uphill keeps to the same smooth piece, and costs only its square in accuracy.
        levels, axes = np.linalg.eigh(near.R @ exact.engine.slope(near) @ near.R.T)
        stretch = 1 - 0.2 * np.sqrt(gap) * levels / (np.abs(levels).max() or 1.0)
        near = Cholesky(triangle(np.sqrt(stretch)[:, None] * axes.T @ near.R))
        cut = exact.engine.cut(near)
        level = float(np.vdot(cut.slope, near.matrix))
        kept = np.argsort(-self.uses)[: _MOST_CUTS - 1]
        self.slopes = np.concatenate([self.slopes[kept], cut.slope[None]])
        self.heights = np.append(self.heights[kept], cut.lower_bound(level) + level)
        self.uses = np.append(0.97 * self.uses[kept], 1.0)
        return abs(level)

    def _use(self, multipliers: Floats) -> Floats:
        """The shares of the cuts in these proportions, which are noted."""
        shares = multipliers.clip(1e-300) / multipliers.clip(1e-300).sum()
        self.uses = np.maximum(self.uses, shares)
        return shares

    def _mean(self, shares: Floats) -> Cut:
        return Cut.linear(np.tensordot(shares, self.slopes, 1), float(shares @ self.heights), 0.0)

    def _in_weights(
        self, exact: MatrixRestriction, level: float, unit: float
    ) -> tuple[Floats, Floats]:
        """`gains` and `excess`: cut `k` is above `level` by ``excess[k] - gains[k] @ x`` units."""
        flat = self.slopes.reshape(len(self.slopes), -1)
        gains = flat @ grams(exact.Z).reshape(len(exact.Z), -1).T
        excess = self.heights - flat @ (exact.base.T @ exact.base).ravel() - level
        return gains / unit, excess / unit


def _lowest(
    gains: Floats, excess: Floats, polytope: Polytope
) -> tuple[Floats, float, Floats] | None:
    """The weights at which the highest cut is least, its height there, and the multipliers."""
    size = gains.shape[1] + 1  # the last unknown is that height
    rows = np.c_[gains, np.ones(len(gains))]
    found = _program(np.zeros((size, size)), np.eye(size)[-1], rows, excess, polytope)
    return found and (_inside(found[0][:-1], polytope), float(found[0][-1]), found[1])


def _nearest(
    gains: Floats, excess: Floats, polytope: Polytope, x: Floats, metric: Floats
) -> tuple[Floats, Floats] | None:
    """The weights nearest to `x` at which no cut has an excess, and the multipliers."""
    shortfall = excess - gains @ x
    # The unknown is the step, with its square in units of the drop that it must make.
    drop = abs(float(shortfall.max())) or 1.0
    found = _program(metric / drop, np.zeros(len(x)), gains, shortfall, polytope, x)
    return found and (_inside(x + found[0], polytope), found[1])


def _inside(weights: Floats, polytope: Polytope) -> Floats:
    """`weights` without the solver's round-off: positive, and with the exact totals."""
    weights = weights.clip(1e-12 * polytope.centre, polytope.upper)
    play = np.minimum(weights, polytope.upper - weights) + 1e-300
    missing = (polytope.target - polytope.matrix @ weights) / (polytope.matrix @ play)
    return weights + play * (missing.clip(-0.5, 1) @ polytope.matrix)


def _program(
    hessian: Floats,
    cost: Floats,
    rows: Floats,
    least: Floats,
    polytope: Polytope,
    origin: Floats | None = None,
) -> tuple[Floats, Floats] | None:
    """The `y` that minimises ``y' hessian y / 2 + cost @ y``, and the multipliers of `rows`.

    It keeps ``rows @ y >= least``, and its first entries lead from `origin` into `polytope`.
    None if the solver finds no such point. No proof rests on the solver's accuracy.
    """
    import clarabel
    from scipy import sparse

    B, upper = polytope.matrix, polytope.upper
    origin = np.zeros(len(upper)) if origin is None else origin
    weights, capped = np.eye(len(upper), len(cost)), upper < polytope.target @ B
    matrix = np.vstack([-rows, -weights, weights[capped], B @ weights])
    right = np.concatenate([-least, origin, (upper - origin)[capped], polytope.target - B @ origin])
    cones = [clarabel.NonnegativeConeT(len(right) - len(B)), clarabel.ZeroConeT(len(B))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(hessian)), cost, sparse.csc_matrix(matrix), right, cones, settings
    ).solve()
    if str(found.status) not in ("Solved", "AlmostSolved"):
        return None
    return np.array(found.x), np.array(found.z[: len(rows)])
