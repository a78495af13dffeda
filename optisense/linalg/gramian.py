"""Thin factors of observability Gramians, with no Lyapunov solve per sensor.

The powers of `A` span at most `r` dimensions, so ``sum_k (A')^k X A^k = sum_j T_j' X T_j`` for all
`X`, with at most `r` matrices `T_j`. The Gramian of a row `c` then has the factor
``[c T_1; ...; c T_k]``. Each function here returns ``rows @ T_j`` for all `j`, shaped
``(k, len(rows), r)``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._sizes import SIZES
from ..errors import InvalidInputError
from .cholesky import EPS
from .stiff import doubled_change, short_change

_NEGLIGIBLE = 1e-15
_ROUND_OFF = 1e-12  # what the solves with a stiff matrix leave in the remainder


@dataclass(frozen=True)
class Modes:
    """Eigenvectors `V` in which a row's Gramian is ``conj(d)[:, None] * K * d``, with ``d = c V``.

    Real modes come first; then one vector of each conjugate pair, where `counts` is 2. `gains` is
    the diagonal of `K`: the energy of a mode that starts with the reading 1. Over all modes,
    `log_volume` is ``log |det V|^2``, and `log_overlap` is ``log det K`` once `K` is scaled to a
    unit diagonal. `poles` belong to `vectors`.
    """

    vectors: np.ndarray
    counts: np.ndarray
    gains: np.ndarray
    log_volume: float
    log_overlap: float
    poles: np.ndarray
    discrete: bool


@dataclass(frozen=True)
class ProductFactors:
    """Factors ``Z_i = [c_i T_1; ...; c_i T_k]``, left unmultiplied to save memory."""

    rows: np.ndarray
    basis: np.ndarray
    modes: Modes | None = None


def infinite_horizon(
    A: np.ndarray, poles: np.ndarray, rows: np.ndarray, discrete: bool
) -> np.ndarray:
    """Factors over an infinite horizon, for a stable `A` with the eigenvalues `poles`.

    ``T_j = phi_j(A)`` for the orthonormal rational (Takenaka-Malmquist) functions with these poles.
    By the Cayley-Hamilton theorem the remainder vanishes after one pass, for defective `A` too.
    Taking the pole that is least damped so far ends the pass early where the Gramians have low
    numerical rank.
    """
    poles = poles[poles.imag >= 0].astype(complex)
    left = np.zeros(len(poles))  # the log of the share of each mode that is still in the remainder
    parts, remainder, places = _uncoupled(A, rows)
    reach, blocks = np.abs(remainder).max(axis=1), []
    section = _discrete_section if discrete else _continuous_section
    for _ in range(4 * len(A) + 20):
        if np.isneginf(left).all():
            left[:] = 0.0
        pole = poles[np.argmax(left)]
        functions, remainder = section(parts, pole, remainder)
        blocks += [f.transpose(1, 0, 2).reshape(len(rows), -1)[:, places] for f in functions]
        size = np.abs(remainder).max(axis=1)
        reach = np.maximum(reach, size)
        if (size <= _NEGLIGIBLE * reach).all():
            break
        for shift in {pole, pole.conjugate()}:
            mirror = 1 - shift.conjugate() * poles if discrete else poles + shift.conjugate()
            with np.errstate(divide="ignore"):
                left += np.log(np.abs((poles - shift) / mirror))
        # After a whole pass the remainder is round-off, unless the eigenvalues themselves were
        # inaccurate. So it is once every mode is damped away, and more poles would not shrink it.
        if np.isneginf(left).all() and (size <= 1e-9 * reach).all():
            break
        if left.max() < np.log(_NEGLIGIBLE) and (size <= _ROUND_OFF * reach).all():
            break
    else:
        raise InvalidInputError(
            "the infinite-horizon Gramian does not converge: A is too close to instability; give "
            "horizon="
        )
    factors = np.array(blocks)
    return _compress(factors, len(A)) if len(factors) > len(A) else factors


def _uncoupled(A: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`A` as a batch of diagonal blocks, such as a structure's modes, padded to one size.

    Also gives the columns of `rows` for each block, and each state's place among all of those.
    """
    if len(A) > SIZES.coupled_gramian_states:
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(A != 0, directed=False)
        width = int(np.bincount(labels).max())
        if count > 1 and count * width <= 2 * len(A):
            parts, split = np.zeros((count, width, width)), np.zeros((count, len(rows), width))
            places = np.empty(len(A), dtype=int)
            for label in range(count):
                own = np.flatnonzero(labels == label)
                parts[label, : len(own), : len(own)] = A[np.ix_(own, own)]
                split[label, :, : len(own)] = rows[:, own]
                places[own] = label * width + np.arange(len(own))
            return parts, split, places
    return A[None], rows[None], np.arange(len(A))


