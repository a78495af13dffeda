"""What the other sites tell about a site's gaps, and how much they leave unknown.

This is factor analysis by expectation maximisation (Rubin and Thayer, "EM algorithms for ML factor
analysis", Psychometrika). A gap enters the covariance with its mean and its variance. The mean
alone would make a site with many gaps look free of noise, and so a good place for a sensor.
"""

from __future__ import annotations

import numpy as np

from .._types import Floats
from ..linalg.svd import truncated_svd

_MOST_FACTORS, _ROUNDS = 12, 8
_LEAST_OWN = 1e-4  # share of a site's variance


class GapModel:
    """A few factors per snapshot, learnt from anomalies shaped ``(snapshots, sites)``."""

    def __init__(self, anomalies: Floats) -> None:
        varies = np.nansum(anomalies**2, axis=0) > 0
        anomalies = anomalies[:, varies] / np.sqrt(np.nanmean(anomalies[:, varies] ** 2, axis=0))
        seen, zeroed = (~np.isnan(anomalies)).astype(float), np.nan_to_num(anomalies)
        snapshots, sites = anomalies.shape
        size = min(_MOST_FACTORS, max(sites // 3, 1), snapshots // 16, sites)
        # The first factor is the constant 1, which corrects the mean of a site with gaps.
        self._means = np.ones((snapshots, size + 1))
        self._spreads = np.zeros((snapshots, size + 1, size + 1))
        if not size:
            return
        # The start follows well-covered sites, lest a factor take up the pattern of the gaps.
        trusted = zeroed * seen.mean(axis=0) ** 4
        self._means[:, 1:] = truncated_svd(trusted, size)[0] * np.sqrt(snapshots)
        for _ in range(_ROUNDS):
            loadings, own = self._loadings(zeroed, seen)
            level, slopes = loadings[:, 0], loadings[:, 1:]
            precision = seen / np.maximum(own, _LEAST_OWN)
            information = (precision @ _outer(slopes)).reshape(-1, size, size)
            spreads = self._spreads[:, 1:, 1:] = np.linalg.inv(information + np.eye(size))
            evidence = (precision * (zeroed - level)) @ slopes
            self._means[:, 1:] = np.einsum("tij,tj->ti", spreads, evidence)

    def _loadings(self, zeroed: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """Each site's regression on the factors, and the variance about it."""
        size = self._means.shape[1]
        second = _outer(self._means) + self._spreads.reshape(len(seen), -1)
        normal = (seen.T @ second).reshape(-1, size, size) + 1e-3 * np.eye(size)
        moments = zeroed.T @ self._means
        loadings = np.linalg.solve(normal, moments[..., None])[..., 0]
        squares = (zeroed**2).sum(axis=0) - (loadings * moments).sum(axis=1)
        return loadings, squares.clip(0) / np.maximum(seen.sum(axis=0) - size, 1)

    def completed(self, anomalies: Floats) -> tuple[Floats, Floats]:
        """The anomalies with each gap's mean, and the variance per site that those means lack."""
        gaps = np.isnan(anomalies)
        loadings, own = self._loadings(np.nan_to_num(anomalies), 1.0 - gaps)
        doubt = ((gaps.T @ self._spreads.reshape(len(gaps), -1)) * _outer(loadings)).sum(axis=1)
        lacking = (gaps.sum(axis=0) * own + doubt) / len(gaps)
        return np.where(gaps, self._means @ loadings.T, anomalies), lacking


def _outer(rows: Floats) -> Floats:
    return (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
