"""What is drawn behind the sensors: the base class, and the backdrops that need no grid."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..problem import Problem

COLORMAP = "viridis"
LINE_COLOR = "#31688e"


class Backdrop(ABC):
    """A picture of a problem's candidates. It knows nothing of designs, so several panels can share it."""

    @property
    def projection(self) -> str | None:
        """The kind of Matplotlib axes that suits it."""
        return None

    @property
    def figure_size(self) -> tuple[float, float]:
        return (7.5, 5.0)

    @abstractmethod
    def draw(self, ax: Any) -> None:
        """Draw it and label the axes."""

    @abstractmethod
    def locate(self, indices: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Where sensors appear, with columns in the order of the plot's axes."""


@dataclass(frozen=True, eq=False)
class Sensitivity(Backdrop):
    """Each candidate's ``sqrt(trace M_i)``, against its index or its place on a line."""

    problem: Problem
    on_line: bool = False

    def _curve(self) -> np.ndarray:
        candidates = self.problem._candidates
        traces = candidates.information.prices(np.eye(candidates.information.size))
        return np.c_[candidates.positions[:, 0] if self.on_line else candidates.indices, np.sqrt(traces.clip(0))]

    def draw(self, ax: Any) -> None:
        curve = self._curve()
        x, y = curve[np.argsort(curve[:, 0])].T
        if self.on_line:
            ax.plot(x, y, color=LINE_COLOR)
        else:
            ax.plot(x, y, ".", color=LINE_COLOR, markersize=np.clip(100 / np.sqrt(len(x)), 1, 8), rasterized=True)
            ax.xaxis.get_major_locator().set_params(integer=True)
        label_axes(ax, ["x" if self.on_line else "candidate", "sensitivity (root of the information's trace)"])

    def locate(self, indices: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return self._curve()[self.problem._rows(indices)]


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

    def draw(self, ax: Any) -> None:
        solid = ax.name == "3d"
        shown = np.flatnonzero(np.isfinite(self.values))
        most = 20_000 if solid else 200_000
        if len(shown) > most:  # more dots than this only hide each other
            shown = np.random.default_rng(0).choice(shown, most, replace=False)
        points = self.positions[shown][:, self.columns[: 3 if solid else 2]]
        size = np.clip(40_000 / len(points), 2, 90)
        style = {"alpha": 0.35, "s": size / 2, "depthshade": False} if solid else {"s": size}
        dots = ax.scatter(*points.T, c=self.values[shown], cmap=COLORMAP, linewidths=0, rasterized=True, **style)
        add_colorbar(ax, dots, self.title)
        label_axes(ax, [self.names[k] for k in self.columns])
        if not solid:
            keep_proportions(ax, points)

    def locate(self, indices: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return positions[:, self.columns]


def label_axes(ax: Any, names: Sequence[str]) -> None:
    for axis, name in zip("xyz" if ax.name == "3d" else "xy", names):
        getattr(ax, f"set_{axis}label")(name, parse_math=False)


def add_colorbar(ax: Any, image: Any, title: str) -> None:
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.15 if ax.name == "3d" else 1.03, 0, 0.025, 1)))
    bar.solids.set_alpha(1)
    bar.set_label(title.replace(" of ", " of\n", 1) if len(title) > 32 else title, parse_math=False)


def proportion(points: np.ndarray) -> float | None:
    """Height over width, or None for a sliver that is better stretched."""
    width, height = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    return float(height / width) if width / 4 < height < 4 * width else None


def keep_proportions(ax: Any, points: np.ndarray) -> None:
    if proportion(points) is not None:
        ax.set_aspect("equal")
