"""Random layouts, the baseline that any method should beat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import integer
from ..design import Design
from ..problem import Problem
from .base import BuiltinSelector


@dataclass(frozen=True)
class RandomSelector(BuiltinSelector):
    """The best of `draws` random feasible layouts."""

    seed: int = 0
    draws: int = 1

    def __post_init__(self) -> None:
        integer(self.seed, "seed", 0)
        integer(self.draws, "draws", 1, 10**7)

    def choose(self, problem: Problem) -> Design:
        objective, rng = problem.objective, np.random.default_rng(self.seed)
        count = objective.information.count
        layouts = (np.sort(problem.space.rounded(rng.random(count))) for _ in range(self.draws))
        return problem.design(
            min(layouts, key=lambda rows: objective.score(objective.cholesky(rows)))
        )
