"""The pictures of the report on a layout that maps a field."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..plotting.backdrop import LINE_COLOR, SENSOR_COLOR
from ..plotting.mapping import draw_snapshots, plot_map, with_units
from .figures import image_of, replace_unprintable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..mapping.result import MapResult


def error_map_image(result: MapResult) -> str:
    plot_map(result, figure := _new_figure())
    return _finished(figure)


def snapshots_image(result: MapResult) -> str:
    draw_snapshots(result, figure := _new_figure())
    return _finished(figure)


def error_curve_image(result: MapResult) -> str:
    """The held-out error against the count, with the random layouts and any target."""
    figure, count = _new_figure(), len(result.design.indices)
    figure.set_size_inches(6.4, 3.2)
    ax = figure.add_subplot(facecolor="white")
    ax.plot(result.counts, result.count_rmses, ".-", color=LINE_COLOR, label="chosen layouts")
    if len(draws := result.random_rmses):
        middle = result.random_rmse
        spread = np.array([[middle - draws.min()], [draws.max() - middle]])
        label = "random layouts: median and range"
        ax.errorbar(count, middle, spread, fmt="o", color="0.45", capsize=3, label=label)
    if result.network_rmse is not None and result.question != "score":
        stations = len(result.kept) + len(result.closed)
        ax.plot(stations, result.network_rmse, "ks", label="the network as it stands")
    if result.target_error is not None:
        ax.axhline(result.target_error, color="black", linestyle="--", linewidth=1, label="target")
    ax.plot(count, result.rmse, "*", color=SENSOR_COLOR, ms=14, mec="white", label="this layout")
    ax.set_xlabel("number of sensors")
    ax.set_ylabel(with_units("held-out error", result), parse_math=False)
    ax.set_ylim(0, 1.03 * ax.get_ylim()[1])
    ax.locator_params(axis="x", integer=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.9")
    ax.legend(fontsize="small", frameon=False)
    return _finished(figure)


def _new_figure() -> Figure:
    from matplotlib.figure import Figure

    return Figure(layout="constrained")


def _finished(figure: Figure) -> str:
    replace_unprintable(figure, {})
    return image_of(figure, 150)
