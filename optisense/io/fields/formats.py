"""The field in one file, by the reader of its format."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InvalidInputError
from ..binary.arrays import open_arrays
from ..binary.extras import read_grib, read_parquet, read_zarr
from ..binary.netcdf import has_dimensions, read_netcdf
from ..picking import picked
from ..tables.cells import number_of
from ..tables.table import read_table, table_of
from .plain import array_field
from .series import table_field

if TYPE_CHECKING:
    import xarray

_LABELLED = {"NetCDF": read_netcdf, "GRIB": read_grib, "Zarr": read_zarr}
_OF_STATIONS = ("station", "index", "x", "y", "z", "lat", "latitude", "lon", "longitude")
_DAY = r"\d{4}(-\d\d[-\d:T ]*)?"
_PERIOD = re.compile(f"{_DAY}/({_DAY})?|/{_DAY}")


def missing_codes(missing: float | str | Iterable[float | str] | None) -> tuple[float | str, ...]:
    """`missing` as a tuple of numbers and texts."""
    if missing is None:
        return ()
    codes = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    checked = tuple(codes)
    if any(isinstance(code, bool) or not isinstance(code, Real | str) for code in checked):
        raise InvalidInputError(
            f"missing must be numbers or texts, as in [-999, 'M'], not {missing!r:.60}"
        )
    return checked


@dataclass(frozen=True)
class FieldReader:
    """The options of `read_snapshots` that apply to each file on its own."""

    variable: str | None
    time_dim: str | int | None
    sheet: str | int | None
    encoding: str | None
    decimal: str | None
    dayfirst: bool | None
    max_bytes: float | None
    missing: tuple[float | str, ...]
    where: dict[str, Any]

    def read(self, path: Path, form: str) -> xarray.DataArray:
        """The real field with time first, and with NaN for the missing values."""
        if form in ("text", "xlsx", "Parquet"):
            return self._from_table(path, form)
        form = "NetCDF" if form == "HDF5" and has_dimensions(path) else form
        if form in _LABELLED:
            field = _LABELLED[form](path, self.variable, self.time_dim, self.max_bytes, self.where)
        else:
            with open_arrays(path, self.max_bytes) as stored:
                matlab = form.startswith("MATLAB")
                field = array_field(stored, self.variable, self.time_dim, matlab, self.max_bytes)
            field = picked(field, self.where, field.dims[0])
        if field.dtype.kind == "c":
            if np.nan_to_num(field.values.imag).any():
                raise InvalidInputError(
                    "the snapshots are complex, which is unsupported; save their real part"
                )
            field = field.real
        return _without_codes(field, self.missing)

    def _from_table(self, path: Path, form: str) -> xarray.DataArray:
        """Columns pick rows before they are laid out. Periods and places are picked afterwards."""
        if form == "Parquet":
            table = table_of(read_parquet(path, self.max_bytes))
        else:
            table = read_table(path, self.sheet, self.encoding, self.decimal, self.max_bytes)
        rows, labels = {}, {}
        for key, wanted in self.where.items():
            text = wanted if isinstance(wanted, str) else ""
            ranged = isinstance(wanted, slice) or "/" in text
            word, is_column = key.lower(), table.find(key) is not None
            if word in _OF_STATIONS and (not is_column or (ranged and word != "station")):
                labels[key] = wanted
            elif word in ("time", "date") or (is_column and _PERIOD.fullmatch(text)):
                labels["time"] = wanted
            else:
                rows[key] = wanted
        field = table_field(
            table,
            self.variable,
            self.time_dim,
            self.dayfirst,
            self.max_bytes,
            missing=self.missing,
            where=rows,
        )
        return picked(field, labels, field.dims[0])


def _without_codes(field: xarray.DataArray, missing: tuple[float | str, ...]) -> xarray.DataArray:
    """The field with NaN for these codes, which may have been rounded or packed on their way."""
    numbers = [number_of(code, ".") if isinstance(code, str) else code for code in missing]
    step = abs(float(np.ravel(field.encoding.get("scale_factor", 0))[0]))
    for code in (float(number) for number in numbers if number is not None):
        single = np.finfo(np.float32).eps * abs(code) if field.dtype.kind == "f" else 0.0
        slack = np.float64(max(step / 2, single) if np.isfinite(code) else 0.0)
        marked = (code - slack <= field.values) & (field.values <= code + slack)
        if marked.any():
            values = field.values.astype(np.result_type(field.dtype, np.float32))
            values[marked] = np.nan
            field = field.copy(deep=False, data=values)
    return field