def _discrete_section(
    A: np.ndarray, pole: complex, rows: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """`rows` times the real orthonormal functions of a pole or conjugate pair, and its all-pass.

    The functions are taken at each matrix of the batch `A`.
    """
    unit, b = np.eye(A.shape[-1]), abs(pole) ** 2
    if pole.imag == 0:
        solved = _divided(rows, unit - pole.real * A)
        return [np.sqrt(1 - b) * solved], solved @ (A - pole.real * unit)
    X = np.linalg.inv(unit - pole.conjugate() * A)
    AX = A @ X
    gain = np.sqrt((1 - b) / 2)
    functions = [gain * abs(1 + s * pole) * _real_product(X - s * AX, X) for s in (1, -1)]
    half = AX - pole * X
    return [rows @ function for function in functions], rows @ _real_product(half, half)


def _continuous_section(
    A: np.ndarray, pole: complex, rows: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """As `_discrete_section`, in continuous time."""
    unit, decay = np.eye(A.shape[-1]), -pole.real
    if pole.imag == 0:
        solved = _divided(rows, A - decay * unit)
        return [np.sqrt(2 * decay) * solved], rows + 2 * decay * solved
    X = np.linalg.inv(A + pole.conjugate() * unit)
    gain = 2 * np.sqrt(decay)
    first = rows @ _real_product(unit - pole.conjugate() * X, X)
    return [gain * first, gain * abs(pole) * rows @ _real_product(X, X)], rows + 4 * decay * first


def _divided(rows: np.ndarray, P: np.ndarray) -> np.ndarray:
    """``rows @ inv(P)`` for a batch."""
    return np.linalg.solve(P.transpose(0, 2, 1), rows.transpose(0, 2, 1)).transpose(0, 2, 1)


def _real_product(P: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """The real part of ``P @ conj(Q)`` for a batch."""
    return np.concatenate([P.real, P.imag], axis=2) @ np.concatenate([Q.real, Q.imag], axis=1)


def finite_steps(A: np.ndarray, steps: int, rows: np.ndarray) -> np.ndarray:
    """Factors of ``sum_{k < steps} (A')^k X A^k``, by doubling."""
    first = rows[None]
    factors, power = first, A
    with np.errstate(over="ignore", invalid="ignore"):
        # As in binary powering: each digit after the first doubles the steps, and a 1 adds one.
        for bit in bin(steps)[3:]:
            factors, power = np.concatenate([factors, factors @ power]), power @ power
            if bit == "1":
                factors, power = np.concatenate([factors, first @ power]), power @ A
            factors = _compress(factors, len(A))
    return factors


def finite_time(A: np.ndarray, duration: float, rows: np.ndarray) -> np.ndarray:
    """Factors of ``int_0^duration exp(A't) X exp(At) dt``.

    Gauss quadrature covers a short span, which is then doubled until it reaches `duration`.
    """
    from scipy.linalg import expm

    doublings = max(0, int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * duration, 1.0)))))
    span = duration / 2**doublings
    nodes, weights = np.polynomial.legendre.leggauss(16)
    instants, weights = span * (nodes + 1) / 2, weights * span / 2
    factors = np.array([np.sqrt(w) * rows @ expm(A * t) for t, w in zip(instants, weights)])
    change = short_change(A * span)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            later = factors + factors @ change
            factors = _compress(np.concatenate([factors, later]), len(A))
            change = doubled_change(change)
    return _compress(factors, len(A))


def _compress(factors: np.ndarray, limit: int) -> np.ndarray:
    """Mix the `T_j` orthogonally into at most `limit`, dropping those that are round-off."""
    flat = factors.reshape(len(factors), -1)
    reach = np.abs(flat).max(axis=0)
    if not reach.max() < 1e150:
        raise InvalidInputError("the Gramian overflows, because A is unstable; shorten horizon=")
    # Each entry is judged against its own size, so that weak states survive beside strong ones.
    triangular = np.linalg.qr((flat / np.where(reach > 0, reach, 1.0)).T, mode="r")
    _, values, mixing = np.linalg.svd(triangular)
    keep = min(limit, max(1, int((values > 4 * EPS * values[0]).sum())))
    return (mixing[:keep] @ flat).reshape(keep, *factors.shape[1:])


def modes(
    poles: np.ndarray, vectors: np.ndarray, units: np.ndarray, discrete: bool
) -> Modes | None:
    """The modal form of the infinite-horizon Gramians; None if the eigenvectors are unreliable.

    `vectors` belong to the balanced state matrix, and `units` takes them back to the user's
    coordinates.
    """
    if not np.linalg.cond(vectors) < 1e5:
        return None
    # `K` is a Cauchy matrix: up to sign, its entries are 1 over these.
    conjugates = poles.conj()[:, None]
    denominators = np.abs(1 - conjugates * poles if discrete else conjugates + poles)
    vectors = units[:, None] * vectors
    pairs = np.triu_indices(len(poles), 1)
    with np.errstate(divide="ignore"):  # Cauchy's determinant, which is zero for a repeated pole
        overlap = 2 * np.log(np.abs(poles[:, None] - poles)[pairs] / denominators[pairs]).sum()
    kept = np.concatenate([np.flatnonzero(poles.imag == 0), np.flatnonzero(poles.imag > 0)])
    counts = np.where(poles.imag[kept] > 0, 2.0, 1.0)
    gains = 1 / denominators.diagonal()[kept]
    volume = 2 * np.linalg.slogdet(vectors)[1]
    return Modes(vectors[:, kept], counts, gains, volume, float(overlap), poles[kept], discrete)
