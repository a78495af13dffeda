"""A design's Kalman filter, made on a reduced model and then run on the full one."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats
from ..engines.blocks import BlockEngine
from ..engines.kalman import KalmanEngine
from ..information import CorrelatedInformation, Information
from ..information.blocks import BlockInformation
from ..linalg.cholesky import rows_of
from ..objectives.matrix import MatrixObjective
from ..spaces import Layout
from ..systems.reduced import ReducedSystem
from ..systems.statespace import quadratic_form

if TYPE_CHECKING:
    from .problem import Problem


def full_trace(problem: Problem, layout: Layout) -> float | None:
    """The weighted error of the design's filter on the system that was reduced unasked.

    It is None if there is no such filter, or if its readings of the full state are not known, as
    for a user's own sensor model.
    """
    objective, offer = problem.objective, problem.offer
    if not (problem.criterion.scores_filter and isinstance(objective, MatrixObjective)):
        return None
    if offer.observation is None or offer.stages > 1 or not len(layout.rows):
        return None
    engine, whole = objective.engine, offer.information
    chol = objective.cholesky(layout.rows, layout.weights)
    engines, chols = [engine], [chol]
    if isinstance(engine, BlockEngine):
        engines, chols = list(engine.engines), engine.blocks_of(chol)
    parts = whole.parts if isinstance(whole, BlockInformation) else [whole]
    values = []
    for system, own, part, chol in zip(problem.model.scenario_systems, engines, parts, chols):
        if not isinstance(system, ReducedSystem) or system.approximation is None:
            values.append(own.value(chol))
            continue
        whitening, known = _whitening(problem, part, layout), _prior_rows(problem, system)
        read = partial(_read, problem, system, layout, whitening, known)
        rows = read(system.basis)
        information = np.square(rows).sum(axis=0), chol.matrix.diagonal()
        if not isinstance(own, KalmanEngine) or not np.allclose(*information, rtol=1e-6, atol=0):
            return None
        gain, weight = own.filter(chol).after @ rows.T, getattr(problem.criterion, "weight", None)
        values.append(system.error_in_full(gain, read, weight, own.predicted))
    shares = problem.model.scenario_shares
    value = float(np.max(values) if shares is None else shares @ values)
    return None if np.isnan(value) else value


def _whitening(problem: Problem, information: Information, layout: Layout) -> Floats:
    """The matrix that gives the design's readings independent noise of unit variance."""
    rows = layout.rows
    if isinstance(information, CorrelatedInformation):
        root = rows_of(information.correlation(rows[:, None], rows))
        return np.linalg.pinv(root.T) * information.gain[rows]
    return np.diag(np.sqrt(layout.full_weights / problem.offer.variance[rows]))


def _prior_rows(problem: Problem, system: ReducedSystem) -> Floats:
    """The readings of the full state, with unit noise, by which the filter uses its prior."""
    prior, basis = problem.asked["prior"], system.basis
    if prior is None or np.shape(prior)[:1] not in ((), basis.shape[:1]):
        return np.empty((0, len(basis)))
    weighed = quadratic_form(prior, "prior", len(basis)) @ basis
    sizes = np.sqrt(np.einsum("ij,ij->j", basis, weighed)).clip(1e-150)
    root = rows_of(basis.T @ weighed)
    return np.linalg.pinv((root / sizes).T) @ (weighed / sizes).T


def _read(
    problem: Problem,
    system: ReducedSystem,
    layout: Layout,
    whitening: Floats,
    known: Floats,
    states: Floats,
) -> Floats:
    """The design's whitened readings of each column of full `states`, and then the prior's."""
    full, offer = system.before_reduction()[0].linear_dynamics(), problem.offer
    assert full is not None and offer.observation is not None
    readings = full.read_states(offer.observation, states)[layout.rows % offer.n_sites]
    return np.vstack([whitening @ readings, known @ states])
