"""Pictures of a layout that maps a field: the error that remains, and held-out snapshots."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Floats, Rows
from .backdrop import SENSOR_COLOR, Backdrop, Cloud, Profile, room_in
from .design import label_points
from .grid import Curve, Map, grid_backdrop
from .panels import add_colorbars, new_pair, share_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..mapping.result import MapResult, Snapshot

_MOST_TICKS = 30
_MOST_STATIONS = 500  # more sites than this are drawn as a cloud
_LEGEND: dict[str, Any] = {"loc": "outside lower center", "ncols": 3, "frameon": False}
_MARKERS = {"added": "o", "kept": "s", "closed": "X"}


class Stations(Cloud):
    """A few sites on a plane, with room around them and large enough to show their colours."""

    @property
    def figure_size(self) -> tuple[float, float]:
        return (7.5, 7.0)

    def draw(self, ax: Axes) -> Any:
        ax.margins(0.15)
        dots = super().draw(ax)
        dots.set(sizes=[_dot_size(self, ax)], edgecolor="0.4", linewidth=0.4, zorder=4)
        return dots


def _dot_size(stations: Stations, ax: Axes) -> float:
    return float(np.clip(4000 / len(stations.values), 12, 80) * room_in(ax, 9))


def plot_map(result: MapResult, figure: Figure | None = None) -> Axes:
    """Draw the sensors on the error that the model expects, beside the held-out error.

    They fill `figure` or a new one. The Matplotlib axes that hold the sensors are returned.
    """
    label = with_units("error", result)
    backdrops = [_backdrop(result, e, label) for e in (result.site_deviation, result.site_rmse)]
    panels = new_pair(backdrops[0], figure, 0.75 if isinstance(backdrops[0], Map) else 0.6)
    images = [_draw(result, backdrop, panel) for backdrop, panel in zip(backdrops, panels)]
    scales = share_scale(panels, images)
    for image, _ in scales:
        image.set_clim(0, _colour_range([result.site_deviation, result.site_rmse], 0.002)[1] or 1)
    for panel in () if scales else panels:
        panel.set_ylim(0, panel.get_ylim()[1] * 1.05)
    add_colorbars(panels, scales)
    for panel, title in zip(panels, ("expected with this layout", "measured on held-out data")):
        panel.set_title(title, fontsize="medium")
    _mark_network(result, backdrops[0], panels[0])
    return panels[0]


def draw_snapshots(result: MapResult, figure: Figure) -> None:
    """The best and the worst held-out snapshot, each beside its reconstruction."""
    snapshots = {"best": result.best, "worst": result.worst}
    shape = _backdrop(result, result.best.observed, "")
    if isinstance(shape, Curve | Profile):
        figure.set_size_inches(7.5, 5)
        for ax, (name, snapshot) in zip(figure.subplots(2), snapshots.items()):
            _draw_curves(result, snapshot, ax)
            ax.set_title(f"{name}: {snapshot.time}", fontsize="medium", parse_math=False)
        figure.legend(*ax.get_legend_handles_labels(), **_LEGEND)
        return
    width, height = shape.figure_size
    wide = width > 1.7 * height
    figure.set_size_inches((9, 12 * height / width) if wide else (9, 6.4))
    style = {"projection": shape.projection}
    panels = figure.subplots(*((3, 2) if wide else (2, 3)), subplot_kw=style)
    errors = [snapshot.reconstructed - snapshot.observed for snapshot in snapshots.values()]
    fields = [part for s in snapshots.values() for part in (s.observed, s.reconstructed)]
    limits = _colour_range(fields, 0.01)
    reach = _colour_range([np.abs(error) for error in errors], 0.01)[1] or 1
    panels = panels.T if wide else panels
    for row, (name, snapshot), error in zip(panels, snapshots.items(), errors):
        parts = (snapshot.observed, snapshot.reconstructed, error)
        titles = (f"{name}: {snapshot.time}", "mapped from the sensors", "map minus data")
        backdrops = [_backdrop(result, part, "") for part in parts]
        images = [backdrop.draw(ax) for backdrop, ax in zip(backdrops, row)]
        for ax, image, title in zip(row, images, titles):
            image.set_clim(*limits)
            ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
            ax.set_title(title, fontsize="medium", parse_math=False)
        images[2].set(cmap=_diverging(), clim=(-reach, reach))
        _mark(backdrops[1], row[1], snapshot.indices, snapshot.positions, "added")
    bars = {"value": (images[0], panels[:, :2]), "error": (images[2], panels[:, 2])}
    for name, (image, group) in bars.items():
        place: dict[str, Any] = {"aspect": 30 if name == "value" else 15, "pad": 0.02}
        if not wide:
            place |= {"location": "bottom", "shrink": 0.85}
        bar = figure.colorbar(image, ax=group.ravel().tolist(), extend="both", **place)
        bar.set_label(with_units(name, result), parse_math=False)


def with_units(name: str, result: MapResult) -> str:
    return f"{name} ({result.units})" if result.units else name


def has_coordinates(result: MapResult) -> bool:
    """Whether the sites have more of a position than their number in a list of stations."""
    grid = result.field.record.grid
    numbered = np.array_equal(grid.positions.ravel(), np.arange(grid.backdrop.size))
    return bool(grid.axes) and not (numbered and grid.names is not None)


def _diverging() -> Any:
    from matplotlib import colormaps

    return colormaps["RdBu_r"].with_extremes(bad="0.8")


def _colour_range(fields: Sequence[Floats], tail: float) -> tuple[float, float]:
    """All but a share `tail` of the values at each end, so that a few do not flatten the rest."""
    values = np.concatenate(fields)
    low = np.nanquantile(values, tail, method="lower")
    return float(low), float(np.nanquantile(values, 1 - tail, method="higher"))


def _backdrop(result: MapResult, values: Floats, label: str) -> Backdrop:
    """The picture of a value at each site."""
    record = result.field.record
    grid, cells = record.grid, np.full(record.grid.backdrop.size, np.nan)
    cells[record.cells] = values
    if not has_coordinates(result):
        return Profile(np.arange(len(cells)), None, cells, label)
    picture = cells.reshape(grid.backdrop.shape)
    backdrop = grid_backdrop(dataclasses.replace(grid, backdrop=picture, title=label))
    if isinstance(backdrop, Cloud) and not backdrop.projection and len(cells) <= _MOST_STATIONS:
        return Stations(**vars(backdrop))
    return backdrop


def _draw(result: MapResult, backdrop: Backdrop, ax: Axes) -> Any:
    """Draw it, with stations that have no coordinates by name while they are few."""
    image, names = backdrop.draw(ax), result.field.record.grid.names
    if isinstance(backdrop, Profile):
        ax.set_xlabel("site")
        if names is not None and len(names) <= _MOST_TICKS:
            short = [_short(name, index) for index, name in enumerate(names)]
            ax.set_xticks(range(len(names)), short, rotation=90, size=8, parse_math=False)
    return image


def _short(name: str, index: int) -> str:
    """A station's label: its name, cut to fit, or its number if the font lacks a letter."""
    from matplotlib import font_manager

    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if not all(font.get_char_index(ord(letter)) for letter in name):
        return str(index)
    return name if len(name) <= 14 else f"{name[:13]}…"


