"""Observing a symmetric diffusion over an infinite horizon needs no time stepping."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..._types import Floats, Rows
from ...linalg.cascade import Cascade, decay_rates, spread_rates
from ..observation import applied
from .maps import SeriesMap
from .samples import PriorSamples, allowed_loss, energies, error_of_loss, judged_against
from .stepping import Schedule, TimeSampling
from .time_sampling import condensation, leading_functions, quadrature

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ROUGH = 0.1  # the share of the signal that may be missed while its size is found
_MISSED = 0.2  # the part of the allowed loss that may go to the cascade
_LIFETIMES = 6  # of the slowest mode, which samples must span
_COLUMNS, _ENTRIES = 32, 1 << 24  # the most of a batch


class DiffusionMap(SeriesMap):
    """The readings are `mixing` times the coefficients that the `cascade` gives."""

    sweepable = True

    def __init__(
        self, reader: csr_array, cascade: Cascade, mixing: Floats, ends: tuple[float, float]
    ) -> None:
        self.reader, self.cascade, self.mixing, self.ends = reader, cascade, mixing, ends
        self.count, self.size = reader.shape
        self.depth, self.solves = mixing.shape

    @cached_property
    def sampling(self) -> TimeSampling:  # type: ignore[override]
        end = _LIFETIMES / self.ends[0]
        levels = int(np.ceil(np.log(end * self.cascade.rates.max()) / np.log(4)))
        schedule = Schedule(end, 8, levels, split=4)
        times, roots, sampler = quadrature(schedule, discrete=False)
        functions = roots[:, None] * self.cascade.functions(times) @ self.mixing.T
        return TimeSampling(schedule, (sampler.T @ functions).T)

    def reference(self) -> DiffusionMap:
        """All the cascade's coefficients, which miss only a small part of the allowed loss."""
        return DiffusionMap(self.reader, self.cascade, np.eye(self.solves), self.ends)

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


def diffusion_map(reader: csr_array, samples: PriorSamples) -> DiffusionMap | None:
    """The map over an infinite horizon, or None if the dynamics are not those of a diffusion.

    What all sites read of the samples shows which functions of time matter.
    """
    from scipy import sparse

    dynamics, A, E = samples.dynamics, samples.dynamics.A, samples.dynamics.E
    if dynamics.discrete or dynamics.B is not None or (ends := decay_rates(A, E)) is None:
        return None
    rows = sparse.vstack([samples.reader, samples.followed], "csr")

    def sampled(missed: float) -> tuple[Cascade, Floats]:
        cascade = Cascade(A, E, spread_rates(*ends, missed))
        read = applied(rows, cascade.forward(samples.draws, np.eye(len(cascade.rates))))
        return cascade, read.transpose(2, 0, 1)

    signals = judged_against(energies(sampled(_ROUGH)[1]))
    missed = _MISSED * float(np.min(allowed_loss(signals) / signals))
    cascade, series = sampled(missed)
    functions, error = leading_functions(series, 1 - _MISSED)
    Z = DiffusionMap(reader, cascade, functions.T, ends)
    Z.approximations = (condensation(error + error_of_loss(missed * signals, signals)),)
    return Z
