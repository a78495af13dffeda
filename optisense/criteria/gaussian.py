"""Criteria for an unknown with a Gaussian prior.

See Krause, Singh and Guestrin, "Near-Optimal Sensor Placements in Gaussian Processes", Journal of
Machine Learning Research, 2008.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._checks import check_memory, semidefinite
from .._types import Floats
from ..engines.affine import AffineEngine
from ..engines.base import Engine
from ..engines.determinant import DeterminantEngine
from ..engines.variance import PredictionEngine
from ..errors import InvalidInputError
from ..gaussian.factored import FactoredReadings
from ..gaussian.readings import MatrixGram
from ..information.readings import ReadingInformation
from ..linalg.cholesky import lapack, rows_of, triangle
from ..objectives import Objective
from ..objectives.combined import CombinedObjective
from ..objectives.reading_volume import VolumeObjective
from ..objectives.readings import Presentation, Sensing
from ..systems.gaussian import GaussianModel
from ..systems.lti import LTISystem
from ..systems.observation import ObservationOperator, expanded
from ..systems.weights import site_weights
from . import forms
from .base import Criterion, checked_efficiency
from .question import Member, Question

_MOST_MUTUAL = 12_000  # readings, whose whole covariance `MutualInformation` inverts


class BayesianCriterion(Criterion):
    """A criterion that has no meaning without a prior."""

    convex = True
    on_readings = "always"

    def value(self, M: np.ndarray) -> float:
        """Not defined on a matrix alone, since it needs the prior: use `Problem.evaluate`."""
        raise InvalidInputError(
            f"{self.name} depends on the system and its prior, and not on M alone; "
            "use Problem(...).evaluate(indices)"
        )

    def _covariance_factor(self, member: Member) -> Floats:
        """`L`, for a dense system with the prior covariance ``L L'``."""
        if not member.has_prior():
            raise InvalidInputError(
                f"{self.name} needs a prior, and this {member.system.name} has none; "
                "give prior=, or use a GaussianField"
            )
        if (L := member.covariance_factor()) is None:
            raise InvalidInputError(
                f"{self.name} needs a prior on every unknown, but this one is singular; "
                "add a small multiple of the identity to it"
            )
        return L

    def _efficiency(self, question: Question) -> forms.Efficiency:
        return partial(checked_efficiency, self, min(question.sizes))

    def _dense(
        self,
        question: Question,
        goal: forms.Gain | forms.Variance,
        L: Floats,
        engines: list[Engine],
    ) -> Objective:
        efficiency = self._efficiency(question)
        matrix = partial(forms.matrix_objective, question, engines, efficiency)
        singular = L.shape[1] < len(L) and len(engines) == 1
        if singular or forms.covariance_is_cheaper(question):
            return forms.dense_objective(question, goal, L, matrix, efficiency)
        return matrix()


@dataclass(frozen=True, eq=False)
class PosteriorVariance(BayesianCriterion):
    """The mean posterior variance of the field: by area on a mesh or a globe, and else by site.

    On a system that is no field itself, the field is what the sites would read without noise.
    On a sparse `LTISystem` of over 2,000 states it is the state, and a warning says so.

    Args:
        weight: How much each place counts in the mean: a number or truth value for each site, or a
            function of `x`, shaped ``(dim, n)``. A mask gives the mean over a region of interest.
            An `LTISystem` also takes a number for each state, or a matrix `W` for ``trace(W P)``.

    Examples:
        One reading with unit noise halves a unit variance, and leaves the other site alone.

        >>> import numpy as np
        >>> import optisense as osn
        >>> system = osn.Regression(np.eye(2))
        >>> round(osn.select(system, 1, criterion=osn.PosteriorVariance(), prior=1).value, 6)
        0.75
    """

    weight: Any = None

    def make_objective(self, question: Question) -> Objective:
        members = question.members
        if isinstance(members[0].information, ReadingInformation):
            models = [
                member.system for member in members if isinstance(member.system, GaussianModel)
            ]
            goals = [forms.Variance(model.mean_weight(self.weight)) for model in models]
            return forms.gaussian_objective(question, goals, self._efficiency(question))
        factors = [self._covariance_factor(member) for member in members]
        rows = [self._field(member, question.estimate) for member in members]
        engines: list[Engine] = [PredictionEngine(own) for own in rows]
        return self._dense(question, forms.Variance(rows[0]), factors[0], engines)

    def _field(self, member: Member, estimate: str) -> Floats:
        """Rows `K` for which ``trace(K P K')`` is the mean variance of the field."""
        system = member.system
        # The unknown initial state is itself a field, which the sites read at once.
        at_once = estimate == "initial_state" and "state" in system.estimates
        Z = expanded(
            system.observed_factors("state" if at_once else estimate, ObservationOperator())
        )
        sites, size, shape = len(Z), Z.shape[2], np.shape(self.weight)
        about_states = isinstance(system, LTISystem)
        if about_states and shape == (size, size) and size**2 != sites:
            rows = rows_of(semidefinite(self.weight, "weight", size))
        elif about_states and shape == (size,) and size not in (1, sites):
            rows = np.diag(np.sqrt(site_weights(system, size, self.weight)))
        else:
            rows = Z * np.sqrt(site_weights(system, sites, self.weight))[:, None, None]
        if not (rows := rows.reshape(-1, size)).any():
            raise InvalidInputError(
                "the field does not depend on the unknowns where weight is positive, "
                "so every design would score 0"
            )
        return triangle(rows) if len(rows) > Z.shape[2] else rows


