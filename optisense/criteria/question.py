"""What a criterion is applied to, and the prior as the criteria need it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..information import Information
from ..information.readings import ReadingInformation
from ..linalg.blocks import block_diagonal
from ..linalg.cholesky import Cholesky, rows_of
from ..sensors.candidates import Candidates
from ..systems.base import System


@dataclass(frozen=True, eq=False)
class Member:
    """One scenario.

    Attributes:
        prior: The user's, as a dense information matrix. None if there is none, or if `system`
            holds it as a covariance.
    """

    system: System
    information: Information
    prior: Floats | None

    def has_prior(self) -> bool:
        held = isinstance(self.information, ReadingInformation) or self.prior is not None
        return held or self.system.own_prior() is not None

    def prior_factor(self) -> Floats:
        """Rows `Z` for which ``Z'Z`` is the prior information."""
        if self.prior is not None:
            return rows_of(self.prior)
        if (covariance := self.system.own_prior()) is None:
            return np.empty((0, self.information.size))
        if (chol := Cholesky.of_matrix(covariance)).singular:
            raise InvalidInputError(
                f"the covariance of this {self.system.name} is singular, so it has no information "
                "matrix for this criterion; use PosteriorVariance or InformationGain"
            )
        return chol.inverse.T

    def covariance_factor(self) -> Floats | None:
        """`L` for which ``L L'`` is the prior covariance. None if some variance is infinite."""
        if self.prior is None:
            covariance = self.system.own_prior()
            return None if covariance is None else rows_of(covariance).T
        diagonal = self.prior.diagonal()
        if diagonal.all() and np.count_nonzero(self.prior) == len(diagonal):
            return np.diag(diagonal**-0.5)
        chol = Cholesky.of_matrix(self.prior)
        return None if chol.singular else chol.inverse


@dataclass(frozen=True, eq=False)
class Question:
    """The model that is computed with, its scenarios, and the candidates of all of them.

    Attributes:
        n_rows: How many rows a design has, if that is fixed.
    """

    model: System
    estimate: str
    offer: Candidates
    members: list[Member]
    n_rows: int | None

    @property
    def sizes(self) -> list[int]:
        """The number of unknowns in each scenario."""
        return [member.information.size for member in self.members]

    def prior_factor(self) -> Floats:
        """Rows `Z` for which ``Z'Z`` is the prior information of all scenarios."""
        return block_diagonal([member.prior_factor() for member in self.members])

    def reported(self, rows: Rows, weights: Floats | None = None) -> Floats:
        """A design's `information`: `M`, or for a Gaussian model the covariance of its readings."""
        blocks = []
        for member in self.members:
            if isinstance(information := member.information, ReadingInformation):
                blocks.append(information.reported(rows, weights))
                continue
            Z = information.stack(rows, weights) if len(rows) else np.empty((0, information.size))
            blocks.append(Z.T @ Z if member.prior is None else member.prior + Z.T @ Z)
        return block_diagonal(blocks)
