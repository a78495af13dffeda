"""Panels that share their scales."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from .backdrop import Backdrop

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _layout(count: int) -> tuple[int, int]:
    rows = max(1, round(math.sqrt(count / 1.7)))
    return rows, math.ceil(count / rows)


def new_panels(count: int, backdrop: Backdrop) -> list[Axes]:
    """A new figure with `count` axes that suit `backdrop`."""
    from matplotlib import pyplot

    (rows, columns), (width, height) = _layout(count), backdrop.figure_size
    if count > 1:
        width, height = 3.4 * columns + 1, (3.4 * height / width + 0.3) * rows + 0.4
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    return [
        figure.add_subplot(rows, columns, i + 1, projection=backdrop.projection)
        for i in range(count)
    ]


def new_pair(backdrop: Backdrop, figure: Figure | None = None, zoom: float = 0.7) -> list[Axes]:
    """Two axes in `figure` or a new one: side by side, or one above the other if they are wide."""
    from matplotlib import pyplot

    width, height = zoom * backdrop.figure_size[0], zoom * backdrop.figure_size[1]
    rows, columns = (2, 1) if width > 1.7 * height else (1, 2)
    figure = figure or pyplot.figure(layout="constrained")
    figure.set_size_inches(columns * width, rows * height + 0.4)
    return [figure.add_subplot(rows, columns, i, projection=backdrop.projection) for i in (1, 2)]


def inset_panels(ax: Axes, count: int) -> list[Axes]:
    """`count` small axes without ticks, which take the place of `ax`."""
    rows, columns = _layout(count)
    ax.set_axis_off()
    panels = []
    for i in range(count):
        box = (i % columns / columns, 1 - (i // columns + 1) / rows, 0.95 / columns, 0.85 / rows)
        panels.append(ax.inset_axes(box, projection="3d" if ax.name == "3d" else None))
        if ax.name == "3d":
            panels[-1].set_axis_off()
        else:
            panels[-1].xaxis.set_visible(False)
            panels[-1].yaxis.set_visible(False)
    return panels


def share_scale(panels: list[Axes], images: list[Any]) -> list[tuple[Any, str]]:
    """Put all `images` on one colour scale and list it with its label.

    Curves have no image, and share their vertical axis instead.
    """
    if images[0] is None:
        if len(panels) > 1:
            lows, highs = zip(*(panel.get_ylim() for panel in panels))
            for panel in panels:
                panel.set_ylim(min(lows), max(highs))
        return []
    lows, highs = zip(*(image.get_clim() for image in images))
    images[0].set_clim(min(lows), max(highs))
    for image in images[1:]:
        image.set_norm(images[0].norm)
    return [(images[0], images[0].get_label())]


def add_colorbars(panels: list[Axes], scales: list[tuple[Any, str]]) -> None:
    """A bar for each scale and its label, to the right of all `panels`."""
    ax, step = panels[0], 1.08 / max(len(scales), 1)
    for i, (image, label) in enumerate(scales):
        place: dict[str, Any]
        if len(panels) > 1:
            place = {
                "ax": panels,
                "aspect": 35,
                "pad": 0.04 if ax.name == "3d" else 0.01,
                "fraction": 0.04,
            }
        else:
            box = (1.15 if ax.name == "3d" else 1.03, 1.08 - (i + 1) * step, 0.025, step - 0.08)
            place = {"cax": ax.inset_axes(box)}
        bar = ax.figure.colorbar(image, **place)
        if bar.solids and image.cmap(0.0)[3] == 1:  # see-through dots keep a solid bar
            bar.solids.set_alpha(1)
        bar.set_label(
            label.replace(" of ", " of\n", 1) if len(label) > 32 else label, parse_math=False
        )
