"""What a cell of a table holds: a number however it is spelled, a date, text, or nothing."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

Cell = str | float  # a workbook's numbers are numbers already

MISSING = frozenset(
    (
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "#n/a",
        "#na",
        "#nv",
        "<na>",
        "nan",
        "-nan",
        "nat",
        "null",
        "none",
        "nil",
    )
    + (
        "missing",
        "nodata",
        "no data",
        "n.d.",
        "nd",
        "k.a.",
        "-",
        "--",
        "---",
        "–",
        "—",
        "?",
        ".",
        "..",
        "\\n",
    )
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{{4}}|\d\d))([T ,_].*)?"
    rf"|\d{{4}}[-/]\d\d|\d\d?/\d{{4}}"
    rf"|([a-z]{{3,9}},? )?(\d\d?(st|nd|rd|th|\.)?[- /]?{_MONTH}[- /,]*|{_MONTH}[- /]+)\d\d?.*"
    r"|\d+:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?|\d{8}T\d+Z?|\d{4}-?Q[1-4]",
    re.I,
)
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|(?=[{mark}]\d))([{mark}]\d*)?(e[-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_BARE = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_RESPELLED = str.maketrans({"−": "-", "–": "-", "d": "e"} | dict.fromkeys("$€£¥"))


def _plain(text: str) -> str:
    """Without typography, a currency sign or an accountant's minus."""
    text = unicodedata.normalize("NFKC", text).lower().translate(_RESPELLED).strip()
    if negative := re.fullmatch(r"\((\d.*)\)|(\d.*)-", text):
        return "-" + (negative[1] or negative[2])
    return text


def number_of(cell: Cell, decimal: str) -> float | None:
    """The cell's number, NaN if it is marked as missing, and None if it is no number."""
    if isinstance(cell, float):
        return cell
    if _NUMBER[decimal].fullmatch(cell) is None:
        if cell.lower() in MISSING:
            return math.nan
        if _NUMBER[decimal].fullmatch(cell := _plain(cell)) is None:
            return None
    return float(cell.translate(_BARE[decimal]))


def kind_of(cell: Cell) -> str:
    """``"missing"``, ``"number"``, ``"date"`` or ``"text"``."""
    if isinstance(cell, float) or _NUMBER["."].fullmatch(cell):
        return "number"
    if cell.lower() in MISSING:
        return "missing"
    if number_of(cell, ".") is not None or number_of(cell, ",") is not None:
        return "number"
    return "date" if DATE.fullmatch(cell) else "text"


def decimal_of(cells: Iterable[Cell]) -> tuple[str | None, str | None]:
    """The decimal mark of most cells that show one, and the first cell that reads both ways."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            point, comma = (_NUMBER[mark].fullmatch(_plain(cell)) is not None for mark in ".,")
            if point != comma:
                votes["." if point else ","] += 1
                if abs(votes["."] - votes[","]) > 100:
                    break
            elif point and (doubtful is None or ("," in cell and "," not in doubtful)):
                doubtful = cell
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None, doubtful


def text_of(cell: Cell) -> str:
    """The cell as a label."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return " ".join(unicodedata.normalize("NFC", cell).split())


def folded(name: object) -> str:
    """A label without the differences that nobody means: case, spacing and Unicode composition."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def key_of(heading: str) -> str:
    """A heading as lower-case words joined by underscores, without a unit in brackets."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=.)[(\[].*[)\]]", "", folded(heading))))
