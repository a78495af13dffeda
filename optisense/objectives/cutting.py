"""The best addition by cutting planes, for an engine whose values cost about as much as its cuts.

The candidate with the lowest bound is evaluated, and the cut at that point raises the bounds of all
that resemble it. See Kelley, "The cutting-plane method for solving convex programs", Journal of the
Society for Industrial and Applied Mathematics.
"""

from __future__ import annotations

import numpy as np

from .._rows import top
from .._types import Floats, Rows
from .._watch import checkpoint
from ..engines.base import Engine
from ..information import Information
from ..linalg.cholesky import Cholesky

_TRIAL_CUTS = 8  # beyond so many, cuts must have repaid their cost
_CUT_COST = 2  # in candidates of a batch
_BATCH = 32
_FIRST_CUTS = 3  # which may be weak only because the best so far is poor
_STRONG_CUT = 20  # the candidates that `Engine.thinned` decides in the time of a cut
_MANY_ROWS = 40


def lowest_by_cuts(
    engine: Engine,
    information: Information,
    chol: Cholesky,
    rows: Rows,
    upper_bound: float,
    costs: Floats | None,
) -> int | None:
    """The row with the lowest criterion at ``M + M_i``; None if that is above `upper_bound`.

    With `costs` for all candidates, it is the change of the criterion per unit of cost that counts.
    """
    present = 0.0 if costs is None else engine.value(chol)

    def rated(values: Floats, rows: Rows) -> Floats:
        return values if costs is None else (values - present) / costs[rows]

    lower_bounds = rated(engine.screen(chol, information, rows), rows)
    best: int | None = None

    def taken(count: int) -> Rows:
        """So many of the most promising rows, which leave the search."""
        nonlocal rows, lower_bounds
        positions = np.sort(top(-lower_bounds, count))
        tried = rows[positions]
        rows, lower_bounds = np.delete(rows, positions), np.delete(lower_bounds, positions)
        return tried

    def record(tried: Rows, values: Floats) -> None:
        nonlocal best, upper_bound
        values = rated(values, tried)
        row, value = int(tried[values.argmin()]), values.min()
        if value < upper_bound or (value == upper_bound and (best is None or row < best)):
            best, upper_bound = row, value
            prune()

    def prune() -> None:
        nonlocal rows, lower_bounds
        alive = lower_bounds <= upper_bound + 1e-10 * engine.unit(upper_bound, chol.size)
        rows, lower_bounds = rows[alive], lower_bounds[alive]

    prune()
    credit, cuts, may_thin = _TRIAL_CUTS * _CUT_COST, 0, costs is None
    while len(rows) and credit > 0:
        checkpoint()
        tried = taken(1)
        there = chol.plus(information.factors(tried)[0])
        value = engine.value(there)
        record(tried, np.array([value]))
        if (before := len(rows)) > 1 and value < np.inf:
            from_cut = engine.cut(there).after_adding(chol, information, rows)
            lower_bounds = np.maximum(lower_bounds, rated(from_cut, rows))
            prune()
        credit, cuts = credit + before - len(rows) - _CUT_COST, cuts + 1
        weak = cuts >= _FIRST_CUTS and before - len(rows) < _STRONG_CUT
        if may_thin and weak and len(rows) > _MANY_ROWS:
            kept = np.isin(rows, engine.thinned(chol, information, rows, upper_bound))
            rows, lower_bounds, may_thin = rows[kept], lower_bounds[kept], False
    while len(rows):  # cuts do not repay their cost here
        checkpoint()
        tried = taken(1 if engine.dear(chol.size) else _BATCH)
        record(tried, engine.added(chol, information.factors(tried)))
    return best
