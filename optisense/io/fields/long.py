"""Snapshots from a long table, which has a row per reading, as agencies export them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._warning import warn
from ...errors import InvalidInputError
from ..files import check_size
from ..siting.sites import (
    SITE_CODE,
    SITE_LABEL,
    coordinate_columns,
    name_columns,
    site_values,
    some,
)
from ..tables.cells import folded
from ..tables.picking import holding
from ..tables.rdb import measured
from ..tables.table import Table
from .codes import blank_codes
from .roles import ABOUT, FULL_NAME, MONITOR, QUANTITY, UNIT, VALUE, headed, housekeeping

if TYPE_CHECKING:
    import xarray

_SAME_PLACE = 0.005  # degrees, or about 500 m: monitors of one site are surveyed one by one


def station_columns(
    table: Table, columns: list[int], times: np.ndarray, variable: str | None
) -> list[int]:
    """The columns that tell each row's station, or none if the table is not a long one."""
    named = [k for k in name_columns(table) if k in columns]
    codes = [k for k in headed(table, SITE_CODE) if k in columns]
    placed = list(coordinate_columns(table).values())
    # A few repeated times, up to a quarter of the rows, are only a flaw of an ordinary series.
    if not (times[1:] > times[:-1]).all() and 4 * len(np.unique(times)) <= 3 * len(times):
        if named:
            return [_identifier(table, named, codes)]
        other = {*headed(table, UNIT), *housekeeping(table)}
        worded = [k for k in columns if k not in other and table.kind(k) == "text"]
        # A melted table calls its stations "variable".
        return [k for k in worded if k not in headed(table, QUANTITY)][:1] or placed or worded[:1]
    # Stations that report at different times show only by the heading of their column.
    labels = [k for k in headed(table, SITE_LABEL) if k in columns and table.kind(k) == "text"]
    if not labels + codes:
        return []
    column = _identifier(table, [k for k in named if k in labels + codes], codes)
    count = len(set(table.columns[column]))
    if count > 1:
        return [column] if count < len(times) else []
    # With a single site, the other columns may be its probes.
    chosen = variable is not None and bool(_called(table, columns, variable))
    plain = len(_value_columns(table, [k for k in columns if k != column])) == 1
    exported = placed or headed(table, f"{QUANTITY}|agency_cd")
    return [column] if chosen or plain or exported else []


def _identifier(table: Table, named: list[int], codes: list[int]) -> int:
    """The likeliest column of names, or one of codes if names are shared, missing or retyped."""
    names = table.columns[named[0]]
    for k in codes + [k for k in named if table.keys[k] in ("id", "code")]:
        count, pairs = len(set(table.columns[k])), len(set(zip(names, table.columns[k])))
        numbers_rows = k not in codes and count == len(table.lines)
        retyped = pairs > count and table.keys[named[0]].endswith("_name") and k in codes
        if not numbers_rows and (pairs > len(set(names)) or "" in names or retyped):
            return k
    return named[0]


def long_field(
    table: Table,
    columns: list[int],
    naming: list[int],
    times: np.ndarray,
    variable: str | None,
    codes: Sequence[float],
    max_bytes: float | None,
) -> xarray.DataArray:
    """The readings over all times and stations, with NaN wherever a station did not report."""
    import pandas
    import xarray

    columns = [k for k in columns if k not in naming]
    quantities = [k for k in headed(table, QUANTITY) if k in columns]
    if variable is not None and not _called(table, columns, variable):
        kept = next((rows for k in quantities if (rows := holding(table, k, variable)).any()), None)
        if kept is not None:
            table, times, variable = table.rows(kept), times[kept], None
        elif quantities:
            found = list(dict.fromkeys(table.texts(quantities[-1])))
            raise InvalidInputError(
                f"there is no variable {variable!r}; give variable= one of {some(found)}"
            )
    for k in quantities:
        _require_one(table, k, "variables", "" if variable else "variable= or ")
    column = _value_column(table, columns, variable, quantities)
    readings = table.numbers([column])[:, 0]
    blank_codes(readings, codes)
    labels = _labels(table, naming)
    # Row k belongs to the time when[k] and the station where[k], whose first row is in `first`.
    moments, when = np.unique(times, return_inverse=True)
    spelling, spellings = pandas.factorize(np.array(labels, dtype=object))
    where = pandas.factorize(np.array([folded(label) for label in spellings]))[0][spelling]
    first = np.unique(where, return_index=True)[1]
    check_size(8 * len(moments) * len(first), "the table of all times and stations", max_bytes)
    values = np.full((len(moments), len(first)), np.nan)
    slots, means = _merged(table, columns, labels, when * len(first) + where, readings)
    values.flat[slots] = means
    names = [labels[row] for row in first]
    about = {"station": names, **_places(table, labels, first, where)}
    if full := [k for k in headed(table, FULL_NAME) if k in columns]:
        about["station_name"] = np.array(table.texts(full[0]))[first].tolist()
    coords = {"time": moments} | {key: ("station", item) for key, item in about.items()}
    generic = quantities and column in headed(table, "values?|arithmetic_mean|sample_measurement")
    worded = sorted(quantities, key=lambda k: table.kind(k) != "text")
    name = table.texts(worded[0])[0] if generic else table.header[column]
    attrs = {"units": unit} if (unit := _unit(table, column, columns)) else {}
    return xarray.DataArray(values, coords, ("time", "station"), name, attrs)


