"""Maps and their deviations, as NetCDF or CSV."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import check_memory
from ..._types import Floats
from ..atomic import atomic_write
from .export import inert
from .map_model import MapModel
from .readings import Readings

if TYPE_CHECKING:
    from ...fields.record import Record


def write_maps(model: MapModel, readings: Readings, path: Path) -> None:
    """Map each row of readings, and write the maps in the format that the suffix names."""
    record = model.field.record
    check_memory(32 * len(readings) * record.grid.backdrop.size, f"{len(readings)} maps")
    maps = model.field.reconstruct(model.design.indices, readings.values, readings.times)
    writer = _write_csv if path.suffix.lower() == ".csv" else _write_netcdf
    writer(record, *maps, readings.times, path)


def _write_netcdf(
    record: Record, means: Floats, deviations: Floats, times: np.ndarray | None, path: Path
) -> None:
    import xarray

    taken = not record.name or record.name in (*record.coords, *record.dims, record.time_dim)
    name = "field" if taken else record.name.replace("/", "_")
    mean, deviation = (record.to_xarray(values, times) for values in (means, deviations))
    mean.attrs["ancillary_variables"] = f"{name}_deviation"
    deviation.attrs["long_name"] = f"standard deviation of the error of {name}"
    # The NetCDF library writes only to a named file, and not to every name.
    with tempfile.TemporaryDirectory() as folder, atomic_write(path) as stream:
        draft = Path(folder, "maps.nc")
        xarray.Dataset({name: mean, f"{name}_deviation": deviation}).to_netcdf(draft)
        with draft.open("rb") as written:
            shutil.copyfileobj(written, stream)


def _write_csv(
    record: Record, means: Floats, deviations: Floats, times: np.ndarray | None, path: Path
) -> None:
    """A row for each time and site."""
    import pandas

    sites: list[tuple[str, object]] = [("index", record.cells)]
    if names := record.grid.names:
        sites.append(("name", [inert(names[cell]) for cell in record.cells]))
    sites += [pair for pair in zip(record.grid.axes, record.positions.T) if pair[0] != "index"]
    columns = [
        ("time", np.repeat(np.arange(len(means)) if times is None else times, len(record.cells))),
        *((inert(heading), np.tile(np.asarray(own), len(means))) for heading, own in sites),
        ("value", means.ravel()),
        ("deviation", deviations.ravel()),
    ]
    frame = pandas.concat([pandas.Series(own, name=heading) for heading, own in columns], axis=1)
    # Without the byte-order mark, Excel assumes a local code page.
    plain = "".join([*(names or ()), *record.grid.axes]).isascii()
    with atomic_write(path) as stream:
        frame.to_csv(stream, index=False, encoding="utf-8" if plain else "utf-8-sig")
