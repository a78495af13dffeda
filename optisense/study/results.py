"""The runs of a study, as designs, tables and plots."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from .._checks import one_of
from .._naming import rounded_down
from .._version import versions
from .._warning import warn
from ..design import Design
from ..errors import InvalidInputError, OptiSenseError
from ..linalg.threads import serial_blas
from ..problem import Problem
from .runs import Failure, Labels, Run, rescore

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_SCORES = ("value", "bound", "efficiency")
_PRINTED_ROWS = 60


class Results:
    """What `Study.run` found.

    Iterating, indexing and `len` cover the designs; a failed run has none.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        problems: Mapping[tuple[str, str, Any], Problem | Failure],
        scores: dict[Labels, dict[str, float | Failure]] | None = None,
        versions: dict[str, str] | None = None,
    ) -> None:
        """Results from a file have no `problems`, and bring their own `scores` and `versions`."""
        self.grid_runs, self._problems = tuple(runs), problems
        self._scores, self._saved_versions = {} if scores is None else scores, versions
        self._solved = [(run.labels, run.design) for run in runs if run.design]

    def __iter__(self) -> Iterator[Design]:
        return (design for _, design in self._solved)

    def __len__(self) -> int:
        return len(self._solved)

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]

    def __eq__(self, other: object) -> bool:
        """Whether labels, designs and causes of failure are the same. Times do not count."""
        if not isinstance(other, Results):
            return NotImplemented
        return len(self.grid_runs) == len(other.grid_runs) and all(
            _same(a.labels, b.labels)
            and (a.design, a.outcome.status) == (b.design, b.outcome.status)
            for a, b in zip(self.grid_runs, other.grid_runs)
        )

    @property
    def provenance(self) -> dict[str, Any]:
        """The package ``"versions"``, and the ``"seeds"`` by part and then by label."""
        seeds: dict[str, dict[str, Any]] = {}
        for labels, design in self._solved:
            for part, seed in design.provenance["seeds"].items():
                label = labels.selector if part == "selector" else labels.system
                seeds.setdefault(part, {})[label] = seed
        return {"seeds": seeds, "versions": self.package_versions()}

    def where(self, **labels: Any) -> Results:
        """The runs with these labels.

        The axes are `system`, `criterion`, `selector` and `n_sensors`. Each takes one label or a
        list.
        """
        runs = list(self.grid_runs)
        for axis, given in labels.items():
            one_of(axis, "the name of an axis", Labels._fields)
            known = tuple(dict.fromkeys(getattr(run.labels, axis) for run in self.grid_runs))
            listed = given if isinstance(given, list | tuple | set | range) else [given]
            wanted = [one_of(label, axis, known) for label in listed]
            if not wanted:
                raise InvalidInputError(
                    f"{axis} is empty; give one or more of {', '.join(map(repr, known))}"
                )
            runs = [run for run in runs if getattr(run.labels, axis) in wanted]
        return Results(runs, self._problems, self._scores, self._saved_versions)

    def best(self, **labels: Any) -> Design:
        """The design of lowest value among ``where(**labels)``.

        Those runs must be of one system and one criterion.
        """
        chosen = self.where(**labels)
        solved = chosen.some_designs()
        for axis in ("system", "criterion"):
            found = list(dict.fromkeys(getattr(run.labels, axis) for run in chosen.grid_runs))
            if len(found) > 1:
                raise InvalidInputError(
                    f"values are comparable only for one {axis}; "
                    f"pass {axis}= with one of {', '.join(map(repr, found))}"
                )
        return min((design for _, design in solved), key=lambda design: design.value)

    def to_frame(self) -> DataFrame:
        """A pandas table with a row per run. What a run did not give or prove is NaN."""
        import pandas

        rows = [
            (
                *run.labels,
                *(getattr(run.outcome, name, None) for name in _SCORES),
                run.outcome.seconds,
                run.outcome.status,
            )
            for run in self.grid_runs
        ]
        frame = pandas.DataFrame(rows, columns=[*Labels._fields, *_SCORES, "seconds", "status"])
        return frame.astype(dict.fromkeys(_SCORES, float))

    def cross_table(self) -> DataFrame:
        """A pandas table of every design's value under every criterion of the study.

        A row is a design, indexed by its labels, and a column is a criterion. Where a criterion
        cannot score a design the entry is NaN, and a warning gives the cause.
        """
        import pandas

        solved = self.some_designs()
        columns: dict[str, list[float]] = {}
        gaps: dict[tuple[str, str], str] = {}
        for labels, design in solved:
            for criterion, score in self.scores_of(labels, design).items():
                if isinstance(score, Failure):
                    gaps[criterion, labels.system], score = score.cause, math.nan
                columns.setdefault(criterion, []).append(score)
        for (criterion, system), cause in gaps.items():
            warn(f"{criterion} cannot score designs of {system}: {cause}")
        index = pandas.MultiIndex.from_tuples(
            [labels for labels, _ in solved], names=Labels._fields
        )
        return pandas.DataFrame(columns, index=index).rename_axis(columns="scored by")

    def plot(self) -> Figure:
        """Draw value, bound and time against the sensor count, and return the Matplotlib figure."""
        from ..plotting.study import plot_comparison

        self.some_designs()
        return plot_comparison(self.grid_runs)

    def plot_designs(self) -> Figure:
        """Draw each design in a panel of its own, and return the Matplotlib figure."""
        from ..plotting.study import plot_designs

        return plot_designs(self.some_designs())

    def save(self, path: str | PathLike[str]) -> None:
        """Write the runs and their cross-table to a file that `optisense.load` reads back."""
        from ..io.results.store import save

        save(self, path)

    def export(self, path: str | PathLike[str], *, axes: Any = None) -> None:
        """Write every design's layout, with its labels, to one file, as `Design.export` does."""
        from ..io.results.export import export

        export(self, path, axes)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page about the study."""
        from ..report import write_report

        write_report(self, path)

    def __repr__(self) -> str:
        frame = self.to_frame()
        causes = frame["status"][frame["status"].str.contains(":")].value_counts(sort=False)
        frame["status"] = frame["status"].str.partition(":")[0]
        frame["n_sensors"] = [str(run.labels.n_sensors) for run in self.grid_runs]
        frame["efficiency"] = frame["efficiency"].map(rounded_down)
        styles = {"value": "{:.6g}", "bound": "{:.6g}", "efficiency": "{:.2%}", "seconds": "{:.3f}"}
        formatters = {name: style.format for name, style in styles.items()}
        table = frame.to_string(
            index=False, na_rep="-", formatters=formatters, max_rows=_PRINTED_ROWS
        )
        notes = [
            f"{count} {'run' if count == 1 else 'runs'} {status}"
            for status, count in causes.items()
        ]
        return "\n".join([table, *notes])

    def package_versions(self) -> dict[str, str]:
        return dict(self._saved_versions or versions())

    def scores_of(self, labels: Labels, design: Design) -> dict[str, float | Failure]:
        """A design's value under each criterion of the study, computed once."""
        if labels not in self._scores:
            criteria = dict.fromkeys(criterion for _, criterion, _ in self._problems)
            scores: dict[str, float | Failure] = {}
            with serial_blas():
                for criterion in criteria or [labels.criterion]:
                    if criterion == labels.criterion:
                        scores[criterion] = design.value
                    else:
                        problem = self._problems[labels.system, criterion, labels.n_sensors]
                        scores[criterion] = _score(design, problem)
            self._scores[labels] = scores
        return self._scores[labels]

    def some_designs(self) -> list[tuple[Labels, Design]]:
        """The designs with their labels, of which there must be at least one."""
        if not self.grid_runs:
            raise OptiSenseError("no run has these labels")
        if not self._solved:
            raise OptiSenseError(
                f"no run gave a design; the first {self.grid_runs[0].outcome.status}"
            )
        return self._solved


def _same(label: Any, other: Any) -> bool:
    """Equality of labels, under which NaN is itself."""
    if isinstance(label, tuple) and isinstance(other, tuple):
        return len(label) == len(other) and all(map(_same, label, other))
    return bool(label == other or (label != label and other != other))


def _score(design: Design, problem: Problem | Failure) -> float | Failure:
    if isinstance(problem, Failure):
        return problem
    try:
        return rescore(design, problem)
    except Exception as error:
        return Failure.of(error)
