"""Proof of the best subset, by branching on sensors and bounding with the relaxation."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._checks import integer, number
from .._sizes import SIZES
from ..bounds import applicable
from ..design import Design
from ..problem import Problem
from ..spaces import Subsets
from .base import BuiltinSelector, subsets_of
from .compiled_tree import CompiledTree
from .search import Search, search_subsets
from .tree import Tree
from .watched import INTERRUPTED, watched


@dataclass(frozen=True)
class BranchAndBound(BuiltinSelector):
    """Prove the best subset, starting from the design of `Auto`.

    At a limit, or on Ctrl-C, it returns the best design so far with a valid bound.

    Long proofs for D and A with one reading a sensor go to a compiled kernel. The first after
    installation waits some seconds for the compiler, which `time_limit` does not cut short.

    Args:
        time_limit: In seconds, or None.
        max_nodes: The most subproblems to solve, or None.
        gap: Stop once the design is proven to be within this share of the best, as `1 - efficiency`
            is.
    """

    time_limit: float | None = 300.0
    max_nodes: int | None = None
    gap: float = 0.0

    needs_independent_noise = needs_sensitivity = needs_convexity = True

    def __post_init__(self) -> None:
        if self.time_limit is not None:
            number(self.time_limit, "time_limit", zero=True, infinite=True)
        if self.max_nodes is not None:
            integer(self.max_nodes, "max_nodes", 0)
        number(self.gap, "gap", zero=True)

    def refusal(self, problem: Problem) -> str | None:
        space = problem.space
        if isinstance(space, Subsets) and applicable(problem.objective, space):
            return None
        return super().refusal(problem)

    def choose(self, problem: Problem) -> Design:
        return watched(problem, partial(self._prove, problem), None, None)

    def _prove(self, problem: Problem) -> Design:
        seconds = np.inf if self.time_limit is None else self.time_limit
        deadline = time.perf_counter() + seconds
        objective, space = problem.objective, subsets_of(problem)
        start, stopped = search_subsets(objective, space, 0, proving=True), None
        if start.relaxed is None or start.certificate is None:
            if not start.score[0]:  # otherwise no design has a finite value, as the status will say
                stopped = "stopped: no bound is affordable for a tree of this size; use Auto"
            return problem.design(start.rows, history=start.history, stopped=stopped)
        tree = Tree(objective, space, start.relaxed, start.rows, self.gap)
        pool, name = start.contenders(start.score), start.relaxed.relaxation.name
        long = self.max_nodes is None or self.max_nodes > SIZES.uncompiled_nodes
        compiled = CompiledTree.beside(tree, pool) if long and _plain_will_do(start) else None
        try:
            option = tree.search(
                pool, SIZES.uncompiled_nodes if compiled else self.max_nodes, deadline
            )
            if compiled and option == "max_nodes":
                name = start.plain.relaxation.name if start.plain else name
                left = None if self.max_nodes is None else self.max_nodes - SIZES.uncompiled_nodes
                option = compiled.search(left, deadline)
            if option:
                stopped = f"stopped: the optimum is not proven yet; raise {option}"
        except KeyboardInterrupt:
            stopped = INTERRUPTED
        bound = max(
            tree.bound(), start.certificate.bound, compiled.bound() if compiled else -np.inf
        )
        rows = np.sort(tree.best.rows)
        proof = f"a search tree on {name}"
        return problem.design(rows, bound=bound, history=tree.history, stopped=stopped, proof=proof)


def _plain_will_do(start: Search) -> bool:
    """Whether the plain bound, which is the kernel's, leaves at most twice the best one's gap."""
    if start.plain is None or start.certificate is None:
        return False
    value = start.score[1]
    return value - start.plain.certificate.bound <= 2 * (value - start.certificate.bound)
