"""The pictures of a report, as images that the page holds itself.

They are drawn on figures of their own, so that pyplot opens no window and keeps its state.
"""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._setting import Setting
from ..design import Design
from ..io.results.export import axis_names
from ..plotting.backdrop import SENSOR_COLOR, Backdrop
from ..plotting.design import backdrops_of, draw_deviation
from ..plotting.deviation import deviation_backdrops, shows_deviation
from ..plotting.grid import plot_columns
from ..plotting.panels import new_pair
from ..plotting.paths import path_backdrop
from ..plotting.sketch import Sites
from .evidence import Curves, relative_merit
from .wording import scale_of, size

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLORS = ("#1f5f99", "#d98a00", "#2a8c62", "#8a56b0", "#3aa6c4", "#8c5a3c", "#d0609c", "#6b7280")
_MARKERS = (("o", "●"), ("s", "■"), ("^", "▲"), ("D", "◆"), ("v", "▼"))


def image_of(figure: Figure, dpi: int) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=dpi, bbox_inches="tight", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()


def map_image(design: Design) -> str:
    """The design's own plot, less its title, drawn small to keep its text legible on a phone."""
    from matplotlib.figure import Figure

    numbers = dict(zip(design.names or (), design.indices))
    if shows_deviation(design):
        backdrops, figure = deviation_backdrops(design), Figure(layout="constrained")
        draw_deviation(design, backdrops, new_pair(backdrops[0], figure, 0.58))
        replace_unprintable(figure, numbers)
        return image_of(figure, 170)
    backdrop, edges = _backdrop(design), design.setting.edges
    width, height = (6.4, 4.8) if backdrop is None else backdrop.figure_size
    stages = 1 if edges is None else len(edges) - 1
    if stages == 1:
        figure = Figure(figsize=(0.75 * width, 0.75 * height), layout="constrained")
    else:
        figure = Figure(figsize=(1.5 * width, 1.1 * height), layout="constrained")
    ax = design.plot(figure.add_subplot(projection=backdrop and backdrop.projection))
    ax.set_title("")
    replace_unprintable(figure, numbers)
    return image_of(figure, 190 if stages == 1 else 130)


def _backdrop(design: Design) -> Backdrop | None:
    """What the design is drawn over, which decides the figure's shape."""
    if design.problem is not None:
        if design.trajectories is not None:
            return path_backdrop(design)
        return backdrops_of(design.problem, design.problem.rows_of(design), design.weights)[0]
    sites = design.setting.sites
    if sites is None or not sites.shape[1]:
        return None
    names = tuple(axis_names(design))
    return Sites(sites, plot_columns(names, np.ptp(sites, axis=0) > 0)[:2], names)


def replace_unprintable(figure: Figure, numbers: Mapping[str, int]) -> None:
    """Where the font lacks a letter, show a site's number, or else a question mark.

    The page's tables give every name in full.
    """
    from matplotlib import font_manager
    from matplotlib.text import Text

    for label in figure.findobj(Text):
        font = font_manager.get_font(font_manager.findfont(label.get_fontproperties()))
        text = label.get_text()
        shown = "".join(c if c == "\n" or font.get_char_index(ord(c)) else "?" for c in text)
        if shown != text:
            label.set_text(str(numbers.get(text, shown)))


def curve_image(curves: Curves, design: Design, setting: Setting) -> dict[str, Any]:
    """The picture, and its legend for the page to set as text.

    Where the merit has no scale, it shows the score.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    values = [value for series in curves.series.values() for value in series.values()]
    relative = all(relative_merit(value, design, setting) is not None for value in values)

    def points(series: dict[int, float]) -> tuple[list[int], list[float]]:
        counts, heights = sorted(series), []
        for count in counts:
            y = relative_merit(series[count], design, setting) if relative else series[count]
            heights.append(math.nan if y is None or not math.isfinite(y) else y)
        return counts, heights

    figure = Figure(figsize=(5.4, 3.0), layout="constrained")
    ax = figure.add_subplot(facecolor="white")
    legend = []
    for i, (name, series) in enumerate(curves.series.items()):
        color, (marker, symbol) = _COLORS[i % len(_COLORS)], _MARKERS[i % len(_MARKERS)]
        every = 1 + len(series) // 50
        ax.plot(*points(series), color=color, marker=marker, markersize=4, markevery=every)
        legend.append((name, color, symbol))
    if curves.bounds:
        ax.plot(*points(curves.bounds), color="black", linestyle="--", linewidth=1, marker="_")
        legend.append(("proven limit", "#000", "- -"))
    if math.isfinite(design.value):
        own = points({size(design): design.value})
        ax.plot(*own, "*", color=SENSOR_COLOR, markersize=14, mec="white")
        legend.append(("this layout", SENSOR_COLOR, "★"))
    heights = np.concatenate([np.ravel(line.get_ydata()) for line in ax.lines])
    drawn = heights[np.isfinite(heights)].tolist()
    if relative:
        if max(drawn) > 30:
            ax.set_yscale("log")
        else:
            ax.set_ylim(bottom=-0.03 * max(drawn))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:g}%"))
    ax.set_xlabel(f"number of {setting.device}s" + " per stage" * (setting.edges is not None))
    merit = scale_of(design).merit
    ax.set_ylabel(f"{merit} (this layout = 100%)" if relative else "score (lower is better)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.9")
    return {"image": image_of(figure, 200) if drawn else None, "legend": legend}
