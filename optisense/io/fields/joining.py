"""The fields of several files as one: in time, across stations, and as levels or runs."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._warning import warn
from ...data.axes import axis_kind, extra_axes
from ...data.labelled import listing, names_of
from ...errors import InvalidInputError
from ..files import check_size
from ..siting.sites import some

if TYPE_CHECKING:
    import xarray

    Pieces = dict[str, xarray.DataArray]


def joined(pieces: Pieces, max_bytes: float | None) -> xarray.DataArray:
    """One field from those of the named files, each with time first."""
    import xarray

    if len(pieces) == 1:
        return next(iter(pieces.values()))
    (source, first), *others = ((name, _on_calendar(item)) for name, item in pieces.items())
    pieces = {source: first} | {name: _like(first, source, item, name) for name, item in others}
    pieces = _on_all_stations(pieces, max_bytes)
    if (layer := _layer_of(pieces)) is None:
        return _in_time(pieces, max_bytes)
    groups: dict[Any, Pieces] = {}
    for name, item in pieces.items():
        label = tuple(np.ravel(item[layer].values).tolist())
        groups.setdefault(label, {})[name] = item
    layers = [joined(group, max_bytes) for group in groups.values()]
    check_size(8 * len(layers) * max(item.size for item in layers), "the joined files", max_bytes)
    field = xarray.concat(layers, layer, coords="minimal", compat="override", join="outer")
    return field.transpose(first.dims[0], ...)


def _on_calendar(field: xarray.DataArray) -> xarray.DataArray:
    """The field by its true times, if its axis only counts them anew in each file, as NEMO's."""
    time = field.dims[0]
    if field[time].dtype.kind == "M" or " since " in str(field[time].attrs.get("units")):
        return field
    for item in field.coords.values():
        dated = item.dtype.kind == "M" or " since " in str(item.attrs.get("units"))
        if dated and item.dims == (time,):
            return field.assign_coords({time: item.variable})
    return field


def _layer_of(pieces: Pieces) -> Hashable | None:
    """The level or member that differs from file to file, if each holds its own."""
    first, *others = pieces.values()
    for name, labels in first.coords.items():
        layered = labels.size == 1 and first.dims[0] not in labels.dims and axis_kind(first, name)
        # Versions follow one another in time, as the final and the preliminary ERA5 do.
        stated = layered in ("level", "member") and all(name in item.coords for item in others)
        if stated and any(not np.array_equal(item[name], labels) for item in others):
            return name
    return None


def _like(
    first: xarray.DataArray, source: str, item: xarray.DataArray, name: str
) -> xarray.DataArray:
    """A file's field, checked against the first file's, and with its axes in the same order."""

    def differ(what: str, ours: object, theirs: object, remedy: str) -> InvalidInputError:
        return InvalidInputError(
            f"{name} and {source} differ in {what}: {theirs} and {ours}; {remedy}"
        )

    if None not in (first.name, item.name) and str(first.name).lower() != str(item.name).lower():
        raise differ("their variable", first.name, item.name, "give the files of one variable")
    units = first.attrs.get("units"), item.attrs.get("units")
    if None not in units and units[0] != units[1]:
        raise differ("their units", *units, "convert one")
    time = first.dims[0]
    if item.dims[0] != time:
        item = item.drop_vars([time], errors="ignore").rename({item.dims[0]: time})
    if set(item.dims) != set(first.dims):
        raise differ("their axes", listing(first.dims), listing(item.dims), "read them apart")
    item = item.transpose(*first.dims)
    clocks = _clock(first), _clock(item)
    if clocks[0] != clocks[1]:
        raise differ("their times", *clocks, "give them times of one kind")
    origins = [str(field[time].attrs.get("units")) for field in (first, item)]
    if origins[0] != origins[1] and all(" since " in origin for origin in origins):
        import cftime

        calendar = first[time].attrs.get("calendar", "standard")
        dates = cftime.num2date(item[time].values, origins[1], calendar)
        numbers = cftime.date2num(dates, origins[0], calendar)
        item = item.assign_coords({time: (time, numbers, first[time].attrs)})
    if _stations(first) and _stations(item):
        return item
    if item.shape[1:] != first.shape[1:]:
        raise differ("their grids", first.shape[1:], item.shape[1:], "put them on one grid")
    for dim in first.dims[1:]:
        if not _same(first[dim], item[dim]) and _same(first[dim], item[dim][::-1]):
            item = item.isel({dim: slice(None, None, -1)})
    for key, ours in first.coords.items():
        layer = ours.size == 1 and axis_kind(first, key)
        placing = ours.ndim and time not in ours.dims and not layer
        if placing and key in item.coords and not _same(ours, item[key]):
            at = np.argmax(np.ravel(ours.values != item[key].values))
            labels = ours.values.flat[at], item[key].values.flat[at]
            raise differ(f"their grids, at {key!r}", *labels, "put them on one grid")
    return item


