"""Long, regular text tables, read by pandas.

The first lines are read cell by cell, and show the separator, the header and the columns of
numbers. pandas reads the body. At any sign that it would read a line differently, the answer is
None, and the whole file is read cell by cell.
"""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InvalidInputError
from ..files import check_size
from .cells import MISSING, Cell, decimal_of
from .columns import Numbers
from .header import Header, find_header, sums_up, usual_kind
from .rdb import is_rdb
from .rows import CELL_BYTES, Row, rows_of_text

if TYPE_CHECKING:
    import pandas

_HEAD_LINES, _FEWEST_LINES, _HEAD_BYTES = 400, 16, 2**17
_BLOCK = 2**20
_ABSENT = {form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"}
_AS_ZEROS = bytes.maketrans(b"123456789.E", b"0000000000e")


class Bulk(NamedTuple):
    header: Header
    columns: list[Sequence[Cell]]
    lines: range
    separator: str


class _Body(NamedTuple):
    """The lines of data, which lie between the bytes `start` and `end`."""

    data: bytes
    start: int
    end: int
    separator: str

    def count(self, text: str) -> int:
        return self.data.count(text.encode(), self.start, self.end)

    def parse(self, **options: object) -> pandas.DataFrame:
        import pandas

        source = io.BytesIO(self.data)
        source.seek(self.start)
        return pandas.read_csv(
            source,
            sep=self.separator,
            header=None,
            skipinitialspace=True,
            keep_default_na=False,
            **options,
        )

    def cells(self, column: int) -> list[Cell]:
        return _stripped(self.parse(usecols=[column], dtype=object)[column])

    def has_long_numbers(self, decimal: str) -> bool:
        """Whether pandas' quick conversion may be off in the last bit.

        Up to 15 digits and no exponent make an exact integer over an exact power of ten, whose
        quotient is rounded correctly (Clinger, "How to read floating point numbers accurately",
        PLDI).
        """
        for start in range(self.start, self.end, _BLOCK):
            block = self.data[start : start + _BLOCK + 16]
            block = block.replace(decimal.encode(), b".").translate(_AS_ZEROS)
            if b"0" * 16 in block or (b"e" in block and b"0e" in block):
                return True
        return False


def read_in_bulk(path: Path, decimal: str | None, max_bytes: float | None) -> Bulk | None:
    """The table in a UTF-8 file, if it is long and has a full row on every line."""
    check_size(2 * path.stat().st_size, "the table", max_bytes)
    data = path.read_bytes()
    starts = _line_starts(data)
    lone_returns = b"\r" in data and data.count(b"\r") != data.count(b"\r\n")
    if starts is None or lone_returns or b"\0" in data or b"\x1a" in data:
        return None
    try:
        rows, separator = rows_of_text(data[: starts[-1]].decode("utf-8-sig"), decimal, max_bytes)
    except (UnicodeDecodeError, InvalidInputError):
        return None
    if len(rows) < _FEWEST_LINES or separator not in ",;\t|" or is_rdb(rows):
        return None
    header = find_header([cells for _, cells in rows])
    head = rows[header.end :]
    if 2 * header.end > len(rows) or len(head[0][1]) != len(header.cells or head[0][1]):
        return None
    end = len(data)
    while data[end - 1] in b"\r\n":
        end -= 1
    body = _Body(data, starts[head[0][0] - 1], end, separator)
    lines = range(head[0][0], head[0][0] + body.count("\n") + 1)
    columns = _columns(body, head, len(lines), decimal, max_bytes)
    if columns is None or _has_other_rows(columns, header):
        return None
    last = data[data.rfind(b"\n", 0, end) + 1 : end].decode().split(separator)
    if sums_up([cell.strip().strip('"') for cell in last], head[0][1]):
        return None
    return Bulk(header, columns, lines, separator)


def _line_starts(data: bytes) -> list[int] | None:
    """Where the first lines start, or None if they are the whole file."""
    starts = [len(codecs.BOM_UTF8) if data.startswith(codecs.BOM_UTF8) else 0]
    while len(starts) <= _FEWEST_LINES or (len(starts) <= _HEAD_LINES and starts[-1] < _HEAD_BYTES):
        starts.append(data.find(b"\n", starts[-1]) + 1)
        if not starts[-1]:
            return None
    return starts


def _columns(
    body: _Body, head: list[Row], height: int, decimal: str | None, max_bytes: float | None
) -> list[Sequence[Cell]] | None:
    width = len(head[0][1])
    if any(len(cells) != width for _, cells in head):
        return None
    samples = list(zip(*(cells for _, cells in head)))
    kinds = [usual_kind(cells[:5] if any(cells[:5]) else cells) for cells in samples]
    numeric = [k for k, kind in enumerate(kinds) if kind == "number"]
    if decimal is None:
        decimal, doubtful = decimal_of(chain.from_iterable(samples[k] for k in numeric))
        if decimal is None and doubtful and ("," in doubtful or body.separator == ";"):
            return None
    decimal = decimal or "."
    # A column that starts empty is a late station, or else remarks. pandas would take True for 1.
    late = [k for k, kind in enumerate(kinds) if kind == "missing"]
    truths = late and any(word in body.data for word in (b"rue", b"RUE", b"alse", b"ALSE"))
    precision = "round_trip" if body.has_long_numbers(decimal) else None
    for floats in [numeric + late, numeric] if late and not truths else [numeric]:
        size = 24 * len(floats) + CELL_BYTES * (width - len(floats))
        check_size(len(body.data) + height * size, "the table", max_bytes)
        try:
            frame = body.parse(
                dtype=dict.fromkeys(range(width), object) | dict.fromkeys(floats, float),
                na_values=dict.fromkeys(floats, _absent(body)),
                decimal=decimal,
                float_precision=precision,
            )
        except ValueError:
            continue
        return _checked(frame, body, height, decimal) if frame.shape == (height, width) else None
    return None


def _absent(body: _Body) -> list[str]:
    """The marks for missing values that can occur. pandas prepares them anew for each column."""
    letters = {letter for letter in set("".join(_ABSENT)) if letter.encode() in body.data}
    return [word for word in _ABSENT if set(word) <= letters]


def _checked(
    frame: pandas.DataFrame, body: _Body, height: int, decimal: str
) -> list[Sequence[Cell]] | None:
    """The columns, unless pandas has padded a short line or accepted an infinity."""
    columns: list[Sequence[Cell]] = []
    separators = height * (frame.shape[1] - 1)
    for k, column in frame.items():
        values = column.to_numpy()
        if values.dtype.kind != "f":
            separators += "".join(values).count(body.separator)
            columns.append(_stripped(column))
        elif np.isinf(values).any():
            return None
        else:
            columns.append(Numbers(values, decimal, partial(body.cells, k)))
    return columns if separators == body.count(body.separator) else None


def _stripped(column: pandas.Series) -> list[Cell]:
    return list(map(str.strip, column.tolist()))


def _has_other_rows(columns: list[Sequence[Cell]], header: Header) -> bool:
    """Whether a line may be empty, a comment or the header once more."""
    empty = np.ones(len(columns[0]), dtype=bool)
    for cells in columns:
        empty &= np.isnan(cells.values) if isinstance(cells, Numbers) else _equal(cells, "")
        if not empty.any():
            break
    first = columns[0]
    if isinstance(first, Numbers):
        return bool(empty.any())
    marks = "\n" + "\n".join(first)  # type: ignore[arg-type]
    if empty.any() or re.search(r"\n([#%`]|sep=)", marks, re.I):
        return True
    return header.cells is not None and header.cells[0] in first


def _equal(cells: Sequence[Cell], text: str) -> np.ndarray:
    return np.array(cells, dtype=object) == text
