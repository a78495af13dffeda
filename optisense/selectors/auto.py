"""The default selector, and the one-line way to use it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import instance, integer
from ..design import Design
from ..problem import Problem
from ..problem.feasible import Feasible
from ..problem.objective import Objective
from ..systems.base import System
from .base import Selector
from .exhaustive import Exhaustive
from .greedy import gradient_greedy, greedy
from .relaxation import Certificate, relax
from .swap import polish

_ENUMERATION_ENTRIES = 400_000


@dataclass(frozen=True)
class Auto(Selector):
    """The best of the greedy designs and the rounded relaxation, each polished by exchanges.

    The bound is the relaxation's. A tiny problem is enumerated instead.
    """

    seed: int = 0

    def __post_init__(self) -> None:
        integer(self.seed, "seed", 0)

    def choose(self, problem: Problem) -> Design:
        objective, feasible = problem._objective, problem._feasible
        information, kernel = objective.information, objective.kernel
        effort = kernel.effort(information.depth * feasible.size, information.size)
        if feasible.count() * max(effort, 40) <= _ENUMERATION_ENTRIES:
            return Exhaustive().choose(problem)
        relaxed = relax(objective, feasible)
        certificate = relaxed.certificate if kernel.convex else None
        search = _Search(objective, feasible, certificate)
        search.polish(relaxed.rounded(feasible))
        if not search.proven():
            search.polish(greedy(objective, feasible)[0])
            search.polish(gradient_greedy(objective, feasible)[0], only_if_best=True)
        return problem._design(search.rows, bound=certificate and certificate.bound, history=search.history)


class _Search:
    """Polishes one start after another, and keeps the best."""

    def __init__(self, objective: Objective, feasible: Feasible, certificate: Certificate | None) -> None:
        self.objective, self.feasible, self.certificate = objective, feasible, certificate
        self.rows, self.score = np.empty(0, dtype=np.intp), (True, np.inf)
        self.history: list[float] = []
        self._seen: set[bytes] = set()

    def proven(self) -> bool:
        if self.certificate is None or self.score[0]:
            return False
        return not self.objective.improves((False, self.certificate.bound), self.score)

    def polish(self, start: np.ndarray, only_if_best: bool = False) -> None:
        objective = self.objective
        score = objective.score(objective.root(start))
        if np.sort(start).tobytes() in self._seen or (only_if_best and score >= self.score):
            return
        # Every exchange that improves on the start stays among the contenders, so nothing is lost.
        pool = None if self.certificate is None or score[0] else self.certificate.contenders(score[1])
        rows, history = polish(objective, self.feasible, start, pool)
        self._seen |= {np.sort(start).tobytes(), rows.tobytes()}
        score = objective.score(objective.root(rows))
        if not len(self.rows) or score < self.score:
            self.rows, self.score, self.history = rows, score, history


def select(system: System, n_sensors: int | None = None, *, selector: Selector | None = None, **options: Any) -> Design:
    """Choose sensors for `system`. `options` are the keywords of `Problem`; the default selector is `Auto`."""
    selector = instance(Auto() if selector is None else selector, "selector", Selector, "Greedy()")
    return selector.select(Problem(system, n_sensors=n_sensors, **options))
