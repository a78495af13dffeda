"""Small models of large sparse systems, for Kalman filters and for observability Gramians."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from .._sizes import SIZES
from ..errors import InvalidInputError
from . import gramian
from .adi import Response, lasting_modes, response
from .batches import symmetric
from .frames import Frame, balanced, orthonormalised, without_held
from .pencil import Pencil, sparse_lu
from .riccati import FilterModel

if TYPE_CHECKING:
    from scipy.sparse import sparray

MAX_ORDER = 150  # unless an order is asked for

_MIXTURES = 24  # of the inputs, where they are too many to follow one by one
_TRIAL_SIZES = (1, 3, 8)
_SAFETY = 10.0  # the trials are a sample of the layouts
_UNKNOWNS = range(8, 13)
_STIFF = 1e7  # the ratio of rates beyond which a projection loses the slow modes


@dataclass(frozen=True, eq=False)
class Reduction:
    """The orthonormal `basis`, its `error`, and the dynamics in a `space` holding its response.

    `starts` are the coordinates of `basis` in `space`, and `F` and `G` the state and noise matrices
    there. `G` mixes the process noises, and `inputs` has a column for each of them.
    A filter's model was found in `frame`, where `basis` is `framed`.
    """

    basis: np.ndarray
    error: float
    space: np.ndarray
    starts: np.ndarray
    F: np.ndarray
    G: np.ndarray | None = None
    inputs: np.ndarray | None = None
    frame: Frame | None = None
    framed: np.ndarray | None = None


def for_filter(
    pencil: Pencil,
    B: sparray | np.ndarray,
    C: sparray | np.ndarray,
    W: sparray | np.ndarray,
    order: int | None,
    most: int,
    tolerance: float,
    seed: int,
) -> Reduction:
    """The lasting modes, and the principal components of the state that the noise `B` drives.

    Without an `order`, it is the lowest up to `most` that reaches `tolerance`. The error is that of
    ``trace(W Sigma)`` for trial layouts among the rows of `C`, which have unit noise, against a
    much finer projection.
    """
    frame = without_held(pencil)
    found = _for_filter(pencil, frame, B, C, W, order, most, tolerance, seed)
    if frame.held.any() and found.error > tolerance:
        # The fast states may matter in their own right.
        rates = np.abs(pencil.A.diagonal() / pencil.E.diagonal())
        if rates.max() < _STIFF * rates[~frame.held].max():
            whole = _for_filter(pencil, Frame.of(pencil), B, C, W, order, most, tolerance, seed)
            found = min(found, whole, key=lambda each: each.error)
    assert found.frame is not None and found.G is not None and found.inputs is not None
    if found.frame.pencil is pencil:
        return found
    basis, R, inverse = orthonormalised(pencil, found.frame.lift @ found.basis)
    F, G, inputs = R @ found.F @ inverse, R @ found.G, R @ found.inputs
    framed = found.basis @ inverse
    return replace(found, basis=basis, space=basis, F=F, G=G, inputs=inputs, framed=framed)


def _for_filter(
    user: Pencil,
    frame: Frame,
    B: sparray | np.ndarray,
    C: sparray | np.ndarray,
    W: sparray | np.ndarray,
    order: int | None,
    most: int,
    tolerance: float,
    seed: int,
) -> Reduction:
    """`for_filter`, with the result in the coordinates of `frame` once that is balanced."""
    frame = balanced(frame, B, C, W, np.random.default_rng(seed))
    pencil, rng = frame.pencil, np.random.default_rng(seed)
    held_variance, held_signal = _held_noise(user, frame.held, B, C, W)
    B = frame.mix @ B
    lasting = lasting_modes(pencil, rng)
    count = _check_order(order, lasting)
    room = 20 + 4 * (order or most) // 3
    fine, dropped, missed = _noise_response(pencil, lasting, B, tolerance, room, rng)
    if not len(fine.F):
        raise InvalidInputError(
            "the process noise is zero, so a filter has no error; give B or a disturbance"
        )
    V, F = fine.basis, fine.F
    inputs = np.asarray(pencil.project(V, B))
    G = np.asarray(np.linalg.qr(inputs.T, mode="r")).T
    # Truncation in the Gramian's eigenvectors keeps the Lyapunov equation, and so stability.
    turn = np.eye(len(F))
    levels, axes = np.linalg.eigh(_covariance(F[count:, count:], G[count:], pencil.discrete))
    turn[count:, count:] = axes[:, ::-1]
    V, F, G = V @ turn, turn.T @ F @ turn, turn.T @ G
    lifted = frame.lift @ V
    weight = symmetric(lifted.T @ (W @ lifted))
    # The variance that is left out is weighed like that of the weaker half of the basis.
    missing = dropped * weight.diagonal()[len(F) // 2 :].mean() + held_variance
    missing += np.vdot(missed := frame.lift @ missed, W @ missed)
    trials = _trials(np.diag(levels[::-1]), G, C @ lifted, rng)

    @cache
    def truncated(size: int) -> FilterModel:
        return FilterModel(F[:size, :size], G[:size], weight[:size, :size], pencil.discrete)

    @cache
    def trace(size: int, trial: int) -> float:
        model, M = truncated(size), trials[trial, :size, :size]
        P = np.nan_to_num(model.covariances(M[None])[0], nan=0.0, posinf=0.0, neginf=0.0)
        if pencil.discrete:  # from the covariance before a reading to that after it
            P = np.linalg.solve(np.eye(size) + P @ M, P)
        return float(np.vdot(P, model.W))

    def gaps(size: int) -> Iterator[float]:
        """The relative error of each trial layout, which is solved for only when asked."""
        for trial in usable:
            true = trace(len(F), trial)
            yield (_SAFETY * abs(trace(size, trial) - true) + missing) / (true + missing)

    def error(size: int) -> float:
        if not usable:
            return 1.0 if G.any() or count else 0.0
        return float(max(*gaps(size), tolerance / 10))

    usable = [trial for trial in range(len(trials)) if trace(len(F), trial) > 0]
    if order is None:
        top = min(max(most, count + 8), len(F))
        # Where `tolerance` is out of reach, nearly the error of the highest order will do.
        goal = max(tolerance, error(top) + min(error(top) / 5, 1e-4))
        sizes = np.unique(np.geomspace(max(count, 1), top, 40).round().astype(int))
        order = next(int(size) for size in sizes if all(gap <= goal for gap in gaps(size)))
    order = min(order, len(F))
    basis = np.ascontiguousarray(V[:, :order])
    reached = error(order) + min(held_signal, 1.0)
    kept = F[:order, :order].copy(), G[:order].copy(), turn.T[:order] @ inputs
    return Reduction(basis, reached, basis, np.eye(order), *kept, frame, basis)


def _held_noise(
    pencil: Pencil,
    held: np.ndarray,
    B: sparray | np.ndarray,
    C: sparray | np.ndarray,
    W: sparray | np.ndarray,
) -> tuple[float, float]:
    """About the weighted variance of the `held` states, and the most that a sensor reads of it."""
    if not held.any():
        return 0.0, 0.0
    rows, count = np.flatnonzero(held), B.shape[1]
    mixtures = np.random.default_rng(0).standard_normal((count, _MIXTURES)) / np.sqrt(_MIXTURES)
    direct = np.zeros((pencil.size, _MIXTURES))
    direct[rows] = sparse_lu(pencil.A[rows][:, rows], 0.0).solve(B[rows] @ mixtures)
    rates = np.abs(pencil.A.diagonal() / pencil.E.diagonal())
    variance = W.diagonal() @ (rates * np.square(direct).sum(axis=1))
    return float(variance), float(np.linalg.norm(C @ direct, axis=1).max())


def _noise_response(
    pencil: Pencil,
    lasting: np.ndarray,
    B: sparray | np.ndarray,
    tolerance: float,
    room: int,
    rng: np.random.Generator,
) -> tuple[Response, float, np.ndarray]:
    """The response to the noise, and what it leaves out: a variance, and a factor of the rest."""
    inputs, accuracy = B.shape[1], min(max(tolerance / 10, 1e-10), 1e-4)
    if inputs <= SIZES.followed_inputs:
        fine = response(pencil, lasting, pencil.solve_mass(B @ np.eye(inputs)), accuracy, room)
        return fine, fine.dropped, lasting[:, :0]
    # Random mixtures of the inputs stand for them all: Halko, Martinsson and Tropp, "Finding
    # structure with randomness", SIAM Review.
    mixtures = pencil.solve_mass(B @ rng.standard_normal((inputs, _MIXTURES)))
    starts, sizes = pencil.principal(mixtures, 1e-12)
    starts = starts * sizes[: starts.shape[1]] / np.sqrt(_MIXTURES)
    if starts.shape[1] < _MIXTURES:  # the sample spans all of the noise
        fine = response(pencil, lasting, starts, accuracy, room)
        return fine, fine.dropped, lasting[:, :0]
    fine = response(pencil, lasting, starts, 1e-3, room)
    # Four more mixtures, each scaled by 1 / sqrt(4), measure what the first ones missed.
    mixtures = pencil.solve_mass(B @ rng.standard_normal((inputs, 4))) / 2
    fresh = response(pencil, lasting, mixtures, 1e-3, 200)
    return fine, fresh.dropped, pencil.deflate(_factor(fresh), fine.basis)


def _trials(P: np.ndarray, G: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Information matrices of random layouts, from weak sensors to at least those of `rows`.

    `P` is the covariance of the states that decay, which come last.
    """
    lasting = len(G) - len(P)
    signal = ((rows[:, lasting:] @ P) * rows[:, lasting:]).sum(axis=1).clip(0)
    # At this precision the best sensor's noise, averaged over the state's memory, equals its
    # signal.
    even = 1.0
    if signal.any():
        even = np.vdot(G[lasting:], G[lasting:]) / (signal.max() * np.trace(P))
    trials = []
    for precision in np.geomspace(even / 100, max(1e4 * even, 1.0), 5):
        for size in _TRIAL_SIZES:
            chosen = list(_draw(np.sqrt(signal), size, rng))
            # Each lasting mode gets a sensor that sees it, or no filter would be stable.
            chosen += [_draw(mode**2, 1, rng)[0] for mode in rows.T[:lasting]]
            trials.append(precision * rows[chosen].T @ rows[chosen])
    return np.array(trials)


