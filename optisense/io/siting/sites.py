"""Tables of sites: which column holds what, and whether its values are valid."""

from __future__ import annotations

import dataclasses
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Mask
from ...data.labelled import listing
from ...errors import InvalidInputError
from ..atomic import as_path
from ..files import reading
from ..tables.cells import folded
from ..tables.table import Table, read_table

if TYPE_CHECKING:
    import pandas

COORDINATES = ("x", "y", "z", "longitude", "latitude")

_THING = "(station|site|sensor|location|point|gauge|standort)"
_PLACE = "(station|site|location|gauge|standort)"
SITE_CODE = f"(aqs_|monitoring_)?{_PLACE}_?(id|code|no|nr|num|number)|stn"
SITE_LABEL = f"{_THING}(_?(name|label))?"
_NAMES = (
    f"{_THING}s?",
    f"{_THING}_?(name|label)",
    "names?|label",
    f"{_THING}?_?(id|code|no|nr|number)|stn|{SITE_CODE}",
    "station_nm|local_site_name",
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
_AGENCY_SPELLINGS = {
    "longitude": f"({_THING}|dec|decimal|gps|coordinates)_?(lon|long|lng|longitude)(_va)?",
    "latitude": f"({_THING}|dec|decimal|gps|coordinates)_?(lat|latitude)(_va)?",
}
_VERTICAL = "depth|height|altitude|elevation"


def read_sites(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pandas.DataFrame:
    """Candidate sites from a CSV or xlsx file, as a pandas DataFrame with a row per site.

    It has those of the columns `name`, `index`, `x`, `y`, `z`, `longitude`, `latitude`, `price` and
    `noise_variance` that the file has under any of their usual headings. A standard deviation is
    squared.

    Args:
        path: The file.
        sheet: The name or zero-based number of a workbook's sheet, if several hold tables.
        encoding: The code page of a text file that is not Unicode.
        decimal: ``"."`` or ``","``, if the numbers leave it open.

    Examples:
        >>> import optisense as osn
        >>> with open("sites.csv", "w") as file:
        ...     print("Station,Lon,Lat,Cost", file=file)
        ...     print("Valentia,-10.25,51.93,900", file=file)
        ...     print("Dublin,-6.25,53.43,400", file=file)
        >>> osn.read_sites("sites.csv")
               name  longitude  latitude  price
        0  Valentia     -10.25     51.93  900.0
        1    Dublin      -6.25     53.43  400.0
    """
    import pandas

    path = as_path(path)
    table = with_site_codes(read_table(path, sheet, encoding, decimal))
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
        sites: dict[str, ArrayLike] = {}
        if named := name_columns(table):
            telling = [k for k in named if _tells_apart(table.texts(k))]
            sites["name"] = unique_names(table, (telling or named)[0])
        sites |= site_values(table, columns)
        if not sites:
            raise InvalidInputError(
                f"no column is known among {listing(table.header)}; head them name, index, x, y, "
                "z, longitude, latitude, price, noise_variance or noise_std"
            )
        return pandas.DataFrame(sites)


def _tells_apart(names: list[str]) -> bool:
    return "" not in names and len(set(map(folded, names))) == len(names)


def with_site_codes(table: Table) -> Table:
    """The table with a column ``station``, if it has the EPA's state, county and site numbers.

    A site's number is unique only within its county.
    """
    parts = [_headed(table, key) for key in ("state_code", "county_code", "site_num(ber)?")]
    if not all(parts) or "station" in table.keys:
        return table
    rows = zip(*(table.texts(found[0]) for found in parts))
    codes = [f"{state:0>2}-{county:0>3}-{site:0>4}" for state, county, site in rows]
    header, columns = [*table.header, "station"], [*table.columns, codes]
    return dataclasses.replace(table, header=header, columns=columns)


def coordinate_columns(table: Table) -> dict[str, int]:
    return {name: k for name, k in site_columns(table).items() if name in COORDINATES}


def name_columns(table: Table) -> list[int]:
    """The columns that may name the sites, the likeliest first."""
    found = [k for names in _NAMES for k, key in enumerate(table.keys) if re.fullmatch(names, key)]
    # Failing those, a first column of distinct texts will do, whatever its heading.
    if found:
        return found
    unknown = table.headed and 0 not in site_columns(table).values() and table.kind(0) == "text"
    return [0] if unknown and len(set(table.columns[0])) == len(table.lines) else []


def site_columns(table: Table) -> dict[str, int]:
    """The columns of numbers about sites, by their normal names."""
    columns = {}
    for name, spellings in _SPELLINGS.items():
        found = _headed(table, spellings)
        if not found and name in _AGENCY_SPELLINGS:
            found = _headed(table, _AGENCY_SPELLINGS[name])
        if len(found) > 1:
            several = listing(table.header[k] for k in found)
            raise InvalidInputError(
                f"the columns {several} all give the {name}; remove or rename all but one"
            )
        if found:
            columns[name] = found[0]
    # Height is the position on a mast or in a borehole. On a map, altitude is no position.
    if not columns.keys() & COORDINATES and (vertical := _headed(table, _VERTICAL)):
        columns["z"] = vertical[0]
    return columns


def _headed(table: Table, spellings: str) -> list[int]:
    """The columns with one of these headings, with or without a unit."""
    pattern = re.compile(f"({spellings}){_UNIT}")
    return [k for k, key in enumerate(table.keys) if pattern.fullmatch(key)]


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
        for broken, rule in _rules(name, values):
            if broken.any():
                place = table.place(int(np.argmax(broken)), columns[name])
                raise InvalidInputError(f"{place} {rule}")
    if "index" in found:
        _require_unique(table, columns["index"], found["index"].tolist())
        found["index"] = found["index"].astype(np.int64)
    if "deviation" in found:
        found["noise_variance"] = found.pop("deviation") ** 2
    return found


def _rules(name: str, values: np.ndarray) -> Iterator[tuple[Mask, str]]:
    """For each rule about this column, the rows that break it and what to tell the user."""
    yield np.isnan(values), "is missing; fill it in, or remove the line"
    if name == "index":
        yield (values < 0) | (values % 1 != 0), "must be a whole number from 0 up"
    elif name == "price":
        yield values < 0, "must not be negative"
    elif name in ("noise_variance", "deviation"):
        yield values <= 0, "must be positive"
    elif name in ("latitude", "longitude"):
        limit = 90 if name == "latitude" else 360
        yield abs(values) > limit, f"is no {name} in degrees; head other coordinates x and y"


def unique_names(table: Table, column: int) -> list[str]:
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
