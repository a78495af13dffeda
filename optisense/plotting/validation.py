"""The errors of a Monte Carlo run beside the predicted ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Floats
from ..estimation.field_validation import FieldValidation
from .backdrop import LINE_COLOR, SENSOR_COLOR

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..estimation.result import Validation

# The radius of the circle that holds 95% of a standard normal pair.
_RADIUS = float(np.sqrt(-2 * np.log(0.05)))


def plot_validation(result: Validation) -> Figure:
    """The errors of the two least certain unknowns, beside all variance ratios.

    A field has each site's deviation against its prediction, beside all errors' distribution.
    """
    if isinstance(result, FieldValidation):
        return _side_by_side(result, _deviations, _standard_errors)
    return _side_by_side(result, _scatter if len(result.bias) > 1 else _histogram, _ratios)


def _side_by_side(result: Validation, *panels: Callable[[Axes, Any], None]) -> Figure:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    for ax, draw in zip(axes, panels):
        draw(ax, result)
        ax.legend(
            frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1
        )
    return figure


def _deviations(ax: Axes, result: FieldValidation) -> None:
    predicted, observed = np.sqrt(result.variances())
    ends = np.array([predicted.min(), predicted.max()])
    # A deviation from n normal samples has the relative standard error 1 / sqrt(2 (n - 1)).
    margin = 2 / np.sqrt(2 * (len(result.errors) - 1))
    band = ends * (1 - margin), ends * (1 + margin)
    ax.fill_between(ends, *band, color="0.87", linewidth=0, label="two standard errors")
    size = np.clip(100 / np.sqrt(len(predicted)), 2, 8)
    ax.plot(predicted, observed, ".", color=LINE_COLOR, markersize=size, label="sites")
    ax.plot(ends, ends, color=SENSOR_COLOR, linewidth=1, label="predicted")
    ax.set(xlabel="predicted standard deviation", ylabel="observed standard deviation")
    ax.locator_params(nbins=5)


def _standard_errors(ax: Axes, result: FieldValidation) -> None:
    z = np.linspace(-4.5, 4.5, 61)
    if (errors := result.standard_errors()).size:
        label = f"{result.coverage:.1%} within the 95% interval"
        ax.hist(errors.ravel(), z.tolist(), density=True, color="0.75", label=label)
    ax.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=SENSOR_COLOR, label="predicted")
    ax.set(xlabel="error / predicted standard deviation", ylabel="density")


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
