"""The exact best candidate to add to a set, found without evaluating most of them.

Greedy selection and exchanges are both made of this one step. Cheap lower bounds order the candidates,
the most promising are evaluated exactly, and the tangent at the best so far rules out more.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..criteria.kernel import Kernel
from ..information import Information
from ..linalg.root import Root
from ..linalg.threads import blockwise
from ..problem.feasible import top
from ..problem.objective import Objective

# Evaluating about this many matrix entries costs as much as the bookkeeping of one more round.
_ROUND_ENTRIES = 2000
_SAMPLE = 24
# A ridge that moves the leader's value by less than this share cannot hide a better candidate.
_RIDGE_ERROR = 1e-7


def best_addition(
    objective: Objective,
    chosen: np.ndarray,
    rows: np.ndarray,
    root: Root | None = None,
    ceiling: float = np.inf,
    costs: np.ndarray | None = None,
) -> int | None:
    """The one of `rows` that lowers the criterion most when added to `chosen`, whose information is `root`.

    While no addition gives a finite value, it is the one that raises the rank most, and among those the
    product of the non-zero eigenvalues. None if no addition gets below `ceiling`. With `costs` for all
    candidates, it is the one that gains most per unit of cost.
    """
    if not len(rows):
        return None
    root = root or objective.root(chosen)
    information, kernel = objective.information.given(chosen), objective.kernel
    if costs is not None:
        guide = objective.guide(root)
        return lowest_after_adding(guide, information, objective.regular(root, guide), rows, np.inf, costs)
    if not len(chosen) and not len(objective.prior) and (values := kernel.singles(information)) is not None:
        first = rows[values[rows].argmin()]
        if not objective.root(first[None]).singular:
            return int(first) if values[first] < ceiling else None
    guide = objective.guide(root) if ceiling == np.inf else kernel
    regular = objective.regular(root, guide)
    row = lowest_after_adding(guide, information, regular, rows, ceiling)
    if row is None or regular is root:
        return row

    # A ridge stood in for the missing rank. It lowers every value, and a poor candidate's most.
    def without_ridge(row: int) -> float:
        return kernel.value(objective.root(np.append(chosen, row)))

    value = without_ridge(row)
    if min(value, ceiling) == np.inf:
        return row
    regular = objective.regular(root)
    if type(guide) is type(kernel):
        floor = values_after_adding(kernel, information, regular, np.array([row]))[0]
        if value < np.inf and value - floor <= _RIDGE_ERROR * kernel.unit(value, root.size):
            return row
    better = lowest_after_adding(kernel, information, regular, rows, min(value, ceiling), without_ridge=without_ridge)
    return row if better is None and value <= ceiling else better


def values_after_adding(kernel: Kernel, information: Information, root: Root, rows: np.ndarray) -> np.ndarray:
    """The exact criterion at ``M + M_i`` for each of `rows`."""
    return blockwise(
        lambda block: kernel.added(root, information.factors(rows[block])),
        len(rows),
        kernel.effort(information.depth, information.size),
        parallel=kernel.threadsafe,
    )


def lowest_after_adding(
    kernel: Kernel,
    information: Information,
    root: Root,
    rows: np.ndarray,
    ceiling: float,
    costs: np.ndarray | None = None,
    without_ridge: Callable[[int], float] | None = None,
) -> int | None:
    """The one of `rows` with the lowest criterion at ``M + M_i``, or None if that is above `ceiling`.

    If `root` has a ridge, its values are only floors, and `without_ridge` gives a row's true value.
    """
    present = 0.0 if costs is None else kernel.value(root)

    def rated(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return values if costs is None else (values - present) / costs[rows]

    def evaluated(rows: np.ndarray) -> np.ndarray:
        values = values_after_adding(kernel, information, root, rows)
        return _confirmed(values, rows, ceiling, without_ridge) if without_ridge else rated(values, rows)

    batch = max(4, _ROUND_ENTRIES // kernel.effort(information.depth, information.size))
    if not kernel.convex or len(rows) <= 2 * batch:
        values = evaluated(rows)
        return int(rows[values.argmin()]) if values.min() <= ceiling else None

    def some() -> np.ndarray | None:  # gathering most of the rows costs more than pricing them all
        return None if 2 * len(rows) > information.count else rows

    def among(floors: np.ndarray) -> np.ndarray:
        return rated(floors[rows] if some() is None else floors, rows)

    floors = among(kernel.screen(root, information, some()))
    best, places = None, ["mean", "leader"]

    def prune() -> None:
        nonlocal rows, floors
        alive = np.flatnonzero(floors <= ceiling + 1e-10 * kernel.unit(ceiling, root.size))
        rows, floors = rows[alive], floors[alive]

    if ceiling < np.inf:
        prune()
    while len(rows):
        tried = np.sort(top(-floors, batch)) if len(rows) > 2 * batch else np.arange(len(rows))
        values = evaluated(rows[tried])
        leader, value = int(rows[tried[values.argmin()]]), values.min()
        if value < ceiling or (value == ceiling and (best is None or leader < best)):
            best, ceiling = leader, value
        floors[tried] = np.nan  # which no comparison keeps
        prune()
        # A tangent costs about as much as `size` evaluations. They go on for as long as they repay that. One is
        # taken at the leader, and one at the mean of the rest, which the leader may not resemble.
        for place in list(places) if value < np.inf else ():
            if (before := len(rows)) <= 2 * batch + 2 * root.size:
                break
            sample = np.array([leader]) if place == "leader" else rows[:: max(1, before // _SAMPLE)]
            added = information.factors(sample).reshape(-1, root.size) / np.sqrt(len(sample))
            there = Root(Root.of_rows(np.vstack([root.R, added]), np.sqrt(root.matrix.diagonal())).R)
            floors = np.maximum(floors, among(kernel.cut(there).after_adding(root, information, some())))
            prune()
            if before - len(rows) <= root.size:
                places.remove(place)
        batch *= 3
    return best


def _confirmed(floors: np.ndarray, rows: np.ndarray, ceiling: float, value_of: Callable[[int], float]) -> np.ndarray:
    """The true values of the `rows` whose `floors` leave them a chance to be lowest; infinite for the rest."""
    values = np.full(len(rows), np.inf)
    for i in np.argsort(floors, kind="stable"):
        if floors[i] > ceiling:
            break
        values[i] = value_of(rows[i])
        ceiling = min(ceiling, values[i])
    return values
