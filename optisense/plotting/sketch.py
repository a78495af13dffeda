"""A loaded design's sensors among the candidate sites, which is all that its file holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats, Rows
from ..design import Design
from ..errors import InvalidInputError
from .backdrop import SENSOR_COLOR, Backdrop, keep_proportions, label_axes, proportion, room_in
from .coast import draw_coast
from .design import draw_sensors, site_labels
from .grid import plot_columns
from .panels import inset_panels, new_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Sites(Backdrop):
    """Grey dots, on a line or seen from above."""

    positions: Floats
    columns: list[int]
    names: tuple[str, ...]

    @property
    def figure_size(self) -> tuple[float, float]:
        shape = proportion(self.positions[:, self.columns]) if len(self.columns) == 2 else 0.15
        return (7.5, float(np.clip(1 + 6.5 * (shape or 0.4), 2, 6)))

    def draw(self, ax: Axes) -> None:
        points = self.locate(np.empty(0, int), self.positions)
        room = room_in(ax, 20)
        size = np.clip(20_000 / len(points), 3, 30) * room
        ax.scatter(points[:, 0], points[:, 1], s=size, c="0.78", linewidths=0, rasterized=True)
        label_axes(ax, [self.names[k] for k in self.columns])
        if len(self.columns) == 1:
            ax.set_yticks([])
        else:
            keep_proportions(ax, points)
            draw_coast(ax, [self.names[k] for k in self.columns])

    def locate(self, indices: Rows, positions: Floats) -> np.ndarray:
        return np.pad(positions[:, self.columns], ((0, 0), (0, 2 - len(self.columns))))


def plot_sketch(design: Design, ax: Axes | None = None) -> Axes:
    """Draw a design that has no problem, with a panel per stage, and return the Matplotlib axes."""
    setting, dim = design.setting, design.positions.shape[1]
    if setting.sites is None or not dim:
        raise InvalidInputError(
            "this design has no model and no positions to draw; plot problem.evaluate(design)"
        )
    if ax is not None and getattr(ax, "name", None) != "rectilinear":
        raise InvalidInputError(f"ax must be one flat Matplotlib axes, not {ax!r}")
    names = setting.axes or tuple("xyz"[:dim] if dim <= 3 else (f"x{k}" for k in range(dim)))
    backdrop = Sites(
        setting.sites, plot_columns(names, np.ptp(setting.sites, axis=0) > 0)[:2], names
    )
    count = 1 if setting.edges is None else len(setting.edges) - 1
    if ax is None:
        panels = new_panels(count, backdrop)
    else:
        panels = [ax] if count == 1 else inset_panels(ax, count)
    for stage, panel in enumerate(panels):
        backdrop.draw(panel)
        own = slice(None) if design.stages is None else design.stages == stage
        indices = design.indices[own]
        for path in () if design.trajectories is None else design.trajectories:
            panel.plot(*backdrop.locate(indices, path).T, color=SENSOR_COLOR)
        points = backdrop.locate(indices, design.positions[own])
        labels = site_labels(design)[own]
        draw_sensors(panel, points, design.weights[own], labels if count == 1 else None)
        if setting.edges is not None:
            panel.set_title(
                "t = {:.6g} to {:.6g}".format(*setting.edges[stage : stage + 2]), fontsize="small"
            )
    return panels[0] if ax is None else ax
