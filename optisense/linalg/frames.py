"""Coordinates for a large sparse system, in which its reduction does not depend on the user's.

They leave out the states that a penalty holds, and measure each other state by its effect.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats, Mask
from .equilibration import logarithmic_fit
from .pencil import Pencil, cholesky, sparse_lu
from .stiff import GAP, fast_states

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

_PROBES = 4
_DISCOUNTS = 100.0 ** -np.arange(5)  # relative to the fastest rate
_DISTORTION = 30.0  # how much the units may magnify the error of a truncation
_IDLE = 1e-6  # a state is idle if it has less effect even at the size of the largest
_PULLS = (1e-5, 1e-3, 1e-1, 10.0)  # of the states' effects, against the symmetry of the couplings


@dataclass(frozen=True, eq=False)
class Frame:
    """The same dynamics in other coordinates.

    Attributes:
        lift: Takes states of `pencil` to the user's.
        mix: Takes the user's equations, and so an input matrix, to those of `pencil`.
        held: The user's states that were eliminated.
    """

    pencil: Pencil
    lift: csr_array
    mix: csr_array
    held: Mask

    @classmethod
    def of(cls, pencil: Pencil) -> Frame:
        """The user's own coordinates."""
        unit = _diagonal(np.ones(pencil.size))
        return cls(pencil, unit, unit, np.zeros(pencil.size, dtype=bool))

    def states(self, user: Pencil, X: Floats) -> Floats:
        """The inverse of `lift`. What a held state has of its own is gone at once."""
        return self.pencil.solve_mass(self.mix @ (user.E @ X))


def without_held(pencil: Pencil) -> Frame:
    """The dynamics once the states that decay far faster than the others have settled."""
    masses = pencil.E.diagonal()
    if pencil.discrete or not masses.all():
        return Frame.of(pencil)
    rates = pencil.A.diagonal() / masses
    for held in fast_states(rates):
        couplings = _symmetrised(_diagonal(1 / pencil.A.diagonal()[held]) @ pencil.A[held][:, held])
        if cholesky(couplings + _diagonal(np.full(held.sum(), 0.99))) is None:
            continue
        lift, mix = _settled(pencil.A, held), _settled(pencil.A.T.tocsr(), held).T.tocsr()
        A, E = mix @ pencil.A @ lift, mix @ pencil.E @ lift
        if E.diagonal().all() and 0 < GAP * _rates(A, E).max() < -rates[held].max():
            inner = None if pencil.inner is None else lift.T @ pencil.inner @ lift
            return Frame(Pencil(A, E, False, inner), lift, mix, held)
    return Frame.of(pencil)


