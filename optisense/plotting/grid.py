"""Backdrops for fields on a grid."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Floats, Rows
from ..data.grid import Grid
from .backdrop import (
    COLORMAP,
    LINE_COLOR,
    Backdrop,
    Cloud,
    keep_proportions,
    label_axes,
    proportion,
)
from .coast import draw_coast

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ACROSS = re.compile(r"(.*_)?[rx]?lon(g|gitude)?s?(_.*)?|x(c|_.*)?|.*_x", re.I)
_UP = re.compile(r"(.*_)?[rx]?lat(itude)?s?(_.*)?|y(c|_.*)?|.*_y", re.I)


def grid_backdrop(grid: Grid) -> Backdrop:
    """A curve, a map or a cloud, whichever the cells' layout allows."""
    points, values = grid.positions.reshape(grid.backdrop.size, -1), grid.backdrop.ravel()
    columns = plot_columns(grid.axes, np.nanmax(points, axis=0) > np.nanmin(points, axis=0))
    if len(columns) == 1:
        return Curve(grid, columns[0])
    if len(columns) == 2 and np.squeeze(grid.backdrop).ndim == 2:
        centres = np.squeeze(grid.positions[..., columns])
        if _is_sheet(centres):
            return Map(grid, columns, centres)
    return Cloud(points, values, columns, grid.axes, grid.title)


def plot_columns(names: tuple[str, ...], varying: np.ndarray) -> list[int]:
    """The coordinates that run across, up and back.

    Longitude or x runs across and latitude or y up. Otherwise the last axis runs across, as in
    an image.
    """
    columns = [int(k) for k in np.flatnonzero(varying)[::-1]] or [0]

    def rank(column: int) -> int:
        if _ACROSS.fullmatch(names[column]):
            return 0
        return 1 if _UP.fullmatch(names[column]) else 2

    return sorted(columns, key=rank)[:3]


def _is_sheet(centres: Floats) -> bool:
    """Whether the cells tile the plane without folding over, as a seam in longitude would."""
    down, along = np.diff(centres, axis=0)[:, :-1], np.diff(centres, axis=1)[:-1]
    # A cell's signed area is the cross product of its sides, and a fold flips the sign.
    areas = down[..., 0] * along[..., 1] - down[..., 1] * along[..., 0]
    return bool(np.isfinite(centres).all() and ((areas > 0).all() or (areas < 0).all()))


def _corners(centres: Floats) -> np.ndarray:
    padded = np.pad(centres, ((1, 1), (1, 1), (0, 0)), mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4


@dataclass(frozen=True, eq=False)
class Curve(Backdrop):
    """A field along one coordinate."""

    grid: Grid
    column: int

    def _curve(self) -> np.ndarray:
        curve = np.c_[self.grid.positions[..., self.column].ravel(), self.grid.backdrop.ravel()]
        return curve[np.argsort(curve[:, 0])]

    def draw(self, ax: Axes) -> None:
        curve = self._curve()
        ax.plot(*curve.T, color=LINE_COLOR, marker="." if len(curve) <= 200 else "")
        label_axes(ax, [self.grid.axes[self.column], self.grid.title])

    def locate(self, indices: Rows, positions: Floats) -> np.ndarray:
        curve, x = self._curve(), positions[:, self.column]
        return np.c_[x, np.interp(x, *curve[np.isfinite(curve).all(axis=1)].T)]


@dataclass(frozen=True, eq=False)
class Map(Backdrop):
    """A field on a rectangular or curvilinear grid, grey where masked."""

    grid: Grid
    columns: list[int]
    centres: Floats

    @property
    def figure_size(self) -> tuple[float, float]:
        ratio = proportion(self.centres.reshape(-1, 2)) or 0.35
        return (9.0, float(np.clip(1.2 + 7 * ratio, 3.5, 7.5)))

    def draw(self, ax: Axes) -> Any:
        from matplotlib import colormaps

        x, y = np.moveaxis(_corners(self.centres), -1, 0)
        colors = colormaps[COLORMAP].with_extremes(bad="0.88")
        image = ax.pcolormesh(x, y, np.squeeze(self.grid.backdrop), cmap=colors, rasterized=True)
        image.set_label(self.grid.title)
        label_axes(ax, [self.grid.axes[k] for k in self.columns])
        keep_proportions(ax, self.centres.reshape(-1, 2))
        draw_coast(ax, [self.grid.axes[k] for k in self.columns])
        return image

    def locate(self, indices: Rows, positions: Floats) -> np.ndarray:
        return positions[:, self.columns]
