"""Where the sites of a field lie."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """Where a field's sites lie, for plots and exports.

    `axes` names the columns of `positions`, which holds every cell, masked ones too, shaped
    ``(*shape, dim)``. `backdrop`, shaped `shape`, is the picture behind the sensors, NaN where
    masked. `names` labels every cell, if they are named stations.
    """

    axes: tuple[str, ...]
    positions: np.ndarray
    backdrop: np.ndarray
    title: str
    names: tuple[str, ...] | None = None
