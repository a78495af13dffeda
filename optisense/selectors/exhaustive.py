"""Enumeration of all subsets."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._checks import integer
from ..design import Design
from ..problem import Problem
from ..problem.feasible import NO_ROWS, Feasible
from ..problem.objective import Objective
from .base import BuiltinSelector


@dataclass(frozen=True)
class Exhaustive(BuiltinSelector):
    """Score every feasible subset, which proves the optimum.

    Args:
        max_designs: A problem with more subsets than this is refused at once.
    """

    max_designs: int = 2_000_000

    def __post_init__(self) -> None:
        integer(self.max_designs, "max_designs")

    def refusal(self, problem: Problem) -> str | None:
        if (reason := super().refusal(problem)) or (count := problem._feasible.count()) <= self.max_designs:
            return reason
        many = f"{count:,}" if count < 10**12 else f"about 1e{math.log10(count):.0f}"
        return f"would score {many} subsets, and its limit is {self.max_designs:,}; use Auto, or raise max_designs"

    def choose(self, problem: Problem) -> Design:
        design = problem._design(enumerate_best(problem._objective, problem._feasible), certify=False)
        return problem._with_bound(design, design.value)


def enumerate_best(objective: Objective, feasible: Feasible) -> np.ndarray:
    """The best subset. Batches are scored with a ridge, which gives lower bounds, and what might win without it."""
    information, kernel = objective.information, objective.kernel
    base = objective.regular(objective.root(NO_ROWS))
    batch = max(16, 400_000 // (information.size * (feasible.size * information.depth + information.size)))
    hopeless = kernel.value(objective.root_of(information.average)) == np.inf
    best, score = NO_ROWS, (True, np.inf)
    for sets in feasible.subsets(batch):
        floors = kernel.added(base, information.joint(sets))
        lacking = sets.shape[1] * information.depth + len(objective.prior) < objective.size
        for place, i in enumerate(np.argsort(floors, kind="stable")):
            if not score[0] and not objective.improves((False, floors[i]), score):
                break
            if score[0] and place and (hopeless or (lacking and kernel.factored and kernel.needs_full_rank)):
                break  # all are infinite, and the first is the nearest to finite
            if (found := objective.score(objective.root(sets[i]))) < score or not len(best):
                best, score = sets[i], found
    return best
