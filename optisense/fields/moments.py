"""The mean and the sample covariance of snapshots that may have gaps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._sizes import SIZES
from .._types import Floats, Mask, Rows
from .baseline import regress
from .gaps import GapModel
from .record import site_blocks

_MOST_MODES, _MOST_ENTRIES = 500, 1 << 26
_GUIDES = 2000  # sites that are enough to tell the state of a snapshot


class Moments(NamedTuple):
    """The sample covariance is ``factor @ factor.T + diag(own)``.

    Attributes:
        coefficients: Of the calendar's terms, shaped ``(terms, sites)``.
        factor: The modes times their deviations, strongest first, shaped ``(sites, modes)``.
        own: The variance that gaps and dropped modes leave to each site alone.
        known: Whether a site has readings enough. The others have no variance here, and the
            average coefficients.
    """

    coefficients: Floats
    factor: Floats
    own: Floats
    known: Mask


def moments_of(values: np.ndarray, rows: Rows, terms: Floats, weights: Floats) -> Moments:
    """From these `rows` of `values`, with a row of `terms` for each and a weight for each site."""
    anomalies = _Anomalies(values, rows, terms)
    count, parts = len(weights), site_blocks(len(rows), len(weights))
    directions = _directions(anomalies, np.sqrt(weights))
    coefficients, factor = np.empty((terms.shape[1], count)), np.empty((count, directions.shape[1]))
    own, known = np.empty(count), np.empty(count, dtype=bool)
    freedom = max(len(rows) - terms.shape[1], 1)
    for part in parts:
        block, coefficients[:, part], unseen, known[part] = anomalies.at(part)
        factor[part] = block.T @ directions / np.sqrt(freedom)
        variance = np.einsum("ij,ij->j", block, block) / freedom
        own[part] = unseen + (variance - (factor[part] ** 2).sum(axis=1)).clip(0)
    if known.any():
        coefficients[:, ~known] = coefficients[:, known].mean(axis=1, keepdims=True)
    return Moments(coefficients, factor, own, known)


class _Anomalies:
    """Departures from the baseline, made for a few sites at a time to save memory."""

    def __init__(self, values: np.ndarray, rows: Rows, terms: Floats) -> None:
        self.values, self.rows, self.terms = values, rows, terms
        self._gaps: GapModel | None = None

    def _departures(self, sites: slice) -> tuple[Floats, Floats, Mask]:
        block = self.values[self.rows, sites].astype(float, copy=False)
        known = (~np.isnan(block)).sum(axis=0) > min(2 * self.terms.shape[1], len(block) - 1)
        constant = np.fmin.reduce(block) == np.fmax.reduce(block)
        coefficients = regress(self.terms, block)
        block -= self.terms @ coefficients
        block[:, constant | ~known] = 0
        return block, coefficients, known

    def at(self, sites: slice) -> tuple[Floats, Floats, Floats, Mask]:
        """The anomalies, the baseline's coefficients, the variance in gaps, and `known`."""
        block, coefficients, known = self._departures(sites)
        unseen = np.zeros(len(known))
        if (gappy := np.isnan(block).any(axis=0)).any():
            if self._gaps is None:
                step = -(-self.values.shape[1] // _GUIDES)
                self._gaps = GapModel(self._departures(slice(None, None, step))[0])
            expected, unseen[gappy] = self._gaps.completed(block[:, gappy])
            shift = regress(self.terms, expected)
            coefficients[:, gappy] += shift
            block[:, gappy] = expected - self.terms @ shift
        return block, coefficients, unseen, known


def _directions(anomalies: _Anomalies, scale: Floats) -> Floats:
    """The leading modes' amplitudes over time, as orthonormal columns."""
    from ..linalg.svd import truncated_svd

    snapshots, count = len(anomalies.rows), len(scale)
    most = min(snapshots, count, _MOST_MODES, max(_MOST_ENTRIES // count, 50))
    if snapshots <= min(count, SIZES.gram_snapshots):
        gram = np.zeros((snapshots, snapshots))
        for part in site_blocks(snapshots, count):
            block = anomalies.at(part)[0] * scale[part]
            gram += block @ block.T
        levels, directions = (item[..., ::-1][..., :most] for item in np.linalg.eigh(gram))
    else:
        # Any orthonormal directions give a valid covariance, so a sample of sites may choose them.
        sample = slice(None, None, -(-count // SIZES.gram_snapshots))
        block = anomalies.at(sample)[0] * scale[sample]
        directions, values, _ = truncated_svd(block, min(most, *block.shape))
        levels = values**2
    kept = max(np.count_nonzero(levels > 1e-13 * levels[0]), 1)
    return np.ascontiguousarray(directions[:, :kept])
