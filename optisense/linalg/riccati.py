"""Steady-state Kalman filters for many information matrices, by structure-preserving doubling.

Continuous time: ``A S + S A' + Q - S M S = 0``. Discrete time: ``S = A S (I + M S)^-1 A' + Q``,
where `S` is the predicted covariance.

See Chu, Fan and Lin, "A structure-preserving doubling algorithm for continuous-time algebraic
Riccati equations", Linear Algebra and its Applications.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .cholesky import EPS

_MAX_DOUBLINGS = 64
_EDGE = 256 * EPS


@dataclass(frozen=True, eq=False)
class FilterModel:
    """``dx/dt = A x + B w`` or ``x[k+1] = A x[k] + B w[k]``, with errors weighed by ``e' W e``.

    All dense.
    """

    A: np.ndarray
    B: np.ndarray
    W: np.ndarray
    discrete: bool

    @cached_property
    def Q(self) -> np.ndarray:
        return self.B @ self.B.T

    @cached_property
    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.A)

    def growth(self, poles: np.ndarray) -> np.ndarray:
        """How far poles lie beyond the edge of stability, relative to the size of `A`."""
        return np.abs(poles) - 1 if self.discrete else poles.real / (self._balanced[2] or 1.0)

    @cached_property
    def _balanced(self) -> tuple[np.ndarray, np.ndarray, float]:
        """`A` in units that suit it, those units, and its norm there."""
        from scipy.linalg import matrix_balance

        # Balancing shrinks a state's row to the size of its column, which for an integrator is
        # round-off, and its coupling would be lost. A small added diagonal stops that, and is the
        # same in any units.
        diagonal = 1e-4 * np.abs(self.poles).max() * np.eye(len(self.A))
        _, (units, _) = matrix_balance(np.abs(self.A) + diagonal, permute=False, separate=True)
        A = self.A * units / units[:, None]
        return A, units, float(np.linalg.norm(A, 1))

    @property
    def units(self) -> np.ndarray:
        """The scale of each state that balances `A`."""
        return self._balanced[1]

    @cached_property
    def stable(self) -> bool:
        return bool(self.growth(self.poles).max() < -_EDGE)

    @cached_property
    def natural_information(self) -> float:
        """About how much information it takes to change the filter's slowest behaviour."""
        return float(self._slowest**2 / (np.trace(self.Q) or 1.0))

    @cached_property
    def _slowest(self) -> float:
        rates = np.abs(1 - np.abs(self.poles) if self.discrete else self.poles)
        rate = rates[rates > 1e-9 * rates.max()].min(initial=np.inf)
        return float(rate if rate < np.inf else 1.0)

    def strain(self, M: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """About how much the readings magnify round-off in each of a batch of `covariances`."""
        rate = 1.0 if self.discrete else max(self._slowest, 1e-3 * np.abs(self.poles).max())
        signal = np.abs(np.einsum("kii,kii->ki", M, covariances)).sum(axis=1) / rate
        # Where the solution is lost altogether, the process noise still shows the signal's size.
        driven = _diagonals(M) @ self.Q.diagonal()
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

    def unseen(self, R: np.ndarray) -> tuple[complex, np.ndarray] | None:
        """A pole that does not decay and that the information ``R'R`` misses, with its mode."""
        if self.stable:
            return None
        (A, units, _), modes = self._balanced, self._lasting_modes
        R = R * units
        sizes = np.linalg.norm(np.abs(R) @ np.abs(modes), axis=0) + (1e-4 * np.abs(R).max() or 1.0)
        unread = modes / sizes @ _null(R @ modes / sizes, 1e-10)
        found = self._hidden(A, np.linalg.qr(unread)[0])
        return found and (found[0], units * found[1])

    def _hidden(self, A: np.ndarray, hidden: np.ndarray) -> tuple[complex, np.ndarray] | None:
        """A lasting mode in the span of `hidden`, which is shrunk until `A` maps it into itself.

        `A` may be defective.
        """
        while hidden.shape[1]:
            inside = hidden.T @ A @ hidden
            staying = _null(A @ hidden - hidden @ inside, 1e-10 * self._balanced[2])
            if staying.shape[1] == hidden.shape[1]:
                poles, modes = np.linalg.eig(inside)
                worst = self.growth(poles).argmax()
                if self.growth(poles)[worst] >= -_EDGE:
                    return complex(poles[worst]), hidden @ modes[:, worst]
                return None
            hidden = hidden @ staying
        return None

    def covariances(self, M: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """The stabilising solution for each matrix in the batch `M`; NaN where there is none."""
        unit = np.eye(len(self.A))
        if start is None and self._unexcited:
            # From zero, a growing mode that no noise reaches would stay "known".
            start = unit / np.maximum(M.trace(axis1=1, axis2=2), 1e-300)[:, None, None]
        a, G, H = np.broadcast_to(self.A.T, M.shape), M, np.broadcast_to(self.Q, M.shape)
        with np.errstate(all="ignore"):
            # The difference from `start` obeys a Riccati equation of the same form.
            if start is not None and self.discrete:
                J = inverses(unit + M @ start)
                a, G, H = J @ a, J @ M, H + self.A @ start @ J @ a - start
            elif start is not None:
                a, H = a - M @ start, H + self.A @ start + start @ a - start @ M @ start
            if not self.discrete:
                a, G, H = self._cayley(a, G, H)
            base = np.zeros(M.shape) if start is None else np.broadcast_to(start, M.shape)
            return symmetric(base + _double(a, G, H, _diagonals(base)))

    @cached_property
    def _unexcited(self) -> bool:
        """Whether some mode that does not decay is out of reach of the process noise."""
        A, units, _ = self._balanced
        if self.stable:
            return False
        reach, modes = self.B.T / units, self._lasting(A.T)
        unreached = modes @ _null(reach @ modes, 1e-6 * np.linalg.norm(reach))
        return self._hidden(A.T, unreached) is not None

    def shift(self, M: np.ndarray) -> np.ndarray:
        """A Cayley shift for each `M`: between the extreme rates, and clear of unstable poles."""
        coupling = np.sqrt(np.abs(np.einsum("...ij,ij->...", M, self.Q)))
        fastest = np.maximum(np.abs(self.poles).max(), coupling)
        fastest = np.where(fastest > 0, fastest, np.abs(self.A).max() or 1.0)
        slowest = np.maximum(np.abs(self.poles).min(), 1e-6 * fastest)
        return np.maximum(np.sqrt(slowest * fastest), 2.1 * self.poles.real.max())[..., None, None]

    def _cayley(
        self, a: np.ndarray, G: np.ndarray, H: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The discrete equation with the same solution as ``a' X + X a - X G X + H = 0``."""
        unit, shift = np.eye(len(self.A)), self.shift(G)
        inverse = inverses(a - shift * unit)
        K = 2 * shift * inverses(transposed(a - shift * unit) + H @ inverse @ G)
        return unit + transposed(K), inverse @ G @ K, K @ H @ inverse


def _double(a: np.ndarray, G: np.ndarray, H: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The limit of ``X <- a' X (I + G X)^-1 a + H`` from 0.

    Each pass doubles the number of steps taken.
    """
    result, active, unit = np.full(H.shape, np.nan), np.arange(len(H)), np.eye(H.shape[1])
    for _ in range(_MAX_DOUBLINGS):
        inverse = inverses(unit + G @ H)
        step = inverse @ a
        change = transposed(a) @ (H @ step)
        a, G, H = a @ step, G + a @ (inverse @ G) @ transposed(a), H + change
        sizes = np.abs(_diagonals(H) + offset)
        tolerance = 1e-11 * sizes + 1e-24 * sizes.max(axis=1, keepdims=True)
        settled = (np.abs(_diagonals(change)) <= tolerance).all(axis=1)
        result[active[settled]] = H[settled]
        if not (going := ~settled & (sizes.max(axis=1) < 1e150)).all():
            active, a, G, H, offset = active[going], a[going], G[going], H[going], offset[going]
            if not len(active):
                break
    return result


def lyapunov(F: np.ndarray, R: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
    """Solve ``X = F X F' + R``, or with a Cayley `shift` ``F X + X F' + R = 0``.

    `F` is stable and `R` is a batch. Each pass doubles the terms of ``sum_k F^k R F'^k``.
    """
    if shift is not None:
        inverse = np.linalg.inv(F - shift * np.eye(len(F)))
        F, R = np.eye(len(F)) + 2 * shift * inverse, 2 * shift * inverse @ R @ inverse.T
    for _ in range(48):
        R, F = R + F @ R @ F.T, F @ F
        if not 1e-8 < np.abs(F).max() < 1e50:
            break
    return R


def _null(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    _, values, right = np.linalg.svd(matrix)
    return right[int((values > tolerance).sum()) :].T


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + transposed(matrices)) / 2


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(axis1=1, axis2=2)


def inverses(matrices: np.ndarray) -> np.ndarray:
    """The inverses of a batch, with NaN for those that have none."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([inverses(half) for half in np.array_split(matrices, 2)])