def _clock(field: xarray.DataArray) -> str:
    if field.dims[0] not in field.coords:
        return "none"
    times = field[field.dims[0]]
    if times.dtype.kind == "M":
        return "dates"
    if " since " in str(times.attrs.get("units")):
        return f"the calendar {times.attrs.get('calendar', 'standard')}"
    return f"numbers {times.attrs.get('units', '')}".strip()


def _same(ours: xarray.DataArray, theirs: xarray.DataArray) -> bool:
    """Whether labels agree, to single precision."""
    if ours.shape != theirs.shape or "f" not in (ours.dtype.kind, theirs.dtype.kind):
        return np.array_equal(ours, theirs)
    return np.allclose(ours, theirs, rtol=2e-7, atol=1e-9, equal_nan=True)


def _stations(field: xarray.DataArray) -> tuple[Any, ...] | None:
    """The names or numbers of a list of stations."""
    if names := names_of(field, field.dims[1:]):
        return names
    dim = field.dims[-1]
    numbered = field.ndim == 2 and str(dim).lower().startswith(("station", "site"))
    if numbered and dim in field.coords and field.indexes[dim].is_unique:
        return tuple(field[dim].values.tolist())
    return None


def _on_all_stations(pieces: Pieces, max_bytes: float | None) -> Pieces:
    """Each file's field over the stations of all, matched by name in any letter case."""
    import pandas
    import xarray

    lists = [_stations(item) or () for item in pieces.values()]
    if not all(lists):
        return pieces
    dim = next(iter(pieces.values())).dims[1]
    owners = pandas.factorize(np.array([str(name).casefold() for own in lists for name in own]))[0]
    firsts = np.unique(owners, return_index=True)[1]
    names = np.concatenate(lists)[firsts]
    columns = np.split(owners, np.cumsum([len(own) for own in lists])[:-1])
    if any(len(set(own)) < len(own) for own in columns):
        raise InvalidInputError("some stations' names differ only in letter case; rename them")
    # Where no station is in two files, the files are plainly meant to be put side by side.
    partial = np.bincount(owners) < len(pieces)
    if partial.any() and len(owners) > len(names):
        warn(f"some files lack the stations {some([str(name) for name in names[partial]])}")

    coords: dict[Hashable, Any] = {}
    for key in dict.fromkeys(key for item in pieces.values() for key in item.coords):
        holders = [
            (item[key], own)
            for item, own in zip(pieces.values(), columns)
            if key in item.coords and item[key].dims == (dim,)
        ]
        if holders:
            stated = pandas.concat([pandas.Series(item.values, own) for item, own in holders])
            by_station = stated.groupby(level=0)
            if stated.dtype.kind == "f":
                moved = (by_station.max() - by_station.min()) > 1e-6 * by_station.max().abs()
                if moved.any():
                    culprits = some([str(name) for name in names[moved.index[moved]]])
                    warn(f"the files differ on the {key} of {culprits}; the first one's is used")
            column = by_station.first().reindex(range(len(names))).to_numpy()
            coords[key] = (dim, column, holders[0][0].attrs)

    widened = {}
    check_size(8 * len(names) * sum(map(len, pieces.values())), "the joined files", max_bytes)
    for (name, item), own in zip(pieces.items(), columns):
        values = np.full((len(item), len(names)), np.nan, np.result_type(item.dtype, np.float32))
        values[:, own] = item.values
        rest = {key: other.variable for key, other in item.coords.items() if dim not in other.dims}
        widened[name] = xarray.DataArray(values, rest | coords, item.dims, item.name, item.attrs)
    return widened


