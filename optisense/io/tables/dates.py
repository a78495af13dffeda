"""The times of a table's rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._types import Mask
from ..._warning import warn
from ...data.labelled import listing
from ...errors import InvalidInputError
from .cells import DATE, Cell
from .table import Table

_TIME = re.compile(
    r"(.*_)?(times?|dates?|datetime|timestamp|datum|zeit"
    r"|uhrzeit|zeitstempel|fecha|temps|tiempo)(_.*)?"
)
_COUNTER = re.compile(
    r"t|t_m?s|(time)?step|snapshot|frame|sample|index|unnamed_0"
    r"|epoch|elapsed|seconds|minutes|hours|days|week|doy"
)
_PARTS = {  # the headings, and the largest value
    "year": ("year|yr|yyyy|yy|jahr", 9999),
    "month": ("month|mon|mo|monat", 12),
    "day": ("day|dy|dd|tag", 31),
    "hour": ("hour|hr|hh|stunde", 24),
    "minute": ("minute|min", 59),
    "second": ("second|sec", 60),
}
_UNIVERSAL = re.compile(r".*(utc|gmt)")
_CHANNEL = re.compile(r".*[(\[][\d, ]+[)\]]")  # a logger's T(2) is a probe, and no time
_EDITED = re.compile(r".*(last_change|modified|updated|time_zone).*")
_ISO = re.compile(r"0000-00-00([T ]00:00(:00(\.0{1,6})?)?(Z|[-+]00:00)?)?")
_AS_ZEROS = str.maketrans("123456789", "0" * 9)
_LOCAL = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d),?(.*)")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.I)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


def time_columns(table: Table) -> list[int]:
    """The columns that tell the time.

    A station may be called T or HR, so such headings count only over fitting values.
    """
    found = set(_parts(table).values())
    for k, key in enumerate(table.keys):
        kind = table.kind(k)
        if kind != "date" and _CHANNEL.fullmatch(table.header[k]):
            continue
        if kind == "date" or _TIME.fullmatch(key):
            found.add(k)
        elif kind == "number" and (_COUNTER.fullmatch(key) or (k == 0 and not key)):
            steps = np.diff(table.numbers([k])[:, 0])
            if k == 0 or (steps >= 0).all() or (steps <= 0).all():
                found.add(k)
    return sorted(found)


def _parts(table: Table) -> dict[str, int]:
    parts = {}
    for part, (names, most) in _PARTS.items():
        for k in (k for k, key in enumerate(table.keys) if re.fullmatch(names, key)):
            # An abbreviation counts only over whole numbers in the part's range.
            if table.keys[k] == part or _counts_to(table, k, most):
                parts[part] = k
    return parts


def _counts_to(table: Table, column: int, most: int) -> bool:
    if table.kind(column) != "number":
        return False
    return bool(np.isin(table.numbers([column]), range(most + 1)).all())


def row_times(
    table: Table, columns: list[int], chosen: int | None, dayfirst: bool | None
) -> np.ndarray:
    """Dates or numbers from the `chosen` column, or else from what `columns` say together."""
    parts = {part: k for part, k in _parts(table).items() if k in columns}
    columns = _one_clock(table, columns, chosen)
    clocks = [k for k in columns if _is_clock(table, k)]
    rest = [k for k in columns if k not in clocks and k not in parts.values()]
    dates = [k for k in rest if table.kind(k) == "date"]
    if chosen is not None:
        rest = [chosen]
    elif not dates and {"year", "month"} <= parts.keys():
        rest = []
    else:
        counters = ("", "index", "unnamed_0", "sample", "step")
        measured = [k for k in rest if table.keys[k] not in counters]
        rest = dates or measured or rest or clocks or list(parts.values())
    if len(rest) > 1:
        raise InvalidInputError(
            f"several columns look like time ({listing(table.header[k] for k in rest)}); name one "
            "with time_dim="
        )
    times = column_times(table, rest[0], dayfirst) if rest else _from_parts(table, parts)
    if rest and rest[0] in clocks:  # with no date, the clock starts again at midnight
        times = times + 86400 * np.cumsum(np.diff(times, prepend=times[0]) < -43200)
    if times.dtype.kind == "M" and (times == times.astype("M8[D]")).all():
        # The dates are whole days, so the time of day may stand in other columns.
        within = [column_times(table, k, dayfirst) for k in clocks[:1]]
        within = within or [
            _filled(table, parts[part]) * unit
            for part, unit in _SECONDS.items()
            if {"hour", part} <= parts.keys()
        ]
        times = times + np.round(1e6 * sum(within, np.zeros(len(times)))).astype("m8[us]")
    return times


def _is_clock(table: Table, column: int) -> bool:
    return table.kind(column) != "number" and bool(_CLOCK.fullmatch(str(table.columns[column][0])))


def _one_clock(table: Table, columns: list[int], chosen: int | None) -> list[int]:
    """Of local and universal times, the universal ones, unless a local one is chosen.

    The date on which a row was last edited is no time of a reading.
    """
    columns = [k for k in columns if k == chosen or not _EDITED.fullmatch(table.keys[k])] or columns
    universal = [k for k in columns if _UNIVERSAL.fullmatch(table.keys[k])]
    if not any(table.kind(k) == "date" and not _is_clock(table, k) for k in universal):
        return columns
    local = [k for k in columns if k not in universal]
    if chosen in local:
        return local
    return universal if any("local" in table.keys[k] for k in local) else columns


def _filled(table: Table, column: int) -> np.ndarray:
    values = table.numbers([column])[:, 0]
    _require(table, column, ~np.isnan(values))
    return values


def _require(table: Table, column: int, valid: Mask | list[bool]) -> None:
    if not np.all(valid):
        raise InvalidInputError(
            f"{table.place(int(np.argmin(valid)), column)} is no date or time; write it like "
            "2024-01-31 13:00, remove the line, or name another column with time_dim="
        )


def _from_parts(table: Table, parts: dict[str, int]) -> np.ndarray:
    import pandas

    year = _filled(table, parts["year"])
    if table.kind(parts["month"]) == "text":
        names = pandas.Series(table.texts(parts["month"])).str[:3]
        month = pandas.to_datetime(names, format="%b", errors="coerce").dt.month.to_numpy()
    else:
        month = _filled(table, parts["month"])
    _require(table, parts["month"], np.isin(month, range(1, 13)))
    # Years of two digits run from 1950 to 2049, and NumPy counts months from 1970.
    year = np.where(year < 100, year + np.where(year < 50, 2000, 1900), year)
    months = (12 * (year - 1970) + month - 1).astype(int).astype("M8[M]")
    day = _filled(table, parts["day"]).astype(int) if "day" in parts else 1
    days = months.astype("M8[D]") + (day - 1)
    _require(table, parts.get("day", 0), days.astype("M8[M]") == months)
    return days.astype("M8[us]")


def column_times(table: Table, column: int, dayfirst: bool | None) -> np.ndarray:
    """One column as dates, in UTC if it gives zones, or as numbers; a time of day is in seconds."""
    import pandas

    if table.kind(column) == "number":
        return _numbered(table, column, dayfirst)
    cells = table.columns[column]
    if (times := _iso_times(cells)) is not None:
        return times
    # A long table repeats each time for every station, and it is read only once.
    which = pandas.factorize(np.array(cells, dtype=object), use_na_sentinel=False)[0]
    first = ~pandas.Series(which).duplicated().to_numpy()
    alone = replace(table, header=[table.header[column]], columns=[cells])
    distinct = (alone.rows(first), 0) if table.headed and alone.header[0] else None
    return _written(*distinct, dayfirst)[which] if distinct else _written(table, column, dayfirst)


def _iso_times(cells: Sequence[Cell]) -> np.ndarray | None:
    """The dates, if all are valid and written in one and the same ISO form."""
    import pandas

    form = str(cells[0]).translate(_AS_ZEROS)
    if not _ISO.fullmatch(form):
        return None
    if "\n".join(map(str, cells)).translate(_AS_ZEROS) + "\n" != (form + "\n") * len(cells):
        return None
    texts = np.array(cells, dtype=object)
    dates = pandas.to_datetime(texts, format="ISO8601", utc=True, errors="coerce", cache=False)
    return None if dates.hasnans else dates.tz_localize(None).to_numpy("M8[us]")


def _written(table: Table, column: int, dayfirst: bool | None) -> np.ndarray:
    """Dates or times of day, however they are written."""
    import pandas

    texts = table.texts(column)
    if _CLOCK.fullmatch(texts[0]):
        clocks = [_CLOCK.fullmatch(text) for text in texts]
        _require(table, column, [clock is not None for clock in clocks])
        return np.array([_seconds(*clock.groups()) for clock in clocks if clock])
    _require(table, column, [DATE.fullmatch(text) is not None for text in texts])
    series = pandas.Series(_year_first(table, column, texts, dayfirst))
    # pandas refuses 24:00, which is 00:00 of the next day.
    midnight = series.str.contains(r"[T ]24:00")
    series = series.str.replace(r"([T ])24:00", r"\g<1>00:00", regex=True)
    times = np.full(len(texts), "NaT", dtype="M8[us]")
    for form in ("ISO8601", "%b-%y", "%b %y", "mixed"):
        left = np.isnat(times)
        parsed = pandas.to_datetime(series[left], format=form, utc=True, errors="coerce")
        times[left] = parsed.dt.tz_localize(None).to_numpy("M8[us]")
    _require(table, column, ~np.isnat(times))
    return times + midnight.to_numpy(int).astype("m8[D]")


def _seconds(hour: str, minute: str, second: str | None, half: str | None) -> float:
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    return 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))


def _numbered(table: Table, column: int, dayfirst: bool | None) -> np.ndarray:
    """Numbers stay numbers, unless they are dates like 20240131 or a spreadsheet's day counts."""
    import pandas

    values, key = _filled(table, column), table.keys[column]
    if values.min() < 100:
        return values
    texts = table.texts(column)
    width = len(texts[0])
    form = _COMPACT.get(width)
    compact = (len(text) == width and text.isdigit() and "18" <= text[:2] <= "21" for text in texts)
    if form and all(compact):
        dates = pandas.to_datetime(texts, format=form, errors="coerce")
        if not dates.hasnans:
            return dates.to_numpy("M8[us]")
    dated = re.search("date|datum|fecha|yymmdd", key) or table.unit(column) == "TS"
    six = dated and all(len(text) == 6 and text.isdigit() for text in texts)
    if six and (days := _six_digits(texts, table.header[column], dayfirst)) is not None:
        return days
    # Spreadsheets count days from 30 December 1899, so these are the years 1927 to 2119.
    if dated and values.min() > 10_000 and values.max() < 80_000:
        return np.datetime64("1899-12-30", "us") + np.round(86400 * values).astype("m8[s]")
    return values


