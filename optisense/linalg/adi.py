"""The few directions that a large sparse system's response takes, by the low-rank ADI iteration.

Modes that do not decay are split off first. What is orthogonal to them evolves on its own and is
stable, so it has a Gramian ``Z Z'``, and each sparse factorisation adds a block of columns to `Z`.

See Li and White, "Low rank solution of Lyapunov equations", SIAM Journal on Matrix Analysis and
Applications.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import InvalidInputError
from .pencil import Pencil

_MAX_STEPS = 150
_MAX_COLUMNS = 1200
_MAX_LASTING = 200
_WINDOW = 40  # the latest columns, which suggest the next pole


@dataclass(frozen=True, eq=False)
class Response:
    """A stable projection that holds the impulse response from some states.

    Attributes:
        basis: Orthonormal columns: the `lasting` modes, and then the others by falling `energies`.
        F: The state matrix in that basis.
        energies: The Gramian's eigenvalues, those that were left out included.
        unresolved: The share of the starting states' energy that the iteration did not follow.
    """

    basis: np.ndarray
    F: np.ndarray
    lasting: int
    energies: np.ndarray
    unresolved: float

    @property
    def dropped(self) -> float:
        """The energy outside `basis`."""
        left_out = self.energies[len(self.F) - self.lasting :].sum()
        return float(left_out + self.unresolved * self.energies.sum())


def response(
    pencil: Pencil, lasting: np.ndarray, starts: np.ndarray, tolerance: float, most: int
) -> Response:
    """Follow `starts` until `tolerance` of them is left, and keep up to `most` directions."""
    walk, count = _Walk(pencil, lasting, starts), lasting.shape[1]
    blocks = [starts[:, :0]]
    while (
        walk.left > tolerance
        and len(blocks) <= _MAX_STEPS
        and sum(b.shape[1] for b in blocks) < _MAX_COLUMNS
    ):
        blocks.append(walk.step(walk.next_pole()[0]))
    Z = np.hstack(blocks)
    blocks.clear()
    V, values = pencil.principal(Z, tolerance / 100, min(most, pencil.size - count))
    basis = np.hstack([lasting, pencil.orthonormal(pencil.deflate(V, lasting))])
    F = pencil.project(basis)
    # The lasting modes span an invariant subspace, so this block is round-off.
    F[count:, :count] = 0.0
    F[:count, :count] = _snapped(pencil, F[:count, :count])
    size = len(F)
    # Without dissipation the weakest directions can project to a growth that the system does not
    # have.
    while size > count and pencil.growth(np.linalg.eigvals(F[count:size, count:size])).max() >= 0:
        size -= 1 + (size - count) // 40
    return Response(basis[:, :size], F[:size, :size], count, values**2, min(walk.left, 1.0) ** 2)


def gramian_blocks(pencil: Pencil, starts: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Blocks of columns of the Gramian's factor, each with the share of `starts` that is left."""
    walk = _Walk(pencil, starts[:, :0], starts)
    for _ in range(_MAX_STEPS // 2):
        # A filter's poles mirror the plant's unstable ones, where the plant's factors are singular.
        pole = walk.next_pole()[0]
        offset = 0.01 * float(pencil.growth(pole)) * (pole if pencil.discrete else 1.0)
        # Cancelling the pole again costs solves only, if the pencil keeps its last factors.
        yield np.hstack([walk.step(pole + offset) for _ in range(3)]), walk.left


def lasting_modes(pencil: Pencil, rng: np.random.Generator) -> np.ndarray:
    """An orthonormal basis of the modes that do not decay.

    They are what the iteration leaves of a random state.
    """
    found = np.empty((pencil.size, 0))
    while not pencil.dissipative and found.shape[1] < pencil.size:
        walk, before = _Walk(pencil, found, rng.standard_normal((pencil.size, 2))), found.shape[1]
        for _ in range(_MAX_STEPS // 2):
            pole, suspect = walk.next_pole()
            if suspect is not None:
                found = _lock(pencil, found, suspect, rng)
                if found.shape[1] > before:
                    break
            walk.step(pole)
            if walk.left < 1e-3 / np.sqrt(pencil.size):
                break
        if found.shape[1] == before:
            break
        if found.shape[1] > _MAX_LASTING:
            hint = "" if pencil.discrete else ", the sign of A, and whether dt= was forgotten"
            raise InvalidInputError(
                f"over {_MAX_LASTING} modes do not decay, so no small model can stand for this "
                f"one; check the coefficients{hint}"
            )
    return found


class _Walk:
    """The iteration.

    Each step passes the remainder `W` through an all-pass filter that cancels one pole.
    """

    def __init__(self, pencil: Pencil, lasting: np.ndarray, starts: np.ndarray) -> None:
        self.pencil, self.lasting = pencil, lasting
        self.W = pencil.deflate(starts, lasting)
        self.whole = pencil.norm(starts) or 1.0
        self.recent = pencil.deflate(pencil.apply(self.W), lasting)

    @property
    def left(self) -> float:
        return self.pencil.norm(self.W) / self.whole

    def next_pole(self) -> tuple[complex, complex | None]:
        """The Ritz value that removes most of the remainder, and any that does not decay."""
        pencil = self.pencil
        # Rayleigh-Ritz on the remainder and the latest columns gives the poles to choose from.
        X = np.hstack([self.W, self.recent])
        X /= np.maximum(np.linalg.norm(X, axis=0), 1e-300)
        levels, axes = np.linalg.eigh(X.T @ (pencil.H @ X))
        kept = levels > 1e-12 * levels[-1]
        V = pencil.orthonormal(X @ (axes[:, kept] / np.sqrt(levels[kept])))
        F, w = pencil.project(V), V.T @ (pencil.H @ self.W)
        ritz, vectors = np.linalg.eig(F)
        growth, gap = pencil.growth(ritz), 4 * pencil.margin
        if pencil.discrete:
            poles = ritz / np.maximum(np.abs(ritz), 1.0) ** 2 * (1 - gap)
        else:
            poles = -np.maximum(np.abs(ritz.real), gap) + 1j * ritz.imag
        # Scored with mirrored Ritz values, so that a spurious growth does not decide.
        conjugates = poles.conj()[:, None]
        mirror = 1 - conjugates * poles if pencil.discrete else conjugates + poles
        # Entry (i, j) is the factor by which cancelling pole i scales mode j.
        gains = ((poles - poles[:, None]) / mirror)[:, :, None]
        partners = np.abs(poles - poles.conj()[:, None]).argmin(axis=1)
        amplitudes = np.linalg.lstsq(vectors, w, rcond=1e-12)[0]
        left = vectors @ (gains * gains[partners] * amplitudes)
        pole = complex(poles[np.linalg.norm(left, axis=(1, 2)).argmin()])
        # A nearly real pole is taken as real, which spares complex arithmetic.
        pole = pole if abs(pole.imag) > 1e-2 * abs(pencil.growth(pole)) else complex(pole.real)
        return pole, complex(ritz[growth.argmax()]) if growth.max() >= -pencil.margin else None

    def step(self, pole: complex) -> np.ndarray:
        """Cancel `pole` and its conjugate, and return the Gramian's new columns."""
        pencil, W, parts = self.pencil, self.W, []
        p = pole if pole.imag else pole.real
        try:
            if pencil.discrete:
                lu = pencil.factor(-p.conjugate(), 1.0)
            else:
                lu = pencil.factor(1.0, p.conjugate())
        except RuntimeError:  # it mirrors an unstable eigenvalue exactly
            return self.step(0.99 * pole)
        # Conjugating the remainder makes the second pass that of the conjugate pole.
        for _ in range(2):
            X = pencil.deflate(lu.solve(pencil.E @ W), self.lasting)
            if pencil.discrete:
                W = pencil.deflate(pencil.apply(X), self.lasting) - p * X
            else:
                W = W - 2 * p.real * X
            W = W.conj()
            parts += [X.real, X.imag] if pole.imag else [X]
        Z = np.hstack(parts) * np.sqrt(1 - abs(p) ** 2 if pencil.discrete else -2 * p.real)
        if pole.imag:  # half of these columns are redundant
            Z = Z @ np.linalg.eigh(Z.T @ Z)[1][:, Z.shape[1] // 2 :]
        self.W = W.real
        self.recent = np.hstack([Z, self.recent])[:, : max(_WINDOW, Z.shape[1])]
        return Z


def _lock(
    pencil: Pencil, found: np.ndarray, guess: complex, rng: np.random.Generator
) -> np.ndarray:
    """`found`, with the lasting modes that inverse iteration finds near `guess`."""
    from scipy.linalg import eig, schur

    X = rng.standard_normal((pencil.size, min(8, pencil.size - found.shape[1])))
    for _ in range(4):
        # The shift stands just off the guess, so that the matrix stays regular.
        shift = guess + 1e-4 * abs(float(pencil.growth(guess))) + 1e4 * pencil.margin
        lu = pencil.factor(1.0, -shift)
        for _ in range(8):
            X = np.linalg.qr(pencil.deflate(lu.solve(pencil.E @ X), found))[0]
        V, _ = pencil.principal(pencil.deflate(np.hstack([X.real, X.imag]), found), 1e-13)
        V = pencil.orthonormal(pencil.deflate(V, found))
        moved = pencil.deflate(pencil.apply(V), found)
        F = V.T @ (pencil.H @ moved)
        ritz, left, vectors = eig(F, left=True)
        lasts = pencil.growth(ritz) >= -pencil.margin
        if not lasts.any():
            break
        residuals = np.linalg.norm(pencil.inner_factor @ (moved - V @ F) @ vectors, axis=0)
        if (good := lasts & (residuals <= 10 * pencil.margin)).any():
            # Round-off splits a repeated pole, such as a double integrator's, to both sides of the
            # edge. Each part is known only to the margin times its condition number: keep them all.
            alignment = np.abs((left.conj() * vectors).sum(axis=0))  # 1 / condition number
            doubts = 10 * pencil.margin / np.maximum(alignment, 1e-10)
            same_pole = np.abs(ritz - ritz[:, None]) <= np.minimum(doubts, doubts[:, None])
            good = same_pole[good].any(axis=0)
            _, Q, count = schur(
                F, sort=lambda x, y, ritz=ritz, good=good: good[np.abs(ritz - x - 1j * y).argmin()]
            )
            return np.hstack([found, _polished(pencil, found, V @ Q[:, :count], guess)])
        guess = complex(ritz[lasts][residuals[lasts].argmin()])
        X = X if guess.imag else V[:, : X.shape[1]]
    return found


def _polished(pencil: Pencil, found: np.ndarray, U: np.ndarray, pole: complex) -> np.ndarray:
    """The modes `U` near `pole`, improved until the dynamics map their span into itself.

    Inverse iteration close to a defective pole finds its eigenvector, but blurs the rest of its
    Jordan chain. A shift that stands further off keeps them all.
    """

    def residual(V: np.ndarray) -> float:
        return pencil.norm(pencil.deflate(pencil.apply(V), np.hstack([found, V])))

    outwards = pole / abs(pole) if pencil.discrete and pole else 1.0
    for distance in pencil.margin * np.geomspace(1e6, 1e11, 6):
        if (error := residual(U)) <= pencil.margin:
            break
        lu, V = pencil.factor(1.0, -(pole + outwards * distance)), U
        for _ in range(8):
            V = np.linalg.qr(pencil.deflate(lu.solve(pencil.E @ V), found))[0]
        real_span = pencil.deflate(np.hstack([V.real, V.imag]), found)
        V, _ = pencil.principal(real_span, 1e-13, U.shape[1])
        if V.shape == U.shape and residual(V) < error and pencil.norm(pencil.deflate(V, U)) < 0.1:
            U = V
    return U


def _snapped(pencil: Pencil, F: np.ndarray) -> np.ndarray:
    """`F` with the poles that are marginal up to round-off made exactly so."""
    from scipy.linalg import schur

    if not len(F):
        return F
    T, Q = schur(F, output="complex")
    poles = T.diagonal()
    marginal = np.flatnonzero(np.abs(pencil.growth(poles)) <= 2 * pencil.margin)
    near = poles[marginal]
    T[marginal, marginal] = near / np.abs(near) if pencil.discrete else 1j * near.imag
    return (Q @ T @ Q.conj().T).real
