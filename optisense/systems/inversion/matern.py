"""A Matérn prior on a mesh, as the solution of an elliptic equation driven by white noise.

With ``T = 1 - Laplacian / kappa^2`` and the lumped mass matrix `D`, the covariance is a multiple of
``T^-alpha D^-1``, where ``alpha = smoothness + dim / 2``. The fractional part of the power is a sum
of resolvents ``(T + s)^-1``.

See Lindgren, Rue and Lindström, "An explicit link between Gaussian fields and Gaussian Markov
random fields", Journal of the Royal Statistical Society B; and Bolin, Simas and Xiong,
"Covariance-based rational approximations of fractional SPDEs", Journal of Computational and
Graphical Statistics.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..._types import Floats, Rows
from ..._warning import warn
from ...errors import InvalidInputError
from ...linalg.dissection import Factors, selected_inverse_series
from ..pde.quadrature import Quadrature
from .priors import Prior, dissected

if TYPE_CHECKING:
    import skfem
    from scipy.sparse import csr_array, sparray

    from ...gaussian.kernels import Matern

_SMOOTHEST = 10
_BATCH = 64


class MaternPrior(Prior):
    """The field on the whole mesh, of which the values at `nodes` are the unknowns."""

    def __init__(self, kernel: Matern, mesh: skfem.Mesh, cells: Quadrature, nodes: Rows) -> None:
        from scipy import sparse

        nu, dim, used = float(kernel.smoothness), len(mesh.p), np.unique(cells.nodes)
        _check(kernel, float(np.median(cells.dx.sum(axis=(1, 2)))) ** (1 / dim))
        kappa, self._alpha = math.sqrt(2 * nu) / kernel.length, nu + dim / 2
        gammas = math.gamma(self._alpha) / math.gamma(nu)
        self._scale = kernel.std**2 * gammas * (4 * math.pi / kappa**2) ** (dim / 2)

        mass = cells.matrix(cells.products(cells.shapes, cells.shapes))[used][:, used]
        stiffness = cells.matrix(np.sum([cells.products(g, g) for g in cells.gradients], axis=0))
        wall = Quadrature(mesh, mesh.boundary_facets())
        robin = wall.matrix(wall.products(wall.shapes, wall.shapes))
        elliptic = (stiffness / kappa**2 + robin * (_robin(nu) / kappa))[used][:, used]
        self._lumped = mass @ np.ones((len(used), 1))
        self._D = sparse.diags(self._lumped.ravel())
        self._K = sparse.csr_array(self._D + elliptic)  # D T
        self._dissection = dissected(mass)
        self._kept: dict[float, Factors] = {}

        # By Gershgorin's theorem the eigenvalues of T lie between 1 and `top`.
        top = max(float((abs(self._K) @ np.ones_like(self._lumped) / self._lumped).max()), 10.0)
        self.round_off = 1e-16 * top
        self._spectrum = np.geomspace(1, top, 400)
        self._shifts = [0.0, *(10.0 ** np.arange(0.2, math.log10(top) + 0.5, 0.9))]
        self._places, self.size = np.searchsorted(used, nodes), len(nodes)
        self._pick = sparse.identity(len(used), format="csr")[self._places]
        self._mass, self.pattern = mass, mass[self._places][:, self._places]

    def _factors(self, shift: float) -> Factors:
        if shift not in self._kept:
            self._kept[shift] = Factors(self._K + shift * self._D, self._dissection, definite=True)
        return self._kept[shift]

    def _fraction(self, exponent: float) -> tuple[float, dict[float, float]]:
        """`c` and each shift's `w` in ``x^-exponent = c + sum w / (x + s)``, good to 0.1%."""
        from scipy.optimize import nnls

        if not exponent:
            return 1.0, {}
        x = self._spectrum[:, None]
        terms = np.hstack([np.ones_like(x), 1 / (x + self._shifts)]) * x**exponent
        sizes = np.linalg.norm(terms, axis=0)
        constant, *weights = nnls(terms / sizes, np.ones(len(x)))[0] / sizes
        return constant, {shift: w for shift, w in zip(self._shifts, weights) if w}

    def _power(self, X: Floats, exponent: float) -> Floats:
        """``T^-exponent X``."""
        whole = math.floor(exponent)
        constant, weights = self._fraction(exponent - whole)
        loads, X = self._lumped * X, constant * X
        for shift, weight in weights.items():
            X += weight * self._factors(shift).solve(loads)
        for _ in range(abs(whole)):
            X = (
                self._factors(0.0).solve(self._lumped * X)
                if whole > 0
                else self._K @ X / self._lumped
            )
        return X

    def times(self, X: Floats) -> Floats:
        return self._scale * self._power(self._pick.T @ X / self._lumped, self._alpha)[self._places]

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        white = rng.standard_normal((len(self._lumped), count)) / np.sqrt(self._lumped)
        return math.sqrt(self._scale) * self._power(white, self._alpha / 2)[self._places]

    def entries(self, pattern: sparray) -> csr_array:
        wanted = self._pick.T @ pattern @ self._pick
        usual = pattern is self.pattern
        dissection = self._dissection if usual else dissected(abs(wanted) + self._mass)
        (constant, *powers), resolvents = self._partial_fractions()
        total = self._D.power(-1).multiply(wanted != 0) * constant
        if powers:  # (T - s)^-1 is the sum of s^k T^-(k + 1)
            series = selected_inverse_series(self._K, -self._D, dissection, wanted, len(powers))
            total = total + sum(weight * term for weight, term in zip(powers, series))
        for shift, weight in resolvents.items():
            factors = self._kept.get(shift) if usual else None
            factors = factors or Factors(self._K + shift * self._D, dissection, definite=True)
            total = total + weight * factors.selected_inverse(wanted)
        return self._scale * (self._pick @ total @ self._pick.T)

    def _partial_fractions(self) -> tuple[Floats, dict[float, float]]:
        """`_power` for `alpha`, exactly, as ``sum_k c[k] x^-k + sum w / (x + s)`` with ``s > 0``.

        A posterior variance can be a billionth of the prior's, so no approximation would do.
        """
        whole = math.floor(self._alpha)
        constant, weights = self._fraction(self._alpha - whole)
        powers, resolvents = np.zeros(whole + 1 + (0.0 in weights)), {}
        powers[whole] = constant
        for shift, weight in weights.items():
            if not shift:
                powers[whole + 1] = weight
                continue
            # 1 / (x^m (x + s)) is (1 / x^m - 1 / (x^(m - 1) (x + s))) / s, and so on down.
            powers[whole:0:-1] -= weight * (-1 / shift) ** np.arange(1, whole + 1)
            resolvents[shift] = weight * (-1 / shift) ** whole
        return powers, resolvents

    def logdet(self) -> float:
        count, masses = len(self._lumped), float(np.log(self._lumped).sum())
        operator = self._factors(0.0).logdet - masses
        whole = count * math.log(self._scale) - self._alpha * operator - masses
        # Jacobi's identity: a block of P has det P times the determinant of the rest of P^-1.
        rest = np.setdiff1d(np.arange(count), self._places)
        block = np.empty((len(rest), len(rest)))
        for start in range(0, len(rest), _BATCH):
            units = (np.arange(count)[:, None] == rest[start : start + _BATCH]).astype(float)
            precision = self._lumped * self._power(units, -self._alpha) / self._scale
            block[:, start : start + _BATCH] = precision[rest]
        return whole + float(np.linalg.slogdet(block)[1])


