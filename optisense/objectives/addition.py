"""The exact best candidate to add to a set, found without evaluating most of them.

Greedy selection and exchanges are both made of this one step. Cheap lower bounds order the
candidates, the most promising are evaluated exactly, and the tangent at the best so far rules out
more.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .._rows import top
from .._types import Floats, Rows
from ..engines.base import Engine
from ..information import Information
from ..linalg.cholesky import Cholesky
from ..linalg.threads import blockwise
from .cutting import lowest_by_cuts
from .sieve import Sieve

if TYPE_CHECKING:
    from .matrix import MatrixObjective

# Evaluating about this many matrix entries costs as much as the bookkeeping of one more round.
_ROUND_ENTRIES = 2000
_SAMPLE = 24
# A ridge that moves the leader's value by less than this share cannot hide a better candidate.
_RIDGE_ERROR = 1e-7


def best_addition(
    objective: MatrixObjective,
    chosen: Rows,
    rows: Rows,
    chol: Cholesky,
    upper_bound: float = np.inf,
    costs: Floats | None = None,
) -> int | None:
    """The one of `rows` that lowers the criterion most when added to `chosen`.

    `chol` is the Cholesky factor of the information of `chosen`.

    While no addition gives a finite value, it is the one that raises the rank most, and among those
    the product of the non-zero eigenvalues. None if no addition gets below `upper_bound`. With
    `costs` for all candidates, it is the one that gains most per unit of cost.
    """
    if not len(rows):
        return None
    information, engine = objective.information.given(chosen), objective.engine
    if costs is not None:
        guide = objective.guide(chol)
        return lowest_after_adding(
            guide, information, objective.regular(chol, guide), rows, np.inf, costs
        )
    if (
        not len(chosen)
        and not len(objective.prior)
        and (values := engine.singles(information)) is not None
    ):
        first = rows[values[rows].argmin()]
        if not objective.cholesky(first[None]).singular:
            return int(first) if values[first] < upper_bound else None
    if (shortlist := engine.shortlist(chol, information, rows, upper_bound)) is not None:
        rows = shortlist
        if not len(rows):
            return None
        if len(rows) == 1 and upper_bound == np.inf:
            return int(rows[0])
    sieve = objective.sieve
    guide = objective.guide(chol) if upper_bound == np.inf else engine
    regular = chol if guide.spares_ridge() else objective.regular(chol, guide)
    row = lowest_after_adding(guide, information, regular, rows, upper_bound, sieve=sieve)
    if row is None or regular is chol:
        return row

    # A ridge stood in for the missing rank. It lowers every value, and a poor candidate's most.
    def without_ridge(row: int) -> float:
        return engine.value(objective.cholesky(np.append(chosen, row)))

    value = without_ridge(row)
    if min(value, upper_bound) == np.inf:
        # The ridge also stood in for readings of a lasting mode, which may have little weight.
        revealing = engine.revealing(chol, information, rows)
        return row if row in revealing else best_addition(objective, chosen, revealing, chol)
    regular = objective.regular(chol)
    if type(guide) is type(engine):
        lower_bound = values_after_adding(engine, information, regular, np.array([row]))[0]
        if value < np.inf and value - lower_bound <= _RIDGE_ERROR * engine.unit(value, chol.size):
            return row
    ceiling = min(value, upper_bound)
    better = lowest_after_adding(
        engine, information, regular, rows, ceiling, without_ridge=without_ridge, sieve=sieve
    )
    return row if better is None and value <= upper_bound else better


def values_after_adding(
    engine: Engine, information: Information, chol: Cholesky, rows: Rows
) -> Floats:
    """The exact criterion at ``M + M_i`` for each of `rows`."""
    return blockwise(
        lambda block: engine.added(chol, information.factors(rows[block])),
        len(rows),
        engine.effort(information.depth, information.size),
        parallel=engine.threadsafe,
    )


def lowest_after_adding(
    engine: Engine,
    information: Information,
    chol: Cholesky,
    rows: Rows,
    upper_bound: float,
    costs: Floats | None = None,
    without_ridge: Callable[[int], float] | None = None,
    sieve: Sieve | None = None,
) -> int | None:
    """The row with the lowest criterion at ``M + M_i``; None if that is above `upper_bound`.

    If `chol` has a ridge, its values are lower bounds, and `without_ridge` gives the true ones.
    A `sieve` is for a search without `costs`.
    """
    if engine.cuts_cheaply() and not without_ridge:
        return lowest_by_cuts(engine, information, chol, rows, upper_bound, costs)
    present = 0.0 if costs is None else engine.value(chol)
    sifting = False

    def rated(values: Floats, rows: Rows) -> Floats:
        return values if costs is None else (values - present) / costs[rows]

    def hopeful(lower_bounds: Floats) -> Rows:
        round_off = 1e-10 * engine.unit(upper_bound, chol.size)
        return np.flatnonzero(lower_bounds <= upper_bound + round_off)

    def exact(rows: Rows) -> Floats:
        values = values_after_adding(engine, information, chol, rows)
        if without_ridge:
            return _confirmed(values, rows, upper_bound, without_ridge)
        return rated(values, rows)

    def evaluated(rows: Rows) -> Floats:
        """The values of `rows`. A lower bound may stand in for one that is above `upper_bound`."""
        if sieve is None or not sifting:
            return exact(rows)
        values = sieve.lower_bounds(engine, chol, rows, upper_bound)
        if len(passed := hopeful(values)):
            values[passed] = exact(rows[passed])
        return values

    effort = engine.effort(information.depth, information.size)
    dear = engine.dear(chol.size)
    batch = 1 if dear else max(4, _ROUND_ENTRIES // effort)
    tangent_cost = 3 if dear else chol.size  # in evaluations
    if not engine.convex or len(rows) <= 2 * batch:
        values = evaluated(rows)
        return int(rows[values.argmin()]) if values.min() <= upper_bound else None

    def some() -> Rows | None:
        # Gathering most of the rows costs more than finding the sensitivity of all.
        return None if 2 * len(rows) > information.count else rows

    def among(lower_bounds: Floats) -> Floats:
        return rated(lower_bounds[rows] if some() is None else lower_bounds, rows)

    lower_bounds = among(engine.screen(chol, information, some()))
    best, places = None, ["mean", "leader"]

    def prune() -> None:
        nonlocal rows, lower_bounds
        alive = hopeful(lower_bounds)
        rows, lower_bounds = rows[alive], lower_bounds[alive]

    if upper_bound < np.inf:
        prune()
    while len(rows):
        few_left = len(rows) <= 2 * batch
        tried = np.arange(len(rows)) if few_left else np.sort(top(-lower_bounds, batch))
        values = evaluated(rows[tried])
        leader, value = int(rows[tried[values.argmin()]]), values.min()
        if value < upper_bound or (value == upper_bound and (best is None or leader < best)):
            best, upper_bound = leader, value
        lower_bounds[tried] = np.nan  # which no comparison keeps
        prune()
        # Tangents go on for as long as they repay their cost. One is taken at the leader, and one
        # at the mean of the rest, which the leader may not resemble.
        for place in list(places) if value < np.inf else ():
            if (before := len(rows)) <= 2 * batch + 2 * tangent_cost:
                break
            sample = np.array([leader]) if place == "leader" else rows[:: max(1, before // _SAMPLE)]
            added = information.factors(sample).reshape(-1, chol.size) / np.sqrt(len(sample))
            scale = np.sqrt(chol.matrix.diagonal())
            scale[scale == 0] = 1.0  # where the engine spares the ridge
            there = Cholesky(Cholesky.of_rows(np.vstack([chol.R, added]), scale).R)
            from_tangent = engine.cut(there).after_adding(chol, information, some())
            lower_bounds = np.maximum(lower_bounds, among(from_tangent))
            prune()
            if before - len(rows) <= tangent_cost:
                places.remove(place)
        if sieve and upper_bound < np.inf and not sifting:
            sifting = sieve.pays(engine, len(rows))
        batch *= 1 if dear else 3
    return best


def _confirmed(
    lower_bounds: Floats, rows: Rows, upper_bound: float, value_of: Callable[[int], float]
) -> Floats:
    """The true values of the `rows` that might be lowest, and infinity for the rest."""
    values = np.full(len(rows), np.inf)
    for i in np.argsort(lower_bounds, kind="stable"):
        if lower_bounds[i] > upper_bound:
            break
        values[i] = value_of(rows[i])
        upper_bound = min(upper_bound, values[i])
    return values
