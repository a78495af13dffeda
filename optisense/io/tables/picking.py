"""A table reduced to the rows that the user wants, and without the codes for missing values."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..._types import Mask
from ...data.labelled import listing
from ...errors import InvalidInputError
from .cells import Cell, folded, number_of, text_of
from .columns import Numbers
from .table import Table


def picked(table: Table, where: Mapping[str, object]) -> Table:
    """The rows in which each of these columns holds the given value, or one of the given values."""
    for name, wanted in where.items():
        column = table.find(name)
        if column is None:
            raise InvalidInputError(
                f"there is no column {name!r}; give where= one of {listing(table.header[:40])}"
            )
        several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        kept = np.zeros(len(table.lines), dtype=bool)
        for value in wanted if several else [wanted]:  # type: ignore[attr-defined]
            if not (found := holding(table, column, value)).any():
                present = list(dict.fromkeys(table.texts(column)))
                raise InvalidInputError(
                    f"no row has {value!r} in the column {table.header[column]!r}; give where= "
                    f"one of its values, such as {listing(present[:10])}"
                )
            kept |= found
        if not kept.any():
            raise InvalidInputError(f"where= gives no value for {name!r}; give at least one")
        table = table.rows(kept)
    return table


def holding(table: Table, column: int, value: object) -> Mask:
    """The rows with this value: the same text in any letter case, or else the same number."""
    cells = table.columns[column]
    distinct = set(cells)
    same = {cell for cell in distinct if folded(text_of(cell)) == folded(value)}
    if not same and (number := number_of(str(value), ".")) is not None:
        same = {cell for cell in distinct if number_of(cell, table.decimal or ".") == number}
    return np.array([cell in same for cell in cells], dtype=bool)


def codes_of(missing: Sequence[float | str]) -> tuple[list[float], set[str]]:
    """The codes for missing values that are numbers, and those that are words."""
    read = [(code, _number(code) if isinstance(code, str) else code) for code in missing]
    numbers = [float(number) for _, number in read if number is not None]
    return numbers, {folded(code) for code, number in read if number is None}


def _number(text: str) -> float | None:
    number = number_of(text.strip(), ".")
    return number_of(text.strip(), ",") if number is None else number


def without_words(table: Table, words: set[str]) -> Table:
    """The table with an empty cell for each of these words."""

    def blanked(cells: Sequence[Cell]) -> Sequence[Cell]:
        if isinstance(cells, Numbers):
            return cells
        marked = {cell for cell in set(cells) if isinstance(cell, str) and folded(cell) in words}
        return ["" if cell in marked else cell for cell in cells] if marked else cells

    if not words:
        return table
    return dataclasses.replace(table, columns=[blanked(cells) for cells in table.columns])
