"""Snapshots as users have them, turned into a matrix with no mask and no gaps."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import frozen, integer, real_array
from .._warning import warn
from ..errors import InvalidInputError
from ..linalg.cholesky import EPS
from . import labelled
from .grid import Grid

_BLOCK_ENTRIES = 1 << 20
UNEVEN = 0.25  # calendar months differ by a tenth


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
    snapshots: Any,
    time_dim: str | int | None = None,
    positions: Any = None,
    component_dim: str | int | None = None,
) -> Snapshots:
    """Drop the cells that never have a value, fill the other gaps, and subtract the mean."""
    array, columns, label, names = _unpack(snapshots, time_dim, component_dim)
    shape, components = array.shape[1:-1], array.shape[-1]
    cells = _observed_cells(array)
    entries = (cells[:, None] * components + np.arange(components)).ravel()
    values = np.empty((len(array), len(entries)))
    for rows, block in _blocks(array):
        values[rows] = block[:, entries]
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
    round_off = (
        precision
        / 2
        * (np.hypot.reduce(peaks, initial=0) + peaks.max(initial=0) * np.sqrt(len(values)))
    )

    backdrop = np.full(shape, np.nan)
    backdrop.flat[cells] = np.sqrt(
        np.einsum("ij,ij->j", values, values).reshape(-1, components).sum(axis=1) / len(values)
    )
    if positions is not None:
        columns = _given_positions(positions, shape, cells)
    places = np.stack(
        [np.broadcast_to(column, shape) for column in columns.values()], axis=-1, dtype=float
    )
    lost = cells[~np.isfinite(places).all(axis=-1).ravel()[cells]]
    if lost.size:
        raise InvalidInputError(
            f"cell {lost[0]} has readings but no finite position; mask it or correct positions"
        )
    grid = Grid(
        tuple(columns), frozen(places), frozen(backdrop), f"standard deviation of {label}", names
    )
    return Snapshots(
        frozen(values), frozen(mean), frozen(cells), grid, float(round_off), components
    )


def _unpack(
    snapshots: Any, time_dim: Any, component_dim: Any
) -> tuple[np.ndarray, dict[str, np.ndarray], str, tuple[str, ...] | None]:
    """The array shaped ``(time, *space, components)``, and what its labels say.

    Those are its coordinates by name, what it measures, and any names of stations.
    """
    if isinstance(snapshots, str | os.PathLike):
        raise InvalidInputError(
            "snapshots must be an array, not a path; pass optisense.read_snapshots(path)"
        )
    if hasattr(snapshots, "data_vars"):
        snapshots, component_dim = labelled.vector_field_of(snapshots, time_dim, component_dim)
    if not (hasattr(snapshots, "dims") and hasattr(snapshots, "coords")):
        array = _numbers(snapshots)
        axis = (
            0
            if time_dim is None
            else integer(time_dim, "time_dim of a plain array", -array.ndim, array.ndim - 1)
        )
        if component_dim is not None:
            component_dim = integer(
                component_dim, "component_dim of a plain array", -array.ndim, array.ndim - 1
            )
            component_dim %= array.ndim
        order = _order(range(array.ndim), axis % array.ndim, component_dim)
        array = _enough(array.transpose(order))
        array = array[..., None] if component_dim is None else array
        indices = np.indices(array.shape[1:-1], sparse=True)
        names = (
            labelled.labels_of(snapshots.axes[order[1]])
            if hasattr(snapshots, "columns") and hasattr(snapshots, "axes")
            else None
        )
        return array, dict(zip(plain_axes(len(indices)), indices)), "the snapshots", names

    time = labelled.time_dim_of(snapshots, dim_name(snapshots, time_dim, "time_dim"), "time_dim=")
    order = _order(
        snapshots.dims, time, component_dim := dim_name(snapshots, component_dim, "component_dim")
    )
    space = [dim for dim in order[1:] if dim != component_dim]
    array = _enough(_numbers(snapshots.transpose(*order).values))
    _check_masked(snapshots, array)
    array = array[..., None] if component_dim is None else array
    times = labelled.times_of(snapshots, time)
    if times is not None:
        array = _in_order(array, times)
    label = "the snapshots" if snapshots.name is None else str(snapshots.name)
    if units := snapshots.attrs.get("units"):
        label += f" ({units})"
    return (
        array,
        labelled.coordinates_of(snapshots, space),
        label,
        labelled.names_of(snapshots, space),
    )


def _check_masked(field: Any, array: np.ndarray) -> None:
    """Warn of the missing values that xarray leaves in a field that it has read from a file."""
    stored = field.encoding.get(
        "dtype"
    )  # arithmetic, which would outdate the attributes, drops this
    if stored is None or "source" not in field.encoding:
        return
    scale, offset = field.encoding.get("scale_factor", 1), field.encoding.get("add_offset", 0)
    ends = [float(end.reduce(np.asarray(array), axis=None)) for end in (np.fmin, np.fmax)]
    low, high = np.sort((np.array(ends) - offset) / (scale or 1))
    slack = 1e-6 * max(abs(low), abs(high)) if stored.kind == "f" else 0.5
    stated = field.attrs.get("valid_min", -np.inf), field.attrs.get("valid_max", np.inf)
    limits = np.ravel(field.attrs.get("valid_range", np.hstack(stated)))
    # The limits of unsigned data are stored with a sign.
    plain = limits.dtype.kind in "fiu" and limits.size == 2 and "_Unsigned" not in field.encoding
    invalid = plain and (low < limits[0] - slack or high > limits[1] + slack)
    # NetCDF's default fill values: about 1e37 for floats, and at the far end of an integer type.
    if stored.kind == "f":
        unwritten = 9.9e36 < high < 1e37
    else:
        wide = (
            stored.kind in "iu" and stored.itemsize > 1 and field.encoding.get("_FillValue") is None
        )
        unwritten = wide and (
            low < np.iinfo(stored).min + 1.5 < 0 or high > 256.0**stored.itemsize - 1.5
        )
    if invalid or unwritten:
        warn(
            f"{field.name!r} holds values that its file seems to mark as missing, which xarray "
            "keeps; open the file with optisense.read_snapshots"
        )


def plain_axes(count: int) -> tuple[str, ...]:
    """Names for the spatial axes of a plain array."""
    usual = {1: ("index",), 2: ("row", "column"), 3: ("layer", "row", "column")}
    return usual.get(count) or tuple(f"axis {k}" for k in range(count))


def dim_name(field: Any, dim: Any, name: str) -> Any:
    """A dimension of a DataArray that may be given by its number."""
    if isinstance(dim, int | np.integer) and dim not in field.dims:
        return field.dims[integer(dim, name, -field.ndim, field.ndim - 1)]
    return dim


def _order(dims: Any, time: Any, component: Any) -> list[Any]:
    """The axes with time first, and any components last."""
    space = [dim for dim in dims if dim not in (time, component)]
    if component is None:
        return [time, *space]
    if component not in dims or component == time or not space:
        raise InvalidInputError(
            f"component_dim is {component!r}, but must be one of the axes {list(dims)} other than "
            f"time ({time!r}), and leave at least one for space"
        )
    return [time, *space, component]


def _numbers(value: Any) -> np.ndarray:
    """A real array, possibly masked, and copied only if its type needs it."""
    try:
        array: Any = np.ma.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"snapshots must be a rectangular array of numbers ({error})"
        ) from None
    if array.dtype.kind == "c":
        real_array(1j * np.any(np.nan_to_num(array.imag.filled(0))), "snapshots")
        array = array.real
    if array.dtype.kind not in "fiub":
        raise InvalidInputError(f"snapshots must hold numbers, but have the type {array.dtype}")
    if array.ndim < 2:
        raise InvalidInputError(
            f"snapshots must be shaped (time, *space), but have shape {array.shape}"
        )
    return array


def _enough(array: np.ndarray) -> np.ndarray:
    if len(array) < 2 or not array.size:
        raise InvalidInputError(
            f"snapshots need at least 2 times and 1 cell, but are shaped {array.shape} with time "
            "first"
        )
    return array


def _in_order(array: np.ndarray, times: np.ndarray) -> np.ndarray:
    steps = np.diff(np.sort(times))
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    if odd := np.count_nonzero((np.abs(steps - usual) > UNEVEN * usual) | (steps == 0)):
        warn(
            f"{odd} of {len(steps)} time steps are uneven or zero, and the snapshots are taken as "
            "evenly spaced; resample them if that matters"
        )
    return array if (np.diff(times) >= 0).all() else array[np.argsort(times, kind="stable")]


def _blocks(array: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """A few snapshots at a time, flattened, with NaN for what is missing."""
    step = max(1, _BLOCK_ENTRIES // array[0].size)
    for start in range(0, len(array), step):
        block = np.asarray(
            np.ma.filled(array[start : start + step].astype(float, order="C"), np.nan)
        )
        yield slice(start, start + step), block.reshape(len(block), -1)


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
    some, whole = (test(seen.reshape(-1, array.shape[-1]), axis=1) for test in (np.any, np.all))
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
    positions: Any, shape: tuple[int, ...], cells: np.ndarray
) -> dict[str, np.ndarray]:
    try:
        given = (
            np.ma.filled(np.ma.asarray(positions), np.nan)
            if np.ma.is_masked(positions)
            else np.asarray(positions)
        )
        given = given.astype(float, casting="same_kind" if given.dtype.kind == "c" else "unsafe")
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"positions must be a rectangular array of real numbers ({error})"
        ) from None
    size = int(np.prod(shape))
    if given.ndim == 1:
        given = given[:, None]
    if given.size and given.shape[:-1] in (shape, (size,)):
        table = given.reshape(size, -1)
    elif given.size and given.shape[:-1] == cells.shape:
        table = np.full((size, given.shape[-1]), np.nan)
        table[cells] = given
    else:
        unmasked = f", or {len(cells)} rows for the unmasked ones" if len(cells) < size else ""
        raise InvalidInputError(
            f"positions must be shaped ({size}, dim), a row per cell{unmasked}, but have shape "
            f"{given.shape}"
        )
    names = "xyz" if table.shape[1] <= 3 else [f"x{k}" for k in range(table.shape[1])]
    return {name: column.reshape(shape) for name, column in zip(names, table.T)}
