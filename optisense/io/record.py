"""Designs as plain data."""

from __future__ import annotations

import math
from typing import Any

from ..design import Design


def design_record(design: Design) -> dict[str, Any]:
    """What strict JSON can hold of a design. A number that is infinite or unknown becomes None."""
    grid = None if design.problem is None else design.problem.system._grid
    return {
        "indices": design.indices.tolist(),
        "positions": design.positions.tolist(),
        "axes": None if grid is None else list(grid.axes),
        "value": _finite(design.value),
        "bound": _finite(design.bound),
        "efficiency": _finite(design.efficiency),
        "status": design.status,
        "criterion": design.criterion,
        "selector": design.selector,
        "solver": design.solver,
        "seconds": design.seconds,
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