def _robin(smoothness: float) -> float:
    """The `b` in ``du/dn + b kappa u = 0`` that gives a flat wall the variance of the interior."""
    from scipy.integrate import quad
    from scipy.optimize import brentq

    # At the wall, a wave of normal wave number kappa t has 2 t^2 / (t^2 + b^2) of its variance.
    def excess(b: float) -> float:
        def density(t: float) -> float:
            return (t * t - b * b) / (t * t + b * b) * (1 + t * t) ** (-smoothness - 0.5)

        return quad(density, 0, np.inf, full_output=True)[0]

    return brentq(excess, 0.05, 50.0) if excess(50.0) < 0 else 50.0


def _check(kernel: Matern, cell: float) -> None:
    if kernel.smoothness > _SMOOTHEST:
        raise InvalidInputError(
            f"a Matern prior on a mesh needs a smoothness of at most {_SMOOTHEST}, not "
            f"{kernel.smoothness:g}; that much is close to the squared exponential"
        )
    if np.ndim(kernel.length):
        raise InvalidInputError("a Matern prior on a mesh needs one length for all directions")
    if kernel.length < cell:
        warn(
            f"the prior's length of {kernel.length:g} is below the cell size of about {cell:.2g}, "
            "so its variance at the nodes is off; refine the mesh"
        )
