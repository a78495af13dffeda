"""Which of a table's rows are its header, its units and its totals."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from .cells import Cell, key_of, kind_of, number_of, text_of

_SUMMARY = re.compile(r"((grand )?totals?|sum(me)?|gesamt|mean|average):?", re.I)

_STATISTIC = re.compile(r"(avg|median|min|max|std|count):?", re.I)

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³$€£].*|units?|-"
    r"|[kcmµ]?[mgsv]|[kcfh]|deg.*|[hk]?pa|m?bar|pp[mb]|utc|eur|usd|y+-m+-d+.*",
    re.I,
)


class Header(NamedTuple):
    """The headings, if there are any, the number of the first row of data, and the units."""

    cells: list[Cell] | None
    end: int
    units: Sequence[Cell] = ()


def sums_up(row: list[Cell], first: list[Cell]) -> bool:
    """Whether a row is one of totals. Among names, Max is only one more."""
    filled = [k for k, cell in enumerate(row) if cell != ""]
    return any(
        _SUMMARY.fullmatch(str(row[k]))
        or (_STATISTIC.fullmatch(str(row[k])) and k < len(first) and kind_of(first[k]) != "text")
        for k in (filled[0], filled[-1])
    )


def usual_kind(cells: Sequence[Cell]) -> str:
    for sample in (cells[:: 1 + len(cells) // 30], cells):
        kinds = Counter(map(kind_of, sample))
        del kinds["missing"]
        if kinds:
            return max(("number", "date", "text"), key=kinds.__getitem__)
    return "missing"


def find_header(rows: list[list[Cell]]) -> Header:
    """The header among a table's first rows.

    The lower rows show what each column holds. Titles are too short to be the header, and of the
    full rows that do not fit the columns, the one with the most different headings is taken, unless
    it gives units.
    """
    for k, row in enumerate(rows[:-3]):
        if row[0] == "TOA5":
            # Campbell's loggers write their own description, the names, the units and the
            # processing. The last of these rows may be empty, and so be gone.
            end = k + 3 if kind_of(rows[k + 3][0]) in ("date", "number") else k + 4
            return Header(rows[k + 1], end, rows[k + 2])
    lower = list(zip_longest(*rows[max(len(rows) // 2, len(rows) - 20) :], fillvalue=""))
    used = [k for k, cells in enumerate(lower) if any(cell != "" for cell in cells)]
    valued = {k: kind for k in used if (kind := usual_kind(lower[k])) in ("number", "date")}

    def cell(row: list[Cell], k: int) -> Cell:
        return row[k] if k < len(row) else ""

    def wide(row: list[Cell]) -> bool:
        count = sum(item != "" for item in row) + (cell(row, used[0]) == "")
        return count >= min(len(used), max(3, len(used) / 2))

    def misfits(row: list[Cell]) -> tuple[list[int], int]:
        """The columns of numbers or dates that this row does not fit, and how many it fits."""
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
        return Header(None, first)
    # The header may be followed by more rows without data, such as units.
    end = first + 1
    while end < len(rows):
        wrong, fitting = misfits(rows[end])
        if fitting or not (wrong or _is_blank(rows[end])):
            break
        end += 1

    def merit(k: int) -> tuple[bool, int, int]:
        return k == first or not _gives_units(rows[k]), len(set(rows[k]) - {""}), k

    best = max(range(first, end), key=merit)
    units = [row for row in rows[best + 1 : end] if _gives_units(row)]
    return Header(rows[best], end, units[0] if units else ())


def _is_blank(row: list[Cell]) -> bool:
    """Whether a row has only dashes and the like, as for quantities without a unit."""
    return "" in row and all(kind_of(cell) == "missing" for cell in row)


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(text) is not None


def _gives_units(row: list[Cell]) -> bool:
    filled = [text_of(cell) for cell in row if cell != ""]
    return 2 * sum(map(is_unit, filled)) > len(filled)


def _is_label(cells: Sequence[Cell]) -> bool:
    """Whether a column is an index, which pandas and R save without a heading."""
    if usual_kind(cells) != "number":
        return True
    values = np.array([number_of(cell, ".") for cell in cells], dtype=float)
    return bool((np.diff(values) > 0).all())
