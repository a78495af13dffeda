"""The modal assurance criterion of a layout."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._checks import instance
from ..criteria.modal import ModalAssurance
from ..design import Design
from ..errors import InvalidInputError
from ..estimation.layout import problem_of
from .backdrop import SENSOR_COLOR

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELLED = 10  # modes; beyond this, the numbers would not fit their cells


def plot_mac(design: Design, ax: Axes | None = None) -> Axes:
    """Draw the MAC of each pair of modes at the sensors, and frame the worst; return the axes.

    The design may come from any criterion, on a system that `ModalAssurance` takes.
    """
    from matplotlib import pyplot
    from matplotlib.patches import Rectangle
    from matplotlib.ticker import MaxNLocator

    instance(design, "design", Design, "select(system, 10)")
    problem = problem_of(design, "draw the MAC")
    if problem.offer.kind != "subset" or problem.offer.stages > 1:
        raise InvalidInputError("the MAC is that of one set of sites; use point or vector sensors")
    mac = ModalAssurance().among(problem.offer).bind(problem.system).matrix(design.indices)
    if ax is None:
        ax = pyplot.figure(figsize=(5.6, 4.8), layout="constrained").add_subplot()
    elif getattr(ax, "name", None) != "rectilinear":
        raise InvalidInputError(f"ax must be one flat Matplotlib axes, not {ax!r}")

    image = ax.imshow(mac, cmap="Blues", vmin=0, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="MAC", shrink=0.85)
    pairs = np.transpose(np.triu_indices(len(mac), 1))
    first, second = pairs[mac[tuple(pairs.T)].argmax()].tolist()
    for x, y in ((first, second), (second, first)):
        ax.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fill=False, color=SENSOR_COLOR, lw=1.5))
    if len(mac) <= _MOST_LABELLED:
        for (y, x), value in np.ndenumerate(mac):
            color = "white" if value > 0.6 else "black"
            ax.text(x, y, f"{value:.2f}", ha="center", va="center", color=color, size="small")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axis.set_label_text("mode")
    worst = f"Worst MAC {mac[first, second]:.2g}, between modes {first} and {second}"
    ax.set_title(worst, fontsize="medium")
    return ax
