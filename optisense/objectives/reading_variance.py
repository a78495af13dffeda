"""The weighted posterior variance, from the covariance of the readings."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from .._rows import top
from .._types import Floats, Rows
from ..gaussian.directions import PriorTails, tails_of
from ..gaussian.readings import Target
from ..linalg.cholesky import lapack
from .readings import Presentation, ReadingObjective, ReadingSelection, Sensing
from .relaxation import Tangent

_ROUND_OFF = 1e-14  # of a sum of products, after the updates of a search
_EXACT = 1e-9  # a relative error of the value that counts as none
_SLIGHT = 1e-3  # the share of a bound that may go to round-off, before a slower sum saves it
_TRUSTED = 100  # a variance must be so many times its round-off
_LEADERS = 16


class VarianceObjective(ReadingObjective):
    """``trace(W P) - trace((K_SS + N)^-1 G_SS)``.

    `most` is the largest number of sensors that a bound must hold for.
    """

    target: Target

    def __init__(
        self, sensing: Sensing, presentation: Presentation, target: Target, most: int | None
    ) -> None:
        self.target, self._most = target, most
        super().__init__(sensing, presentation)

    def at(self, rows: Rows, weights: Floats | None = None) -> VarianceSelection:
        return VarianceSelection(self, rows, weights)

    def unit(self, value: float) -> float:
        return max(abs(value), 1e-4 * self.target.total)  # it is a difference from the total

    @cached_property
    def _whole_target(self) -> Floats:
        return self.target.block(np.arange(self.target.count))

    def batch_values(self, S: Floats, readings: Rows, noise: Floats) -> Floats:
        G = self._whole_target[readings[:, :, None], readings[:, None]]
        return (self.target.total - np.linalg.solve(S, G).trace(axis1=1, axis2=2)).clip(0)

    @cached_property
    def discount(self) -> float:
        """The least ratio of a true value to that of the model which the search sees.

        Let `d` bound the signal-to-noise ratio that a design has outside the subspace. By Young's
        inequality, its precision is at most ``1 + sqrt(d) + d`` times that of the model.
        """
        sensing = self.sensing
        if sensing.neglected is None:
            return 1.0
        if not sensing.noise.all():
            return 0.0
        ratios = sensing.neglected[sensing.sites] / sensing.noise.min(axis=1)
        order = np.argsort(-ratios)
        counts = np.ones(len(order)) if sensing.repeats is None else sensing.repeats[order]
        d = ratios[order] @ np.diff(np.minimum(counts.cumsum(), self._most or np.inf), prepend=0)
        return float(1 / (1 + np.sqrt(d) + d))

    @property
    def tails(self) -> list[Floats]:
        """In each of these, entry `q` is a lower bound on the value of any `q` readings."""
        target, found = self.target, []
        if (spectrum := target.spectrum()) is not None:
            # A subspace's eigenvalues are below the prior's, so only `unseen` needs the discount.
            tails = tails_of(spectrum)
            found.append(np.maximum(tails, self.discount * (target.unseen + tails)))
        if isinstance(target, PriorTails):
            found.append(target.prior_tails())
        return found


class VarianceSelection(ReadingSelection):
    objective: VarianceObjective

    def compute_value(self) -> float:
        target = self.objective.target
        if not len(self.rows):
            return target.total
        L, kept = self.factor
        whitening = np.zeros((len(kept), self.noise.size))
        if len(kept):
            whitening[:, kept] = lapack().dtrtri(L, lower=1)[0]
        return max(target.total - target.explained(self.sites, whitening), 0.0)

    def error_scale(self, value: float) -> float:
        return abs(value)

    def gains(self, rows: Rows, spread: Floats, worth: Floats | None) -> Floats:
        assert worth is not None
        if spread.shape[1] == 1:
            gains = worth[:, 0, 0] / spread[:, 0, 0]
        else:
            gains = np.linalg.solve(spread, worth).trace(axis1=1, axis2=2)
        return gains.clip(0, self.objective.target.total)

    def _exact_worth(self, rows: Rows) -> Floats | None:
        state, sites = self.state, self.objective.sensing.sites[rows]
        return self.objective.target.worth(state.sites, state.A, sites)

    def _round_off(self) -> Floats:
        """Of the worth of each site's readings, which is a difference of far larger terms."""
        state = self.state
        sizes = np.sqrt(self.objective.target.diagonal().diagonal(axis1=1, axis2=2).clip(0))
        regressed = sizes[state.sites].ravel() @ np.abs(state.A)
        return _ROUND_OFF * (sizes + regressed.reshape(sizes.shape)) ** 2

    def _gain_bracket(self, rows: Rows, gains: Floats) -> tuple[Floats, Floats]:
        """The least and the most that `rows` can truly gain, where the search sees `gains`."""
        objective, state = self.objective, self.state
        target, sites = objective.target, objective.sensing.sites[rows]
        spread = self.noisy_spread(rows).diagonal(axis1=1, axis2=2)
        if target.bracketed:
            low, high = target.worth_bracket(state.sites, state.A)
            return low[sites] / spread[:, 0], high[sites] / spread[:, 0]
        if target.sketched:
            return np.zeros(len(rows)), np.full(len(rows), np.inf)
        if objective.depth > 1 and objective.differentiable:  # the least eigenvalue may be as low
            spread = objective.sensing.noise[rows]
        slack = (self._round_off()[sites] / spread).sum(axis=1)
        return gains - slack, gains + slack

    def sharpened(self, rows: Rows, gains: Floats, costs: Floats | float | None) -> Floats:
        if costs is not None and not self.objective.exact_steps:
            return gains
        low, high = self._gain_bracket(rows, gains)
        doubtful = high - low > _EXACT * self.value
        gains = np.where(doubtful, low, gains.clip(low, high))
        # The most promising go first, since their true gains may rule out the rest.
        for count in (_LEADERS, len(rows)) if costs is not None else (len(rows),):
            if costs is not None:
                doubtful &= high / costs >= (gains / costs).max()
            if not len(some := np.flatnonzero(doubtful)):
                break
            some = some[top((high / (1.0 if costs is None else costs))[some], count)]
            if (worth := self._exact_worth(rows[some])) is None:
                gains[some] = (low[some] + high[some]) / 2
            else:
                gains[some] = self.gains(rows[some], self.noisy_spread(rows[some]), worth)
            doubtful[some] = False
        return gains

    def doubt(self) -> str | None:
        target = self.objective.target
        lost = self.value < _TRUSTED * target.round_off * target.total
        if (other := super().doubt()) or not (lost and self.noise.all()):
            return other
        return (
            "the variance that remains is lost in the round-off of the prior's; check "
            "noise_variance, or use InformationGain, which takes no such difference"
        )

    def sensitivity(self, rows: Rows | None = None, smoothing: float = 0.0) -> Floats:
        """With a sketched target, it is exact only if no `smoothing` is asked for."""
        objective = self.objective
        rows = np.arange(objective.count) if rows is None else rows
        exact = objective.target.sketched and not smoothing
        worth = self._exact_worth(rows) if exact else self.innovations(rows)[1]
        assert worth is not None
        return (worth.diagonal(axis1=1, axis2=2).clip(0) / objective.sensing.noise[rows]).sum(
            axis=1
        )

    def _sensitivity_and_slack(self) -> tuple[Floats, Floats]:
        """Of all rows, with the round-off that each sensitivity may have."""
        sensing, sensitivity = self.objective.sensing, self.sensitivity()
        slack = (self._round_off()[sensing.sites] / sensing.noise).sum(axis=1)
        slight = slack.max() * len(self.rows) <= _SLIGHT * self.value
        if slight or (worth := self._exact_worth(np.arange(len(slack)))) is None:
            return sensitivity, slack
        return (worth.diagonal(axis1=1, axis2=2) / sensing.noise).sum(axis=1), 0 * slack

    def tangents(self, integral: bool) -> list[Tangent]:
        objective, target, tangents = self.objective, self.objective.target, []
        for tails in objective.tails if integral else ():
            readings = np.full(objective.count, float(objective.depth))
            tangents.append(Tangent.of_coefficients(partial(_tail, tails), 0.0, readings))
        if objective.differentiable and not target.sketched and not self.value:
            tangents.append(Tangent.linear(0.0, np.zeros(objective.count)))  # none is negative
        elif objective.differentiable and not target.sketched:
            value, state = self.value, self.state
            if not objective.exact:  # the value of the model that the search sees
                assert state.T is not None
                value = target.total - float(np.linalg.solve(state.Q, state.T).trace())
            sensitivity, slack = self._sensitivity_and_slack()
            weights = np.ones(len(self.rows)) if self.weights is None else self.weights
            # Round-off is taken in the direction that weakens the bound.
            level = float((sensitivity - slack).clip(0)[self.rows] @ weights)
            hyperbola = partial(_hyperbola, value, objective.discount)
            coefficients = sensitivity + slack
            tangents.append(Tangent.of_coefficients(hyperbola, value - level, coefficients, level))
        return tangents


def _tail(tails: Floats, readings: Floats) -> Floats:
    """So many readings can at best remove that many of the largest eigenvalues of ``W P``."""
    return tails[np.clip(np.asarray(readings) + 1e-6, 0, len(tails) - 1).astype(int)]


def _hyperbola(value: float, discount: float, level: Floats) -> Floats:
    """The tangent of ``1 / variance``, which is concave in the weights."""
    return discount * value * (value / np.maximum(level, 1e-100 * value))
