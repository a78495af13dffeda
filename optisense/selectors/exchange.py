"""The clusterisation-free exchange, after Ucinski, "Sensor Network Design for Parameter Estimation of
Distributed Systems Using Nonsmooth Optimality Criteria"."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import integer, number
from .._rows import top
from ..design import Design
from ..engines.base import Engine
from ..linalg.cholesky import Cholesky
from ..objectives.matrix import Objective
from ..problem import Problem
from ..spaces.finite import Feasible
from .base import BuiltinSelector
from .relaxation import Certificate, stop_reason

_BLURS = (0.2, 0.05, 0.01, 2e-3, 4e-4)
_LEAVERS, _NEWCOMERS = 12, 6


@dataclass(frozen=True)
class Exchange(BuiltinSelector):
    """Move weight from the places where the sensitivity function is lowest to those where it is highest.

    The amount moved shrinks whenever a move would not help, so the search cannot cycle. E and MV are
    smoothed relative to their value, and less so as the search settles.

    Args:
        restarts: How many random subsets to start from. A density has no local optima and needs one start.
        seed: For those subsets.
        tolerance: The relative gap at which to stop.
        max_iterations: The most moves per start and level of smoothing.
    """

    restarts: int = 4
    seed: int = 0
    tolerance: float = 1e-5
    max_iterations: int = 1000

    designs = ("subset", "density")

    def __post_init__(self) -> None:
        integer(self.restarts, "restarts", 1, 10**6)
        integer(self.seed, "seed", 0)
        number(self.tolerance, "tolerance")
        integer(self.max_iterations, "max_iterations")

    def choose(self, problem: Problem) -> Design:
        objective, space, rng = problem.objective, problem.space, np.random.default_rng(self.seed)
        count = objective.information.count
        if space.integral:
            starts = [
                np.bincount(space.rounded(rng.random(count)), minlength=count)
                for _ in range(self.restarts)
            ]
        else:
            starts = [space.uniform()]
        walks = [_Walk(objective, space, 1.0 * start) for start in starts]
        for walk in walks:
            for blur in _BLURS[-1:] if objective.engine.smooth else _BLURS:
                walk.descend(
                    blur,
                    self.tolerance if objective.engine.smooth else blur / 2,
                    self.max_iterations,
                )
        best, bound = min(walks, key=lambda walk: walk.score), max(walk.bound for walk in walks)
        rows = np.flatnonzero(best.best)
        return problem.design(
            rows,
            None if space.integral else best.best[rows],
            bound=bound if objective.certifiable else None,
            history=best.history,
            stopped=None
            if space.integral or best.score[0]
            else stop_reason(best.gap, self.tolerance),
        )


class _Walk:
    """One search: the present weights, the best ones under the true criterion, and the best bound."""

    def __init__(self, objective: Objective, space: Feasible, weights: np.ndarray) -> None:
        self.objective, self.space = objective, space
        self.history: list[float] = []
        self.best, self.score, self.bound, self.gap = weights, (True, np.inf), -np.inf, 1.0
        self._accept(weights, self._cholesky(weights))

    def _cholesky(self, weights: np.ndarray) -> Cholesky:
        rows = np.flatnonzero(weights)
        return self.objective.cholesky(rows, None if self.space.integral else weights[rows])

    def _accept(self, weights: np.ndarray, chol: Cholesky) -> None:
        self.weights, self.chol = weights, chol
        if (score := self.objective.score(chol)) <= self.score:
            self.best, self.score = weights, score
        self.history.append(np.inf if self.score[0] else self.score[1])

    def descend(self, blur: float, tolerance: float, moves: int) -> None:
        objective, amount, guide = self.objective, self.space.total / 2, None
        for _ in range(moves):
            if (
                guide is not objective.engine
            ):  # the smoothing stays fixed once the criterion itself leads
                guide = objective.guide(self.chol)
                engine = guide.smoothed(objective.regular(self.chol, guide), blur)
            chol = objective.regular(self.chol, engine)
            cut, value = engine.cut(chol), engine.value(chol)
            sensitivity = objective.information.sensitivity(cut.slope)
            if guide is objective.engine and objective.information.additive:
                bound = Certificate.of(objective, self.space, cut, sensitivity).bound
                self.bound = max(self.bound, bound) if guide.convex else bound
                self.gap = objective.gap(self.score[1], self.bound, cut, chol)
                if self.gap <= tolerance:
                    return
            amount = self.space.total and self._move(
                engine, value, sensitivity, min(2 * amount, self.space.total / 2)
            )
            if not amount and not (
                self.space.integral and self._move_one(engine, value, sensitivity)
            ):
                return

    def _helps(self, engine: Engine, value: float, weights: np.ndarray) -> bool:
        chol, rows = self._cholesky(weights), np.flatnonzero(weights)
        if (
            chol.singular and not self.chol.singular and engine.needs_full_rank
        ) or not self.objective.improves(
            (False, engine.value(self.objective.regular(chol, engine))), (False, value)
        ):
            return False
        if self.space.violation(rows, weights[rows]):
            return False
        self._accept(weights, chol)
        return True

    def _move(self, engine: Engine, value: float, sensitivity: np.ndarray, amount: float) -> float:
        """Move at most `amount` in each stage, and return how much was allowed to move when it helped."""
        stages = self.space.stages
        order = np.argsort(sensitivity.reshape(stages, -1), axis=1)
        held = np.take_along_axis(self.weights.reshape(stages, -1), order, axis=1)
        room = np.take_along_axis(self.space.upper.reshape(stages, -1), order, axis=1) - held
        below, above = np.cumsum(held, axis=1), np.cumsum(room[:, ::-1], axis=1)[:, ::-1]
        # Weight may move only upwards in price, which limits the amount in each stage.
        most = np.minimum(below[:, :-1], above[:, 1:]).max(axis=1, initial=0.0, keepdims=True)
        amount = min(amount, most.max())
        while (amount := np.floor(amount) if self.space.integral else amount) > 1e-10:
            moved = np.minimum(amount, most)
            weights = (
                held - (moved - below + held).clip(0, held) + (moved - above + room).clip(0, room)
            )
            trial = np.empty_like(weights)
            np.put_along_axis(trial, order, np.where(weights > 1e-15, weights, 0.0), axis=1)
            if self._helps(engine, value, trial.ravel()):
                return amount
            amount /= 2
        return 0.0

    def _move_one(self, engine: Engine, value: float, sensitivity: np.ndarray) -> bool:
        """Try the one-point exchanges that the prices favour most."""
        objective, chosen = self.objective, np.flatnonzero(self.weights)
        if len(
            rows := np.flatnonzero(self.space.addable(chosen))
        ):  # a budget has room for one more
            trial = np.bincount(
                np.append(chosen, rows[sensitivity[rows].argmax()]), minlength=len(sensitivity)
            )
            if self._helps(engine, value, 1.0 * trial):
                return True
        movable, additive = np.setdiff1d(chosen, self.space.fixed), objective.information.additive
        if (
            not additive
        ):  # what a newcomer is worth depends on its neighbours, and the leaver's price is no guide
            worth = objective.information.given(chosen).sensitivity(
                engine.slope(objective.regular(self.chol, engine))
            )
        for leaver in movable[top(-sensitivity[movable], _LEAVERS * self.space.stages)]:
            kept = chosen[chosen != leaver]
            rows = np.flatnonzero(
                self.space.addable(kept)
                & (sensitivity > sensitivity[leaver] if additive else worth > 0)
            )
            if not len(
                rows := rows[
                    top(sensitivity[rows], _NEWCOMERS)
                    if additive
                    else top(worth[rows], 8 * _NEWCOMERS)
                ]
            ):
                continue
            base = objective.regular(objective.cholesky(kept), engine)
            values = engine.added(base, objective.information.given(kept).factors(rows))
            trial = np.bincount(np.append(kept, rows[values.argmin()]), minlength=len(sensitivity))
            if values.min() < value and self._helps(engine, value, 1.0 * trial):
                return True
        return False
