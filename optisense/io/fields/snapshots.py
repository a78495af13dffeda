"""Snapshots from a file of any format."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import integer, one_of
from ..._warning import warn
from ...data import labelled
from ...data.unpacking import plain_axes
from ...errors import InvalidInputError
from ..atomic import as_path
from ..binary.arrays import Stored, open_arrays, require_numbers
from ..binary.netcdf import has_dimensions, read_netcdf
from ..files import check_size, format_of, reading
from ..siting.sites import COORDINATES, some
from ..siting.stations import station_coordinates, station_table
from ..tables.cells import folded
from ..tables.table import Table, read_table
from .series import table_field
from .steps import evenly_stepped

if TYPE_CHECKING:
    import pandas
    import xarray

_BESIDE = {
    "time": "t|times?|dates?|tspan|timestamps?",
    "station": "stations?|sites?|(station_?)?names",
    "longitude": "lons?|longitudes?",
    "latitude": "lats?|latitudes?",
    "x": "xx?",
    "y": "yy?",
    "z": "zz?",
}


def read_snapshots(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    variable: str | None = None,
    time_dim: str | int | None = None,
    stations: str | os.PathLike[str] | pandas.DataFrame | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    uneven: str | None = None,
    max_bytes: float | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    where: Mapping[str, Any] | str | Iterable[str] | None = None,
) -> xarray.DataArray:
    """Snapshots as an xarray DataArray with time first, for `PODROM` or `SparseReconstructor`.

    Where the file leaves something open, the error names the option that settles it.

    Args:
        path: A NetCDF, .npy, .npz, MATLAB, HDF5, CSV or xlsx file.
        variable: The field, if the file has several.
        time_dim: The time: a dimension's name, an array's axis by number, or a table's column. A
            table without such a column takes ``"rows"`` or ``"columns"``, whichever are the
            snapshots.
        stations: A table of the stations' coordinates, as a file or a DataFrame; see `read_sites`.
            It is matched by name, or taken in its order if the snapshots have no names.
        sheet: The name or zero-based number of a workbook's sheet, if several hold tables.
        encoding: The code page of a text file that is not Unicode.
        decimal: ``"."`` or ``","``, if the numbers leave it open.
        dayfirst: Whether 01/02/2024 is the first of February, if no date shows it.
        uneven: ``"interpolate"`` resamples uneven time steps linearly at the median step, and
            ``"ignore"`` takes the snapshots as evenly spaced.
        max_bytes: The most memory that the data may take, 8 GiB by default.
        missing: The numbers or texts that stand for a missing value.
        where: The part to read, as in ``{"level": 500, "time": "2001/2010"}``, or as texts such as
            ``"level=500"``.

    Examples:
        >>> import optisense as osn
        >>> with open("wind.csv", "w") as file:
        ...     print("date,Valentia,Dublin", file=file)
        ...     print("2024-01-01,14.9,13.7", file=file)
        ...     print("2024-01-02,16.8,11.5", file=file)
        ...     print("2024-01-03,12.3,11.2", file=file)
        >>> wind = osn.read_snapshots("wind.csv")
        >>> dict(wind.sizes)
        {'time': 3, 'station': 2}
        >>> wind.sel(station="Dublin").values
        array([13.7, 11.5, 11.2])
    """
    one_of(uneven, "uneven", (None, "interpolate", "ignore"))
    one_of(dayfirst, "dayfirst", (None, True, False))
    form = format_of(path := as_path(path))
    if isinstance(stations, str | os.PathLike):
        stations = as_path(stations)
    places = None if stations is None else station_table(stations, encoding, decimal)
    with reading(path, form):
        if form in ("text", "xlsx"):
            table = read_table(path, sheet, encoding, decimal, max_bytes)
            field = table_field(table, variable, time_dim, dayfirst, max_bytes)
        elif form == "NetCDF" or (form == "HDF5" and has_dimensions(path)):
            field = read_netcdf(path, variable, time_dim, max_bytes)
        else:
            with open_arrays(path, max_bytes) as stored:
                matlab = form.startswith("MATLAB")
                field = _array_field(stored, variable, time_dim, matlab, max_bytes)
        if field.ndim < 2 or len(field) < 2 or not field.size:
            raise InvalidInputError(
                f"snapshots need at least 2 times and 1 cell, but are shaped {field.shape}"
            )
        if field.dtype.kind == "c":
            if np.nan_to_num(field.values.imag).any():
                raise InvalidInputError(
                    "the snapshots are complex, which is unsupported; save their real part"
                )
            field = field.real
        field = evenly_stepped(field, uneven, max_bytes)
    if places is not None:
        source = stations if isinstance(stations, str | os.PathLike) else "stations"
        with reading(source, "a table"):
            field = _at_stations(field, places)
    if labelled.time_dims(field) != [field.dims[0]]:
        # The labels alone would not tell a model which axis is time.
        field = field.assign_attrs(time_dim=field.dims[0])
    return field.rename(path.stem) if field.name is None else field


def _at_stations(field: xarray.DataArray, table: Table) -> xarray.DataArray:
    if field.ndim != 2:
        raise InvalidInputError(
            f"the snapshots are on a grid of shape {field.shape[1:]}; leave out stations="
        )
    dim, known = field.dims[1], labelled.names_of(field, field.dims[1:])
    names, columns = station_coordinates(table, known, field.shape[1])
    replaced = [
        name
        for name, item in field.coords.items()
        if item.dims == (dim,) and item.dtype.kind in "fiu"
    ]
    field = field.drop_vars(replaced)
    field = field.rename({dim: "station"} if dim in (*COORDINATES, "index") else {})
    dim = field.dims[1]
    coords: dict[Hashable, Any] = {name: (dim, column) for name, column in columns.items()}
    if names:
        coords[dim] = list(names)
    return field.assign_coords(coords)


def _role(name: str) -> str | None:
    """What a variable beside the field would be, to go by its name."""
    last = re.split(r"[./]", name)[-1].lower()
    return next((role for role, names in _BESIDE.items() if re.fullmatch(names, last)), None)


def _field_name(stored: dict[str, Stored], variable: str | None) -> str:
    if variable is not None:
        given = folded(variable).strip("/")
        alike = [
            name for name in stored if given in (folded(name), folded(re.split(r"[./]", name)[-1]))
        ]
        return alike[0] if variable not in stored and len(alike) == 1 else variable
    fields = [
        name
        for name, item in stored.items()
        if item.holds == "numbers" and sum(size > 1 for size in item.shape) > 1
    ]
    # A smaller array that is named like coordinates or a mask describes the field.
    largest = max((math.prod(stored[name].shape) for name in fields), default=0)
    fields = [
        name
        for name in fields
        if math.prod(stored[name].shape) == largest
        or not (_role(name) or re.fullmatch("positions|coord.*|points|nodes|xyz?|mask", name, re.I))
    ]
    if len(fields) > 1:
        raise InvalidInputError(
            f"there are several variables ({some(fields)}); choose one with variable="
        )
    if not fields:
        found = "; ".join(
            f"{name!r} is shaped {item.shape} and holds {item.holds}"
            for name, item in [*stored.items()][:10]
        )
        raise InvalidInputError(
            f"no variable is an array of numbers over time and space: {found or 'there is none'}"
        )
    return fields[0]


def _array_field(
    stored: dict[str, Stored],
    variable: str | None,
    time_dim: str | int | None,
    matlab: bool,
    max_bytes: float | None,
) -> xarray.DataArray:
    """The field, with the times, names and coordinates that are stored beside it."""
    import xarray

    name = _field_name(stored, variable)
    item = require_numbers(stored, name)
    check_size(max(item.size, 8 * math.prod(item.shape)), repr(name), max_bytes)
    if len(item.shape) < 2:
        raise InvalidInputError(
            f"{name!r} is shaped {item.shape}, and snapshots need an axis of time and one of space"
        )
    beside = {}
    for key, other in stored.items():
        role = _role(key)
        small = 0 < other.size <= max(item.size, 2**20)
        suitable = other.holds in (("text",) if role == "station" else ("numbers", "dates"))
        if role and key != name and small and suitable:
            beside[role] = np.squeeze(np.asarray(other.load())), other.attrs
    times, _ = beside.pop("time", (np.empty(0), {}))
    axis = _time_axis(name, item.shape, len(times) if times.ndim == 1 else 0, time_dim, matlab)
    values = item.load()
    values = np.moveaxis(values.toarray() if hasattr(values, "toarray") else values, axis, 0)
    shape, space = values.shape[1:], plain_axes(values.ndim - 1)
    coords: dict[str, Any] = {"time": times} if times.shape == values.shape[:1] else {}
    for role, (column, labels) in beside.items():
        along = [dim for dim, size in zip(space, shape) if column.shape == (size,)]
        if column.shape == shape or len(along) == 1:
            coords[role] = (space if column.shape == shape else along, column, labels)
    return xarray.DataArray(values, coords, ("time", *space), name, item.attrs)


def _time_axis(
    name: str, shape: tuple[int, ...], n_times: int, time_dim: str | int | None, matlab: bool
) -> int:
    """The given axis, or the one as long as the stored times, or the first."""
    if time_dim is not None:
        number = int(time_dim) if re.fullmatch(r"-?\d+", str(time_dim)) else time_dim
        subject = f"the axes of {name!r} have no names, so time_dim="
        return integer(number, subject, -len(shape), len(shape) - 1)
    fitting = [axis for axis, size in enumerate(shape) if size == n_times > 1]
    if len(fitting) == 1:
        return fitting[0]
    if n_times > 1 and 0 not in fitting:
        raise InvalidInputError(
            f"{name!r} is shaped {shape}, and the {n_times} stored times do not single out an "
            "axis; give the number of the time axis with time_dim="
        )
    if matlab or fitting:  # MATLAB users often keep a snapshot in each column
        warn(
            f"the first axis of {name!r}, shaped {shape}, is taken as time; if the last one is, "
            "give time_dim=-1"
        )
    return 0
