"""From a file of snapshots to a model, as the command line and study files do it."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...data.snapshots import clean_snapshots
from ...errors import InvalidInputError
from ...linalg.svd import singular_values
from ...sensors.base import SensorModel
from ...sensors.points import PointSensors
from ...systems.base import System
from ...systems.pod import PODROM

if TYPE_CHECKING:
    import xarray

MOST_MODES, USUAL_MODES = 30, 10


def fitted(
    field: xarray.DataArray, rank: int | None, n_sensors: float | None, **options: Any
) -> PODROM:
    """`PODROM`, by default with a mode for each sensor, as far as the data has them."""
    if rank is not None:
        return PODROM(field, rank, **options)
    rank = USUAL_MODES if n_sensors is None else int(np.clip(n_sensors, 1, MOST_MODES))
    try:
        return PODROM(field, rank, **options)
    except InvalidInputError:
        # The data may have fewer modes than that. Any other fault is raised again.
        data = clean_snapshots(field, *map(options.get, ("time_dim", "positions", "component_dim")))
        found = data.significant(singular_values(data.anomalies.T))
        if not 0 < found < rank:
            raise
    return PODROM(field, min(found, len(data.anomalies) - 1), **options)


def own_sensors(system: System, keywords: dict[str, Any]) -> SensorModel:
    """The system's own sensors, or else `PointSensors`, with some keywords changed."""
    sensors: Any = system.default_sensors()
    if sensors is None or "points" in keywords:
        return PointSensors(**keywords)
    return dataclasses.replace(sensors, **keywords) if keywords else sensors


def affordable(budget: float, price: ArrayLike = 1.0) -> float | None:
    """About how many sensors a budget buys."""
    usual = float(np.nanmedian(np.asarray(price)))
    return budget / usual if usual > 0 and np.isfinite(budget) else None
