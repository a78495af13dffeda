"""The clusterisation-free exchange.

After Ucinski, "Sensor Network Design for Parameter Estimation of Distributed Systems Using
Nonsmooth Optimality Criteria".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import integer, number
from .._rows import top
from .._types import Floats, Rows
from ..design import Design
from ..engines.base import Engine
from ..linalg.cholesky import Cholesky
from ..objectives import Score
from ..objectives.matrix import MatrixObjective
from ..objectives.matrix_relaxation import MatrixTangent
from ..problem import Problem
from ..spaces import Layout, Subsets
from ..spaces.finite import FiniteSpace
from ..spaces.runs import less_one, listed
from .base import BuiltinSelector, finite_space_of, matrix_form_of
from .relaxation import Certificate, stop_reason

_BLURS = (0.2, 0.05, 0.01, 2e-3, 4e-4)
_LEAVERS, _NEWCOMERS = 12, 6


@dataclass(frozen=True)
class Exchange(BuiltinSelector):
    """Move weight from where the sensitivity function is lowest to where it is highest.

    The amount moved shrinks whenever a move would not help, so the search cannot cycle. E and MV
    are smoothed relative to their value, and less so as the search settles.

    Args:
        restarts: How many random subsets to start from. A density has no local optima and needs one
            start.
        seed: For those subsets.
        tolerance: The relative gap at which to stop.
        max_iterations: The most moves per start and level of smoothing.
    """

    restarts: int = 4
    seed: int = 0
    tolerance: float = 1e-5
    max_iterations: int = 1000

    designs = ("subset", "density")
    needs_sensitivity = needs_information_matrix = True

    def __post_init__(self) -> None:
        integer(self.restarts, "restarts", 1, 10**6)
        integer(self.seed, "seed", 0)
        number(self.tolerance, "tolerance")
        integer(self.max_iterations, "max_iterations")

    def choose(self, problem: Problem) -> Design:
        objective, space = matrix_form_of(problem), finite_space_of(problem)
        if isinstance(space, Subsets):
            rng = np.random.default_rng(self.seed)
            starts = [space.rounded(rng.random(objective.count)) for _ in range(self.restarts)]
            walks: list[_Walk] = [_SubsetWalk(objective, space, rows) for rows in starts]
        else:
            walks = [_Walk(objective, space, space.uniform())]
        for walk in walks:
            if objective.engine.smooth:
                walk.descend(_BLURS[-1], self.tolerance, self.max_iterations)
                continue
            for blur in _BLURS:
                walk.descend(blur, blur / 2, self.max_iterations)
        best = min(walks, key=lambda walk: walk.score)
        return problem.design(
            best.layout(best.best),
            bound=max(walk.bound for walk in walks) if objective.certifiable else None,
            history=best.history,
            stopped=best.stopped(self.tolerance),
        )


class _Walk:
    """One search: the present weights, the best under the true criterion, and the best bound."""

    def __init__(self, objective: MatrixObjective, space: FiniteSpace, weights: Floats) -> None:
        self.objective, self.space = objective, space
        self.history: list[float] = []
        self.score: Score = (True, np.inf)
        self.best, self.bound, self.gap = weights, -np.inf, 1.0
        self._accept(weights, self._cholesky(weights))

    def layout(self, weights: Floats) -> Layout:
        return Layout(rows := np.flatnonzero(weights), weights[rows])

    def stopped(self, tolerance: float) -> str | None:
        return None if self.score[0] else stop_reason(self.gap, tolerance)

    def descend(self, blur: float, tolerance: float, moves: int) -> None:
        objective, most, guide = self.objective, self.space.total / 2, None
        amount = most
        for _ in range(moves):
            # The smoothing stays fixed once the criterion itself leads.
            if guide is not objective.engine:
                guide = objective.guide(self.chol)
                engine = guide.smoothed(objective.regular(self.chol, guide), blur)
            chol = objective.regular(self.chol, engine)
            tangent, value = MatrixTangent.of(objective, engine.cut(chol), chol), engine.value(chol)
            sensitivity = tangent.sensitivity(None)
            if guide is objective.engine and objective.additive:
                bound = Certificate(tangent, self.space.best(sensitivity)).bound
                self.bound = max(self.bound, bound) if objective.convex else bound
                self.gap = objective.gap(self.score[1], self.bound, tangent)
                if self.gap <= tolerance:
                    return
            amount = most and self._move(engine, value, sensitivity, min(2 * amount, most))
            if not amount and not self._move_one(engine, value, sensitivity):
                return

    def _cholesky(self, weights: Floats) -> Cholesky:
        layout = self.layout(weights)
        return self.objective.cholesky(layout.rows, layout.weights)

    def _accept(self, weights: Floats, chol: Cholesky) -> None:
        self.weights, self.chol = weights, chol
        if (score := self.objective.score(chol)) <= self.score:
            self.best, self.score = weights, score
        self.history.append(np.inf if self.score[0] else self.score[1])

    def _helps(self, engine: Engine, value: float, weights: Floats) -> bool:
        """Go to `weights` if they are feasible, and lower `engine` from its present `value`."""
        objective, chol = self.objective, self._cholesky(weights)
        if chol.singular and not self.chol.singular and engine.needs_full_rank:
            return False
        lower = engine.value(objective.regular(chol, engine))
        if not objective.improves((False, lower), (False, value)):
            return False
        if self.space.fault(self.layout(weights)):
            return False
        self._accept(weights, chol)
        return True

    def _move(self, engine: Engine, value: float, sensitivity: Floats, amount: float) -> float:
        """Move at most `amount` in each stage. Gives the amount that helped, or 0."""
        stages = self.space.stages
        order = np.argsort(sensitivity.reshape(stages, -1), axis=1)
        held = np.take_along_axis(self.weights.reshape(stages, -1), order, axis=1)
        room = np.take_along_axis(self.space.upper.reshape(stages, -1), order, axis=1) - held
        below, above = np.cumsum(held, axis=1), np.cumsum(room[:, ::-1], axis=1)[:, ::-1]
        # Weight may move only upwards in sensitivity, which limits the amount in each stage.
        most = np.minimum(below[:, :-1], above[:, 1:]).max(axis=1, initial=0.0, keepdims=True)
        amount = min(amount, most.max())
        while (amount := np.floor(amount) if self.space.integral else amount) > 1e-10:
            moved = np.minimum(amount, most)
            taken = (moved - below + held).clip(0, held)
            weights = held - taken + (moved - above + room).clip(0, room)
            trial = np.empty_like(weights)
            np.put_along_axis(trial, order, np.where(weights > 1e-15, weights, 0.0), axis=1)
            if self._helps(engine, value, trial.ravel()):
                return amount
            amount /= 2
        return 0.0

    def _move_one(self, engine: Engine, value: float, sensitivity: Floats) -> bool:
        """A last resort once no amount helps. A density needs none."""
        return False


class _SubsetWalk(_Walk):
    """A walk on subsets, where whole sensors move."""

    space: Subsets

    def __init__(self, objective: MatrixObjective, space: Subsets, rows: Rows) -> None:
        super().__init__(objective, space, 1.0 * np.bincount(rows, minlength=objective.count))

    def layout(self, weights: Floats) -> Layout:
        return Layout(listed(rows := np.flatnonzero(weights), weights[rows]))

    def stopped(self, tolerance: float) -> str | None:
        return None  # a gap is to be expected

    def _move_one(self, engine: Engine, value: float, sensitivity: Floats) -> bool:
        """Try the one-point exchanges that the sensitivities favour most."""
        objective, space, chosen = self.objective, self.space, self.layout(self.weights).rows

        def helps(kept: Rows, row: int) -> bool:
            weights = np.bincount(np.append(kept, row), minlength=objective.count)
            return self._helps(engine, value, 1.0 * weights)

        affordable = np.flatnonzero(space.addable(chosen))  # a budget may have room for one more
        if len(affordable) and helps(chosen, affordable[sensitivity[affordable].argmax()]):
            return True
        worth, count = sensitivity, _NEWCOMERS
        if not objective.additive:  # a newcomer's worth then depends on its neighbours
            slope = engine.slope(objective.regular(self.chol, engine))
            worth, count = objective.information.given(chosen).sensitivity(slope), 8 * _NEWCOMERS
        movable = np.setdiff1d(chosen, space.fixed)
        for leaver in movable[top(-sensitivity[movable], _LEAVERS * space.stages)]:
            kept = less_one(chosen, leaver)
            least = sensitivity[leaver] if objective.additive else 0.0
            rows = np.flatnonzero(space.addable(kept) & (worth > least))
            if not len(rows := rows[top(worth[rows], count)]):
                continue
            base = objective.regular(objective.cholesky(kept), engine)
            values = engine.added(base, objective.information.given(kept).factors(rows))
            if values.min() < value and helps(kept, rows[values.argmin()]):
                return True
        return False
