"""The formats whose libraries are extras: GRIB, Zarr and Parquet."""

from __future__ import annotations

import importlib
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from ...data.labelled import listing
from ...errors import InvalidInputError
from ..files import check_size
from .netcdf import RAW, dataset_field

if TYPE_CHECKING:
    import pandas
    import xarray


def _library(module: str, form: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # ecCodes raises the second without its C library
        raise InvalidInputError(
            f"reading {form} needs an extra ({error}); install it with "
            f"pip install 'optisense[{form.lower()}]'"
        ) from None


def read_grib(
    path: Path,
    variable: str | None,
    time_dim: str | int | None,
    max_bytes: float | None,
    where: Mapping[str, Any],
) -> xarray.DataArray:
    """One field of a GRIB file, at the times for which it is valid."""
    cfgrib, eccodes = _library("cfgrib", "GRIB"), _library("eccodes", "GRIB")
    where = dict(where)
    # No index file is left beside the data, and none is read, since it is a pickle.
    options: dict[str, Any] = {"indexpath": "", "errors": "raise"}
    if "typeOfLevel" in where:
        options["filter_by_keys"] = {"typeOfLevel": where.pop("typeOfLevel")}

    def opened(**more: Any) -> xarray.Dataset:
        datasets = cfgrib.open_datasets(str(path), backend_kwargs=options | more, **RAW)
        names = [name for dataset in datasets for name in dataset.data_vars]
        if variable not in names and (variable is not None or len(set(names)) != 1):
            raise InvalidInputError(
                f"the fields are {listing(dict.fromkeys(names))}; choose one with variable="
            )
        name = variable or names[0]
        holders = [dataset for dataset in datasets if name in dataset.data_vars]
        if len(holders) > 1:
            kinds = listing(dataset[name].attrs.get("GRIB_typeOfLevel") for dataset in holders)
            raise InvalidInputError(
                f"{name!r} is on several kinds of level ({kinds}); choose one with "
                "where={'typeOfLevel': ...}"
            )
        return holders[0]

    try:
        dataset = opened()
        if "step" in dataset.dims and "step" not in where and time_dim in (None, "valid_time"):
            valid = dataset["valid_time"].values
            if len(np.unique(valid)) < valid.size:
                raise InvalidInputError(
                    "its forecasts overlap in time; choose a lead time in hours, as with "
                    f"where={{'step': {dataset['step'].values[0]:g}}}"
                )
            dataset = opened(time_dims=("valid_time",))
        field = dataset_field(dataset, variable, time_dim, max_bytes, where)
    except eccodes.CodesInternalError as error:
        raise ValueError(error) from None
    if "valid_time" in field.coords and field["valid_time"].dims == ("time",):
        seconds = field["valid_time"].values.astype(np.int64)
        field = field.drop_vars("valid_time").assign_coords(time=seconds.astype("M8[s]"))
    return field


def read_zarr(
    path: Path,
    variable: str | None,
    time_dim: str | int | None,
    max_bytes: float | None,
    where: Mapping[str, Any],
) -> xarray.DataArray:
    """One field of a Zarr store that names its axes, as xarray writes them."""
    import xarray

    _library("zarr", "Zarr")
    group, _, name = (variable or "").strip("/").rpartition("/")
    for header in (*(path / group).glob("*/.zarray"), *(path / group).glob("*/zarr.json")):
        layout = json.loads(header.read_text("utf-8"))
        codecs = json.dumps([layout.get(key) for key in ("filters", "compressor", "codecs")])
        if re.search("pickle", codecs, re.I):
            raise InvalidInputError(
                f"{header.parent.name!r} is pickled, which is never loaded; save it as numbers"
            )
        if len(shape := layout.get("shape", ())) == 1:  # xarray loads the axes on opening
            check_size(8 * math.prod(shape), repr(header.parent.name), max_bytes)
    options: dict[str, Any] = {"engine": "zarr", "consolidated": False, "group": group or None}
    try:
        dataset = xarray.open_dataset(path.resolve(), **options, **RAW)
    except (KeyError, ValueError) as error:
        raise InvalidInputError(
            f"it is no Zarr group with named axes ({error}); write it with xarray's to_zarr"
        ) from None
    with dataset:
        return dataset_field(dataset, name or None, time_dim, max_bytes, where)


def read_parquet(path: Path, max_bytes: float | None) -> pandas.DataFrame:
    """The table in a Parquet file or a folder of them, with any index as its first columns."""
    parquet = _library("pyarrow.parquet", "Parquet")
    dataset = parquet.ParquetDataset(path.resolve())
    parts = [fragment.metadata for fragment in dataset.fragments]
    cells = sum(part.num_rows for part in parts) * len(dataset.schema)
    stored = sum(
        part.row_group(k).total_byte_size for part in parts for k in range(part.num_row_groups)
    )
    check_size(max(8 * cells, stored), "the table", max_bytes)
    frame = dataset.read().to_pandas()
    if frame.index.names == [None] and frame.index.dtype.kind == "M":
        frame.index.name = "time"
    return frame.reset_index(drop=frame.index.names == [None])
