"""Determinants of Gramians in modal coordinates, where they are Pick matrices.

The Gramian of `k` readings has the entries ``g_a g_b* / (1 - p_a conj(p_b))``, where `g_a` holds
the `k` readings of the mode with the pole `p_a`. Each Schur complement has that form too, so
elimination need only update the `g_a`, at the cost ``k n^2`` and not ``n^3``. See Kailath and
Sayed, "Displacement Structure: Theory and Applications", SIAM Review, 1995.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._types import Floats

Complex = NDArray[np.complex128]


def pick_logdets(poles: Complex, discrete: bool, readings: Complex) -> Floats:
    """``log det`` for a batch. `readings` is shaped ``(k, modes, batch)``, and is overwritten.

    A complex pole stands for its conjugate too. The Blaschke factors are all 1 at one real point,
    so the readings of conjugate modes are conjugate again once a whole pair is eliminated.
    """
    firsts = _blaschke(poles[:, None], poles, discrete) - 1
    seconds = _blaschke(poles[:, None], poles.conj(), discrete) - 1
    np.fill_diagonal(firsts, _blaschke(poles.conj(), poles, discrete) - 1)
    pairs, pivots = poles.imag != 0, []
    scratch = np.empty((2, *readings.shape[1:]), dtype=complex)
    for j, paired in enumerate(pairs):
        own, rest = readings[:, j], readings[:, j + 1 :]
        if paired:  # the conjugate mode takes this one's place
            first = own.copy()
            np.conjugate(own, out=own)
            pivots.append(_eliminate(first, readings[:, j:], firsts[j:, j, None], scratch))
        pivots.append(_eliminate(own, rest, seconds[j + 1 :, j, None], scratch))
    decays = 1 - np.abs(poles) ** 2 if discrete else -2 * poles.real
    return np.log(pivots).sum(axis=0) - (1 + pairs) @ np.log(decays)


def _blaschke(points: Complex, poles: Complex, discrete: bool) -> Complex:
    """The all-pass factor that vanishes at a pole, and is 1 at 1 or else at infinity."""
    if not discrete:
        return (points - poles) / (points + poles.conj())
    return (points - poles) / (1 - points * poles.conj()) * ((1 - poles.conj()) / (1 - poles))


def _eliminate(own: Complex, rest: Complex, changes: Complex, scratch: Complex) -> Floats:
    """Damp the part of the `rest` that lies along the readings `own`, and give their energy."""
    weights = own.conj()
    energy = np.add.reduce((own * weights).real, initial=1e-300)
    weights *= 1 / energy
    along, term = scratch[:, : rest.shape[1]]
    np.multiply(rest[0], weights[0], out=along)
    for later, weight in zip(rest[1:], weights[1:]):
        along += np.multiply(later, weight, out=term)
    along *= changes
    for later, direction in zip(rest, own):
        later += np.multiply(along, direction, out=term)
    return energy
