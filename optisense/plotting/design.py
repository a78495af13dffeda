"""A design's sensors, drawn over a backdrop."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .._checks import instance
from .._naming import proven
from .._types import Floats, Rows
from ..design import Design, sensors_at, sensors_by_stage
from ..errors import InvalidInputError
from ..problem import Problem
from ..systems.gaussian import GaussianModel
from .backdrop import SENSOR_COLOR, Backdrop, Cloud, Profile, room_in, share_colors
from .deviation import deviation_backdrops, shows_deviation
from .grid import grid_backdrop
from .mesh import mesh_backdrop
from .panels import add_colorbars, inset_panels, new_pair, new_panels, share_scale
from .paths import draw_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from mpl_toolkits.mplot3d import Axes3D

_MOST_LABELS = 20
_SENSITIVITY = "sensitivity function"


def plot_design(design: Design, ax: Axes | None = None) -> Axes:
    """Draw the sensors on the field, in `ax` or a new figure, and return the Matplotlib axes.

    A scanning design has a panel per stage. They divide `ax`, or else the first is returned.
    A Gaussian field shows the deviation that remains, in a new figure beside the prior's.
    Three-dimensional sites are seen from above if `ax` is flat.
    """
    instance(design, "design", Design, "select(system, 10)")
    if design.problem is None:
        raise InvalidInputError(
            "this design has no problem to draw; plot problem.evaluate(design.indices)"
        )
    if design.trajectories is not None:
        ax = draw_paths(design, ax)
        ax.set_title(_caption(design), fontsize="medium", pad=14, parse_math=False)
        return ax
    if shows_deviation(design):
        return _plot_deviation(design, ax)
    candidates, rows = design.problem.offer, design.problem.rows_of(design)
    backdrops = backdrops_of(design.problem, rows, design.weights)
    if ax is None:
        panels = new_panels(len(backdrops), backdrops[0])
    else:
        _check_axes(ax, backdrops[0])
        panels = [ax] if len(backdrops) == 1 else inset_panels(ax, len(backdrops))
    images = [backdrop.draw(panel) for backdrop, panel in zip(backdrops, panels)]
    scales = share_scale(panels, images)
    # Without a cap, the weight gathers in a few cells, and markers show those better.
    shaded = candidates.caps is not None and candidates.caps.min() < 1
    for stage, (backdrop, panel) in enumerate(zip(backdrops, panels)):
        own = rows // candidates.width == stage
        indices, positions = design.indices[own], design.positions[own]
        weights = design.weights[own]
        if panel.name == "3d":
            cast("Axes3D", panel).computed_zorder = False
        if shaded:
            backdrop.shade(panel, indices, positions, weights / candidates.caps[rows[own]])
        else:
            labels = site_labels(design)[own]
            points = backdrop.locate(indices, positions)
            draw_sensors(panel, points, weights, labels if len(panels) == 1 else None)
        if len(panels) > 1:
            start, end = candidates.edges[stage : stage + 2]
            size = "medium" if ax is None else "x-small"
            panel.set_title(f"t = {start:.6g} to {end:.6g}", fontsize=size, pad=4)
    if shaded:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        scales.append((ScalarMappable(Normalize(0, 1), share_colors()), "weight / cap"))
    if ax is None and len(panels) > 1:
        add_colorbars(panels, scales)
        panels[0].figure.suptitle(_caption(design), fontsize="medium", parse_math=False)
        return panels[0]
    ax = panels[0] if ax is None else ax
    add_colorbars([ax], scales)
    ax.set_title(_caption(design), fontsize="medium", pad=14, parse_math=False)
    return ax


def _check_axes(ax: Axes, backdrop: Backdrop) -> None:
    if not hasattr(ax, "scatter") or (ax.name == "3d" and backdrop.projection != "3d"):
        raise InvalidInputError(
            f"ax must be one Matplotlib axes, flat unless the sites are 3-D, not {ax!r}"
        )


def _plot_deviation(design: Design, ax: Axes | None) -> Axes:
    backdrops = deviation_backdrops(design)
    if ax is None:
        panels = new_pair(backdrops[0])
    else:
        _check_axes(ax, backdrops[0])
        panels = [ax]
    ax = draw_deviation(design, backdrops, panels)
    if len(panels) == 1:
        ax.set_title(_caption(design), fontsize="medium", pad=14, parse_math=False)
    else:
        ax.figure.suptitle(_caption(design), fontsize="medium", parse_math=False)
    return ax


def draw_deviation(design: Design, backdrops: list[Backdrop], panels: list[Axes]) -> Axes:
    """The deviation that remains in the last panel, which is returned, and the prior's before."""
    images = [backdrop.draw(panel) for backdrop, panel in zip(backdrops[-len(panels) :], panels)]
    scales = share_scale(panels, images)
    # From zero, so that equal colours or heights mean equal shares of the prior's deviation.
    for image, _ in scales:
        image.set_clim(0, image.get_clim()[1] or 1)
    for panel in () if scales else panels:
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
    add_colorbars(panels, scales)
    if len(panels) > 1:
        for panel, title in zip(panels, ("prior", "after the readings")):
            panel.set_title(title, fontsize="medium", pad=10)
    ax = panels[-1]
    if ax.name == "3d":
        cast("Axes3D", ax).computed_zorder = False
    labels = design.indices if design.names is None else np.array(design.names)
    draw_sensors(ax, backdrops[-1].locate(design.indices, design.positions), design.weights, labels)
    return ax


