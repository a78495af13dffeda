"""New readings from files, matched to the sensors of a saved model."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._types import Floats
from ..._warning import warn
from ...data.calendars import dates_of
from ...data.codes import warn_of_codes
from ...data.labelled import names_of
from ...errors import InvalidInputError
from ..fields.formats import FieldReader, missing_codes
from ..fields.layers import versions_merged
from ..fields.paths import data_files
from ..fields.snapshots import joined_field
from ..picking import conditions
from ..siting.sites import some
from ..siting.stations import station_key
from .map_model import MapModel

if TYPE_CHECKING:
    import xarray

    from ...fields.record import Record


_PER_FILE = ("variable", "time_dim", "sheet", "encoding", "decimal", "dayfirst", "max_bytes")
OPTIONS = (*_PER_FILE, "missing", "where")  # as in read_snapshots


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` shaped ``(times, sensors)``, NaN for gaps, and their `times` if the file has any."""

    values: Floats
    times: np.ndarray | None

    def __len__(self) -> int:
        return len(self.values)


def read_readings(paths: Path | list[Path], model: MapModel, **options: Any) -> Readings:
    """The readings of the model's sensors. `options` are those in `OPTIONS`."""
    given = _snapshots(paths, options)
    record, units = model.field.record, str(given.attrs.get("units", ""))
    if units and record.units and units.lower() != record.units.lower():
        warn(
            f"the readings are in {units!r}, and the model in {record.units!r}; they are not "
            "converted, so the maps are right only if these are the same"
        )
    if (names := names_of(given, given.dims[1:])) is not None:
        values = _by_name(given.values, names, model)
    else:
        values = _on_grid(given, record).reshape(len(given), -1)[:, model.design.indices]
    if not np.isfinite(values).any():
        raise InvalidInputError("none of the model's sensors has a reading; check the file")
    time = given.dims[0]
    return Readings(values.astype(float), dates_of(given[time]) if time in given.coords else None)


def _snapshots(paths: Path | list[Path], options: dict[str, Any]) -> xarray.DataArray:
    """What `read_snapshots` gives, but at any steps, and even for a single time."""
    own: dict[str, Any] = {key: options.get(key) for key in _PER_FILE}
    codes, part = missing_codes(options.get("missing")), conditions(options.get("where"))
    reader = FieldReader(**own, missing=codes, where=part)
    field = versions_merged(joined_field(data_files(paths), reader))
    if field.ndim < 2 or not field.size:
        raise InvalidInputError(
            f"readings need a time and a sensor, but are shaped {field.shape}; give a row for each "
            "time"
        )
    warn_of_codes(field.values)
    return field


def _by_name(values: Floats, names: tuple[str, ...], model: MapModel) -> Floats:
    wanted = model.design.names or tuple(map(str, model.design.indices))
    alike = {station_key(name): column for column, name in enumerate(names)}
    columns = [names.index(n) if n in names else alike.get(station_key(n)) for n in wanted]
    absent = [name for name, column in zip(wanted, columns) if column is None]
    if len(absent) == len(wanted):
        raise InvalidInputError(
            f"the readings are of {some(names)}, and the model's sensors are {some(wanted)}; head "
            "each column with its sensor's name"
        )
    if absent:
        warn(f"there are no readings of {some(absent)}, so the maps are made without them")
    if others := [name for column, name in enumerate(names) if column not in columns]:
        warn(f"these are no sensors of the model, and are not used: {some(others)}")
    gap = np.full(len(values), np.nan)
    return np.column_stack([gap if column is None else values[:, column] for column in columns])


def _on_grid(given: xarray.DataArray, record: Record) -> Floats:
    """Snapshots without names, checked to lie on the model's grid."""
    if set(given.dims[1:]) == set(record.dims):
        given = given.transpose(given.dims[0], *record.dims)
    if given.shape[1:] != record.grid.backdrop.shape:
        raise InvalidInputError(
            f"the readings have no names and are shaped {given.shape[1:]}, and the model's grid is "
            f"{record.grid.backdrop.shape}; give that grid, or a table whose columns are headed by "
            "the sensors' names or indices"
        )
    for name, (dims, values, _) in record.coords.items():
        if dims and name in given.coords and values.dtype.kind in "fiu":
            theirs = given[name].values
            if theirs.shape != values.shape or not np.allclose(theirs, values, equal_nan=True):
                raise InvalidInputError(
                    f"the readings' {name!r} differs from the model's; give them on the same grid, "
                    "in the same order"
                )
    return given.values
