"""The best addition by cutting planes, for an engine whose values cost about as much as its cuts.

The candidate with the lowest bound is evaluated, and the cut at that point raises the bounds of all
that resemble it. See Kelley, "The cutting-plane method for solving convex programs", Journal of the
Society for Industrial and Applied Mathematics.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._types import Floats, Rows
from .._watch import checkpoint
from ..engines.base import Engine
from ..information import Information
from ..linalg.cholesky import Cholesky

_TRIAL_CUTS = 8  # beyond so many, each cut must on average have ruled out a candidate


def lowest_by_cuts(
    engine: Engine,
    information: Information,
    chol: Cholesky,
    rows: Rows,
    upper_bound: float,
    rated: Callable[[Floats, Rows], Floats],
) -> int | None:
    """The row whose criterion at ``M + M_i`` is `rated` lowest; None if above `upper_bound`."""
    lower_bounds = rated(engine.screen(chol, information, rows), rows)
    best, credit = None, _TRIAL_CUTS

    def prune() -> None:
        nonlocal rows, lower_bounds
        alive = lower_bounds <= upper_bound + 1e-10 * engine.unit(upper_bound, chol.size)
        rows, lower_bounds = rows[alive], lower_bounds[alive]

    prune()
    while len(rows):
        checkpoint()
        position = lower_bounds.argmin()
        tried = rows[position, None]
        rows, lower_bounds = np.delete(rows, position), np.delete(lower_bounds, position)
        there = chol.plus(information.factors(tried)[0])
        value, row = rated(np.array([engine.value(there)]), tried)[0], int(tried[0])
        if value < upper_bound or (value == upper_bound and (best is None or row < best)):
            best, upper_bound = row, value
            prune()
        if (before := len(rows)) > 1 and credit > 0 and value < np.inf:
            from_cut = engine.cut(there).after_adding(chol, information, rows)
            lower_bounds = np.maximum(lower_bounds, rated(from_cut, rows))
            prune()
            credit += before - len(rows) - 1
    return best
