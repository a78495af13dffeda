"""The grid of systems, criteria, selectors and sensor counts."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from .._checks import instance, one_of
from ..criteria.base import Criterion
from ..criteria.determinant import DOptimality
from ..problem import Problem
from ..problem.constraints import as_constraints
from ..selectors.auto import Auto
from ..selectors.base import Selector
from ..sensors.base import SensorModel
from ..systems.base import ESTIMATES, System
from .axes import count_axis, part_axis
from .results import Results
from .runs import Failure, Labels, Run, share_bounds, solve


class Study:
    """Every combination of systems, criteria, selectors and sensor counts.

    Each of those four takes one item, a list, or a dict from labels to items. The other arguments are
    those of `Problem`, and hold for every run.

    Args:
        system: The models.
        sensors: The candidates; `PointSensors()` by default.
        criteria: The scores; `DOptimality()` by default.
        selectors: The searches; `Auto()` by default.
        n_sensors: How many sensors to choose.
        estimate: What to estimate. By default each criterion's choice, or else each system's.
        prior: Information that is there already.
        constraints: Rules that every design must keep.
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
        criteria = DOptimality() if criteria is None else criteria
        selectors = Auto() if selectors is None else selectors
        self._systems = part_axis(system, "system", System, "LTISystem(A, C) or PODROM(snapshots, rank)")
        self._criteria = part_axis(criteria, "criteria", Criterion, "DOptimality()")
        self._selectors = part_axis(selectors, "selectors", Selector, "Greedy()")
        self._counts = count_axis(n_sensors)
        self._options: dict[str, Any] = {
            "sensors": None if sensors is None else instance(sensors, "sensors", SensorModel, "PointSensors()"),
            "estimate": None if estimate is None else one_of(estimate, "estimate", ESTIMATES),
            "prior": prior,
            "constraints": as_constraints(constraints),
        }

    def run(self, progress: bool | None = None) -> Results:
        """Solve every combination. A run that fails is recorded with its cause, and the others go on.

        Args:
            progress: Whether to show a bar on standard error; by default only in a terminal or a notebook.
        """
        from tqdm import tqdm

        shown = _watched() if one_of(progress, "progress", (None, True, False)) is None else progress
        grid = [Labels(*cell) for cell in itertools.product(*self._axes)]
        problems: dict[tuple[str, str, Any], Problem | Failure] = {}
        runs = []
        with tqdm(grid, desc="Study", unit="run", file=sys.stderr, disable=not shown) as bar:
            for labels in bar:
                bar.set_postfix_str(", ".join(map(str, labels)), refresh=False)
                key = (labels.system, labels.criterion, labels.n_sensors)
                if key not in problems:
                    problems |= self._problems(labels.system)
                runs.append(Run(labels, solve(problems[key], self._selectors[labels.selector])))
        return Results(share_bounds(runs), problems)

    def __repr__(self) -> str:
        system, criteria, selectors, counts = map(list, self._axes)
        return f"Study(system={system}, criteria={criteria}, selectors={selectors}, n_sensors={counts})"

    @property
    def _axes(self) -> tuple[dict[Any, Any], ...]:
        return self._systems, self._criteria, self._selectors, self._counts

    def _problems(self, system: str) -> dict[tuple[str, str, Any], Problem | Failure]:
        """One system's problems. They descend from one another, so they share the candidates' information."""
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
    return stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipykernel"))
