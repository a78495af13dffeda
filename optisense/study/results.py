"""The runs of a study, as designs, tables and plots."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .._checks import one_of
from ..design import Design
from ..errors import InvalidInputError, OptiSenseError
from ..linalg.threads import serial_blas
from ..problem import Problem
from .runs import Failure, Labels, Run, rescore

_SCORES = ("value", "bound", "efficiency")
_PRINTED_ROWS = 60


class Results:
    """What `Study.run` found. Iterating, indexing and `len` cover the designs; a failed run has none."""

    def __init__(self, runs: Sequence[Run], problems: Mapping[tuple[str, str, Any], Problem | Failure]) -> None:
        self._runs, self._problems = tuple(runs), problems
        self._solved = [(run.labels, run.design) for run in runs if run.design]

    def __iter__(self) -> Iterator[Design]:
        return (design for _, design in self._solved)

    def __len__(self) -> int:
        return len(self._solved)

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]

    def where(self, **labels: Any) -> Results:
        """The runs with these labels: `system`, `criterion`, `selector` and `n_sensors`, each one or a list."""
        runs = list(self._runs)
        for axis, given in labels.items():
            one_of(axis, "the name of an axis", Labels._fields)
            known = tuple(dict.fromkeys(getattr(run.labels, axis) for run in self._runs))
            listed = given if isinstance(given, list | tuple | set | range) else [given]
            wanted = [one_of(label, axis, known) for label in listed]
            if not wanted:
                raise InvalidInputError(f"{axis} is empty; give one or more of {', '.join(map(repr, known))}")
            runs = [run for run in runs if getattr(run.labels, axis) in wanted]
        return Results(runs, self._problems)

    def best(self, **labels: Any) -> Design:
        """The design of lowest value among ``where(**labels)``, which must be of one system and one criterion."""
        chosen = self.where(**labels)
        solved = chosen._some_designs()
        for axis in ("system", "criterion"):
            found = list(dict.fromkeys(getattr(run.labels, axis) for run in chosen._runs))
            if len(found) > 1:
                raise InvalidInputError(
                    f"values are comparable only for one {axis}; pass {axis}= with one of {', '.join(map(repr, found))}"
                )
        return min((design for _, design in solved), key=lambda design: design.value)

    def to_frame(self) -> Any:
        """A pandas table with a row per run. What a run failed to give, or did not prove, is NaN."""
        import pandas

        rows = [
            (
                *run.labels,
                *(getattr(run.outcome, name, None) for name in _SCORES),
                run.outcome.seconds,
                run.outcome.status,
            )
            for run in self._runs
        ]
        frame = pandas.DataFrame(rows, columns=[*Labels._fields, *_SCORES, "seconds", "status"])
        return frame.astype(dict.fromkeys(_SCORES, float))

    def cross_table(self) -> Any:
        """A pandas table of every design's value under every criterion of the study.

        A row is a design, indexed by its labels, and a column is a criterion. Where a criterion cannot
        score a design the entry is NaN, and a warning gives the cause.
        """
        import pandas

        solved = self._some_designs()
        columns: dict[str, list[float]] = {criterion: [] for _, criterion, _ in self._problems}
        gaps: dict[tuple[str, str], str] = {}
        with serial_blas():
            for labels, design in solved:
                for criterion, column in columns.items():
                    score = _score(design, self._problems[labels.system, criterion, labels.n_sensors])
                    if isinstance(score, Failure):
                        gaps[criterion, labels.system], score = score.cause, math.nan
                    column.append(score)
        for (criterion, system), cause in gaps.items():
            warnings.warn(f"{criterion} cannot score designs of {system}: {cause}", stacklevel=2)
        index = pandas.MultiIndex.from_tuples([labels for labels, _ in solved], names=Labels._fields)
        return pandas.DataFrame(columns, index=index).rename_axis(columns="scored by")

    def plot(self) -> Any:
        """Draw value, bound and time against the sensor count, and return the Matplotlib figure."""
        from ..plotting.study import plot_comparison

        self._some_designs()
        return plot_comparison(self._runs)

    def plot_designs(self) -> Any:
        """Draw each design in a panel of its own, and return the Matplotlib figure."""
        from ..plotting.study import plot_designs

        return plot_designs(self._some_designs())

    def __repr__(self) -> str:
        frame = self.to_frame()
        causes = frame["status"][frame["status"].str.contains(":")].value_counts(sort=False)
        frame["status"] = frame["status"].str.partition(":")[0]
        frame["n_sensors"] = [str(run.labels.n_sensors) for run in self._runs]
        styles = {"value": "{:.6g}", "bound": "{:.6g}", "efficiency": "{:.2%}", "seconds": "{:.3f}"}
        formatters = {name: style.format for name, style in styles.items()}
        table = frame.to_string(index=False, na_rep="-", formatters=formatters, max_rows=_PRINTED_ROWS)
        notes = [f"{count} {'run' if count == 1 else 'runs'} {status}" for status, count in causes.items()]
        return "\n".join([table, *notes])

    def _some_designs(self) -> list[tuple[Labels, Design]]:
        """The designs with their labels, of which there must be at least one."""
        if not self._solved:
            raise OptiSenseError(f"no run gave a design; the first {self._runs[0].outcome.status}")
        return self._solved


def _score(design: Design, problem: Problem | Failure) -> float | Failure:
    if isinstance(problem, Failure):
        return problem
    try:
        return rescore(design, problem)
    except Exception as error:
        return Failure.of(error)
