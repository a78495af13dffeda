"""The steady state of one Kalman filter, and whether its digits can be trusted."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._types import Floats
from ..linalg.batches import symmetric
from ..linalg.kleinman import FactoredFilter, factored_filter
from ..linalg.riccati import FilterModel

STRAINED = 1e6  # the strain from which the Riccati equation may keep fewer than nine digits
TRUSTED = 1e-6  # the relative error above which a value has lost its digits
_CLOSE = 1e-8  # a Newton step of this relative size leaves round-off alone


class Filter:
    """The steady state for the information ``M = R'R``.

    `before` and `after` are the covariances before and after a reading, which agree in continuous
    time, and `loop` carries the error of `after` forward. Where the Riccati equation is `strained`,
    they come from the slower `factored` solution, if there is one.
    """

    def __init__(self, model: FilterModel, R: Floats) -> None:
        self.model, self.M = model, R.T @ R
        self.factored: FactoredFilter | None = None
        self._adjoints: dict[bool, Floats] = {}
        self._double()
        if self.strained and not model.unseen(R):
            self._factor(R)

    def _double(self) -> None:
        model, M = self.model, self.M
        rough = model.covariances(M[None])[0]
        self.before = self._refined(rough)
        # Where a growing mode is all but unseen, round-off can leave a matrix that is no
        # covariance.
        scaled = self.before / model.squares
        self.exists = bool(
            np.isfinite(scaled).all() and scaled.diagonal().min() >= -1e-6 * np.abs(scaled).max()
        )
        self.shift = None if model.discrete else model.shift(M)
        self.update: Floats = np.eye(len(M))
        if model.discrete and self.exists:
            self.update = model.update(self.before[None], M)[0]
        self.after = symmetric(self.update @ self.before)
        self.exists = self.exists and bool(np.isfinite(self.after).all())
        if self.exists and not model.stable:
            self.exists = bool(model.growth(np.linalg.eigvals(self.loop)).max() < 1e-6)
        size = scaled.trace()
        lost = not self.exists or abs((rough / model.squares).trace() - size) > TRUSTED * size
        strain = model.strain(M[None], self.before[None])[0]
        self.strained = bool(strain > STRAINED or (lost and model.Q.any()))

    def _refined(self, rough: Floats) -> Floats:
        """One Newton step if that is tiny, and otherwise a second solution that starts here."""
        step, squares = self.model.correction(self.M, rough), self.model.squares
        if np.abs(step / squares).trace() <= _CLOSE * (rough / squares).trace():
            return rough + step
        refined = self.model.covariances(self.M[None], rough[None])[0]
        return refined if np.isfinite(refined).all() and (refined / squares).trace() >= 0 else rough

    def _factor(self, R: Floats) -> None:
        self.factored = found = factored_filter(self.model, R)
        if found is not None:
            units = self.model.units
            back = np.linalg.inv(found.axes / units[:, None]) / units
            before, after = found.axes @ found.before, found.axes @ found.after
            self.exists, self.before, self.after = True, before @ before.T, after @ after.T
            self.update = found.axes @ found.update @ back
            self.loop = found.axes @ found.loop @ back

    @property
    def unsettled(self) -> bool:
        """Whether Newton's method stopped short, so that the trace is only that of some filter."""
        return self.factored is not None and self.factored.change > TRUSTED

    def trace(self, predicted: bool) -> float:
        """The weighted error before or after a reading; infinite if there is no steady state."""
        if self.factored:
            return self.factored.trace(predicted)
        if not self.exists:
            return np.inf
        return float(np.vdot(self.model.W, self.before if predicted else self.after))

    def adjoint(self, predicted: bool) -> Floats:
        """`Lambda`, which weighs a change of the covariance by all of its later effects."""
        if predicted not in self._adjoints:
            A, W = self.model.A, self.model.W
            weight = A.T @ W @ A if predicted else W
            adjoint = self.model.lyapunov(self.loop, weight, self.shift, adjoint=True)
            self._adjoints[predicted] = symmetric(adjoint)
        return self._adjoints[predicted]

    def spread(self) -> tuple[Floats, Floats]:
        """A factor of `before` and its left inverse, without the directions that noise misses."""
        units = self.model.units
        levels, axes = np.linalg.eigh(self.before / self.model.squares)
        kept = levels > 1e-9 * levels[-1]
        axes, deviations = axes[:, kept], np.sqrt(levels[kept])
        return units[:, None] * axes * deviations, (axes / deviations).T / units

    @cached_property
    def loop(self) -> Floats:
        if self.model.discrete:
            return self.update @ self.model.A
        return self.model.A - self.after @ self.M
