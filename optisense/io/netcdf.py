"""Fields from NetCDF files."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InvalidInputError
from ..systems.labelled import field_of, listing, time_dim_of
from ..systems.snapshots import dim_name
from .files import check_size, format_of, reading

_NEVER_WRITTEN = 9.969209968386869e36  # what NetCDF stores for a missing float if the file names no other value


def read_netcdf(
    path: str | os.PathLike[str],
    variable: str | None = None,
    time_dim: str | int | None = None,
    max_bytes: float | None = None,
) -> Any:
    """One field as a DataArray in memory, with time first, unpacked, and with NaN for missing values."""
    import xarray

    format_of(path := Path(path))
    numbered = re.fullmatch(r"-?\d+", str(time_dim)) is not None
    with reading(path, "NetCDF"):
        with path.open("rb") as file:
            signature = file.read(4)
        if signature in (b"CDF\x01", b"CDF\x02"):
            # The NetCDF library reads zeros past the end of a truncated classic file, which SciPy's reader notices.
            # It reads the whole file, though, so a large one is mapped.
            options: dict[str, Any] = {"engine": "scipy", "mmap": path.stat().st_size > 2**28}
        else:
            if signature == b"CDF\x05":
                _check_complete(path)
            group, variable = _group(path, variable, max_bytes)
            options = {"engine": "netcdf4", "group": group}
        with xarray.open_dataset(path.resolve(), decode_times=False, decode_timedelta=False, **options) as dataset:
            if not dataset.variables:
                raise ValueError("it has no variables")
            field = field_of(dataset, variable, None if numbered else time_dim, "variable=")  # type: ignore[arg-type]
            check_size(8 * (field.size + sum(item.size for item in field.coords.values())), repr(field.name), max_bytes)
            time = time_dim_of(
                field, dim_name(field, int(str(time_dim)) if numbered else time_dim, "time_dim"), "time_dim="
            )
            field = field.load().transpose(time, ...)
    if field.dtype.kind == "f" and (unwritten := field.values == _NEVER_WRITTEN).any():
        field = field.copy(data=np.where(unwritten, np.nan, field.values))
    # Only the order and spacing of times matter, so those of an unusual calendar stay numbers.
    with suppress(ValueError, TypeError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = xarray.decode_cf(xarray.Dataset(coords={time: field[time].variable}), decode_timedelta=False)[time]
        if dates.dtype.kind == "M":
            field = field.assign_coords({time: dates.variable})
    return field


def has_dimensions(path: str | os.PathLike[str]) -> bool:
    """Whether an HDF5 file names its axes, as NetCDF does."""
    import h5py

    with h5py.File(path, "r") as file:
        return "_NCProperties" in file.attrs or bool(
            file.visititems(lambda _, item: "DIMENSION_LIST" in item.attrs or None)
        )


def _group(path: Path, variable: str | None, max_bytes: float | None) -> tuple[str | None, str | None]:
    """The group that holds the field, and the variable's name in it."""
    import netCDF4

    def walk(group: Any) -> Iterator[tuple[str, Any]]:
        yield from ((f"{group.path}/{name}".lstrip("/"), item) for name, item in group.variables.items())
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
        fields = [variable] if variable in shapes else [name for name in shapes if name.endswith(f"/{variable}")]
    groups = {name.rpartition("/")[0] for name in fields}
    if len(groups) > 1:
        raise InvalidInputError(f"there are fields in several groups ({listing(fields)}); choose one with variable=")
    return (groups.pop() or None, variable and variable.rpartition("/")[2]) if groups else (None, variable)


def _check_complete(path: Path) -> None:
    """Refuse a truncated CDF-5 file, which SciPy cannot open. In memory, reading past the end does fail."""
    import netCDF4

    try:
        dataset = netCDF4.Dataset("classic", memory=np.memmap(path, mode="r").data)
    except OSError:
        return  # the header is read in blocks of some kilobytes, which can overshoot a whole but tiny file
    with dataset:
        dataset.set_auto_maskandscale(False)
        try:
            for item in dataset.variables.values():
                if item.size:
                    item[(-1,) * item.ndim or ...]
        except (OSError, RuntimeError):
            raise ValueError("it ends before its data does") from None
