"""Determinants of Gramians in modal coordinates, where they are Pick matrices.

The Gramian of `k` readings has the entries ``g_a g_b* / (1 - p_a conj(p_b))``, where `g_a` holds
the `k` readings of the mode with the pole `p_a`. Each Schur complement has that form too, so
elimination need only update the `g_a`, at the cost ``k n^2`` and not ``n^3``. See Kailath and
Sayed, "Displacement Structure: Theory and Applications", SIAM Review, 1995.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._types import Floats, Mask
from .compiled import compiled

Complex = NDArray[np.complex128]

_LANES = 64  # Gramians that advance together, in the processor's vector registers


class PickMatrices:
    """The Gramians of the modes with these `poles`. A complex pole stands for its conjugate too.

    The Blaschke factors are all 1 at one real point, so the readings of conjugate modes are
    conjugate again once a whole pair is eliminated.

    Args:
        many: Whether there is enough work to repay the compiled kernel's time to load.
    """

    def __init__(self, poles: Complex, discrete: bool, many: bool) -> None:
        self.many, self._pairs = many, poles.imag != 0
        self._firsts = _blaschke(poles[:, None], poles, discrete) - 1
        self._seconds = _blaschke(poles[:, None], poles.conj(), discrete) - 1
        np.fill_diagonal(self._firsts, _blaschke(poles.conj(), poles, discrete) - 1)
        decays = 1 - np.abs(poles) ** 2 if discrete else -2 * poles.real
        self._log_decay = (1 + self._pairs) @ np.log(decays)

    def logdets(self, present: Complex, added: Complex) -> Floats:
        """``log det`` for the readings in the rows of `present`, with each row of `added`."""
        pivots = np.empty((len(self._pairs) + self._pairs.sum(), len(added)))
        eliminate = compiled(_in_lanes) if self.many else _in_arrays
        eliminate(self._pairs, self._firsts, self._seconds, present, added, pivots)
        return np.log(pivots).sum(axis=0) - self._log_decay


def _in_arrays(
    pairs: Mask, firsts: Complex, seconds: Complex, present: Complex, added: Complex, out: Floats
) -> None:
    """Write the pivots to `out`. `firsts` and `seconds` are a pair's Blaschke factors less 1."""
    readings, pivots = np.empty((len(present) + 1, *added.T.shape), dtype=complex), []
    readings[:-1], readings[-1] = present[:, :, None], added.T
    scratch = np.empty((2, *readings.shape[1:]), dtype=complex)
    for j, paired in enumerate(pairs):
        own, rest = readings[:, j], readings[:, j + 1 :]
        if paired:  # the conjugate mode takes this one's place
            first = own.copy()
            np.conjugate(own, out=own)
            pivots.append(_eliminate(first, readings[:, j:], firsts[j:, j, None], scratch))
        pivots.append(_eliminate(own, rest, seconds[j + 1 :, j, None], scratch))
    out[:] = pivots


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


def _in_lanes(
    pairs: Mask, firsts: Complex, seconds: Complex, present: Complex, added: Complex, out: Floats
) -> None:
    """As `_in_arrays`, for numba. Real parts end in `x`, and imaginary ones in `y`."""
    (count, modes), depth = added.shape, len(present) + 1
    gx, gy = np.empty((modes, depth, _LANES)), np.empty((modes, depth, _LANES))
    own_x, own_y = np.empty((depth, _LANES)), np.empty((depth, _LANES))
    along_x, along_y, energy = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    for first in range(0, count, _LANES):
        lanes, done = min(_LANES, count - first), 0
        for m in range(modes):
            for k in range(depth - 1):
                for i in range(lanes):
                    gx[m, k, i], gy[m, k, i] = present[k, m].real, present[k, m].imag
            for i in range(lanes):
                reading = added[first + i, m]
                gx[m, depth - 1, i], gy[m, depth - 1, i] = reading.real, reading.imag
        for turn in range(2 * modes):
            j, second = turn // 2, turn % 2
            if not (second or pairs[j]):
                continue
            for i in range(lanes):
                energy[i] = 1e-300
            for k in range(depth):
                for i in range(lanes):
                    own_x[k, i], own_y[k, i] = gx[j, k, i], gy[j, k, i]
                    energy[i] += own_x[k, i] ** 2 + own_y[k, i] ** 2
                for i in range(lanes):
                    gy[j, k, i] = -own_y[k, i]  # the conjugate mode takes this one's place
            for i in range(lanes):
                out[done, first + i] = energy[i]
            for i in range(lanes):
                energy[i] = 1 / energy[i]
            done += 1
            for m in range(j + second, modes):
                change = seconds[m, j] if second else firsts[m, j]
                for i in range(lanes):
                    along_x[i] = along_y[i] = 0.0
                for k in range(depth):
                    for i in range(lanes):
                        along_x[i] += gx[m, k, i] * own_x[k, i] + gy[m, k, i] * own_y[k, i]
                        along_y[i] += gy[m, k, i] * own_x[k, i] - gx[m, k, i] * own_y[k, i]
                for i in range(lanes):
                    x, y = along_x[i] * energy[i], along_y[i] * energy[i]
                    along_x[i] = x * change.real - y * change.imag
                    along_y[i] = x * change.imag + y * change.real
                for k in range(depth):
                    for i in range(lanes):
                        gx[m, k, i] += along_x[i] * own_x[k, i] - along_y[i] * own_y[k, i]
                        gy[m, k, i] += along_x[i] * own_y[k, i] + along_y[i] * own_x[k, i]
