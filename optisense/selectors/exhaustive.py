"""Enumeration of all subsets."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._checks import integer
from .._rows import NO_ROWS
from ..design import Design
from ..objectives import Objective, Selection
from ..problem import Problem
from ..spaces import Subsets
from .base import BuiltinSelector, subsets_of

_BATCH_ENTRIES = 400_000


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
        if reason := super().refusal(problem):
            return reason
        if (count := subsets_of(problem).count()) <= self.max_designs:
            return None
        many = f"{count:,}" if count < 10**12 else f"about 1e{math.log10(count):.0f}"
        return (
            f"would score {many} subsets, and its limit is {self.max_designs:,}; "
            "use Auto, or raise max_designs"
        )

    def choose(self, problem: Problem) -> Design:
        best = enumerate_best(problem.objective, subsets_of(problem))
        design = problem.design(best.rows, certify=False)
        return problem.with_bound(design, design.value, "enumeration")


def enumerate_best(objective: Objective, space: Subsets) -> Selection:
    """The best subset. Batches get tight lower bounds, and possible winners their true value."""
    empty, fewest = objective.at(NO_ROWS), objective.fewest_finite()
    best: Selection | None = None
    for sets in space.subsets(max(16, _BATCH_ENTRIES // objective.entries(space.size))):
        bounds = empty.bounds_after_adding(sets)
        for place, i in enumerate(np.argsort(bounds, kind="stable")):
            if best is not None and best.value < np.inf:
                if not objective.improves((False, bounds[i]), best.score):
                    break
            elif place and (sets.shape[1] < fewest or bounds[i] == np.inf):
                break  # the rest are infinite, and the first was the nearest to finite
            found = objective.at(sets[i])
            if best is None or found.score < best.score:
                best = found
    return best or empty
