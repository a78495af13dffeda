"""Fields from NetCDF files."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ...data.labelled import field_of, listing, time_dim_of, time_dims
from ...data.unpacking import dim_name
from ...errors import InvalidInputError
from ..atomic import as_path
from ..files import check_size, format_of, reading
from ..picking import picked
from .packing import LIMITS, MARKS, PACKING, unpacked

if TYPE_CHECKING:
    import xarray

RAW: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_SHORT_YEAR = re.compile(r"(?<=since )\s*(\d{1,3})(?=-)")


def read_netcdf(
    path: str | os.PathLike[str],
    variable: str | None = None,
    time_dim: str | int | None = None,
    max_bytes: float | None = None,
    where: Mapping[str, Any] | None = None,
) -> xarray.DataArray:
    """One field in memory, with time first, unpacked, and with NaN for missing values."""
    import xarray

    format_of(path := as_path(path))
    with reading(path, "NetCDF"):
        with path.open("rb") as file:
            signature = file.read(4)
        if signature in (b"CDF\x01", b"CDF\x02"):
            # The NetCDF library reads zeros past the end of a truncated classic file, which SciPy's
            # reader notices. It reads the whole file, though, so a large one is mapped.
            options: dict[str, Any] = {"engine": "scipy", "mmap": path.stat().st_size > 2**28}
        else:
            if signature == b"CDF\x05":
                _check_complete(path)
            group, variable = _group(path, variable, max_bytes)
            options = {"engine": "netcdf4", "group": group}
        with xarray.open_dataset(path.resolve(), **options, **RAW) as dataset:
            return dataset_field(dataset, variable, time_dim, max_bytes, where or {})


def dataset_field(
    dataset: xarray.Dataset,
    variable: str | None,
    time_dim: str | int | None,
    max_bytes: float | None,
    where: Mapping[str, Any],
) -> xarray.DataArray:
    """The same from a dataset that was opened with `RAW`. Only the part `where` is loaded."""
    import xarray

    if not dataset.variables:
        raise ValueError("it has no variables")
    numbered = re.fullmatch(r"-?\d+", str(time_dim)) is not None
    named = None if numbered else cast("str | None", time_dim)
    field = field_of(dataset, variable, named, "variable=")
    given = dim_name(field, int(str(time_dim)) if numbered else time_dim, "time_dim")
    if given not in field.dims and (given is not None or not time_dims(field)):
        # A file of one snapshot often keeps its time as a scalar.
        scalars = [name for name in (given or "time", "valid_time") if name in field.coords]
        if scalars and not field[scalars[0]].ndim:
            check_size(8 * field.size, repr(field.name), max_bytes)
            field = field.expand_dims(scalars[0])
    field = picked(field, where, given)
    entries = field.size + sum(item.size for item in field.coords.values())
    check_size(8 * entries, repr(field.name), max_bytes)
    time = time_dim_of(field, given, "time_dim=")
    field = field.load().transpose(time, ...)
    coords = {name: _decoded(item) for name, item in field.coords.items()}
    if time in coords:
        coords[time] = _dated(coords[time])
    values = _decoded(field)
    field = xarray.DataArray(values, coords, name=field.name)
    field.encoding = values.encoding
    return field


def _decoded(item: xarray.DataArray) -> xarray.Variable:
    """A DataArray's variable, unpacked. The attributes that this uses up move to its encoding."""
    import netCDF4
    import xarray

    if item.dtype.kind not in "fiu":
        return item.variable
    # CF allows an axis no missing values, and the range stated for longitudes often has another
    # origin.
    axis = item.dims == (item.name,)
    rules = {key: value for key, value in item.attrs.items() if not (axis and key in LIMITS)}
    fill: Any = netCDF4.default_fillvals.get(item.dtype.str[1:])
    values = unpacked(item.values, rules, str(item.name), fill)

    used = (*MARKS, *PACKING, *(LIMITS if item.attrs.keys() & PACKING else ()))
    attrs = {key: value for key, value in item.attrs.items() if key not in used}
    encoding = item.encoding | {key: item.attrs[key] for key in PACKING if key in item.attrs}
    if values.dtype.kind == "f" and (item.dtype.kind != "f" or item.attrs.keys() & MARKS):
        mark = next((item.attrs[key] for key in MARKS if np.size(item.attrs.get(key, ()))), fill)
        encoding["_FillValue"] = np.ravel(mark)[0]  # so that gaps survive being saved again
    return xarray.Variable(item.dims, values, attrs, encoding)


