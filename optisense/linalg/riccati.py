"""Steady-state Kalman filters for many information matrices, by structure-preserving doubling.

Continuous time: ``A S + S A' + Q - S M S = 0``. Discrete time: ``S = A S (I + M S)^-1 A' + Q``,
where `S` is the predicted covariance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._sizes import SIZES
from .batches import inverses, symmetric
from .cholesky import EPS, pivoted_factor
from .doubling import cayley, doubled, doubled_in_factors
from .stiff import Decoupled, balancing

_EDGE = 256 * EPS


@dataclass(frozen=True, eq=False)
class FilterModel:
    """``dx/dt = A x + B w`` or ``x[k+1] = A x[k] + B w[k]``, with errors weighed by ``e' W e``.

    All dense. Every solve and every tolerance works in `units`.

    Attributes:
        natural_units: A scale for each state that changes with the user's units, if one is known.
        parts: Those of `A`, if some states decay far faster than the rest and the filter move.
        original: The model that this one stands for, if its fast modes were slowed.
    """

    A: np.ndarray
    B: np.ndarray
    W: np.ndarray
    discrete: bool
    natural_units: np.ndarray | None = None
    parts: Decoupled | None = None
    original: FilterModel | None = None

    @cached_property
    def Q(self) -> np.ndarray:
        return self.B @ self.B.T

    @cached_property
    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.A) if self.parts is None else self.parts.poles

    def growth(self, poles: np.ndarray) -> np.ndarray:
        """How far poles lie beyond the edge of stability, relative to the slow part of `A`."""
        if self.discrete:
            return np.abs(poles) - 1
        return poles.real / ((self.parts and self.parts.norm) or self._balanced[2] or 1.0)

    @cached_property
    def _balanced(self) -> tuple[np.ndarray, np.ndarray, float]:
        """`A` in units that suit it, those units, and its norm there."""
        # Balancing shrinks a state's row to the size of its column, which for an integrator is
        # round-off, and its coupling would be lost. A small added diagonal stops that, and is the
        # same in any units.
        slow = self.poles if self.parts is None else self.poles[: len(self.parts.slow)]
        diagonal = 1e-4 * np.abs(slow).max() * np.eye(len(self.A))
        # Balancing leaves alone the relative size of parts that `A` does not couple.
        start = np.ones(len(self.A)) if self.natural_units is None else self.natural_units
        start = np.exp2(np.rint(np.log2(start)))
        units = start * balancing(np.abs(self.A) * start / start[:, None] + diagonal)
        A = self.A * units / units[:, None]
        return A, units, float(np.linalg.norm(A, 1))

    @cached_property
    def squares(self) -> np.ndarray:
        """The unit of each entry of a covariance."""
        return self.units * self.units[:, None]

    @cached_property
    def _ratios(self) -> np.ndarray:
        """The unit of each entry of a matrix that maps states to states."""
        return self.units[:, None] / self.units

    def update(self, P: np.ndarray, M: np.ndarray) -> np.ndarray:
        """``(I + P M)^-1`` for a batch: what a reading leaves of the error."""
        return inverses(np.eye(len(self.A)) + P @ M / self._ratios) * self._ratios

    def lyapunov(
        self,
        loop: np.ndarray,
        R: np.ndarray,
        shift: np.ndarray | None,
        rough: bool = False,
        adjoint: bool = False,
    ) -> np.ndarray:
        """`lyapunov` for a `loop` on these states, or for its transpose if `adjoint`."""
        if adjoint:
            return lyapunov((loop / self._ratios).T, R * self.squares, shift, rough) / self.squares
        return lyapunov(loop / self._ratios, R / self.squares, shift, rough) * self.squares

    @property
    def units(self) -> np.ndarray:
        """The scale of each state that balances `A`."""
        return self._balanced[1]

    @cached_property
    def stable(self) -> bool:
        return bool(self.growth(self.poles).max() < -_EDGE)

    @cached_property
    def natural_information(self) -> np.ndarray:
        """About how much information on each state changes the filter's slowest behaviour."""
        return self.slowest**2 / (np.trace(self.Q / self.squares) or 1.0) / self.units**2

    @cached_property
    def slowest(self) -> float:
        """The least rate of a mode, leaving out those that stand still."""
        rates = np.abs(1 - np.abs(self.poles) if self.discrete else self.poles)
        slow = rates if self.parts is None else rates[: len(self.parts.slow)]
        rate = rates[rates > 1e-9 * (slow.max() or rates.max())].min(initial=np.inf)
        return float(rate if rate < np.inf else 1.0)

    def strain(self, M: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """About how much the readings magnify round-off in each of a batch of `covariances`."""
        rate = 1.0 if self.discrete else max(self.slowest, 1e-3 * np.abs(self.poles).max())
        signal = np.abs(np.einsum("kii,kii->ki", M, covariances)).sum(axis=1) / rate
        # Where the solution is lost altogether, the process noise still shows the signal's size.
        driven = M.diagonal(axis1=1, axis2=2) @ self.Q.diagonal()
        return np.fmax(signal, driven if self.discrete else np.sqrt(driven) / rate)

    def _lasting(self, A: np.ndarray) -> np.ndarray:
        """An orthonormal basis of the modes that do not decay.

        Round-off splits a defective pole, so allow for that.
        """
        from scipy.linalg import eig, schur

        poles, left, right = eig(A, left=True)
        # A pole's condition number is 1 over the product of its left and right eigenvectors.
        doubt = _EDGE / np.maximum(np.abs((left.conj() * right).sum(axis=0)), 100 * _EDGE)
        lasts = self.growth(poles) >= -doubt
        _, vectors, count = schur(
            A, sort=lambda real, imag: lasts[np.abs(poles - complex(real, imag)).argmin()]
        )
        return vectors[:, :count]

    @cached_property
    def _lasting_modes(self) -> np.ndarray:
        return self._lasting(self._balanced[0])

    def unseen(self, R: np.ndarray) -> list[tuple[complex, np.ndarray]]:
        """The poles that do not decay and that the information ``R'R`` misses, with their modes.

        The fastest growing comes first. Each mode has length 1 in `units`.
        """
        if self.stable:
            return []
        (A, units, _), modes = self._balanced, self._lasting_modes
        R = R * units
        sizes = np.linalg.norm(np.abs(R) @ np.abs(modes), axis=0) + (1e-4 * np.abs(R).max() or 1.0)
        unread = modes / sizes @ _null(R @ modes / sizes, 1e-10)
        return [(pole, units * mode) for pole, mode in self._hidden(A, np.linalg.qr(unread)[0])]

    def _hidden(self, A: np.ndarray, hidden: np.ndarray) -> list[tuple[complex, np.ndarray]]:
        """The lasting modes in the span of `hidden`, which is shrunk until `A` maps it into itself.

        `A` may be defective.
        """
        while hidden.shape[1]:
            inside = hidden.T @ A @ hidden
            staying = _null(A @ hidden - hidden @ inside, 1e-10 * self._balanced[2])
            if staying.shape[1] == hidden.shape[1]:
                poles, modes = np.linalg.eig(inside)
                growth = self.growth(poles)
                order = np.argsort(-growth, kind="stable")[: np.count_nonzero(growth >= -_EDGE)]
                return [(complex(poles[i]), hidden @ modes[:, i]) for i in order]
            hidden = hidden @ staying
        return []

    def covariances(self, M: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """The stabilising solution for each matrix in the batch `M`; NaN where there is none."""
        shifts, squares = None if self.discrete else self.shift(M), self.squares
        M, start = M * squares, None if start is None else start / squares
        if start is None and len(self.A) > SIZES.batched_riccati_states and not self._unexcited:
            each = [None] * len(M) if shifts is None else shifts
            return np.array([self._in_factors(*pair) for pair in zip(M, each)]) * squares
        return self._in_batch(M, start, shifts) * squares

    def _in_factors(self, M: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
        """`covariances` of one large matrix, all in `units`."""
        A, Q = self._balanced[0], self.Q / self.squares
        with np.errstate(all="ignore"):
            factor = pivoted_factor(M)
            found = doubled_in_factors(A.T, factor, Q, None if shift is None else shift.item())
        # Round-off can cost a matrix its Cholesky factor and still leave it an inverse.
        return self._in_batch(M[None], None, shift)[0] if found is None else symmetric(found)

    def _in_batch(
        self, M: np.ndarray, start: np.ndarray | None, shifts: np.ndarray | None
    ) -> np.ndarray:
        """`covariances`, all in `units`."""
        A, Q, unit = self._balanced[0], self.Q / self.squares, np.eye(len(self.A))
        if start is None and self._unexcited:
            # From zero, a growing mode that no noise reaches would stay "known".
            start = unit / np.maximum(M.trace(axis1=1, axis2=2), 1e-300)[:, None, None]
        a, G, H = np.broadcast_to(A.T, M.shape), M, np.broadcast_to(Q, M.shape)
        with np.errstate(all="ignore"):
            # The difference from `start` obeys a Riccati equation of the same form.
            if start is not None and self.discrete:
                J = inverses(unit + M @ start)
                a, G, H = J @ a, J @ M, H + A @ start @ J @ a - start
            elif start is not None:
                a, H = a - M @ start, H + A @ start + start @ a - start @ M @ start
            if shifts is not None:
                a, G, H = cayley(a, G, H, shifts)
            base = np.zeros(M.shape) if start is None else np.broadcast_to(start, M.shape)
            return symmetric(base + doubled(a, G, H, base.diagonal(axis1=1, axis2=2)))

    def correction(self, M: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Newton's step, to a few digits, from a `covariance` that is nearly that of `M`."""
        with np.errstate(all="ignore"):
            if self.discrete:
                loop = self.A @ self.update(covariance[None], M)[0]
                residual = loop @ covariance @ self.A.T + self.Q - covariance
                return symmetric(self.lyapunov(loop, residual, None, rough=True))
            loop = self.A - covariance @ M
            residual = loop @ covariance + covariance @ self.A.T + self.Q
            return symmetric(self.lyapunov(loop, residual, self.shift(M), rough=True))

    @cached_property
    def _unexcited(self) -> bool:
        """Whether some mode that does not decay is out of reach of the process noise."""
        A, units, _ = self._balanced
        if self.stable:
            return False
        reach, modes = self.B.T / units, self._lasting(A.T)
        unreached = modes @ _null(reach @ modes, 1e-6 * np.linalg.norm(reach))
        return bool(self._hidden(A.T, unreached))

    def shift(self, M: np.ndarray) -> np.ndarray:
        """A Cayley shift for each `M`: between the extreme rates, and clear of unstable poles."""
        coupling = np.sqrt(np.abs(np.einsum("...ij,ij->...", M, self.Q)))
        fastest = np.maximum(np.abs(self.poles).max(), coupling)
        fastest = np.where(fastest > 0, fastest, np.abs(self._balanced[0]).max() or 1.0)
        slowest = np.maximum(np.abs(self.poles).min(), 1e-6 * fastest)
        return np.maximum(np.sqrt(slowest * fastest), 2.1 * self.poles.real.max())[..., None, None]


def lyapunov(
    F: np.ndarray, R: np.ndarray, shift: np.ndarray | None, rough: bool = False
) -> np.ndarray:
    """Solve ``X = F X F' + R``, or with a Cayley `shift` ``F X + X F' + R = 0``.

    `F` is stable and `R` is a batch. Each pass doubles the terms of ``sum_k F^k R F'^k``.
    A `rough` sum stops at a few digits.
    """
    if shift is not None:
        inverse = inverses((F - shift * np.eye(len(F)))[None])[0]
        F, R = np.eye(len(F)) + 2 * shift * inverse, 2 * shift * inverse @ R @ inverse.T
    for _ in range(48):
        R, F = R + F @ R @ F.T, F @ F
        if not (1e-3 if rough else 1e-8) < np.abs(F).max() < 1e50:
            break
    return R


def _null(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    _, values, right = np.linalg.svd(matrix)
    return right[int((values > tolerance).sum()) :].T
