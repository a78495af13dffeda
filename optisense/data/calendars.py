"""Dates in the calendars of climate models, which the readers leave as numbers."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike


def dates_of(times: ArrayLike) -> np.ndarray:
    """The times as an array: cftime's dates if they are numbers with units as in CF."""
    values, attrs = np.asarray(times), getattr(times, "attrs", {})
    units, calendar = str(attrs.get("units", "")), str(attrs.get("calendar", "standard"))
    if values.dtype.kind in "fiu" and " since " in units and np.isfinite(values).all():
        import cftime

        # Some units, such as months of unequal length, give no dates, and stay numbers.
        with suppress(ValueError, OverflowError):
            return np.asarray(cftime.num2date(values, units, calendar.lower()))
    return values
