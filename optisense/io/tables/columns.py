"""A column whose numbers are known before its text is."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import overload

import numpy as np

from .cells import Cell


class Numbers(Sequence[Cell]):
    """Numbers that were read in bulk, with NaN for what is missing.

    Their cells as written matter only for labels, such as the code 007, and for messages. `spell`
    fetches them when they are first asked for.
    """

    def __init__(self, values: np.ndarray, decimal: str, spell: Callable[[], list[Cell]]) -> None:
        self.values, self.decimal, self._spell = values, decimal, spell

    @cached_property
    def cells(self) -> list[Cell]:
        return self._spell()

    @cached_property
    def kind(self) -> str:
        return "missing" if np.isnan(self.values).all() else "number"

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Cell]:
        return iter(self.cells)

    @overload
    def __getitem__(self, row: int) -> Cell: ...
    @overload
    def __getitem__(self, row: slice) -> list[Cell]: ...
    def __getitem__(self, row: int | slice) -> Cell | list[Cell]:
        return self.cells[row]


def taken(cells: Sequence[Cell], rows: list[int]) -> Sequence[Cell]:
    """These rows of a column."""
    if isinstance(cells, Numbers):
        return Numbers(cells.values[rows], cells.decimal, lambda: list(taken(cells.cells, rows)))
    return [cells[row] for row in rows]