def _draw_curves(result: MapResult, snapshot: Snapshot, ax: Axes) -> None:
    label = with_units("value", result)
    _backdrop(result, snapshot.observed, label).draw(ax)
    ax.lines[-1].set(color="0.55", label="data")
    _draw(result, mapped := _backdrop(result, snapshot.reconstructed, label), ax)
    ax.lines[-1].set(label="mapped from the sensors")
    if isinstance(mapped, Profile):
        ax.lines[-1].set(marker="_", markersize=10, markeredgewidth=1.5)
    _mark(mapped, ax, snapshot.indices, snapshot.positions, "added").set_label("sensors")


def _mark_network(result: MapResult, backdrop: Backdrop, ax: Axes) -> None:
    design = result.design
    kept = np.isin(design.indices, result.kept)
    groups = {
        "kept": (design.indices[kept], design.positions[kept]),
        "added": (design.indices[~kept], design.positions[~kept]),
        "closed": (result.closed, result.closed_positions),
    }
    marks = [_mark(backdrop, ax, *group, role) for role, group in groups.items() if len(group[0])]
    if len(marks) > 1:
        ax.figure.legend(handles=marks, **_LEGEND)
    if design.names is not None and isinstance(backdrop, Cloud):
        points = backdrop.locate(design.indices, design.positions)
        label_points(ax, points[:, :2], np.array([*map(_short, design.names, design.indices)]))


def _mark(backdrop: Backdrop, ax: Axes, indices: Rows, positions: Floats, role: str) -> Any:
    """Mark sensors. Around a station the mark is hollow, so that its own colour still shows."""
    points = backdrop.locate(indices, positions)[:, : 3 if ax.name == "3d" else 2]
    size = np.clip(4000 / max(len(points), 1), 10, 50) * room_in(ax, 8)
    color = SENSOR_COLOR if role == "added" else "black"
    style: dict[str, Any] = {"s": size, "color": color, "edgecolors": "white", "linewidths": 0.7}
    if isinstance(backdrop, Stations) and role == "closed":
        style["s"] = 0.9 * _dot_size(backdrop, ax)
    elif isinstance(backdrop, Stations):
        size = 2.5 * _dot_size(backdrop, ax)
        style = {"s": size, "facecolors": "none", "edgecolors": color, "linewidths": 1.3}
    return ax.scatter(
        *points.T, marker=_MARKERS[role], label=role, zorder=5, clip_on=False, **style
    )
