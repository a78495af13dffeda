"""Stored numbers as the values that they stand for: missing, unsigned and packed data.

The rules are those of the CF conventions (sections 2.5.1 and 8.1), as the netCDF4 library applies
them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._warning import warn
from ...errors import InvalidInputError

MARKS = ("_FillValue", "missing_value")
LIMITS = ("valid_range", "valid_min", "valid_max")
PACKING = ("scale_factor", "add_offset", "_Unsigned")

# NetCDF's default fill value for floats, and no one's reading.
_NEVER_WRITTEN = 9.969209968386869e36
_MOST_INVALID = 0.25  # a range that rejects a larger share of the values may be in other units


def unpacked(
    stored: np.ndarray, attrs: Mapping[str, Any], name: str, default_fill: float | None = None
) -> np.ndarray:
    """The values of the variable `name`, with NaN for the missing ones.

    `default_fill` is what the file holds where nothing was written, unless `attrs` names a value.
    """
    if stored.dtype.kind not in "fiu":
        return stored
    given = {
        key: _numbers(attrs[key], key, name)
        for key in (*MARKS, *LIMITS, "scale_factor", "add_offset")
        if key in attrs and np.size(attrs[key])
    }
    values = _with_sign(stored, attrs)
    given |= {key: _like(given[key], values.dtype) for key in (*MARKS, *LIMITS) if key in given}

    missing = values == _NEVER_WRITTEN if values.dtype.kind == "f" else np.zeros(values.shape, bool)
    # Bytes are too few to spare a value that the file does not name.
    if default_fill is not None and "_FillValue" not in given and values.itemsize > 1:
        missing |= stored == default_fill
    for mark in (mark for key in MARKS for mark in given.get(key, ())):
        missing |= values == mark

    result = _scaled(values, given)
    if given.keys() & LIMITS:
        missing |= _invalid(values, result, given, ~missing, name)
    if missing.any() or given.keys() & MARKS:
        result = result.astype(np.result_type(result.dtype, np.float32), copy=False)
    return np.where(missing, np.nan, result) if missing.any() else result


def _numbers(value: ArrayLike, key: str, name: str) -> np.ndarray:
    """An attribute as a vector. Some programs write its numbers as text."""
    numbers = np.ravel(value)
    if numbers.dtype.kind not in "fiu":
        try:
            words = " ".join(numbers.astype(str)).replace(",", " ").split()
            numbers = np.array([word.rstrip("fF") for word in words], float)
        except ValueError:
            numbers = np.empty(0)
            if key in MARKS:  # no number can equal it
                return numbers
    if key not in MARKS and len(numbers) != 1 + (key == "valid_range"):
        wanted = "two numbers" if key == "valid_range" else "one number"
        raise InvalidInputError(
            f"the {key} of {name!r} must be {wanted}, but is {value!r:.60}; correct or remove it"
        )
    return numbers


def _with_sign(stored: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """Classic NetCDF has no unsigned types, so an attribute says how to read the bits."""
    stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    stated = "".join(np.ravel(attrs.get("_Unsigned", "")).astype(str)).lower()
    if stored.dtype.kind == "f" or stated not in ("true", "false"):
        return stored
    return stored.view(f"{'u' if stated == 'true' else 'i'}{stored.itemsize}")


def _like(numbers: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """An attribute's numbers as they would be stored: rounded, or of the same bits."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return numbers.astype(dtype)
    if numbers.dtype.kind == "f":
        return numbers
    if numbers.itemsize == dtype.itemsize:
        return numbers.astype(dtype)
    signed = np.iinfo(f"i{dtype.itemsize}")
    if dtype.kind == "u" and signed.min <= numbers.min() and numbers.max() <= signed.max:
        return numbers.astype(dtype)
    return numbers


def _scaled(values: np.ndarray, given: dict[str, np.ndarray]) -> np.ndarray:
    factors = [given[key] for key in ("scale_factor", "add_offset") if key in given]
    if not factors:
        return values
    result = values.astype(np.result_type(values, np.float32, *factors))
    result *= given.get("scale_factor", [1])[0]
    result += given.get("add_offset", [0])[0]
    return result


def _invalid(
    values: np.ndarray,
    scaled: np.ndarray,
    given: dict[str, np.ndarray],
    present: np.ndarray,
    name: str,
) -> np.ndarray:
    """Where the values are outside the valid range."""
    ends = given.get("valid_min", [-np.inf])[0], given.get("valid_max", [np.inf])[0]
    low, high = given.get("valid_range", ends)
    if low > high:
        raise InvalidInputError(
            f"the valid range of {name!r} runs from {low} down to {high}; correct it"
        )
    outside = present & ((values < low) | (values > high))
    floats = all(given[key].dtype.kind == "f" for key in LIMITS if key in given)
    if scaled is values or values.dtype.kind == "f" or not floats:
        return outside

    # The range of packed data should be packed too. Some archives give it unpacked, as floats.
    slack = abs(given.get("scale_factor", [1])[0]) / 2
    beyond = present & ((scaled < low - slack) | (scaled > high + slack))
    if np.array_equal(outside, beyond):
        return outside
    whole = np.array_equal(np.round([low, high]), [low, high])
    as_packed = whole and outside.sum() <= max(beyond.sum(), _MOST_INVALID * present.sum())
    chosen = outside if as_packed else beyond
    if as_packed or chosen.any():
        warn(
            f"{name!r} is packed, but its valid range is not of the packed type; it is taken as "
            f"{'packed' if as_packed else 'unpacked'}, so that {chosen.sum()} values are missing"
        )
    return chosen
