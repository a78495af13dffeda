"""Snapshots as users have them, turned into a matrix with no mask and no gaps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._checks import coordinates_last, dense_mesh, frozen
from .._warning import warn
from ..errors import InvalidInputError
from ..linalg.cholesky import EPS
from .grid import Grid
from .unpacking import unpack

if TYPE_CHECKING:
    import xarray

_BLOCK_ENTRIES = 1 << 20


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A cleaned field.

    Attributes:
        anomalies: The readings less their mean, shaped ``(time, cells * components)``; exactly 0
            where constant.
        mean: The mean over time of each of those columns.
        cells: Each cell's index in the flattened grid, in which masked cells count too.
        grid: The whole grid, with the standard deviation over time as its backdrop.
        round_off: Singular values of `anomalies` up to this size can come from the input's
            precision alone.
        components: How many readings a cell has.
    """

    anomalies: np.ndarray
    mean: np.ndarray
    cells: np.ndarray
    grid: Grid
    round_off: float
    components: int

    @property
    def positions(self) -> np.ndarray:
        """One row per unmasked cell."""
        return frozen(self.grid.positions.reshape(self.grid.backdrop.size, -1)[self.cells])

    def significant(self, singular_values: np.ndarray) -> int:
        """How many of the leading singular values of `anomalies` are more than round-off."""
        floor = max(self.round_off, max(self.anomalies.shape) * EPS * singular_values[0])
        return int(np.count_nonzero(singular_values > floor))


def clean_snapshots(
    snapshots: ArrayLike | xarray.Dataset,
    time_dim: str | int | None = None,
    positions: ArrayLike | None = None,
    component_dim: str | int | None = None,
) -> Snapshots:
    """Drop the cells that never have a value, fill the other gaps, and subtract the mean."""
    array, columns, label, names = unpack(snapshots, time_dim, component_dim)
    shape, components = array.shape[1:-1], array.shape[-1]
    cells = _observed_cells(array)
    entries = (cells[:, None] * components + np.arange(components)).ravel()
    values = np.empty((len(array), len(entries)))
    for rows, block in _blocks(array):
        values[rows] = block[:, entries]
    _name_sparse(values, cells, names)
    _fill_gaps(values, "cells" if components == 1 else "components of cells")

    low, high = values.min(axis=0), values.max(axis=0)
    varies = high > low
    mean = np.where(varies, values.mean(axis=0), low)
    values -= mean
    values -= values.mean(axis=0)  # what the first pass leaves would look like one more mode

    # Rounding errors are independent, and such a matrix has a norm near sigma * (sqrt(rows) +
    # sqrt(columns)).
    precision = max(float(np.finfo(array.dtype).eps), EPS) if array.dtype.kind == "f" else EPS
    peaks = np.maximum(high, -low)[varies]
    norm = np.hypot.reduce(peaks, initial=0) + peaks.max(initial=0) * np.sqrt(len(values))
    round_off = precision / 2 * norm

    backdrop = np.full(shape, np.nan)
    squares = np.einsum("ij,ij->j", values, values).reshape(-1, components).sum(axis=1)
    backdrop.flat[cells] = np.sqrt(squares / len(values))
    if positions is not None:
        columns = _given_positions(positions, shape, cells)
    spread = [np.broadcast_to(column, shape) for column in columns.values()]
    places = np.stack(spread, axis=-1, dtype=float)
    lost = cells[~np.isfinite(places).all(axis=-1).ravel()[cells]]
    if lost.size:
        raise InvalidInputError(
            f"cell {lost[0]} has readings but no finite position; mask it or correct positions"
        )
    title = f"standard deviation of {label}"
    grid = Grid(tuple(columns), frozen(places), frozen(backdrop), title, names)
    return Snapshots(
        frozen(values), frozen(mean), frozen(cells), grid, float(round_off), components
    )


