"""What ``optisense map`` prints and writes."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from .._naming import rounded_down
from ..io.results.map_model import MapModel, save_model
from ..io.results.record import map_record
from ..io.siting.regions import unplaced
from ..mapping.assessment import NOISE_NOT_COUNTED
from ..mapping.result import MapResult
from .outputs import save_picture, write_each
from .siting import sensor_lines
from .terminal import show


def present(
    result: MapResult,
    files: Sequence[Path],
    outputs: dict[str, Path],
    as_json: bool,
    progress: Callable[[str], None],
    unlisted: int = 0,
) -> None:
    """Print the result, and write the files that were asked for."""
    result = dataclasses.replace(result, sources=tuple(file.name for file in files))
    record = map_record(result)
    record["candidates"] = len(result.design.problem.candidates) - unlisted
    show([json.dumps(record, allow_nan=False)] if as_json else _summary(result, record))

    def plot(path: Path) -> None:
        from ..plotting.mapping import plot_map

        figure: Any = plot_map(result).figure
        save_picture(figure, path)

    def report(path: Path) -> None:
        from ..report.mapping import write_map_report

        write_map_report(result, path)

    writers: dict[str, Callable[[Path], None]] = {
        "save": lambda path: save_model(MapModel(result.field, result.design), path),
        "export": result.design.export,
        "plot": plot,
        "report": report,
    }
    write_each(writers, outputs, progress)


def _summary(result: MapResult, record: dict[str, Any]) -> list[str]:
    sites = "sites" if record["names"] else "cells"
    how = "as given" if result.question == "score" else f"chosen by {record['selector']}"
    share = f"{len(record['indices'])} of {record['candidates']} {sites}"
    return [
        f"{record['variable'] or result.sources[0]}: {share}, {how}",
        "",
        *sensor_lines(record, not unplaced(result.field)),
        "",
        *(f"{name:16}{text}" for name, text in _facts(result, record)),
    ]


def _facts(result: MapResult, record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    def error(value: float) -> str:
        return f"{value:.4g} {result.units or ''}".strip()

    names = dict(zip(record["indices"], record["names"] or record["indices"]))
    if len(result.kept) and len(result.added):
        yield "add", ", ".join(str(names[index]) for index in record["added"])
    if len(result.closed):
        yield "close", ", ".join(map(str, result.closed_names or record["closed"]))
    yield "held-out error", f"{error(result.rmse)} (RMS, on {len(result.folds)} blocks of time)"
    if result.network_rmse is not None and result.question != "score":
        yield "network as is", error(result.network_rmse)
    beaten = f"{result.random_beaten} of {len(result.random_rmses)} do worse"
    yield "random layouts", f"{error(result.random_rmse)} (median; {beaten})"
    yield "no sensors", error(result.no_sensor_rmse)
    covered = f"two deviations cover {result.coverage:.1%} of the held-out values"
    yield "promised error", f"{error(result.promised_rmse)} ({covered})"
    if NOISE_NOT_COUNTED in result.assumptions:
        yield "sensor noise", "steers the choice of sites, and is not counted in these errors"
    if record["efficiency"] is not None:
        share = rounded_down(record["efficiency"])
        claim = "the best layout" if share >= 1 else f"at least {share:.2%} of the best layout's"
        yield "efficiency", f"{claim}, under the model"
    if record["price"] != len(record["indices"]):
        yield "price", f"{record['price']:.10g}"
    yield "status", record["status"]