def sensitivity_function(problem: Problem, rows: Rows, weights: Floats) -> np.ndarray:
    """How fast weight at each candidate would lower the criterion, smoothed at its kinks."""
    selection = problem.objective.at(rows, weights)
    if problem.objective.differentiable:
        return selection.sensitivity(smoothing=0.01)
    # With no derivative, it is what a whole further sensor would gain.
    gains, others = np.zeros(problem.objective.count), np.arange(problem.objective.count)
    others = np.delete(others, rows)
    with np.errstate(invalid="ignore"):
        gains[others] = selection.value - selection.values_after_adding(others)
    return np.where(np.isfinite(gains), gains, 0.0)


def backdrops_of(problem: Problem, rows: Rows, weights: Floats) -> list[Backdrop]:
    """For each stage of a design, the richest picture that the problem's geometry allows."""
    grid, mesh = problem.system.site_grid, getattr(problem.system, "mesh", None)
    if grid is None:
        problem, rows = _among_all_sites(problem, rows)
    candidates = problem.offer
    indices = candidates.indices[: candidates.n_sites]
    positions = candidates.positions[: candidates.n_sites]
    dim = positions.shape[1]

    def by_site(values: Floats) -> np.ndarray:  # a row per stage, for the best grade
        return values.reshape(candidates.stages, -1, candidates.n_sites).max(axis=1)

    if grid is not None and dim == len(grid.axes):
        return [grid_backdrop(grid)] * candidates.stages
    if not dim and not isinstance(problem.model.scenario_systems[0], GaussianModel):
        traces = candidates.information.sensitivity(np.eye(candidates.information.size))
        label = "sensitivity (root of the information's trace)"
        # Sensors that each read one state have equal traces, which would show nothing.
        if len(traces) == 1 or np.ptp(traces) > 1e-9 * traces.max():
            sizes = by_site(np.sqrt(traces.clip(0)))
            return [Profile(indices, None, part, label) for part in sizes]
    parts = by_site(sensitivity_function(problem, rows, weights))
    if hasattr(mesh, "p") and hasattr(mesh, "t") and len(mesh.p) == dim:  # type: ignore[union-attr]
        return [mesh_backdrop(mesh, positions, part, _SENSITIVITY) for part in parts]
    if dim <= 1:
        places = positions[:, 0] if dim else None
        return [Profile(indices, places, part, _SENSITIVITY) for part in parts]
    return [Cloud(positions, part, list(range(min(dim, 3))), "xyz", _SENSITIVITY) for part in parts]


