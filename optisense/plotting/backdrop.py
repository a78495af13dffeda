"""What is drawn behind the sensors: the base class, and the backdrops that need no grid."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Floats, Rows
from .coast import draw_coast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

COLORMAP = "viridis"
LINE_COLOR = "#31688e"
SENSOR_COLOR = "#e8251f"


class Backdrop(ABC):
    """A picture of the candidates of one stage."""

    @property
    def projection(self) -> str | None:
        """The kind of Matplotlib axes that suits it."""
        return None

    @property
    def figure_size(self) -> tuple[float, float]:
        return (7.5, 5.0)

    @abstractmethod
    def draw(self, ax: Axes) -> Any:
        """Draw it and label the axes. Return what needs a colour bar, labelled for it, or None."""

    @abstractmethod
    def locate(self, indices: Rows, positions: Floats) -> np.ndarray:
        """Where sensors appear, with columns in the order of the plot's axes."""

    def shade(self, ax: Axes, indices: Rows, positions: Floats, shares: Floats) -> None:
        """Mark cells that are filled to these `shares` of their caps."""
        points = self.locate(indices, positions)[:, : 3 if ax.name == "3d" else 2]
        style: dict[str, Any] = {"depthshade": False} if ax.name == "3d" else {}
        size = np.clip(8000 / max(len(points), 1), 2, 30)
        colors = share_colors()(shares)
        style |= {"s": size, "c": colors, "marker": "s", "linewidths": 0, "zorder": 5}
        ax.scatter(*points.T, label="sensors", **style)


@dataclass(frozen=True, eq=False)
class Profile(Backdrop):
    """A value per candidate, against its index or its place on a line. `indices` must rise."""

    indices: Rows
    places: Floats | None
    values: Floats
    label: str

    def _curve(self) -> np.ndarray:
        return np.c_[self.indices if self.places is None else self.places, self.values]

    def draw(self, ax: Axes) -> None:
        curve = self._curve()
        x, y = curve[np.argsort(curve[:, 0])].T
        if self.places is None:
            size = np.clip(100 / np.sqrt(len(x)), 1, 8)
            ax.plot(x, y, ".", color=LINE_COLOR, markersize=size, rasterized=True)
            ax.locator_params(axis="x", integer=True)
        else:
            ax.plot(x, y, color=LINE_COLOR)
        label_axes(ax, ["candidate" if self.places is None else "x", self.label])

    def locate(self, indices: Rows, positions: Floats) -> np.ndarray:
        if self.places is None:
            return self._curve()[np.searchsorted(self.indices, indices)]
        order, x = np.argsort(self.places), positions[:, 0]
        return np.c_[x, np.interp(x, self.places[order], self.values[order])]


@dataclass(frozen=True, eq=False)
class Cloud(Backdrop):
    """Scattered sites, coloured by `values`. `columns` picks the plot's two or three axes."""

    positions: Floats
    values: Floats
    columns: list[int]
    names: Sequence[str]
    title: str

    @property
    def projection(self) -> str | None:
        return "3d" if len(self.columns) == 3 else None

    def draw(self, ax: Axes) -> Any:
        solid = ax.name == "3d"
        shown = np.flatnonzero(np.isfinite(self.values))
        most = 20_000 if solid else 200_000
        if len(shown) > most:  # more dots than this only hide each other
            shown = np.random.default_rng(0).choice(shown, most, replace=False)
        if len(self.columns) == 3 and not solid:  # seen from above, the largest value shows
            shown = shown[np.argsort(self.values[shown])]
        points = self.positions[shown][:, self.columns[: 3 if solid else 2]]
        room = room_in(ax, 20)
        size = np.clip(40_000 / len(points), 2, 90) * room
        style: dict[str, Any] = {"s": size}
        if solid:
            style = {"alpha": 0.35, "s": size / 2, "depthshade": False}
        style |= {"c": self.values[shown], "cmap": COLORMAP}
        dots = ax.scatter(*points.T, linewidths=0, rasterized=True, **style)
        dots.set_label(self.title)
        label_axes(ax, [self.names[k] for k in self.columns])
        if not solid:
            keep_proportions(ax, points)
            draw_coast(ax, [self.names[k] for k in self.columns])
        return dots

    def locate(self, indices: Rows, positions: Floats) -> np.ndarray:
        return positions[:, self.columns]


def room_in(ax: Axes, square_inches: float) -> float:
    """The share of this area that `ax` has, at most 1. Markers shrink by it in small panels."""
    return min(1.0, ax.bbox.width * ax.bbox.height / ax.figure.dpi**2 / square_inches)


def label_axes(ax: Axes, names: Sequence[str]) -> None:
    for axis, name in zip("xyz" if ax.name == "3d" else "xy", names):
        getattr(ax, f"set_{axis}label")(name, parse_math=False)


def share_colors() -> Colormap:
    """The sensors' colour, from transparent at 0 to opaque at 1."""
    from matplotlib.colors import LinearSegmentedColormap, to_rgba

    return LinearSegmentedColormap.from_list(
        "share", [to_rgba(SENSOR_COLOR, 0), to_rgba(SENSOR_COLOR, 1)]
    )


def proportion(points: Floats) -> float | None:
    """Height over width, or None for a sliver that is better stretched."""
    width, height = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    return float(height / width) if width / 4 < height < 4 * width else None


def keep_proportions(ax: Axes, points: Floats) -> None:
    if proportion(points) is not None:
        ax.set_aspect("equal")
