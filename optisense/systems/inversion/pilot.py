"""Responses to a few draws from the prior, which show how closely a system must be followed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._checks import check_memory
from ..._types import Floats, Rows
from .maps import TransientMap, applied
from .stepping import Dynamics, Schedule
from .watch import Watch

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Pilot:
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

    def readings(self, watch: Watch) -> Floats:
        """The readings of all sites, shaped ``(depth, sites, draws)``."""
        Z = TransientMap(self.reader, self.dynamics, watch, self.dynamics.size)
        size = 32 * Z.count * Z.depth * self.draws.shape[1]
        check_memory(size, "the candidates' readings", "give fewer points= or times=")
        return Z.forward(self.draws).transpose(1, 0, 2)
