"""Snapshots put on even time steps."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._warning import warn
from ...data.labelled import times_of
from ...data.unpacking import UNEVEN
from ...errors import InvalidInputError
from ..files import check_size

if TYPE_CHECKING:
    import xarray


def evenly_stepped(
    field: xarray.DataArray, uneven: str | None, max_bytes: float | None
) -> xarray.DataArray:
    """A field with time first, sorted, with a row of NaN for each step that the series lacks."""
    dim = field.dims[0]
    times = times_of(field, dim)
    if times is None or len(times) < 2:
        return field
    if (np.diff(times) < 0).any():
        order = np.argsort(times, kind="stable")
        field, times = field.isel({dim: order}), times[order]
    steps = np.diff(times)
    positive = np.sort(steps[steps > 0])
    usual = positive[(len(positive) - 1) // 2] if positive.size else 1.0
    single = np.abs(steps - usual) <= UNEVEN * usual
    if single.all():
        return field
    if uneven == "ignore":
        return field.drop_vars([dim]).assign_coords({f"recorded_{dim}": (dim, field[dim].values)})
    # The mean, not the median: months are 30.4 days, though most have 31.
    unit = steps[single].mean() if single.any() else usual
    counts = np.round(steps / unit)
    odd = ~single & ((np.abs(steps / unit - counts) > UNEVEN / 2) | (counts == 0))
    # Whole multiples of the unit are gaps in a regular series, if most of it is there.
    if not odd.any() and counts.sum() < 2 * len(times):
        slots = np.r_[0, np.cumsum(counts)].astype(int)
        even = _blank(field, times, np.interp(np.arange(slots[-1] + 1), slots, times), max_bytes)
        even.values[slots] = field.values
        gap = int(np.argmax(counts > 1))
        warn(
            f"{len(even) - len(field)} of {len(even)} times have no snapshot, the first after "
            f"{_shown(field, gap)}"
        )
        return even
    if uneven is None or not positive.size:
        k = int(np.argmax(odd if odd.any() else counts))
        start, end = _shown(field, k), _shown(field, k + 1)
        if steps[k]:
            cause = f"the step from {start} to {end} is {steps[k] / unit:.3g} times the usual"
        else:
            cause = f"{start} occurs more than once"
        raise InvalidInputError(
            f"the time steps are uneven: {cause}; give uneven='interpolate' to resample them, or "
            "uneven='ignore' to take the snapshots as evenly spaced"
        )
    count = int((times[-1] - times[0]) / usual + 1e-9) + 1
    check_size(8 * count * field[0].size, "the evenly spaced series", max_bytes)
    targets = times[0] + usual * np.arange(count)
    even = _blank(field, times, targets, max_bytes)
    _interpolate(field.values, times, even.values, targets)
    return even


def _interpolate(
    values: np.ndarray, times: np.ndarray, out: np.ndarray, targets: np.ndarray
) -> None:
    """Fill `out` with each cell's series at the `targets`. Readings at one time are averaged."""
    moments, owners = np.unique(times, return_inverse=True)
    for series, result in zip(values.reshape(len(values), -1).T, out.reshape(len(out), -1).T):
        known = ~np.isnan(series)
        if known.any():
            sums = np.bincount(owners[known], series[known], len(moments))
            repeats = np.bincount(owners[known], minlength=len(moments))
            seen = repeats > 0
            means = sums[seen] / repeats[seen]
            result[:] = np.interp(targets, moments[seen], means, left=np.nan, right=np.nan)


def _blank(
    field: xarray.DataArray, times: np.ndarray, targets: np.ndarray, max_bytes: float | None
) -> xarray.DataArray:
    """A field of NaN at the `targets`, which are in the unit of `times`."""
    import xarray

    dim, labels = field.dims[0], field[field.dims[0]]
    check_size(8 * len(targets) * field[0].size, "the evenly spaced series", max_bytes)
    if labels.dtype.kind in "Mm":
        targets = labels.values[0] + np.round(1e6 * (targets - times[0])).astype("m8[us]")
    coords = {name: item.variable for name, item in field.coords.items() if dim not in item.dims}
    dtype = np.result_type(field.dtype, np.float32)
    values = np.full((len(targets), *field.shape[1:]), np.nan, dtype)
    coords[dim] = (dim, targets, labels.attrs)
    return xarray.DataArray(values, coords, field.dims, field.name, field.attrs)


def _shown(field: xarray.DataArray, row: int) -> str:
    time = field[field.dims[0]].values[row]
    return np.datetime_as_string(time, unit="auto") if time.dtype.kind == "M" else str(time)
