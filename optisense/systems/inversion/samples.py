"""Responses to a few draws from the prior, which show how closely a system must be followed.

Every reading here is in units of its sensor's noise, so a signal is a signal-to-noise ratio.
The tolerances therefore hold whatever the units of each sensor.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._checks import check_memory
from ..._types import Floats, Rows
from ..observation import applied
from .maps import TransientMap
from .stepping import Dynamics, Schedule, TimeSampling

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LOSS_OF_NOISE = 0.01
_LOSS_OF_SIGNAL = 1e-4
_ROUND_OFF = 1e-10  # the share of a signal that cannot be told from none


class PriorSamples:
    """What the sites of `reader` read of the responses to `draws`.

    Whole series take too much memory for all sites, so they are kept for the rows `followed`.
    """

    def __init__(
        self, reader: csr_array, dynamics: Dynamics, draws: Floats, followed: csr_array
    ) -> None:
        self.reader, self.dynamics, self.draws, self.followed = reader, dynamics, draws, followed
        self._series: dict[Schedule, Floats] = {}

    def follow(self, sites: Rows) -> None:
        """Keep the series of these sites too."""
        from scipy import sparse

        self.followed, self._series = sparse.vstack([self.followed, self.reader[sites]], "csr"), {}

    def series(self, schedule: Schedule, sampler: csr_array | None = None) -> Floats:
        """The followed series, or `sampler` times them, shaped ``(times, sites, draws)``."""
        if schedule not in self._series:
            states = self.dynamics.march(self.draws, schedule)
            self._series[schedule] = np.array([self.followed @ x for x in states])
        series = self._series[schedule]
        return series if sampler is None else applied(sampler, series)

    def readings(self, sampling: TimeSampling) -> Floats:
        """The readings of all sites, shaped ``(depth, sites, draws)``."""
        Z = TransientMap(self.reader, self.dynamics, sampling, self.dynamics.size)
        size = 32 * Z.count * Z.depth * self.draws.shape[1]
        check_memory(size, "the candidates' readings", "give fewer points= or times=")
        if Z.count < self.draws.shape[1]:  # the sites' adjoints are the fewer solves
            return (Z.rows(np.arange(Z.count)) @ self.draws).transpose(1, 0, 2)
        return Z.forward(self.draws).transpose(1, 0, 2)


def energies(series: Floats) -> Floats:
    """Each site's sum of squares, as a mean over the draws, from ``(times, sites, draws)``."""
    return np.einsum("tsd,tsd->s", series, series) / series.shape[2]


def judged_against(signals: Floats) -> Floats:
    """What each site's errors are compared with: its own signal, unless that hardly counts.

    A site that is weaker than both its noise and a typical site is held to the lesser of those.
    """
    audible = signals[signals > _ROUND_OFF * min(signals.max(), 1.0)]
    return np.maximum(signals, min(float(np.median(audible)), 1.0) if len(audible) else 1.0)


def allowed_loss(signals: Floats) -> Floats:
    """How much of each site's signal a truncation of its readings may leave out."""
    wanted = np.minimum(_LOSS_OF_NOISE, _LOSS_OF_SIGNAL * judged_against(signals))
    return np.maximum(wanted, _ROUND_OFF * signals)


def error_of_loss(lost: Floats, signals: Floats) -> float:
    """About what share of a design's value it costs if the sites lose so much of their signals.

    A loss takes at most its own size from the log-determinant that a sensor adds.
    This is the share of the site that fares worst.
    """
    return float(np.max(np.log1p(lost) / np.log1p(np.minimum(judged_against(signals), 1.0))))
