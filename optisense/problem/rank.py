"""Proof, without a search, that every design of some size is singular."""

from __future__ import annotations

import numpy as np

from .._types import Floats
from ..engines.blocks import BlockEngine
from ..linalg.cholesky import squares, times
from ..objectives import Objective
from ..objectives.matrix import MatrixObjective

_CONDITION = 1e11  # ten times that of a factor which counts as singular, for round-off
_FEW_UNKNOWNS = 40  # up to which the search for the highest rank is quick anyway
_MODES_PER_SENSOR = (8, 16)
_BATCH = 16


def futile(objective: Objective, sensors: int) -> bool:
    """Whether a search would be long, and is proven to find no finite design of `sensors` rows."""
    if not isinstance(objective, MatrixObjective) or objective.size <= _FEW_UNKNOWNS:
        return False
    engine, information = objective.engine, objective.information
    if isinstance(engine, BlockEngine) or not information.additive:
        return False
    if not (engine.factored and engine.needs_full_rank):
        return False
    if sensors * information.depth + len(objective.prior) < objective.size:
        return True
    if len(objective.prior) or information.depth == 1:
        return False
    for share in _MODES_PER_SENSOR:
        directions = information.fleeting(share * sensors + 1)
        if directions is not None and _all_beyond(objective, sensors, directions):
            return True
    return False


def _all_beyond(objective: MatrixObjective, sensors: int, directions: Floats) -> bool:
    """Whether `condition_bounds` shows every design to be singular. It stops at the first doubt."""
    scale, rows = objective.scale, np.arange(objective.count)
    axes = np.linalg.qr(directions * scale[:, None])[0]
    for batch in np.split(rows, range(_BATCH, len(rows), _BATCH)):
        Z = objective.information.factors(batch) / scale
        if not condition_bounds(Z, axes, sensors).min() > _CONDITION:
            return False
    return True


def condition_bounds(Z: Floats, axes: Floats, sensors: int) -> Floats:
    """Any `sensors` of the `Z[i]`, stacked, have a condition number of at least their least bound.

    That is the Frobenius condition number, and `axes` are any orthonormal columns. Keep so few of
    each ``Z[i] @ axes``'s singular directions that together they cannot span the axes. Some unit
    vector is then seen only by the rest, whose largest singular values bound what is seen of it.
    """
    kept = (axes.shape[1] - 1) // sensors
    levels = np.linalg.svd(times(Z, axes), compute_uv=False)
    rest = levels[:, kept] if kept < levels.shape[1] else np.zeros(len(Z))
    return np.divide(np.sqrt(squares(Z)), rest, out=np.full(len(Z), np.inf), where=rest > 0)
