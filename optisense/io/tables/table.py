"""A table as people save it, reduced to headings and columns."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, zip_longest
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import one_of
from ..._types import Mask
from ..._warning import warn
from ...errors import InvalidInputError
from ..atomic import as_path
from ..files import check_size, format_of, reading
from .bulk import read_in_bulk
from .cells import Cell, decimal_of, folded, key_of, kind_of, number_of, text_of
from .columns import Numbers, taken
from .header import Header, find_header, is_unit, sums_up, usual_kind
from .rdb import is_rdb, rdb_rows, unit_of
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
        units: The row of units below the headings, if there is one.
    """

    header: list[str]
    columns: list[Sequence[Cell]]
    lines: Sequence[int]
    headed: bool = True
    separator: str = ""
    decimal: str | None = None
    units: Sequence[str] = ()

    @cached_property
    def keys(self) -> list[str]:
        return [key_of(heading) for heading in self.header]

    def find(self, name: str) -> int | None:
        """The column with this heading, in any letter case, with or without its unit."""
        exact = [k for k, heading in enumerate(self.header) if folded(heading) == folded(name)]
        found = exact or [k for k, key in enumerate(self.keys) if key == key_of(str(name))]
        return found[0] if found else None

    def kind(self, column: int) -> str:
        """What most of a column's filled cells hold; see `kind_of`."""
        if isinstance(cells := self.columns[column], Numbers):
            return cells.kind
        return usual_kind(cells)

    def texts(self, column: int) -> list[str]:
        cells = self.columns[column]
        texts = {cell: text_of(cell) for cell in set(cells)}
        return [texts[cell] for cell in cells]

    def unit(self, column: int) -> str:
        """A column's unit, from the row of units or the brackets in its heading, or else empty."""
        if column < len(self.units) and kind_of(self.units[column]) != "missing":
            return re.sub(r"^[(\[](.*)[)\]]$", r"\1", self.units[column])
        match = re.search(r"[(\[]([^()\[\]]+)[)\]]$", self.header[column])
        return match[1] if match and is_unit(match[1]) else ""

    def rows(self, kept: Mask) -> Table:
        """The table with only these rows."""
        rows = np.flatnonzero(kept).tolist()
        columns = [taken(cells, rows) for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def place(self, row: int, column: int) -> str:
        """A cell as messages name it."""
        heading = self.header[column]
        where = f"column {heading!r}" if heading and self.headed else f"column {column + 1}"
        return f"{text_of(self.columns[column][row])[:60]!r} on line {self.lines[row]}, {where},"

    def floats(self, column: int, decimal: str | None = None) -> np.ndarray:
        """One column's numbers, with infinity for a cell that is none."""
        if isinstance(cells := self.columns[column], Numbers):
            return cells.values
        return np.array(_floats(cells, decimal or self.decimal or decimal_of(cells)[0] or "."))

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """These columns, shaped ``(rows, columns)``, with NaN for what is missing."""
        decimal = self.decimal or self._decimal(columns)
        values = np.empty((len(self.lines), len(columns)))
        # A few columns at a time are copied across the rows much faster than one by one.
        for k in range(0, len(columns), 16):
            block = [self.floats(column, decimal) for column in columns[k : k + 16]]
            values[:, k : k + 16] = np.transpose(block)
        if np.isinf(values).any():
            bad = np.argwhere(np.isinf(values))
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
        read = [cells for k in columns if isinstance(cells := self.columns[k], Numbers)]
        if read and (len(read) == len(columns) or self.separator):
            return read[0].decimal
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
        if form == "text" and encoding is None and (bulk := read_in_bulk(path, decimal, max_bytes)):
            return _table(*bulk, decimal)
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
        if is_rdb(rows):
            names, body = rdb_rows(rows)
            header = Header(names, 2, [unit_of(str(name)) for name in names])
        else:
            header = find_header([cells for _, cells in rows[:_SAMPLE]])
            above = [cells for _, cells in rows[: header.end]] if header.cells else []
            body = [row for row in rows[header.end :] if row[1] not in above]
        while body and sums_up(body[-1][1], body[0][1]):
            warn(f"{path}: line {body.pop()[0]} sums up the table, and is left out")
        if not body:
            raise InvalidInputError("the table has a header but no rows of data; export it again")
        if separator:
            _check_lengths(body, header.cells, separator)
        columns = list(zip_longest(*(cells for _, cells in body), fillvalue=""))
        return _table(header, columns, [line for line, _ in body], separator, decimal)


def _table(
    header: Header,
    filled: Sequence[Sequence[Cell]],
    lines: Sequence[int],
    separator: str,
    decimal: str | None,
) -> Table:
    """The table of those columns that are in use."""
    headed = bool(header.cells)
    given = [text_of(cell) for cell in header.cells or ()]
    headings: list[str] = []
    columns: list[Sequence[Cell]] = []
    units: list[str] = []
    for k, (heading, cells, unit) in enumerate(zip_longest(given, filled, header.units)):
        # Without a header a column's place is its number, so only the margins may go.
        inner = not headed and 0 < k < len(filled) - 1
        if heading or inner or _has_content(cells or ()):
            headings.append(heading or ("" if headed else f"column {k + 1}"))
            columns.append(cells or ("",) * len(lines))
            units.append(text_of(unit or ""))
    return Table(headings, columns, lines, headed, separator, decimal, units)


def _has_content(cells: Sequence[Cell]) -> bool:
    if isinstance(cells, Numbers) and cells.kind == "number":
        return True
    return any(cell != "" for cell in cells)


def table_of(frame: pandas.DataFrame) -> Table:
    """A pandas table as one of ours. An index of names or dates counts as a column."""
    if frame.index.nlevels > 1:
        frame = frame.reset_index()
    elif frame.index.name is not None or frame.index.dtype.kind in "OM":
        frame = frame.reset_index(names=frame.index.name or "")
    columns: list[Sequence[Cell]] = []
    for _, column in frame.items():
        if column.dtype.kind in "fiu":
            values = column.to_numpy(float, na_value=np.nan)
            columns.append(Numbers(values, ".", values.tolist))
        else:
            columns.append(column.astype(str).where(column.notna(), "").tolist())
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
