"""A criterion as a sum of log-determinants, and the clipped sensitivities of each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._types import Floats, Rows
from ..engines.affine import AffineEngine
from ..engines.base import Engine
from ..engines.blocks import BlockEngine
from ..engines.determinant import DeterminantEngine
from ..gaussian.factored import FactoredReadings
from ..information import Information
from ..information.blocks import BlockInformation
from ..information.dense import DenseInformation
from ..linalg.cholesky import EPS, grams, padded, squares, times, triangle
from ..linalg.threads import blockwise
from ..objectives import Objective
from ..objectives.combined import CombinedObjective
from ..objectives.matrix import MatrixObjective
from ..objectives.reading_volume import VolumeObjective

_STRONG = 1e8  # from this size on, a Gram matrix blurs its small eigenvalues, so an SVD is used
_NEGLIGIBLE = 1e-3  # the signal-to-noise ratio that a sensor may have in dropped directions
_FAINT = 1e-4  # and the same in its dropped readings
_MOST_COMPRESSION = 3e10  # multiplications
_MOST_STACKED = 3000  # readings, whose products with each other are held at once


@dataclass(frozen=True, eq=False)
class Term:
    """``shift - scale (log det(prior' prior + sum_i w_i M_i) + rest @ w)``."""

    information: Information
    prior: Floats
    scale: float
    shift: float
    rest: Floats

    def shared(self, share: float) -> Term:
        """This term times `share`."""
        return replace(self, scale=share * self.scale, shift=share * self.shift)

    def known(self, taken: Rows) -> Floats:
        """A factor of the prior and the `taken` rows together, as a batch of one."""
        rows = np.vstack([self.prior, self.information.stack(taken)]) if len(taken) else self.prior
        if not 0 < len(rows) <= self.information.size:
            rows = triangle(rows)
        return rows[None]

    def sensitivity(self, W: Floats, least: float, rows: Rows | None) -> Floats:
        """Upper bounds on ``trace phi(W' M_i W)``, which are tight if they reach `least`."""
        information = self.information
        rows = np.arange(information.count) if rows is None else rows
        # Clipping only lowers a sensitivity, so the small ones need no decomposition.
        bounds = np.array(information.sensitivity(padded(W @ W.T), rows))
        large = np.flatnonzero(bounds > least)

        def work(block: slice) -> Floats:
            return clipped_traces(information.factors(rows[large[block]]), W)

        if len(large):
            bounds[large] = blockwise(work, len(large), information.depth * information.size)
        return bounds


def phi(x: Floats) -> Floats:
    """`x` up to 1, and ``1 + log x`` beyond."""
    return np.minimum(x, 1.0) + np.log(np.maximum(x, 1.0))


def clipped_traces(Z: Floats, W: Floats) -> Floats:
    """``trace phi(W' Z[i]' Z[i] W)`` for a batch, rounded up."""
    Y = times(Z, W)
    Y = Y if Y.shape[1] >= Y.shape[2] else Y.transpose(0, 2, 1)
    # By Weyl's inequality, errors in a matrix move its eigenvalues by no more than their norm.
    unit = 2 * max(Y.shape[1:]) * EPS
    sizes = squares(Y)
    roots = np.sqrt(np.linalg.eigvalsh(grams(Y)).clip(0) + unit * sizes[:, None])
    if (strong := sizes > _STRONG).any():
        roots[strong] = np.linalg.svd(Y[strong], compute_uv=False)
    slip = unit * np.sqrt(np.einsum("ijk,ijk->ik", Z, Z)) @ np.linalg.norm(W, axis=1)
    return phi((roots + 2 * slip[:, None]) ** 2).sum(axis=1)


def clipped_factors(Z: Floats, W: Floats) -> tuple[Floats, Floats]:
    """``trace phi(X_i)`` and a factor of ``min(X_i, I)``, where ``X_i = W' Z[i]' Z[i] W``."""
    Y = times(Z, W)
    Y = Y if Y.shape[1] <= Y.shape[2] else np.asarray(np.linalg.qr(Y, mode="r"))
    levels, axes = np.linalg.eigh(Y @ Y.transpose(0, 2, 1))
    if (strong := levels[:, -1] > _STRONG).any():
        axes[strong], roots, _ = np.linalg.svd(Y[strong], full_matrices=False)
        levels[strong] = roots**2
    axes /= np.sqrt(np.maximum(levels, 1.0))[:, None]
    return phi(levels).sum(axis=1), axes.transpose(0, 2, 1) @ Y


def overlaps(B: Floats) -> Floats:
    """``trace(B[i]' B[i] B[j]' B[j])`` for all pairs of a batch."""
    count, depth, size = B.shape
    if depth**2 > 2 * size or count * depth > _MOST_STACKED:
        flat = grams(B).reshape(count, -1)
        return flat @ flat.T
    flat = B.reshape(-1, size)
    products = np.square(flat @ flat.T).reshape(count, depth, -1).sum(axis=1)
    return products.reshape(count, count, depth).sum(axis=2)


def has_terms(objective: Objective) -> bool:
    """Whether the value is a log-determinant of added information, or one for each scenario."""
    if not objective.additive:
        return False
    if isinstance(objective, CombinedObjective):
        positive = objective.shares is None or objective.shares.min() >= 0
        return positive and all(
            isinstance(p, VolumeObjective) and has_terms(p) for p in objective.parts
        )
    if isinstance(objective, VolumeObjective):
        gram = objective.gram
        if not objective.relative or not isinstance(gram, FactoredReadings):
            return False
        # With one reading per sensor, the factorisation bound does the same work for less.
        return gram.depth > 1 and gram.F.size * gram.rank <= _MOST_COMPRESSION
    if not isinstance(objective, MatrixObjective):
        return False
    if isinstance(objective.engine, BlockEngine):
        blocks = isinstance(objective.information, BlockInformation)
        return blocks and all(map(_affine, objective.engine.engines))
    return _affine(objective.engine) is not None


def terms_of(objective: Objective) -> tuple[list[Term], Floats | None]:
    """A term for each scenario, and their shares, which are None if the worst one counts."""
    if isinstance(objective, CombinedObjective):
        total = 1.0 if objective.shares is None else objective.shares.sum()
        terms = [terms_of(part)[0][0] for part in objective.parts]
        shift = objective.shift / total
        return [replace(term, shift=term.shift + shift) for term in terms], objective.shares
    if isinstance(objective, VolumeObjective):
        return [_latent_term(objective)], np.ones(1)
    assert isinstance(objective, MatrixObjective)
    engine, information, prior = objective.engine, objective.information, objective.prior
    if not isinstance(engine, BlockEngine):
        return [_matrix_term(engine, information, prior)], np.ones(1)
    assert isinstance(information, BlockInformation)
    priors = [prior[:, span] for span in engine.spans]
    return list(map(_matrix_term, engine.engines, information.parts, priors)), engine.weights


def _affine(engine: Engine) -> tuple[float, float] | None:
    """The scale and shift of an engine that is ``shift - scale log det M``."""
    if isinstance(engine, AffineEngine):
        return (engine.factor, engine.shift) if type(engine.inner) is DeterminantEngine else None
    return (1.0, 0.0) if type(engine) is DeterminantEngine else None


def _matrix_term(engine: Engine, information: Information, prior: Floats) -> Term:
    affine = _affine(engine)
    assert affine is not None
    return Term(information, prior[prior.any(axis=1)], *affine, np.zeros(information.count))


def _latent_term(objective: VolumeObjective) -> Term:
    """On each sensor's leading readings, and the leading directions of the whitened prior.

    What a sensor reads in the others adds no more than its signal-to-noise ratio there.
    """
    sensing, gram = objective.sensing, objective.gram
    assert isinstance(gram, FactoredReadings)
    F = gram.F[sensing.sites] / np.sqrt(sensing.noise)[:, :, None]
    F = np.linalg.eigh(F @ F.transpose(0, 2, 1))[1].transpose(0, 2, 1) @ F  # the faintest first
    unheard, faint = _droppable(np.einsum("ijk,ijk->ij", F, F), _FAINT)
    F = np.ascontiguousarray(F[:, unheard:])
    flat = F.reshape(-1, gram.rank)
    F = times(F, np.linalg.eigh(flat.T @ flat)[1])  # the weakest directions come first
    dropped, weak = _droppable(np.einsum("ijk,ijk->ik", F, F), _NEGLIGIBLE)
    rest = faint + weak
    if sensing.neglected is not None:
        rest = rest + sensing.neglected[sensing.sites] / sensing.noise.min(axis=1)
    information = DenseInformation(F[:, :, dropped:])
    return Term(information, np.eye(information.size), objective.scale, objective.shift, rest)


def _droppable(signals: Floats, most: float) -> tuple[int, Floats]:
    """How many first columns add up to `most` or less in each row, and those sums. One is kept."""
    sums = np.pad(signals[:, :-1].cumsum(axis=1), ((0, 0), (1, 0)))
    count = int((sums.max(axis=0) <= most).sum()) - 1
    return count, sums[:, count]
