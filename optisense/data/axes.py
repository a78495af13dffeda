"""Axes that are neither time nor plainly space: levels, ensemble members and versions."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

from .._warning import warn

if TYPE_CHECKING:
    import xarray

_NAMES = {
    "member": r"number|n?ens(emble)?s?|(ens(emble)?_?)?mem(ber)?s?|reali[sz]ations?|runs?"
    r"|sim(ulation)?s?|replicates?",
    "version": r"expver|versions?|scenarios?|experiments?|models?|source_id",
    "level": r"(.*_)?[a-z]?lev(el)?s?|.*_layers?|pres(sure)?|isobaric.*|hybrid|sigma|s_rho"
    r"|(depth|height).*|alt(itude)?|bottom_top",
}
_PRESSURES = ("pa", "hpa", "mb", "mbar", "millibar", "millibars", "dbar")


def axis_kind(field: xarray.DataArray, name: Hashable) -> str | None:
    """``"member"``, ``"version"`` or ``"level"``, if a dimension or coordinate is one of these."""
    attrs = field[name].attrs
    if name == field.attrs.get("member_dim") or str(attrs.get("standard_name")) == "realization":
        return "member"
    for kind, names in _NAMES.items():
        if re.fullmatch(f"({names})(_?(id|num|number|\\d+))?", str(name), re.I):
            return kind
    # CF marks a vertical coordinate by its direction or by units of pressure (section 4.3).
    vertical = "positive" in attrs or str(attrs.get("units")).lower() in _PRESSURES
    return "level" if vertical or str(attrs.get("axis")).upper() == "Z" else None


def extra_axes(field: xarray.DataArray, space: Sequence[Hashable]) -> dict[Hashable, str]:
    """The kinds of those among the axes `space` that repeat the places of the others.

    A lone axis is the space itself, as the heights on a mast are.
    """
    long = [dim for dim in space if field.sizes[dim] > 1]
    kinds = {dim: axis_kind(field, dim) for dim in long}
    if len(long) == 1 and long[0] != field.attrs.get("member_dim"):
        return {}
    return {dim: kind for dim, kind in kinds.items() if kind}


def warn_of_extra_axes(field: xarray.DataArray, space: Sequence[Hashable]) -> None:
    """Say so if a model is about to take levels, members or versions for places."""
    for dim, kind in extra_axes(field, space).items():
        if dim == field.attrs.get("level_dim"):
            continue
        remedy = {
            "member": "or use GaussianField.fit, for which the members named by "
            "attrs['member_dim'] are more samples",
            "version": "which also merges listed versions that complete each other",
            "level": f"or confirm a volume with attrs['level_dim'] = {dim!r}",
        }[kind]
        warn(
            f"the {field.sizes[dim]} {kind}s along {dim!r} are taken for space, so sensors may "
            f"share a place; pick one with .isel({dim}=0) or the where= of read_snapshots, {remedy}"
        )
