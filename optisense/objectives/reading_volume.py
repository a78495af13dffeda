"""Objectives that are a log-determinant of the covariance of the chosen readings."""

from __future__ import annotations

import numpy as np

from .._types import Floats, Rows
from .readings import Presentation, ReadingObjective, ReadingSelection, Sensing
from .relaxation import Tangent


class VolumeObjective(ReadingObjective):
    """``shift - scale log det(K_SS + N)``, with ``log det N`` taken off if `relative`.

    It is then ``shift - scale log det(I + K_SS)`` in units of the noise, which no sensor raises.
    """

    def __init__(
        self,
        sensing: Sensing,
        presentation: Presentation,
        relative: bool,
        scale: float = 1.0,
        shift: float = 0.0,
    ) -> None:
        super().__init__(sensing, presentation)
        self.relative, self.scale, self.shift, self.monotone = relative, scale, shift, relative
        if not relative:  # a fraction of a sensor has no entropy
            self.differentiable = self.convex = self.relaxable = False

    @property
    def repeatable(self) -> bool:
        return self.additive and self.relative

    def at(self, rows: Rows, weights: Floats | None = None) -> VolumeSelection:
        return VolumeSelection(self, rows, weights)

    def unit(self, value: float) -> float:
        return super().unit(value) if self.relative else max(abs(value), 1.0)

    def batch_values(self, S: Floats, readings: Rows, noise: Floats) -> Floats:
        return self.shift - self.scale * self.volumes(S, noise)

    def volumes(self, S: Floats, noise: Floats) -> Floats:
        """The log-determinant that counts, for a batch of covariances and their noises."""
        if self.relative:
            S = S / np.sqrt(noise[:, :, None] * noise[:, None])
        if S.shape[1] == 1:
            return np.log(S[:, 0, 0])
        return np.linalg.slogdet(S)[1]


class VolumeSelection(ReadingSelection):
    objective: VolumeObjective

    def compute_value(self) -> float:
        objective, noise = self.objective, self.noise.ravel()
        if not len(self.rows):
            return objective.shift
        L, kept = self.factor
        if len(kept) == len(noise):
            pivots = L.diagonal() ** 2
            volume = np.log(pivots / noise[kept] if objective.relative else pivots).sum()
        elif noise.all():  # round-off has swamped the noise, of which `doubt` tells
            white = objective.gram.block(self.sites) / np.sqrt(np.outer(noise, noise))
            volume = np.log1p(np.linalg.eigvalsh(white).clip(0)).sum()
            volume += 0.0 if objective.relative else np.log(noise).sum()
        else:
            return np.inf
        return float(objective.shift - objective.scale * volume)

    def error_scale(self, value: float) -> float:
        objective = self.objective
        if objective.relative:
            return abs(value - objective.shift)
        return objective.scale * self.noise.size

    def shortfall(self) -> float:
        return float(self.noise.size - len(self.factor[1]))

    def gains(self, rows: Rows, spread: Floats, worth: Floats | None) -> Floats:
        objective = self.objective
        return objective.scale * objective.volumes(spread, objective.sensing.noise[rows])

    def sensitivity(self, rows: Rows | None = None, smoothing: float = 0.0) -> Floats:
        noise = self.objective.sensing.noise
        variances = self.innovations(rows)[0].diagonal(axis1=1, axis2=2).clip(0)
        return self.objective.scale * (variances / (noise if rows is None else noise[rows])).sum(1)

    def tangents(self, integral: bool) -> list[Tangent]:
        objective, everything = self.objective, np.arange(self.objective.count)
        if not objective.additive and objective.relative:
            return []
        # What the search leaves out can add no more than its signal-to-noise ratio.
        slack: Floats | float = 0.0
        if (neglected := objective.sensing.neglected) is not None:
            if not objective.sensing.noise.all():
                return []
            sensing = objective.sensing
            slack = objective.scale * neglected[sensing.sites] / sensing.noise.min(axis=1)
        tangents = []
        if integral:  # Hadamard's inequality: no sensor gains more than it would alone
            alone = objective.at(everything[:0])
            tangents.append(Tangent.linear(alone.value, alone._gains(everything)[0] + slack))
        if not objective.relative or not len(self.rows):
            return tangents
        # The value of the model that the search sees, from the inverse covariance in its state.
        noise = self.state.noise.ravel()
        volume = -np.linalg.slogdet(self.state.Q * np.sqrt(np.outer(noise, noise)))[1]
        value = self.value if objective.exact else objective.shift - objective.scale * volume
        if integral:  # submodularity: a design gains at most what its sensors would add to this one
            tangents.append(Tangent.linear(value, self._gains(everything)[0] + slack))
        sensitivity = self.sensitivity()
        weights = np.ones(len(self.rows)) if self.weights is None else self.weights
        level = float(sensitivity[self.rows] @ weights)
        return [*tangents, Tangent.linear(value + level, sensitivity + slack, level)]

    def diagnosis(self) -> str:
        return (
            f"singular: {self.noise.size} readings without noise have a covariance of rank "
            f"{len(self.factor[1])}; use fewer sensors, or give them a noise_variance"
        )
