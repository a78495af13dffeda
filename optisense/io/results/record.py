"""Designs and studies as plain data."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from ...design import Design
from ...mapping.result import MapResult
from ...study.results import Results


def design_record(design: Design) -> dict[str, Any]:
    """What strict JSON can hold of a design. A number that is infinite or unknown becomes None."""
    axes = design.setting.axes
    record = {
        "indices": design.indices.tolist(),
        "positions": design.positions.tolist(),
        "axes": None if axes is None else list(axes),
        "names": _listed(design.names),
        "weights": design.weights.tolist(),
        "price": _finite(design.price),
        "reduction": design.reduction
        and {key: _number(value) for key, value in design.reduction.items()},
        "value": _finite(design.value),
        "bound": _finite(design.bound),
        "efficiency": _finite(design.efficiency),
        "status": design.status,
        "criterion": design.criterion,
        "selector": design.selector,
        "solver": design.solver,
        "seconds": design.seconds,
    }
    particular = {
        key: _listed(getattr(design, key)) for key in ("stages", "grades", "times", "trajectories")
    }
    particular["certificate"] = design.certificate
    return record | {key: value for key, value in particular.items() if value is not None}


def map_record(result: MapResult) -> dict[str, Any]:
    """A layout's record, with its held-out errors."""
    errors = ("rmse", "random_rmse", "no_sensor_rmse", "promised_rmse", "network_rmse")
    lists = ("counts", "count_rmses", "kept", "added", "closed", "closed_names", "assumptions")
    folds = [
        {"first": f.first, "last": f.last, "indices": f.indices.tolist(), "rmse": _finite(f.rmse)}
        for f in result.folds
    ]
    return (
        design_record(result.design)
        | {"variable": result.field.record.name or None, "units": result.units}
        | {"question": result.question, "random_beaten": result.random_beaten, "folds": folds}
        | {key: _finite(getattr(result, key)) for key in (*errors, "coverage", "target_error")}
        | {key: _listed(getattr(result, key)) for key in lists}
    )


def results_record(results: Results) -> dict[str, Any]:
    """A study's runs, each with its labels, its status and its design (None if it failed)."""
    runs = [
        run.labels._asdict()
        | {"status": run.outcome.status, "design": run.design and design_record(run.design)}
        for run in results.grid_runs
    ]
    return {"runs": runs, "provenance": results.provenance}


def _listed(values: Any) -> Any:
    return None if values is None else np.asarray(values).tolist()


def _number(value: Any) -> Any:
    return int(value) if isinstance(value, numbers.Integral) else _finite(value)


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
