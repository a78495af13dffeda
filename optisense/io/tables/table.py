"""A table as people save it, reduced to headings and columns."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from ..._checks import one_of
from ..._warning import warn
from ...errors import InvalidInputError
from ..atomic import as_path
from ..files import check_size, format_of, reading
from .cells import Cell, decimal_of, folded, key_of, kind_of, number_of, text_of
from .rows import Row, sheet_rows, text_rows

_SAMPLE = 200
_SUMMARY = re.compile(r"((grand )?totals?|sum(me)?|gesamt|mean|average):?", re.I)
_STATISTIC = re.compile(r"(avg|median|min|max|std|count):?", re.I)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³$€£].*|units?|-"
    r"|[kcmµ]?[mgsv]|[kcfh]|deg.*|[hk]?pa|m?bar|pp[mb]|utc|eur|usd|y+-m+-d+.*",
    re.I,
)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of cells.

    Attributes:
        header: The headings, or ``"column 1"`` and so on if there are none. A heading may be empty.
        columns: The cells below each heading.
        lines: The line, or the sheet's row, on which each row stands.
        headed: Whether the headings come from the file.
        separator: What divides a text file's cells; empty for a workbook.
        decimal: The decimal mark, if the user gave it.
    """

    header: list[str]
    columns: list[Sequence[Cell]]
    lines: Sequence[int]
    headed: bool = True
    separator: str = ""
    decimal: str | None = None

    @property
    def keys(self) -> list[str]:
        return [key_of(heading) for heading in self.header]

    def find(self, name: Any) -> int | None:
        """The column with this heading, in any letter case, with or without its unit."""
        exact = [k for k, heading in enumerate(self.header) if folded(heading) == folded(name)]
        return next(
            iter(exact or [k for k, key in enumerate(self.keys) if key == key_of(str(name))]), None
        )

    def kind(self, column: int) -> str:
        """What most of a column's filled cells hold; see `kind_of`."""
        return _usual_kind(self.columns[column])

    def texts(self, column: int) -> list[str]:
        return [text_of(cell) for cell in self.columns[column]]

    def place(self, row: int, column: int) -> str:
        """A cell as messages name it."""
        heading = self.header[column]
        where = f"column {heading!r}" if heading and self.headed else f"column {column + 1}"
        return f"{text_of(self.columns[column][row])[:60]!r} on line {self.lines[row]}, {where},"

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """These columns, shaped ``(rows, columns)``, with NaN for what is missing."""
        decimal = self.decimal or self._decimal(columns)
        values = np.empty((len(self.lines), len(columns)))
        for k, column in enumerate(columns):
            values[:, k] = _floats(self.columns[column], decimal)
        if (bad := np.argwhere(np.isinf(values))).size:
            row, column = bad[0, 0], columns[bad[0, 1]]
            other = number_of(self.columns[column][row], "," if decimal == "." else ".")
            cause, remedy = (
                "is no finite number",
                "correct it, or leave the cell empty if the value is missing",
            )
            if other is not None and np.isfinite(other):
                cause, remedy = (
                    f"is no number with the decimal mark {decimal!r}",
                    "correct it, or give decimal=",
                )
            raise InvalidInputError(f"{self.place(row, column)} {cause}; {remedy}")
        return values

    def own_decimal(self) -> str | None:
        """The decimal mark that the columns of numbers show, if they do."""
        numeric = [cells for k, cells in enumerate(self.columns) if self.kind(k) == "number"]
        return decimal_of(chain.from_iterable(numeric))[0]

    def _decimal(self, columns: Sequence[int]) -> str:
        mark, doubtful = decimal_of(chain.from_iterable(self.columns[k] for k in columns))
        if mark is None and doubtful:
            mark = self.own_decimal()
        if mark is None and doubtful and ("," in doubtful or self.separator == ";"):
            column = next(k for k in columns if doubtful in self.columns[k])
            raise InvalidInputError(
                f"{self.place(self.columns[column].index(doubtful), column)} may have a decimal "
                "mark or a thousands separator; say which the decimal mark is with decimal=',' or "
                "decimal='.'"
            )
        return mark or "."


