"""Snapshots put on even time steps."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._warning import warn
from ...data.labelled import times_of
from ...data.snapshots import UNEVEN
from ...errors import InvalidInputError
from ..files import check_size


def evenly_stepped(field: Any, uneven: str | None, max_bytes: float | None) -> Any:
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
        return field.drop_vars(dim).assign_coords({f"recorded_{dim}": (dim, field[dim].values)})
    unit = (
        steps[single].mean() if single.any() else usual
    )  # months are 30.4 days, though most have 31
    counts = np.round(steps / unit)
    odd = ~single & ((np.abs(steps / unit - counts) > UNEVEN / 2) | (counts == 0))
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
    moments, owners = np.unique(times, return_inverse=True)
    for series, result in zip(
        field.values.reshape(len(field), -1).T, even.values.reshape(count, -1).T
    ):
        known = ~np.isnan(series)
        if known.any():  # readings at one time are averaged
            sums, repeats = (
                np.bincount(owners[known], weights, len(moments))
                for weights in (series[known], None)
            )
            seen = repeats > 0
            result[:] = np.interp(
                targets, moments[seen], sums[seen] / repeats[seen], left=np.nan, right=np.nan
            )
    return even


def _blank(field: Any, times: np.ndarray, targets: np.ndarray, max_bytes: float | None) -> Any:
    """A field of NaN at the `targets`, which are in the unit of `times`."""
    import xarray

    dim, labels = field.dims[0], field[field.dims[0]]
    check_size(8 * len(targets) * field[0].size, "the evenly spaced series", max_bytes)
    if labels.dtype.kind in "Mm":
        targets = labels.values[0] + np.round(1e6 * (targets - times[0])).astype("m8[us]")
    coords = {name: item.variable for name, item in field.coords.items() if dim not in item.dims}
    values = np.full(
        (len(targets), *field.shape[1:]), np.nan, np.result_type(field.dtype, np.float32)
    )
    coords[dim] = (dim, targets, labels.attrs)
    return xarray.DataArray(values, coords, field.dims, field.name, field.attrs)


def _shown(field: Any, row: int) -> str:
    time = field[field.dims[0]].values[row]
    return np.datetime_as_string(time, unit="auto") if time.dtype.kind == "M" else str(time)
