"""A table as people save it, reduced to headings and columns."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import one_of
from ..._types import Mask
from ..._warning import warn
from ...errors import InvalidInputError
from ..atomic import as_path
from ..files import check_size, format_of, reading
from .cells import Cell, decimal_of, folded, key_of, kind_of, number_of, text_of
from .header import find_header, sums_up, usual_kind
from .rows import Row, sheet_rows, text_rows

if TYPE_CHECKING:
    import pandas

_SAMPLE = 200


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

    def find(self, name: str) -> int | None:
        """The column with this heading, in any letter case, with or without its unit."""
        exact = [k for k, heading in enumerate(self.header) if folded(heading) == folded(name)]
        found = exact or [k for k, key in enumerate(self.keys) if key == key_of(str(name))]
        return found[0] if found else None

    def kind(self, column: int) -> str:
        """What most of a column's filled cells hold; see `kind_of`."""
        return usual_kind(self.columns[column])

    def texts(self, column: int) -> list[str]:
        return [text_of(cell) for cell in self.columns[column]]

    def rows(self, kept: Mask) -> Table:
        """The table with only these rows."""
        rows = np.flatnonzero(kept).tolist()
        columns: list[Sequence[Cell]] = [[cells[row] for row in rows] for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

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
            cause = "is no finite number"
            remedy = "correct it, or leave the cell empty if the value is missing"
            if other is not None and np.isfinite(other):
                cause = f"is no number with the decimal mark {decimal!r}"
                remedy = "correct it, or give decimal="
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
        header, start = find_header([cells for _, cells in rows[:_SAMPLE]])
        body = [row for row in rows[start:] if row[1] != header]
        while body and sums_up(body[-1][1], body[0][1]):
            warn(f"{path}: line {body.pop()[0]} sums up the table, and is left out")
        if not body:
            raise InvalidInputError("the table has a header but no rows of data; export it again")
        if separator:
            _check_lengths(body, header, separator)
        headings, columns = _columns(header, body)
        lines = [line for line, _ in body]
        return Table(headings, columns, lines, bool(header), separator, decimal)


def _columns(header: list[Cell] | None, body: list[Row]) -> tuple[list[str], list[Sequence[Cell]]]:
    """The headings and cells of the columns that are in use."""
    given = [text_of(cell) for cell in header or ()]
    filled = list(zip_longest(*(cells for _, cells in body), fillvalue=""))
    headings: list[str] = []
    columns: list[Sequence[Cell]] = []
    for k, (heading, cells) in enumerate(zip_longest(given, filled)):
        # Without a header a column's place is its number, so only the margins may go.
        inner = not header and 0 < k < len(filled) - 1
        if heading or inner or any(cell != "" for cell in cells or ()):
            headings.append(heading or ("" if header else f"column {k + 1}"))
            columns.append(cells or ("",) * len(body))
    return headings, columns


def table_of(frame: pandas.DataFrame) -> Table:
    """A pandas table as one of ours. An index of names counts as a column."""
    if frame.index.name is not None or frame.index.dtype.kind in "OM":
        frame = frame.reset_index(names=frame.index.name or "")
    columns: list[Sequence[Cell]] = []
    for _, column in frame.items():
        if column.dtype.kind in "fiu":
            columns.append(tuple(column.astype(float).tolist()))
        else:
            columns.append(tuple(map(str, column.astype(object).where(column.notna(), ""))))
    return Table([str(heading) for heading in frame.columns], columns, range(1, len(frame) + 1))


def _floats(cells: Sequence[Cell], decimal: str) -> list[float]:
    """A column's numbers, with infinity for what is none."""
    if decimal == "." and not any("_" in cell for cell in cells if isinstance(cell, str)):
        with suppress(ValueError):
            return [np.nan if cell == "" else float(cell) for cell in cells]
    return [np.inf if (value := number_of(cell, decimal)) is None else value for cell in cells]


def _check_lengths(body: list[Row], header: list[Cell] | None, separator: str) -> None:
    """A row with more or fewer cells than the others may have them under the wrong headings."""
    width = len(header) if header else Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    named = max(k + 1 for k, cell in enumerate(header) if cell != "") if header else width
    for line, cells in body:
        short = len(cells) < named
        if any(cells[width:]) or (short and (separator == " " or kind_of(cells[-1]) != "text")):
            # A row may leave out the remarks at its end.
            if short and header and all(_is_remark(body, k) for k in range(len(cells), named)):
                continue
            raise InvalidInputError(
                f"line {line} has {len(cells)} cells, and "
                f"{'the header has' if header else 'most lines have'} {width}; give every column "
                f"a cell, and put quotes around cells that contain {separator!r}"
            )


def _is_remark(body: list[Row], column: int) -> bool:
    sample = [cells[column] for _, cells in body[:_SAMPLE] if column < len(cells)]
    return usual_kind(sample) in ("text", "missing")
