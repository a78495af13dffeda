"""Arrays, DataFrames and xarray objects, taken apart into a bare array and its labels."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import integer, real_array
from .._warning import warn
from ..errors import InvalidInputError
from . import labelled
from .axes import warn_of_extra_axes
from .codes import warn_of_codes

if TYPE_CHECKING:
    import xarray

UNEVEN = 0.25  # calendar months differ by a tenth


class Unpacked(NamedTuple):
    """Snapshots as a bare array, and what their labels say.

    Attributes:
        array: Shaped ``(time, *space, components)``, and possibly masked.
        coordinates: The cells' coordinates by name.
        label: What is measured, with any units.
        names: The stations' names, if they have any.
    """

    array: np.ndarray
    coordinates: dict[str, np.ndarray]
    label: str
    names: tuple[str, ...] | None


def unpack(snapshots: ArrayLike | xarray.Dataset, time_dim: Any, component_dim: Any) -> Unpacked:
    """Take apart an array, a DataFrame, a DataArray or a Dataset."""
    if isinstance(snapshots, str | os.PathLike):
        raise InvalidInputError(
            "snapshots must be an array, not a path; pass optisense.read_snapshots(path)"
        )
    field: Any = snapshots  # its kind is told by its attributes, so that xarray is not imported
    if hasattr(field, "data_vars"):
        field, component_dim = labelled.vector_field_of(field, time_dim, component_dim)
    if hasattr(field, "dims") and hasattr(field, "coords"):
        return _unpack_labelled(field, time_dim, component_dim)
    return _unpack_plain(field, time_dim, component_dim)


def _unpack_plain(
    snapshots: ArrayLike, time_dim: int | None, component_dim: int | None
) -> Unpacked:
    array = _numbers(snapshots)
    ndim = array.ndim

    def axis(dim: int, name: str) -> int:
        return integer(dim, f"{name} of a plain array", -ndim, ndim - 1) % ndim

    time = 0 if time_dim is None else axis(time_dim, "time_dim")
    component = None if component_dim is None else axis(component_dim, "component_dim")
    order = _order(range(ndim), time, component)
    array = _enough(array.transpose(order))
    warn_of_codes(array)
    array = array[..., None] if component is None else array
    indices = np.indices(array.shape[1:-1], sparse=True)
    names = None
    if hasattr(snapshots, "columns") and hasattr(snapshots, "axes"):  # a DataFrame
        names = labelled.labels_of(snapshots.axes[order[1]])
    return Unpacked(array, dict(zip(plain_axes(len(indices)), indices)), "the snapshots", names)


def _unpack_labelled(
    field: xarray.DataArray, time_dim: str | int | None, component_dim: str | int | None
) -> Unpacked:
    time = labelled.time_dim_of(field, dim_name(field, time_dim, "time_dim"), "time_dim=")
    component = dim_name(field, component_dim, "component_dim")
    order = _order(field.dims, time, component)
    space = [dim for dim in order[1:] if dim != component]
    array = _enough(_numbers(field.transpose(*order).values))
    if not _warned_of_mask(field, array):
        warn_of_codes(array, field.encoding.get("reported_codes", ()))
    warn_of_extra_axes(field, space)
    array = array[..., None] if component is None else array
    times = labelled.times_of(field, time)
    if times is not None:
        array = _in_order(array, times)
    label = "the snapshots" if field.name is None else str(field.name)
    if units := field.attrs.get("units"):
        label += f" ({units})"
    coordinates = labelled.coordinates_of(field, space)
    return Unpacked(array, coordinates, label, labelled.names_of(field, space))


def _warned_of_mask(field: xarray.DataArray, array: np.ndarray) -> bool:
    """Warn of the missing values that xarray leaves in a field that it has read from a file."""
    # Arithmetic on the field, which would outdate its attributes, drops the encoding.
    stored = field.encoding.get("dtype")
    if stored is None or "source" not in field.encoding:
        return False
    scale, offset = field.encoding.get("scale_factor", 1), field.encoding.get("add_offset", 0)
    # The limits apply to the values as stored, so the packing of the extremes is redone.
    ends = [float(end.reduce(np.asarray(array), axis=None)) for end in (np.fmin, np.fmax)]
    low, high = np.sort((np.array(ends) - offset) / (scale or 1))
    slack = 1e-6 * max(abs(low), abs(high)) if stored.kind == "f" else 0.5
    stated = field.attrs.get("valid_min", -np.inf), field.attrs.get("valid_max", np.inf)
    limits = np.ravel(field.attrs.get("valid_range", np.hstack(stated)))
    # The limits of unsigned data are stored with a sign.
    plain = limits.dtype.kind in "fiu" and limits.size == 2 and "_Unsigned" not in field.encoding
    invalid = plain and (low < limits[0] - slack or high > limits[1] + slack)
    # NetCDF's default fill values: about 1e37 for floats, and at the far end of an integer type.
    if stored.kind == "f":
        unwritten = 9.9e36 < high < 1e37
    else:
        unmarked = field.encoding.get("_FillValue") is None
        wide = stored.kind in "iu" and stored.itemsize > 1
        unwritten = False
        if wide and unmarked:
            lowest, count = np.iinfo(stored).min, 256.0**stored.itemsize
            unwritten = low < lowest + 1.5 < 0 or high > count - 1.5
    if invalid or unwritten:
        warn(
            f"{field.name!r} holds values that its file seems to mark as missing, which xarray "
            "keeps; open the file with optisense.read_snapshots"
        )
    return bool(invalid or unwritten)


def plain_axes(count: int) -> tuple[str, ...]:
    """Names for the spatial axes of a plain array."""
    usual = {1: ("index",), 2: ("row", "column"), 3: ("layer", "row", "column")}
    return usual.get(count) or tuple(f"axis {k}" for k in range(count))


def dim_name(field: xarray.DataArray, dim: Any, name: str) -> Any:
    """A dimension of a DataArray that may be given by its number."""
    if isinstance(dim, int | np.integer) and dim not in field.dims:
        return field.dims[integer(dim, name, -field.ndim, field.ndim - 1)]
    return dim


def _order(dims: Any, time: Any, component: Any) -> list[Any]:
    """The axes with time first, and any components last."""
    space = [dim for dim in dims if dim not in (time, component)]
    if component is None:
        return [time, *space]
    if component not in dims or component == time or not space:
        raise InvalidInputError(
            f"component_dim is {component!r}, but must be one of the axes {list(dims)} other than "
            f"time ({time!r}), and leave at least one for space"
        )
    return [time, *space, component]


def _numbers(value: ArrayLike) -> np.ndarray:
    """A real array, possibly masked, and copied only if its type needs it."""
    try:
        array: Any = np.ma.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"snapshots must be a rectangular array of numbers ({error})"
        ) from None
    if array.dtype.kind == "c":
        # Any imaginary part gets the usual refusal of complex input.
        real_array(1j * np.any(np.nan_to_num(array.imag.filled(0))), "snapshots")
        array = array.real
    if array.dtype.kind not in "fiub":
        raise InvalidInputError(f"snapshots must hold numbers, but have the type {array.dtype}")
    if array.ndim < 2:
        raise InvalidInputError(
            f"snapshots must be shaped (time, *space), but have shape {array.shape}"
        )
    return array


def _enough(array: np.ndarray) -> np.ndarray:
    if len(array) < 2 or not array.size:
        raise InvalidInputError(
            f"snapshots need at least 2 times and 1 cell, but are shaped {array.shape} with time "
            "first"
        )
    return array


def _in_order(array: np.ndarray, times: np.ndarray) -> np.ndarray:
    steps = np.diff(np.sort(times))
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    if odd := np.count_nonzero((np.abs(steps - usual) > UNEVEN * usual) | (steps == 0)):
        warn(
            f"{odd} of {len(steps)} time steps are uneven or zero, and the snapshots are taken as "
            "evenly spaced; resample them if that matters"
        )
    return array if (np.diff(times) >= 0).all() else array[np.argsort(times, kind="stable")]
