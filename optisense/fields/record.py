"""Snapshots as they were measured, gaps included."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import frozen
from .._types import Floats, Rows
from .._warning import warn
from ..data.globe import cell_areas, lonlat_columns, on_sphere
from ..data.grid import Grid
from ..errors import InvalidInputError
from .runs import Coordinate, given_positions, runs_of

if TYPE_CHECKING:
    import xarray

LEAST_COVERAGE = 0.25  # of the readings that the best-covered site has
_BLOCK_ENTRIES = 1 << 21


@dataclass(frozen=True, eq=False)
class Record:
    """The readings of a field at its sites, in time order. Nothing is interpolated.

    Attributes:
        values: Shaped ``(snapshots, sites)``, with NaN for gaps. Single precision is kept.
        times: A date or number for each snapshot, or else its place in its run. Runs that share a
            time follow one another.
        cells: Each site's index in the flattened grid, in which masked cells count too.
        grid: The whole grid, with the standard deviation over time as its backdrop.
        name: What is measured, or an empty string.
        units: Its units, or an empty string.
        time_dim: The name of the time axis.
        dims: The names of the grid's axes.
        coords: The grid's xarray coordinates, each as ``(dims, values, attrs)``.
        left_out: The names, or else indices, of the cells with too few readings to be sites.
        members: How many runs or ensemble members are pooled.
    """

    values: np.ndarray
    times: np.ndarray
    cells: Rows
    grid: Grid
    name: str
    units: str
    time_dim: str
    dims: tuple[str, ...]
    coords: dict[str, Coordinate]
    left_out: tuple[str | int, ...] = ()
    members: int = 1

    @classmethod
    def of(
        cls,
        snapshots: Any,
        time_dim: str | int | None = None,
        positions: ArrayLike | None = None,
        member_dim: str | None = None,
    ) -> Record:
        """From an array, a DataFrame, an xarray object, or a list of these with one per run."""
        if isinstance(snapshots, Record):
            if any(option is not None for option in (time_dim, positions, member_dim)):
                raise InvalidInputError(
                    "a Record has its axes and positions already; give those to Record.of"
                )
            return snapshots
        runs = runs_of(snapshots, time_dim, member_dim)
        first, shape = runs[0], runs[0].array.shape[1:]
        counts = sum(_counts(run.array) for run in runs)
        if not np.any(counts):
            raise InvalidInputError(
                "every value of the snapshots is missing (NaN or masked), so there is no candidate"
            )
        enough = counts >= LEAST_COVERAGE * np.max(counts)
        cells, scarce = np.flatnonzero(enough), np.flatnonzero(~enough & (counts > 0))
        if first.names:  # a named station with no readings is no mere mask
            scarce = np.flatnonzero(~enough)
        left_out = tuple(first.names[cell] if first.names else int(cell) for cell in scarce)
        if left_out:
            warn(left_out_sentence(left_out))

        times = np.concatenate([run.times for run in runs])
        order = np.argsort(times, kind="stable")
        single = all(run.array.dtype == np.float32 for run in runs)
        values = np.empty((len(times), len(cells)), np.float32 if single else float)
        snapshots_in_turn = (snapshot for run in runs for snapshot in run.array)
        for row, snapshot in zip(np.argsort(order), snapshots_in_turn):
            values[row] = _flat(snapshot)[cells]

        axes = tuple(first.coordinates)
        columns = [np.broadcast_to(column, shape) for column in first.coordinates.values()]
        places = np.stack(columns, axis=-1, dtype=float)
        if positions is not None:
            axes, places = given_positions(positions, np.reshape(counts, shape) > 0, first.names)
        if (lost := cells[~np.isfinite(places).all(axis=-1).ravel()[cells]]).size:
            raise InvalidInputError(
                f"cell {lost[0]} has readings but no finite position; mask it or correct positions"
            )
        backdrop = np.full(shape, np.nan)
        for part in site_blocks(*values.shape):
            backdrop.flat[cells[part]] = np.nanstd(values[:, part].astype(float), axis=0)
        title = f"standard deviation of {first.label}"
        grid = Grid(axes, frozen(places), frozen(backdrop), title, first.names)
        values.setflags(write=False)
        labels = first.name, first.units, first.time_dim, first.dims, first.coords
        return cls(values, times[order], frozen(cells), grid, *labels, left_out, len(runs))

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Rows | slice) -> Record:
        """Some of the snapshots, at the same sites."""
        return dataclasses.replace(self, values=self.values[rows], times=self.times[rows])

    def blocks(self, count: int) -> list[Rows]:
        """The rows of `count` consecutive stretches of time, each across all members."""
        distinct, steps = np.unique(self.times, return_inverse=True)
        if len(distinct) < count:
            raise InvalidInputError(
                f"there are snapshots at {len(distinct)} times, and holding some out needs "
                f"{count} or more"
            )
        stretches = np.array_split(np.arange(len(distinct)), count)
        return [np.flatnonzero(np.isin(steps, stretch)) for stretch in stretches]

    @cached_property
    def positions(self) -> Floats:
        """One row per site."""
        return frozen(self.grid.positions.reshape(self.grid.backdrop.size, -1)[self.cells])

    @cached_property
    def points(self) -> Floats | None:
        """Where distances are measured: in km on a globe, and None if stations have only names."""
        if (columns := lonlat_columns(self.grid.axes)) is not None:
            return on_sphere(self.positions, columns)
        return None if self.grid.names and self.grid.axes == ("index",) else self.positions

    @cached_property
    def areas(self) -> Floats | None:
        """The area of each site's cell on a globe, or else None."""
        areas = cell_areas(self.grid)
        return None if areas is None else frozen(areas.ravel()[self.cells])

    @property
    def weights(self) -> Floats:
        """Each site's share of a mean over the field."""
        areas = np.ones(len(self.cells)) if self.areas is None else self.areas
        return areas / areas.sum()

    def on_grid(self, values: Floats) -> Floats:
        """Values at the sites, along the last axis, as fields with NaN in the other cells."""
        fields = np.full((*values.shape[:-1], self.grid.backdrop.size), np.nan)
        fields[..., self.cells] = values
        return fields.reshape(*values.shape[:-1], *self.grid.backdrop.shape)

    def to_xarray(self, values: Floats, times: ArrayLike | None = None) -> xarray.DataArray:
        """Values shaped ``(times, sites)`` or ``(sites,)``, labelled as the snapshots were."""
        import xarray

        dims = (self.time_dim,) * (values.ndim - 1) + self.dims
        coords = self.coords | ({} if times is None else {self.time_dim: np.asarray(times)})
        attrs = {"units": self.units} if self.units else {}
        return xarray.DataArray(self.on_grid(values), coords, dims, self.name or None, attrs)


