"""Proof of the best subset, by branching on sensors and bounding with the relaxation."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from .._checks import integer, number
from ..design import Design
from ..problem import Problem
from .auto import search_subsets
from .base import BuiltinSelector
from .tree import Tree


@dataclass(frozen=True)
class BranchAndBound(BuiltinSelector):
    """Prove the best subset, starting from the design of `Auto`.

    At a limit, or on Ctrl-C, it returns the best design so far with a valid bound.

    Args:
        time_limit: In seconds, or None.
        max_nodes: The most subproblems to solve, or None.
        gap: Stop once the design is proven to be within this share of the best, as `1 - efficiency` is.
    """

    time_limit: float | None = 300.0
    max_nodes: int | None = None
    gap: float = 0.0

    needs_independent_noise = needs_convexity = True

    def __post_init__(self) -> None:
        if self.time_limit is not None:
            number(self.time_limit, "time_limit", zero=True, infinite=True)
        if self.max_nodes is not None:
            integer(self.max_nodes, "max_nodes", 0)
        number(self.gap, "gap", zero=True)

    def choose(self, problem: Problem) -> Design:
        deadline = time.perf_counter() + (np.inf if self.time_limit is None else self.time_limit)
        objective, space = problem.objective, problem.space
        start, limit = search_subsets(objective, space, 0), None
        tree = Tree(objective, space, start.rows, self.gap)
        try:
            if option := tree.search(
                start.relaxed, start.contenders(start.score), self.max_nodes, deadline
            ):
                limit = f"stopped: the optimum is not proven yet; raise {option}"
        except KeyboardInterrupt:
            limit = "stopped: interrupted; this is the best design so far"
        bound = max(tree.bound(), start.relaxed.certificate.bound)
        return problem.design(
            np.sort(tree.best[0]), bound=bound, history=tree.history, stopped=limit
        )