def read_table(
    path: str | os.PathLike[str],
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    max_bytes: float | None = None,
) -> Table:
    """The table in a text file or a workbook, without titles, units, totals and empty rows."""
    one_of(decimal, "decimal", (None, ".", ","))
    path = as_path(path)
    form, separator = format_of(path), ""
    with reading(path, form):
        if form == "xlsx":
            rows = sheet_rows(path, sheet, max_bytes)
        elif form == "text":
            rows, separator = text_rows(path, encoding, decimal, max_bytes)
        else:
            raise InvalidInputError(
                f"{path} is a {form} file, not a table; give a CSV or xlsx file"
            )
        if not rows:
            raise InvalidInputError(f"{path} is empty; give a file that holds data")
        check_size(16 * len(rows) * max(len(cells) for _, cells in rows), "the table", max_bytes)
        header, start = _header([cells for _, cells in rows[:_SAMPLE]])
        body = [row for row in rows[start:] if row[1] != header]
        while body and _sums_up(body[-1][1], body[0][1]):
            warn(f"{path}: line {body.pop()[0]} sums up the table, and is left out")
        if not body:
            raise InvalidInputError("the table has a header but no rows of data; export it again")
        if separator:
            _check_lengths(body, header, separator)
        headings = [text_of(cell) for cell in header or ()]
        columns = list(zip_longest(*(cells for _, cells in body), fillvalue=""))
        pairs = [
            (heading or ("" if header else f"column {k + 1}"), cells or ("",) * len(body))
            for k, (heading, cells) in enumerate(zip_longest(headings, columns))
            # Without a header a column's place is its number, so only the margins may go.
            if heading
            or any(cell != "" for cell in cells or ())
            or (not header and 0 < k < len(columns) - 1)
        ]
        lines = [line for line, _ in body]
        return Table(
            [pair[0] for pair in pairs],
            [pair[1] for pair in pairs],
            lines,
            bool(header),
            separator,
            decimal,
        )


def table_of(frame: Any) -> Table:
    """A pandas table as one of ours. An index of names counts as a column."""
    if frame.index.name is not None or frame.index.dtype.kind == "O":
        frame = frame.reset_index(names=frame.index.name or "")
    columns: list[Sequence[Cell]] = [
        tuple(
            column.astype(float).tolist()
            if column.dtype.kind in "fiu"
            else map(str, column.fillna(""))
        )
        for _, column in frame.items()
    ]
    return Table([str(heading) for heading in frame.columns], columns, range(1, len(frame) + 1))


def _floats(cells: Sequence[Cell], decimal: str) -> list[float]:
    """A column's numbers, with infinity for what is none."""
    if decimal == "." and not any("_" in cell for cell in cells if isinstance(cell, str)):
        with suppress(ValueError):
            return [np.nan if cell == "" else float(cell) for cell in cells]
    return [np.inf if (value := number_of(cell, decimal)) is None else value for cell in cells]


def _sums_up(row: list[Cell], first: list[Cell]) -> bool:
    """Whether a row is one of totals. Among names, Max is only one more."""
    filled = [k for k, cell in enumerate(row) if cell != ""]
    return any(
        _SUMMARY.fullmatch(str(row[k]))
        or (_STATISTIC.fullmatch(str(row[k])) and k < len(first) and kind_of(first[k]) != "text")
        for k in (filled[0], filled[-1])
    )


