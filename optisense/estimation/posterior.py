"""A Gaussian field given a layout's readings: kriging, with no matrix over the unknowns."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from .._sizes import SIZES
from .._types import Floats, Mask, Rows
from ..errors import InvalidInputError
from ..gaussian.sites import SiteReadings
from ..information.readings import ReadingInformation
from ..problem import Problem
from ..systems.gaussian import GaussianModel
from ..systems.inversion.model import Inversion

_BATCH = 64


def is_gaussian(problem: Problem) -> bool:
    """Whether the problem is described by the covariance of its readings alone."""
    return isinstance(problem.offer.information, ReadingInformation)


class Posterior:
    """What the sensors in some `rows` of a problem tell about its field.

    A channel is one reading of one sensor. Each sensor's channels are adjacent.

    Attributes:
        noise: The covariance of the channels' noise.
        joint: That of the channels, noise included.
    """

    def __init__(self, problem: Problem, rows: Rows, weights: Floats) -> None:
        information = cast(ReadingInformation, problem.offer.information)
        self.model = cast(GaussianModel, problem.model)
        self.readings, self.sites = information.readings, information.sites[rows]
        self.noise = information.noise_block(rows, weights)
        self.joint = self.noise + (self.readings.block(self.sites) if len(rows) else 0)

    @cached_property
    def cross(self) -> Floats:
        """How each channel covaries with each unknown."""
        if not len(self.sites):
            return np.empty((0, self.model.n_unknowns))
        return self.readings.cross(self.sites)

    @cached_property
    def prior_variance(self) -> Floats:
        return self.readings.prior_variance()

    def whitener(self, present: Mask | None = None) -> Floats:
        """The matrix that takes the channels that are `present` to independent standard normals.

        It has no row for a combination of noise-free readings that the prior already fixes.
        """
        taken = np.arange(len(self.joint)) if present is None else np.flatnonzero(present)
        taken = taken[self.joint.diagonal()[taken] > 0]
        scale = np.sqrt(self.joint.diagonal()[taken])
        levels, axes = np.linalg.eigh(self.joint[np.ix_(taken, taken)] / scale / scale[:, None])
        kept = levels > 10 * np.finfo(float).eps * max(len(taken), levels.max(initial=0))
        whitener = np.zeros((kept.sum(), len(self.joint)))
        whitener[:, taken] = (axes[:, kept] / np.sqrt(levels[kept])).T / scale
        return whitener

    def variance(self, present: Mask | None = None) -> Floats:
        """What remains of each unknown's variance."""
        explained = self.whitener(present) @ self.cross
        return (self.prior_variance - np.einsum("ij,ij->j", explained, explained)).clip(0)

    def covariance(self, unknowns: Rows, present: Mask | None = None) -> Floats:
        """The posterior covariance between some unknowns."""
        if len(unknowns) > SIZES.whole_kernel_sites:
            raise InvalidInputError(
                f"the covariance of {len(unknowns):,} unknowns is too large to form (the limit is "
                f"{SIZES.whole_kernel_sites:,}); use std or field_std"
            )
        explained = self.whitener(present) @ self.cross[:, unknowns]
        return self._prior_block(unknowns) - explained.T @ explained

    def _prior_block(self, unknowns: Rows) -> Floats:
        if isinstance(self.readings, SiteReadings):
            return self.readings.covariance.block(unknowns, unknowns)
        prior, columns = cast(Inversion, self.model).prior, []
        for some in np.split(unknowns, range(_BATCH, len(unknowns), _BATCH)):
            units = np.zeros((prior.size, len(some)))
            units[some, np.arange(len(some))] = 1
            columns.append(prior.times(units)[unknowns])
        block = np.hstack(columns)
        return (block + block.T) / 2
