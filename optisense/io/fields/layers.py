"""What the reader does with an axis of versions, ensemble members or levels."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING

import numpy as np

from ..._warning import warn
from ...data.axes import extra_axes

if TYPE_CHECKING:
    import xarray


def versions_merged(field: xarray.DataArray) -> xarray.DataArray:
    """The field without an axis of versions that complete each other, as ERA5's expver do."""
    for dim, kind in extra_axes(field, field.dims[1:]).items():
        if kind == "version" and field.dtype.kind == "f":
            present = field.notnull().any([other for other in field.dims[1:] if other != dim])
            # Accumulated fields may change version within one snapshot, so look at the cells.
            if present.sum(dim).max() <= 1 or field.notnull().sum(dim).max() <= 1:
                warn(f"merged the versions along {dim!r}, of which no two hold the same reading")
                field = field.reduce(np.fmax.reduce, dim, keep_attrs=True)
    return field


def layers_marked(field: xarray.DataArray, chosen: Collection[str]) -> xarray.DataArray:
    """The field with `member_dim` and `level_dim` attributes. `chosen` are the keys of `where`."""
    marks: dict[str, Hashable] = {}
    for dim, kind in extra_axes(field, field.dims[1:]).items():
        if kind != "version":
            marks.setdefault(f"{kind}_dim", dim)
        if kind == "version" or (kind == "level" and not {dim, kind} & set(chosen)):
            first = field[dim].values[:1].tolist()[0]
            warn(
                f"the {field.sizes[dim]} {kind}s along {dim!r} are taken for space, so sensors "
                f"may share a place; pick one with where={{{dim!r}: {first!r}}}"
            )
    return field.assign_attrs(marks) if marks else field
