"""What a sensor model offers on a system."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import index_array
from ..errors import InvalidInputError
from ..information import Information
from ..systems.base import ObservationOperator


@dataclass(frozen=True, eq=False)
class Candidates:
    """Everything that a sensor model offers on a system, one entry per row of `information`.

    `indices` are the user's numbers, out of `n_numbers`. With `edges`, the candidates are listed
    once for each stage between those times. With `caps`, a design is a density with these upper
    limits. With a `motion`, a design is a set of paths, and the listed candidates only stand for
    vehicles at rest. `names` maps the user's numbers to the sites' names. `repeats` holds the
    most sensors that each row takes, unless that is 1 for all.
    """

    information: Information
    indices: np.ndarray
    positions: np.ndarray
    n_numbers: int
    variance: np.ndarray
    price: np.ndarray
    edges: np.ndarray | None = None
    caps: np.ndarray | None = None
    observation: ObservationOperator | None = None
    motion: Any = None
    grades: tuple[str, ...] = ()
    names: Mapping[int, str] | None = None
    axes: tuple[str, ...] | None = None  # the names of the columns of `positions`, if they have any
    kind: str = "subset"  # names the space of designs: "subset", "density" or "paths"
    repeats: np.ndarray | None = None

    @property
    def repeated(self) -> bool:
        """Whether any site takes more than one sensor."""
        return self.repeats is not None and bool(self.repeats.max() > 1)

    @property
    def capacity(self) -> int:
        """The most sensors that the sites take together."""
        return self.n_sites if self.repeats is None else int(self.repeats[: self.n_sites].sum())

    @property
    def stages(self) -> int:
        return 1 if self.edges is None else len(self.edges) - 1

    @property
    def width(self) -> int:
        """The number of candidates in a stage."""
        return len(self.indices) // self.stages

    @property
    def n_sites(self) -> int:
        """The number of places. A stage lists them once for each grade."""
        return self.width // (len(self.grades) or 1)

    def sites(self, indices: Any, name: str) -> np.ndarray:
        """The first rows of the sites that the user calls `indices`."""
        indices, known = index_array(indices, name), self.indices[: self.n_sites]
        rows = np.searchsorted(known, indices).clip(max=len(known) - 1)
        if (missing := indices[known[rows] != indices]).size:
            last = self.n_numbers - 1
            reason = "is masked" if missing[0] <= last else f"is outside the range 0 to {last}"
            raise InvalidInputError(f"{name}: {missing[0]} {reason}, so it is not a candidate")
        return rows

    def rows(
        self, indices: Any, stages: Any = None, grades: Any = None, name: str = "indices"
    ) -> np.ndarray:
        """The rows of the user's `indices`, in the given stages or else in all."""
        indices = rows = self.sites(indices, name)
        if len(rows) and (grades is not None or len(self.grades) > 1):
            given = np.atleast_1d(np.asarray(grades, dtype=object))
            if len(given) not in (1, len(rows)) or not set(given) <= set(self.grades):
                raise InvalidInputError(
                    f"grades must name one of the sensors' grades {list(self.grades)} for each "
                    "index"
                )
            rows = rows + self.n_sites * np.array([self.grades.index(grade) for grade in given])
        if stages is None:
            rows = (rows + self.width * np.arange(self.stages)[:, None]).ravel()
        else:
            stages = index_array(stages, "stages")
            if stages.shape != indices.shape or stages.max(initial=0) >= self.stages:
                raise InvalidInputError(
                    f"stages must give each index a number from 0 to {self.stages - 1}"
                )
            rows = rows + self.width * stages
        values, counts = np.unique(rows, return_counts=True)
        if (crowded := counts > self._most(values)).any():
            row, count = values[crowded][0], counts[crowded][0]
            cause = "is repeated; a site takes one sensor"
            if self.repeats is not None:
                cause = f"is listed {count} times, and its repeats are {self.repeats[row]}"
            raise InvalidInputError(f"{name}: {self.indices[row]} {cause}")
        return rows

    def _most(self, rows: np.ndarray) -> np.ndarray | int:
        """How often each of `rows` may be listed. Like an excluded site, any can be scored once."""
        return 1 if self.repeats is None else self.repeats[rows].clip(1)

    def rows_of_layouts(self, layouts: np.ndarray, grades: Any = None) -> np.ndarray:
        """`rows` for each row of a two-dimensional array of indices, in all stages."""
        if not layouts.size:
            return layouts
        sites = self.sites(layouts.ravel(), "layouts").reshape(layouts.shape)
        ordered = np.sort(sites, axis=1)
        if self.repeats is None:
            sound = np.diff(ordered, axis=1).all(axis=1)
        else:  # a site is listed too often if it is still there after its last allowed place
            beyond = (np.arange(ordered.shape[1]) + self._most(ordered)).clip(max=ordered.shape[1])
            padded = np.pad(ordered, ((0, 0), (0, 1)), constant_values=-1)
            sound = (np.take_along_axis(padded, beyond, axis=1) != ordered).all(axis=1)
        # One layout shows where the grades and stages lie. A faulty one raises its error here.
        sample = int(sound.argmin())
        rows = self.rows(layouts[sample], grades=grades, name=f"layouts[{sample}]")
        sites = np.tile(sites, self.stages)
        return sites + (rows - sites[sample])
