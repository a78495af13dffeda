"""The grid of systems, criteria, selectors and sensor counts."""

from __future__ import annotations

import itertools
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from typing import Any

from .._checks import instance, integer, one_of
from ..criteria.base import Criterion
from ..criteria.determinant import DOptimality
from ..design import Design
from ..errors import InvalidInputError
from ..problem import Problem
from ..selectors.auto import Auto
from ..selectors.base import Selector
from ..sensors.base import SensorModel
from ..spaces.constraints import as_constraints
from ..systems.base import ESTIMATES, System
from .axes import count_axis, part_axis
from .fingerprint import Fingerprints
from .parallel import Parcel, run_here, run_in_processes, run_on
from .results import Results
from .runs import Failure, Labels, Run, share_bounds


class Study:
    """Every combination of systems, criteria, selectors and sensor counts.

    Each of those four takes one item, a list, or a dict from labels to items. The other
    arguments are those of `Problem`, and hold for every run.

    Args:
        system: The models.
        sensors: The candidates; by default each system's own, or else `PointSensors()`.
        criteria: The scores; by default each system's own, or else `DOptimality()`.
        selectors: The searches; `Auto()` by default.
        n_sensors: How many sensors to choose.
        estimate: What to estimate. By default each criterion's choice, or else each system's.
        prior: Information that is there already.
        constraints: Rules that every design must keep.

    Examples:
        >>> import optisense as osn
        >>> selectors = [osn.GradientGreedy(), osn.Auto()]
        >>> study = osn.Study(osn.RandomLTI(4, 20), selectors=selectors, n_sensors=[2, 3])
        >>> results = study.run(progress=False)
        >>> results.to_frame()[["selector", "n_sensors", "value"]].round(3)
                 selector  n_sensors   value
        0  GradientGreedy          2 -27.946
        1  GradientGreedy          3 -29.444
        2            Auto          2 -27.946
        3            Auto          3 -29.447
        >>> results.best(n_sensors=3).indices.tolist()
        [2, 9, 17]
    """

    def __init__(
        self,
        system: System | Iterable[System] | Mapping[str, System],
        sensors: SensorModel | None = None,
        criteria: Criterion | Iterable[Criterion] | Mapping[str, Criterion] | None = None,
        selectors: Selector | Iterable[Selector] | Mapping[str, Selector] | None = None,
        n_sensors: int | Iterable[int | None] | Mapping[Any, int | None] | None = None,
        estimate: str | None = None,
        prior: Any = None,
        constraints: Iterable[Any] = (),
    ) -> None:
        selectors = Auto() if selectors is None else selectors
        self._systems = part_axis(
            system, "system", System, "LTISystem(A, C) or PODROM(snapshots, rank)"
        )
        self._criteria: dict[str, Criterion | None]
        if criteria is None:  # each problem then takes its system's own
            defaults = [
                item.default_criterion() or DOptimality() for item in self._systems.values()
            ]
            names = {criterion.name for criterion in defaults}
            self._criteria = {names.pop() if len(names) == 1 else "default": None}
        else:
            self._criteria = part_axis(criteria, "criteria", Criterion, "DOptimality()")
        self._selectors = part_axis(selectors, "selectors", Selector, "Greedy()")
        self._counts = count_axis(n_sensors)
        if sensors is not None:
            sensors = instance(sensors, "sensors", SensorModel, "PointSensors()")
        self._options: dict[str, Any] = {
            "sensors": sensors,
            "estimate": None if estimate is None else one_of(estimate, "estimate", ESTIMATES),
            "prior": prior,
            "constraints": as_constraints(constraints),
        }

    def run(
        self,
        *,
        progress: bool | None = None,
        n_jobs: int = 1,
        executor: Any = None,
        folder: str | os.PathLike[str] | None = None,
    ) -> Results:
        """Solve every combination. A failed run is recorded with its cause, and the others go on.

        Args:
            progress: Whether to show a bar on standard error; by default only in a terminal or a
                notebook.
            n_jobs: How many processes to run on; -1 takes one per core.
            executor: A `concurrent.futures` executor or a Dask client to run on instead. It is left
                open.
            folder: Where to write each finished run. Runs found there are not repeated, unless
                anything that they depend on has changed, or may have.
        """
        from tqdm import tqdm

        from ..io.results.folder import Folder

        one_of(progress, "progress", (None, True, False))
        shown = _watched() if progress is None else progress
        cores = os.cpu_count() or 1
        workers = cores if n_jobs == -1 else integer(n_jobs, "n_jobs, unless it is -1,")
        if executor is not None and workers > 1:
            raise InvalidInputError("give n_jobs or executor, not both")
        grid = [Labels(*cell) for cell in itertools.product(*self._axes)]
        store = None if folder is None else Folder(folder)
        problems: dict[tuple[str, str, Any], Problem | Failure] = {}
        outcomes: dict[Labels, Design | Failure] = {}
        fingerprints: dict[Labels, str] = {}
        doubts: set[str] = set()

        def finish(labels: Labels, outcome: Design | Failure) -> None:
            outcomes[labels] = outcome
            bar.set_postfix_str(", ".join(map(str, labels)), refresh=False)
            bar.update()

        def parcels() -> Iterator[Parcel]:
            """Each system's open runs. A system is set up only when its turn comes."""
            for system, cells in itertools.groupby(grid, lambda labels: labels.system):
                problems.update(self._problems(system))
                parcel, digests = Parcel([], []), Fingerprints(doubts)
                for labels in cells:
                    problem = problems[system, labels.criterion, labels.n_sensors]
                    selector = self._selectors[labels.selector]
                    known: Design | Failure | None
                    known = problem if isinstance(problem, Failure) else None
                    if store and isinstance(problem, Problem):
                        fingerprints[labels] = digests.of_run(problem, selector)
                        known = store.find(fingerprints[labels], problem)
                    if known:
                        finish(labels, known)
                    elif isinstance(problem, Problem):
                        parcel.tags.append(labels)
                        parcel.jobs.append((problem, selector))
                yield parcel

        if executor is not None:
            solved = run_on(parcels(), executor)
        else:
            solved = run_in_processes(parcels(), workers) if workers > 1 else run_here(parcels())
        bar = tqdm(total=len(grid), desc="Study", unit="run", file=sys.stderr, disable=not shown)
        with bar, closing(solved):
            for labels, outcome in solved:
                if store and isinstance(outcome, Design):
                    store.keep(fingerprints[labels], outcome)
                finish(labels, outcome)
        return Results(share_bounds([Run(labels, outcomes[labels]) for labels in grid]), problems)

    def __repr__(self) -> str:
        system, criteria, selectors, counts = map(list, self._axes)
        return (
            f"Study(system={system}, criteria={criteria}, "
            f"selectors={selectors}, n_sensors={counts})"
        )

    @property
    def _axes(self) -> tuple[dict[Any, Any], ...]:
        return self._systems, self._criteria, self._selectors, self._counts

    def _problems(self, system: str) -> dict[tuple[str, str, Any], Problem | Failure]:
        """One system's problems, which descend from one another to share their candidates."""
        problems: dict[tuple[str, str, Any], Problem | Failure] = {}
        parent: Problem | None = None
        for name, criterion in self._criteria.items():
            try:
                if parent is None:
                    parent = Problem(self._systems[system], criterion=criterion, **self._options)
                else:
                    parent = parent.replace(criterion=criterion)
            except Exception as error:
                problems |= {(system, name, label): Failure.of(error) for label in self._counts}
                continue
            for label, count in self._counts.items():
                try:
                    problems[system, name, label] = parent.replace(n_sensors=count)
                except Exception as error:
                    problems[system, name, label] = Failure.of(error)
        return problems


def _watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    stream = sys.stderr
    if stream is None:
        return False
    return stream.isatty() or type(stream).__module__.startswith("ipykernel")
