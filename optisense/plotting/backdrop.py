"""What is drawn behind the sensors: the base class, and the backdrops that need no grid."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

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
    def draw(self, ax: Any) -> Any:
        """Draw it and label the axes. Return what needs a colour bar, labelled for it, or None."""

    @abstractmethod
    def locate(self, indices: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Where sensors appear, with columns in the order of the plot's axes."""

    def shade(
        self, ax: Any, indices: np.ndarray, positions: np.ndarray, shares: np.ndarray
    ) -> None:
        """Mark cells that are filled to these `shares` of their caps."""
        points = self.locate(indices, positions)[:, : 3 if ax.name == "3d" else 2]
        style = {"depthshade": False} if ax.name == "3d" else {}
        size = np.clip(8000 / max(len(points), 1), 2, 30)
        colors = share_colors()(shares)
        ax.scatter(
            *points.T,
            s=size,
            c=colors,
            marker="s",
            linewidths=0,
            zorder=5,
            label="sensors",
            **style,
        )


@dataclass(frozen=True, eq=False)
class Profile(Backdrop):
    """A value per candidate, against its index or its place on a line. `indices` must rise."""

    indices: np.ndarray
    places: np.ndarray | None
    values: np.ndarray
    label: str

    def _curve(self) -> np.ndarray:
        return np.c_[self.indices if self.places is None else self.places, self.values]

    def draw(self, ax: Any) -> None:
        curve = self._curve()
        x, y = curve[np.argsort(curve[:, 0])].T
        if self.places is None:
            ax.plot(
                x,
                y,
                ".",
                color=LINE_COLOR,
                markersize=np.clip(100 / np.sqrt(len(x)), 1, 8),
                rasterized=True,
            )
            ax.xaxis.get_major_locator().set_params(integer=True)
        else:
            ax.plot(x, y, color=LINE_COLOR)
        label_axes(ax, ["candidate" if self.places is None else "x", self.label])

    def locate(self, indices: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return self._curve()[np.searchsorted(self.indices, indices)]


@dataclass(frozen=True, eq=False)
class Cloud(Backdrop):
    """Scattered sites, coloured by `values`. `columns` picks two or three coordinates for the plot's axes."""

    positions: np.ndarray
    values: np.ndarray
    columns: list[int]
    names: Sequence[str]
    title: str

    @property
    def projection(self) -> str | None:
        return "3d" if len(self.columns) == 3 else None

    def draw(self, ax: Any) -> Any:
        solid = ax.name == "3d"
        shown = np.flatnonzero(np.isfinite(self.values))
        most = 20_000 if solid else 200_000
        if len(shown) > most:  # more dots than this only hide each other
            shown = np.random.default_rng(0).choice(shown, most, replace=False)
        if len(self.columns) == 3 and not solid:  # seen from above, the largest value shows
            shown = shown[np.argsort(self.values[shown])]
        points = self.positions[shown][:, self.columns[: 3 if solid else 2]]
        room = min(1.0, ax.bbox.width * ax.bbox.height / ax.figure.dpi**2 / 20)
        size = np.clip(40_000 / len(points), 2, 90) * room
        style = {"alpha": 0.35, "s": size / 2, "depthshade": False} if solid else {"s": size}
        dots = ax.scatter(
            *points.T, c=self.values[shown], cmap=COLORMAP, linewidths=0, rasterized=True, **style
        )
        dots.set_label(self.title)
        label_axes(ax, [self.names[k] for k in self.columns])
        if not solid:
            keep_proportions(ax, points)
        return dots

    def locate(self, indices: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return positions[:, self.columns]


def label_axes(ax: Any, names: Sequence[str]) -> None:
    for axis, name in zip("xyz" if ax.name == "3d" else "xy", names):
        getattr(ax, f"set_{axis}label")(name, parse_math=False)


def share_colors() -> Any:
    """The sensors' colour, from transparent at 0 to opaque at 1."""
    from matplotlib.colors import LinearSegmentedColormap, to_rgba

    return LinearSegmentedColormap.from_list(
        "share", [to_rgba(SENSOR_COLOR, 0), to_rgba(SENSOR_COLOR, 1)]
    )


def proportion(points: np.ndarray) -> float | None:
    """Height over width, or None for a sliver that is better stretched."""
    width, height = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    return float(height / width) if width / 4 < height < 4 * width else None


def keep_proportions(ax: Any, points: np.ndarray) -> None:
    if proportion(points) is not None:
        ax.set_aspect("equal")
