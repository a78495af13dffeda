"""The two forms of a Bayesian criterion, and the choice between them.

The matrix form works over the unknowns, and the covariance form over the chosen readings. Their
values are the same, and whichever has the smaller matrices is taken.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from .._sizes import SIZES
from .._types import Floats
from ..engines.affine import AffineEngine
from ..engines.base import Engine
from ..engines.blocks import BlockEngine
from ..engines.determinant import DeterminantEngine
from ..engines.variance import PredictionEngine
from ..errors import InvalidInputError
from ..gaussian.factored import FactoredReadings
from ..gaussian.readings import Weight, weighted
from ..information import information_of
from ..information.readings import ReadingInformation, SharedNoise
from ..linalg.cholesky import rows_of, times
from ..objectives import Objective
from ..objectives.combined import CombinedObjective
from ..objectives.matrix import MatrixObjective
from ..objectives.reading_variance import VarianceObjective
from ..objectives.reading_volume import VolumeObjective
from ..objectives.readings import Presentation, Sensing
from .question import Member, Question

Efficiency = Callable[[float, float], float | None]

# The most multiplications in one pass of the matrix form's relaxation over deep candidates.
_RELAXATION_WORK = 1e9
# The total signal of the readings that are dropped, against the noise and the sensor's signal.
_FAINT = 1e-12
_MOST_SIGNAL = 1e8  # the signal-to-noise ratio beyond which the matrix form keeps more digits


@dataclass(frozen=True, eq=False)
class Gain:
    """``shift - scale log det(I + K_SS)``, with `K` in units of the noise."""

    scale: float
    shift: float = 0.0


@dataclass(frozen=True, eq=False)
class Variance:
    """The weighted posterior variance. `weight` is `W`; on a dense system, rows `K` of ``K'K``."""

    weight: Weight


def covariance_is_cheaper(question: Question) -> bool:
    """Whether a dense system has so many more unknowns than chosen readings."""
    information = question.members[0].information
    if len(question.members) > 1 or question.offer.kind != "subset" or not information.additive:
        return False
    readings = (question.n_rows or 10) * information.depth
    room = information.count * information.depth * information.size <= SIZES.covariance_form_entries
    return room and information.size > max(SIZES.matrix_form_unknowns, readings)


def cheaper_factor(question: Question) -> Floats | None:
    """The factor of a dense system's regular prior covariance, if that form is the cheaper."""
    member = question.members[0]
    if member.prior is None or not covariance_is_cheaper(question):
        return None
    return member.covariance_factor()


def as_readings(
    member: Member, L: Floats, lift: Floats | None = None, shorten: bool = False
) -> ReadingInformation:
    """A dense system's candidates under the prior covariance ``L L'``, with noise of variance 1."""
    information = member.information
    rows = np.arange(information.count)
    F = information.factors(rows)
    independent = L.shape[0] == L.shape[1] == np.count_nonzero(L) and L.diagonal().all()
    F = F * L.diagonal() if independent else times(F, L)
    readings = FactoredReadings(_audible(F) if shorten else F, L if lift is None else lift @ L)
    return ReadingInformation(readings, rows, np.ones(len(rows)))


def _audible(F: Floats) -> Floats:
    """Each sensor's principal readings, without those that are round-off beside unit noise."""
    F = np.linalg.eigh(F @ F.transpose(0, 2, 1))[1].transpose(0, 2, 1) @ F  # the faintest first
    signals = np.einsum("ijk,ijk->ij", F, F).cumsum(axis=1)
    depth = (signals > _FAINT * np.minimum(signals[:, -1:], 1.0)).sum(axis=1).max()
    return np.ascontiguousarray(F[:, -max(depth, 1) :])


def sensing_of(information: ReadingInformation) -> Sensing:
    neglected, additive = information.readings.neglected, information.additive
    return Sensing(information.gram, information.sites, information.noise, additive, neglected)


