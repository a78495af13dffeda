"""What a report says, gathered for its template. The template escapes all of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from .._naming import proven
from .._setting import Setting
from ..design import Design
from ..io.atomic import writable, write_text
from ..io.results.export import axis_names, design_frame
from ..outcome import Outcome
from ..plotting.deviation import shows_deviation
from ..study.results import Results
from ..study.runs import Failure, Run
from . import evidence, wording
from .evidence import Comparison, Curves
from .figures import curve_image, map_image
from .markup import render, table_of

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_SECTIONS = 24


def write_report(item: Design | Results, path: str | PathLike[str]) -> None:
    """Write the page atomically."""
    path = writable(path)
    page = _design_page(item) if isinstance(item, Design) else _study_page(item)
    provenance = item.provenance
    seeds = [
        f"{name} {seed}"
        for part, given in provenance["seeds"].items()
        for name, seed in (given.items() if isinstance(given, dict) else [(part, given)])
    ]
    write_text(path, render("page.html", **page, seeds=seeds, versions=provenance["versions"]))


def _design_page(design: Design) -> dict[str, Any]:
    section = _section(design, design.selector or "The given layout")
    title = f"{design.setting.device.capitalize()} layout"
    return {"title": title, "lead": section["lead"], "sections": [section], "study": None}


def _study_page(results: Results) -> dict[str, Any]:
    groups: dict[tuple[str, str], list[Run]] = {}
    for run in results.grid_runs:
        groups.setdefault((run.labels.system, run.labels.criterion), []).append(run)
    solved = {key: runs for key, runs in groups.items() if any(run.design for run in runs)}
    sections = [
        _study_section(runs) | {"title": ", ".join(key)}
        for key, runs in list(solved.items())[:_MOST_SECTIONS]
    ]
    failed = len(results.grid_runs) - len(results)
    lead = wording.counted(len(results.grid_runs), "run")
    if failed:
        lead += f", of which {failed:,} failed; the table of all runs gives the causes"
    lead += "."
    if len(solved) > len(sections):
        lead += (
            f" The first {len(sections)} of {len(solved)} cases are shown in full; "
            "results.where picks others."
        )
    rows = [_run_row(run) for run in results.grid_runs]
    return {"title": "Sensor placement study", "lead": lead, "sections": sections, "study": rows}


def _study_section(runs: Sequence[Run]) -> dict[str, Any]:
    """The best design of one system and criterion, set against the study's other runs, if any."""
    solved = [(run.labels, run.design) for run in runs if run.design]
    labels, best = min(solved, key=lambda pair: (pair[1].value, -wording.size(pair[1])))
    curves = Curves("From the runs of this study.")
    for own, design in solved:
        count = design.setting.n_sensors
        if count is not None and wording.TERMS[design.setting.kind].has_count:
            curves.series.setdefault(own.selector, {})[count] = design.value
            if design.bound is not None:
                curves.bounds[count] = max(design.bound, curves.bounds.get(count, -math.inf))
    rivals = [(run.labels.selector, run.outcome) for run in runs if run.labels[3:] == labels[3:]]
    others = [(name, outcome) for name, outcome in rivals if outcome is not best]
    comparison = Comparison("From the runs of this study at this size.", others) if others else None
    swept = len({count for series in curves.series.values() for count in series}) > 1
    section = _section(best, labels.selector, curves if swept else None, comparison)
    if len(solved) > 1:
        section["lead"] += (
            f" It has the best score of the {len(solved)} layouts for this system and criterion."
        )
    return section


