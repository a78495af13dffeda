"""Snapshots from a table: a column per station, a row per station, or a row per reading."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._warning import warn
from ...errors import InvalidInputError
from ..siting.sites import (
    SITE_CODE,
    coordinate_columns,
    name_columns,
    require_distinct,
    site_columns,
    site_values,
    some,
    with_site_codes,
)
from ..tables.cells import folded, kind_of
from ..tables.dates import column_times, row_times, time_columns
from ..tables.picking import codes_of, picked, without_words
from ..tables.table import Table, table_of
from .codes import blank_codes
from .long import long_field, station_columns
from .roles import headed, housekeeping

if TYPE_CHECKING:
    import pandas
    import xarray

_LONG_COUNT = 20  # fewer readings may rise in steps of one by chance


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
    """The readings over `time` and `station`, or over `time` and `index` if nothing is named.

    `missing` gives numbers or words that stand for no reading, and `where` keeps the rows in which
    columns hold given values.
    """
    import xarray

    codes, words = codes_of(missing)
    table = table if isinstance(table, Table) else table_of(table)
    table = without_words(picked(with_site_codes(table), where or {}), words)
    chosen = None if time_dim is None or not isinstance(time_dim, str) else table.find(time_dim)
    along = None if chosen is not None or time_dim is None else _direction(table, time_dim)
    dated = [k for k, heading in enumerate(table.header) if kind_of(heading) == "date"]
    attrs = {}
    if along == "columns" or (time_dim is None and len(dated) > 1):
        values, coords = _by_row(table, dated, dayfirst)
    else:
        named = [] if chosen is None else [chosen]
        timing = [] if along else sorted({*time_columns(table), *named})
        coords = {"time": row_times(table, timing, chosen, dayfirst)} if timing else {}
        rest = [k for k in range(len(table.header)) if k not in timing]
        if timing and (naming := station_columns(table, rest, coords["time"], variable)):
            return long_field(table, rest, naming, coords["time"], variable, codes, max_bytes)
        if time_dim is None and not timing and _lists_sites(table):
            raise InvalidInputError(
                "this is a table of sites; give it as stations= beside the readings, or give "
                "time_dim='columns' if its other columns are the snapshots"
            )
        rest = _stations(table, rest, variable)
        values, names = _by_column(table, rest, doubt=not timing and along is None)
        coords |= names
        attrs = _common_unit(table, rest, doubt=variable is None)
    blank_codes(values, codes)
    space = "station" if "station" in coords else "index"
    coords = {
        name: ("time" if name == "time" else space, column) for name, column in coords.items()
    }
    return xarray.DataArray(values, coords, ("time", space), variable, attrs)


def _lists_sites(table: Table) -> bool:
    return bool(name_columns(table)) and len(coordinate_columns(table)) > 1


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


def _stations(table: Table, columns: list[int], variable: str | None) -> list[int]:
    """The columns that `variable` picks by unit or by a pattern, or else all that hold readings."""
    if variable is not None:
        wanted = folded(variable)
        if "*" in wanted or "?" in wanted:
            columns = [k for k in columns if fnmatchcase(folded(table.header[k]), wanted)]
            if columns:
                return _readings(table, columns)
        columns = [k for k in columns if wanted == folded(table.unit(k))]
        if not columns:
            raise InvalidInputError(
                "this table has a column per station, so variable= can only pick columns by their "
                f"unit or by a pattern such as 'T*', and {variable!r} picks none"
            )
    columns = _readings(table, columns)
    roles = dict.fromkeys(headed(table, SITE_CODE), "the site's code") | housekeeping(table)
    others = {k: roles[k] for k in columns if k in roles}
    if others and len(others) < len(columns):
        listed = ", ".join(f"{table.header[k]!r} ({role})" for k, role in [*others.items()][:10])
        warn(
            f"left out {len(others)} of the columns as no stations: {listed}; variable='*' keeps "
            "all columns"
        )
        return [k for k in columns if k not in others]
    return columns


def _common_unit(table: Table, columns: list[int], doubt: bool) -> dict[str, str]:
    """The stations' unit as an attribute, if they agree on one."""
    units = [table.unit(k) for k in columns]
    distinct = list({folded(unit): unit for unit in units if unit}.values())
    logged = "TS" in table.units[:1]  # a logger's channels often measure different things
    if doubt and logged and len(distinct) > 1:
        warn(
            f"the columns have different units ({some(distinct)}), and all count as stations; "
            f"variable={distinct[0]!r} keeps those of one unit"
        )
    return {"units": units[0]} if len(distinct) == 1 and all(units) else {}


def _by_column(table: Table, columns: list[int], doubt: bool) -> tuple[np.ndarray, dict[str, Any]]:
    values, names = table.numbers(columns), [table.header[k] for k in columns]
    steps = np.diff(values[:, 0])
    rising = len(steps) > 2 and steps[0] > 0
    if doubt and rising and np.allclose(steps, steps[0], rtol=0.01, atol=0):
        raise InvalidInputError(
            f"the column {names[0]!r} rises in even steps, so it may be the time; give "
            f"time_dim={names[0]!r} if it is, or time_dim='rows' if it is a station"
        )
    for k in np.flatnonzero(values[-1] - values[0] == len(values) - 1):
        if len(values) >= _LONG_COUNT and (np.diff(values[:, k]) == 1).all():
            warn(
                f"the column {names[k]!r} counts the rows, and is taken as a station; if it is "
                "none, remove it or pick the stations with variable="
            )
    if not table.headed:
        return values, {}
    if "" in names:
        raise InvalidInputError(
            f"column {columns[names.index('')] + 1} has numbers but no heading; name or remove it"
        )
    require_distinct(names)
    return values, {"station": names}


def _by_row(
    table: Table, dated: list[int], dayfirst: bool | None
) -> tuple[np.ndarray, dict[str, Any]]:
    named, placed = name_columns(table), coordinate_columns(table)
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
