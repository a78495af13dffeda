"""Pictures that compare the runs of a study."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from ..design import Design
from ..errors import InvalidInputError
from ..study.runs import Labels, Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "osD^vPX<>"
_MOST_PANELS = 48
_BOUND: dict[str, Any] = {
    "color": "black",
    "linestyle": "--",
    "linewidth": 1,
    "marker": "_",
    "markersize": 12,
}


def plot_comparison(runs: Sequence[Run]) -> Figure:
    """A column per criterion, and for each system a row of values above a row of times."""
    from matplotlib import pyplot
    from matplotlib.lines import Line2D

    systems, criteria, selectors, _ = (
        _distinct(axis) for axis in zip(*(run.labels for run in runs))
    )
    styles: dict[str, dict[str, Any]] = {
        selector: {"color": f"C{i}", "marker": _MARKERS[i % len(_MARKERS)], "fillstyle": "none"}
        for i, selector in enumerate(selectors)
    }
    figure, axes = pyplot.subplots(
        2 * len(systems),
        len(criteria),
        figsize=(max(6.4, 3.8 * len(criteria)), 4.8 * len(systems) + 0.6),
        height_ratios=[3, 2] * len(systems),
        squeeze=False,
        layout="constrained",
    )
    for i, system in enumerate(systems):
        for j, criterion in enumerate(criteria):
            values, times = axes[2 * i : 2 * i + 2, j]
            values.set_title(_text(f"{system}, {criterion}"), fontsize="medium")
            own = [run for run in runs if run.labels[:2] == (system, criterion)]
            _compare(own, styles, values, times)
    entries = [(_text(selector), style) for selector, style in styles.items()]
    if any(run.design and run.design.bound is not None for run in runs):
        entries.append(("proven bound", _BOUND))
    handles = [Line2D([], [], **style) for _, style in entries]
    legend = figure.legend(
        handles,
        ["-"] * len(entries),
        loc="outside lower center",
        ncols=max(3, 2 * len(criteria)),
        frameon=False,
    )
    # Matplotlib would drop a label that starts with an underscore if it were passed above.
    for text, (label, _) in zip(legend.get_texts(), entries):
        text.set_text(label)
    return figure


def _compare(runs: list[Run], styles: dict[str, dict[str, Any]], values: Axes, times: Axes) -> None:
    """One system and criterion. With a single sensor count, the selectors stand side by side."""
    from matplotlib.ticker import MaxNLocator

    solved = [(run.labels, run.design) for run in runs if run.design]
    counts = _distinct(design.setting.n_sensors for _, design in solved)
    sweep = len(counts) > 1 and None not in counts
    cells = _distinct((run.labels.selector, run.labels.n_sensors) for run in runs if run.design)
    places = []
    for labels, design in solved:
        x = (design.setting.n_sensors or 0) if sweep else cells.index(labels[2:])
        places.append((x, labels.selector, design))
    places.sort(key=lambda place: place[0])
    for selector, style in styles.items():
        own = [(x, design) for x, name, design in places if name == selector]
        xs = [x for x, _ in own]
        ys = [design.value if math.isfinite(design.value) else math.nan for _, design in own]
        values.plot(xs, ys, **style)
        times.plot(xs, [design.seconds for _, design in own], **style)
    bounds = {x: design.bound for x, _, design in places if design.bound is not None}
    values.plot(list(bounds), list(bounds.values()), **_BOUND)

    finite = [design.value for _, design in solved if math.isfinite(design.value)]
    drawn = finite + list(bounds.values())
    if drawn and 0 < 30 * min(drawn) < max(drawn):
        values.set_yscale("log")
    missing = {"failed": len(runs) - len(solved), "infinite": len(solved) - len(finite)}
    if note := ", ".join(f"{count} {reason}" for reason, count in missing.items() if count):
        values.set_title(f"{values.get_title()}\n(not drawn: {note})", fontsize="medium")
    values.sharex(times)
    values.tick_params(labelbottom=False)
    values.set_ylabel("value (lower is better)")
    times.set_ylabel("seconds")
    if solved:
        times.set_yscale("log")
    if sweep:
        times.xaxis.set_major_locator(MaxNLocator(integer=True))
        times.set_xlabel("sensors")
    else:
        names = [
            _text(selector if len(counts) == 1 else f"{selector}, {count}")
            for selector, count in cells
        ]
        times.set_xticks(range(len(cells)), names, rotation=25, ha="right")
        times.set_xlim(-0.5, max(len(cells), 1) - 0.5)


def plot_designs(solved: Sequence[tuple[Labels, Design]]) -> Figure:
    """A panel per design. Shared labels head the figure, and the others head the panels."""
    from matplotlib import pyplot

    if len(solved) > _MOST_PANELS:
        raise InvalidInputError(
            f"{len(solved)} designs are too many for one figure, which holds {_MOST_PANELS}; "
            "choose some with results.where(...).plot_designs()"
        )
    sizes = [len(set(axis)) for axis in zip(*(labels for labels, _ in solved))]
    innermost = next((size for size in reversed(sizes) if size > 1), 1)
    if len(solved) <= 3:
        columns = len(solved)
    elif innermost < len(solved) and innermost <= 6:
        columns = innermost
    else:
        columns = math.ceil(math.sqrt(len(solved)))
    rows = math.ceil(len(solved) / columns)
    figure = pyplot.figure(figsize=(4.8 * columns, 3.5 * rows + 0.3), layout="compressed")
    for i, (labels, design) in enumerate(solved):
        ax = design.plot(figure.add_subplot(rows, columns, i + 1))
        heading = _caption(labels, [size > 1 for size in sizes])
        ax.set_title(f"{heading}\n{ax.get_title()}".strip(), fontsize="small", parse_math=False)
    figure.suptitle(_caption(solved[0][0], [size == 1 for size in sizes]), parse_math=False)
    return figure


def _caption(labels: Labels, shown: list[bool]) -> str:
    """The labels to be shown, less a plain sensor count, which a design's own title gives."""
    return ", ".join(label for label, show in zip(labels, shown) if show and isinstance(label, str))


def _distinct(items: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(items))


def _text(label: str) -> str:
    """A label that Matplotlib will not read as mathematics."""
    return label.replace("$", r"\$")
