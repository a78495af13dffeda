"""The rows of a text file or a workbook, before any is taken for a header or a number."""

from __future__ import annotations

import codecs
import csv
import datetime
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..._warning import warn
from ...data.labelled import listing
from ...errors import InvalidInputError
from ..files import check_size
from .cells import Cell, kind_of
from .workbook import Sheet, sheets_of

Row = tuple[int, list[Cell]]  # the line's number, and its cells

CELL_BYTES = 80  # a short Python string, and the references to it
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SEPARATORS = "\t;|, "
_SAMPLE = 200


def text_rows(
    path: Path, encoding: str | None, decimal: str | None, max_bytes: float | None
) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator, with a space for any run of blanks."""
    check_size(8 * path.stat().st_size, "the table", max_bytes)
    return rows_of_text(_decode(path, encoding), decimal, max_bytes)


def rows_of_text(text: str, decimal: str | None, max_bytes: float | None) -> tuple[list[Row], str]:
    """As `text_rows`, for a file that is decoded already."""
    n_cells = max(map(text.count, _SEPARATORS[:-1])) + text.count("\n")
    check_size(CELL_BYTES * n_cells, "the table", max_bytes)
    # Old DOS programs end a file with Ctrl-Z.
    lines = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").split("\n")
    separator, comment = "", None
    for number, line in enumerate(lines):
        if declared := re.fullmatch(r'"?sep=(.)"?\W*', line, re.I):
            separator, lines[number] = declared[1], ""
        elif _is_comment(line, number):
            if line[0] != "`" and not any(lines[:number]):
                comment = number, line.lstrip("#% ")
            lines[number] = ""
    separator = separator or _separator([line for line in lines if line.strip()][:_SAMPLE], decimal)
    if separator == " ":
        check_size(CELL_BYTES * sum(len(line.split()) for line in lines), "the table", max_bytes)
    rows = list(_split(lines, separator))
    if comment and rows:  # numpy.savetxt writes its header as a comment
        header = next(_split([comment[1]], separator), (0, []))[1]
        worded = [
            sum(kind_of(cell) == "text" for cell in cells)
            for cells in (header, rows[0][1], rows[-1][1])
        ]
        if len(header) == len(rows[0][1]) and worded[0] > worded[2] >= worded[1]:
            rows.insert(0, (comment[0] + 1, header))
    return rows, separator


def _is_comment(line: str, number: int) -> bool:
    """Whether a line is a comment or a Markdown fence. Near the top, ``#text`` is one too."""
    if re.match(r"```|[#%]+( |$)", line):
        return True
    return number < _SAMPLE and re.match(r"[#%][a-z]", line) is not None


def _decode(path: Path, encoding: str | None) -> str:
    """A byte-order mark or valid UTF-8 speaks for itself, and `encoding` settles the rest."""
    data = path.read_bytes()
    chosen = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    # UTF-16 without a mark shows itself by a zero in every other byte.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if chosen is None and max(even, odd) > len(data[:4096]) / 4 > 10 * min(even, odd):
        chosen = "utf-16-be" if even > odd else "utf-16-le"
    if chosen is None and (even or odd) and encoding is None:
        raise InvalidInputError(
            "it is no text table, nor NetCDF, NumPy, MATLAB, HDF5 or xlsx; convert it to one"
        )
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise InvalidInputError(
            f"encoding={encoding!r} is unknown; use a name such as cp1252 or utf-8"
        ) from None
    for name in [chosen] if chosen else ["utf-8", *filter(None, [encoding])]:
        try:
            return data.decode(name)
        except UnicodeDecodeError as error:
            start = error.start
    line = data.count(b"\n", 0, start) + 1
    if chosen or encoding:
        raise InvalidInputError(
            f"line {line} is not valid {name}; give the right code page with encoding="
        )
    # These pairs of bytes are accented Latin letters in UTF-8.
    if re.search(rb"[\xc2-\xc5][\x80-\xbf]", data) and not re.search(rb"[\x80-\xff]{5}", data):
        raise InvalidInputError(
            f"line {line} is not UTF-8, though other lines seem to be; retype it, or give encoding="
        )
    text = data.decode("cp1252", errors="replace")
    word = next(match for match in re.finditer(r"[^\s,;\"]+", text) if match.end() > start)[0]
    # Western languages have accents here and there; runs of them mean another script.
    if re.search(r"[^\x00-\x7f]{3}|\ufffd", text):
        raise InvalidInputError(
            f"line {line} is not UTF-8, and reads {word!r} in the Western code page; name its "
            "code page with encoding=, such as cp1251, cp932 or gbk"
        )
    warn(
        f"{path} is not UTF-8 and is read as cp1252, with {word!r} on line {line}; if that is "
        "wrong, give encoding="
    )
    return text


def _separator(lines: list[str], decimal: str | None) -> str:
    """The first separator that divides most lines below any title.

    Commas are tried late, as numbers may hold them.
    """
    body = lines[len(lines) // 2 :]
    decimal_commas = decimal == "," and not any('"' in line for line in body)
    unquoted = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in body]
    for separator in "\t;| ," if decimal_commas else _SEPARATORS:
        if 2 * sum(separator in line for line in unquoted) <= len(body):
            continue
        ragged = separator == " " and len({len(cells) for _, cells in _split(lines, " ")}) > 1
        if ragged and " " not in lines[0]:
            continue  # one column of names
        return separator
    return ","


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if reader.line_num > start and row[-1].endswith("\n") and separator in row[-1]:
                raise csv.Error("a quotation mark is never closed")
            if any(cells := [cell.strip() for cell in row]):
                yield start, list(cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise InvalidInputError(
            f"line {start} cannot be split into cells ({error}); check its quotes"
        ) from None


def sheet_rows(path: Path, sheet: str | int | None, max_bytes: float | None) -> list[Row]:
    """The rows of the chosen sheet, or else of the only one that holds a table of numbers."""
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_size(4 * unpacked, "the workbook", max_bytes)
    with path.open("rb") as file:
        pages = sheets_of(file)
        titles = [page.title for page in pages]
        if sheet is not None:
            wanted = str(sheet).strip().casefold()
            found = [page for page in pages if page.title.strip().casefold() == wanted]
            found = found or [page for k, page in enumerate(pages) if str(k) == str(sheet)]
            if not found:
                raise InvalidInputError(
                    f"there is no sheet {sheet!r}; give sheet= one of {listing(titles)}"
                )
        else:
            found = [page for page in pages if page.visible] or pages
            if len(found) > 1:
                found = [page for page in found if _has_table(page, max_bytes)] or found
            if len(found) > 1:
                several = listing(page.title for page in found)
                raise InvalidInputError(
                    f"there are several sheets ({several}); choose one with sheet="
                )
        return list(_cells(found[0], None, max_bytes))


def _has_table(page: Sheet, max_bytes: float | None) -> bool:
    rows = [
        [kind_of(cell) for cell in cells if cell != ""]
        for _, cells in _cells(page, _SAMPLE, max_bytes)
    ]
    return sum(len(kinds) > 1 and "number" in kinds for kinds in rows) > 1


def _cells(page: Sheet, last: int | None, max_bytes: float | None) -> Iterator[Row]:
    width = 0
    for number, values in page.rows():
        if last is not None and number > last:
            return
        cells = [_cell(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        width = max(width, len(cells))
        check_size(16 * number * max(width, 1), "the sheet", max_bytes)
        if cells:
            yield number, cells


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return "" if value is None else str(value).strip()
