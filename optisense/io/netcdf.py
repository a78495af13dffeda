"""Fields from NetCDF files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InvalidInputError
from ..systems.labelled import field_of

_HDF5 = b"\x89HDF\r\n\x1a\n"
_NEVER_WRITTEN = 9.969209968386869e36  # what NetCDF stores for a missing float if the file names no other value


def read_netcdf(path: str | os.PathLike[str], variable: str | None = None, time_dim: str | None = None) -> Any:
    """One field as a DataArray in memory, unpacked, with NaN for missing values."""
    import xarray

    path = Path(path)
    signature = _signature(path)
    # The NetCDF library reads zeros past the end of a truncated classic file, which SciPy's reader notices.
    classic = signature in (b"CDF\x01", b"CDF\x02")
    options: dict[str, Any] = {"engine": "scipy", "mmap": False} if classic else {"engine": "netcdf4"}
    try:
        if signature == b"CDF\x05":
            _check_complete(path)
        # Only the order and spacing of times matter, so no calendar needs to be understood.
        with xarray.open_dataset(path.resolve(), decode_times=False, decode_timedelta=False, **options) as dataset:
            if not dataset.variables:
                raise ValueError("it has no variables outside groups")
            field = field_of(dataset, variable, time_dim, "--variable").load()
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from None
    except (OSError, RuntimeError, ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InvalidInputError(
            f"{path} cannot be read as NetCDF ({cause}); if it is truncated or damaged, copy it again"
        ) from None
    if field.dtype.kind == "f" and (unwritten := field.values == _NEVER_WRITTEN).any():
        field = field.copy(data=np.where(unwritten, np.nan, field.values))
    return field


def _signature(path: Path) -> bytes:
    """The first four bytes of what is known to be a NetCDF file."""
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise InvalidInputError(f"{path} {cause}; give the path of a NetCDF file")
    try:
        with path.open("rb") as file:
            head = file.read(4096 + len(_HDF5))
    except OSError as error:
        raise InvalidInputError(f"{path} cannot be opened: {error.strerror}") from None
    if not head:
        raise InvalidInputError(f"{path} is empty; give a NetCDF file")
    if head[:4] not in (b"CDF\x01", b"CDF\x02", b"CDF\x05") and _HDF5 not in head:
        packed = head.startswith((b"\x1f\x8b", b"PK\x03\x04", b"BZh", b"\xfd7zXZ"))
        remedy = "it is compressed, so unpack it first" if packed else "convert it, or pass its data to PODROM"
        raise InvalidInputError(f"{path} is not a NetCDF file; {remedy}")
    return head[:4]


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
