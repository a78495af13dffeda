"""The default selector, and the one-line way to use it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._checks import instance, integer, number, one_of
from .._sizes import SIZES
from ..design import Design
from ..errors import InvalidInputError
from ..outcome import LOOSE_BOUND, Outcome, annotated
from ..problem import Problem
from ..problem.rank import futile
from ..systems.base import System
from .base import BuiltinSelector, Selector, finite_space_of, subsets_of
from .exhaustive import Exhaustive
from .greedy import gradient_greedy, greedy
from .newton import Newton
from .relaxation import MORE_ITERATIONS
from .search import RESTART_ENTRIES, search_subsets
from .simplicial import SimplicialDecomposition
from .tree import Tree
from .watched import watched

_TREE_ROWS, _TREE_NODES = 100, 60
_STALLED = "try SDP, for which a criterion of your own needs an expression"
_UNDECLARED = "the criterion may have a kink, so set convex = True if it is convex and monotone"


@dataclass(frozen=True)
class Auto(BuiltinSelector):
    """The best of the greedy designs and the rounded relaxation, each polished by exchanges.

    Where the relaxation's bound is loose, the others that apply are tried, and
    ``design.certificate`` names the best. Where it costs little, random roundings of the relaxation
    are polished too, and a tiny problem is enumerated instead. With one reading a sensor, a tabu
    search follows for D and A. A density is solved by `Newton` if it can be sparse, and by
    `SimplicialDecomposition` otherwise, as paths are.

    Args:
        seed: For the random roundings and the tabu search.
        time_limit: In seconds, or None. At the limit it returns the best design so far with a
            valid bound, as a search for a subset does on Ctrl-C.
        progress: Whether a search of over two seconds shows its progress on standard error. By
            default it does in a terminal or a notebook.
    """

    seed: int = 0
    time_limit: float | None = None
    progress: bool | None = None

    designs = ("subset", "density", "paths")

    def __post_init__(self) -> None:
        integer(self.seed, "seed", 0)
        if self.time_limit is not None:
            number(self.time_limit, "time_limit", zero=True, infinite=True)
        one_of(self.progress, "progress", (None, False, True))

    def choose(self, problem: Problem) -> Design:
        return watched(problem, partial(self._choose, problem), self.time_limit, self.progress)

    def _choose(self, problem: Problem) -> Design:
        if problem.space.integral:
            return _with_caveat(self._choose_subset(problem))
        selector = Newton() if _sparse(problem) else SimplicialDecomposition()
        if not problem.objective.relaxable:
            raise InvalidInputError(f"{self.name} {selector.refusal(problem)}")
        design = selector.choose(problem)
        remedy = _STALLED if problem.objective.convex else _UNDECLARED
        return replace(design, status=design.status.replace(MORE_ITERATIONS, remedy))

    def _choose_subset(self, problem: Problem) -> Design:
        objective, space = problem.objective, subsets_of(problem)
        if space.counted and futile(objective, space.size):
            return problem.design(gradient_greedy(objective, space)[0], certify=False)
        effort = objective.effort(space.size)  # work is counted, so that no clock decides
        if space.count() <= max(
            SIZES.enumerated_designs, SIZES.enumerated_entries // max(effort, 40)
        ):
            return Exhaustive().choose(problem)
        if space.counted and space.size == 1 and objective.exact:  # one step tries every design
            single = objective.at(greedy(objective, space)[0])
            design = problem.design(single.rows, certify=False)
            bound = single.regularised_value() if design.value < np.inf else None
            return problem.with_bound(design, bound, "enumeration")
        search = search_subsets(objective, space, self.seed)
        if search.relaxed is None or search.certificate is None:
            return problem.design(search.rows, history=search.history)
        # Constraints block many exchanges, so if few candidates are left, a short tree follows.
        if space.restricted and len(pool := search.contenders(search.score)) <= _TREE_ROWS:
            tree = Tree(objective, space, search.relaxed, search.rows, 0.0)
            tree.search(pool, min(_TREE_NODES, RESTART_ENTRIES // (len(pool) * effort)))
            history = search.history + tree.history[1:]
            rows, proof = (
                np.sort(tree.best.rows),
                f"a search tree on {search.relaxed.relaxation.name}",
            )
            return problem.design(rows, bound=tree.bound(), history=history, proof=proof)
        design = problem.design(search.rows, history=search.history)
        return problem.with_bound(design, search.certificate.bound, search.relaxed.relaxation.name)


def _with_caveat(design: Design) -> Design:
    """After a full search, a wide gap is far more often the bound's fault than the layout's."""
    if design.bound is None or design.outcome is not Outcome.FEASIBLE:
        return design
    wide = design.value - design.bound > 1 if design.efficiency is None else design.efficiency < 0.8
    return replace(design, status=annotated(design.status, LOOSE_BOUND)) if wide else design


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
