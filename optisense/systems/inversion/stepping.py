"""Steps in time of ``E dx/dt = A x + B f`` for many states at once, forwards and transposed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._approximation import Approximation
from ..._sizes import SIZES
from ..._types import Floats
from ...errors import InvalidInputError
from ...linalg.dissection import Dissection, Factors
from ...linalg.pencil import is_symmetric

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

# A step multiplies by a polynomial in w = 1 / (1 - z / 4) that matches exp(z) to fourth order. It
# is L-stable, and needs one factorisation: the method SDIRK4 in Hairer and Wanner, "Solving
# Ordinary Differential Equations II".
_GAMMA = 0.25
_WEIGHTS = np.linalg.solve(
    [[math.comb(power + k - 1, k) * _GAMMA**k for power in range(1, 6)] for k in range(5)],
    [1 / math.factorial(k) for k in range(5)],
)
_HIGH_PASS = [-5.0, 10.0, -10.0, 5.0, -1.0]  # (1 - w)^5 - 1
_EVEN = 1e3  # equations whose sizes are within this ratio need no scaling

Solver = Callable[..., Floats]


@dataclass(frozen=True)
class Schedule:
    """`count` equal steps up to `end`, of which the first two are quartered `levels` times over.

    Every step is then cut in `split` parts.
    """

    end: float
    count: int
    levels: int = 0
    split: int = 1

    @cached_property
    def steps(self) -> Floats:
        steps = np.full(self.count, self.end / self.count)
        for _ in range(self.levels):
            steps = np.append(np.full(8, steps[0] / 4), steps[2:])
        return np.repeat(steps / self.split, self.split)

    @cached_property
    def times(self) -> Floats:
        return np.append(0.0, np.cumsum(self.steps))

    def halved(self) -> Schedule:
        return replace(self, split=2 * self.split)


@dataclass(frozen=True, eq=False)
class TimeSampling:
    """Readings are `weights`, shaped ``(depth, times)``, times a series on the `schedule`.

    Attributes:
        approximations: What keeps the readings from being exact.
        reference: A finer sampling of the same signal, if this one is not exact.
    """

    schedule: Schedule
    weights: Floats
    approximations: tuple[Approximation, ...] = ()
    reference: TimeSampling | None = None


def interpolation(known: Floats, times: Floats, points: int = 4) -> csr_array:
    """The matrix that takes values at `known` to `times`, by cubics through the nearest ones."""
    from scipy import sparse

    points = min(points, len(known))
    first = np.clip(np.searchsorted(known, times) - points // 2, 0, len(known) - points)
    columns = first[:, None] + np.arange(points)
    near, weights = known[columns], np.ones(columns.shape)
    for i in range(points):
        for j in set(range(points)) - {i}:
            weights[:, i] *= (times - near[:, j]) / (near[:, i] - near[:, j])
    weights[np.abs(weights) < 1e-11] = 0.0
    starts = np.arange(len(times) + 1) * points
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(times), len(known)))
    matrix.eliminate_zeros()
    return matrix


class Dynamics:
    """The free motion of the state `x`, or with `B` of ``[x, f]`` for a constant `f`.

    `units` holds the size of each state, unless they all have the same unit.
    Rates are estimated and equations are solved in those units.
    """

    def __init__(
        self,
        A: sparray,
        E: sparray | None,
        discrete: bool,
        B: sparray | None = None,
        units: Floats | None = None,
    ) -> None:
        from scipy import sparse

        self.states, self.discrete, self.B = A.shape[0], discrete, B
        self.size = self.states + (0 if B is None else B.shape[1])
        self.A = sparse.csr_array(A, dtype=float)
        self.E = sparse.csr_array(sparse.identity(self.states) if E is None else E)
        self.units = np.ones(self.states) if units is None else units
        self._kept: dict[float, tuple[Solver, csr_array]] = {}

    def _rates(self, matrix: sparray) -> Floats:
        """How fast `matrix`, in the place of `A`, can change each state: Gershgorin's estimate."""
        inertia = abs(self.E) @ self.units
        return abs(matrix) @ self.units / np.where(inertia > 0, inertia, np.inf)

    @cached_property
    def typical_rate(self) -> float:
        """A median, so that a few states which are held by penalties do not count."""
        rates = self._rates(self.A)
        return float(np.median(rates[rates > 0])) if rates.any() else 1.0

    @cached_property
    def highest_frequency(self) -> float:
        """About the fastest angular frequency at which any mode can oscillate."""
        from scipy import sparse

        A, skew = self.A, (self.A - self.A.T) / 2
        if self.E.diagonal().min() <= 0 or (is_symmetric(A) and not is_symmetric(self.E)):
            return float(self._rates(A).max())
        # By Bendixson's theorem, only the skew-symmetric part oscillates.
        couplings = A - sparse.diags(A.diagonal())
        return float(min(self._rates(skew).max(), 2 * self._rates(couplings).max()))

    @cached_property
    def _dissection(self) -> Dissection:
        return Dissection(abs(self.E) if self.discrete else abs(self.A) + abs(self.E))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}  # SuperLU's factors cannot be pickled

    def solver(self, matrix: sparray, singular: str, chain: bool = False) -> Solver:
        """``(X, trans) -> matrix^-1 X``, for a combination of `A` and `E`.

        Args:
            matrix: The matrix.
            singular: The error's message if it has no inverse.
            chain: Whether the states form so thin a chain that SuperLU beats dense blocks.
        """
        from scipy import sparse

        rows = abs(matrix) @ self.units
        if not rows.all():
            raise InvalidInputError(singular)
        if not np.ptp(self.units) and rows.max() < _EVEN * rows.min():
            return self._factorised(matrix, singular, chain)
        scaled = sparse.diags(1 / rows) @ matrix @ sparse.diags(self.units)
        solve = self._factorised(sparse.csr_array(scaled), singular, chain)
        return partial(_scaled_solve, solve, 1 / rows[:, None], self.units[:, None])

    def _factorised(self, matrix: sparray, singular: str, chain: bool) -> Solver:
        from scipy.sparse.linalg import splu

        probe = np.random.default_rng(0).standard_normal((self.states, 1))
        crowded = self._dissection.entries > SIZES.dissection_fill * self.states
        for pivoting in [True] if chain or crowded else [False, True]:
            try:
                factors = splu(matrix.tocsc()) if pivoting else Factors(matrix, self._dissection)
            except (np.linalg.LinAlgError, RuntimeError):
                continue
            residual = np.abs(matrix @ factors.solve(probe) - probe).max()
            if residual < (1e-4 if pivoting else 1e-8):
                return factors.solve
        raise InvalidInputError(singular)

    def _stage(self, step: float) -> tuple[Solver, csr_array]:
        from scipy import sparse

        if step not in self._kept:
            left = self.E if self.discrete else self.E - _GAMMA * step * self.A
            right = self.A if self.discrete else self.E
            if self.B is not None:
                unit = sparse.identity(self.B.shape[1])
                right = sparse.csr_array(
                    sparse.bmat([[right, _GAMMA * step * self.B], [None, unit]])
                )
            singular = "E is singular, or the system grows too fast to follow; check E and A"
            chain = max(len(front.border) for front in self._dissection.fronts) <= SIZES.chain_width
            self._kept[step] = self.solver(left, singular, chain), right
        return self._kept[step]

    def keep_only(self, *schedules: Schedule, steps: Iterable[float] = ()) -> None:
        """Free the factors that neither these schedules nor these steps need."""
        needed = {*steps, *(step for schedule in schedules for step in schedule.steps)}
        self._kept = {step: stage for step, stage in self._kept.items() if step in needed}

    def step(self, X: Floats, step: float, trans: str = "N") -> Floats:
        """The columns of `X` one step later, or for ``trans="T"`` the transposed step."""
        return self._polynomial([1.0] if self.discrete else _WEIGHTS, X, step, trans)

    def unresolved(self, X: Floats, step: float) -> Floats:
        """The part of `X` in the modes that are too fast for this step to follow."""
        return X + self._polynomial(_HIGH_PASS, X, step, "N")

    def _polynomial(self, weights: Iterable[float], X: Floats, step: float, trans: str) -> Floats:
        """``sum_k weights[k] w^(k + 1)`` times `X`."""
        solve, right = self._stage(step)

        def solved(Y: Floats) -> Floats:
            if self.B is None:
                return solve(Y, trans)
            return np.vstack([solve(Y[: self.states], trans), Y[self.states :]])

        total = np.zeros(X.shape)
        for weight in weights:
            X = solved(right @ X) if trans == "N" else right.T @ solved(X)
            total += weight * X
        if not np.abs(total).max(initial=0.0) < 1e100:
            raise InvalidInputError(
                "the response overflows, because the system is unstable; give a shorter horizon="
            )
        return total

    def march(self, X: Floats, schedule: Schedule, trans: str = "N") -> Iterator[Floats]:
        """`X` at each time. The steps commute, so the transposes may come in the same order."""
        yield X
        for step in schedule.steps:
            yield (X := self.step(X, step, trans))


def _scaled_solve(
    solve: Solver, rows: Floats, columns: Floats, X: Floats, trans: str = "N"
) -> Floats:
    """``matrix^-1 X``, where `solve` is that of ``rows * matrix * columns'``."""
    first, last = (rows, columns) if trans == "N" else (columns, rows)
    return last * solve(first * X, trans)