def _blocks(array: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """A few snapshots at a time, flattened, with NaN for what is missing."""
    step = max(1, _BLOCK_ENTRIES // array[0].size)
    for start in range(0, len(array), step):
        rows = slice(start, start + step)
        block = np.asarray(np.ma.filled(array[rows].astype(float, order="C"), np.nan))
        yield rows, block.reshape(len(block), -1)


def _observed_cells(array: np.ndarray) -> np.ndarray:
    seen = np.zeros(array[0].size, dtype=bool)
    for rows, block in _blocks(array):
        if np.isinf(block).any():
            time, cell = np.argwhere(np.isinf(block))[0] // (1, array.shape[-1])
            raise InvalidInputError(
                f"snapshots contain infinity at time {rows.start + time}, cell {cell}; mark "
                "missing values with NaN"
            )
        seen |= ~np.isnan(block).all(axis=0)
    if not seen.any():
        raise InvalidInputError(
            "every value of the snapshots is missing (NaN or masked), so there is no candidate"
        )
    by_cell = seen.reshape(-1, array.shape[-1])
    some, whole = by_cell.any(axis=1), by_cell.all(axis=1)
    if not whole.any():
        raise InvalidInputError(
            "no cell has values for all its components; put them on one grid, or drop empty ones"
        )
    if partial := np.count_nonzero(some & ~whole):
        warn(
            f"{partial} of {some.sum()} cells never have a value for some component, and are no "
            "candidates"
        )
    return np.flatnonzero(whole)


def _name_sparse(values: np.ndarray, cells: np.ndarray, names: Sequence[str] | None) -> None:
    """Warn of the cells whose series would be more invented than measured."""
    broken = np.flatnonzero(np.isnan(values.min(axis=0)))
    sparse = broken[np.isnan(values[:, broken]).mean(axis=0) > 0.5]
    sparse = np.unique(cells[sparse // (values.shape[1] // len(cells))])
    if len(sparse):
        listed = ", ".join(repr(names[i]) if names else str(i) for i in sparse[:10])
        rest = f" and {len(sparse) - 10} more" if len(sparse) > 10 else ""
        warn(
            f"over half of the values are missing at {listed}{rest}, and the invented ones may win "
            "a sensor; drop those sites, or use GaussianField.fit, which invents none"
        )


def _fill_gaps(values: np.ndarray, series_name: str) -> None:
    """Interpolate each column linearly over its NaN entries, in place."""
    broken = np.flatnonzero(np.isnan(values.min(axis=0)))
    steps, count = np.arange(len(values)), 0
    for cell in broken:
        series = values[:, cell]
        gaps = np.isnan(series)
        series[gaps] = np.interp(steps[gaps], steps[~gaps], series[~gaps])
        count += int(gaps.sum())
    if count:
        warn(
            f"filled {count} missing value{'s' * (count != 1)} ({100 * count / values.size:.3g}%) "
            f"in {len(broken)} of {values.shape[1]} {series_name} by linear interpolation in "
            "time, with the nearest value at either end"
        )


def _given_positions(
    positions: ArrayLike, shape: tuple[int, ...], cells: np.ndarray
) -> dict[str, np.ndarray]:
    given: np.ndarray
    positions = dense_mesh(positions, "positions")
    try:
        if np.ma.is_masked(positions):
            given = np.ma.filled(np.ma.asarray(positions), np.nan)
        else:
            given = np.asarray(positions)
        given = given.astype(float, casting="same_kind" if given.dtype.kind == "c" else "unsafe")
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"positions must be a rectangular array of real numbers ({error})"
        ) from None
    size = int(np.prod(shape))

    def covers(layout: tuple[int, ...]) -> bool:
        # A grid of another shape would pair the cells wrongly, unless the snapshots are flat.
        grid = layout[:-1]
        return grid in (shape, (size,)) or (int(np.prod(grid)),) == shape

    given = coordinates_last(given, lambda layout: covers(layout) or layout[:-1] == cells.shape)
    if given.size and covers(given.shape):
        table = given.reshape(size, -1)
    elif given.size and given.shape[:-1] == cells.shape:
        table = np.full((size, given.shape[-1]), np.nan)
        table[cells] = given
    else:
        unmasked = f", or {len(cells)} rows for the unmasked ones" if len(cells) < size else ""
        raise InvalidInputError(
            f"positions must be shaped ({size}, dim), a row per cell{unmasked}, but have shape "
            f"{given.shape}; coordinates on a grid must each be shaped {shape}, as the output of "
            'numpy.meshgrid(..., indexing="ij") is for the axes in the snapshots\' order'
        )
    names = "xyz" if table.shape[1] <= 3 else [f"x{k}" for k in range(table.shape[1])]
    return {name: column.reshape(shape) for name, column in zip(names, table.T)}
