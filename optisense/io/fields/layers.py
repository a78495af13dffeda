"""What the reader does with an axis of versions, ensemble members or levels."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..._warning import warn
from ...data.axes import extra_axes

if TYPE_CHECKING:
    import xarray


def versions_merged(
    field: xarray.DataArray, chosen: Collection[str] | None = None
) -> xarray.DataArray:
    """The field without an axis of versions that complete each other, as ERA5's expver do.

    Only an axis among `chosen`, the keys of `where`, is merged; or any, if that is None.
    """
    for dim, kind in extra_axes(field, field.dims[1:]).items():
        wanted = chosen is None or {dim, kind} & set(chosen)
        if kind == "version" and wanted and _complementary(field, dim):
            field = field.reduce(np.fmax.reduce, [dim], keep_attrs=True)
    return field


def _complementary(field: xarray.DataArray, dim: Hashable) -> bool:
    """Whether no two slices along `dim` hold a reading of the same time and place."""
    return all(block.notnull().sum([dim]).max() <= 1 for block in _blocks(field))


def _blocks(field: xarray.DataArray) -> Iterator[xarray.DataArray]:
    step = max(1, 2**20 // field[0].size)
    return (field[start : start + step] for start in range(0, len(field), step))


def layers_marked(field: xarray.DataArray, chosen: Collection[str]) -> xarray.DataArray:
    """The field with `member_dim` and `level_dim` attributes. `chosen` are the keys of `where`."""
    marks: dict[str, Hashable] = {}
    for dim, kind in extra_axes(field, field.dims[1:]).items():
        if kind != "version":
            marks.setdefault(f"{kind}_dim", dim)
        if kind == "version" or (kind == "level" and not {dim, kind} & set(chosen)):
            labels = field[dim].values.tolist()
            remedy = f"pick one with where={{{dim!r}: {labels[0]!r}}}"
            if kind == "version" and _complementary(field, dim):
                remedy = f"they complete each other, so merge them with where={{{dim!r}: {labels}}}"
            warn(
                f"the {len(labels)} {kind}s along {dim!r} are taken for space, so sensors may "
                f"share a place; {remedy}"
            )
    return field.assign_attrs(marks) if marks else field
