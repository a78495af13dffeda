"""The part of a field that `where=` asks for."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.axes import axis_kind
from ..data.labelled import geographic, listing, time_dims
from ..errors import InvalidInputError
from .files import NoMatch

if TYPE_CHECKING:
    import xarray

_DATE = re.compile(r"\d{4}(-\d\d(-\d\d(T\d\d(:\d\d(:\d\d)?)?)?)?)?")
_SHORT = {"lat": "latitude", "lon": "longitude"}


def conditions(where: Mapping[str, Any] | str | Iterable[str] | None) -> dict[str, Any]:
    """`where` as a dict. Texts are split at their first ``=``, and a repeated name gets a list."""
    if where is None or isinstance(where, Mapping):
        return {str(name): wanted for name, wanted in (where or {}).items()}
    found: dict[str, list[str]] = {}
    for text in where if isinstance(where, list | tuple) else [where]:
        if not isinstance(text, str) or "=" not in text:
            raise InvalidInputError(
                f"where must be like {{'level': 500}} or 'time=2001/2010', not {text!r:.60}"
            )
        name, _, wanted = text.partition("=")
        found.setdefault(name.strip(), []).append(wanted.strip())
    return {name: texts[0] if len(texts) == 1 else texts for name, texts in found.items()}


def picked(
    field: xarray.DataArray, where: Mapping[str, Any], time_dim: Hashable | None = None
) -> xarray.DataArray:
    """The field where all conditions hold. Only coordinates are read."""
    for key, wanted in where.items():
        name = _coordinate(field, key, time_dim)
        labels = field[name]
        if labels.ndim > 1:
            raise InvalidInputError(
                f"{name!r} varies along {listing(labels.dims)}; give where= ranges of those"
            )
        keep = np.flatnonzero(_matches(labels, wanted))
        if not keep.size:
            raise NoMatch(f"no {name} is {wanted!r}; give where= {_choices(labels)}")
        if labels.ndim:
            dim = labels.dims[0]
            alone = len(keep) == 1 and field.ndim > 2 and dim != time_dim
            # A forecast's steps are a second axis of time.
            drop = alone and (axis_kind(field, dim) or (dim == "step" and "time" in field.dims))
            unbroken = keep[-1] - keep[0] == len(keep) - 1
            part = slice(keep[0], keep[-1] + 1) if unbroken else keep
            field = field.isel({dim: keep[0] if drop else part})
    return field


def _coordinate(field: xarray.DataArray, key: str, time_dim: Hashable | None) -> Hashable:
    """The coordinate or dimension of that name, or the only one of that kind."""
    names = list(dict.fromkeys([*field.dims, *field.coords]))
    if key in names:
        return key
    word = key.lower()
    found = [name for name in names if str(name).lower() == word]
    if not found and word in ("time", "date"):
        found = [time_dim] if time_dim in names else time_dims(field)
    if not found:
        kinds = {name: geographic(field[name]) or axis_kind(field, name) for name in names}
        found = [name for name in names if kinds[name] == _SHORT.get(word, word)]
        found = [name for name in found if name in field.dims] or found
    if len(found) != 1:
        raise InvalidInputError(f"where= names {key!r}, but must name one of {listing(names)}")
    return found[0]


def _comparable(labels: xarray.DataArray) -> tuple[np.ndarray, bool]:
    """The labels as numbers or texts, and whether they are dates, which become ISO texts."""
    values = np.ravel(labels.values)
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, "s"), True
    if values.dtype.kind in "fiu" and " since " in (units := str(labels.attrs.get("units"))):
        import cftime

        dates = cftime.num2date(values, units, str(labels.attrs.get("calendar", "standard")))
        return np.array([date.isoformat() for date in dates]), True
    return (values if values.dtype.kind in "fiu" else np.char.strip(values.astype(str))), False


def _choices(labels: xarray.DataArray) -> str:
    values = np.unique(_comparable(labels)[0])
    if len(values) > 12:
        return f"some of those from {values[0]} to {values[-1]}"
    return f"some of {', '.join(map(str, values))}"


def _matches(labels: xarray.DataArray, wanted: Any) -> np.ndarray:
    values, dated = _comparable(labels)
    worded = values.dtype.kind == "U" and not dated

    def within(low: Any, high: Any) -> np.ndarray:
        if dated:
            return _in_period(values, low, high)
        if worded:
            raise InvalidInputError(f"{labels.name!r} holds names; give where= a list of them")
        return _in_range(values, low, high, geographic(labels) == "longitude")

    def matching(item: Any) -> np.ndarray:
        if isinstance(item, slice):
            if item.step is not None:
                raise InvalidInputError("a slice in where= takes no step; list the values")
            return within(item.start, item.stop)
        if not isinstance(item, str) and isinstance(item, Iterable):
            parts = np.asarray(item).ravel() if hasattr(item, "shape") else item
            return np.any([np.zeros(len(values), bool), *map(matching, parts)], axis=0)
        if worded:
            same = np.char.lower(values) == str(item).strip().lower()
            # ERA5 writes its version 1 as "0001".
            same = same if same.any() else np.char.lstrip(values, "0") == str(item)
            if same.any() or "," not in str(item):
                return same
        if isinstance(item, str) and "," in item:
            return matching(item.split(","))
        if isinstance(item, str) and item.count("/") == 1:
            return within(*(end.strip() or None for end in item.split("/")))
        return within(item, item)

    several = isinstance(wanted, list | tuple) or (isinstance(wanted, str) and "," in wanted)
    keep = matching(wanted)
    if several and keep.any() and axis_kind(labels, labels.name) and labels.ndim:
        items = wanted.split(",") if isinstance(wanted, str) else wanted
        if absent := [item for item in items if not matching(item).any()]:
            raise InvalidInputError(
                f"no {labels.name} is {absent[0]!r}; give where= {_choices(labels)}"
            )
    return keep


def _in_period(stamps: np.ndarray, start: Any, end: Any) -> np.ndarray:
    """Dates are cut to the length of each limit, so that "2010" as the end includes that year."""
    keep = np.ones(len(stamps), bool)
    for limit, compare in ((start, np.greater_equal), (end, np.less_equal)):
        if limit is not None:
            text = str(limit).strip().replace(" ", "T")[:19]
            if not _DATE.fullmatch(text):
                raise InvalidInputError(
                    f"{limit!r} is not a date; give where= periods like '2001/2010-06-30'"
                )
            keep &= compare(stamps.astype(f"U{len(text)}"), text)
    return keep


def _in_range(values: np.ndarray, low: Any, high: Any, longitude: bool) -> np.ndarray:
    """Both ends count, to the precision of the labels. Longitudes run east, in any convention."""
    try:
        low, high = float("-inf" if low is None else low), float("inf" if high is None else high)
    except (TypeError, ValueError):
        raise InvalidInputError(
            f"where= needs numbers here, like 500 or '200/850', but has {low!r} to {high!r}"
        ) from None
    precision = np.finfo(values.dtype).eps if values.dtype.kind == "f" else 0.0
    values = values.astype(float)
    slack = 2 * precision * np.abs(values)
    if longitude and abs(high - low) < 360:
        return (values - low + slack) % 360 <= (high - low) % 360 + 2 * slack
    return (min(low, high) - slack <= values) & (values <= max(low, high) + slack)
