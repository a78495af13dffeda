"""One cell of a study's grid: how it is solved and recorded, and what it gains from the others."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._watch import part_of_a_larger_job
from ..design import Design
from ..errors import OptiSenseError
from ..problem import Problem
from ..selectors.base import Selector


class Labels(NamedTuple):
    """A run's place in the grid."""

    system: str
    criterion: str
    selector: str
    n_sensors: Any


@dataclass(frozen=True)
class Failure:
    """Why a problem could not be set up, or not be solved."""

    cause: str
    seconds: float = 0.0

    @classmethod
    def of(cls, error: Exception, seconds: float = 0.0) -> Failure:
        """The error on one line, with its type unless it is one of ours."""
        kind = "" if isinstance(error, OptiSenseError) else type(error).__name__
        return cls(": ".join(filter(None, [kind, " ".join(str(error).split())])), seconds)

    @property
    def status(self) -> str:
        return f"failed: {self.cause}"


@dataclass(frozen=True)
class Run:
    """What came of one cell."""

    labels: Labels
    outcome: Design | Failure

    @property
    def design(self) -> Design | None:
        return self.outcome if isinstance(self.outcome, Design) else None


def solve(problem: Problem | Failure, selector: Selector) -> Design | Failure:
    """The selector's design, or why there is none. It depends on no other run."""
    if isinstance(problem, Failure):
        return problem
    start = time.perf_counter()
    try:
        with part_of_a_larger_job():
            return selector.select(problem)
    except Exception as error:
        return Failure.of(error, time.perf_counter() - start)


def share_bounds(runs: Sequence[Run]) -> list[Run]:
    """`runs`, each design with the highest lower bound that any of them proved for its problem."""
    bounds: dict[Problem, tuple[float, str | None]] = {}
    for run in runs:
        if (design := run.design) and design.bound is not None:
            highest = bounds.setdefault(design.problem, (design.bound, design.certificate))[0]
            if design.bound > highest:
                bounds[design.problem] = design.bound, design.certificate
    shared = []
    for run in runs:
        if (design := run.design) and design.problem in bounds:
            run = Run(run.labels, design.problem.with_bound(design, *bounds[design.problem]))
        shared.append(run)
    return shared


def rescore(design: Design, problem: Problem) -> float:
    """The value of a design's layout and weights in another problem on the same candidates.

    The information is summed anew, since the other problem may estimate something else.
    """
    return problem.evaluate(design).value
