"""Snapshots from a table: a column per station, a row per station, or a row per reading."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._warning import warn
from ...data.labelled import listing
from ...errors import InvalidInputError
from ..files import check_size
from ..siting.sites import (
    COORDINATES,
    name_columns,
    require_distinct,
    site_columns,
    site_values,
    some,
)
from ..tables.cells import folded, kind_of
from ..tables.dates import column_times, row_times, time_columns
from ..tables.picking import codes_of, picked, without_words
from ..tables.table import Table, table_of

if TYPE_CHECKING:
    import pandas
    import xarray

_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)


def table_field(
    table: Table | pandas.DataFrame,
    variable: str | None,
    time_dim: str | int | None,
    dayfirst: bool | None,
    max_bytes: float | None,
    *,
    missing: Sequence[float | str] = (),
    where: Mapping[str, object] | None = None,
) -> xarray.DataArray:
    """The readings over `time` and `station`, or over `time` and `index` if nothing is named."""
    import xarray

    codes, words = codes_of(missing)
    table = table if isinstance(table, Table) else table_of(table)
    table = without_words(picked(table, where or {}), words)
    chosen = None if time_dim is None or not isinstance(time_dim, str) else table.find(time_dim)
    along = None if chosen is not None or time_dim is None else _direction(table, time_dim)
    dated = [k for k, heading in enumerate(table.header) if kind_of(heading) == "date"]
    if along == "columns" or (time_dim is None and len(dated) > 1):
        values, coords = _by_row(table, dated, dayfirst)
    else:
        named = [] if chosen is None else [chosen]
        timing = [] if along else sorted({*time_columns(table), *named})
        coords = {"time": row_times(table, timing, chosen, dayfirst)} if timing else {}
        rest = [k for k in range(len(table.header)) if k not in timing]
        if timing and (labels := _stations_of_rows(table, rest, coords["time"])):
            values, coords, variable = _by_reading(
                table, rest, labels, coords["time"], variable, max_bytes
            )
        elif time_dim is None and not timing and _lists_sites(table):
            raise InvalidInputError(
                "this is a table of sites; give it as stations= beside the readings, or give "
                "time_dim='columns' if its other columns are the snapshots"
            )
        else:
            values, names = _by_column(table, rest, variable, doubt=not timing and along is None)
            coords |= names
    values[np.isin(values, codes)] = np.nan
    _blank_sentinels(values)
    space = "station" if "station" in coords else "index"
    coords = {
        name: ("time" if name == "time" else space, column) for name, column in coords.items()
    }
    return xarray.DataArray(values, dims=("time", space), coords=coords, name=variable)


def _lists_sites(table: Table) -> bool:
    return bool(name_columns(table)) and len(_coordinates(table)) > 1


def _blank_sentinels(values: np.ndarray) -> None:
    """Turn codes such as -999 into NaN, in place, unless real readings come near them."""
    for code in _SENTINELS[::-1]:
        marked = values == code
        if marked.any() and not (values[~np.isin(values, _SENTINELS)] < code / 2).any():
            warn(
                f"{marked.sum()} values of {code:g} lie far below all others, and are taken as "
                "missing"
            )
            values[marked] = np.nan


def _direction(table: Table, time_dim: str | int | None) -> str:
    directions = {
        "0": "rows",
        "rows": "rows",
        "1": "columns",
        "-1": "columns",
        "columns": "columns",
    }
    if folded(time_dim) not in directions:
        raise InvalidInputError(
            f"there is no column {time_dim!r}; give time_dim= one of {some(table.header)}, or "
            "'rows' or 'columns' if those are the snapshots in order"
        )
    return directions[folded(time_dim)]


def _readings(table: Table, columns: list[int]) -> list[int]:
    """The columns that hold numbers or nothing.

    One stray number makes a column count, so that an error will point to its text.
    """
    remarks = [k for k in columns if table.kind(k) in ("text", "date")]
    remarks = [k for k in remarks if "number" not in map(kind_of, set(table.columns[k]))]
    if len(remarks) == len(columns):
        raise InvalidInputError(
            f"no column among {some(table.header)} holds readings; give a column per station"
        )
    if remarks:
        warn(f"left out the columns without numbers: {some([table.header[k] for k in remarks])}")
    return sorted(set(columns) - set(remarks))


def _by_column(
    table: Table, columns: list[int], variable: str | None, doubt: bool
) -> tuple[np.ndarray, dict[str, Any]]:
    if variable is not None:
        raise InvalidInputError(
            "this table has a column per station, so there is no choice for variable= to make"
        )
    columns = _readings(table, columns)
    values, names = table.numbers(columns), [table.header[k] for k in columns]
    steps = np.diff(values[:, 0])
    rising = len(steps) > 2 and steps[0] > 0
    if doubt and rising and np.allclose(steps, steps[0], rtol=0.01, atol=0):
        raise InvalidInputError(
            f"the column {names[0]!r} rises in even steps, so it may be the time; give "
            f"time_dim={names[0]!r} if it is, or time_dim='rows' if it is a station"
        )
    if not table.headed:
        return values, {}
    if "" in names:
        raise InvalidInputError(
            f"column {columns[names.index('')] + 1} has numbers but no heading; name or remove it"
        )
    require_distinct(names)
    return values, {"station": names}


def _coordinates(table: Table) -> dict[str, int]:
    return {name: k for name, k in site_columns(table).items() if name in COORDINATES}


def _by_row(
    table: Table, dated: list[int], dayfirst: bool | None
) -> tuple[np.ndarray, dict[str, Any]]:
    named, placed = name_columns(table), _coordinates(table)
    coords: dict[str, Any] = site_values(table, placed)
    if named:
        coords["station"] = table.texts(named[0])
        require_distinct(coords["station"])
    described = {*named, *site_columns(table).values()}
    others = [k for k, key in enumerate(table.header) if key and k not in described]
    columns = dated or _readings(table, others)
    headings = [table.header[k] for k in columns]
    if dated or all(kind_of(heading) == "number" for heading in headings):
        # The headings are the times, so they are read as a table of one column.
        lines = [table.lines[0] - 1] * len(headings)
        header = Table(["time"], [headings], lines, decimal=table.decimal)
        coords["time"] = column_times(header, 0, dayfirst)
    return table.numbers(columns).T, coords


def _stations_of_rows(table: Table, columns: list[int], times: np.ndarray) -> list[str] | None:
    """Each row's station, if times repeat because every reading has a row of its own."""
    # A few repeated times, up to a quarter of the rows, are only a flaw of an ordinary series.
    if 4 * len(np.unique(times)) > 3 * len(times):
        return None
    worded = [k for k in columns if table.kind(k) == "text"]
    if named := [k for k in name_columns(table) if k in columns] or worded[:1]:
        labels = table.texts(named[0])
        if "" in labels:
            raise InvalidInputError(
                f"the station {table.place(labels.index(''), named[0])} is empty; fill it in"
            )
        return labels
    return [" ".join(place) for place in zip(*map(table.texts, _coordinates(table).values()))]


