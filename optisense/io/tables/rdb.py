"""The tab-separated RDB files of the US Geological Survey.

Below the header stands a row of formats, such as ``5s 15s 20d 14n``. A file of several gauges may
repeat both for each gauge, with other columns.
"""

from __future__ import annotations

import re
from collections import Counter

from ..._warning import warn
from ...data.labelled import listing
from ...errors import InvalidInputError
from .cells import Cell
from .rows import Row

_FORMAT = re.compile(r"\d*[sdn]")
_SERIES = re.compile(r"\d+_(\d{5}(_\d{5})?(_cd)?)")  # the series' number, parameter and statistic
_NO_VALUE = {"ice", "eqp", "ssn", "bkw", "dis", "rat", "mnt", "fld", "dry", "pr", "tst", "zfl"}
_UNITS = {
    "00010": "degC",
    "00045": "in",
    "00060": "ft3/s",
    "00065": "ft",
    "00095": "uS/cm",
    "00300": "mg/L",
    "72019": "ft",
}
_STANDARD = {"A": -4, "E": -5, "C": -6, "M": -7, "P": -8, "AK": -9, "H": -10}
_HOURS = {"UTC": 0, "GMT": 0, "GST": 10, "ChST": 10, "SST": -11} | {
    zone + season: hours + ahead
    for zone, hours in _STANDARD.items()
    for season, ahead in (("ST", 0), ("DT", 1))
}


def is_rdb(rows: list[Row]) -> bool:
    return len(rows) > 1 and _gives_formats(rows[1][1]) and len(rows[0][1]) == len(rows[1][1])


def _gives_formats(cells: list[Cell]) -> bool:
    formats = all(_FORMAT.fullmatch(str(cell)) for cell in cells)
    return formats and len(cells) > 1 and any(len(str(cell)) > 1 for cell in cells)


def measured(heading: str) -> str:
    """A heading without the number of its series, which differs from gauge to gauge."""
    return match[1] if (match := _SERIES.fullmatch(heading)) else heading


def unit_of(heading: str) -> str:
    return _UNITS.get(measured(heading)[:5], "")


def rdb_rows(rows: list[Row]) -> tuple[list[Cell], list[Row]]:
    """One header for all gauges, and the rows of data in its order."""
    headings: dict[tuple[str, int], Cell] = {}
    keys: list[tuple[str, int]] = []
    records = []
    for (line, cells), (_, below) in zip(rows, [*rows[1:], (0, [])]):
        if _gives_formats(below):
            names = [measured(str(cell)) for cell in cells]
            keys = [(name, names[:k].count(name)) for k, name in enumerate(names)]
            for key, cell in zip(keys, cells):
                headings.setdefault(key, cell)
        elif not _gives_formats(cells) and not str(cells[0]).startswith("#"):
            if any(cells[len(keys) :]) or len(cells) < min(3, len(keys)):
                raise InvalidInputError(
                    f"line {line} has {len(cells)} cells, and its header has {len(keys)}; "
                    "export the file again"
                )
            records.append((line, _with_zone(dict(zip(keys, cells)), line)))
    body = [(line, [record.get(key, "") for key in headings]) for line, record in records]
    _blank_remarks(body, [k for k, (name, _) in enumerate(headings) if name[-1:].isdigit()])
    return list(headings.values()), body


def _with_zone(record: dict[tuple[str, int], Cell], line: int) -> dict[tuple[str, int], Cell]:
    """Clock times are local, and repeat an hour in autumn unless their zone is added."""
    zone, time = record.get(("tz_cd", 0)), str(record.get(("datetime", 0), ""))
    if zone and ":" in time:
        if zone not in _HOURS:
            raise InvalidInputError(f"the time zone {zone!r} on line {line} is unknown; use UTC")
        record["datetime", 0] = f"{time}{_HOURS[str(zone)]:+03}:00"
    return record


def _blank_remarks(body: list[Row], columns: list[int]) -> None:
    """Empty the cells that say why there is no reading, such as Ice."""
    found: Counter[Cell] = Counter()
    for _, cells in body:
        for k in columns:
            if str(cells[k]).lower() in _NO_VALUE or cells[k] == "***":
                found[cells[k]] += 1
                cells[k] = ""
    if found:
        warn(f"{found.total()} readings marked {listing(found)} are taken as missing")
