"""One score for several scenarios, whose information matrices are the diagonal blocks of `M`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..linalg.root import Root
from .kernel import Cut, Kernel, block_diagonal, soft_curvature, soft_maximum

# Below this share of a conic solver's dual, a block's part of it is only noise.
_FAINT = 1e-7


def spans_of(sizes: Sequence[int]) -> list[slice]:
    """Where blocks of these sizes lie."""
    return [slice(start, end) for start, end in pairwise(accumulate(sizes, initial=0))]


class BlockKernel(Kernel):
    """The mean of one kernel per block with these `weights`, or without them the maximum, softened by `epsilon`.

    The maximum is at least every weighted mean, so the cuts of means serve both.
    """

    def __init__(self, kernels: Sequence[Kernel], sizes: Sequence[int], weights: np.ndarray | None) -> None:
        self.kernels, self.sizes, self.spans, self.weights = kernels, sizes, spans_of(sizes), weights
        for flag in ("convex", "needs_full_rank", "factored", "threadsafe", "has_conic"):
            setattr(self, flag, all(getattr(kernel, flag) for kernel in kernels))
        self.epsilon, self.smooth = 0.0, weights is not None and all(kernel.smooth for kernel in kernels)
        self._last: tuple[Root, list[Root]] | None = None

    def set_scale(self, scale: np.ndarray) -> None:
        self.scale = scale
        for kernel, span in zip(self.kernels, self.spans):
            kernel.set_scale(scale[span])

    def _roots(self, root: Root) -> list[Root]:
        last = self._last
        if last is None or last[0] is not root:
            if root.singular:  # its rows may then reach across blocks
                scale = np.ones(root.size) if self.scale is None else self.scale
                roots = [Root.of_rows(root.R[:, span], scale[span]) for span in self.spans]
            else:
                roots = [Root(root.R[span, span]) for span in self.spans]
            self._last = last = root, roots
        return last[1]

    def _factors(self, Z: np.ndarray) -> list[np.ndarray]:
        """Each block's columns of a batch, without the rows that are zero there."""
        used = np.logical_or.reduceat(Z.any(axis=0), [span.start for span in self.spans], axis=1)
        used[0, ~used.any(axis=0)] = True
        return [Z[:, np.flatnonzero(rows), span] for rows, span in zip(used.T, self.spans)]

    def _values(self, root: Root) -> np.ndarray:
        return np.array([kernel.value(part) for kernel, part in zip(self.kernels, self._roots(root))])

    def _combined(self, values: np.ndarray) -> np.ndarray:
        """The score, from those of the blocks along the last axis."""
        if self.weights is not None:
            return values @ self.weights
        top = values.max(axis=-1)
        if not self.epsilon:
            return top
        finite = np.isfinite(top)
        return np.where(finite, soft_maximum(np.where(finite[..., None], values, 0.0), self.epsilon)[0], top)

    def _shares(self, root: Root) -> np.ndarray:
        if self.weights is not None:
            return self.weights
        values = self._values(root)
        return soft_maximum(values, self.epsilon if np.isfinite(values).all() else 0.0)[1]

    def value(self, root: Root) -> float:
        return float(self._combined(self._values(root)))

    def added(self, root: Root, Z: np.ndarray) -> np.ndarray:
        blocks = zip(self.kernels, self._roots(root), self._factors(Z))
        return self._combined(np.stack([kernel.added(part, own) for kernel, part, own in blocks], axis=-1))

    def screen(self, root: Root, information: Any, rows: np.ndarray | None) -> np.ndarray:
        blocks = zip(self.kernels, self._roots(root), information.parts)
        return self._combined(np.stack([kernel.screen(part, own, rows) for kernel, part, own in blocks], axis=-1))

    def slope(self, root: Root) -> np.ndarray:
        blocks = zip(self.kernels, self._roots(root), self._shares(root))
        return block_diagonal([share * kernel.slope(part) for kernel, part, share in blocks])

    def derivatives(self, root: Root, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks, shares = zip(self.kernels, self._roots(root), self._factors(Z)), self._shares(root)
        prices, factors = zip(*(kernel.derivatives(part, own) for kernel, part, own in blocks))
        slopes, columns = np.stack(prices, axis=1), [np.sqrt(share) * F for share, F in zip(shares, factors)]
        if self.epsilon:
            columns.append(soft_curvature(slopes, shares, self.epsilon))
        return slopes @ shares, np.hstack(columns)

    def cut(self, root: Root, dual: np.ndarray | None = None) -> Cut:
        roots, shares = self._roots(root), self._shares(root)
        duals: list[np.ndarray | None] = [None] * len(roots)
        masses = np.zeros(len(roots))
        if dual is not None:
            masses = np.array([np.vdot(dual[span, span], part.matrix) for span, part in zip(self.spans, roots)]).clip(0)
            duals = [
                dual[span, span] if mass > _FAINT * masses.sum() else None for span, mass in zip(self.spans, masses)
            ]
        cuts = [kernel.cut(part, own) for kernel, part, own in zip(self.kernels, roots, duals)]
        if self.weights is None and masses.any():  # each block of the dual is that block's slope times its share
            levels = np.array([np.vdot(cut.slope, part.matrix) for cut, part in zip(cuts, roots)])
            if (ratios := masses / np.where(levels > 0, levels, np.inf)).any():
                shares = ratios / ratios.sum()
        return Cut.mean(cuts, roots, shares)

    def smoothed(self, root: Root, accuracy: float) -> Kernel:
        if self.smooth:
            return self
        other, value = copy.copy(self), self.value(root)
        other.kernels = [kernel.smoothed(part, accuracy) for kernel, part in zip(self.kernels, self._roots(root))]
        other.smooth = True
        if self.weights is None:
            unit = self.unit(value, root.size) if np.isfinite(value) else 1.0
            other.epsilon = accuracy * (unit or 1.0) / len(self.kernels)
        return other

    def conic(self, X: Any, root: Root) -> tuple[Any, list[Any]]:
        import cvxpy

        costs, cones, value = [], [], self.value(root)
        unit = self.unit(value, root.size) or 1.0
        for kernel, span in zip(self.kernels, self.spans):
            part = Root(root.R[span, span])
            cost, own = kernel.conic((X[span, span] + X[span, span].T) / 2, part)
            costs.append((kernel.restored(cost, part) - value) / unit)
            cones += own
        stacked = cvxpy.hstack(costs)
        return cvxpy.max(stacked) if self.weights is None else self.weights @ stacked, cones

    def needed(self, size: int) -> np.ndarray:
        return np.concatenate([kernel.needed(own) for kernel, own in zip(self.kernels, self.sizes)])

    def ridge(self, scale: np.ndarray) -> np.ndarray:
        return np.concatenate([kernel.ridge(scale[span]) for kernel, span in zip(self.kernels, self.spans)])

    def effort(self, depth: int, size: int) -> int:
        each = -(-depth // len(self.kernels))
        return max(depth * size, sum(kernel.effort(each, own) for kernel, own in zip(self.kernels, self.sizes)))

    def diagnosis(self, root: Root) -> str:
        worst = int(self._values(root).argmax())
        kind, _, reason = self.kernels[worst].diagnosis(self._roots(root)[worst]).partition(": ")
        return f"{kind}: in scenario {worst}, {reason}"

    def doubt(self, root: Root) -> str | None:
        doubts = (kernel.doubt(part) for kernel, part in zip(self.kernels, self._roots(root)))
        return next(filter(None, doubts), None)

    def remark(self, root: Root, unaided: Root) -> str | None:
        blocks = zip(self.kernels, self._roots(root), self._roots(unaided))
        remarks = [kernel.remark(part, before) for kernel, part, before in blocks]
        return remarks[0] if all(remarks) else None

    def unit(self, value: float, size: int) -> float:
        return self.kernels[0].unit(value, min(self.sizes))

    def efficiency(self, value: float, bound: float, size: int) -> float | None:
        return self.kernels[0].efficiency(value, bound, min(self.sizes))
