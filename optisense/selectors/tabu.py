"""Tabu search over all exchanges at once, for objectives that give them in closed form.

Each step makes the best exchange, even one that does harm, and recent exchanges may not be undone.
So it walks out of the designs where polishing stops (Glover, Tabu Search, ORSA Journal on
Computing).
"""

from __future__ import annotations

import math

import numpy as np

from .._types import Floats, Rows
from ..objectives import Objective
from ..objectives.regressors import Regressors, regressors
from ..spaces import Subsets

_ENTRIES = 30_000_000  # the work for all steps, in exchanges scored
_STEP_ENTRIES = 3_000  # what a step costs before it scores any
_MOST_UNKNOWNS = 64
_CONFIRMATIONS = 4  # so many walks that end at the best value again end the search


def tabu_search(
    objective: Objective, space: Subsets, start: Rows, pool: Rows, rng: np.random.Generator
) -> Rows:
    """The best design found among the rows of `pool`. It is `start` if the search cannot run."""
    if space.restricted or space.stages > 1 or not space.counted:
        return start
    pool, size = np.union1d(pool, start), len(start)
    steps = _steps(len(pool), size)
    if steps < 4 * size or not (model := regressors(objective, pool, start, _MOST_UNKNOWNS)):
        return start
    caps = space.upper[pool]
    best: Rows = np.searchsorted(pool, start)
    lowest = objective.at(start).value
    round_off, confirmed, design = 1e-9 * objective.unit(lowest), 0, best
    while steps > 0 and confirmed < _CONFIRMATIONS:
        design, value, used = _walk(model, caps, design, steps, round_off, rng)
        steps -= used
        if value < lowest - round_off:
            best, lowest, confirmed = design, value, 0
        elif value < lowest + round_off:
            confirmed += 1
        design = _shaken(model, caps, best, rng)
        steps -= size // 2
    return pool[best]


def _steps(count: int, size: int) -> int:
    """How many steps to take: few while there are few designs, and never beyond the budget."""
    digits = math.log10(math.comb(count, min(size, count // 2)))
    return min(int(digits**3 / 5), _ENTRIES // (count * size + _STEP_ENTRIES))


def _walk(
    model: Regressors,
    caps: Floats,
    design: Rows,
    steps: int,
    round_off: float,
    rng: np.random.Generator,
) -> tuple[Rows, float, int]:
    """The best design of a walk that ends when it stops paying, its value, and the steps taken."""
    size, best, lowest, last_gain = len(design), design, np.inf, 0
    design, room = design.copy(), caps - np.bincount(design, minlength=len(caps))
    # The steps from which a row may return, and from which a run may be moved again.
    returns, moves = np.zeros(len(caps)), np.zeros(size)
    for step in range(steps):
        if step > last_gain + 3 * size or not (scored := model.exchanges(design)):
            break
        value, values = scored
        if value < lowest - round_off:
            best, lowest, last_gain = design.copy(), value, step
        values[:, room < 1] = values[np.arange(size), design] = np.inf
        if not values.min() < lowest - round_off:  # a new best is never forbidden
            values[:, returns > step] = values[moves > step] = np.inf
        position, row = divmod(int(values.argmin()), len(caps))
        if values[position, row] == np.inf:
            break
        leaver, design[position] = design[position], row
        room[leaver] += 1
        room[row] -= 1
        returns[leaver] = step + 3 + rng.random() * size / 2
        moves[position] = step + 1 + rng.random() * size / 4
    return best, lowest, step + 1


def _shaken(model: Regressors, caps: Floats, design: Rows, rng: np.random.Generator) -> Rows:
    """`design` with half of its runs moved at random, as far as it stays regular."""
    design = design.copy()
    for position in rng.permutation(len(design))[: (len(design) + 1) // 2]:
        if not (scored := model.exchanges(design)):
            break
        room = np.bincount(design, minlength=len(caps)) < caps
        if len(rows := np.flatnonzero(room & (scored[1][position] < np.inf))):
            design[position] = rows[rng.integers(len(rows))]
    return design