def _settled(A: csr_array, held: Mask) -> csr_array:
    """All states, as a function of those that are not `held`."""
    from scipy import sparse

    unit = _diagonal(np.ones(len(held)))
    lu, pushes = sparse_lu(A[held][:, held], 0.0), A[held][:, ~held].tocsc()
    pushing = np.flatnonzero(np.diff(pushes.indptr))
    lift = unit[:, ~held]
    for columns in np.array_split(pushing, 1 + len(pushing) // 256) if len(pushing) else ():
        settled = sparse.csr_array(lu.solve(pushes[:, columns].toarray()))
        lift = lift - unit[:, held] @ settled @ unit[np.ix_(columns, np.arange(pushes.shape[1]))]
    return sparse.csr_array(lift)


def balanced(
    frame: Frame,
    B: sparray | Floats | None,
    C: sparray | Floats,
    W: sparray | Floats | None,
    rng: np.random.Generator,
) -> Frame:
    """`frame` with each state in units of its effect on the error `W` and the readings `C`.

    `B` drives the states, and `C` has unit noise. All three are in the user's coordinates.
    With no `B` and `W`, the state starts as white noise, and all readings count alike.
    A pencil that was given its inner product, as on a mesh, has its units already.
    """
    pencil = frame.pencil
    if pencil.inner is not None:
        return frame
    pencil.solve_mass  # noqa: B018  (this refuses a singular E)
    rows = _unit_diagonal(pencil.E)
    A, E = rows @ pencil.A, rows @ pencil.E
    inputs = _sample(E, rng) if B is None else rows @ (frame.mix @ _sample(B, rng))
    deviations, effects = _probed(A, E, pencil.discrete, inputs, frame.lift, C, W, rng)
    units = np.exp(_logarithmic_units(A, E, deviations, effects))
    into, out = _diagonal(1 / units), _diagonal(units)
    A, E = into @ A @ out, into @ E @ out
    inner = (E + E.T) / 2
    scaled = Pencil(A, E, pencil.discrete)
    if not scaled.galerkin and abs(E - inner).max() < 1e-8 and cholesky(inner) is not None:
        scaled = Pencil(A, E, pencil.discrete, inner)
    return Frame(scaled, frame.lift @ out, into @ rows @ frame.mix, frame.held)


def orthonormalised(pencil: Pencil, V: Floats) -> tuple[Floats, Floats, Floats]:
    """`Q`, `R` and its inverse, with ``V = Q R`` and `Q` orthonormal in `pencil`.

    `R` is well conditioned once its rows are scaled, however different the sizes of those of `V`.
    """
    from scipy.linalg import qr, solve_triangular

    whole = inverse = np.eye(V.shape[1])
    for _ in range(4):  # a further pass removes what cancellation has left
        weighed = pencil.inner_factor @ V
        weighed = weighed[np.argsort(-np.abs(weighed).max(axis=1))]
        R, order = np.asarray(np.linalg.qr(weighed, mode="r")), np.arange(V.shape[1])
        if not (R.diagonal().all() and np.linalg.cond(R / R.diagonal()[:, None]) < 100):
            R, order = qr(weighed, mode="r", pivoting=True)
            R = R[: len(order)]
        V, inverse = (solve_triangular(R, X[:, order].T, trans="T").T for X in (V, inverse))
        whole = R @ whole[order]
        if np.abs(V.T @ (pencil.H @ V) - np.eye(len(R))).max() < 1e-13:
            break
    return V, whole, inverse


def _unit_diagonal(E: csr_array) -> csr_array:
    """The matrix that orders and scales the equations so that each has its own state's 1 in `E`."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    rows = _diagonal(np.ones(E.shape[0]))
    if not E.diagonal().all():  # the order with the largest product is the same in any units
        costs = E.copy()
        costs.eliminate_zeros()
        costs.data = 1000 - np.log(np.abs(costs.data))
        rows = rows[np.argsort(min_weight_full_bipartite_matching(costs)[1])]
    return _diagonal(1 / (rows @ E).diagonal()) @ rows


def _sample(B: sparray | Floats, rng: np.random.Generator) -> Floats:
    """A few columns whose outer product is that of `B`, at least on average."""
    if (count := B.shape[1]) <= _PROBES:
        return B @ np.eye(count)
    return B @ rng.standard_normal((count, _PROBES)) / np.sqrt(_PROBES)


def _probed(
    A: csr_array,
    E: csr_array,
    discrete: bool,
    inputs: Floats,
    lift: csr_array,
    C: sparray | Floats,
    W: sparray | Floats | None,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Roughly the deviation of each state, and the effect of a unit of it on the outputs.

    Both follow from the Gramians' diagonals, and those from the resolvent at a few rates.
    A state that is left out is missed anew at its own rate, which is part of its effect.
    """
    A = A - E if discrete else A
    # The rates are no round numbers, so that they do not hit a pole.
    rates = np.euler_gamma * (1.0 if discrete else _rates(A, E).max() or 1.0) * _DISCOUNTS
    own_rates = _rates(A, E).clip(rates[-1])
    # Pivots on the diagonal make the factors the same in any units.
    solvers = [(np.sqrt(rate), sparse_lu(rate * E - A, 0.0)) for rate in rates]

    def effect(outputs: Floats) -> Floats:
        adjoints = np.hstack([root * E.T @ lu.solve(outputs, "T") for root, lu in solvers])
        return _lengths(adjoints) * np.sqrt(own_rates)

    responses = np.hstack([root * lu.solve(inputs) for root, lu in solvers])
    deviations, states = _lengths(responses), lift @ responses
    # A reading far above its noise counts for no more than one that is just above it.
    signals = _lengths(C @ states)
    shares = np.hypot(signals, 0.0 if W is None else np.sqrt(rates[2]))
    shares = np.divide(1, shares, out=np.zeros(len(shares)), where=shares > 1e-100)
    draws = shares[:, None] * rng.standard_normal((len(shares), _PROBES))
    outputs = C.T @ draws / (np.linalg.norm(shares * signals) or 1.0)
    if W is not None:
        draws = np.sqrt(W.diagonal().clip(0))[:, None] * rng.choice([-1, 1], (W.shape[0], _PROBES))
        size = np.linalg.norm(draws.T @ states) / np.sqrt(_PROBES)
        outputs = np.hstack([outputs, draws / (size or 1.0)])
    effects = effect(lift.T @ outputs)
    # A state that affects nothing is still estimated, so it counts by its own deviation.
    largest = deviations.max()
    if largest and (idle := effects * largest < _IDLE).any():
        own = 0.01 * idle / np.maximum(deviations, 1e-14 * largest) / np.sqrt(len(idle))
        effects = np.hypot(effects, effect(own[:, None] * rng.choice([-1, 1], (len(own), _PROBES))))
    return deviations, np.where(effects > 0, effects, effects.max() or 1.0).clip(1e-100, 1e100)


def _logarithmic_units(A: csr_array, E: csr_array, deviations: Floats, effects: Floats) -> Floats:
    """Units that follow the `effects`, and keep the couplings as symmetric as that allows.

    A projection of symmetric dynamics is stable and accurate, and rough units would spoil both.
    But the units that make a flow symmetric grow exponentially along it, and hide one of its ends.
    """
    from scipy.sparse.csgraph import connected_components

    couplings = [np.concatenate(part) for part in zip(_two_way(A), _two_way(E))]
    laplacian, pushes, symmetrising = logarithmic_fit(len(effects), *couplings)
    count, parts = connected_components(laplacian, directed=False)
    wanted = -np.log(effects)

    def trials() -> Iterator[Floats]:
        yield symmetrising
        for pull in _PULLS:
            lu = sparse_lu(laplacian + _diagonal(np.full(len(wanted), pull)), 0.0)
            yield lu.solve(pushes + pull * wanted)

    def lengths(units: Floats) -> Floats:
        """The size of the state in each part."""
        return np.sqrt(np.bincount(parts, np.square(deviations * np.exp(-units)), count))

    least = lengths(wanted)
    allowed = np.maximum(_DISTORTION * least, min(least.max(), 1.0))
    chosen, waiting = wanted, np.ones(count, dtype=bool)
    for units in trials():
        excess = np.full(count, -np.inf)
        np.maximum.at(excess, parts, units - wanted)
        units = units - excess[parts]  # in each part, the largest effect of a unit is now 1
        far = wanted - units > 50
        fits = lengths(np.where(far, wanted, units)) <= allowed
        fits[parts[far]] = False
        chosen, waiting = np.where((fits & waiting)[parts], units, chosen), waiting & ~fits
        if not waiting.any():
            break
    return chosen


def _two_way(A: csr_array) -> tuple[np.ndarray, np.ndarray, Floats, Floats]:
    """The pairs of states that act on each other, and the log ratio of units that evens that out.

    The last array is the strength of each coupling, beside the others of the same states.
    """
    from scipy import sparse

    roots = abs(A).sqrt()
    both = sparse.coo_array(sparse.triu(roots.multiply(roots.T), 1))
    both.eliminate_zeros()
    i, j, size = both.row, both.col, A.shape[0]
    totals = np.bincount(i, both.data, size) + np.bincount(j, both.data, size)
    strengths = both.data / np.minimum(totals[i], totals[j])
    i, j, strengths = (part[strengths > 1e-6] for part in (i, j, strengths))
    ratios = np.log(roots[i, j] / roots[j, i]) if len(i) else np.empty(0)
    return i, j, ratios, strengths


def _symmetrised(A: csr_array) -> csr_array:
    """The couplings that some units would make symmetric, at their size in those units."""
    roots = abs(A).sqrt()
    both = roots.multiply(roots.T).multiply((A.sign() + A.T.sign()) / 2)
    return both - _diagonal(both.diagonal())


def _rates(A: csr_array, E: csr_array) -> Floats:
    """About how fast each state can move, whatever the units."""
    roots = abs(_diagonal(1 / E.diagonal()) @ A).sqrt()
    return roots.multiply(roots.T).sum(axis=1)


def _lengths(X: Floats) -> Floats:
    """The length of each row, even if its square would underflow."""
    return np.hypot.reduce(X, axis=1, initial=0.0)


def _diagonal(values: Floats) -> csr_array:
    from scipy import sparse

    return sparse.diags_array(values, format="csr")
