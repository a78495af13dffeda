"""Candidates that are described by the covariance of their readings, and have no factors."""

from __future__ import annotations

from functools import cached_property
from typing import NoReturn

import numpy as np

from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..gaussian.readings import GaussianReadings, Gram
from .base import Information
from .correlated import Covariance


class ReadingInformation(Information):
    """Row `i` reads the site ``sites[i]`` of `readings`.

    Args:
        variance: Of each row's independent noise, for all its readings or for each component.
        shared: The covariance of noise that is correlated between sites. It is the whole noise.
    """

    def __init__(
        self,
        readings: GaussianReadings,
        sites: Rows,
        variance: Floats,
        shared: Covariance | None = None,
    ) -> None:
        self.readings, self.sites, self.shared = readings, sites, shared
        self.count, self.depth, self.size = len(sites), readings.depth, readings.n_unknowns
        self.additive = shared is None
        variance = variance.reshape(self.count, -1) * self.additive
        self.noise = np.repeat(variance, self.depth // variance.shape[1], axis=1)

    @cached_property
    def gram(self) -> Gram:
        """The covariance of the sites' readings, with any shared noise."""
        if self.shared is None:
            return self.readings
        return SharedNoise(self.shared, self.count, self.depth, self.readings)

    def noise_block(self, rows: Rows, weights: Floats | None = None) -> Floats:
        """The covariance of the noise in these rows' readings. A weight divides the variance."""
        if self.shared is not None:
            return SharedNoise(self.shared, self.count, self.depth).block(rows)
        return np.diag(weighted_noise(self.noise[rows], weights).ravel())

    def reported(self, rows: Rows, weights: Floats | None = None) -> Floats:
        """The covariance of the readings of those rows that have weight, noise included."""
        if weights is not None:
            rows, weights = rows[weights > 0], weights[weights > 0]
        if not len(rows):
            return np.empty((0, 0))
        return self.readings.block(self.sites[rows]) + self.noise_block(rows, weights)

    def factors(self, rows: Rows) -> Floats:
        _refuse()

    def sensitivity(self, G: Floats, rows: Rows | None = None) -> Floats:
        _refuse()

    def total(self, weights: Floats) -> Floats:
        _refuse()


class SharedNoise(Gram):
    """Noise that is correlated between sites and white in time, on top of any `signal`."""

    def __init__(
        self, covariance: Covariance, count: int, depth: int, signal: Gram | None = None
    ) -> None:
        self._covariance, self._signal = covariance, signal
        self.count, self.depth = count, depth
        self.sketched = signal is not None and signal.sketched

    def _between(self, first: Rows, second: Rows) -> Floats:
        return np.kron(self._covariance(first[:, None], second), np.eye(self.depth))

    def rows(self, sites: Rows) -> Floats:
        noise = self._between(sites, np.arange(self.count))
        return noise + self._signal.rows(sites) if self._signal else noise

    def block(self, sites: Rows) -> Floats:
        noise = self._between(sites, sites)
        return noise + self._signal.block(sites) if self._signal else noise

    def diagonal(self) -> Floats:
        sites = np.arange(self.count)
        noise = self._covariance(sites, sites)[:, None, None] * np.eye(self.depth)
        return noise + self._signal.diagonal() if self._signal else noise


def weighted_noise(noise: Floats, weights: Floats | None) -> Floats:
    """A sensor of weight `w` is one with its noise variance divided by `w`."""
    return noise if weights is None else noise / np.maximum(weights, 1e-100)[:, None]


def _refuse() -> NoReturn:
    raise InvalidInputError(
        "this needs an information matrix over the unknowns, and the problem is held as the "
        "covariance of its readings; use Auto, Greedy or Swap, or a smaller system"
    )
