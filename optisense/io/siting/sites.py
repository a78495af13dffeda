"""Tables of candidate sites and of stations."""

from __future__ import annotations

import dataclasses
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._warning import warn
from ...data.labelled import listing
from ...errors import InvalidInputError
from ..atomic import as_path
from ..files import reading
from ..tables.cells import folded
from ..tables.table import Table, read_table, table_of

COORDINATES = ("x", "y", "z", "longitude", "latitude")

_THING = "(station|site|sensor|location|point|gauge|standort)"
_NAMES = (
    f"{_THING}s?",
    f"{_THING}_?(name|label)",
    "names?|label",
    f"{_THING}?_?(id|code|no|nr|number)|stn",
)
_UNIT = "(_(m|km|cm|mm|ft|deg|degrees|dd|[ne]|wgs84|eur|usd|gbp|chf))?"
_NOISE = "((noise|error|measurement|sensor)_?)*"
_AXIS = "((pos|position|coord|coordinate|utm)_?)?{}(_?(pos|position|coord|coordinate))?"
_SPELLINGS = {
    "index": "(cell_?|node_?|state_?|site_?)?(index|idx)|node|cell|candidate",
    "x": _AXIS.format("x") + "|easting",
    "y": _AXIS.format("y") + "|northing",
    "z": _AXIS.format("z"),
    "longitude": "lon|long|lng|longitude|längengrad",
    "latitude": "lat|latitude|breitengrad",
    "price": "((unit|sensor|installation)_?)?(prices?|costs?)|preis|kosten|prix|precio",
    "noise_variance": f"{_NOISE}(variance|var|sigma2|σ2)",
    "deviation": f"{_NOISE}(std|std_?dev|st_?dev|sd|sigma|σ|rms|(std_|standard_?)deviation)",
}
_VERTICAL = "depth|height|altitude|elevation"


def read_sites(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Candidate sites from a CSV or xlsx file, as a pandas DataFrame with a row per site.

    It has those of the columns `name`, `index`, `x`, `y`, `z`, `longitude`, `latitude`, `price` and
    `noise_variance` that the file has under any of their usual headings. A standard deviation is
    squared.

    Args:
        path: The file.
        sheet: The name or zero-based number of a workbook's sheet, if several hold tables.
        encoding: The code page of a text file that is not Unicode.
        decimal: ``"."`` or ``","``, if the numbers leave it open.
    """
    import pandas

    path = as_path(path)
    table = read_table(path, sheet, encoding, decimal)
    with reading(path, "a table"):
        columns = site_columns(table)
        vague = [
            table.header[k]
            for k, key in enumerate(table.keys)
            if re.fullmatch("noise(_level)?|accuracy", key)
        ]
        if vague and not columns.keys() & {"noise_variance", "deviation"}:
            raise InvalidInputError(
                f"the column {vague[0]!r} may be a variance or a standard deviation; "
                "rename it to noise_variance or noise_std"
            )
        sites: dict[str, Any] = (
            {"name": _unique_names(table, named[0])} if (named := name_columns(table)) else {}
        )
        if not (sites := sites | site_values(table, columns)):
            raise InvalidInputError(
                f"no column is known among {listing(table.header)}; head them name, index, x, y, "
                "z, longitude, latitude, price, noise_variance or noise_std"
            )
        return pandas.DataFrame(sites)


def name_columns(table: Table) -> list[int]:
    """The columns that may name the sites, the likeliest first."""
    found = [k for names in _NAMES for k, key in enumerate(table.keys) if re.fullmatch(names, key)]
    unknown = table.headed and 0 not in site_columns(table).values() and table.kind(0) == "text"
    return found or ([0] if unknown and len(set(table.columns[0])) == len(table.lines) else [])


def site_columns(table: Table) -> dict[str, int]:
    """The columns of numbers about sites, by their normal names."""
    columns = {}
    for name, spellings in _SPELLINGS.items():
        found = [
            k for k, key in enumerate(table.keys) if re.fullmatch(f"({spellings}){_UNIT}", key)
        ]
        if len(found) > 1:
            several = listing(table.header[k] for k in found)
            raise InvalidInputError(
                f"the columns {several} all give the {name}; remove or rename all but one"
            )
        if found:
            columns[name] = found[0]
    if (
        not columns.keys() & COORDINATES
    ):  # on a mast or in a borehole; on a map, altitude is no position
        vertical = [
            k for k, key in enumerate(table.keys) if re.fullmatch(f"({_VERTICAL}){_UNIT}", key)
        ]
        columns |= {"z": vertical[0]} if vertical else {}
    return columns


def site_values(table: Table, columns: dict[str, int]) -> dict[str, np.ndarray]:
    """The numbers in these columns, checked."""
    for one, other in (("longitude", "latitude"), ("latitude", "longitude"), ("y", "x")):
        if one in columns and other not in columns and (one != "y" or "z" not in columns):
            raise InvalidInputError(
                f"there is a column for {one} but none for {other}; add it, or correct its heading"
            )
    if {"noise_variance", "deviation"} <= columns.keys():
        raise InvalidInputError(
            "the noise is given as a variance and as a standard deviation; remove one column"
        )
    found = dict(zip(columns, table.numbers(list(columns.values())).T))
    for name, values in found.items():
        rules = {
            "is missing; fill it in, or remove the line": np.isnan(values),
            "must be a whole number from 0 up": name == "index"
            and (values < 0) | (values % 1 != 0),
            "must not be negative": name == "price" and values < 0,
            "must be positive": name in ("noise_variance", "deviation") and values <= 0,
            "is no latitude in degrees; head other coordinates x and y": name == "latitude"
            and abs(values) > 90,
            "is no longitude in degrees; head other coordinates x and y": name == "longitude"
            and abs(values) > 360,
        }
        for rule, broken in rules.items():
            if np.any(broken):
                raise InvalidInputError(
                    f"{table.place(int(np.argmax(broken)), columns[name])} {rule}"
                )
    if "index" in found:
        _require_unique(table, columns["index"], found["index"].tolist())
        found["index"] = found["index"].astype(np.int64)
    if "deviation" in found:
        found["noise_variance"] = found.pop("deviation") ** 2
    return found


def _unique_names(table: Table, column: int) -> list[str]:
    names = table.texts(column)
    if "" in names:
        raise InvalidInputError(
            f"the name {table.place(names.index(''), column)} is empty; give every site a name"
        )
    _require_unique(table, column, [folded(name) for name in names])
    return names


def _require_unique(table: Table, column: int, keys: Sequence[Any]) -> None:
    first: dict[Any, int] = {}
    for row, key in enumerate(keys):
        if first.setdefault(key, row) != row:
            raise InvalidInputError(
                f"{table.place(row, column)} repeats line {table.lines[first[key]]}; list it once"
            )


def require_distinct(names: Sequence[str]) -> None:
    """Refuse stations that cannot be told apart."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InvalidInputError(
            f"the station {repeated[0]!r} occurs more than once; give each its own name"
        )


