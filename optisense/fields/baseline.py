"""What a field is expected to be without sensors: its mean, seasonal cycle and trend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats
from ..data.calendars import dates_of
from ..errors import InvalidInputError

_HARMONICS = 3
_LEAST_YEARS = 1.5  # with less, a season that is held out has never been seen


@dataclass(frozen=True)
class Calendar:
    """The functions of time that are fitted at each site: a constant, a line and harmonics.

    The line is ``(time - middle) / span``, in years if the times are `dated`.
    """

    harmonics: int = 0
    trend: bool = False
    dated: bool = False
    middle: float = 0.0
    span: float = 1.0

    @classmethod
    def of(cls, times: np.ndarray, seasonal: bool, trend: bool) -> Calendar:
        if not (seasonal or trend):
            return cls()
        clock, dated = _clock(times)
        harmonics = _harmonics(clock, dated) if seasonal else 0
        return cls(harmonics, bool(trend), dated, float(clock.mean()), float(np.ptp(clock)) or 1.0)

    @property
    def varies(self) -> bool:
        return self.trend or self.harmonics > 0

    def terms(self, times: ArrayLike) -> Floats:
        """A row for each time, with the constant first."""
        times = np.atleast_1d(dates_of(times) if self.dated else np.asarray(times))
        columns = [np.ones(len(times))]
        if not self.varies:
            return np.column_stack(columns)
        clock, dated = _clock(times)
        if dated != self.dated:
            kind = "dates" if self.dated else "numbers"
            raise InvalidInputError(f"times must be {kind}, as those of the snapshots were")
        if self.trend:
            columns.append((clock - self.middle) / self.span)
        for order in range(1, self.harmonics + 1):
            columns += [np.cos(2 * np.pi * order * clock), np.sin(2 * np.pi * order * clock)]
        return np.column_stack(columns)


def regress(terms: Floats, values: Floats) -> Floats:
    """Least-squares coefficients of each column of `values`, from the readings that it has."""
    seen, size = ~np.isnan(values), terms.shape[1]
    counts = np.maximum(seen.sum(axis=0), 1)
    level = np.where(seen, values, 0).sum(axis=0) / counts
    if size == 1:
        return level[None]
    products = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    normal = (seen.T @ products).reshape(-1, size, size)
    # A slight ridge keeps the cycle and trend near 0 where a site's readings leave them open.
    normal += 1e-4 * counts[:, None, None] * np.eye(size)
    moments = np.where(seen, values - level, 0).T @ terms
    coefficients = np.linalg.solve(normal, moments[..., None])[..., 0].T
    coefficients[0] += level
    return coefficients


def _harmonics(clock: Floats, dated: bool) -> int:
    if not dated:
        raise InvalidInputError(
            "a seasonal cycle needs dates; give a DataFrame with an index of dates, or a DataArray "
            "with a time coordinate"
        )
    if (years := np.ptp(clock)) < _LEAST_YEARS:
        raise InvalidInputError(
            f"the snapshots span {years:.2g} years, and a seasonal cycle needs {_LEAST_YEARS} or "
            "more; leave that option out"
        )
    # Times of year count as different if they are over three weeks apart.
    phases = np.sort(clock % 1)
    seasons = np.minimum(np.diff(phases, append=phases[0] + 1) * 16, 1).sum()
    if seasons < 3:
        raise InvalidInputError(
            "the snapshots come from fewer than three times of year, so they show no seasonal "
            "cycle; leave that option out"
        )
    return min(_HARMONICS, int(seasons) // 2)


def _clock(times: np.ndarray) -> tuple[Floats, bool]:
    """The times as numbers, and whether these are years because the times are dates."""
    if times.dtype.kind == "m":
        clock, dated = times / np.timedelta64(1, "s"), False
    elif times.dtype.kind in "fiu":
        clock, dated = times.astype(float), False
    elif all(hasattr(time, "calendar") for time in times):  # cftime's dates
        clock, dated = np.array([_year(time) for time in times]), True
    else:
        try:
            dates = times.astype("datetime64[s]")
        except (TypeError, ValueError) as error:
            raise InvalidInputError(f"times must be dates or numbers ({error})") from None
        years = dates.astype("datetime64[Y]")
        start, end = years.astype(dates.dtype), (years + 1).astype(dates.dtype)
        clock, dated = 1970 + years.astype(float) + (dates - start) / (end - start), True
    if not np.isfinite(clock).all():
        raise InvalidInputError("a time is missing; give one for each snapshot")
    return clock, dated


def _year(date: np.ndarray) -> float:
    start = date.replace(month=1, day=1, hour=0, minute=0, second=0)  # type: ignore[attr-defined]
    return start.year + (date - start) / (start.replace(year=start.year + 1) - start)
