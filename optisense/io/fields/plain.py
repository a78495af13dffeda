"""Snapshots from arrays whose axes have no names, as in NumPy, MATLAB and HDF5 files."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import integer
from ..._warning import warn
from ...data.unpacking import plain_axes
from ...errors import InvalidInputError
from ..binary.arrays import Stored, require_numbers
from ..files import check_size
from ..siting.sites import some
from ..tables.cells import folded

if TYPE_CHECKING:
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


def array_field(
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