def left_out_sentence(left_out: tuple[str | int, ...]) -> str:
    shown = ", ".join(map(str, left_out[:20]))
    more = f" and {len(left_out) - 20} more" if len(left_out) > 20 else ""
    kind = "stations" if isinstance(left_out[0], str) else "cells"
    return (
        f"These {kind} are left out, as they have under {LEAST_COVERAGE:.0%} of the readings of "
        f"the best-covered one: {shown}{more}."
    )


def site_blocks(snapshots: int, sites: int) -> list[slice]:
    """Groups of sites whose readings make a small temporary array."""
    step = max(1, _BLOCK_ENTRIES // max(snapshots, 1))
    return [slice(start, start + step) for start in range(0, sites, step)]


def _flat(snapshot: np.ndarray) -> Floats:
    return np.ma.filled(snapshot.astype(float), np.nan).ravel()


def _counts(array: np.ndarray) -> Rows:
    """How many readings each cell has."""
    counts = np.zeros(array[0].size, dtype=np.intp)
    for time, snapshot in enumerate(map(_flat, array)):
        if (infinite := np.isinf(snapshot)).any():
            raise InvalidInputError(
                f"snapshots contain infinity at time {time}, cell {infinite.argmax()}; mark "
                "missing values with NaN"
            )
        counts += ~np.isnan(snapshot)
    return counts
