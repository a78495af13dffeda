"""The errors of a Monte Carlo run beside the predicted ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Floats
from .backdrop import LINE_COLOR, SENSOR_COLOR

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..estimation.validation import Validation

# The radius of the circle that holds 95% of a standard normal pair.
_RADIUS = float(np.sqrt(-2 * np.log(0.05)))


def plot_validation(result: Validation) -> Figure:
    """The errors of the two least certain unknowns, beside all variance ratios."""
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    (_scatter if len(result.bias) > 1 else _histogram)(left, result)
    _ratios(right, result)
    for ax in left, right:
        ax.legend(
            frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1
        )
    return figure


def _scatter(ax: Axes, result: Validation) -> None:
    pair = np.sort(np.argsort(result.predicted.diagonal())[-2:])
    ax.plot(
        *result.errors[:, pair].T,
        ".",
        color="0.6",
        markersize=3,
        label=f"{len(result.errors)} runs",
    )
    angles = np.linspace(0, 2 * np.pi, 200)
    ellipses: list[tuple[Floats, Floats, dict[str, Any]]] = [
        (result.predicted, np.zeros(2), {"color": SENSOR_COLOR, "label": "predicted 95%"}),
        (
            result.observed,
            result.bias[pair],
            {"color": LINE_COLOR, "ls": "--", "label": "observed 95%"},
        ),
    ]
    for covariance, centre, style in ellipses:
        levels, axes = np.linalg.eigh(covariance[np.ix_(pair, pair)])
        outline = _RADIUS * (axes * np.sqrt(levels.clip(0))) @ [np.cos(angles), np.sin(angles)]
        ax.plot(*(centre[:, None] + outline), **style)
    first, second = (f"error of {result.unknown_names()[i]}" for i in pair)
    ax.set(xlabel=first, ylabel=second)
    ax.locator_params(nbins=5)


def _histogram(ax: Axes, result: Validation) -> None:
    ax.hist(
        result.errors[:, 0], "auto", density=True, color="0.75", label=f"{len(result.errors)} runs"
    )
    if std := float(np.sqrt(result.predicted[0, 0])):
        z = np.linspace(-4, 4, 200)
        density = np.exp(-(z**2) / 2) / (std * np.sqrt(2 * np.pi))
        ax.plot(std * z, density, color=SENSOR_COLOR, label="predicted")
    ax.set(xlabel=f"error of {result.unknown_names()[0]}", ylabel="density")
    ax.locator_params(nbins=5)


def _ratios(ax: Axes, result: Validation) -> None:
    columns, places = result.table_columns(), np.arange(len(result.bias))
    predicted = columns["predicted_variance"]
    bars = 2 * columns["variance_error"] / np.where(predicted > 0, predicted, np.inf)
    ax.axhline(1, color=SENSOR_COLOR, label="predicted")
    label = "observed, with two standard errors"
    marker = "o" if len(places) < 40 else "."
    ax.errorbar(places, columns["ratio"], bars, fmt=marker, color=LINE_COLOR, label=label)
    if len(places) <= 8:
        ax.set_xticks(places, result.unknown_names())
    else:
        ax.locator_params(axis="x", integer=True)
    ax.set(xlim=(-0.5, len(places) - 0.5), xlabel="unknown", ylabel="variance / predicted variance")
    ax.set_ylim(0, max(1.5, ax.get_ylim()[1]))