def _labels(table: Table, naming: list[int]) -> list[str]:
    parts = [table.texts(k) for k in naming]
    for k, texts in zip(naming, parts):
        if "" in texts:
            place = table.place(texts.index(""), k)
            raise InvalidInputError(f"the station {place} is empty; fill it in")
    if len(parts) > 1:
        return [" ".join(place) for place in zip(*parts)]
    if all(re.fullmatch(r"\d+\.0", text) for text in set(parts[0])):  # codes saved as floats
        return [text.removesuffix(".0") for text in parts[0]]
    return parts[0]


def _called(table: Table, columns: list[int], variable: str) -> list[int]:
    """The columns with this heading, or with this parameter code of the USGS."""
    if (found := table.find(variable)) in columns:
        return [found]
    coded = {k: measured(table.header[k]) for k in columns}
    return [k for k, code in coded.items() if variable in (code, code[:5]) and code[-5:].isdigit()]


def _value_columns(table: Table, columns: list[int]) -> list[int]:
    described = {*name_columns(table), *coordinate_columns(table).values(), *housekeeping(table)}
    numeric = [k for k in columns if k not in described and table.kind(k) == "number"]
    about = headed(table, f"{ABOUT}|{MONITOR}|{QUANTITY}")
    return [k for k in numeric if k not in about] or numeric


def _value_column(
    table: Table, columns: list[int], variable: str | None, quantities: list[int]
) -> int:
    options = _value_columns(table, columns)
    if variable is None:
        found = [k for k in options if k in headed(table, VALUE)] or options
    else:
        found = _called(table, columns, variable)
    if len(found) != 1:
        absent = f"there is no column {variable or 'of readings'!r}"
        cause = "there are several variables" if found else absent
        names = [table.header[k] for k in options]
        raise InvalidInputError(f"{cause}; give variable= one of {some(names)}")
    return found[0]


def _require_one(table: Table, column: int, what: str, option: str = "") -> str:
    """The one value that a column holds."""
    found = list({folded(text): text for text in dict.fromkeys(table.texts(column))}.values())
    found = [text for text in found if text]
    if len(found) > 1:
        heading = table.header[column]
        raise InvalidInputError(
            f"the column {heading!r} names several {what} ({some(found)}); choose one with "
            f"{option}where={{{heading!r}: {found[0]!r}}}"
        )
    return found[0] if found else ""


def _unit(table: Table, column: int, columns: list[int]) -> str:
    stated = [k for k in headed(table, UNIT) if k in columns and table.kind(k) == "text"]
    return _require_one(table, stated[0], "units") if stated else table.unit(column)


def _merged(
    table: Table, columns: list[int], labels: list[str], slots: np.ndarray, readings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slots of time and station that have a reading, and the mean over each one's monitors."""
    import pandas

    rows = pandas.DataFrame({"slot": slots, "reading": readings}).dropna()
    if not rows.slot.duplicated().any():
        return rows.slot.to_numpy(), rows.reading.to_numpy()
    monitors = [k for k in headed(table, MONITOR) if k in columns][:1]
    rows["monitor"] = np.array(table.texts(monitors[0]))[rows.index] if monitors else ""
    distinct = rows.drop_duplicates()
    clashes = distinct[distinct.duplicated(["slot", "monitor"])]
    if len(clashes):
        row, same = clashes.index[0], distinct.slot == clashes.slot.iloc[0]
        earlier = distinct.index[same & (distinct.monitor == clashes.monitor.iloc[0])][0]
        raise InvalidInputError(
            f"line {table.lines[row]} repeats a time of the station {labels[row]!r} with another "
            f"reading than line {table.lines[earlier]}; {_choice(table, columns, earlier, row)}"
        )
    if len(distinct) < len(rows):
        warn(f"{len(rows) - len(distinct)} rows repeat an earlier reading, which counts once")
    if shared := distinct.index[distinct.slot.duplicated()].tolist():
        heading, stations = table.header[monitors[0]], list({labels[row]: 0 for row in shared})
        warn(
            f"monitors that report together at {some(stations)} are averaged; to keep one, give "
            f"where={{{heading!r}: {str(distinct.monitor.iloc[0])!r}}}"
        )
    means = distinct.groupby("slot").reading.mean()
    return means.index.to_numpy(), means.to_numpy()


def _choice(table: Table, columns: list[int], one: int, other: int) -> str:
    """How to keep one of two rows, by a column that tells them apart."""
    differing = [k for k in columns if table.columns[k][one] != table.columns[k][other]]
    values = headed(table, VALUE) or _value_columns(table, columns)[-1:]
    differing = sorted(set(differing) - set(values), key=lambda k: (table.kind(k) != "text", k))
    if not differing:
        return "keep one"
    heading, value = table.header[differing[0]], table.texts(differing[0])[one]
    return f"keep one, for example with where={{{heading!r}: {value!r}}}"


def _places(
    table: Table, labels: list[str], first: np.ndarray, where: np.ndarray
) -> dict[str, np.ndarray]:
    """Each station's coordinates, from its first row."""
    placed, places = coordinate_columns(table), {}
    for name, column in site_values(table, placed).items():
        slack = _SAME_PLACE if name in ("longitude", "latitude") else 0
        if (moved := abs(column - column[first][where]) > slack).any():
            row = int(moved.argmax())
            raise InvalidInputError(
                f"{table.place(row, placed[name])} moves the station {labels[row]!r}; correct it"
            )
        places[name] = column[first]
    return places