def _section(
    design: Design, method: str, curves: Curves | None = None, comparison: Comparison | None = None
) -> dict[str, Any]:
    setting = design.setting
    curves = curves or evidence.curves(design, setting)
    comparison = comparison or evidence.comparison(design, setting)
    has_positions = setting.sites is not None and design.positions.shape[1] > 0
    drawable = design.problem is not None or has_positions
    facts = {
        "Model": setting.system,
        "Method": method,
        "Score": _score(design.value),
        **wording.figures(design),
        "Proven limit on the score": design.bound is not None and _score(design.bound),
        "Total price": design.price not in (None, wording.size(design)) and f"{design.price:,.10g}",
        "Constraints": ", ".join(setting.constraints),
    }
    rows, frame = _methods(design, method, comparison, setting), design_frame(design)
    methods_note = comparison.note
    if any(row["wins"] for row in rows):
        methods_note += " Another method did better than this layout."
    return {
        "lead": wording.lead(design, setting),
        "subject": wording.subject(design, setting),
        "device": setting.device,
        "verdict": wording.verdict(design, setting),
        "question": wording.question(setting),
        "caveats": wording.caveats(design),
        "measure": wording.measure(design),
        "merit": wording.scale_of(design).merit,
        "facts": {name: text for name, text in facts.items() if text},
        "map": map_image(design) if drawable else None,
        "map_note": _map_note(design, setting, drawable),
        "sensors": _table(frame if design.trajectories is None else _vehicles(design), setting),
        "waypoints": None if design.trajectories is None else _table(frame, setting),
        "curve": curve_image(curves, design, setting) if curves.series else None,
        "curve_note": curves.note,
        "methods": rows,
        "methods_note": methods_note,
    }


def _map_note(design: Design, setting: Setting, drawable: bool) -> str:
    if not drawable:
        return "There is no map, since this saved design has no positions."
    note = wording.TERMS[setting.kind].marks.format(device=setting.device)
    if design.problem is None:
        return f"{note} Grey dots are candidate sites; the field is not stored with saved results."
    if shows_deviation(design):
        return (
            f"{note} The pictures show the field's standard deviation before and after their "
            "readings, on one scale."
        )
    if not design.positions.shape[1]:
        return f"{note} The model has no geometry, so the candidates are shown by number."
    if setting.axes is None:
        more = "actuator" if setting.actuators else "reading"
        return f"{note} The sensitivity function is high where a further {more} would help most."
    return f"{note} The background shows how much the field varies."


def _vehicles(design: Design) -> DataFrame:
    """A row per vehicle, with where it starts and ends."""
    ends = design_frame(design).groupby(["vehicle", "weight"])[axis_names(design)]
    return ends.first().add_prefix("from ").join(ends.last().add_prefix("to ")).reset_index()


def _table(frame: DataFrame, setting: Setting) -> dict[str, Any]:
    if not wording.TERMS[setting.kind].shows_unit_weights and (frame["weight"] == 1).all():
        frame = frame.drop(columns="weight")
    elif setting.kind == "subset" and (frame["weight"] % 1 == 0).all():
        frame = frame.astype({"weight": int}).rename(columns={"weight": "repeats"})
    return table_of(frame)


def _methods(
    design: Design, method: str, comparison: Comparison, setting: Setting
) -> list[dict[str, Any]]:
    """The design and its rivals, best first."""
    rows, verb = [], "control" if setting.actuators else "estimate"
    outcomes = [(method, design), *comparison.rows] if comparison.rows else []
    # Values that agree to nine digits are a tie, which the design itself wins.
    outcomes.sort(key=lambda row: float(f"{getattr(row[1], 'value', math.inf):.9g}"))
    for name, outcome in outcomes:
        row = {"name": name, "own": outcome is design, "share": None, "score": "", "wins": False}
        faulty = isinstance(outcome, Failure) or outcome.outcome is Outcome.INFEASIBLE
        row["remark"] = outcome.status if faulty else ""
        if isinstance(outcome, Design):
            share = evidence.relative_merit(outcome.value, design, setting)
            better = outcome.value < design.value if share is None else share > 1.0005
            row |= {
                "share": share,
                "score": _score(outcome.value),
                "wins": better and not row["remark"],
            }
            if outcome.value == math.inf:
                row["remark"] = f"cannot {verb} all that is asked"
        rows.append(row)
    return rows


def _run_row(run: Run) -> dict[str, Any]:
    design, count = run.design, run.labels.n_sensors
    efficiency = "–"
    if design and design.efficiency:
        efficiency = "≥ " * (design.efficiency < 1) + proven(design.efficiency)
    return {
        "labels": [*run.labels[:3], "–" if count is None else str(count)],
        "score": _score(design.value) if design else "–",
        "efficiency": efficiency,
        "seconds": f"{run.outcome.seconds:.3f}",
        "status": run.outcome.status.partition(": ")[::2],
    }


def _score(value: float | None) -> str:
    return "infinite" if value == math.inf else f"{value:.6g}"
