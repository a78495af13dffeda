"""What the objectives on the covariance of the readings share. None forms a matrix of unknowns."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._rows import top
from .._sizes import SIZES
from .._types import Floats, Rows
from .._warning import warn
from ..errors import InvalidInputError
from ..gaussian.innovations import JITTER, Innovations
from ..gaussian.readings import Gram, Target, readings_of
from ..information.readings import weighted_noise
from ..outcome import INEXACT_STEPS
from .base import Objective, Selection
from .reading_relaxation import ReadingRelaxation
from .relaxation import Relaxation

if TYPE_CHECKING:
    from .matrix import MatrixObjective

_FAINT = 1e-7  # an innovation with less of its reading's variance has lost too many digits
_CONFIRMED = 24
_WORTHWHILE = 5e-3  # the share by which an approximate exchange must beat the leaver's gain


@dataclass(frozen=True, eq=False)
class Sensing:
    """Row `i` reads the site ``sites[i]`` of `gram`, with the independent variances ``noise[i]``.

    Attributes:
        additive: False if `gram` includes correlated noise.
        neglected: As in `GaussianReadings`.
        repeats: The most sensors that each row takes, unless that is 1 for all.
    """

    gram: Gram
    sites: Rows
    noise: Floats
    additive: bool = True
    neglected: Floats | None = None
    repeats: Rows | None = None


@dataclass(frozen=True, eq=False)
class Presentation:
    """What the criterion, and not the covariance, decides about an objective.

    Attributes:
        efficiency: A function of the value and the bound.
        information: Gives the matrix that the design of some rows and weights reports.
        matrix: Makes the same objective on a dense information matrix, if there is one.
        matrix_relaxes: Whether that form has the cheaper relaxation.
        reference: Makes the objective for `Objective.reference`.
    """

    efficiency: Callable[[float, float], float | None]
    information: Callable[[Rows, Floats | None], Floats]
    matrix: Callable[[], Objective | None] | None = None
    matrix_relaxes: bool = False
    log_order: int | None = None
    reference: Callable[[int], Objective | None] | None = None


class PresentedObjective(Objective):
    """An objective that takes these things from a `Presentation`."""

    def __init__(self, presentation: Presentation) -> None:
        self.presentation, self.log_order = presentation, presentation.log_order

    def efficiency(self, value: float, bound: float) -> float | None:
        return self.presentation.efficiency(value, bound)

    @cached_property
    def _matrix(self) -> MatrixObjective | None:
        made = self.presentation.matrix() if self.presentation.matrix else None
        return made.matrix_form() if made else None

    def matrix_form(self) -> MatrixObjective | None:
        return self._matrix

    def reference(self, count: int) -> Objective | None:
        return self.presentation.reference(count) if self.presentation.reference else None


class ReadingObjective(PresentedObjective):
    """A function of the covariance of the chosen readings, and of `target` if it has one."""

    target: Target | None = None
    scale = 1.0  # of the log-determinant, if there is no target

    def __init__(self, sensing: Sensing, presentation: Presentation) -> None:
        super().__init__(presentation)
        self.sensing, self.gram, self.depth = sensing, sensing.gram, sensing.gram.depth
        self.count, self.additive = len(sensing.sites), sensing.additive
        self.differentiable = bool(sensing.noise.all())
        self.exact = sensing.neglected is None and not (self.target and self.target.sketched)
        guessed = self.target and self.target.sketched and not self.target.bracketed
        self.exact_steps = not (self.gram.sketched or guessed)
        self.convex = self.relaxable = self.differentiable and self.exact
        self.large = self.count * self.depth > 20_000

    def effort(self, added: int) -> int:
        return 20 * (added * self.depth) ** 2

    def values(self, sets: Rows) -> Floats:
        sensing, size = self.sensing, sets.shape[1] * self.depth
        if (
            len(sets) < 8
            or not size
            or not self.exact
            or self.gram.count * self.depth > SIZES.tabulated_readings
        ):
            return super().values(sets)
        values, step = np.empty(len(sets)), max(1, 2**20 // size**2)
        for start in range(0, len(sets), step):
            some = sets[start : start + step]
            own = readings_of(sensing.sites[some].ravel(), self.depth).reshape(len(some), size)
            noise = sensing.noise[some].reshape(own.shape)
            S = self._whole[own[:, :, None], own[:, None]] + noise[:, :, None] * np.eye(size)
            # Those whose readings all but depend on each other are scored one by one.
            scale = np.sqrt(np.maximum(S.diagonal(axis1=1, axis2=2), 1e-300))
            clear = np.linalg.eigvalsh(S / scale[:, :, None] / scale[:, None])[:, 0] > _FAINT
            part = values[start : start + step]
            part[~clear] = super().values(some[~clear])
            part[clear] = self.batch_values(S[clear], own[clear], noise[clear])
        return values

    @cached_property
    def _whole(self) -> Floats:
        return self.gram.block(np.arange(self.gram.count))

    @abstractmethod
    def batch_values(self, S: Floats, readings: Rows, noise: Floats) -> Floats:
        """The values of designs with these readings and noises, and the regular covariances `S`."""

    def relaxation(self, spread: Floats) -> Relaxation | None:
        if not self.relaxable:
            return None
        if self.presentation.matrix_relaxes and (matrix := self.matrix_form()):
            return matrix.relaxation(spread)
        return ReadingRelaxation(self)


class ReadingSelection(Selection):
    """Some rows, and the innovations of all candidates given their readings.

    `parent` is a selection that these rows came from by the loss of the row at `left`, the gain of
    the last row, or both. Its innovations are updated rather than computed again.
    """

    objective: ReadingObjective

    def __init__(
        self,
        objective: ReadingObjective,
        rows: Rows,
        weights: Floats | None = None,
        parent: ReadingSelection | None = None,
        left: int | None = None,
    ) -> None:
        if weights is not None and (weights == 1).all():
            weights = None
        if weights is not None and not objective.additive:
            raise InvalidInputError(
                "weights have no meaning with a noise_covariance; leave them out"
            )
        if weights is not None:
            rows, weights = rows[weights > 0], weights[weights > 0]
        super().__init__(objective, rows)
        self.weights, self.sites = weights, objective.sensing.sites[rows]
        self.noise = weighted_noise(objective.sensing.noise[rows], weights)
        self._parent, self._left = parent, left
        # The state lists its sensors in the order in which they came.
        self._order = rows

    @abstractmethod
    def gains(self, rows: Rows, spread: Floats, worth: Floats | None) -> Floats:
        """How much each of `rows` would lower the value, from its innovations with its noise."""

    @cached_property
    def state(self) -> Innovations:
        objective, parent = self.objective, self._parent
        if parent is None or "state" not in vars(parent):
            return Innovations.of(objective.gram, objective.target, self.sites, self.noise)
        state, order = parent.state, parent._order
        if self._left is not None:
            position = parent._place(self._left)
            state, order = state.removed(position), np.delete(order, position)
        if len(order) < len(self.rows):
            row = self.rows[-1 if self._left is None else self._left]
            sensing = objective.sensing
            state, order = (
                state.added(sensing.sites[row], sensing.noise[row]),
                np.append(order, row),
            )
        self._order, self._parent = order, None
        return state

    def _place(self, position: int) -> int:
        """Where the state has ``rows[position]``."""
        return int((self._order == self.rows[position]).argmax())

    def _related(self, rows: Rows, left: int | None) -> ReadingSelection:
        return type(self)(self.objective, rows, None, self if self.weights is None else None, left)

    def plus(self, row: int) -> ReadingSelection:
        return self._related(np.append(self.rows, row), None)

    def without(self, position: int) -> ReadingSelection:
        return self._related(np.delete(self.rows, position), position)

    def replaced(self, position: int, row: int) -> ReadingSelection:
        rows = self.rows.copy()
        rows[position] = row
        return self._related(rows, position)

    def _bereaved(self) -> ReadingSelection | None:
        """The parent, if this is the parent less one sensor, and that has a finite value."""
        parent = self._parent
        lost = parent is not None and len(parent.rows) > len(self.rows)
        return parent if parent is not None and lost and parent.value < np.inf else None

    @cached_property
    def _blocks(self) -> tuple[Floats, Floats | None]:
        if (parent := self._bereaved()) is not None and self._left is not None:
            return parent.state.blocks_without(parent._place(self._left))
        return self.state.spread, self.state.worth

    def innovations(self, rows: Rows | None = None) -> tuple[Floats, Floats | None]:
        """The noise-free covariance and the worth of the innovations of some rows, or of all."""
        sensing, (spread, worth) = self.objective.sensing, self._blocks
        sites = sensing.sites if rows is None else sensing.sites[rows]
        return spread[sites], None if worth is None else worth[sites]

    def _with_noise(self, rows: Rows, spread: Floats) -> Floats:
        """Add the noise of `rows` to their `spread` in place, and keep it regular.

        Gives the share of its reading's variance in each innovation.
        """
        sensing, steps = self.objective.sensing, np.arange(self.objective.depth)
        noise = sensing.noise[rows]
        prior = sensing.gram.diagonal().diagonal(axis1=1, axis2=2)[sensing.sites[rows]] + noise
        own = np.maximum(spread[:, steps, steps] + noise, np.maximum(noise, JITTER * prior))
        spread[:, steps, steps] = own = np.maximum(own, 1e-300)
        return own / np.maximum(prior, 1e-300)

    def noisy_spread(self, rows: Rows) -> Floats:
        """The covariance of the innovations of `rows`, noise included."""
        self._with_noise(rows, spread := self.innovations(rows)[0])
        return spread

    def _gains(self, rows: Rows) -> tuple[Floats, Floats]:
        """The gains of `rows`, and the least share of its variance in each innovation."""
        spread, worth = self.innovations(rows)
        shares = self._with_noise(rows, spread)
        return self.gains(rows, spread, worth), shares.min(axis=1)

    def _base(self) -> float:
        """The value that gains are counted from. After a loss, the parent's spares computing it."""
        if (parent := self._bereaved()) is None or self._left is None:
            return self.value
        return parent.value + self._gains(parent.rows[[self._left]])[0][0]

    def sharpened(self, rows: Rows, gains: Floats, costs: Floats | float | None) -> Floats:
        """`gains`, computed again where an approximation or round-off may have spoilt them.

        With `costs`, only those must be right that may be the highest per unit of cost.
        """
        return gains

    def values_after_adding(self, rows: Rows) -> Floats:
        if self.value == np.inf or not len(rows):
            return np.full(len(rows), np.inf)
        if self.objective.gram.sketched:
            warn(INEXACT_STEPS)
        gains, shares = self._gains(rows)
        values, faint = self.value - self.sharpened(rows, gains, None), shares < _FAINT
        values[faint] = self.objective.values(self._joined(rows[faint, None]))
        return values

    def estimates_after_adding(self, rows: Rows) -> Floats:
        if self.objective.exact and self._bereaved() is None:
            return self.values_after_adding(rows)
        return self._base() - self._gains(rows)[0]

    def best_addition(
        self, rows: Rows, below: float = np.inf, costs: Floats | None = None
    ) -> int | None:
        # An exchange is scored before it is made, so after a loss a guess will do.
        return self._leader(rows, below, costs, sharpen=self._bereaved() is None)

    def likely_addition(self, rows: Rows, costs: Floats | None = None) -> int | None:
        target = self.objective.target
        return self._leader(rows, np.inf, costs, sharpen=not (target and target.faithful_sketch))

    def _leader(self, rows: Rows, below: float, costs: Floats | None, sharpen: bool) -> int | None:
        if not len(rows):
            return None
        (gains, shares), base = self._gains(rows), self._base()
        prices = 1.0 if costs is None else costs[rows]
        if sharpen:
            gains = self.sharpened(rows, gains, prices)
        merits = gains / prices
        best = int(merits.argmax())
        value = base - gains[best]
        if shares[best] < _FAINT and base < np.inf:
            # Round-off may have flattered the leaders, so their true values decide.
            sound = np.where(shares < _FAINT, -np.inf, merits).argmax()
            leaders = np.union1d(top(merits, _CONFIRMED), sound)
            values = self.objective.values(self._joined(rows[leaders, None]))
            winner = (values if costs is None else (values - base) / costs[rows[leaders]]).argmin()
            best, value = leaders[winner], values[winner]
        if not self.objective.exact and self._bereaved() and below < np.inf:
            below -= _WORTHWHILE * (base - below)
        return int(rows[best]) if value <= below or costs is not None else None

    def promise(self, ridge: float | None = None) -> Floats:
        if self.objective.differentiable:
            return self.sensitivity(smoothing=0.05)
        return self._gains(np.arange(self.objective.count))[0]

    def information(self) -> Floats:
        return self.objective.presentation.information(self.rows, self.weights)

    def signal_to_noise(self) -> Floats:
        """For each chosen reading."""
        signal = self.objective.gram.diagonal().diagonal(axis1=1, axis2=2)[self.sites]
        return signal / np.where(self.noise > 0, self.noise, np.inf)

    @cached_property
    def factor(self) -> tuple[Floats, Rows]:
        """The Cholesky factor of the covariance of those readings that the others do not determine.

        With it come the places of those readings among the chosen ones.
        """
        from scipy.linalg import lapack

        S = self.objective.gram.block(self.sites) + np.diag(self.noise.ravel())
        scale = np.sqrt(S.diagonal().clip(1e-300))
        S /= scale * scale[:, None]
        L, order, rank, _ = lapack.dpstrf(S, tol=len(S) * 4e-16, lower=1)
        kept = order[:rank] - 1
        # A pivoted factor stops at the first pivot that is not positive, which may be far below 0.
        rest = np.tril(L)[rank:, :rank]
        if (S.diagonal()[order[rank:] - 1] - (rest**2).sum(axis=1) < -1e-4).any():
            raise InvalidInputError(
                "the covariance is not positive semidefinite on the chosen sites; "
                "use a valid kernel, such as Matern"
            )
        return np.tril(L[:rank, :rank]) * scale[kept, None], kept

    def doubt(self) -> str | None:
        if not len(self.rows) or self.signal_to_noise().max() < 1e11:
            return None
        L, kept = self.factor
        if len(kept) == self.noise.size and (L.diagonal() ** 2 > 1e-11 * (L**2).sum(axis=1)).all():
            return None
        return (
            "the chosen readings all but determine each other, and their noise is too small beside "
            "the field's variance for double precision; check noise_variance"
        )

    def remark(self) -> str | None:
        if not self.noise.all() or self.signal_to_noise().sum() > 1e-3:
            return None
        return (
            "the sensors remove under 0.1% of the prior's uncertainty; "
            "check noise_variance and the size of the prior"
        )
