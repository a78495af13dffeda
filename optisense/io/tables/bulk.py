"""Long, regular text tables, read by pandas.

The first lines are read cell by cell, and show the separator, the header and the columns of
numbers. pandas reads the body. At any sign that it would read a line differently, the answer is
None, and the whole file is read cell by cell.
"""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InvalidInputError
from ..files import check_size
from .cells import MISSING, Cell, decimal_of, kind_of
from .columns import Numbers
from .header import Header, find_header, sums_up, usual_kind
from .rdb import is_rdb
from .rows import CELL_BYTES, Row, rows_of_text

if TYPE_CHECKING:
    import pandas

_HEAD_LINES, _FEWEST_LINES, _HEAD_BYTES = 400, 16, 2**16
_BLOCK = 2**20
_ABSENT = {form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"}
_AS_ZEROS = bytes.maketrans(b"123456789.E", b"0000000000e")


class Bulk(NamedTuple):
    header: Header
    columns: list[Sequence[Cell]]
    lines: range
    separator: str


class _Body(NamedTuple):
    """The lines of data, from the byte `start` on. The file is never in memory as a whole."""

    path: Path
    start: int
    separator: str

    def blocks(self) -> Iterator[bytes]:
        """The text in pieces of whole lines."""
        with self.path.open("rb") as file:
            file.seek(self.start)
            while block := file.read(_BLOCK) + file.readline():
                yield block

    def parse(self, **options: object) -> pandas.DataFrame:
        import pandas

        with self.path.open("rb") as file:
            file.seek(self.start)
            return pandas.read_csv(
                file,
                sep=self.separator,
                header=None,
                skipinitialspace=True,
                keep_default_na=False,
                **options,
            )

    def cells(self, column: int, height: int) -> list[Cell]:
        texts = self.parse(usecols=[column], dtype=object, nrows=height)[column]
        return list(map(str.strip, texts.tolist()))


class _Survey(NamedTuple):
    """The body's counts of lines and separators, and its last line."""

    height: int
    separators: int
    last: bytes


def read_in_bulk(path: Path, decimal: str | None, max_bytes: float | None) -> Bulk | None:
    """The table in a UTF-8 file, if it is long and has a full row on every line."""
    check_size(path.stat().st_size, "the table", max_bytes)
    top = _first_lines(path)
    if not top or _is_odd(text := b"".join(top)):
        return None
    try:
        rows, separator = rows_of_text(text.decode("utf-8-sig"), decimal, max_bytes)
    except (UnicodeDecodeError, InvalidInputError):
        return None
    if len(rows) < _FEWEST_LINES or separator not in ",;\t|" or is_rdb(rows):
        return None
    header = find_header([cells for _, cells in rows])
    head = rows[header.end :]
    if 2 * header.end > len(rows) or len(head[0][1]) != len(header.cells or head[0][1]):
        return None
    line = head[0][0]
    body = _Body(path, sum(map(len, top[: line - 1])), separator)  # pandas skips a byte-order mark
    survey = _surveyed(body)
    columns = survey and _columns(body, survey, head, decimal, max_bytes)
    if not survey or not columns or _has_other_rows(columns, header):
        return None
    last = next(csv.reader([survey.last.decode()], delimiter=separator, skipinitialspace=True))
    if sums_up([cell.strip() for cell in last], head[0][1]):
        return None
    return Bulk(header, columns, range(line, line + survey.height), separator)


def _first_lines(path: Path) -> list[bytes]:
    """Enough lines to show the layout, or none if the file has no more than those."""
    lines, size = [], 0
    with path.open("rb") as file:
        for line in file:
            lines.append(line)
            size += len(line)
            if len(lines) >= (_FEWEST_LINES if size > _HEAD_BYTES else _HEAD_LINES):
                return lines
    return []


def _is_odd(text: bytes) -> bool:
    """Whether there are control characters that pandas reads in its own way."""
    lone_returns = b"\r" in text and text.count(b"\r") != text.count(b"\r\n")
    return lone_returns or b"\0" in text or b"\x1a" in text


def _surveyed(body: _Body) -> _Survey | None:
    breaks, separators, block = 0, 0, b""
    for block in body.blocks():
        if _is_odd(block):
            return None
        characters = np.frombuffer(block, np.uint8)
        breaks += int(np.count_nonzero(characters == ord("\n")))
        separators += int(np.count_nonzero(characters == ord(body.separator)))
    filled = block.rstrip(b"\r\n")
    height = breaks - block.count(b"\n", len(filled)) + 1
    return _Survey(height, separators, filled.rpartition(b"\n")[2])


@cache
def _rounds_correctly() -> bool:
    """Whether pandas converts long numbers as Python does, which older versions do not."""
    import pandas

    texts = [repr(math.exp(k / 3)) for k in range(-150, 150)]
    read = pandas.read_csv(io.StringIO("\n".join(texts)), header=None)[0]
    return bool(read.tolist() == list(map(float, texts)))


def _precision(body: _Body, decimal: str) -> dict[str, str]:
    """The slow conversion, if the quick one may be off in the last bit.

    Up to 15 digits and no exponent make an exact integer over an exact power of ten, whose quotient
    is rounded correctly.
    """
    if not _rounds_correctly():
        for block in body.blocks():
            shapes = block.replace(decimal.encode(), b".").translate(_AS_ZEROS)
            if b"0" * 16 in shapes or b"0e" in shapes:
                return {"float_precision": "round_trip"}
    return {}


def _columns(
    body: _Body, survey: _Survey, head: list[Row], decimal: str | None, max_bytes: float | None
) -> list[Sequence[Cell]] | None:
    width = len(head[0][1])
    if any(len(cells) != width for _, cells in head):
        return None
    samples = list(zip(*(cells for _, cells in head)))
    kinds = [_first_kind(cells) for cells in samples]
    numeric = [k for k, kind in enumerate(kinds) if kind == "number"]
    if decimal is None:
        decimal, doubtful = decimal_of(chain.from_iterable(samples[k] for k in numeric))
        if decimal is None and doubtful and ("," in doubtful or body.separator == ";"):
            return None
    decimal = decimal or "."
    # A column that starts empty is a late station, or else remarks. pandas would take True for 1.
    late = [k for k, kind in enumerate(kinds) if kind == "missing"]
    truths = late and any(re.search(b"(?i)true|false", block) for block in body.blocks())
    # Marks for missing values other than the empty cell slow pandas down, so they are tried later.
    attempts = [(numeric + late, False), (numeric + late, True)] if not truths else []
    attempts += [(numeric, True)] if late else []
    for floats, marked in attempts:
        size = 24 * len(floats) + CELL_BYTES * (width - len(floats))
        check_size(survey.height * size, "the table", max_bytes)
        try:
            frame = body.parse(
                dtype=dict.fromkeys(range(width), object) | dict.fromkeys(floats, float),
                na_values=dict.fromkeys(floats, _ABSENT) if marked else [""],
                decimal=decimal,
                **_precision(body, decimal),
            )
        except ValueError:
            continue
        columns = _checked(frame, body, survey, decimal) if frame.shape[1] == width else None
        # Numbers below a stray word may have another decimal mark than the rest.
        worded = set(range(width)) - set(floats)
        return (
            None
            if not columns or any(usual_kind(columns[k]) == "number" for k in worded)
            else columns
        )
    return None


def _first_kind(cells: Sequence[Cell]) -> str:
    """A guess is enough: pandas refuses a wrong "number", and text is looked at again."""
    return next((kind for kind in map(kind_of, cells) if kind != "missing"), "missing")


def _checked(
    frame: pandas.DataFrame, body: _Body, survey: _Survey, decimal: str
) -> list[Sequence[Cell]] | None:
    """The columns, unless pandas has skipped a line, padded one or accepted an infinity."""
    if (height := len(frame)) != survey.height:
        return None
    numeric = frame.select_dtypes("float")
    values = numeric.to_numpy().T
    if np.isinf(values).any():
        return None
    columns: dict[int, Sequence[Cell]] = {
        k: Numbers(series, decimal, partial(body.cells, k, height))
        for k, series in zip(numeric.columns, values)
    }
    separators = height * (frame.shape[1] - 1)
    for k in set(frame.columns) - set(columns):
        texts = frame[k].fillna("").tolist()
        separators += "".join(texts).count(body.separator)
        columns[k] = list(map(str.strip, texts))
    return [columns[k] for k in frame.columns] if separators == survey.separators else None


def _has_other_rows(columns: list[Sequence[Cell]], header: Header) -> bool:
    """Whether a line may be empty, a comment or the header once more."""
    empty = np.ones(len(columns[0]), dtype=bool)
    for cells in sorted(columns, key=lambda cells: not isinstance(cells, Numbers)):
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
