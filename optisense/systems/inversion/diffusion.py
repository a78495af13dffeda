"""The readings of sensors that watch a diffusion for ever, which need no steps in time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..._types import Floats, Rows
from ...linalg.cascade import Cascade, decay_rates, spread_rates
from .maps import WatchingMap, applied
from .pilot import Pilot
from .stepping import Schedule
from .watch import Watch, allowed_loss, energies, leading_functions, sampling, worst_loss

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ROUGH = 0.1  # the share of the signal that may be missed while its size is found
_MISSED = 0.2  # the part of the allowed loss that may go to the cascade
_LIFETIMES = 6  # of the slowest mode, which samples must span
_COLUMNS, _ENTRIES = 32, 1 << 24  # the most of a batch


class DiffusionMap(WatchingMap):
    """The readings are `mixing` times the coefficients that the `cascade` gives."""

    sweepable = True

    def __init__(self, reader: csr_array, cascade: Cascade, mixing: Floats, slowest: float) -> None:
        self.reader, self.cascade, self.mixing, self.slowest = reader, cascade, mixing, slowest
        self.count, self.size = reader.shape
        self.depth, self.solves = mixing.shape

    @cached_property
    def watch(self) -> Watch:  # type: ignore[override]
        end = _LIFETIMES / self.slowest
        levels = int(np.ceil(np.log(end * self.cascade.rates.max()) / np.log(4)))
        schedule = Schedule(end, 8, levels, split=4)
        times, roots, sampler = sampling(schedule, discrete=False)
        functions = roots[:, None] * self.cascade.functions(times) @ self.mixing.T
        return Watch(schedule, (sampler.T @ functions).T)

    def _batches(self, count: int) -> Iterator[slice]:
        width = int(np.clip(_ENTRIES // (self.solves * self.size), 4, _COLUMNS))
        return (slice(start, start + width) for start in range(0, count, width))

    def forward(self, X: Floats) -> Floats:
        result = np.empty((self.count, self.depth, X.shape[1]))
        for part in self._batches(X.shape[1]):
            read = applied(self.reader, self.cascade.forward(X[:, part], self.mixing))
            result[:, :, part] = read.transpose(0, 2, 1)
        return result

    def transposed(self, Y: Floats) -> Floats:
        loads = (
            applied(self.reader.T, Y[:, :, part].transpose(0, 2, 1))
            for part in self._batches(Y.shape[2])
        )
        return np.hstack([self.cascade.transposed(load, self.mixing) for load in loads])

    def rows(self, sites: Rows) -> Floats:
        parts = [
            self.cascade.adjoint(self.reader[sites[part]].T.toarray(), self.mixing)
            for part in self._batches(max(len(sites), 1))
        ]
        return (np.hstack(parts) if parts[1:] else parts[0]).transpose(1, 2, 0)


def diffusion_map(pilot: Pilot, noise: float | None) -> DiffusionMap | None:
    """The map of an endless watch, or None if the dynamics are not those of a diffusion.

    What all sites read of the pilot's responses shows which functions of time matter.
    """
    from scipy import sparse

    dynamics, A, E = pilot.dynamics, pilot.dynamics.A, pilot.dynamics.E
    if dynamics.discrete or dynamics.B is not None or (ends := decay_rates(A, E)) is None:
        return None
    rows = sparse.vstack([pilot.reader, pilot.followed], "csr")

    def piloted(missed: float) -> tuple[Cascade, Floats]:
        cascade = Cascade(A, E, spread_rates(*ends, missed))
        read = applied(rows, cascade.forward(pilot.draws, np.eye(len(cascade.rates))))
        return cascade, read.transpose(2, 0, 1)

    signals = energies(piloted(_ROUGH)[1])
    typical = signals.mean() or 1.0
    signals = np.maximum(signals, typical)
    shares = np.minimum(
        worst_loss(signals, noise) / signals, allowed_loss(typical, noise) / typical
    )
    cascade, series = piloted(_MISSED * shares.min())
    mixing = leading_functions(series, noise, 1 - _MISSED).T
    return DiffusionMap(pilot.reader, cascade, mixing, ends[0])
