"""The sheets of an xlsx workbook, and the values in them.

openpyxl's `load_workbook` also parses styles, print areas and extensions, and warns about those
that it cannot keep. None of them holds data, so only its parsers for the other parts are used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any


@dataclass(frozen=True)
class Sheet:
    """A worksheet. While its file is open, `rows` gives each stored row's number and values."""

    title: str
    visible: bool
    rows: Callable[[], Iterator[tuple[int, list[Any]]]]


def sheets_of(file: IO[bytes]) -> list[Sheet]:
    """The worksheets in their order. A formula counts as its last saved value."""
    from openpyxl.reader.excel import ExcelReader

    book = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
    book.read_manifest()
    book.read_strings()
    book.read_workbook()
    formats = _time_formats(book)
    return [
        Sheet(sheet.name, sheet.state == "visible", partial(_rows, book, link.target, formats))
        for sheet, link in book.parser.find_sheets()
        if link.target in book.valid_files and "chartsheet" not in link.Type
    ]


def _time_formats(book: Any) -> dict[str, set[int]]:
    """The styles that make a number a date or a duration."""
    from openpyxl.styles.stylesheet import Stylesheet
    from openpyxl.xml.constants import ARC_STYLE
    from openpyxl.xml.functions import fromstring

    if ARC_STYLE not in book.valid_files:
        return {}
    styles = Stylesheet.from_tree(fromstring(book.archive.read(ARC_STYLE)))
    return {"date_formats": styles.date_formats, "timedelta_formats": styles.timedelta_formats}


def _rows(book: Any, member: str, formats: dict[str, set[int]]) -> Iterator[tuple[int, list[Any]]]:
    from openpyxl.worksheet._reader import ROW_TAG, WorkSheetParser
    from openpyxl.xml.functions import iterparse

    with book.archive.open(member) as source:
        parser = WorkSheetParser(source, book.shared_strings, True, book.wb.epoch, **formats)
        for _, element in iterparse(source):
            if element.tag == ROW_TAG:
                number, cells = parser.parse_row(element)
                element.clear()
                values = {cell["column"]: cell["value"] for cell in cells}
                yield number, [values.get(k + 1) for k in range(max(values, default=0))]
