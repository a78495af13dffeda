"""Numbers that stand for a missing value in a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._warning import warn

_USUAL = (
    -999999.0,
    -99999.0,
    -9999.99,
    -9999.9,
    -9999.0,
    -7999.0,
    -6999.0,
    -999.99,
    -999.9,
    -999.0,
)


def blank_codes(values: np.ndarray, codes: Sequence[float]) -> None:
    """Turn these codes into NaN, in place, and also those like -999 that no reading comes near."""
    for code in codes:  # a data frame may have held it in single precision
        values[(values == code) | (values == float(np.float32(code)))] = np.nan
    low = values[values < _USUAL[-1] / 2]
    readings = low[~np.isin(low, _USUAL)]
    for code in _USUAL:
        if (count := (low == code).sum()) and not (readings < code / 2).any():
            warn(f"{count} values of {code:g} lie far below all others, and are taken as missing")
            values[values == code] = np.nan
