"""The coordinates of stations, from a table that is matched to their readings."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._warning import warn
from ...data.labelled import listing
from ...errors import InvalidInputError
from ..files import reading
from ..tables.cells import folded
from ..tables.table import Table, read_table, table_of
from .sites import (
    COORDINATES,
    name_columns,
    site_columns,
    site_values,
    some,
    unique_names,
    with_site_codes,
)

if TYPE_CHECKING:
    import pandas


def station_table(
    stations: str | os.PathLike[str] | pandas.DataFrame, encoding: str | None, decimal: str | None
) -> Table:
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
) -> tuple[Sequence[str] | None, dict[str, np.ndarray]]:
    """The names and coordinates of `count` stations.

    They are matched by name, or else by the column `index`, or else in the table's order.
    """
    table = with_site_codes(table)
    columns, named = site_columns(table), name_columns(table)
    if not columns.keys() & COORDINATES:
        raise InvalidInputError(
            f"there are no coordinates among {listing(table.header)}; head them longitude and "
            "latitude, or x and y"
        )
    placing = {name: k for name, k in columns.items() if name in (*COORDINATES, "index")}
    values = site_values(table, placing)
    if names is None:
        index = values.get("index", np.arange(len(table.lines)))
        rows = np.argsort(index)
        if len(rows) != count or index.max() - index.min() != count - 1:
            raise InvalidInputError(
                f"it lists {len(rows)} stations, and the snapshots have {count} cells without "
                "names; give a row for each cell, in their order or numbered in a column index"
            )
        names = np.array(unique_names(table, named[0]))[rows].tolist() if named else None
    else:
        if not named:
            raise InvalidInputError(
                f"no column among {listing(table.header)} names the stations; head one 'station'"
            )
        wanted = [station_key(name) for name in names]
        # Of several columns of names, such as a code and a full name, the best match counts.
        column = max(named, key=lambda k: len(set(wanted) & set(map(station_key, table.texts(k)))))
        listed = unique_names(table, column)
        known = {station_key(name): row for row, name in enumerate(listed)}
        unwanted = known.keys() - set(wanted)
        extra = [listed[row] for row in sorted(known[key] for key in unwanted)]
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
