"""A criterion as the selectors use it: on factors, in batches, with curvature and proven lower bounds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from ..linalg.root import Root, grams, packing, padded, times


class Priced(Protocol):
    """The part of the candidates' information that screening needs."""

    depth: int

    def prices(self, G: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray: ...
    def logdet_ceilings(self, root: Root, rows: np.ndarray | None) -> np.ndarray | None: ...
    def own_logdets(self) -> np.ndarray | None: ...


# Floors that pass through `value` at ``t = level`` with slope -1. Each is convex in all three arguments together.
def _line(value: float, level: float, t: Any) -> Any:
    return value + level - t


def _hyperbola(value: float, level: float, t: Any) -> Any:
    return value * (value / np.maximum(t + (value - level), 1e-100 * value))


def _logarithm(value: float, level: float, t: Any) -> Any:
    return value - level * np.log(np.maximum(t, 1e-100) / level)


@dataclass(frozen=True)
class Cut:
    """A proven inequality ``criterion(X) >= floor(trace(slope X))`` for all `X`, with `floor` decreasing.

    `form` holds the shape, value and level of a floor that `mean` can average without straightening it.
    """

    slope: np.ndarray
    floor: Callable[[Any], Any]
    form: tuple[Callable[..., Any], float, float] | None = None

    @classmethod
    def _shaped(cls, G: np.ndarray, shape: Callable[..., Any], value: float, level: float) -> Cut:
        return cls(padded(G), partial(shape, value, level), (shape, value, level))

    @classmethod
    def linear(cls, G: np.ndarray, value: float, level: float) -> Cut:
        """The tangent plane of a convex criterion at `M`, where ``level = trace(G M)``."""
        return cls._shaped(G, _line, value, level)

    @classmethod
    def reciprocal(cls, G: np.ndarray, value: float, level: float | None = None) -> Cut:
        """The tangent of a concave ``1 / f``. If ``f(c M) = f(M) / c``, then `level` equals `value`."""
        return cls._shaped(G, _hyperbola, value, value if level is None else level)

    @classmethod
    def logarithmic(cls, G: np.ndarray, value: float, order: int) -> Cut:
        """The best tangent along the ray through `M`, for a criterion with ``f(c M) = f(M) - order log c``."""
        return cls._shaped(G, _logarithm, value, order)

    @classmethod
    def mean(cls, cuts: Sequence[Cut], roots: Sequence[Root], shares: np.ndarray) -> Cut:
        """A cut for the weighted mean over diagonal blocks, from a cut at the root of each. Jensen proves it."""
        forms = []
        for cut, root in zip(cuts, roots):
            level = float(np.vdot(cut.slope, root.matrix))
            forms.append(cut.form or (_line, float(cut.floor(level)), level))
        shapes, values, levels = zip(*forms)
        G = block_diagonal([share * cut.slope for share, cut in zip(shares, cuts)])
        shape = shapes[0] if len(set(shapes)) == 1 else _line
        return cls._shaped(G, shape, float(shares @ values), float(shares @ levels))

    def after_adding(self, root: Root, information: Priced, rows: np.ndarray | None) -> np.ndarray:
        """Lower bounds on the criterion at ``M + M_i``."""
        return self.floor(np.vdot(self.slope, root.matrix) + information.prices(self.slope, rows))


class Kernel(ABC):
    """The numerical engine of a criterion. Every method but `value` needs a nonsingular root."""

    convex = True  # `cut` may be called
    smooth = True  # otherwise optimise `smoothed` instead
    needs_full_rank = True  # the value is infinite at every singular matrix
    factored = True  # it works on the root, and so keeps the digits that forming M would lose
    threadsafe = True  # `added` may run on several threads at once
    has_conic = True  # `conic` may be called
    scale: np.ndarray | None = None  # the units in which the rank of a singular matrix is judged

    @abstractmethod
    def value(self, root: Root) -> float:
        """The criterion, or infinity."""

    @abstractmethod
    def added(self, root: Root, Z: np.ndarray) -> np.ndarray:
        """The criterion at ``M + Z[i]' Z[i]`` for a batch."""

    @abstractmethod
    def slope(self, root: Root) -> np.ndarray:
        """Minus the gradient."""

    @abstractmethod
    def derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the gradient in the weights of a batch of candidates, and `F` with the Hessian ``F F'``."""

    @abstractmethod
    def conic(self, X: Any, root: Root) -> tuple[Any, list[Any]]:
        """A CVXPY objective and constraints that minimise the criterion of ``R' X R``, near ``X = I``."""

    def restored(self, cost: Any, root: Root) -> Any:
        """The criterion itself as a CVXPY expression, from the objective that `conic` gave."""
        return self.value(root) * cost

    def set_scale(self, scale: np.ndarray) -> None:
        """Tell the kernel how strongly the candidates see each unknown."""
        self.scale = scale

    def needed(self, size: int) -> np.ndarray:
        """Which unknowns the criterion asks about."""
        return np.ones(size, dtype=bool)

    def cut(self, root: Root, dual: np.ndarray | None = None) -> Cut:
        """A lower bound that is tight at `root`. At a kink, `dual` says which slope to prefer."""
        G = self.slope(root)
        return Cut.linear(G, self.value(root), float(np.vdot(G, root.matrix)))

    def screen(self, root: Root, information: Priced, rows: np.ndarray | None) -> np.ndarray:
        """Cheap lower bounds on `added`."""
        return self.cut(root).after_adding(root, information, rows)

    def singles(self, information: Priced) -> np.ndarray | None:
        """The criterion of each candidate on its own, where a closed form gives it."""
        return None

    def smoothed(self, root: Root, accuracy: float) -> Kernel:
        """A smooth stand-in of this relative accuracy near `root`, whose cuts hold for this kernel too."""
        return self

    def ridge(self, scale: np.ndarray) -> np.ndarray:
        """The root of a diagonal matrix, small enough to neglect, that makes a singular one regular.

        It is a multiple of the identity, which ranks singular matrices by rank and then by the product of
        their non-zero eigenvalues, unless the units in `scale` differ too much for double precision.
        """
        return np.maximum(1e-7 * scale.min(), 1e-10 * scale)

    def effort(self, depth: int, size: int) -> int:
        """Roughly what `added` costs per candidate, in matrix entries."""
        return depth * size

    def diagnosis(self, root: Root) -> str:
        """The status of a design whose value is infinite."""
        rank = min(np.linalg.matrix_rank(root.matrix, hermitian=True), root.size - root.singular)
        return (
            f"singular: the information matrix has numerical rank {rank} of {root.size}; "
            "use more sensors, a prior or a reduced model"
        )

    def doubt(self, root: Root) -> str | None:
        """Why the value at `root` cannot be trusted, if it cannot. Nothing is then proven."""
        return None

    def remark(self, root: Root, unaided: Root) -> str | None:
        """A hint for the status of the design at `root`. `unaided` holds the prior alone."""
        if unaided.singular:
            return None
        before, after = self.value(unaided), self.value(root)
        if not before - after < 1e-3 * self.unit(before, root.size):
            return None
        return (
            "the sensors remove under 0.1% of the prior's uncertainty; "
            "check noise_variance and the prior, which is an inverse covariance"
        )

    def unit(self, value: float, size: int) -> float:
        """The change of the value that counts as 100% when gaps and tolerances are made relative."""
        return abs(value)

    def efficiency(self, value: float, bound: float, size: int) -> float | None:
        """The share of the best possible performance that a design is proven to reach."""
        if value == bound:
            return 1.0
        return max(bound, 0.0) / value if value > 0 else None


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Matrices, or batches of them, set corner to corner."""
    ends = np.cumsum([block.shape[-2:] for block in blocks], axis=0).tolist()
    whole = np.zeros((*blocks[0].shape[:-2], *ends[-1]))
    for block, (row, column) in zip(blocks, ends):
        whole[..., row - block.shape[-2] : row, column - block.shape[-1] : column] = block
    return whole


def whitened(Z: np.ndarray, S: np.ndarray) -> np.ndarray:
    """``S' M_i S`` for a batch."""
    return grams(times(Z, S))


def curvature(X: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """`F` with ``(F F')[i, j] = sum(weights * X[i] * X[j])``, for symmetric `X[i]` and `weights`."""
    entries, counts = packing(X.shape[1])
    packed = counts * (weights.ravel()[entries] if isinstance(weights, np.ndarray) else weights)
    return X.reshape(len(X), -1).take(entries, axis=1) * np.sqrt(np.maximum(packed, 0.0))


def soft_maximum(values: np.ndarray, epsilon: float) -> tuple[Any, np.ndarray]:
    """``min_t t - epsilon sum log((t - values) / epsilon)`` along the last axis, and its gradient.

    Unlike a log-sum-exp, this keeps some curvature from the terms below the top, so Newton's method sees
    them coming. With ``epsilon = 0`` it is the maximum, and exact ties share the gradient.
    """
    top = values.max(axis=-1, keepdims=True)
    if not epsilon:
        ties = values == top
        return top[..., 0], ties / ties.sum(axis=-1, keepdims=True)
    below, lift = (top - values) / epsilon, np.ones_like(top)
    for _ in range(30):  # Newton's method on 1 / sum(shares) = 1, which rises to the root from below
        shares = 1 / (lift + below)
        total = shares.sum(axis=-1, keepdims=True)
        if total.max() < 1 + 1e-11:
            break
        lift = lift + total * (total - 1) / (shares * shares).sum(axis=-1, keepdims=True)
    return (top + epsilon * lift)[..., 0] + epsilon * np.log(shares).sum(axis=-1), shares / total


def soft_curvature(slopes: np.ndarray, shares: np.ndarray, epsilon: float) -> np.ndarray:
    """The Hessian factor that `soft_maximum` adds, given each term's derivatives as columns."""
    mean = slopes @ shares**2 / (shares @ shares)
    return (slopes - mean[:, None]) * (shares / np.sqrt(epsilon))
