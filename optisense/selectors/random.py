"""Random layouts, the baseline that any method should beat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import integer
from ..design import Design
from ..problem import Problem
from .base import BuiltinSelector, subsets_of


@dataclass(frozen=True)
class RandomSelector(BuiltinSelector):
    """The best of `draws` random feasible layouts."""

    seed: int = 0
    draws: int = 1

    def __post_init__(self) -> None:
        integer(self.seed, "seed", 0)
        integer(self.draws, "draws", 1, 10**7)

    def choose(self, problem: Problem) -> Design:
        objective, space = problem.objective, subsets_of(problem)
        rng = np.random.default_rng(self.seed)
        layouts = (np.sort(space.rounded(rng.random(objective.count))) for _ in range(self.draws))
        return problem.design(min(layouts, key=lambda rows: objective.at(rows).score))
