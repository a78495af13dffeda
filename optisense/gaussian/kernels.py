"""Covariances that follow from where the sites are: Matern, functions of distance and kernels."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Rows
from ..errors import InvalidInputError
from .covariance import Covariance

_CACHED_ENTRIES = 1 << 15  # a piece of this size stays in the processor's cache between passes
_KERNEL_ENTRIES = 1 << 19  # scikit-learn's checks make smaller pieces slower
_PER_UNIT = 512  # pieces of the table for each unit of log distance
_NEAREST = -40.0  # the log of the least distance in the table, in lengths


class Matern:
    """The Matern covariance, as a function of distance, in scikit-learn's convention.

    Args:
        length: The distance over which the field changes, in the units of the positions.
            The correlation at that distance is 0.37 for a smoothness of 0.5, and 0.61 for infinity.
        std: The field's standard deviation at each point.
        smoothness: Any positive number. 0.5 is the exponential covariance, and `math.inf` the
            squared exponential.
    """

    def __init__(self, length: float, std: float = 1.0, smoothness: float = 1.5) -> None:
        self.length = _positive(length, "length", "the distance over which the field changes")
        self.std = _positive(std, "std", "the field's standard deviation")
        self.smoothness = _positive(
            smoothness, "smoothness", "0.5 for a rough field, or math.inf for the smoothest", True
        )

    def __repr__(self) -> str:
        return f"Matern(length={self.length!r}, std={self.std!r}, smoothness={self.smoothness!r})"

    def __call__(self, distance: ArrayLike) -> Floats:
        """The covariance between two points at each of these distances."""
        values = np.array(distance, dtype=float, order="C")
        flat = np.abs(values, out=values).reshape(-1)
        for start in range(0, flat.size, _CACHED_ENTRIES):
            self._overwrite(flat[start : start + _CACHED_ENTRIES])
        return values[()]

    def _overwrite(self, r: Floats) -> None:
        nu = self.smoothness
        r *= 1 / self.length
        np.minimum(r, 1e100, out=r)  # so that an infinite distance gives 0
        if nu == math.inf:
            r *= r
            r *= -0.5
            np.exp(r, out=r)
        elif nu in (0.5, 1.5, 2.5):
            r *= -math.sqrt(2 * nu)
            factor = 1.0 if nu == 0.5 else 1 - r if nu == 1.5 else (r * (1 / 3) - 1) * r + 1
            np.exp(r, out=r)
            r *= factor
        else:
            r[:] = _tabulated(r, nu)
        if self.std != 1:
            r *= self.std**2


def _positive(value: Any, name: str, meaning: str, infinite: bool = False) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not float(value) > 0 or (value == math.inf and not infinite):
        raise InvalidInputError(
            f"Matern's {name} must be one positive number, not {value!r}; give {meaning}"
        )
    return float(value)


def _correlation(r: Floats, nu: float) -> Floats:
    """The Matern correlation at positive distances, in lengths."""
    from scipy.special import gammaln, kve

    if nu > 12:
        # The Bessel function overflows. But the correlation is the mean of exp(-r^2 / 2s) over a
        # gamma variable s with mean 1 and shape nu, and the trapezoid rule in log s is exact.
        log_s = np.linspace(-14, 10, 161) / math.sqrt(nu)
        density = np.exp(nu * (log_s - np.expm1(log_s)))
        return np.exp(np.outer(r * r, -0.5 * np.exp(-log_s))) @ (density / density.sum())
    x = math.sqrt(2 * nu) * r
    return x**nu * kve(nu, x) * np.exp((1 - nu) * math.log(2) - gammaln(nu) - x)


@lru_cache(maxsize=8)
def _table(nu: float) -> Floats:
    """Quartics in log distance, in which the correlation is smooth even at its cusp."""
    farthest = math.log(10 + 50 / math.sqrt(2 * nu))  # beyond it the correlation is below 1e-18
    starts = np.arange(math.ceil((farthest - _NEAREST) * _PER_UNIT))
    nodes = (1 - np.cos(np.linspace(0, np.pi, 5))) / 2
    r = np.exp(_NEAREST + (starts + nodes[:, None]) / _PER_UNIT)
    values = np.array([_correlation(row, nu) for row in r])
    table = np.linalg.solve(np.vander(nodes), values - values[0])
    table[-1] += values[0]
    table[:, -1] = 0
    return table


def _tabulated(r: Floats, nu: float) -> Floats:
    table, near = _table(nu), np.flatnonzero(r < math.exp(_NEAREST))
    place = np.log(np.fmax(r, math.exp(_NEAREST)))
    place -= _NEAREST
    place *= _PER_UNIT
    np.minimum(place, table.shape[1] - 1, out=place)
    piece = place.astype(np.intp)
    place -= piece
    values = table[0].take(piece)
    for coefficients in table[1:]:
        values *= place
        values += coefficients.take(piece)
    if near.size:  # the first terms of the series at 0
        rough = math.gamma(1 - nu) / math.gamma(1 + nu) if nu < 1 else 0.0
        values[near] = 1 - rough * (r[near] * math.sqrt(nu / 2)) ** (2 * nu)
    values[np.isnan(r)] = np.nan
    return values


class PointCovariance(Covariance):
    """A covariance that is known between any two points, here between the rows of `positions`."""

    piece_entries = _CACHED_ENTRIES

    def __init__(self, function: Any, positions: Floats) -> None:
        self.function, self.positions, self.count = function, positions, len(positions)

    @abstractmethod
    def between(self, first: Floats, second: Floats) -> Floats:
        """The entries between two lists of points."""

    def at(self, positions: Floats) -> PointCovariance:
        """The same field, at other sites."""
        return type(self)(self.function, positions)

    def block(self, first: Rows, second: Rows | slice) -> Floats:
        rows, columns = self.positions[first], self.positions[second]
        entries = np.empty((len(rows), len(columns)))
        width = max(1, min(len(columns), self.piece_entries // 8))
        height = self.piece_entries // width
        for left in range(0, len(columns), width):
            for top in range(0, len(rows), height):
                down, across = slice(top, top + height), slice(left, left + width)
                entries[down, across] = self.between(rows[down], columns[across])
        return entries


class DistanceCovariance(PointCovariance):
    """A function of the Euclidean distance, which is called with an array of distances."""

    function: Callable[[Floats], Floats]

    def between(self, first: Floats, second: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        distances = cdist(first, second)
        entries = np.asarray(self.function(distances))
        if entries.shape != distances.shape or entries.dtype.kind not in "fiub":
            raise InvalidInputError(
                "the covariance function must return one real number for each distance in the "
                f"array it is given; for the shape {distances.shape} it returned "
                f"{entries.dtype} of shape {entries.shape}"
            )
        if not np.isfinite(entries).all():
            raise InvalidInputError(
                "the covariance function is not finite at the distance "
                f"{distances[~np.isfinite(entries)][0]:g}; at 0 it must return the variance"
            )
        return entries

    def diagonal(self) -> Floats:
        origin = self.positions[:1]
        return np.full(self.count, float(self.between(origin, origin)[0, 0]))


class KernelCovariance(PointCovariance):
    """A scikit-learn kernel. Its white part is variance of each site that no other site shares."""

    piece_entries = _KERNEL_ENTRIES

    def between(self, first: Floats, second: Floats) -> Floats:
        return self.function(first, second)

    def block(self, first: Rows, second: Rows | slice) -> Floats:
        entries = super().block(first, second)
        # `WhiteKernel` is in ``k(X)`` and ``k.diag(X)``, and never in ``k(X, Y)``.
        rows, columns = np.nonzero(first[:, None] == np.arange(self.count)[second])
        if rows.size:
            entries[rows, columns] = self.function.diag(self.positions[first[rows]])
        return entries

    def diagonal(self) -> Floats:
        return np.asarray(self.function.diag(self.positions), dtype=float)
