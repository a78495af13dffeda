"""The prior of a `SparseReconstructor` with a `rank`: a few modes and a noise floor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import frozen, integer
from .._types import Floats, Rows
from ..data.snapshots import Snapshots
from ..linalg.svd import truncated_svd
from ..systems.compact import CompactSystem
from ..systems.observation import ObservationOperator

_COVERAGE = 0.9545  # of two standard deviations, for a normal distribution


class _Prior(CompactSystem):
    """``field = mean + modes @ x``, with independent Gaussian amplitudes `x`.

    `unit` is a cell's mean variance.
    """

    def __init__(self, data: Snapshots, modes: Floats, deviations: Floats) -> None:
        self.data, self.deviations = data, deviations
        self.modes = frozen(np.ascontiguousarray(modes))
        self.unit = float(np.mean(data.grid.backdrop.flat[data.cells] ** 2))
        self.positions, self.site_grid = data.positions, data.grid

    @classmethod
    def of(cls, data: Snapshots, times: Rows, rank: Any) -> _Prior:
        """The prior from the snapshots with these numbers."""
        anomalies = data.anomalies[times]
        anomalies -= anomalies.mean(axis=0)
        most = min(
            len(anomalies) - 1,
            anomalies.shape[1],
            integer(rank, "rank"),
        )
        modes, values, _ = truncated_svd(anomalies.T, most, 0)
        kept = values > max(data.round_off, 1e-7 * values[0])
        kept[0] = True
        return cls(
            data,
            modes[:, kept],
            np.maximum(values[kept], data.round_off) / np.sqrt(len(anomalies) - 1),
        )

    @property
    def name(self) -> str:
        return "snapshots"

    def compact_factors(self, estimate: str, observation: ObservationOperator) -> Floats:
        return self.pick_sites(observation, self.modes[:, None])

    def site_numbering(self, count: int) -> tuple[Rows, int]:
        return self.data.cells, self.data.grid.backdrop.size

    def posterior(self, rows: Rows, noise: float) -> tuple[Floats, Floats]:
        """The gain from readings to amplitudes, and a factor of their remaining covariance."""
        left, values, right = np.linalg.svd(self.modes[rows] * self.deviations)
        gain = (
            left[:, : len(values)]
            * (values / (values**2 + noise))
            @ right[: len(values)]
            * self.deviations
        )
        kept = noise / (noise + np.pad(values, (0, len(right) - len(values))) ** 2)
        return gain, (np.sqrt(kept)[:, None] * right * self.deviations).T

    def variances(self, spread: Floats) -> Floats:
        return ((self.modes @ spread) ** 2).sum(axis=1)


@dataclass
class _Trial:
    """Held-out anomalies, and the prior and sensors that were made without them."""

    prior: _Prior
    rows: Rows
    truth: Floats

    def __post_init__(self) -> None:
        self.amplitudes = self.truth @ self.prior.modes

    def squared_error(self, floor: float) -> float:
        """The error within the modes; the rest does not depend on the floor."""
        gain, _ = self.prior.posterior(self.rows, floor * self.prior.unit)
        return float(((self.truth[:, self.rows] @ gain - self.amplitudes) ** 2).sum())


def _calibrate(trials: list[_Trial], floor: float) -> tuple[Floats, float]:
    """Each cell's variance outside the modes, and the factor that gives the proper coverage."""
    missed = np.mean(
        [((t.truth - t.amplitudes @ t.prior.modes.T) ** 2).mean(axis=0) for t in trials], axis=0
    )
    scores = []
    for trial in trials:
        prior, truth = trial.prior, trial.truth[:: 1 + trial.truth.size // 2_000_000]
        gain, spread = prior.posterior(trial.rows, floor * prior.unit)
        deviations = np.sqrt(prior.variances(spread) + missed)
        varies = deviations > 1e-12 * np.sqrt(prior.unit)
        scores.append(
            (
                np.abs(truth[:, trial.rows] @ gain @ prior.modes.T - truth)[:, varies]
                / deviations[varies]
            ).ravel()
        )
    pooled = np.concatenate(scores)
    return missed, float(np.quantile(pooled, _COVERAGE) / 2) if pooled.size else 1.0
