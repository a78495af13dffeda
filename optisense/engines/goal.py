"""What the criteria on a few combinations ``K theta`` of the unknowns share."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from .._types import Floats, Mask
from ..linalg.cholesky import EPS, Cholesky
from .base import Engine

# Changes of a factor that are this small count as round-off, as they do when `Cholesky` judges it
# singular.
NEGLIGIBLE = 1e-10


class GoalEngine(Engine):
    """A function of the covariance ``K M^-1 K'``.

    That exists wherever the rows of `K` lie in the range of `M`.

    With the ridge, a goal out of reach has a huge value that falls as the range nears it, which
    leads searches.
    """

    needs_full_rank = False

    @abstractmethod
    def goal(self, size: int) -> Floats:
        """`K`."""

    def covariance_factor(self, chol: Cholesky) -> Floats | None:
        """`S` with ``S S' = K M^-1 K'``, even at a singular `M`. None if it does not exist."""
        K = self.goal(chol.size)
        if not chol.singular:
            return K @ chol.inverse
        if self.needs_full_rank or not chol.R.any():
            return None
        scale = np.linalg.norm(chol.R, axis=0) if self.scale is None else self.scale
        scale = np.where(scale > 0, scale, scale.max())
        _, levels, axes = np.linalg.svd(chol.R / scale)
        rank, along = int((levels > NEGLIGIBLE * levels[0]).sum()), (K / scale) @ axes.T
        S = along[:, :rank] / levels[:rank]
        # A row counts as within the range if a negligible change of the factor would bring it
        # there.
        slack = levels[0] * NEGLIGIBLE
        # The factor of a formed matrix has lost its weak directions outright, and knows its range
        # less well. A direction that is faint but present shows that this is no such factor.
        if (levels[rank:] <= 100 * EPS * levels[0]).all():
            slack = levels[0] * np.clip(10 * EPS * levels[0] / levels[rank - 1], NEGLIGIBLE, 1e-7)
        outside = np.linalg.norm(along[:, rank:], axis=1)
        return S if (outside <= slack * np.linalg.norm(S, axis=1)).all() else None

    def needed(self, size: int) -> Mask:
        return np.asarray(self.goal(size).any(axis=0))

    def ridge(self, scale: Floats) -> Floats:
        return super().ridge(scale) if self.needs_full_rank else 1e-7 * scale

    def diagnosis(self, chol: Cholesky) -> str:
        if self.needs_full_rank:
            return super().diagnosis(chol)
        return (
            "singular: the readings do not determine what the criterion asks about; "
            "use more sensors or a prior"
        )
