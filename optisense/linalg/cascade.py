"""The whole free response of a diffusion ``E dx/dt = A x``, with no steps in time.

Rates ``s_j > 0`` define orthonormal (Takenaka-Malmquist) functions of time, whose Laplace
transforms are ``sqrt(2 s_j) / (s + s_j) prod_(k < j) (s - s_k) / (s + s_k)``. The response's
coefficient in each takes one solve with ``s_j E - A``. Of a mode that decays at the rate `r`, they
miss the share ``prod_j ((r - s_j) / (r + s_j))^2`` of the energy. So rates that span six decades
need about two dozen solves.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats
from .pencil import definite_lu, is_symmetric
from .substitution import DefiniteSolver, Substitution

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WIDEST = 1e12  # the ratio of rates beyond which round-off hides whether the slowest mode decays
_GRID = 4000  # rates at which the missed share is followed


def decay_rates(A: csr_array, E: csr_array) -> tuple[float, float] | None:
    """Bounds on the slowest and the fastest rate of decay.

    None unless `E` and `-A` are symmetric and positive definite.
    """
    if not (is_symmetric(A) and is_symmetric(E)) or definite_lu(E) is None:
        return None
    if (lu := definite_lu(-A)) is None:
        return None
    # Rayleigh quotients suggest the ends, and a definite matrix proves each.
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    for _ in range(8):
        x = lu.solve(E @ x)
        x /= np.abs(x).max()
    slowest = -0.8 * float(x @ (A @ x)) / float(x @ (E @ x))
    fastest = 2 * float((-A.diagonal() / E.diagonal()).max())
    while slowest * _WIDEST > fastest:
        if definite_lu(-A - slowest * E) is None:
            slowest /= 2
        elif definite_lu(A + fastest * E) is None:
            fastest *= 2
        else:
            return slowest, fastest
    return None


def spread_rates(slowest: float, fastest: float, missed: float) -> Floats:
    """The fewest rates that miss at most this share of any mode that decays at a rate in between.

    They solve Zolotarev's problem: Wachspress, "The ADI Model Problem", 2013. They come in falling
    order.
    """
    from scipy.special import ellipj, ellipkm1

    modes, square = np.geomspace(slowest, fastest, _GRID)[:, None], (slowest / fastest) ** 2
    count = 0
    while True:
        count += 1
        places = (np.arange(count) + 0.5) / count
        # The elliptic function keeps its digits in the faster half, which the slower one mirrors.
        faster = ellipj(np.minimum(places, 1 - places) * ellipkm1(square), 1 - square)[2]
        rates = np.where(places <= 0.5, fastest * faster, slowest / faster)
        if np.square((modes - rates) / (modes + rates)).prod(axis=1).max() <= missed:
            return rates


class Cascade:
    """The coefficients of responses in the functions of these `rates`."""

    def __init__(self, A: csr_array, E: csr_array, rates: Floats) -> None:
        self.E, self.rates, self.gains = E, rates, np.sqrt(2 * rates)
        self._solvers = [DefiniteSolver(rate * E - A) for rate in rates]
        self._reflections = [Substitution(-2 * rate * E) for rate in rates]

    def functions(self, times: Floats) -> Floats:
        """The orthonormal functions, shaped ``(times, rates)``."""
        from scipy.linalg import expm

        generator = -np.tril(np.outer(self.gains, self.gains), -1) - np.diag(self.rates)
        return expm(times[:, None, None] * generator) @ self.gains

    def forward(self, X: Floats, mixing: Floats) -> Floats:
        """`mixing` times the coefficients of the responses that start at the columns of `X`.

        The result is shaped ``(states, columns, len(mixing))``.
        """
        rest, solved = np.ascontiguousarray(self.E @ X), np.empty((len(self.rates), *X.shape))
        for solver, reflection, own in zip(self._solvers, self._reflections, solved):
            solver.solve(rest, own)
            reflection(rest, own, rest)
        return _mixed(solved, mixing * self.gains)

    def adjoint(self, X: Floats, mixing: Floats) -> Floats:
        """As `forward`, with the transpose of each coefficient's matrix."""
        rests, solved = np.empty((len(self.rates) + 1, *X.shape)), np.empty(X.shape)
        rests[0] = X
        for j, (solver, reflection) in enumerate(zip(self._solvers, self._reflections)):
            solver.solve(rests[j], solved)
            reflection(rests[j], solved, rests[j + 1])
        # A coefficient is the fall from one rest to the next, over its gain.
        return _mixed(rests, np.diff(mixing / self.gains, prepend=0.0, append=0.0))

    def transposed(self, Y: Floats, mixing: Floats) -> Floats:
        """The transpose of `forward`, for a `Y` shaped like its result."""
        total = np.zeros(Y.shape[:2])
        loads = np.tensordot(mixing * self.gains, Y, (0, 2))
        for solver, reflection, load in reversed([*zip(self._solvers, self._reflections, loads)]):
            reflection(load, total, load)
            solver.solve(load, load)
            total += load
        return self.E @ total


def _mixed(terms: Floats, mixing: Floats) -> Floats:
    """The sums of `terms` with each row of `mixing` as the weights, along a new last axis."""
    return (terms.reshape(len(terms), -1).T @ mixing.T).reshape(*terms.shape[1:], len(mixing))