def _among_all_sites(problem: Problem, rows: Rows) -> tuple[Problem, Rows]:
    """The same design with the system's sites as candidates, if it has none but its sensors.

    That is so after `refine`. The sensors that are at no site come last.
    """
    offer, system = problem.offer, problem.system
    points, own = offer.positions[rows], rows % offer.n_sites
    unchosen = len(np.unique(own)) < offer.n_sites
    if unchosen or offer.caps is not None or not problem.objective.differentiable:
        return problem, rows
    sites = system.site_positions()
    if not (sites.size and points.size) or system.readable_points(points) is None:
        return problem, rows
    matches = (points[:, None] == sites).all(axis=2)
    apart = ~matches.any(axis=1)
    places = np.where(apart, len(sites) + np.cumsum(apart) - 1, matches.argmax(axis=1))
    everywhere = np.vstack([sites, points[apart]])
    variance = np.repeat(np.median(offer.variance, axis=0)[None], len(everywhere), axis=0)
    variance[places] = offer.variance[rows]
    try:
        sensors = problem.sensors.moved_to(everywhere, variance, np.ones(len(everywhere)))
        wider = problem.replace(sensors=sensors, n_sensors=None, constraints=())
    except InvalidInputError:  # these sensors exist only at their candidates
        return problem, rows
    return wider, places + len(everywhere) * (rows // offer.width)


def site_labels(design: Design) -> np.ndarray:
    """Each site's name or index, with its number of sensors where that is several."""
    names = design.indices if design.names is None else design.names
    counts = sensors_at(design)
    return np.array([f"{name} ×{n}" if n > 1 else str(name) for name, n in zip(names, counts)])


def draw_sensors(ax: Axes, points: Floats, weights: Floats, labels: np.ndarray | None) -> None:
    """Markers with areas in proportion to `weights`, labelled while they are few."""
    solid = ax.name == "3d"
    points = points[:, : 3 if solid else 2]
    room = room_in(ax, 5)
    size = np.clip(4000 / max(len(points), 1), 10, 60) * room
    sizes = size * weights / weights.max(initial=1e-300)
    style: dict[str, Any] = {"depthshade": False} if solid else {"clip_on": False}
    style |= {"s": sizes, "edgecolors": "white", "linewidths": np.sqrt(size) / 8}
    ax.scatter(*points.T, color=SENSOR_COLOR, zorder=5, label="sensors", **style)
    if labels is not None:
        label_points(ax, points, labels)


def label_points(ax: Axes, points: Floats, labels: np.ndarray) -> None:
    """Write each label beside its point, on flat axes and while they are few."""
    from matplotlib.patheffects import withStroke

    if ax.name == "3d" or len(points) > _MOST_LABELS:
        return
    # Sensors often cluster, so a label that would cover an earlier one is left out.
    extent = np.abs([np.diff(ax.get_xlim())[0], np.diff(ax.get_ylim())[0]])
    taken: list[np.ndarray] = []
    halo = [withStroke(linewidth=2, foreground="white")]
    for point, label in zip(points, labels):
        if all((np.abs(point - other) > (0.07, 0.05) * extent).any() for other in taken):
            taken.append(point)
            ax.annotate(
                str(label),
                point,
                (4, 5),
                textcoords="offset points",
                size=8,
                path_effects=halo,
                zorder=6,
                parse_math=False,
            )


def _caption(design: Design) -> str:
    candidates = design.problem.offer
    each = sensors_by_stage(design, candidates.stages).tolist()
    count, device = sum(each), design.setting.device
    if candidates.caps is not None:
        text = f"{device} density"
    elif len(each) > 1 and min(each) == max(each):
        text = f"{each[0]} {device}{'s' * int(each[0] != 1)} per stage"
    else:
        text = f"{count} {device}{'s' * (count != 1)}"
    text += f", {design.criterion}"
    if not math.isfinite(design.value):
        return f"{text}: {design.outcome}"
    text += f" = {design.value:.5g}"
    if design.efficiency is not None:
        text += f", efficiency {'≥ ' * (design.efficiency < 1)}{proven(design.efficiency)}"
    return text
