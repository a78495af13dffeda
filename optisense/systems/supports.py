"""The supports that a finite-element program has left in a structure's matrices.

Every test is on ratios such as ``K_ij^2 / (K_ii K_jj)`` and ``K_ii / M_ii``, which do not depend
on the unit of any degree of freedom.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._types import Floats, Mask
from .._warning import warn

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The structure's share of a diagonal entry, beside a penalty.
_PENALTY = 3e-4  # from here down, the spring's own mode is no mode of the structure
_RIGID = 1e-8  # from here down, removing the degree of freedom changes no other mode
_HEAVY = 1e-6  # the same share of the mass, beside a large mass
_SWAMPED = 1e-10  # from here down, that share is no likely part of a structure
_NEAR = 0.05  # the most decades by which the structure's share moves the ratio of two penalties
_RIGID_MODES = 6


class Supports(NamedTuple):
    """Masks of the degrees of freedom.

    Attributes:
        held: Those that do not move, and are removed.
        sprung: Those on penalties that still yield a little. They stay in the matrices, where
            each adds one mode far above the structure's own.
    """

    held: Mask
    sprung: Mask


def find_supports(M: csr_array, K: csr_array) -> Supports:
    """The empty rows, lone ones, penalties and large masses in symmetric `M` and `K`."""
    masses, springs = M.diagonal(), np.maximum(K.diagonal(), 0.0)
    by_mass, by_spring = _couplings(M), _couplings(K)
    inertia, coupling = by_mass.sum(axis=1), by_spring.sum(axis=1)
    massless, lone = abs(M).sum(axis=1) == 0, inertia + coupling == 0
    # The squared frequency of each degree of freedom while all others are held.
    rates = springs * _reciprocal(masses)
    # A neighbour that is far stiffer, as a support is, pulls hard however small their coupling.
    pulled = (by_spring @ rates) * _reciprocal(rates)
    body = (masses > 0) & (np.maximum(coupling, pulled) > _PENALTY)

    held = massless & (coupling <= _PENALTY)
    sprung = np.zeros(len(masses), dtype=bool)
    if not body.any() or _is_modal(K, body, inertia):
        return Supports(held, sprung)  # these are oscillators, with no structure to support

    large, faint = _large_masses(rates, by_spring, inertia)
    held |= large
    if (body := body & ~held).any():
        above = rates / rates[body].max()
        held |= (coupling <= _RIGID) & (above > np.where(lone, 1e10, 1e6))
        sprung = ~held & (coupling > 0) & (coupling <= _PENALTY) & (above > 30)
    if (unclear := ~held & ~sprung & faint).any():
        _doubt(unclear, "is all but uncoupled from the rest")
    if (ones := ~held & (coupling == 0) & (springs == 1) & (masses != 1)).any():
        _doubt(ones, "has a lone 1 in K, but a mass of its own")
    return Supports(held, sprung)


def find_ties(K: csr_array) -> Mask:
    """Those that a penalty links to each other, where `K` is in units of a unit mass diagonal.

    They are far stiffer than the rest, and are coupled strongly to each other and faintly to it.
    """
    rates, couplings = K.diagonal(), _couplings(K)
    stiff = rates > np.quantile(rates, 0.25) / _PENALTY
    outward = couplings @ ~stiff
    return stiff & (outward > 0) & (outward <= 3 * _PENALTY) & (couplings @ stiff > 0.01)


def _large_masses(rates: Floats, by_spring: csr_array, inertia: Floats) -> tuple[Mask, Mask]:
    """Those with a penalty or a lone 1 on both diagonals, and those that may have a penalty there.

    In other units such a row is a true oscillator on a weak link. What gives it away is the ratio
    of the two diagonal entries, but for the structure's share in them. It is 1, or where the link
    is too faint to carry the mass, any power of ten.
    """
    from scipy.sparse.csgraph import connected_components

    decades, coupling = np.log10(np.where(rates > 0, rates, 2.0)), by_spring.sum(axis=1)
    outward = by_spring.tocoo(copy=True)  # without the links between supports, which share a ratio
    outward.data[np.abs(decades[outward.row] - decades[outward.col]) <= _NEAR] = 0.0
    # The mass that each drags along through those links, beside its own.
    dragged, links = rates * (outward @ _reciprocal(rates)), outward.sum(axis=1)
    heavy = (rates > 0) & (coupling < 0.1) & (np.maximum(inertia, dragged) <= _HEAVY)
    swamped = dragged + coupling - links <= _SWAMPED
    equal = (decades.round() == 0) & (swamped | (10 * dragged < links))
    # A mass that hangs on a soft spring has no inertial coupling, and drags about links^2.
    faint = heavy & (coupling < 1e-2) & ((inertia > 0) | (links**2 < 1e-6 * dragged))
    faint &= outward @ ~heavy > 0  # or it may be a free one between supports
    share = 30 * (coupling + dragged + by_spring.sqrt() @ heavy) + 1e-14
    round_ratio = np.abs(decades - decades.round()) <= np.minimum(share, _NEAR)
    found = heavy & round_ratio & (equal | faint)
    # A support that has only supports as neighbours is known by those.
    for decade in np.unique(decades[found].round()):
        rows = np.flatnonzero(heavy & (np.abs(decades - decade) <= _NEAR))
        groups = connected_components(by_spring[rows][:, rows])[1]
        found[rows] = np.isin(groups, groups[found[rows]])
    return found, faint & (dragged <= _SWAMPED)


def _is_modal(K: csr_array, body: Mask, inertia: Floats) -> bool:
    """Whether these are modal matrices full of round-off, and `body` is their rigid-body modes."""
    size = len(body)
    full = K.count_nonzero() - size > 0.75 * size * (size - 1)
    return bool(full and body.sum() <= min(_RIGID_MODES, size - 2) and inertia.max() < _RIGID)


def _doubt(which: Mask, sign: str) -> None:
    first, more = which.argmax(), which.sum() - 1
    others = f" (like {more} more)" if more else ""
    warn(
        f"degree of freedom {first}{others} {sign}, and is kept as an oscillator; if it is a "
        "support, set its rows and columns of M and K to 0"
    )


def _couplings(matrix: csr_array) -> csr_array:
    """``A_ij^2 / (A_ii A_jj)`` off the diagonal. It is 1 for an entry beside a diagonal of 0."""
    from scipy import sparse

    entries, sizes = matrix.tocoo(), np.sqrt(np.abs(matrix.diagonal()))
    off = (entries.row != entries.col) & (entries.data != 0)
    i, j, values = entries.row[off], entries.col[off], np.abs(entries.data[off])
    shares = values / np.maximum(sizes[i] * sizes[j], values)
    return sparse.csr_array((shares**2, (i, j)), shape=matrix.shape)


def _reciprocal(values: Floats) -> Floats:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)
