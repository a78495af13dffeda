"""Why a design's value is infinite, and what would help."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from ..engines.base import Engine
from ..engines.blocks import BlockEngine
from ..engines.goal import NEGLIGIBLE
from ..linalg.cholesky import Cholesky
from ..sensors.base import Candidates
from ..systems.parametric import ParametricModel
from ..systems.regression import Regression
from .resolution import resolved

if TYPE_CHECKING:
    from .problem import Problem
    from .scoring import Scoring

_INVOLVED = 1e-6  # a smaller entry of the projector on the unseen directions is round-off
_MOST_NAMES = 8


def diagnosis(problem: Scoring, chol: Cholesky) -> str:
    """The status of a design of infinite value, whose information is `chol`.

    Where all candidates together would do, the criterion says what this design lacks. Otherwise no layout
    can succeed, and the status says why.
    """
    problem = cast("Problem", problem)  # its only subclass
    objective = problem.objective
    engine = objective.engine
    whole = resolved(problem, objective.cholesky_of(_all(problem.offer)), _all)
    blocks = [(engine, whole)]
    if isinstance(engine, BlockEngine):
        blocks = list(zip(engine.engines, engine.blocks_of(whole)))
    for i, (own, part) in enumerate(blocks):
        if part.singular and own.value(part) == np.inf:
            where = f"in scenario {i}, " if len(blocks) > 1 else ""
            return f"singular: {where}{_hopeless(problem, i, own, part)}"
    return engine.diagnosis(chol)


def _all(candidates: Candidates) -> np.ndarray:
    """A factor of the information of all candidates together."""
    return candidates.information.average * candidates.information.count**0.5


def _hopeless(problem: Problem, scenario: int, engine: Engine, whole: Cholesky) -> str:
    """The cause and the remedy, where even the information `whole` of all candidates falls short."""
    system = problem.model.scenario_systems[scenario]
    cause = engine.diagnosis(whole).partition(": ")[2].partition("; ")[0]
    if problem.criterion.scores_filter:
        cause = cause.replace("no chosen sensor", "no candidate")
        return f"{cause}; no layout of these candidates will do, so offer others"
    if problem.estimate != "parameters" and not isinstance(system, Regression):
        return (
            f"even with all candidates {cause}, so more sensors cannot help; "
            "use a prior, a reduced model or other candidates"
        )
    status = _inseparable(engine, whole)
    if isinstance(system, ParametricModel) and system.difference_error is not None:
        status += " (if their effects differ by less than differences resolve, pass jacobian=)"
    return status


def _inseparable(engine: Engine, whole: Cholesky) -> str:
    """Names the groups of parameters that can change together with no effect on any reading."""
    from scipy.linalg import qr
    from scipy.sparse.csgraph import connected_components

    sizes = np.linalg.norm(whole.R, axis=0)
    _, levels, axes = np.linalg.svd(whole.R / np.where(sizes > 0, sizes, 1.0))
    rank = min(int((levels > NEGLIGIBLE * levels[0]).sum()), whole.size - 1)
    unseen = axes[rank:]
    linked = np.abs(unseen.T @ unseen) > _INVOLVED
    labels = connected_components(linked, directed=False)[1]
    involved = linked.any(axis=0)
    asked = involved & engine.needed(whole.size)
    faulty = np.unique(labels[asked if asked.any() else involved])
    groups = [np.flatnonzero(labels == label).tolist() for label in faulty]

    tangled = [_names(group) for group in groups if len(group) > 1]
    causes = [f"{names} cannot be told apart by any candidates" for names in tangled[:1]]
    causes += [f"nor can {names}" for names in tangled[1:_MOST_NAMES]]
    if idle := [group[0] for group in groups if len(group) == 1]:
        causes.append(f"no candidate can see {_names(idle)}")
    # Pivoting picks one parameter for each unseen direction, such that knowing those determines the rest.
    pivots = qr(unseen, mode="r", pivoting=True)[1][: len(unseen)]
    known = sorted(int(j) for j in pivots if labels[j] in faulty)
    them = "it" if len(known) == 1 else "them"
    return (
        f"{', '.join(causes)}, and all candidates together have numerical rank {rank} of {whole.size}; "
        f"hold {_names(known)} fixed in the model, give a prior on {them}, or offer readings of another kind"
    )


def _names(numbers: Sequence[int]) -> str:
    names = [f"theta[{j}]" for j in numbers]
    if len(names) > _MOST_NAMES + 1:
        names[_MOST_NAMES:] = [f"{len(names) - _MOST_NAMES} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
