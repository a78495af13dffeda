"""Why a design's value is infinite, and what would help."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats
from ..engines.base import Engine
from ..engines.blocks import BlockEngine
from ..engines.goal import NEGLIGIBLE
from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from ..objectives import Selection
from ..objectives.matrix import MatrixObjective, MatrixSelection
from ..outcome import annotated
from ..sensors.candidates import Candidates
from ..systems.parametric import ParametricModel
from ..systems.regression import Regression
from .resolution import resolved

if TYPE_CHECKING:
    from .problem import Problem

_INVOLVED = 1e-6  # a smaller entry of the projector on the unseen directions is round-off
_MOST_NAMES = 8
_FADED = 1e-4  # the singular value of unit columns after which the next may be lost in round-off
_CODE = "centre and scale each factor to -1..1 before taking its powers and products"
_LOST = f"the regressors are so nearly parallel that the value leaves some of them out; {_CODE}"
_WEAK_BOUND = (
    "round-off weakens the bound, since the unknowns have nearly the same effects; "
    f"{_CODE}, or choose unknowns whose effects differ more"
)


def check_repeats(problem: Problem) -> None:
    """Refuse repeats under a criterion that does not see them as one more precise reading."""
    if problem.offer.repeated and not problem.objective.repeatable:
        raise InvalidInputError(
            f"repeats have no meaning for {problem.criterion.name}, which scores the choice of "
            "sites and not the precision of their readings; leave repeats out, or use a criterion "
            "such as InformationGain or PosteriorVariance"
        )


def check_visible(problem: Problem) -> None:
    """Refuse a parameter that the criterion asks about, and that nothing at all can see."""
    objective, count = problem.objective, len(problem.model.scenario_systems)
    if problem.estimate != "parameters" or not isinstance(objective, MatrixObjective):
        return
    unseen = np.flatnonzero((objective.column_sizes == 0) & objective.engine.needed(objective.size))
    if unseen.size and objective.fewest_finite() == np.inf:
        scenarios, numbers = np.divmod(unseen, objective.size // count)
        names = ", ".join(f"theta[{i}]" for i in numbers[scenarios == scenarios[0]])
        where = f" in scenario {scenarios[0]}" if count > 1 else ""
        raise InvalidInputError(
            f"no sensor can see {names}{where}: no candidate's readings depend on it; remove it "
            "from theta, offer other candidates, or give a prior"
        )


def diagnosis(problem: Problem, selection: Selection) -> str:
    """The status of a design of infinite value.

    Where all candidates together would do, the criterion says what this design lacks. Otherwise no
    layout can succeed, and the status says why.
    """
    objective = problem.objective
    if not isinstance(objective, MatrixObjective):
        return selection.diagnosis()
    engine, remedy = objective.engine, _sufficient_prior(problem, selection)
    whole = objective.cholesky_of(objective.coded(_all(problem.offer)))
    whole = resolved(problem, objective, whole, _all)
    blocks = [(engine, whole)]
    if isinstance(engine, BlockEngine):
        blocks = list(zip(engine.engines, engine.blocks_of(whole)))
    for i, (own, part) in enumerate(blocks):
        if part.singular and own.value(part) == np.inf:
            where = f"in scenario {i}, " if len(blocks) > 1 else ""
            return f"singular: {where}{_hopeless(problem, i, own, part)}{remedy}"
    return selection.diagnosis() + remedy


def _sufficient_prior(problem: Problem, selection: Selection) -> str:
    """Names a prior under which this very design is regular, where a state has none."""
    if problem.estimate == "parameters" or problem.criterion.scores_filter:
        return ""
    if not isinstance(selection, MatrixSelection) or not selection.chol.singular:
        return ""
    objective, R = selection.objective.plain, selection.objective.decoded(selection.chol.R)
    if len(objective.prior):
        return ""
    # A prior of 1 is lost to round-off beside very strong readings, so it may have to be larger.
    for prior in 10.0 ** np.arange(0, 60, 3):
        rows = np.vstack([R, np.sqrt(prior) * np.eye(len(R))])
        if not Cholesky.of_rows(rows, np.sqrt(objective.column_sizes**2 + prior)).singular:
            return f" (with prior={prior:g}, an inverse variance for each unknown, it is regular)"
    return ""


def _all(candidates: Candidates) -> Floats:
    """A factor of the information of all candidates together."""
    return candidates.information.average * candidates.information.count**0.5


def _hopeless(problem: Problem, scenario: int, engine: Engine, whole: Cholesky) -> str:
    """The cause and remedy, where even the information `whole` of all candidates falls short."""
    system = problem.model.scenario_systems[scenario]
    cause = engine.diagnosis(whole).partition(": ")[2].partition("; ")[0]
    if problem.criterion.scores_filter:
        cause = cause.replace("no chosen sensor", "no candidate")
        return f"{cause}; no layout of these candidates will do, so offer others"
    if problem.estimate != "parameters" and not system.simultaneous_readings:
        remedy = "use a prior, a reduced model or other candidates"
        if problem.estimate == "state" and _fading(whole.R):
            remedy = f"if the unknowns multiply powers of a factor, {_CODE}; otherwise {remedy}"
        return f"even with all candidates {cause}, so more sensors cannot help; {remedy}"
    status = _inseparable(engine, whole, isinstance(system, Regression))
    if isinstance(system, ParametricModel) and system.difference_error is not None:
        status += " (if their effects differ by less than differences resolve, pass jacobian=)"
    return status


def _inseparable(engine: Engine, whole: Cholesky, regressors: bool) -> str:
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
    # Pivoting picks one parameter for each unseen direction, such that knowing those determines the
    # rest.
    pivots = qr(unseen, mode="r", pivoting=True)[1][: len(unseen)]
    known = sorted(int(j) for j in pivots if labels[j] in faulty)
    them = "it" if len(known) == 1 else "them"
    cause = (
        f"{', '.join(causes)}, and all candidates together have numerical rank {rank} of "
        f"{whole.size}"
    )
    remedy = (
        f"hold {_names(known)} fixed in the model, give a prior on {them}, or offer readings of "
        "another kind"
    )
    # A true dependence leaves the other directions well seen. Powers fade one after another.
    if not (tangled and _fading(whole.R[:, involved])):
        return f"{cause}; {remedy}"
    if regressors:
        return f"{cause}, since the regressors are too nearly parallel for their digits; {_CODE}"
    return f"{cause}; if they multiply powers of a factor, {_CODE}; otherwise {remedy}"


def _fading(columns: Floats) -> bool:
    """Whether `columns` include a nearly parallel pair, and a faint direction that is real."""
    sizes = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(sizes > 0, sizes, 1.0)
    levels = np.linalg.svd(columns, compute_uv=False)
    cosines = np.abs(np.triu(columns.T @ columns, 1))
    return bool(cosines.max() > 0.99 and levels[levels > NEGLIGIBLE * levels[0]][-1] < _FADED)


def with_weak_bound(
    status: str, problem: Problem, selection: Selection, efficiency: float | None
) -> str:
    """`status`, with a remark if round-off explains much of what the proven `efficiency` lacks."""
    for joint, remark in product((". ", ": "), (_WEAK_BOUND, _LOST)):
        status = status.replace(joint + remark, "")  # an earlier bound may have left it
    if not isinstance(selection, MatrixSelection) or efficiency is None:
        return status
    if isinstance(problem.model, Regression) and selection.chol.singular:
        whole = selection.objective.cholesky_of(selection.objective.information.average)
        return annotated(status, _LOST if whole.singular and _fading(whole.R) else None)
    if problem.estimate not in ("parameters", "state") or problem.criterion.scores_filter:
        return status
    weak = efficiency < 0.99 and selection.objective.rounding > 0.1 * (1 - efficiency)
    return annotated(status, _WEAK_BOUND if weak else None)


def _names(numbers: Sequence[int]) -> str:
    names = [f"theta[{j}]" for j in numbers]
    if len(names) > _MOST_NAMES + 1:
        names[_MOST_NAMES:] = [f"{len(names) - _MOST_NAMES} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
