"""Numbers that stand for a missing value, though nothing marks them so."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from .._warning import warn

_SAMPLE, _BLOCK_ENTRIES = 20_000, 1 << 20
_FEWEST_DISTINCT = 8  # fewer values are classes, which have no spread to be far from
_USUAL_CODE = re.compile(r"-?([678]?9{2,}[08]?(\.9+)?|9\.9{2,}|8{3,}(\.8+)?|7{3,}|3276[678]|65535)")
# How far a code lies from every reading, in spreads of the readings: a usual code, and any other.
_NEAR, _FAR = 0.5, 3.0
_MOST_UNUSUAL = 3  # more isolated values than this are a heavy tail


def suspected_codes(array: np.ndarray) -> dict[str, int]:
    """The far outliers that repeat exactly, as they would be typed, and how often each occurs."""
    picks = np.random.default_rng(0).integers(array.size, size=_SAMPLE)
    sample = array if array.size <= _SAMPLE else array[np.unravel_index(picks, array.shape)]
    # Among distinct values a code counts once, even if it covers all the land on a map.
    distinct = np.unique(np.ma.compressed(sample)).astype(float)
    distinct = distinct[np.isfinite(distinct)]
    if len(distinct) < _FEWEST_DISTINCT:
        return {}
    tail = max(2, len(distinct) // 20)
    low, high = distinct[tail], distinct[-1 - tail]
    spread = high - low
    low, high = low - _NEAR * spread, high + _NEAR * spread
    values, counts = _outside(array, low, high)

    repeated = np.flatnonzero(counts > 1)
    usual = np.zeros(len(values), bool)
    # Only a value with few decimals can be a usual code, which spares spelling out the rest.
    thousandths = 1000 * values[repeated].astype(float).clip(-1e12, 1e12)
    short = repeated[np.isclose(thousandths, thousandths.round(), rtol=1e-7, atol=0)]
    usual[short] = [_USUAL_CODE.fullmatch(_typed(value)) is not None for value in values[short]]
    inside = distinct[(low <= distinct) & (distinct <= high)]
    others = np.sort(np.r_[-np.inf, inside, values[~usual], np.inf])
    suspects = values[repeated].astype(float)
    below = others[np.searchsorted(others, suspects, "left") - 1]
    above = others[np.searchsorted(others, suspects, "right")]
    gaps = np.minimum(suspects - below, above - suspects)

    found = repeated[usual[repeated] & (gaps > _NEAR * spread)]
    unusual = repeated[~usual[repeated] & (gaps > _FAR * spread)]
    if len(unusual) <= _MOST_UNUSUAL:
        found = np.union1d(found, unusual)
    return {_typed(values[k]): int(counts[k]) for k in found}


def _outside(array: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct finite values beyond two limits, and their counts."""
    step, values, counts = max(1, _BLOCK_ENTRIES // array[0].size), [], []
    for start in range(0, len(array), step):
        block = array[start : start + step]
        bare = np.ma.getdata(block)
        far = np.ma.compressed(block[(bare < low) | (bare > high)])
        distinct, repeats = np.unique(far[np.isfinite(far)], return_counts=True)
        values.append(distinct)
        counts.append(repeats)
    distinct, owners = np.unique(np.concatenate(values), return_inverse=True)
    return distinct, np.bincount(owners, np.concatenate(counts), len(distinct))


def _typed(value: np.number) -> str:
    return str(value).removesuffix(".0")


def warn_of_codes(array: np.ndarray, known: Collection[str] = ()) -> tuple[str, ...]:
    """Warn of the suspected codes other than the `known` ones, and return them."""
    found = {code: count for code, count in suspected_codes(array).items() if code not in known}
    if found:
        seen = " and ".join(f"{code} occurs {count} times" for code, count in found.items())
        warn(
            f"{seen}, far from the other values, and may attract a sensor; if that marks missing "
            f"readings, give read_snapshots missing=[{', '.join(found)}], or put NaN there"
        )
    return tuple(found)
