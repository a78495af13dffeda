"""Snapshots from files of any format."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._checks import one_of
from ..._warning import warn
from ...data import labelled
from ...data.codes import warn_of_codes
from ...errors import InvalidInputError
from ..atomic import as_path
from ..files import NoMatch, check_size, format_of, plain_name, reading, unzipped
from ..picking import conditions
from ..siting.sites import COORDINATES, some
from ..siting.stations import station_coordinates, station_table
from ..tables.table import Table
from .formats import FieldReader, missing_codes
from .joining import joined
from .layers import layers_marked, versions_merged
from .paths import data_files
from .steps import evenly_stepped

if TYPE_CHECKING:
    import pandas
    import xarray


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
        path: A NetCDF, GRIB, Zarr, .npy, .npz, MATLAB, HDF5, Parquet, CSV or xlsx file, which may
            be compressed. The files of a list, a folder or a pattern such as ``"sst_*.nc"`` are
            joined.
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
    paths, places = data_files(path), None
    if isinstance(stations, str | os.PathLike):
        with unzipped(stations := as_path(stations), max_bytes) as plain:
            places = station_table(plain, encoding, decimal)
    elif stations is not None:
        places = station_table(stations, encoding, decimal)
    codes, part = missing_codes(missing), conditions(where)
    reader = FieldReader(
        variable, time_dim, sheet, encoding, decimal, dayfirst, max_bytes, codes, part
    )
    field = joined_field(paths, reader)
    with _reading_all(paths):
        if field.ndim < 2 or len(field) < 2 or not field.size:
            raise InvalidInputError(
                f"snapshots need at least 2 times and 1 cell, but are shaped {field.shape}"
            )
        reported = warn_of_codes(field.values)  # before resampling blurs them
        field = layers_marked(evenly_stepped(field, uneven, max_bytes), part)
    if places is not None:
        source = stations if isinstance(stations, str | os.PathLike) else "stations"
        with reading(source, "a table"):
            field = _at_stations(field, places)
    if labelled.time_dims(field) != [field.dims[0]]:
        # The labels alone would not tell a model which axis is time.
        field = field.assign_attrs(time_dim=field.dims[0])
    if reported:  # so that a model does not repeat the warning
        field.encoding["reported_codes"] = reported
    return field.rename(Path(plain_name(paths[0])).stem) if field.name is None else field


def joined_field(paths: list[Path], reader: FieldReader) -> xarray.DataArray:
    """The files' fields as one, at whatever times they have."""
    pieces = _pieces(paths, reader)
    with _reading_all(paths):
        return joined(pieces, reader.max_bytes)


def _reading_all(paths: list[Path]) -> AbstractContextManager[None]:
    return reading(paths[0] if len(paths) == 1 else f"the {len(paths)} files", "snapshots")


def _pieces(paths: list[Path], reader: FieldReader) -> dict[str, xarray.DataArray]:
    """The field of each file that has some of the part asked for."""
    pieces, misses, entries = {}, {}, 0
    for path in paths:
        try:
            with (
                unzipped(path, reader.max_bytes) as plain,
                reading(plain, form := format_of(plain)),
            ):
                field = reader.read(plain, form)
        except NoMatch as error:
            misses[path.name] = error
            continue
        # Files can be joined only after their versions are merged.
        field = versions_merged(field, reader.where if len(paths) == 1 else None)
        if len(paths) > 1:
            entries += field.size
            check_size(8 * entries, f"the files up to {path}", reader.max_bytes)
            if form == "npy":  # its array is named after the file
                field.name = None
        pieces[str(path)] = field
    if not pieces:
        raise InvalidInputError(str(next(iter(misses.values()))))
    if misses and set(reader.where) != {"time"}:
        warn(f"left out the files in which nothing matches where=: {some(list(misses))}")
    return pieces


def _at_stations(field: xarray.DataArray, table: Table) -> xarray.DataArray:
    space = [dim for dim in field.dims[1:] if dim != field.attrs.get("member_dim")]
    if len(space) != 1:
        raise InvalidInputError(
            f"the snapshots are on a grid of shape {field.shape[1:]}; leave out stations="
        )
    dim, known = space[0], labelled.names_of(field, space)
    names, columns = station_coordinates(table, known, field.sizes[dim])
    replaced = [
        name
        for name, item in field.coords.items()
        if item.dims == (dim,) and item.dtype.kind in "fiu"
    ]
    field = field.drop_vars(replaced)
    if dim in (*COORDINATES, "index"):
        field, dim = field.rename({dim: "station"}), "station"
    coords: dict[Hashable, Any] = {name: (dim, column) for name, column in columns.items()}
    if names:
        coords[dim] = list(names)
    return field.assign_coords(coords)
