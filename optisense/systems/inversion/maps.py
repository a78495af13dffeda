"""The linear map `Z` from the unknown field to the readings of all candidates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..._types import Floats, Rows
from .stepping import Dynamics, Solver
from .watch import Watch

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_GATHERED = 8  # steps whose states are added to the readings in one product


def applied(matrix: csr_array, X: Floats) -> Floats:
    """`matrix` times `X`, along its first axis."""
    return (matrix @ X.reshape(len(X), -1)).reshape(-1, *X.shape[1:])


class ReadingMap(ABC):
    """`Z`, for `count` sites with `depth` readings each, of `size` unknowns."""

    count: int
    size: int
    depth: int = 1
    solves: int = 1  # that one product takes, roughly
    sweepable = False  # whether `rows` is quick enough to be asked of thousands of sites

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


class WatchingMap(ReadingMap):
    """Readings in time, which the `watch` makes from a sensor's series."""

    watch: Watch


class TransientMap(WatchingMap):
    """The unknowns are the last `size` entries of the starting state, and the others are 0."""

    def __init__(self, reader: csr_array, dynamics: Dynamics, watch: Watch, size: int) -> None:
        self.reader, self.dynamics, self.watch = reader, dynamics, watch
        self.count, self.depth, self.size = reader.shape[0], len(watch.weights), size
        self.solves = len(watch.schedule.steps) * (1 if dynamics.discrete else 5)

    def _combined(self, series: Iterable[Floats], shape: tuple[int, int]) -> Floats:
        """The readings, shaped ``(shape[0], depth, shape[1])``, from a matrix for each time."""
        result = np.zeros((shape[0], self.depth, shape[1]))
        held = np.empty((shape[0], _GATHERED, shape[1]))
        times: list[int] = []
        weights, block = self.watch.weights, max(1, 2**18 // (self.depth * shape[1]))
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
        states = self.dynamics.march(start, self.watch.schedule)
        return self._combined((self.reader @ x for x in states), (self.count, X.shape[1]))

    def transposed(self, Y: Floats) -> Floats:
        weights, steps = self.watch.weights, self.watch.schedule.steps
        X = self.reader.T @ (weights[:, -1] @ Y)
        for time in reversed(range(len(steps))):
            X = self.dynamics.step(X, steps[time], "T")
            if weights[:, time].any():
                X += self.reader.T @ (weights[:, time] @ Y)
        return X[-self.size :]

    def rows(self, sites: Rows) -> Floats:
        states = self.dynamics.march(self.reader[sites].T.toarray(), self.watch.schedule, "T")
        return self._combined((x[-self.size :].T for x in states), (len(sites), self.size))
