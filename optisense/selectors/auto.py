"""The default selector, and the one-line way to use it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import instance, integer
from ..design import Design
from ..errors import InvalidInputError
from ..problem import Problem
from ..systems.base import System
from .base import BuiltinSelector, Selector, finite_space_of, subsets_of
from .exhaustive import Exhaustive
from .greedy import greedy
from .newton import Newton
from .search import RESTART_ENTRIES, search_subsets
from .simplicial import SimplicialDecomposition
from .tree import Tree

# Budgets of work are in the entries that `Objective.effort` counts, so that no clock decides.
_ENUMERATION_ENTRIES = 400_000
_FEW_DESIGNS = 64
_TREE_ROWS, _TREE_NODES = 100, 60


@dataclass(frozen=True)
class Auto(BuiltinSelector):
    """The best of the greedy designs and the rounded relaxation, each polished by exchanges.

    The bound is the relaxation's. Where it costs little, random roundings of the relaxation are
    polished too, and a tiny problem is enumerated instead. A density is solved by `Newton` if it
    can be sparse, and by `SimplicialDecomposition` otherwise, as paths are.

    Args:
        seed: For the random roundings.
    """

    seed: int = 0

    designs = ("subset", "density", "paths")

    def __post_init__(self) -> None:
        integer(self.seed, "seed", 0)

    def choose(self, problem: Problem) -> Design:
        if problem.space.integral:
            return self._choose_subset(problem)
        selector = Newton() if _sparse(problem) else SimplicialDecomposition()
        if not problem.objective.relaxable:
            raise InvalidInputError(f"{self.name} {selector.refusal(problem)}")
        return selector.choose(problem)

    def _choose_subset(self, problem: Problem) -> Design:
        objective, space = problem.objective, subsets_of(problem)
        effort = objective.effort(space.size)
        if space.count() <= max(_FEW_DESIGNS, _ENUMERATION_ENTRIES // max(effort, 40)):
            return Exhaustive().choose(problem)
        if (
            space.counted and space.size == 1 and objective.exact
        ):  # one greedy step tries every design
            single = objective.at(greedy(objective, space)[0])
            design = problem.design(single.rows, certify=False)
            bound = single.regularised_value() if design.value < np.inf else None
            return problem.with_bound(design, bound)
        search = search_subsets(objective, space, self.seed)
        if search.relaxed is None or search.certificate is None:
            return problem.design(search.rows, history=search.history)
        # Constraints block many exchanges, so if few candidates are left, a short tree follows.
        if space.restricted and len(pool := search.contenders(search.score)) <= _TREE_ROWS:
            tree = Tree(objective, space, search.relaxed, search.rows, 0.0)
            tree.search(pool, min(_TREE_NODES, RESTART_ENTRIES // (len(pool) * effort)))
            history = search.history + tree.history[1:]
            return problem.design(np.sort(tree.best.rows), bound=tree.bound(), history=history)
        design = problem.design(search.rows, history=search.history)
        return problem.with_bound(design, search.certificate.bound)


def _sparse(problem: Problem) -> bool:
    """Whether few enough cells can hold all the weight for `Newton` to beat a mixture.

    Newton's working set holds every cell that has weight, and a mixture about size^2 / 2 atoms.
    """
    if not problem.space.listed:
        return False
    space, matrix = finite_space_of(problem), problem.objective.matrix_form()
    return matrix is None or space.stages / space.upper.mean() < 20 * matrix.size**2


def select(
    system: System,
    n_sensors: int | None = None,
    *,
    selector: Selector | None = None,
    **options: Any,
) -> Design:
    """Choose sensors for `system`, by `Auto` unless told otherwise.

    `options` are the keywords of `Problem`.

    Examples:
        Three readings fit a parabola best at the two ends and in the middle.

        >>> import numpy as np
        >>> import optisense as osn
        >>> x = np.linspace(-1, 1, 11)
        >>> design = osn.select(osn.Regression(np.vander(x, 3), positions=x), 3)
        >>> design.positions.ravel(), design.status
        (array([-1.,  0.,  1.]), 'optimal')
    """
    selector = instance(Auto() if selector is None else selector, "selector", Selector, "Greedy()")
    return selector.select(Problem(system, n_sensors=n_sensors, **options))
