"""The linear map `Z` from the unknown field to the readings of all candidates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..._approximation import Approximation
from ..._types import Floats, Rows
from .stepping import Dynamics, Solver, TimeSampling

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_GATHERED = 8  # steps whose states are added to the readings in one product


class ReadingMap(ABC):
    """`Z`, for `count` sites with `depth` readings each, of `size` unknowns."""

    count: int
    size: int
    depth: int = 1
    solves: int = 1  # that one product takes, roughly
    sweepable = False  # whether `rows` is quick enough to be asked of thousands of sites
    approximations: tuple[Approximation, ...] = ()  # what keeps it from being exact

    def reference(self) -> ReadingMap:
        """A more exact map of the same sites, or this one if it is exact."""
        return self

    @abstractmethod
    def forward(self, X: Floats) -> Floats:
        """``Z X``, shaped ``(count, depth, columns)``."""

    @abstractmethod
    def transposed(self, Y: Floats) -> Floats:
        """``Z' Y``, for a `Y` shaped like the result of `forward`."""

    @abstractmethod
    def rows(self, sites: Rows) -> Floats:
        """The rows of some sites, shaped ``(len(sites), depth, size)``, by adjoint solves."""


class SteadyMap(ReadingMap):
    """``Z = reader K^-1 load``. Without `solve`, the unknowns are read directly."""

    def __init__(self, reader: csr_array, load: csr_array, solve: Solver | None = None) -> None:
        self.reader, self.load, self.solve = reader, load, solve or (lambda X, trans: X)
        self.count, self.size = reader.shape[0], load.shape[1]

    def forward(self, X: Floats) -> Floats:
        return (self.reader @ self.solve(self.load @ X, "N"))[:, None]

    def transposed(self, Y: Floats) -> Floats:
        return self.load.T @ self.solve(self.reader.T @ Y[:, 0], "T")

    def rows(self, sites: Rows) -> Floats:
        return (self.load.T @ self.solve(self.reader[sites].T.toarray(), "T")).T[:, None]


class SeriesMap(ReadingMap):
    """Readings in time, which `sampling` makes from a sensor's series."""

    sampling: TimeSampling


class TransientMap(SeriesMap):
    """The unknowns are the last `size` entries of the starting state, and the others are 0."""

    def __init__(
        self, reader: csr_array, dynamics: Dynamics, sampling: TimeSampling, size: int
    ) -> None:
        self.reader, self.dynamics, self.sampling = reader, dynamics, sampling
        self.count, self.depth, self.size = reader.shape[0], len(sampling.weights), size
        self.solves = len(sampling.schedule.steps) * (1 if dynamics.discrete else 5)
        self.approximations = sampling.approximations

    def reference(self) -> TransientMap:
        if (finer := self.sampling.reference) is None:
            return self
        return TransientMap(self.reader, self.dynamics, finer, self.size)

    def _combined(self, series: Iterable[Floats], shape: tuple[int, int]) -> Floats:
        """The readings, shaped ``(shape[0], depth, shape[1])``, from a matrix for each time."""
        result = np.zeros((shape[0], self.depth, shape[1]))
        held = np.empty((shape[0], _GATHERED, shape[1]))
        times: list[int] = []
        weights, block = self.sampling.weights, max(1, 2**18 // (self.depth * shape[1]))
        for time, values in enumerate(series):
            if weights[:, time].any():
                held[:, len(times)] = values
                times.append(time)
            if times and (len(times) == _GATHERED or time == weights.shape[1] - 1):
                for start in range(0, shape[0], block):
                    part = slice(start, start + block)
                    result[part] += weights[:, times] @ held[part, : len(times)]
                times = []
        return result

    def forward(self, X: Floats) -> Floats:
        start = np.pad(X, ((self.dynamics.size - self.size, 0), (0, 0)))
        states = self.dynamics.march(start, self.sampling.schedule)
        return self._combined((self.reader @ x for x in states), (self.count, X.shape[1]))

    def transposed(self, Y: Floats) -> Floats:
        weights, steps = self.sampling.weights, self.sampling.schedule.steps
        X = self.reader.T @ (weights[:, -1] @ Y)
        for time in reversed(range(len(steps))):
            X = self.dynamics.step(X, steps[time], "T")
            if weights[:, time].any():
                X += self.reader.T @ (weights[:, time] @ Y)
        return X[-self.size :]

    def rows(self, sites: Rows) -> Floats:
        states = self.dynamics.march(self.reader[sites].T.toarray(), self.sampling.schedule, "T")
        return self._combined((x[-self.size :].T for x in states), (len(sites), self.size))
