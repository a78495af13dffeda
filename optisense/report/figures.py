"""The pictures of a report, as images that the page holds itself."""

from __future__ import annotations

import base64
import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._setting import Setting
from ..design import Design
from ..plotting.backdrop import SENSOR_COLOR
from .evidence import Curves, accuracy
from .wording import size

_COLORS = ("#1f5f99", "#d98a00", "#2a8c62", "#8a56b0", "#3aa6c4", "#8c5a3c", "#d0609c", "#6b7280")
_MARKERS = (("o", "●"), ("s", "■"), ("^", "▲"), ("D", "◆"), ("v", "▼"))


@contextlib.contextmanager
def _drawing() -> Iterator[None]:
    """Draw in Matplotlib's default style, open no window, and leave no figure behind."""
    from matplotlib import pyplot

    before = set(pyplot.get_fignums())
    try:
        with pyplot.ioff(), pyplot.style.context("default"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables give every name in full
            yield
    finally:
        for number in set(pyplot.get_fignums()) - before:
            pyplot.close(number)


def _image(figure: Any, dpi: int) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=dpi, bbox_inches="tight", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()


def map_image(design: Design) -> str:
    """The design's own plot, less its title. It is drawn small, so that its text stays legible on a phone."""
    with _drawing():
        ax = design.plot()
        _number_unprintable(ax, design)
        if design.stages is None:
            ax.set_title("")
            ax.figure.set_size_inches(0.75 * ax.figure.get_size_inches())
        else:
            ax.figure.suptitle("")
        return _image(ax.figure, 190 if design.stages is None else 130)


def _number_unprintable(ax: Any, design: Design) -> None:
    """Show a site's number where the font cannot set its name."""
    from matplotlib import font_manager

    numbers = dict(zip(design.names or (), design.indices))
    for label in ax.texts:
        font, name = font_manager.get_font(font_manager.findfont(label.get_fontproperties())), label.get_text()
        if name in numbers and not all(font.get_char_index(ord(letter)) for letter in name):
            label.set_text(str(numbers[name]))


def curve_image(curves: Curves, design: Design, setting: Setting) -> dict[str, Any]:
    """The picture, and its legend for the page to set as text. Where accuracy has no scale, it shows the score."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    values = [value for series in curves.series.values() for value in series.values()]
    relative = all(accuracy(value, design.value, setting) is not None for value in values)

    def points(series: dict[int, float]) -> tuple[list[int], list[float]]:
        heights = [accuracy(series[n], design.value, setting) if relative else series[n] for n in sorted(series)]
        return sorted(series), [math.nan if y is None or not math.isfinite(y) else y for y in heights]

    with _drawing():
        ax, legend = Figure(figsize=(5.4, 3.0), layout="constrained").add_subplot(), []
        for i, (name, series) in enumerate(curves.series.items()):
            color, (marker, symbol) = _COLORS[i % len(_COLORS)], _MARKERS[i % len(_MARKERS)]
            ax.plot(*points(series), color=color, marker=marker, markersize=4, markevery=1 + len(series) // 50)
            legend.append((name, color, symbol))
        if curves.bounds:
            ax.plot(*points(curves.bounds), color="black", linestyle="--", linewidth=1, marker="_")
            legend.append(("proven limit", "#000", "- -"))
        if math.isfinite(design.value):
            ax.plot(*points({size(design): design.value}), "*", color=SENSOR_COLOR, markersize=14, mec="white")
            legend.append(("this layout", SENSOR_COLOR, "★"))
        drawn = [y for line in ax.lines for y in np.ravel(line.get_ydata()).tolist() if math.isfinite(y)]
        if relative:
            if max(drawn) > 30:
                ax.set_yscale("log")
            else:
                ax.set_ylim(bottom=-0.03 * max(drawn))
            ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{100 * y:g}%"))
        ax.set_xlabel("number of sensors" + " per stage" * (setting.edges is not None))
        ax.set_ylabel("accuracy (this layout = 100%)" if relative else "score (lower is better)")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", color="0.9")
        return {"image": _image(ax.figure, 200) if drawn else None, "legend": legend}