def _in_time(pieces: Pieces, max_bytes: float | None) -> xarray.DataArray:
    """Fields on one grid, on the times of all. Those with no times follow one another."""
    import xarray

    first = next(iter(pieces.values()))
    time = first.dims[0]
    coords = {key: item.variable for key, item in first.coords.items() if time not in item.dims}
    if time in first.coords:
        times, slots = _slots([item[time].values for item in pieces.values()])
        coords[time] = xarray.Variable(time, times, first[time].attrs)
    else:
        slots = np.arange(sum(map(len, pieces.values())))
    shape = (slots.max() + 1, *first.shape[1:])
    dtype = np.result_type(np.float32, *{item.dtype for item in pieces.values()})
    rows_of = np.split(slots, np.cumsum([len(item) for item in pieces.values()])[:-1])

    runs: list[np.ndarray] = []
    lengths: list[int] = []  # how many snapshots each run has
    for (name, item), rows in zip(pieces.items(), rows_of):
        for k, run in enumerate(runs):
            clashes = _clashes(run[rows], item.values)
            # A file that contradicts most of what it repeats is no revision, but another run.
            if 2 * clashes <= min(len(rows), lengths[k]):
                break
        else:
            check_size(8 * (len(runs) + 1) * np.prod(shape), "the joined files", max_bytes)
            runs.append(np.full(shape, np.nan, dtype))
            lengths.append(0)
            k, clashes = -1, 0
        if clashes:
            warn(
                f"{name} contradicts earlier files at {clashes} of their times; their values "
                "are kept, so list first the file to trust"
            )
        held = runs[k][rows]
        lengths[k] += int(np.isnan(held).reshape(len(rows), -1).all(axis=1).sum())
        runs[k][rows] = np.where(np.isnan(held), item.values, held)

    fields = [xarray.DataArray(run, coords, first.dims, first.name, first.attrs) for run in runs]
    if len(runs) == 1:
        return fields[0]
    warn(f"the files repeat the same times with other values, and are taken as {len(runs)} runs")
    members = [dim for dim, kind in extra_axes(first, first.dims[1:]).items() if kind == "member"]
    dim = members[0] if members else "run"
    fields = [field.drop_vars([dim], errors="ignore") for field in fields]
    field = xarray.concat(fields, dim, coords="minimal", compat="override", join="override")
    return field.transpose(time, dim, ...).assign_attrs(member_dim=dim)


def _slots(clocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """All the times in order, and each snapshot's place among them.

    A time that one file repeats stays repeated, for `uneven=` to settle.
    """
    import pandas

    repeats = np.concatenate([pandas.Series(0, own).groupby(level=0).cumcount() for own in clocks])
    moments, when = np.unique(np.concatenate(clocks), return_inverse=True)
    most = int(repeats.max()) + 1
    keys, slots = np.unique(when * most + repeats, return_inverse=True)
    return moments[keys // most], slots


def _clashes(held: np.ndarray, new: np.ndarray) -> int:
    """At how many times two readings of one cell differ."""
    both = ~np.isnan(held) & ~np.isnan(new)
    if not both.any():
        return 0
    differ = both & ~np.isclose(held, new, rtol=2e-7, atol=0)
    return int(differ.reshape(len(new), -1).any(axis=1).sum())