def _dated(times: xarray.Variable) -> xarray.Variable:
    """Times as dates.

    Only their order and spacing matter, so those of an unusual calendar stay numbers.
    """
    from xarray.coders import CFDatetimeCoder

    if str(times.attrs.get("calendar", "standard")).lower() not in _REAL_CALENDARS:
        return times
    padded, units = times.to_base_variable().copy(), str(times.attrs.get("units"))
    # A short year, as in "days since 1-1-1", is ambiguous until it has four digits.
    padded.attrs["units"] = _SHORT_YEAR.sub(lambda year: year[1].zfill(4), units)
    with suppress(ValueError, TypeError, OverflowError):
        dates = CFDatetimeCoder(use_cftime=False).decode(padded).load()
        return dates if dates.dtype.kind == "M" else times
    # NumPy cannot count from an origin such as the year 1, though it may hold the dates themselves.
    with suppress(ValueError, TypeError, OverflowError):
        dates = CFDatetimeCoder(use_cftime=True).decode(padded).load()
        years = (date.year for date in dates.values)
        # These are the years that a count of nanoseconds in 64 bits can reach.
        if np.isfinite(times.values).all() and all(1677 < year < 2262 for year in years):
            return dates.copy(data=np.array([date.isoformat() for date in dates.values], "M8[ns]"))
    return times


def has_dimensions(path: str | os.PathLike[str]) -> bool:
    """Whether an HDF5 file names its axes, as NetCDF does."""
    import h5py

    with h5py.File(path, "r") as file:
        if "_NCProperties" in file.attrs:
            return True
        # The visit stops at the first answer that is not None.
        return bool(file.visititems(lambda _, item: "DIMENSION_LIST" in item.attrs or None))


def _group(
    path: Path, variable: str | None, max_bytes: float | None
) -> tuple[str | None, str | None]:
    """The group that holds the field, and the variable's name in it."""
    import netCDF4

    def walk(group: Any) -> Iterator[tuple[str, Any]]:
        for name, item in group.variables.items():
            yield f"{group.path}/{name}".lstrip("/"), item
        for child in group.groups.values():
            yield from walk(child)

    with netCDF4.Dataset(path.resolve()) as root:
        shapes = {name: item.shape for name, item in walk(root)}
    for name, shape in shapes.items():
        if len(shape) == 1:  # xarray loads the axes on opening
            check_size(8 * shape[0], repr(name), max_bytes)
    if variable is None:
        fields = [name for name, shape in shapes.items() if len(shape) > 1]
    else:
        variable = variable.lstrip("/")
        nested = [name for name in shapes if name.endswith(f"/{variable}")]
        fields = [variable] if variable in shapes else nested
    groups = {name.rpartition("/")[0] for name in fields}
    if len(groups) > 1:
        raise InvalidInputError(
            f"there are fields in several groups ({listing(fields)}); choose one with variable="
        )
    if not groups:
        return None, variable
    return groups.pop() or None, variable and variable.rpartition("/")[2]


def _check_complete(path: Path) -> None:
    """Refuse a truncated CDF-5 file, which SciPy cannot open.

    The NetCDF library notices a read past the end only if the file is in memory.
    """
    import netCDF4

    try:
        dataset = netCDF4.Dataset("classic", memory=np.memmap(path, mode="r").data)
    except OSError:
        # The header is read in blocks of some kilobytes, which can overshoot a whole but tiny file.
        return
    with dataset:
        dataset.set_auto_maskandscale(False)
        try:
            for item in dataset.variables.values():
                if item.size:
                    item[(-1,) * item.ndim or ...]  # read the last entry
        except (OSError, RuntimeError):
            raise ValueError("it ends before its data does") from None
