"""Enumeration of all subsets."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._checks import integer
from .._rows import NO_ROWS
from ..design import Design
from ..objectives.matrix import Objective
from ..problem import Problem
from ..spaces.finite import Feasible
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
        if (reason := super().refusal(problem)) or (
            count := problem.space.count()
        ) <= self.max_designs:
            return reason
        many = f"{count:,}" if count < 10**12 else f"about 1e{math.log10(count):.0f}"
        return f"would score {many} subsets, and its limit is {self.max_designs:,}; use Auto, or raise max_designs"

    def choose(self, problem: Problem) -> Design:
        design = problem.design(enumerate_best(problem.objective, problem.space), certify=False)
        return problem.with_bound(design, design.value)


def enumerate_best(objective: Objective, space: Feasible) -> np.ndarray:
    """The best subset. Batches are scored with a ridge, which gives lower bounds, and what might win without it."""
    information, engine = objective.information, objective.engine
    base = objective.regular(objective.cholesky(NO_ROWS))
    batch = max(
        16, 400_000 // (information.size * (space.size * information.depth + information.size))
    )
    hopeless = engine.value(objective.cholesky_of(information.average)) == np.inf
    best, score = NO_ROWS, (True, np.inf)
    for sets in space.subsets(batch):
        lower_bounds = engine.added(base, information.joint(sets))
        lacking = sets.shape[1] * information.depth + len(objective.prior) < objective.size
        for place, i in enumerate(np.argsort(lower_bounds, kind="stable")):
            if not score[0] and not objective.improves((False, lower_bounds[i]), score):
                break
            if (
                score[0]
                and place
                and (hopeless or (lacking and engine.factored and engine.needs_full_rank))
            ):
                break  # all are infinite, and the first is the nearest to finite
            if (found := objective.score(objective.cholesky(sets[i]))) < score or not len(best):
                best, score = sets[i], found
    return best
