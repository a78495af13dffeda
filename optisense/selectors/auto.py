"""The default selector, and the one-line way to use it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import instance, integer
from ..design import Design
from ..objectives.matrix import Objective, Score
from ..problem import Problem
from ..spaces.finite import Feasible
from ..systems.base import System
from .base import BuiltinSelector, Selector
from .exhaustive import Exhaustive
from .greedy import gradient_greedy, greedy
from .newton import Newton
from .relaxation import Relaxed, relax
from .simplicial import SimplicialDecomposition
from .swap import polish
from .tree import Tree

# Budgets of work, in the matrix entries that `Engine.effort` counts, so that results do not depend on a clock.
_ENUMERATION_ENTRIES = 400_000
_RESTART_ENTRIES = 3_000_000
_FEW_DESIGNS, _MAX_RESTARTS = 64, 12
_TREE_ROWS, _TREE_NODES = 100, 60


@dataclass(frozen=True)
class Auto(BuiltinSelector):
    """The best of the greedy designs and the rounded relaxation, each polished by exchanges.

    The bound is the relaxation's. Where it costs little, random roundings of the relaxation are polished
    too, and a tiny problem is enumerated instead. A density is solved by `Newton` if it can be sparse, and
    by `SimplicialDecomposition` otherwise, as paths are.

    Args:
        seed: For the random roundings.
    """

    seed: int = 0

    designs = ("subset", "density", "paths")

    def __post_init__(self) -> None:
        integer(self.seed, "seed", 0)

    def choose(self, problem: Problem) -> Design:
        if problem.offer.kind == "paths":
            return SimplicialDecomposition().choose(problem)
        objective, space = problem.objective, problem.space
        information, engine = objective.information, objective.engine
        if not space.integral:
            # Newton's working set holds every cell that has weight, and a mixture about size^2 / 2 atoms.
            few = space.stages / space.upper.mean() < 20 * objective.size**2
            return (Newton() if few else SimplicialDecomposition()).choose(problem)
        effort = engine.effort(information.depth * space.size, information.size)
        if space.count() <= max(_FEW_DESIGNS, _ENUMERATION_ENTRIES // max(effort, 40)):
            return Exhaustive().choose(problem)
        if (
            space.counted and space.size == 1
        ):  # one greedy step is exact, but for its negligible ridge
            rows = greedy(objective, space)[0]
            ridged = objective.cholesky(rows).with_ridge(objective.ridge(engine))
            design = problem.design(rows, certify=False)
            return problem.with_bound(
                design, engine.value(ridged) if design.value < np.inf else None
            )
        search = search_subsets(objective, space, self.seed)
        bound = search.certificate.bound if search.certificate else None
        # Constraints block many exchanges, so where few candidates are left, a short tree search follows.
        if (
            problem.restricted
            and bound is not None
            and len(pool := search.contenders(search.score)) <= _TREE_ROWS
        ):
            tree = Tree(objective, space, search.rows, 0.0)
            tree.search(
                search.relaxed, pool, min(_TREE_NODES, _RESTART_ENTRIES // (len(pool) * effort))
            )
            return problem.design(
                np.sort(tree.best[0]), bound=tree.bound(), history=search.history + tree.history[1:]
            )
        return problem.design(search.rows, bound=bound, history=search.history)


def search_subsets(objective: Objective, space: Feasible, seed: int) -> Search:
    """`Auto`'s search. With correlated noise the relaxation proves nothing, but still suggests starts."""
    search = Search(objective, space, relax(objective, space))
    search.polish(search.relaxed.rounded(space))
    if not search.proven():
        search.polish(greedy(objective, space)[0])
        search.polish(gradient_greedy(objective, space)[0], only_if_best=True)
        search.restart(np.random.default_rng(seed))
    return search


class Search:
    """Polishes one start after another, and keeps the best."""

    def __init__(self, objective: Objective, space: Feasible, relaxed: Relaxed) -> None:
        self.objective, self.space, self.relaxed = objective, space, relaxed
        self.certificate = relaxed.certificate if objective.certifiable else None
        self.rows, self.score = np.empty(0, dtype=np.intp), (True, np.inf)
        self.history: list[float] = []
        self._seen: set[bytes] = set()

    def proven(self) -> bool:
        if self.certificate is None or self.score[0]:
            return False
        return not self.objective.improves((False, self.certificate.bound), self.score)

    def contenders(self, score: Score) -> np.ndarray:
        """The rows that can be part of a design at least as good as `score`."""
        if self.certificate is None or score[0]:
            return np.flatnonzero(self.space.upper)
        return self.certificate.contenders(score[1])

    def restart(self, rng: np.random.Generator) -> None:
        """Polish subsets that are drawn with the relaxed weights as their odds."""
        information, pool = self.objective.information, self.contenders(self.score)
        effort = self.objective.engine.effort(information.depth, information.size)
        odds = np.zeros(information.count)
        odds[self.relaxed.rows] = self.relaxed.weights
        odds = np.log(odds[pool] + 0.3 * len(self.rows) / len(pool))
        for _ in range(
            min(_MAX_RESTARTS, _RESTART_ENTRIES // (len(self.rows) * (len(pool) * effort + 10_000)))
        ):
            if self.proven():
                return
            preference = np.full(information.count, odds.min() - 100)
            preference[pool] = odds + rng.gumbel(size=len(pool))
            self.polish(self.space.rounded(preference), pool)

    def polish(
        self, start: np.ndarray, pool: np.ndarray | None = None, only_if_best: bool = False
    ) -> None:
        objective = self.objective
        score = objective.score(objective.cholesky(start))
        if np.sort(start).tobytes() in self._seen or (only_if_best and score >= self.score):
            return
        # Every exchange that improves on the start stays among the contenders, so nothing is lost.
        rows, history = polish(
            objective, self.space, start, self.contenders(score) if pool is None else pool
        )
        self._seen |= {np.sort(start).tobytes(), rows.tobytes()}
        score = objective.score(objective.cholesky(rows))
        if not len(self.rows) or score < self.score:
            self.rows, self.score, self.history = rows, score, history


def select(
    system: System,
    n_sensors: int | None = None,
    *,
    selector: Selector | None = None,
    **options: Any,
) -> Design:
    """Choose sensors for `system`. `options` are the keywords of `Problem`; the default selector is `Auto`."""
    selector = instance(Auto() if selector is None else selector, "selector", Selector, "Greedy()")
    return selector.select(Problem(system, n_sensors=n_sensors, **options))