@dataclass(frozen=True)
class InformationGain(BayesianCriterion):
    """``-1/2 log det(I + K_SS)``: minus the expected information gain, in nats.

    `K` is the covariance of the readings in units of their noise. The efficiency is the share of
    the best possible gain.

    Examples:
        >>> import numpy as np
        >>> import optisense as osn
        >>> system = osn.Regression([[1], [3]])
        >>> design = osn.select(system, 1, criterion=osn.InformationGain(), prior=1)
        >>> bool(np.isclose(design.value, -np.log(1 + 3**2) / 2))
        True
    """

    def efficiency_of(self, value: float, bound: float, size: int) -> float | None:
        """The gain over the most that any design can gain."""
        return min(max(value / bound, 0.0), 1.0) if bound < 0 else 1.0

    def make_objective(self, question: Question) -> Objective:
        members, goal = question.members, forms.Gain(0.5)
        if isinstance(members[0].information, ReadingInformation):
            goals = [goal] * len(members)
            return forms.gaussian_objective(question, goals, self._efficiency(question))
        factors = [self._covariance_factor(member) for member in members]
        # Half of `-log det M`, less its value with the prior alone.
        engines: list[Engine] = [
            AffineEngine(DeterminantEngine(), 0.5, -np.log(np.abs(triangle(L).diagonal())).sum())
            for L in factors
        ]
        return self._dense(question, goal, factors[0], engines)


class ReadingCriterion(BayesianCriterion):
    """A criterion of the readings' own distribution, which a further sensor may raise."""

    convex = monotone = False

    def make_objective(self, question: Question) -> Objective:
        if question.offer.kind != "subset":
            raise InvalidInputError(
                f"{self.name} scores whole sensors; use point or patch sensors, or InformationGain"
            )
        shown = Presentation(self._efficiency(question), question.reported)
        parts = [self._part(self._sensing(question, member), shown) for member in question.members]
        return forms.over_scenarios(question, parts, shown)

    def _part(self, sensing: Sensing, shown: Presentation) -> Objective:
        return VolumeObjective(sensing, shown, relative=False)

    def _sensing(self, question: Question, member: Member) -> Sensing:
        information = member.information
        if isinstance(information, ReadingInformation):
            return forms.sensing_of(information)
        L = self._covariance_factor(member)
        noise = question.offer.variance.reshape(information.count, -1)
        if not information.additive or information.depth != noise.shape[1]:
            raise InvalidInputError(
                f"{self.name} needs the readings themselves, and this {member.system.name} has "
                "only their information; use InformationGain, or a GaussianField"
            )
        white = forms.as_readings(member, L).readings
        assert isinstance(white, FactoredReadings)
        readings = FactoredReadings(white.F * np.sqrt(noise)[:, :, None], L)
        return Sensing(readings, np.arange(information.count), noise)


@dataclass(frozen=True)
class Entropy(ReadingCriterion):
    """``-log det`` of the covariance of the chosen readings, noise included.

    This is maximum-entropy sampling, and ``noise_variance=0`` is allowed. The value has no scale
    for an efficiency, so compare it with the bound.
    """

    def efficiency_of(self, value: float, bound: float, size: int) -> float | None:
        """None, since the value moves with the units of the readings."""
        return None


@dataclass(frozen=True)
class MutualInformation(ReadingCriterion):
    """Minus the mutual information between the chosen candidates and all others, in nats.

    ``noise_variance=0`` is allowed, if the covariance of all candidates is then regular.
    """

    efficiency_of = InformationGain.efficiency_of

    def _part(self, sensing: Sensing, shown: Presentation) -> Objective:
        gram, size = sensing.gram, sensing.noise.size
        if len(sensing.sites) > gram.count:
            raise InvalidInputError(f"{self.name} needs one grade of sensor; use compare_grades")
        if size > _MOST_MUTUAL:
            raise InvalidInputError(
                f"{self.name} inverts the covariance of all {size:,} readings, and its limit is "
                f"{_MOST_MUTUAL:,}; offer fewer candidates with points=, or use PosteriorVariance"
            )
        check_memory(
            24 * size**2, f"the covariance of all {size:,} readings", "offer fewer candidates"
        )
        S = gram.block(sensing.sites) + np.diag(sensing.noise.ravel())
        L, failed = lapack().dpotrf(S, lower=1)
        inverse = S if failed else lapack().dpotri(L, lower=1, overwrite_c=1)[0]
        if failed or (inverse.diagonal() * S.diagonal()).max() > 1e12:
            raise InvalidInputError(
                f"{self.name} is infinite, since some candidates' readings determine others: "
                "their covariance is singular; give a positive noise_variance"
            )
        inverse += np.tril(inverse, -1).T
        # By Schur's complement, the other candidates' entropy is that of all plus this one's.
        rest = dataclasses.replace(
            sensing, gram=MatrixGram(inverse, gram.depth), noise=0 * sensing.noise, neglected=None
        )
        parts = [VolumeObjective(part, shown, relative=False) for part in (sensing, rest)]
        return CombinedObjective(parts, np.full(2, 0.5), shown, monotone=False)
