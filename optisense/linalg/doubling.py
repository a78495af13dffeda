"""Structure-preserving doubling, which solves ``X = a' X (I + G X)^-1 a + H``.

Each pass doubles the number of steps that the recursion has taken from 0. See Chu, Fan and Lin,
"A structure-preserving doubling algorithm for continuous-time algebraic Riccati equations", Linear
Algebra and its Applications.

Small equations go in batches. A large one holds `G` as a factor, whose rank starts at the number
of readings and often stays low. A pass then costs three full products, and no inverse.
"""

from __future__ import annotations

import numpy as np

from .._types import Floats, Mask
from .batches import inverses, transposed
from .cholesky import lapack, pivoted_factor

Equation = tuple[Floats, Floats, Floats]  # `a`, `G` or its factor, and `H`

_MAX_DOUBLINGS = 64
_DIVERGED = 1e150


def cayley(a: Floats, G: Floats, H: Floats, shift: Floats) -> Equation:
    """For a batch, the discrete equation with the solution of ``a' X + X a - X G X + H = 0``."""
    unit = np.eye(a.shape[-1])
    inverse = inverses(a - shift * unit)
    K = 2 * shift * inverses(transposed(a - shift * unit) + H @ inverse @ G)
    return unit + transposed(K), inverse @ G @ K, K @ H @ inverse


def doubled(a: Floats, G: Floats, H: Floats, offset: Floats) -> Floats:
    """The solutions for a batch, or NaN. They will be added to matrices with diagonals `offset`."""
    result, active, unit = np.full(H.shape, np.nan), np.arange(len(H)), np.eye(H.shape[1])
    for _ in range(_MAX_DOUBLINGS):
        inverse = inverses(unit + G @ H)
        step = inverse @ a
        change = transposed(a) @ (H @ step)
        a, G, H = a @ step, G + a @ (inverse @ G) @ transposed(a), H + change
        sizes = np.abs(H.diagonal(axis1=1, axis2=2) + offset)
        settled = _settled(change.diagonal(axis1=1, axis2=2), sizes)
        result[active[settled]] = H[settled]
        if not (going := ~settled & (sizes.max(axis=1) < _DIVERGED)).all():
            active, a, G, H, offset = active[going], a[going], G[going], H[going], offset[going]
            if not len(active):
                break
    return result


def doubled_in_factors(a: Floats, Z: Floats, H: Floats, shift: float | None) -> Floats | None:
    """The solution for ``G = Z Z'`` and a semidefinite `H`, or None if it breaks down.

    With a Cayley `shift` the equation is the continuous one.
    """
    try:
        if shift is not None:
            a, Z, H = _cayley_in_factors(a, Z, H, shift)
        for _ in range(_MAX_DOUBLINGS):
            U, V = _woodbury(Z, H)
            step = a - U @ (V.T @ a)
            change = a.T @ (H @ step)
            H = H + (change + change.T) / 2
            sizes = np.abs(H.diagonal())
            if not sizes.max() < _DIVERGED:
                break
            if _settled(change.diagonal(), sizes):
                return H
            Z = np.hstack([Z, a @ U])
            a, Z = a @ step, pivoted_factor(Z @ Z.T)
    except np.linalg.LinAlgError:
        pass
    return None


def _cayley_in_factors(a: Floats, Z: Floats, H: Floats, shift: float) -> Equation:
    unit = np.eye(len(a))
    inverse = np.linalg.inv(a - shift * unit)
    H = inverse.T @ H @ inverse
    U, V = _woodbury(Z, H)
    Z = inverse @ U
    return unit + 2 * shift * (inverse - Z @ V.T), np.sqrt(2 * shift) * Z, 2 * shift * (H - V @ V.T)


def _woodbury(Z: Floats, H: Floats) -> tuple[Floats, Floats]:
    """`U` and `V` for ``G = Z Z'``: ``(I + G H)^-1`` is ``I - U V'``, and times `G` is ``U U'``."""
    if not Z.shape[1]:
        return Z, Z
    HZ = H @ Z
    root = np.linalg.cholesky(np.eye(Z.shape[1]) + Z.T @ HZ)
    back = lapack().dtrtri(root.T)[0]
    return Z @ back, HZ @ back


def _settled(change: Floats, sizes: Floats) -> Mask:
    """Whether the last pass has left every diagonal entry as it was."""
    tolerance = 1e-11 * sizes + 1e-24 * sizes.max(axis=-1, keepdims=True)
    return np.all(np.abs(change) <= tolerance, axis=-1)
