"""Dense state matrices in which some states decay far faster than all others.

A penalty that holds a state makes it so.
Round-off in proportion to the norm of such a matrix would hide all of its slow modes.
So the two parts are decoupled first, and each is judged against its own size.
See Kokotovic, Khalil and O'Reilly, "Singular Perturbation Methods in Control".
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Floats, Mask

GAP = 1e4  # the least ratio of the fast rates to the slow ones
_PASSES = 5  # of an iteration that gains the factor `GAP` in each
_WINDOW = 1e6  # the range of rates that one eigenvalue problem resolves


@dataclass(frozen=True, eq=False)
class Decoupled:
    """``A = slow_modes @ slow @ slow_rows + fast_modes @ fast @ fast_rows``.

    Attributes:
        slow_rows: With `fast_rows` below them, the inverse of the modes side by side.
        norm: The size of the terms of `slow`, in balanced units.
    """

    slow: Floats
    fast: Floats
    slow_modes: Floats
    fast_modes: Floats
    slow_rows: Floats
    fast_rows: Floats
    fast_inverse: Floats
    fast_poles: np.ndarray
    norm: float

    @property
    def fast_rate(self) -> float:
        """The least rate at which the fast part decays."""
        return float(-self.fast_poles.real.max())

    @cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues of `A`, the slow ones first."""
        return np.concatenate([np.linalg.eigvals(self.slow), self.fast_poles])


def decoupled(A: Floats) -> Decoupled | None:
    """`A` in two parts, or None if no states decay far faster than the others move."""
    for fast in fast_states(A.diagonal()):
        with np.errstate(all="ignore"):
            if (parts := _decoupled(A, fast)) is not None:
                return parts
    return None


def fast_states(diagonal: Floats) -> Iterator[Mask]:
    """The states above each gap in the rates of decay, from the lowest gap up."""
    rates = np.sort(np.abs(diagonal))
    for least in rates[1:][rates[1:] > GAP * rates[:-1]]:
        if (diagonal[fast := np.abs(diagonal) >= least] < 0).all():
            yield fast


def _decoupled(A: Floats, fast: Mask) -> Decoupled | None:
    slow = ~fast
    (ss, sf), (fs, ff) = ((rows[:, slow], rows[:, fast]) for rows in (A[slow], A[fast]))
    rates = -ff.diagonal()
    if not (np.abs(sf.T * fs).sum(axis=1) / rates).max() * GAP < rates.min():
        return None
    try:
        # On the slow modes, the fast states are `L` times the others.
        inverse = graded_inverse(ff)
        L = -inverse @ fs
        norm = balanced_norm(np.abs(ss) + np.abs(sf) @ np.abs(L))
        poles = _graded_poles(ff)
        if not -poles.real.max() > max(GAP * norm, rates.min() / 100):
            return None
        for _ in range(_PASSES):
            L = inverse @ (L @ (ss + sf @ L) - fs)
        slow_part, fast_part = ss + sf @ L, ff - L @ sf
        # On the fast modes, the slow states are `H` times the fast coordinates.
        inverse, H = graded_inverse(fast_part), np.zeros(sf.shape)
    except np.linalg.LinAlgError:
        return None
    for _ in range(_PASSES):
        H = (sf + slow_part @ H) @ inverse
    unit = np.eye(len(A))
    slow_modes, fast_rows = unit[:, slow] + unit[:, fast] @ L, unit[fast] - L @ unit[slow]
    fast_modes, slow_rows = unit[:, fast] + slow_modes @ H, unit[slow] - H @ fast_rows
    poles = _graded_poles(fast_part)
    return Decoupled(
        slow_part, fast_part, slow_modes, fast_modes, slow_rows, fast_rows, inverse, poles, norm
    )


def balancing(A: Floats) -> Floats:
    """Powers of two `u` for which each row of ``A * u / u[:, None]`` is as large as its column."""
    from scipy.linalg.lapack import dgebal

    return dgebal(A, scale=1)[3]


def balanced_norm(A: Floats) -> float:
    """The 1-norm of `A` in the units that balance it."""
    units = balancing(A)
    return float(np.linalg.norm(A * units / units[:, None], 1))


