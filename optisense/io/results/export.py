"""Layouts as tables, CSV and GeoJSON."""

from __future__ import annotations

import csv
import io
import json
import math
import numbers
import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...data.labelled import LATITUDE, LONGITUDE
from ...design import Design
from ...errors import InvalidInputError
from ...study.results import Results
from ..atomic import writable, write_text

if TYPE_CHECKING:
    import pandas

_RESERVED = re.compile(
    r"index|name|grade|stage|start|end|weight|vehicle|time|(state|control)_\d+"
    r"|system|criterion|selector|n_sensors"
)
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")


def axis_names(design: Design, axes: Sequence[str] | None = None) -> list[str]:
    """A name for each column of the positions, which no other column of the table has."""
    dim = design.positions.shape[1]
    if axes is None:
        plain = list("xyz"[:dim]) if dim <= 3 else [f"x{k}" for k in range(dim)]
        axes = design.setting.axes or plain
    elif not isinstance(axes, list | tuple) or not len(axes) == len(set(map(str, axes))) == dim:
        raise InvalidInputError(
            f"axes must be {dim} different names, one per column of the positions, not {axes!r}"
        )
    return [f"{name}_coordinate" if _RESERVED.fullmatch(name) else name for name in map(str, axes)]


def design_frame(design: Design, axes: Sequence[str] | None = None) -> pandas.DataFrame:
    """A row per sensor, or for a mobile design per vehicle and time."""
    import pandas

    names = axis_names(design, axes)
    if design.trajectories is not None:
        return design.waypoints().rename(columns=dict(zip("xyz", names)))
    table = {"index": design.indices, "name": design.names, **dict(zip(names, design.positions.T))}
    table |= {"grade": design.grades, "stage": design.stages}
    if design.stages is not None and (edges := design.setting.edges) is not None:
        table |= {"start": edges[design.stages], "end": edges[design.stages + 1]}
    table["weight"] = design.weights
    return pandas.DataFrame({name: column for name, column in table.items() if column is not None})


def export(
    item: Design | Results, path: str | os.PathLike[str], axes: Sequence[str] | None = None
) -> None:
    """Write a layout, or a study's layouts and labels, in the format that the suffix names."""
    path = writable(path)
    writer = {".csv": _csv, ".geojson": _geojson}.get(path.suffix.lower())
    if writer is None:
        raise InvalidInputError(f"cannot export to {path}; end the name in .csv or .geojson")
    if isinstance(item, Design):
        layouts: list[tuple[dict[str, Any], Design]] = [({}, item)]
    else:
        layouts = [(labels._asdict(), design) for labels, design in item.some_designs()]
    write_text(path, writer(layouts, axes))


def _plain(value: Any) -> Any:
    """A finite number, None or text."""
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return None if value is None else str(value)


def _rows(frame: pandas.DataFrame, labels: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {name: _plain(value) for name, value in (labels | row).items()}
        for row in frame.to_dict("records")
    ]


def inert(value: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _csv(layouts: Sequence[tuple[dict[str, Any], Design]], axes: Sequence[str] | None) -> str:
    tables = [(labels, design_frame(design, axes)) for labels, design in layouts]
    names = [name for labels, frame in tables for name in (*labels, *frame.columns)]
    header = list(dict.fromkeys(names))
    stream = io.StringIO()
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(inert, header))
    for labels, frame in tables:
        writer.writerows([inert(row.get(name)) for name in header] for row in _rows(frame, labels))
    text = stream.getvalue()
    # Without the byte-order mark, Excel assumes a local code page.
    return text if text.isascii() else "\ufeff" + text


def _geojson(layouts: Sequence[tuple[dict[str, Any], Design]], axes: Sequence[str] | None) -> str:
    features = [
        {"type": "Feature", "geometry": geometry, "properties": properties}
        for labels, design in layouts
        for geometry, properties in _features(design, labels, axes)
    ]
    collection = {"type": "FeatureCollection", "features": features}
    return json.dumps(collection, allow_nan=False, ensure_ascii=False) + "\n"


def _features(
    design: Design, labels: dict[str, Any], axes: Sequence[str] | None
) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    frame = design_frame(design, axes)
    lon, lat = geographic_columns(axis_names(design, axes), frame)
    if design.trajectories is None:
        rows = _rows(frame, labels)
        return [
            ({"type": "Point", "coordinates": [_wrapped(row.pop(lon)), row.pop(lat)]}, row)
            for row in rows
        ]
    features = []
    for _, path in frame.groupby("vehicle"):
        lines, times = _lines(path[[lon, lat, "time"]].to_numpy())
        whole = len(lines) == 1
        geometry = {
            "type": "LineString" if whole else "MultiLineString",
            "coordinates": lines[0] if whole else lines,
        }
        properties = _rows(path[["vehicle", "weight"]][:1], labels)[0]
        properties["times"] = times[0] if whole else times
        others = [name for name in axis_names(design, axes) if name not in (lon, lat)]
        features.append((geometry, properties | {name: path[name].tolist() for name in others}))
    return features


def geographic_columns(names: list[str], frame: pandas.DataFrame) -> tuple[str, str]:
    """The columns that hold longitude and latitude."""
    lons = [name for name in names if LONGITUDE.fullmatch(name.strip())]
    lats = [name for name in names if LATITUDE.fullmatch(name.strip())]
    if len(lons) != 1 or len(lats) != 1:
        found, hint = "this design has no positions", ""
        if names:
            found = f"the axes are {', '.join(map(repr, names))}"
        if len(names) > 1:
            hint = ", or, if they are such degrees, name them in order, as in axes=('lon', 'lat')"
        raise InvalidInputError(
            "GeoJSON needs true longitude and latitude, not rotated or projected ones, but "
            f"{found}; export .csv{hint}"
        )
    for name, limit in (lons[0], 720), (lats[0], 90):
        if (largest := np.abs(frame[name].to_numpy()).max(initial=0)) > limit:
            raise InvalidInputError(
                f"GeoJSON needs degrees, but {name!r} reaches {largest:g} in size; export .csv"
            )
    return lons[0], lats[0]


def _wrapped(longitude: float) -> float:
    return longitude if abs(longitude) <= 180 else round((longitude + 180) % 360 - 180, 12)


def _lines(points: np.ndarray) -> tuple[list[Any], list[Any]]:
    """A path of longitude, latitude and time, cut at the antimeridian (RFC 7946, 3.1.9).

    Returns the coordinates of the pieces, and their times.
    """
    pieces: list[tuple[int, list[np.ndarray]]] = []
    for start, end in zip(points, points[1:]):
        low, high = sorted([start[0], end[0]])
        westward = bool(end[0] < start[0])
        seams = sorted((x for x in (-540, -180, 180, 540) if low < x < high), reverse=westward)
        # Latitude and time are interpolated to each seam that the step crosses.
        cuts = [
            np.r_[x, (start + (end - start) * (x - start[0]) / (end[0] - start[0]))[1:]]
            for x in seams
        ]
        for a, b in zip([start, *cuts], [*cuts, end]):
            # How many whole turns bring this stretch into the range -180 to 180.
            turns = math.floor(((a[0] + b[0]) / 2 + 180) / 360)
            if not pieces or pieces[-1][0] != turns:
                pieces.append((turns, [a]))
            pieces[-1][1].append(b)
    lines = [np.array(line) - (360 * turns, 0, 0) for turns, line in pieces]
    return [line[:, :2].tolist() for line in lines], [line[:, 2].tolist() for line in lines]
