"""A simulated plant beside its filters' estimates."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import real_array
from .._types import Floats
from ..design import sensors_at
from ..errors import InvalidInputError
from .backdrop import Backdrop, label_axes
from .design import draw_sensors
from .grid import grid_backdrop
from .mesh import mesh_backdrop
from .panels import add_colorbars, share_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..estimation.simulation import Simulation

_PANELS = 4
_DASHES = ("--", ":", "-.")


def plot_simulations(group: list[Simulation], times: Any = None, labels: Any = None) -> Figure:
    """Fields at a few times, or else the liveliest states over time, above the error norms."""
    from matplotlib import pyplot

    first, names = group[0], _names(group, labels)
    system = first.design.problem.system
    field = system.site_grid is not None or system.site_mesh is not None
    if times is not None and not field:
        raise InvalidInputError(
            f"times= picks the moments at which a field is shown, and this {system.name} has none"
        )
    if any(not np.array_equal(other.times, first.times) for other in group):
        raise InvalidInputError(
            "the simulations have different times; give them the same duration and n_steps"
        )
    samples = _samples(first.times, times) if field else slice(None)
    truths, estimates = zip(*(simulation.first_run(samples) for simulation in group))
    truth, slack = truths[0], 1e-6 * np.nanmax(np.abs(truths[0]))
    if any(
        part.shape != truth.shape or not np.allclose(part, truth, 0, slack, equal_nan=True)
        for part in truths
    ):
        raise InvalidInputError(
            "the simulations have different true states; use one plant, initial, runs and seed"
        )
    figure = pyplot.figure(figsize=(10, 6.4), layout="constrained")
    if field:
        below = _fields(figure, group, names, [truth, *estimates], first.times[samples])
    else:
        below = _histories(figure, first.times, [truth, *estimates])
    _errors(below, group, names)
    return figure


def _names(group: list[Simulation], labels: Any) -> list[str]:
    if labels is None:
        counts = [int(sensors_at(simulation.design).sum()) for simulation in group]
        return [
            f"{n} sensor{'s' * (n != 1)}" + f" #{i + 1}" * (counts.count(n) > 1)
            for i, n in enumerate(counts)
        ]
    several = np.iterable(labels) and not isinstance(labels, str)
    names = [str(label) for label in labels] if several else [str(labels)]
    if len(names) != len(group):
        raise InvalidInputError(
            f"labels must name each of the {len(group)} simulations, but has {len(names)}"
        )
    return names


def _samples(sampled: Floats, times: Any) -> np.ndarray:
    if times is None:
        return np.unique(np.linspace(0, len(sampled) - 1, _PANELS).round().astype(int))
    times = np.atleast_1d(real_array(times, "times", (0, 1)))
    if not 0 < len(times) <= 12 or times.min() < 0 or times.max() > sampled[-1] * (1 + 1e-9):
        raise InvalidInputError(
            f"times must be 1 to 12 numbers from 0 to {sampled[-1]:g}, but is {times.tolist()}"
        )
    return np.abs(sampled - times[:, None]).argmin(axis=1)


def _style(row: int) -> dict[str, Any]:
    """Row 0 is the true state, and the estimates follow."""
    if not row:
        return {"color": "black", "linewidth": 1}
    return {"color": f"C{row - 1}", "linestyle": _DASHES[(row - 1) % 3]}


def _backdrop(system: Any, values: Floats) -> Backdrop:
    if (grid := system.site_grid) is None:
        return mesh_backdrop(system.site_mesh, system.positions, values, "state")
    return grid_backdrop(
        dataclasses.replace(grid, backdrop=values.reshape(grid.backdrop.shape), title="state")
    )


def _fields(
    figure: Figure, group: list[Simulation], names: list[str], rows: list[np.ndarray], times: Floats
) -> Axes:
    """A column per time, in which curves share a panel and maps get a row each.

    Returns the axes that are left below.
    """
    system = group[0].design.problem.system
    backdrops = [[_backdrop(system, values) for values in row] for row in rows]
    curves = hasattr(backdrops[0][0], "_curve")
    height = 1 if curves else len(rows)
    figure.set_size_inches(max(7, 2.7 * len(times) + 0.6), 5.8 if curves else 2.1 * height + 2.6)
    layout, panels, images = figure.add_gridspec(height + 1, len(times)), [], []
    for column, time in enumerate(times):
        for row, backdrop in enumerate(line[column] for line in backdrops):
            if not (curves and row):
                ax = figure.add_subplot(layout[row, column], projection=backdrop.projection)
                panels.append(ax)
                who = "" if curves else f"{names[row - 1] if row else 'true state'}, "
                ax.set_title(f"{who}t = {time:.4g}", fontsize="medium", parse_math=False)
            images.append(backdrop.draw(ax))
            if curves:
                ax.lines[-1].set(**_style(row))
            elif row:
                design = group[row - 1].design
                draw_sensors(
                    ax, backdrop.locate(design.indices, design.positions), design.weights, None
                )
    for ax in panels:
        if ax.name != "3d" and (place := ax.get_subplotspec()):
            if not place.is_first_col():
                ax.set_ylabel("")
                ax.tick_params(labelleft=False)
            if place.rowspan.stop < height:
                ax.set_xlabel("")
                ax.tick_params(labelbottom=False)
    add_colorbars(panels, share_scale(panels, images))
    return figure.add_subplot(layout[-1, :])


def _histories(figure: Figure, times: Floats, rows: list[np.ndarray]) -> Axes:
    """A panel for each of the states that move most. Returns the axes that are left below."""
    shown = np.sort(np.argsort(-np.ptp(rows[0], axis=0), kind="stable")[:_PANELS])
    figure.set_size_inches(9, 1.3 * len(shown) + 2.4)
    *panels, below = figure.subplots(
        len(shown) + 1, sharex=True, height_ratios=[1] * len(shown) + [1.6]
    )
    for ax, state in zip(panels, shown):
        for row, values in enumerate(rows):
            ax.plot(times, values[:, state], **_style(row))
        ax.set_ylabel(f"state {state}")
    return below


def _errors(ax: Axes, group: list[Simulation], names: list[str]) -> None:
    from matplotlib.lines import Line2D

    entries = {"true state": Line2D([], [], **_style(0))} if ax.figure.axes[0].lines else {}
    for row, (simulation, name) in enumerate(zip(group, names), 1):
        rms = np.sqrt(simulation.squared_errors.mean(axis=0))
        (line,) = ax.plot(simulation.times, rms, linewidth=1, **_style(row))
        entries[f"{name}: error norm {simulation.error_norm:.4g}"] = line
        level = ax.axhline(np.sqrt(simulation.design.value), color="0.6", linewidth=1, zorder=1)
    entries["root of the trace"] = level
    runs = {len(simulation.squared_errors) for simulation in group}
    label_axes(ax, ["time", "error" if runs == {1} else "error, RMS of the runs"])
    ax.set_xlim(0, group[0].times[-1])
    ax.set_ylim(bottom=0)
    place: dict[str, Any] = {
        "loc": "outside lower center",
        "ncols": min(len(entries), 4),
        "frameon": False,
        "fontsize": "small",
    }
    legend = ax.figure.legend(entries.values(), [""] * len(entries), **place)
    # The labels are set afterwards, since Matplotlib drops one that starts with "_".
    for text, name in zip(legend.get_texts(), entries):
        text.set(text=name, parse_math=False)