def graded_inverse(A: Floats) -> Floats:
    """The inverse of a matrix with no zero on its diagonal, whatever the scale of its rows."""
    sizes = np.abs(A.diagonal())
    units = balancing(A / sizes)
    return np.linalg.inv(A / sizes * units / units[:, None]) * (units / sizes)[:, None] / units


def _graded_poles(A: Floats) -> np.ndarray:
    """The eigenvalues of a stable matrix whose diagonal gives their sizes, however far apart."""
    rates = np.sort(-A.diagonal())
    poles, done = np.empty(len(A), dtype=complex), 0
    while done < len(A):
        end = int(np.searchsorted(rates, _WINDOW * rates[done], side="right"))
        # The resolvent at a shift has the eigenvalues of about that size to full accuracy.
        shift = np.sqrt(rates[done] * rates[end - 1])
        inverted = np.linalg.eigvals(graded_inverse(A / shift - np.eye(len(A))))
        found = shift * (1 + 1 / np.where(inverted == 0, 1e-100, inverted))
        poles[done:end], done = found[np.argsort(np.abs(found))][done:end], end
    return poles


def exponential(A: Floats, time: float) -> Floats:
    """``exp(A time)``, whatever the units of the states and however fast some of them decay."""
    from scipy.linalg import expm

    units = balancing(A)
    scaled = time * A * units / units[:, None]
    if (norm := np.linalg.norm(scaled, 1)) < GAP:
        return expm(scaled) * units[:, None] / units
    doublings = int(np.ceil(np.log2(norm)))
    change = short_change(np.ldexp(scaled, -doublings))
    for _ in range(doublings):
        change = doubled_change(change)
    return (np.eye(len(A)) + change) * units[:, None] / units


def advance(A: Floats, span: float, discrete: bool) -> Floats:
    """The matrix that carries a state over a time, or in discrete time a number of steps."""
    return np.linalg.matrix_power(A, round(span)) if discrete else exponential(A, span)


def discretise(
    F: np.ndarray, G: np.ndarray, Q: np.ndarray, dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """``exp(F dt)`` and the integral of ``exp(F s) Q exp(G' s)`` from 0 to `dt`.

    A short step by Taylor series is doubled until it spans `dt`. Van Loan's formula would need
    ``exp(-F dt)``, which overflows for a stiff system.
    """
    # Halve until step (|F| + |G|) < 1/2, where 15 terms of the series reach round-off.
    doublings = max(0, math.frexp(2 * dt * (balanced_norm(F) + balanced_norm(G)))[1])
    step = math.ldexp(dt, -doublings)
    total = term = step * Q
    for order in range(2, 16):
        term = (F @ term + term @ G.T) * (step / order)
        total = total + term
    left, right = short_change(step * F), short_change(step * G)
    for _ in range(doublings):
        carried = total + left @ total
        total = total + carried + carried @ right.T
        left = doubled_change(left)
        right = left if G is F else doubled_change(right)
    return np.eye(len(F)) + left, total


def integrated_exponential(A: Floats, span: float) -> tuple[Floats, Floats]:
    """``exp(A span)``, and the integral of ``exp(A s)`` from 0 to `span`. `A` may be singular."""
    doublings = max(0, math.frexp(4 * span * balanced_norm(A))[1])
    step, unit = math.ldexp(span, -doublings), np.eye(len(A))
    total: Floats = unit
    for order in range(12, 1, -1):  # at a norm of 1/4, so many terms reach round-off
        total = unit + A @ total * (step / order)
    total = step * total
    change: Floats = A @ total
    for _ in range(doublings):
        total, change = 2 * total + change @ total, doubled_change(change)
    return unit + change, total


def short_change(A: Floats) -> Floats:
    """``exp(A) - I`` for a norm up to 1. With `I` in it, slow modes would be rounded away."""
    change = A / 18
    for order in range(17, 0, -1):
        change = (A + A @ change) / order
    return change


def doubled_change(change: Floats) -> Floats:
    """``exp(2 A) - I`` from ``exp(A) - I``."""
    return 2 * change + change @ change
