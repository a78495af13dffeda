"""The files that a command writes: their flags, the check before computing, and the writing."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InvalidInputError, OptiSenseError
from ..io.atomic import as_path, atomic_write, writable, write_text
from ..io.results.export import inert

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..design import Design
    from ..study.results import Results

_HELP = {
    "save": ("FILE", "save everything, for optisense.load; a map also for reconstruct"),
    "export": (
        "FILE",
        "write the sensors as .csv, or as .geojson if positions are longitude and latitude",
    ),
    "table": ("FILE", "write the table of runs as .csv"),
    "plot": ("IMAGE", "save a picture of the sensors (.png, .pdf, .svg, ...)"),
    "report": ("HTML", "write one self-contained page to hand on"),
}
_ENDINGS = {
    **dict.fromkeys(("output", "maps"), (".nc", ".csv")),
    "export": (".csv", ".geojson"),
    "table": (".csv",),
    "report": (".html", ".htm"),
}


def add_outputs(group: Any, names: Iterable[str]) -> None:
    for name in names:
        group.add_argument(f"--{name}", type=as_path, metavar=_HELP[name][0], help=_HELP[name][1])


def checked_outputs(
    asked: dict[str, Path | None], inputs: Iterable[Path | None]
) -> dict[str, Path]:
    """The outputs that were asked for, checked to be writable.

    None of them overwrites an input or another output.
    """
    taken = {os.path.realpath(path): "an input" for path in inputs if path}
    outputs = {name: writable(path) for name, path in asked.items() if path is not None}
    for name, path in outputs.items():
        if name == "plot":
            check_picture(path, "--plot")
        if name in _ENDINGS and path.suffix.lower() not in _ENDINGS[name]:
            raise InvalidInputError(
                f"--{name} {path} has the wrong ending; use {' or '.join(_ENDINGS[name])}"
            )
        if not os.access(path.parent, os.W_OK):
            raise InvalidInputError(
                f"--{name} {path}: the folder {path.parent} cannot be written; choose another"
            )
        if (real := os.path.realpath(path)) in taken:
            raise InvalidInputError(
                f"--{name} {path} would overwrite {taken[real]}; choose another name"
            )
        taken[real] = f"the file of --{name}"
    return outputs


def check_picture(path: Path, flag: str) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InvalidInputError(
            f"{flag} {path} names no picture format; end it in .png, .pdf or .svg"
        )


def write_outputs(
    item: Design | Results,
    outputs: dict[str, Path],
    figure: Callable[[], Figure],
    axes: Sequence[str] | None,
    progress: Callable[[str], None],
) -> None:
    """Write a design's or a study's files."""
    writers: dict[str, Callable[[Path], None]] = {
        "save": item.save,
        "export": lambda path: item.export(path, axes=axes),
        "table": lambda path: write_text(path, item.to_frame().map(inert).to_csv(index=False)),
        "plot": lambda path: save_picture(figure(), path),
        "report": item.report,
    }
    write_each(writers, outputs, progress)


def write_each(
    writers: dict[str, Callable[[Path], None]],
    outputs: dict[str, Path],
    progress: Callable[[str], None],
) -> None:
    """Write each output with the writer of its name. One that fails does not cost the others."""
    faults = []
    for name, path in outputs.items():
        progress(f"writing {path}")
        try:
            writers[name](path)
        except OptiSenseError as error:
            faults.append(f"--{name} {path}: {error}")
    if faults:
        raise OptiSenseError("; ".join(faults))


def save_picture(figure: Figure, path: Path, dpi: int = 150) -> None:
    from matplotlib import pyplot

    try:
        with atomic_write(path) as stream:
            figure.savefig(stream, format=path.suffix[1:].lower(), dpi=dpi, bbox_inches="tight")
    except RuntimeError as error:  # some formats need a program such as LaTeX
        raise OptiSenseError(f"{error}; choose .png, .pdf or .svg") from None
    finally:
        pyplot.close(figure)
