"""One score for several scenarios, whose information matrices are the diagonal blocks of `M`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Floats, Mask, Rows
from ..linalg.blocks import block_diagonal, spans_of
from ..linalg.cholesky import Cholesky
from .base import Engine
from .curvature import soft_curvature, soft_maximum
from .cuts import Cut

# Below this share of a conic solver's dual, a block's part of it is only noise.
_FAINT = 1e-7
# The whole has each of these properties if every block has it.
_SHARED_FLAGS = ("convex", "monotone", "needs_full_rank", "factored", "threadsafe", "has_conic")


class BlockEngine(Engine):
    """The mean of one engine per block, with these `weights`.

    Without weights it is the maximum, softened by `epsilon`.

    The maximum is at least every weighted mean, so the cuts of means serve both.
    """

    def __init__(
        self, engines: Sequence[Engine], sizes: Sequence[int], weights: Floats | None
    ) -> None:
        self.engines, self.sizes, self.weights = engines, sizes, weights
        self.spans = spans_of(sizes)
        for flag in _SHARED_FLAGS:
            setattr(self, flag, all(getattr(engine, flag) for engine in engines))
        self.epsilon = 0.0
        self.smooth = weights is not None and all(engine.smooth for engine in engines)
        self._last: tuple[Cholesky, list[Cholesky]] | None = None

    def set_scale(self, scale: Floats) -> None:
        self.scale = scale
        for engine, span in zip(self.engines, self.spans):
            engine.set_scale(scale[span])

    def blocks_of(self, chol: Cholesky) -> list[Cholesky]:
        last = self._last
        if last is None or last[0] is not chol:
            if chol.singular:  # its rows may then reach across blocks
                scale = np.ones(chol.size) if self.scale is None else self.scale
                chols = [Cholesky.of_rows(chol.R[:, span], scale[span]) for span in self.spans]
            else:
                chols = [Cholesky(chol.R[span, span]) for span in self.spans]
            self._last = last = chol, chols
        return last[1]

    def _factors(self, Z: Floats) -> list[Floats]:
        """Each block's columns of a batch, without the rows that are zero there."""
        used = np.logical_or.reduceat(Z.any(axis=0), [span.start for span in self.spans], axis=1)
        used[0, ~used.any(axis=0)] = True
        return [Z[:, np.flatnonzero(rows), span] for rows, span in zip(used.T, self.spans)]

    def _values(self, chol: Cholesky) -> Floats:
        return np.array(
            [engine.value(part) for engine, part in zip(self.engines, self.blocks_of(chol))]
        )

    def _combined(self, values: Floats) -> Floats:
        """The score, from those of the blocks along the last axis."""
        if self.weights is not None:
            return values @ self.weights
        top = values.max(axis=-1)
        if not self.epsilon:
            return top
        finite = np.isfinite(top)
        softened = soft_maximum(np.where(finite[..., None], values, 0.0), self.epsilon)[0]
        return np.where(finite, softened, top)

    def _shares(self, chol: Cholesky) -> Floats:
        if self.weights is not None:
            return self.weights
        values = self._values(chol)
        return soft_maximum(values, self.epsilon if np.isfinite(values).all() else 0.0)[1]

    def value(self, chol: Cholesky) -> float:
        return float(self._combined(self._values(chol)))

    def values(self, R: Floats) -> Floats:
        blocks = zip(self.engines, self.spans)
        values = [engine.values(R[:, span, span]) for engine, span in blocks]
        return self._combined(np.stack(values, axis=-1))

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        blocks = zip(self.engines, self.blocks_of(chol), self._factors(Z))
        values = [engine.added(part, own) for engine, part, own in blocks]
        return self._combined(np.stack(values, axis=-1))

    def screen(self, chol: Cholesky, information: Any, rows: Rows | None) -> Floats:
        blocks = zip(self.engines, self.blocks_of(chol), information.parts)
        lower_bounds = [engine.screen(part, own, rows) for engine, part, own in blocks]
        return self._combined(np.stack(lower_bounds, axis=-1))

    def revealing(self, chol: Cholesky, information: Any, rows: Rows) -> Rows:
        for engine, part, own in zip(self.engines, self.blocks_of(chol), information.parts):
            rows = engine.revealing(part, own, rows)
        return rows

    def slope(self, chol: Cholesky) -> Floats:
        blocks = zip(self.engines, self.blocks_of(chol), self._shares(chol))
        return block_diagonal([share * engine.slope(part) for engine, part, share in blocks])

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        blocks = zip(self.engines, self.blocks_of(chol), self._factors(Z))
        shares = self._shares(chol)
        sensitivity, factors = zip(*(engine.derivatives(part, own) for engine, part, own in blocks))
        slopes = np.stack(sensitivity, axis=1)
        columns = [np.sqrt(share) * F for share, F in zip(shares, factors)]
        if self.epsilon:
            columns.append(soft_curvature(slopes, shares, self.epsilon))
        return slopes @ shares, np.hstack(columns)

    def cut(self, chol: Cholesky, dual: Floats | None = None) -> Cut:
        chols, shares = self.blocks_of(chol), self._shares(chol)
        duals: list[Floats | None] = [None] * len(chols)
        masses = np.zeros(len(chols))
        if dual is not None:
            masses = np.array(
                [np.vdot(dual[span, span], part.matrix) for span, part in zip(self.spans, chols)]
            ).clip(0)
            duals = [
                dual[span, span] if mass > _FAINT * masses.sum() else None
                for span, mass in zip(self.spans, masses)
            ]
        cuts = [engine.cut(part, own) for engine, part, own in zip(self.engines, chols, duals)]
        if self.weights is None and masses.any():
            # Each block of the dual is that block's slope times its share.
            levels = np.array([np.vdot(cut.slope, part.matrix) for cut, part in zip(cuts, chols)])
            if (ratios := masses / np.where(levels > 0, levels, np.inf)).any():
                shares = ratios / ratios.sum()
        return Cut.mean(cuts, chols, shares)

    def smoothed(self, chol: Cholesky, accuracy: float) -> Engine:
        if self.smooth:
            return self
        other, value = copy.copy(self), self.value(chol)
        other.engines = [
            engine.smoothed(part, accuracy)
            for engine, part in zip(self.engines, self.blocks_of(chol))
        ]
        other.smooth = True
        if self.weights is None:
            unit = self.unit(value, chol.size) if np.isfinite(value) else 1.0
            other.epsilon = accuracy * (unit or 1.0) / len(self.engines)
        return other

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        import cvxpy

        costs, cones, value = [], [], self.value(chol)
        unit = self.unit(value, chol.size) or 1.0
        for engine, span in zip(self.engines, self.spans):
            part = Cholesky(chol.R[span, span])
            cost, own = engine.conic((X[span, span] + X[span, span].T) / 2, part)
            costs.append((engine.restored(cost, part) - value) / unit)
            cones += own
        stacked = cvxpy.hstack(costs)
        return cvxpy.max(stacked) if self.weights is None else self.weights @ stacked, cones

    def needed(self, size: int) -> Mask:
        return np.concatenate([engine.needed(own) for engine, own in zip(self.engines, self.sizes)])

    def ridge(self, scale: Floats) -> Floats:
        return np.concatenate(
            [engine.ridge(scale[span]) for engine, span in zip(self.engines, self.spans)]
        )

    def effort(self, depth: int, size: int) -> int:
        each = -(-depth // len(self.engines))
        return max(
            depth * size,
            sum(engine.effort(each, own) for engine, own in zip(self.engines, self.sizes)),
        )

    def diagnosis(self, chol: Cholesky) -> str:
        worst = int(self._values(chol).argmax())
        kind, _, reason = self.engines[worst].diagnosis(self.blocks_of(chol)[worst]).partition(": ")
        return f"{kind}: in scenario {worst}, {reason}"

    def doubt(self, chol: Cholesky) -> str | None:
        doubts = (engine.doubt(part) for engine, part in zip(self.engines, self.blocks_of(chol)))
        return next(filter(None, doubts), None)

    def remark(self, chol: Cholesky, unaided: Cholesky) -> str | None:
        blocks = zip(self.engines, self.blocks_of(chol), self.blocks_of(unaided))
        remarks = [engine.remark(part, before) for engine, part, before in blocks]
        return remarks[0] if all(remarks) else None

    def log_order(self, size: int) -> int | None:
        return self.engines[0].log_order(min(self.sizes))
