"""Choose a layout, and cross-validate the whole procedure that chose it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Floats, Rows
from ..problem import Problem
from ..selectors.auto import Auto
from ..selectors.base import Selector
from ..sensors.base import SensorModel
from ..sensors.noise import UNIT
from ..spaces.constraints import Constraint
from . import search
from .heldout import Block, pooled_rmse, time_blocks
from .request import Request, keeping, smallest_problem, within
from .result import MapResult, Question
from .trial import Comparison, positions_of, trial_of

if TYPE_CHECKING:
    from ..fields.fitted import FittedField

NOISE_NOT_COUNTED = (
    "The noise that is stated for the sensors steers only the choice of sites. It is not counted "
    "in the errors or the deviations, so sensors noisier than the record will do worse."
)


def map_field(
    field: FittedField,
    request: Request,
    *,
    sensors: SensorModel | None = None,
    constraints: Sequence[Constraint] = (),
    selector: Selector | None = None,
    progress: Callable[[str], None] = lambda step: None,
) -> MapResult:
    """The layout that `request` asks for, with its error on held-out blocks of time."""
    selector = Auto(request.seed) if selector is None else selector
    spans, stations = time_blocks(field, request.folds), request.stations(field, sensors)
    question, count = request.question(len(stations), constraints)
    own = within(field, stations) if question == "close" else keeping(stations)
    rules = [*constraints] if question == "score" else [*constraints, *own]
    if question == "target":
        problem = smallest_problem(field, sensors, rules)
    else:
        problem = Problem(field, sensors, n_sensors=count, constraints=rules)
        problem.space.check()

    blocks = [Block(field, rows) for rows in spans]
    layouts: Sequence[Rows | None] = [stations if question == "score" else None] * len(blocks)
    if (target := request.target_error) is not None:
        progress("finding the count on held-out blocks of time")
        if len(stations) and pooled_rmse(blocks, [stations] * len(blocks)) <= target:
            # The network does better than it needs to, so stations may close.
            problem = smallest_problem(field, sensors, [*constraints, *within(field, stations)])
        count, layouts = search.count_for(target, problem, blocks, selector)
        problem = problem.replace(n_sensors=count)
    progress("choosing sensors on all the data")
    design = problem.evaluate(stations) if question == "score" else selector.select(problem)

    comparison = Comparison.of(field, problem, len(design.indices), stations, request.seed)
    trials = []
    for number, (block, layout) in enumerate(zip(blocks, layouts), 1):
        progress(f"holding out block {number} of {len(blocks)}")
        if block.exposure:
            if layout is None:
                layout = search.fold_layout(block.posed(problem), selector)
            trials.append(trial_of(block, layout, comparison))
        block.release()

    exposure = sum(block.exposure for block in blocks)

    def pooled(squares: Iterable[float | Floats]) -> Any:
        return np.sqrt(sum(squares) / exposure)

    tallies = [trial.tally for trial in trials]
    squares = np.sum([tally.site_squares for tally in tallies], axis=0)
    rmse = float(pooled([squares @ field.record.weights]))
    with np.errstate(invalid="ignore"):
        site_rmse = np.sqrt(squares / np.sum([tally.site_counts for tally in tallies], axis=0))
    curve = pooled(trial.count_squares for trial in trials)
    curve[comparison.counts == len(design.indices)] = rmse
    network_rmse = float(pooled(trial.network_squares for trial in trials))
    shown = [snapshot for trial in trials for snapshot in trial.extremes]
    closed = np.setdiff1d(stations, design.indices)
    names = problem.offer.names
    assumptions = list(_assumptions(problem, selector, question, len(blocks)))
    if _states_noise(sensors, field):
        assumptions.append(NOISE_NOT_COUNTED)
    return MapResult(
        design=design,
        field=field,
        question=question,
        units=field.record.units or None,
        rmse=rmse,
        random_rmses=pooled(trial.random_squares for trial in trials),
        no_sensor_rmse=float(curve[0]),
        promised_rmse=float(pooled(tally.promised for tally in tallies)),
        coverage=sum(tally.covered for tally in tallies) / exposure,
        counts=comparison.counts,
        count_rmses=curve,
        site_rmse=site_rmse,
        site_deviation=_deviation(field, design.indices),
        best=min(shown, key=lambda snapshot: snapshot.rmse),
        worst=max(shown, key=lambda snapshot: snapshot.rmse),
        folds=tuple(trial.fold for trial in trials),
        kept=np.intersect1d(stations, design.indices),
        added=np.setdiff1d(design.indices, stations),
        closed=closed,
        closed_positions=positions_of(field.record, closed),
        closed_names=tuple(names[index] for index in closed) if names else None,
        network_rmse=network_rmse if len(stations) else None,
        target_error=target,
        assumptions=(*field.assumptions, *assumptions),
    )


def _deviation(field: FittedField, indices: Rows) -> Floats:
    """The predicted error when every sensor reads. It does not depend on what they read."""
    return field.reconstruct(indices, np.zeros(len(indices)), field.record.times[:1])[1]


def _states_noise(sensors: SensorModel | None, field: FittedField) -> bool:
    """Whether the sensors have a noise other than the one that the field has learnt."""
    if any(getattr(sensors, key, None) is not None for key in ("grades", "noise_covariance")):
        return True
    noise = getattr(sensors, "noise_variance", UNIT)
    return noise is not UNIT and not np.array_equal(noise, field.noise_variance)


def _assumptions(
    problem: Problem, selector: Selector, question: Question, folds: int
) -> Iterator[str]:
    chosen = "" if question == "score" else ", and the sensors are chosen,"
    yield (
        f"The record is cut into {folds} blocks of time, and each is held out in turn. The mean, "
        f"any cycle and trend and the covariance are fitted{chosen} on the other blocks alone."
    )
    yield (
        "The covariance's few settings and the scale of the deviations are tuned once, on the "
        "whole record. That can flatter the held-out error a little, and the coverage more."
    )
    if question != "score" and search.folds_are_greedy(problem, selector):
        yield "To save time the folds choose greedily; the final layout has a fuller search."
    if question == "target":
        yield "The count is the first whose held-out error reaches the target, so it has no margin."
    yield (
        "Errors are taken against the record itself, at all sites, those with sensors included. "
        "Gaps are left out, and a sensor in a gap reads nothing."
    )
    yield "The held-out errors are those of sensors as precise as the record, at unchanged sites."
    yield "Random layouts keep the same constraints, and are mapped in the same way."
    yield "The errors at other counts take sensors from, or add them to, each fold's layout."
