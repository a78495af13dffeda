"""Total price against the criterion."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InvalidInputError
from .backdrop import label_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..economics.grades import Offer


def plot_grades(
    offers: Sequence[Offer], target: float | None, winner: Offer | None, ax: Axes | None = None
) -> Axes:
    """A curve for each grade, with the number of sensors at its points.

    Networks of infinite value are left out.
    """
    from matplotlib import pyplot

    if ax is None:
        ax = pyplot.figure(figsize=(8.4, 4.8), layout="constrained").add_subplot()
    elif getattr(ax, "name", None) != "rectilinear":
        raise InvalidInputError(f"ax must be one flat Matplotlib axes, not {ax!r}")
    shown = [offer for offer in offers if np.isfinite(offer.design.value)]
    entries = []
    for i, grade in enumerate(dict.fromkeys(offer.grade for offer in offers)):
        own = [offer for offer in shown if offer.grade == grade]
        values, prices = [offer.design.value for offer in own], [offer.price for offer in own]
        (line,) = ax.plot(values, prices, marker="osD^v"[i % 5], markersize=4, label=str(grade))
        entries.append(line)
        for offer, point in zip(own, zip(values, prices)):
            style: dict[str, Any] = {
                "textcoords": "offset points",
                "size": 8,
                "color": line.get_color(),
            }
            ax.annotate(str(offer.n_sensors), point, (8, 7) if offer is winner else (4, 3), **style)
    if target is not None:
        label = f"target, {target:.4g}"
        entries.append(ax.axvline(target, color="black", linestyle="--", linewidth=1, label=label))
    title = "" if target is None else "No network meets the target"
    if winner is not None:
        ring: dict[str, Any] = {
            "markersize": 14,
            "markerfacecolor": "none",
            "markeredgewidth": 2,
            "color": "black",
        }
        entries += ax.plot(winner.design.value, winner.price, "o", label="cheapest", **ring)
        title = (
            f"Cheapest: {winner.n_sensors} of grade {winner.grade}, "
            f"at a total price of {winner.price:.4g}"
        )
    values = [offer.design.value for offer in shown] + ([] if target is None else [target])
    for scale, data in (ax.set_xscale, values), (ax.set_yscale, [offer.price for offer in shown]):
        if data and 0 < 10 * min(data) < max(data):
            scale("log")
    ax.margins(0.07)
    label_axes(ax, [f"{offers[0].design.criterion} (lower is better)", "total price"])
    ax.set_title(title, fontsize="medium", parse_math=False)
    place: dict[str, Any] = {
        "loc": "upper left",
        "bbox_to_anchor": (1, 1),
        "frameon": False,
        "alignment": "left",
    }
    legend = ax.legend(
        entries, [""] * len(entries), title="grade (numbers\ncount sensors)", **place
    )
    # The labels are set afterwards, since Matplotlib drops one that starts with "_".
    for text, entry in zip(legend.get_texts(), entries):
        text.set(text=entry.get_label(), parse_math=False)
    return ax
