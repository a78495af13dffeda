"""Longitude and latitude as places on a sphere."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np

from .._types import Floats
from .grid import Grid
from .labelled import geographic

EARTH_RADIUS = 6371.0088  # the mean radius, in km


def lonlat_columns(axes: Sequence[str] | None) -> tuple[int, int] | None:
    """Which of the named `axes` are longitude and latitude, if both are there."""
    kinds = [geographic(SimpleNamespace(name=name, attrs={})) for name in axes or ()]
    if "longitude" not in kinds or "latitude" not in kinds:
        return None
    return kinds.index("longitude"), kinds.index("latitude")


def on_sphere(positions: Floats, columns: tuple[int, int]) -> Floats:
    """Points in three dimensions, in km. Their distances are chords, which wrap around."""
    longitude, latitude = (np.radians(positions[..., column]) for column in columns)
    ring = np.cos(latitude)
    unit = [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    return EARTH_RADIUS * np.stack(unit, axis=-1)


def chord(arc: float) -> float:
    """The straight distance, in km, between places that are `arc` km apart on the surface."""
    if arc > np.pi * EARTH_RADIUS:  # no two places are that far apart
        return arc
    return float(2 * EARTH_RADIUS * np.sin(arc / (2 * EARTH_RADIUS)))


def cell_areas(grid: Grid) -> Floats | None:
    """The cells' areas in square km, shaped like the grid. None for stations, or off the globe."""
    columns = lonlat_columns(grid.axes)
    if columns is None or grid.names is not None or not np.isfinite(grid.positions).all():
        return None
    points = on_sphere(grid.positions, columns)
    across = [axis for axis in range(points.ndim - 1) if np.ptp(points, axis=axis).max() > 1e-6]
    if len(across) != 2:  # levels aside, a grid on the globe has two axes
        return None
    longitude, latitude = (np.radians(grid.positions[..., column]) for column in columns)

    def rate(angle: Floats, axis: int) -> Floats:  # per cell, across the date line too
        return np.gradient(np.unwrap(angle, axis=axis), axis=axis)

    (east, north), (other_east, other_north) = (
        (rate(longitude, axis), rate(latitude, axis)) for axis in across
    )
    span = np.abs(east * other_north - north * other_east)
    # The mean cosine over the cell's band of latitude, which leaves a polar cell its cap.
    half = np.maximum(np.hypot(north, other_north) / 2, 1e-9)
    top, bottom = ((latitude + sign * half).clip(-np.pi / 2, np.pi / 2) for sign in (1, -1))
    return EARTH_RADIUS**2 * span * (np.sin(top) - np.sin(bottom)) / (2 * half)