def _draw(odds: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(len(odds), count, p=odds / odds.sum() if odds.any() else None)


def for_gramian(
    pencil: Pencil, C: sparray | np.ndarray, horizon: float | None, order: int | None, seed: int
) -> Reduction:
    """The lasting modes and the most visible initial states, in a space holding their response.

    The error is the share of the signal at the rows of `C` that the rest of a white initial state
    gives.
    """
    rng, free = np.random.default_rng(seed), _FreeResponse(pencil, C, seed)
    pencil, lasting = free.plain.pencil, free.lasting
    count = _check_order(order, lasting)
    wanted = min(_UNKNOWNS.stop if order is None else order - count, pencil.size - count)
    if not wanted:
        states, strengths = lasting[:, :0], np.empty(0)
    elif C.shape[0] <= SIZES.followed_inputs:
        states, strengths = _most_observable(free, wanted, rng)
    else:
        states, strengths = _most_persistent(free, horizon, wanted, rng)
    if order is None and states.shape[1] == _UNKNOWNS.stop:
        # A cut at the widest gap parts no equal modes.
        cut = min(_UNKNOWNS, key=lambda size: strengths[size] / strengths[size - 1])
        states = states[:, :cut]
    basis = np.hstack([lasting, pencil.orthonormal(pencil.deflate(states, lasting))])
    if not basis.shape[1]:
        raise InvalidInputError(
            "C is zero, so no initial state can be seen; give the candidates' rows"
        )
    lifted = free.plain.lift @ basis
    if free.plain.held.any():
        lifted = orthonormalised(free.user, lifted)[0]
    kept, reduced = free.reduction(lifted)
    # Eight random states of covariance H^-1, which is white in the inner product.
    draws = rng.standard_normal((pencil.size, 8))
    white = pencil.solve_inner(pencil.inner_factor.T @ draws) / np.sqrt(8)
    white = free.states(free.plain.lift @ pencil.deflate(white, basis))
    scaled, starts = free.frame.pencil, free.states(reduced.basis)
    seen = _signal(scaled, kept, starts, free.C, horizon)
    rest = _signal(scaled, response(scaled, free.modes, white, 2e-2, 150), white, free.C, horizon)
    return replace(reduced, error=min(rest / ((seen + rest) or 1.0) + reduced.error, 1.0))


def for_states(
    pencil: Pencil, basis: np.ndarray, error: float, C: sparray | np.ndarray
) -> Reduction:
    """Given orthonormal initial states, in a space that holds their response at the rows of `C`."""
    reduced = _FreeResponse(pencil, C, 0).reduction(basis)[1]
    return replace(reduced, error=min(error + reduced.error, 1.0))


class _FreeResponse:
    """Follows initial states in a balanced `frame`, though they are compared in the user's units.

    Attributes:
        plain: The user's units, without the held states.
        C: The sites' rows in `frame`.
        modes: Those that do not decay, orthonormal in `frame`.
        lasting: The same, orthonormal in `plain`.
    """

    def __init__(self, pencil: Pencil, C: sparray | np.ndarray, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.user, self.plain = pencil, without_held(pencil)
        self.frame = balanced(self.plain, None, C, None, rng)
        self.C = C @ self.frame.lift
        self.modes = lasting_modes(self.frame.pencil, rng)
        self.lasting = self.plainly(self.modes)
        if self.modes.shape[1]:
            self.lasting = orthonormalised(self.plain.pencil, self.lasting)[0]

    def states(self, X: np.ndarray) -> np.ndarray:
        """The user's states in `frame`."""
        return X if self.frame.pencil is self.user else self.frame.states(self.user, X)

    def plainly(self, X: np.ndarray) -> np.ndarray:
        """States of `frame` in `plain`."""
        return (self.frame.lift @ X)[~self.plain.held]

    def reduction(self, basis: np.ndarray) -> tuple[Response, Reduction]:
        """The response of `basis` in `frame`, and the model that it gives in the user's terms."""
        pencil, starts = self.frame.pencil, self.states(basis)
        # All of their span must be followed, however small some of it is in the frame.
        spanning = pencil.principal(starts / np.linalg.norm(starts, axis=0), 1e-14)[0]
        kept = response(pencil, self.modes, spanning, 1e-4, max(300, 4 * basis.shape[1]))
        error = kept.dropped / (kept.energies.sum() or 1.0)
        space, starts = self.frame.lift @ kept.basis, kept.basis.T @ (pencil.H @ starts)
        return kept, Reduction(basis, error, space, starts, kept.F)


def carried(F: np.ndarray, starts: np.ndarray, horizon: float | None, discrete: bool) -> np.ndarray:
    """``T_j @ starts`` for the matrices `T_j` of `gramian`, shaped ``(k, *starts.shape)``."""
    if horizon is None:
        factors = gramian.infinite_horizon(F.T, np.linalg.eigvals(F), starts.T, discrete)
    elif discrete:
        factors = gramian.finite_steps(F.T, int(horizon), starts.T)
    else:
        factors = gramian.finite_time(F.T, horizon, starts.T)
    return factors.transpose(0, 2, 1)


def _signal(
    pencil: Pencil,
    part: Response,
    starts: np.ndarray,
    C: sparray | np.ndarray,
    horizon: float | None,
) -> float:
    """The energy of all readings from `starts`. Over an infinite horizon, only of what decays."""
    first = part.lasting if horizon is None else 0
    V, F = part.basis[:, first:], part.F[first:, first:]
    if not len(F):
        return 0.0
    rows = np.linalg.qr(C @ V, mode="r")
    factors = carried(F, V.T @ (pencil.H @ starts), horizon, pencil.discrete)
    return float(np.square(rows @ factors).sum())


def _most_observable(
    free: _FreeResponse, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvectors of the observability Gramian of all sites."""
    pencil, plain, C = free.frame.pencil, free.plain.pencil, free.C
    # It is the controllability Gramian of the transposed system, with C' as its input matrix.
    dual = Pencil(pencil.A.T, pencil.E.T, pencil.discrete, pencil.H if pencil.galerkin else None)
    left = lasting_modes(dual, rng) if free.modes.shape[1] else free.modes
    seen = response(dual, left, dual.solve_mass(C.T @ np.eye(C.shape[0])), 1e-6, 4 * count + 40)
    units = free.plainly(np.ones((pencil.size, 1)))
    states = plain.solve_inner(pencil.E.T @ _factor(seen) / units)
    return plain.principal(plain.deflate(states, free.lasting), 1e-7, count)


def _most_persistent(
    free: _FreeResponse, horizon: float | None, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The states whose response has the largest discounted sum over time.

    Under diffusion, the slowest modes.
    """
    from scipy.sparse.linalg import LinearOperator, eigsh

    # The discount is about 1 / horizon. It is no round number, so that it does not hit a pole.
    discount = 0.0 if horizon is None else np.euler_gamma / horizon
    pencil, lasting = free.plain.pencil, free.lasting
    rate = max(discount, 1e3 * free.frame.pencil.margin)
    lu, H, shape = pencil.factor(1.0, -rate - pencil.discrete), pencil.H, pencil.A.shape

    def normal(x: np.ndarray) -> np.ndarray:
        """``S' H S x``, for the resolvent `S` that takes a state to its discounted sum."""
        y = pencil.deflate(lu.solve(pencil.E @ pencil.deflate(x, lasting)), lasting)
        z = pencil.E.T @ lu.solve(H @ y, "T")
        return z - H @ (lasting @ (lasting.T @ z))

    if 2 * count + 20 >= pencil.size:
        from scipy.linalg import eigh

        values, vectors = eigh(symmetric(normal(np.eye(pencil.size))), H.toarray())
    else:
        inverse = LinearOperator(shape, lambda x: pencil.solve_inner(x.reshape(-1, 1)), dtype=float)
        start = rng.standard_normal(pencil.size)
        operator = LinearOperator(shape, normal, dtype=float)
        values, vectors = eigsh(operator, count, H, Minv=inverse, v0=start, tol=1e-10)
    best = np.argsort(-values)[:count]
    return vectors[:, best], values[best]


def _factor(part: Response) -> np.ndarray:
    """`Z`, whose ``Z Z'`` is the Gramian of what decays."""
    return part.basis[:, part.lasting :] * np.sqrt(part.energies[: len(part.F) - part.lasting])


def _covariance(F: np.ndarray, G: np.ndarray, discrete: bool) -> np.ndarray:
    from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

    if not len(F):
        return F
    if discrete:
        return symmetric(solve_discrete_lyapunov(F, G @ G.T))
    return symmetric(solve_continuous_lyapunov(F, -G @ G.T))


def _check_order(order: int | None, lasting: np.ndarray) -> int:
    count = lasting.shape[1]
    if order is not None and order < count:
        raise InvalidInputError(
            f"order must be at least {count}, the number of modes that do not decay, not {order}"
        )
    return count
