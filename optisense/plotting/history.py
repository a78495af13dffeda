"""How a search converged."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._checks import instance
from ..design import Design
from ..errors import InvalidInputError
from .backdrop import LINE_COLOR, SENSOR_COLOR

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_history(design: Design, ax: Axes | None = None) -> Axes:
    """Draw the criterion after each step, with the design's value and bound; return the axes.

    Steps at which the criterion was infinite are greyed. The history of a relaxation may end
    below the value, which belongs to the rounded design.
    """
    from matplotlib import pyplot
    from matplotlib.ticker import MaxNLocator

    instance(design, "design", Design, "select(system, 10)")
    if ax is None:
        ax = pyplot.figure(figsize=(6.4, 4.2), layout="constrained").add_subplot()
    elif getattr(ax, "name", None) != "rectilinear":
        raise InvalidInputError(f"ax must be one flat Matplotlib axes, not {ax!r}")
    values = np.array(design.history or [design.value])
    steps, finite = np.arange(1, len(values) + 1), np.isfinite(values)
    marker = "." if len(values) <= 100 else ""
    ax.plot(
        steps, np.where(finite, values, np.nan), color=LINE_COLOR, marker=marker, label="search"
    )
    drawn = values[finite].tolist()
    if np.isfinite(design.value):
        label = f"returned design, {design.value:.6g}"
        ax.plot(steps[-1], design.value, "o", color=SENSOR_COLOR, label=label)
        drawn.append(design.value)
    if design.bound is not None:
        label = f"proven bound, {design.bound:.6g}"
        ax.axhline(design.bound, color="black", linestyle="--", linewidth=1, label=label)
        drawn.append(design.bound)
    if not finite.all():
        changes = np.flatnonzero(np.diff(np.r_[True, finite, True])).reshape(-1, 2)
        spans = [(start + 0.5, end - start) for start, end in changes]
        upright = ax.get_xaxis_transform()
        ax.broken_barh(spans, (0, 1), transform=upright, color="0.92", zorder=0, label="infinite")
    if drawn and 0 < 30 * min(drawn) < max(drawn):
        ax.set_yscale("log")
    pad = max(0.5, 0.02 * len(values))
    ax.set_xlim(1 - pad, len(values) + pad)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlabel("iteration")
    ax.set_ylabel(f"{design.criterion} (lower is better)", parse_math=False)
    ax.set_title(design.selector, fontsize="medium", parse_math=False)
    ax.legend(frameon=False)
    return ax
