"""Sites as people write them: by index, range, station name or formula."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...data.labelled import GRID_PREFIX, geographic
from ...errors import InvalidInputError
from ...systems.base import System
from ..formula import CARTESIAN, Formula, suggestion
from ..tables.cells import folded

_RANGE = re.compile(r"(index:)?\s*([0-9]{1,18})(?:\s*-\s*([0-9]{1,18}))?")
_LONGEST_RANGE = 100_000_000


@dataclass(frozen=True)
class Naming:
    """What a user can call the candidates and their coordinates.

    Attributes:
        names: The name of each site in the user's numbering, if they have any.
        axes: The column of the positions that each name stands for.
    """

    names: tuple[str, ...] = ()
    axes: dict[str, int] = field(default_factory=CARTESIAN.copy)

    @classmethod
    def of(cls, system: System, sensors: Any = None, axes: Iterable[str] | None = None) -> Naming:
        sensors = getattr(sensors, "sensors", sensors)
        names = getattr(sensors, "names", None)
        grid = system.site_grid
        if names is None and getattr(sensors, "points", None) is None and grid is not None:
            names = grid.names
        axes = axes or (grid.axes if grid is not None else CARTESIAN)
        return cls(() if names is None else tuple(map(str, names)), axis_columns(axes))

    def region(self, given: Any) -> np.ndarray | Formula:
        """Indices or a test of position, as constraints take them.

        `given` is a text, a number, or a list of those. A site that it names twice is listed twice.
        """
        compares = isinstance(given, str) and re.search("[<>=]", given)
        if compares and not self.matches(given.removeprefix("name:")):
            return Formula(given, ("x",), self.axes, test=True)
        if not isinstance(given, list):
            # A name may itself hold commas.
            several = isinstance(given, str) and not self.matches(given)
            given = given.split(",") if several else [given]
        parts = [[item] if isinstance(item, int) else self._indices(item.strip()) for item in given]
        return np.sort(np.concatenate([np.empty(0, dtype=int), *parts]))

    def matches(self, name: str) -> list[int]:
        """The sites of this name, or failing that, of this name in another letter case."""
        exact = [i for i, own in enumerate(self.names) if own == name]
        return exact or [i for i, own in enumerate(self.names) if folded(own) == folded(name)]

    def _indices(self, text: str) -> list[int] | np.ndarray:
        span, name = _RANGE.fullmatch(text), text.removeprefix("name:")
        named = self.matches(text) or self.matches(name)
        if len(named) > 1:
            raise InvalidInputError(f"the sites {named} are all named {name!r}; give an index")
        if named and span and int(span[2]) < len(self.names) and named != [int(span[2])]:
            raise InvalidInputError(
                f"{text!r} is a name and an index of different sites; write name:{text} or "
                f"index:{text}"
            )
        if named:
            return named
        if not span:
            advice = "the sites have no names"
            if self.names:
                advice = suggestion(name, self.names, "names", 12)
            raise InvalidInputError(
                f"{text!r} is no index, range such as 3-7, name of a site, or test such as x[0] < "
                f"0.5; {advice}"
            )
        first, last = int(span[2]), int(span[3] or span[2])
        if not 0 <= last - first < _LONGEST_RANGE:
            raise InvalidInputError(
                f"the range {text!r} must run upwards, and stay among the sites"
            )
        return np.arange(first, last + 1)


def axis_columns(axes: Iterable[str]) -> dict[str, int]:
    """The column of each axis, by name.

    The names are the axes' own, in lower case too, and the usual ones for longitude and latitude.
    """
    own = {re.sub(r"\W", "_", name): column for column, name in enumerate(axes)}
    columns = {name.lower(): column for name, column in own.items()} | own
    for name, column in own.items():
        columns.setdefault(name.removeprefix(GRID_PREFIX), column)  # the name in the file
        if kind := geographic(SimpleNamespace(name=name, attrs={})):
            columns = {kind: column, kind[:3]: column} | columns
    return columns


def unplaced(system: System) -> bool:
    """Whether the sites are named stations without coordinates, whose positions only count them."""
    grid = system.site_grid
    if grid is None or grid.names is None:
        return False
    return np.array_equal(grid.positions.ravel(), np.arange(len(grid.names)))
