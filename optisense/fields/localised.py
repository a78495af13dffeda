"""A sample covariance whose chance correlations between distant sites are damped.

See Hamill, Whitaker and Snyder, "Distance-dependent filtering of background error covariance
estimates in an ensemble Kalman filter", Monthly Weather Review.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import Floats, Rows
from ..gaussian.covariance import Covariance
from ..gaussian.kernels import Matern

_BLOCK_ENTRIES = 1 << 18


class Settings(NamedTuple):
    """What is tuned.

    Attributes:
        modes: How many leading modes are kept whole.
        share: The rest is multiplied by ``1 - share + share * rho(distance / length)``.
        length: In the units of the distance.
        noise: A reading's noise variance, as a share of the field's mean variance.
        distance: ``"space"``, or ``"correlation"`` for ``sqrt(2 - 2 r)``, the distance between
            two sites' standardised series, which needs no positions.
    """

    modes: int
    share: float
    length: float
    noise: float
    distance: str


class LocalisedCovariance(Covariance):
    """``L L' + (R R') * taper + diag(own)``, where `factor` is ``[L, R]``.

    The taper is a correlation matrix, so by Schur's product theorem this is a covariance, and it
    has the sample's variances.
    """

    def __init__(
        self, factor: Floats, own: Floats, points: Floats | None, settings: Settings
    ) -> None:
        self.factor, self.own, self.points, self.settings = factor, own, points, settings
        self.count = len(factor)
        self._shared = np.einsum("ij,ij->i", factor, factor)
        self._inverse = 1 / np.sqrt(np.where(self._shared > 0, self._shared, np.inf))

    def diagonal(self) -> Floats:
        return self._shared + self.own

    def block(self, first: Rows, second: Rows | slice) -> Floats:
        columns, modes = np.arange(self.count)[second], self.settings.modes
        left, right = self.factor[first], self.factor[second]
        entries = left[:, modes:] @ right[:, modes:].T
        step = max(1, _BLOCK_ENTRIES // max(len(first), 1))
        for start in range(0, len(columns), step):
            part = slice(start, start + step)
            rest, leading = entries[:, part], left[:, :modes] @ right[part, :modes].T
            if self.settings.share:
                whole = leading + rest if self.settings.distance == "correlation" else None
                rest *= taper(self.distances(first, columns[part], whole), self.settings)
            rest += leading
        down, across = np.nonzero(first[:, None] == columns)
        entries[down, across] = self._shared[first[down]] + self.own[first[down]]
        return entries

    def distances(self, first: Rows, second: Rows, sample: Floats | None = None) -> Floats:
        """In space, or by correlation if the `sample` covariance of these sites is given."""
        from scipy.spatial.distance import cdist

        if sample is None:
            assert self.points is not None
            return cdist(self.points[first], self.points[second])
        squares = sample * (-2 * self._inverse[first, None])
        squares *= self._inverse[second]
        squares += 2
        return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def taper(distances: Floats, settings: Settings) -> Floats:
    """What the covariance beyond the leading modes is multiplied by."""
    factors = Matern(settings.length, np.sqrt(settings.share) or 1e-100)(distances)
    factors += 1 - settings.share
    return factors