def dense_objective(
    question: Question,
    goal: Gain | Variance,
    L: Floats,
    matrix: Callable[[], Objective],
    efficiency: Efficiency,
    log_order: int | None = None,
) -> Objective:
    """The covariance form of one dense system, unless that would lose digits."""
    member = question.members[0]
    count, depth, size = member.information.count, member.information.depth, len(L)
    lift = goal.weight if isinstance(goal, Variance) else None
    information = as_readings(member, L, lift, shorten=depth > SIZES.untruncated_readings)
    singular = L.shape[1] < len(L)
    if information.readings.diagonal().max() > _MOST_SIGNAL and not singular:
        return matrix()
    if isinstance(goal, Variance):
        goal = Variance(np.ones(len(goal.weight)))
    affordable = depth <= SIZES.untruncated_readings or count * depth * size**2 <= _RELAXATION_WORK
    relaxes = size <= SIZES.matrix_relaxation_unknowns and affordable and not singular
    shown = Presentation(
        efficiency, question.reported, None if singular else matrix, relaxes, log_order
    )
    return _on_readings(information, goal, shown, question)


def gaussian_objective(
    question: Question,
    goals: Sequence[Gain | Variance],
    efficiency: Efficiency,
    log_order: int | None = None,
) -> Objective:
    """The covariance form, with a goal for each scenario of a Gaussian model."""
    reference = partial(_reference, question, goals, efficiency, log_order)
    shown = Presentation(efficiency, question.reported, None, False, log_order, reference)
    parts = []
    for member, goal in zip(question.members, goals):
        information = member.information
        assert isinstance(information, ReadingInformation)
        matrix = partial(_latent_form, information, goal, efficiency)
        parts.append(_on_readings(information, goal, replace(shown, matrix=matrix), question))
    return over_scenarios(question, parts, shown)


def _reference(
    question: Question,
    goals: Sequence[Gain | Variance],
    efficiency: Efficiency,
    log_order: int | None,
    count: int,
) -> Objective | None:
    """`gaussian_objective` on more exact readings, if a design of `count` rows can afford them."""
    members = []
    for member in question.members:
        own = cast(ReadingInformation, member.information)
        if (readings := own.readings.reference(count)) is None:
            return None
        information = ReadingInformation(readings, own.sites, own.noise[:, 0], own.shared)
        members.append(replace(member, information=information))
    return gaussian_objective(replace(question, members=members), goals, efficiency, log_order)


def over_scenarios(question: Question, parts: list[Objective], shown: Presentation) -> Objective:
    if len(parts) == 1:
        return parts[0]
    return CombinedObjective(parts, question.model.scenario_shares, shown, parts[0].monotone)


def matrix_objective(
    question: Question, engines: list[Engine], efficiency: Efficiency
) -> MatrixObjective:
    """The matrix form, with an engine for each scenario."""
    shares = question.model.scenario_shares
    engine = BlockEngine(engines, question.sizes, shares) if engines[1:] else engines[0]
    return MatrixObjective(question.offer.information, engine, question.prior_factor(), efficiency)


def _on_readings(
    information: ReadingInformation, goal: Gain | Variance, shown: Presentation, question: Question
) -> Objective:
    sensing = replace(sensing_of(information), repeats=question.offer.repeats)
    most = question.n_rows
    if isinstance(goal, Variance):
        return VarianceObjective(sensing, shown, information.readings.target(goal.weight), most)
    if information.shared is None:
        if not information.noise.all():
            raise InvalidInputError(
                "a sensor without noise gains infinite information; give a positive "
                "noise_variance, or use Entropy or PosteriorVariance"
            )
        return VolumeObjective(sensing, shown, True, goal.scale, goal.shift)
    # The gain is the entropy of the readings less that of their noise.
    noise = SharedNoise(information.shared, information.count, information.depth)
    alone = Sensing(noise, information.sites, information.noise, additive=False)
    parts = [VolumeObjective(part, shown, relative=False) for part in (sensing, alone)]
    return CombinedObjective(parts, goal.scale * np.array([1, -1]), shown, True, goal.shift)


def _latent_form(
    information: ReadingInformation, goal: Gain | Variance, efficiency: Efficiency
) -> MatrixObjective | None:
    """The matrix form in the standard normal variables behind the readings, if they are few."""
    readings = information.readings
    if not information.noise.all() or readings.neglected is not None:
        return None
    if (latent := readings.latent()) is None:
        return None
    F, lift = latent
    if isinstance(goal, Gain):
        engine = AffineEngine(DeterminantEngine(), goal.scale, goal.shift)
    else:
        inner = weighted(goal.weight, lift.T) @ lift
        unseen = max(readings.target(goal.weight).total - float(inner.trace()), 0.0)
        engine = AffineEngine(PredictionEngine(rows_of(inner)), 1.0, unseen)
    dense = information_of(F[information.sites], information.noise)
    return MatrixObjective(dense, engine, np.eye(F.shape[2]), efficiency)