def some(names: Sequence[Any]) -> str:
    """The first few of many names."""
    return listing(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def station_table(stations: Any, encoding: str | None, decimal: str | None) -> Table:
    """The table in a file or a DataFrame.

    It may have another decimal mark than the snapshots, so `decimal` only settles doubt.
    """
    if hasattr(stations, "columns"):
        with reading("stations", "a table"):
            return table_of(stations)
    if not isinstance(stations, str | os.PathLike):
        raise InvalidInputError(
            f"stations must be a path or a pandas DataFrame, not {type(stations).__name__}"
        )
    table = read_table(stations, None, encoding)
    return dataclasses.replace(table, decimal=decimal and (table.own_decimal() or decimal))


def station_coordinates(
    table: Table, names: Sequence[str] | None, count: int
) -> tuple[Any, dict[str, np.ndarray]]:
    """The names and coordinates of `count` stations.

    They are matched by name, or else by the column `index`, or else in the table's order.
    """
    columns, named = site_columns(table), name_columns(table)
    if not columns.keys() & COORDINATES:
        raise InvalidInputError(
            f"there are no coordinates among {listing(table.header)}; head them longitude and "
            "latitude, or x and y"
        )
    values = site_values(
        table, {name: k for name, k in columns.items() if name in (*COORDINATES, "index")}
    )
    if names is None:
        rows = np.argsort(index := values.get("index", np.arange(len(table.lines))))
        if len(rows) != count or index.max() - index.min() != count - 1:
            raise InvalidInputError(
                f"it lists {len(rows)} stations, and the snapshots have {count} cells without "
                "names; give a row for each cell, in their order or numbered in a column index"
            )
        names = np.array(_unique_names(table, named[0]))[rows].tolist() if named else None
    else:
        if not named:
            raise InvalidInputError(
                f"no column among {listing(table.header)} names the stations; head one 'station'"
            )
        wanted = [station_key(name) for name in names]
        column = max(named, key=lambda k: len(set(wanted) & set(map(station_key, table.texts(k)))))
        listed = _unique_names(table, column)
        known = {station_key(name): row for row, name in enumerate(listed)}
        extra = [
            listed[known[key]] for key in sorted(known.keys() - set(wanted), key=known.__getitem__)
        ]
        if missing := [name for name, key in zip(names, wanted) if key not in known]:
            unused = f", while {some(extra)} have no readings" if extra else ""
            raise InvalidInputError(
                f"there are no coordinates for {some(missing)}{unused}; add or rename them"
            )
        if extra:
            warn(
                f"the table of stations also lists {some(extra)}, without readings; they are no "
                "candidates"
            )
        rows = np.array([known[key] for key in wanted])
    return names, {name: values[name][rows] for name in COORDINATES if name in values}


def station_key(name: str) -> str:
    """Spreadsheets drop the leading zeros of a code."""
    return name.lstrip("0") if name.isdigit() else folded(name)
