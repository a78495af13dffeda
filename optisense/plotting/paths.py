"""Mobile designs: their paths, and their motion over the field."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._checks import integer
from .._types import Floats
from ..design import Design
from ..errors import InvalidInputError
from ..io.atomic import writable, write_text
from ..linalg.cholesky import Cholesky
from .backdrop import Backdrop, Cloud
from .mesh import mesh_backdrop
from .panels import add_colorbars, new_panels

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WRITERS = {".gif": "pillow", ".mp4": "ffmpeg", ".html": None}
_MOST_FRAMES = 100_000
_COLORS = ("#e8251f", "#ff9f1c", "#f15bb5", "#00e5ff", "#000000", "#a0522d")


def draw_paths(design: Design, ax: Axes | None) -> Axes:
    """The paths, weights and starting points, over the sensitivity of a sensor at rest.

    On a line they are drawn against time.
    """
    problem, paths = design.problem, _paths(design)
    objective = problem.objective.matrix_form()
    chol = objective.regular(Cholesky.of_matrix(design.information))
    values = objective.information.sensitivity(objective.engine.smoothed(chol, 0.01).slope(chol))
    if paths.shape[2] == 1:
        from matplotlib import pyplot

        ax = ax or pyplot.figure(layout="constrained").add_subplot()
        paths = np.stack(np.broadcast_arrays(paths[..., 0], np.asarray(design.times)), axis=2)
        region = problem.offer.motion.region
        ax.set(xlabel="x", ylabel="t", xlim=(region.low[0], region.high[0]), facecolor="0.8")
    else:
        backdrop = _backdrop(design, values, "sensitivity function at rest")
        ax = ax or new_panels(1, backdrop)[0]
        add_colorbars([ax], [(backdrop.draw(ax), "sensitivity function at rest")])
        _draw_obstacles(design, ax)
    lines, dim = [], 3 if ax.name == "3d" else 2
    for number, (path, weight) in enumerate(zip(paths[..., :dim], design.weights)):
        style: dict[str, Any] = {"color": _COLORS[number % len(_COLORS)], "zorder": 6}
        width = 1 + 3 * weight / design.weights.max()
        lines += ax.plot(*path.T, linewidth=width, label=f"weight {weight:.3f}", **style)
        ax.plot(
            *path[:1].T,
            "o",
            markersize=9,
            markerfacecolor="white",
            markeredgewidth=2,
            clip_on=False,
            **style,
        )
    lines += ax.plot(*[[]] * dim, "o", color="0.2", markerfacecolor="white", label="start")
    ax.legend(handles=lines, fontsize="small", facecolor="0.85", ncols=1 + len(paths) // 8)
    return ax


def animate(design: Design, path: Any, frames: int) -> FuncAnimation:
    """The vehicles and their trails over the system's state."""
    from matplotlib import pyplot
    from matplotlib.animation import FuncAnimation, writers

    paths, system = _paths(design), design.problem.system
    frames = integer(frames, "frames", 2, _MOST_FRAMES)
    path = None if path is None else writable(path)
    if path is not None and path.suffix.lower() not in _WRITERS:
        raise InvalidInputError(f"cannot save to {path}; name a .gif, .mp4 or .html file")
    assert design.times is not None
    times, positions = design.times, system.site_positions()
    own_times, field, label = system.field_in_time(design.problem.estimate)
    line = paths.shape[2] == 1
    if line:
        ax = pyplot.figure(layout="constrained").add_subplot()
    else:
        (ax,) = new_panels(1, _backdrop(design, field[:, 0], ""))

    def draw(frame: int) -> None:
        time = times[0] + (times[-1] - times[0]) * frame / (frames - 1)
        place = np.interp(time, own_times, np.arange(len(own_times)))
        low = min(int(place), len(own_times) - 2)
        values = field[:, low] + (place - low) * (field[:, low + 1] - field[:, low])
        ax.clear()
        if line:
            order = np.argsort(positions[:, 0])
            ax.plot(positions[order, 0], values[order])
            ax.set(
                xlabel="x",
                ylabel=label,
                ylim=(field.min(), field.max() + 1e-300),
                facecolor="0.8",
            )
        else:
            image = _backdrop(design, values, label).draw(ax)
            image.set_clim(field.min(), field.max())
            add_colorbars([ax], [(image, label)])
            _draw_obstacles(design, ax)
        for number, (route, weight) in enumerate(zip(paths, design.weights)):
            here = [np.interp(time, times, axis) for axis in route.T]
            trail = np.vstack([route[times < time], here])
            if line:
                trail = np.c_[trail[-1:], np.interp(trail[-1:], positions[order, 0], values[order])]
            color, size = _COLORS[number % len(_COLORS)], 5 + 7 * weight / design.weights.max()
            ax.plot(
                *trail.T,
                color=color,
                marker="o",
                markevery=[-1],
                markersize=size,
                markeredgecolor="k",
                zorder=6,
            )
        ax.set_title(f"t = {time:.3g}")

    draw(0)
    figure = cast("Figure", ax.figure)
    animation = FuncAnimation(figure, draw, frames, interval=80, cache_frame_data=False)
    if path is not None:
        writer = _WRITERS[path.suffix.lower()]
        if writer is None:
            write_text(path, animation.to_jshtml())
        elif writers.is_available(writer):
            animation.save(path, writer=writer)
        else:
            raise InvalidInputError(
                f"saving {path} needs ffmpeg, which is not installed; save a .gif instead"
            )
    return animation


def path_backdrop(design: Design) -> Backdrop | None:
    """A backdrop of the shape that `draw_paths` draws, or None for paths on a line."""
    blank = np.zeros(len(design.problem.offer.positions))
    return None if _paths(design).shape[2] == 1 else _backdrop(design, blank, "")


def _paths(design: Design) -> np.ndarray:
    if design.trajectories is None or design.problem is None:
        raise InvalidInputError(
            "this needs a design of MobileSensors with its problem; use problem.evaluate(design)"
        )
    return design.trajectories


def _backdrop(design: Design, values: Floats, title: str) -> Backdrop:
    positions, mesh = design.problem.offer.positions, design.problem.system.site_mesh
    if mesh is not None:
        return mesh_backdrop(mesh, positions, values, title)
    return Cloud(positions, values, list(range(positions.shape[1])), "xyz", title)


def _draw_obstacles(design: Design, ax: Axes) -> None:
    region = design.problem.offer.motion.region
    if region.dim == 2 and design.problem.sensors.obstacles:
        x, y = np.meshgrid(*np.linspace(region.low, region.high, 400).T)
        blocked = region.obstructs(np.c_[x.ravel(), y.ravel()]).reshape(x.shape)
        ax.contourf(x, y, blocked, [0.5, 1.5], colors="0.6", hatches=["//"], zorder=4)