def _by_reading(
    table: Table,
    columns: list[int],
    labels: list[str],
    times: np.ndarray,
    variable: str | None,
    max_bytes: float | None,
) -> tuple[np.ndarray, dict[str, Any], str]:
    import pandas

    placed = _coordinates(table)
    described = {*name_columns(table), *placed.values()}
    options = [k for k in columns if k not in described and table.kind(k) == "number"]
    found = options if variable is None else [k for k in columns if k == table.find(variable)]
    if len(found) != 1:
        absent = f"there is no column {variable or 'of readings'!r}"
        cause = "there are several variables" if found else absent
        raise InvalidInputError(
            f"{cause}; give variable= one of {listing(table.header[k] for k in options)}"
        )
    # Row k belongs to the time when[k] and the station where[k], whose first row is in `first`.
    moments, when = np.unique(times, return_inverse=True)
    where = pandas.factorize(np.array([folded(label) for label in labels]))[0]
    first = np.unique(where, return_index=True)[1]
    repeats = pandas.Series(when * len(first) + where).duplicated().to_numpy()
    if repeats.any():
        row = int(repeats.argmax())
        raise InvalidInputError(
            f"line {table.lines[row]} repeats a time of the station {labels[row]!r}; keep one"
        )
    check_size(8 * len(moments) * len(first), "the table of all times and stations", max_bytes)
    values = np.full((len(moments), len(first)), np.nan)
    values[when, where] = table.numbers(found)[:, 0]
    coords: dict[str, Any] = {"time": moments, "station": [labels[row] for row in first]}
    for name, column in site_values(table, placed).items():
        if (moved := column != column[first][where]).any():
            row = int(moved.argmax())
            raise InvalidInputError(
                f"{table.place(row, placed[name])} moves the station {labels[row]!r}; correct it"
            )
        coords[name] = column[first]
    return values, coords, table.header[found[0]]