def _six_digits(texts: list[str], heading: str, dayfirst: bool | None) -> np.ndarray | None:
    """Dates like 950601, in the order of year, month and day that keeps them closest together."""
    import pandas

    orders = {None: ["yymmdd", "ddmmyy", "mmddyy"], True: ["ddmmyy"], False: ["yymmdd", "mmddyy"]}
    fitting = {}
    for order in orders[dayfirst]:
        y, m, d = map(order.index, "ymd")
        full = [
            ("20" if text[y] < "5" else "19") + text[y : y + 2] + text[m : m + 2] + text[d : d + 2]
            for text in texts
        ]
        dates = pandas.to_datetime(full, format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            fitting[order] = dates.to_numpy("M8[us]")
    if not fitting:
        return None
    best = min(fitting, key=lambda order: np.ptp(fitting[order]))
    if len(fitting) > 1:
        warn(f"the dates in {heading!r} are read as {best}; if that is wrong, give dayfirst=")
    return fitting[best]


def _year_first(table: Table, column: int, texts: list[str], dayfirst: bool | None) -> list[str]:
    """Dates like 31/01/2024 rewritten as 2024-01-31, all in the one order that fits them."""
    local = {row: match for row, text in enumerate(texts) if (match := _LOCAL.fullmatch(text))}
    if dayfirst is None:
        # A number over 12 can only be the day, and dates with dots have the day first.
        telling = [int(m[1]) > 12 for m in local.values() if max(int(m[1]), int(m[3])) > 12]
        doubtful = [row for row, m in local.items() if int(m[1]) != int(m[3]) and m[2] != "."]
        if doubtful and not telling:
            raise InvalidInputError(
                f"{table.place(doubtful[0], column)} may have the day or the month first; say "
                "which with dayfirst=True or dayfirst=False"
            )
        dayfirst = telling[0] if telling else True
    texts = list(texts)
    for row, match in local.items():
        day, month = map(int, match.group(1, 3) if dayfirst else match.group(3, 1))
        if month > 12:
            raise InvalidInputError(
                f"{table.place(row, column)} is no date with the {'day' if dayfirst else 'month'} "
                "first; write all dates in one order, and give it with dayfirst="
            )
        year = int(match[4])
        if len(match[4]) == 2:
            year += 2000 if year < 50 else 1900
        texts[row] = f"{year:04}-{month:02}-{day:02}{match[5]}"
    return texts
