"""Users' snapshots, split into runs of one field on one grid."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Mask
from ..data import labelled
from ..data.calendars import dates_of
from ..data.snapshots import clean_snapshots
from ..data.unpacking import dim_name, unpack
from ..errors import InvalidInputError

Coordinate = tuple[tuple[str, ...], np.ndarray, dict[str, str]]


class Run(NamedTuple):
    """An array shaped ``(time, *space)``, possibly masked, and its labels as in `Record`."""

    array: np.ndarray
    times: np.ndarray
    coordinates: dict[str, np.ndarray]
    label: str
    names: tuple[str, ...] | None
    name: str
    units: str
    time_dim: str
    dims: tuple[str, ...]
    coords: dict[str, Coordinate]


def runs_of(snapshots: Any, time_dim: str | int | None, member_dim: str | None) -> list[Run]:
    """A run for each item of a list of fields, and for each member along `member_dim`."""
    listed = isinstance(snapshots, list | tuple) and len(snapshots) > 0
    several = listed and all(
        hasattr(item, "data_vars") or getattr(item, "ndim", 0) > 1 for item in snapshots
    )
    fields = snapshots if several else [snapshots]
    runs = [run for field in fields for run in _members(field, time_dim, member_dim)]
    for number, run in enumerate(runs[1:], 2):
        if difference := _difference(runs[0], run):
            raise InvalidInputError(
                f"run {number} differs from the first in its {difference}; give all runs the same "
                "cells in the same order, the same units and the same kind of times"
            )
    return runs


def _difference(first: Run, other: Run) -> str | None:
    if first.array.shape[1:] != other.array.shape[1:]:
        return "shape"
    if first.names != other.names:
        return "stations"
    pairs = zip(first.coordinates.values(), other.coordinates.values())
    if not all(np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True) for a, b in pairs):
        return "coordinates"
    if first.units and other.units and first.units != other.units:
        return "units"
    try:
        np.sort(np.concatenate([first.times[:1], other.times[:1]]))
    except TypeError:
        return "calendar"
    return None


def _members(field: Any, time_dim: Any, member_dim: str | None) -> list[Run]:
    if hasattr(field, "data_vars"):
        field = labelled.field_of(field, None, time_dim, "dataset[name]")
    dims = getattr(field, "dims", ())
    if member_dim is not None and member_dim not in dims:
        raise InvalidInputError(
            f"member_dim is {member_dim!r}, but the named axes are: {labelled.listing(dims)}; "
            "give plain arrays as a list, with one for each run"
        )
    if not dims:
        return [_plain(field, time_dim)]
    time = labelled.time_dim_of(field, dim_name(field, time_dim, "time_dim"), "time_dim=")
    member = member_dim or field.attrs.get("member_dim")
    if member not in dims:
        return [_labelled(field, time)]
    if member == time:
        raise InvalidInputError(f"{member!r} cannot be both time and member_dim; name another")
    return [_labelled(field.isel({member: k}, drop=True), time) for k in range(field.sizes[member])]


def _plain(field: Any, time_dim: Any) -> Run:
    array, coordinates, label, names = unpack(field, time_dim, None)
    index = field.axes[time_dim or 0] if hasattr(field, "iloc") else None
    dims = ("station",) if names else tuple(coordinates)
    coords: dict[str, Coordinate] = {"station": (dims, np.array(names), {})} if names else {}
    times = _times(index, len(array))
    return Run(array[..., 0], times, coordinates, label, names, "", "", "time", dims, coords)


def _labelled(field: Any, time: Any) -> Run:
    array, coordinates, label, names = unpack(field, time, None)
    times = _times(dates_of(field[time]), len(array))
    if labelled.times_of(field, time) is not None:  # then the array has been put in order
        times = np.sort(times)
    coords = {
        str(name): (tuple(map(str, item.dims)), _storable(item.values), _text(item.attrs))
        for name, item in field.coords.items()
        if item.ndim and time not in item.dims
    }
    dims = tuple(str(dim) for dim in field.dims if dim != time)
    name, units = "" if field.name is None else str(field.name), str(field.attrs.get("units", ""))
    return Run(
        array[..., 0], times, coordinates, label, names, name, units, str(time), dims, coords
    )


def _times(labels: Any, count: int) -> np.ndarray:
    """Dates or numbers if the labels are such, and else a count."""
    if hasattr(labels, "to_timestamp"):
        labels = labels.to_timestamp()
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_convert(None)
    times = np.arange(count) if labels is None else np.asarray(labels)
    if times.dtype.kind in "Mmfiu" and np.isfinite(times).all():
        return times
    if all(hasattr(time, "timetuple") for time in times):
        return times if hasattr(times[0], "calendar") else times.astype("datetime64[us]")
    return np.arange(count)


def _storable(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "OT":
        return np.array([str(value) for value in values.flat]).reshape(values.shape)
    return values.copy()


def _text(attrs: dict[Any, Any]) -> dict[str, str]:
    return {
        str(key): text for key, text in attrs.items() if isinstance(text, str) and key != "bounds"
    }


def given_positions(
    positions: Any, observed: Mask, names: tuple[str, ...] | None
) -> tuple[tuple[str, ...], Floats]:
    """The axes' names and every cell's position. A DataFrame may name axes and stations."""
    stations = labelled.labels_of(positions.index) if hasattr(positions, "iloc") else None
    if names and stations:
        if missing := [name for name in names if name not in stations]:
            raise InvalidInputError(f"positions has no row for the station {missing[0]!r}; add it")
        positions = positions.iloc[[stations.index(name) for name in names]]
    mask = np.where(observed, 0.0, np.nan)
    grid = clean_snapshots(np.stack([mask, mask]), None, positions).grid
    return labelled.labels_of(getattr(positions, "columns", ())) or grid.axes, grid.positions