def _usual_kind(cells: Sequence[Cell]) -> str:
    for sample in (cells[:: 1 + len(cells) // 30], cells):
        kinds = Counter(map(kind_of, sample))
        del kinds["missing"]
        if kinds:
            return max(("number", "date", "text"), key=kinds.__getitem__)
    return "missing"


def _header(rows: list[list[Cell]]) -> tuple[list[Cell] | None, int]:
    """The header, if there is one, and the number of the first row of data.

    The lower rows show what each column holds. Titles are too short to be the header, and of the
    full rows that do not fit the columns, the one with the most different headings is taken, unless
    it gives units.
    """
    lower = list(zip_longest(*rows[max(len(rows) // 2, len(rows) - 20) :], fillvalue=""))
    used = [k for k, cells in enumerate(lower) if any(cell != "" for cell in cells)]
    valued = {k: kind for k in used if (kind := _usual_kind(lower[k])) in ("number", "date")}

    def cell(row: list[Cell], k: int) -> Cell:
        return row[k] if k < len(row) else ""

    def wide(row: list[Cell]) -> bool:
        count = sum(item != "" for item in row) + (cell(row, used[0]) == "")
        return count >= min(len(used), max(3, len(used) / 2))

    def misfits(row: list[Cell]) -> tuple[list[int], int]:
        kinds = {k: kind_of(cell(row, k)) for k in valued}
        wrong = [k for k in valued if kinds[k] not in (valued[k], "missing")]
        return wrong, sum(kinds[k] == valued[k] for k in valued)

    first = next((k for k, row in enumerate(rows) if wide(row)), 0)
    top, (wrong, fitting) = rows[first], misfits(rows[first])
    counted = len(top) > 2 and [text_of(item) for item in top] == [str(k) for k in range(len(top))]
    # Stations may have numbers for names, and then only the heading of the time tells a header.
    labelled = any(
        k in wrong and not re.search(r"\d", text_of(cell(top, k))) for k in (used[0], used[-1])
    )
    labelled |= cell(top, used[0]) == "" and "" not in lower[used[0]] and _is_label(lower[used[0]])
    named = key_of(text_of(cell(top, used[0]))) in ("station", "site", "name", "id", "sensor")
    if valued and not (counted or labelled or named or (wrong and len(wrong) >= fitting)):
        while first and not misfits(rows[first - 1])[0] and misfits(rows[first - 1])[1]:
            first -= 1
        return None, first
    end = first + 1
    while (
        end < len(rows)
        and not (found := misfits(rows[end]))[1]
        and (found[0] or _is_blank(rows[end]))
    ):
        end += 1

    def merit(k: int) -> tuple[bool, int, int]:
        return k == first or not _gives_units(rows[k]), len(set(rows[k]) - {""}), k

    return rows[max(range(first, end), key=merit)], end


def _is_blank(row: list[Cell]) -> bool:
    """Whether a row has only dashes and the like, as for quantities without a unit."""
    return "" in row and all(kind_of(cell) == "missing" for cell in row)


def _gives_units(row: list[Cell]) -> bool:
    filled = [text_of(cell) for cell in row if cell != ""]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > len(filled)


def _is_label(cells: Sequence[Cell]) -> bool:
    """Whether a column is an index, which pandas and R save without a heading."""
    if _usual_kind(cells) != "number":
        return True
    values = np.array([number_of(cell, ".") for cell in cells], dtype=float)
    return bool((np.diff(values) > 0).all())


def _check_lengths(body: list[Row], header: list[Cell] | None, separator: str) -> None:
    """A row with more or fewer cells than the others may have them under the wrong headings."""
    width = len(header) if header else Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    named = max(k + 1 for k, cell in enumerate(header) if cell != "") if header else width
    for line, cells in body:
        if any(cells[width:]) or (
            len(cells) < named and (separator == " " or kind_of(cells[-1]) != "text")
        ):
            if (
                len(cells) < named
                and header
                and all(_is_remark(body, k) for k in range(len(cells), named))
            ):
                continue
            raise InvalidInputError(
                f"line {line} has {len(cells)} cells, and "
                f"{'the header has' if header else 'most lines have'} {width}; give every column "
                f"a cell, and put quotes around cells that contain {separator!r}"
            )


def _is_remark(body: list[Row], column: int) -> bool:
    return _usual_kind([cells[column] for _, cells in body[:_SAMPLE] if column < len(cells)]) in (
        "text",
        "missing",
    )
