"""A design's sensors, drawn over a backdrop."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks import instance
from ..design import Design
from ..errors import InvalidInputError
from ..problem import Problem
from .backdrop import Backdrop, Cloud, Sensitivity
from .grid import grid_backdrop

_MOST_LABELS = 20


def plot_design(design: Design, ax: Any = None) -> Any:
    """Draw the sensors on the field, in `ax` or a new figure, and return the Matplotlib axes.

    Three-dimensional sites are seen from above if `ax` is flat.
    """
    instance(design, "design", Design, "select(system, 10)")
    if design.problem is None:
        raise InvalidInputError("this design has no problem to draw; plot problem.evaluate(design.indices)")
    backdrop = backdrop_of(design.problem)
    if ax is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=backdrop.figure_size, layout="constrained")
        ax = figure.add_subplot(projection=backdrop.projection)
    elif not hasattr(ax, "scatter") or (ax.name == "3d" and backdrop.projection != "3d"):
        raise InvalidInputError(f"ax must be one Matplotlib axes, flat unless the sites are 3-D, not {ax!r}")
    backdrop.draw(ax)
    draw_sensors(ax, backdrop.locate(design.indices, design.positions), design.weights, design.indices)
    ax.set_title(_caption(design), fontsize="medium", pad=14, parse_math=False)
    return ax


def backdrop_of(problem: Problem) -> Backdrop:
    """The richest picture that the problem's geometry allows."""
    grid, candidates = problem.system._grid, problem._candidates
    dim = candidates.positions.shape[1]
    if grid is not None and dim == len(grid.axes):
        return grid_backdrop(grid)
    if dim < 2:
        return Sensitivity(problem, on_line=dim == 1)
    values = Sensitivity(problem).locate(candidates.indices, candidates.positions)[:, 1]
    return Cloud(candidates.positions, values, list(range(min(dim, 3))), "xyz", "sensitivity")


def draw_sensors(ax: Any, points: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> None:
    """Markers with areas in proportion to `weights`, labelled while they are few."""
    from matplotlib.patheffects import withStroke

    solid = ax.name == "3d"
    points = points[:, : 3 if solid else 2]
    sizes = np.clip(4000 / max(len(points), 1), 10, 60) * weights / weights.max(initial=1e-300)
    style = {"depthshade": False} if solid else {"clip_on": False}
    if solid:
        ax.computed_zorder = False
    ax.scatter(*points.T, s=sizes, color="#e8251f", edgecolors="white", zorder=5, label="sensors", **style)
    if solid or len(points) > _MOST_LABELS:
        return
    # Sensors often cluster, so a label that would cover an earlier one is left out.
    extent = np.abs([np.diff(ax.get_xlim())[0], np.diff(ax.get_ylim())[0]])
    taken: list[np.ndarray] = []
    halo = [withStroke(linewidth=2, foreground="white")]
    for point, label in zip(points, labels):
        if all((np.abs(point - other) > (0.07, 0.05) * extent).any() for other in taken):
            taken.append(point)
            ax.annotate(str(label), point, (4, 5), textcoords="offset points", size=8, path_effects=halo, zorder=6)


def _caption(design: Design) -> str:
    count = len(design.indices)
    text = f"{count} sensor{'s' * (count != 1)}, {design.criterion}"
    if not math.isfinite(design.value):
        return f"{text}: {design.status.partition(':')[0]}"
    text += f" = {design.value:.5g}"
    if design.efficiency is not None:
        text += f", efficiency ≥ {math.floor(1000 * design.efficiency + 1e-6) / 10:g}%"
    return text
