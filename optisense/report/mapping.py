"""The report on a layout that maps a field, led by its error on held-out data."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from .._naming import proven
from ..io.atomic import writable, write_text
from ..io.results.export import axis_names, design_frame
from ..plotting.mapping import has_coordinates
from .map_figures import error_curve_image, error_map_image, snapshots_image
from .markup import render, table_of
from .wording import Verdict, counted

if TYPE_CHECKING:
    from ..mapping.result import MapResult

_CLEAR_WIN = 0.95  # the share of the random layouts that a clearly better layout beats
_FAIR_PROMISE = 0.25  # how far the held-out error may exceed the predicted one without a remark


def write_map_report(result: MapResult, path: str | PathLike[str]) -> None:
    """Write one HTML page that needs no network, atomically."""
    path = writable(path)
    page = render(
        "mapping.html",
        title="Sensors to map the field",
        lead=_lead(result),
        verdict=_verdict(result),
        errors=_errors(result),
        scored=result.question == "score",
        calibration=_calibration(result),
        map=error_map_image(result),
        curve=error_curve_image(result),
        snapshots=snapshots_image(result),
        extremes=[(s.time, _amount(s.rmse, result)) for s in (result.best, result.worst)],
        sensors=_sensors(result),
        data=_data(result),
        assumptions=result.assumptions,
        folds=_folds(result),
        footnote=_footnote(result),
        seeds=[],
        versions=result.design.provenance["versions"],
    )
    write_text(path, page)


def _amount(error: float, result: MapResult) -> str:
    """Three digits, written out unless they are very large or small, and the units."""
    digits = f"{error:,.0f}" if 99.95 <= error < 1e7 else f"{error:#.3g}"
    return f"{digits} {result.units or ''}".strip()


def _lead(result: MapResult) -> str:
    sensors = counted(len(result.design.indices), "sensor")
    network = f"a network of {counted(len(result.kept) + len(result.closed), 'station')}"
    return {
        "place": f"Where to put {sensors}, and how well they map the whole field.",
        "target": "How many sensors map the field to within "
        f"{_amount(result.target_error or 0, result)}, and where to put them.",
        "score": f"How well {network} maps the whole field.",
        "add": f"Where to add {counted(len(result.added), 'sensor')} to {network}.",
        "close": f"Which stations to close in {network}, and what that costs.",
    }[result.question]


def _verdict(result: MapResult) -> Verdict:
    count, draws = len(result.design.indices), len(result.random_rmses)
    headline = (
        f"With {counted(count, 'sensor')}, the error on held-out data is "
        f"{_amount(result.rmse, result)}"
    )
    headline += "" if result.units else ", in the data's units"
    tone, sentences = "good", []
    if result.rmse < result.no_sensor_rmse:
        gain = 1 - result.rmse / result.no_sensor_rmse
        sentences.append(f"That is {proven(gain)} less than with no sensors.")
    else:
        tone = "bad"
        sentences.append("That is no better than with no sensors.")
    if draws:
        sentences.append(f"It beats {result.random_beaten:,} of {counted(draws, 'random layout')}.")
    if tone == "good" and result.random_beaten < _CLEAR_WIN * draws:
        tone = "open"
        sentences.append("These data do not show that it is clearly better than a random choice.")
    if (target := result.target_error) is not None:
        met = result.rmse <= target
        tone = tone if met else "bad"
        sentences.append(
            f"It {'meets' if met else 'misses'} the target of {_amount(target, result)}."
        )
    return Verdict(tone, headline, " ".join(sentences))


def _errors(result: MapResult) -> list[dict[str, Any]]:
    """The held-out error of the layout and of its rivals, with each bar's share of the longest."""
    errors = {"This layout": result.rmse}
    if result.network_rmse is not None and result.question != "score":
        errors["The network as it stands"] = result.network_rmse
    if draws := len(result.random_rmses):
        errors[f"Random layouts of the same size (median of {draws:,})"] = result.random_rmse
    errors["No sensors"] = result.no_sensor_rmse
    longest = max(errors.values()) or 1
    return [
        {"name": name, "amount": _amount(error, result), "share": error / longest}
        for name, error in errors.items()
    ]


def _calibration(result: MapResult) -> str:
    """Whether the model's own deviations can be believed."""
    text = (
        f"The model predicted an error of {_amount(result.promised_rmse, result)} for the same "
        f"data. {result.coverage:.1%} of the held-out values lay within two predicted deviations "
        "of their map, where about 95% should."
    )
    if result.rmse > (1 + _FAIR_PROMISE) * result.promised_rmse:
        text += " The model is too hopeful here, so plan with the held-out error."
    return text


def _sensors(result: MapResult) -> dict[str, Any]:
    import pandas

    design = result.design
    frame = design_frame(design).drop(columns="weight")
    if len(result.kept) or len(result.closed):
        frame["decision"] = np.where(np.isin(design.indices, result.kept), "kept", "added")
    if len(result.closed):
        closed = {"index": result.closed, "name": result.closed_names, "decision": "closed"}
        closed |= dict(zip(axis_names(design), result.closed_positions.T))
        rows = pandas.DataFrame({name: closed.get(name, "") for name in frame.columns})
        frame = pandas.concat([frame, rows])
    return table_of(frame if has_coordinates(result) else frame.drop(columns=axis_names(design)))


def _data(result: MapResult) -> dict[str, str]:
    record, folds = result.field.record, result.folds
    gaps = np.isnan(record.values).mean()
    facts = {
        "Files": ", ".join(result.sources),
        "Quantity": record.name,
        "Units": result.units or "not stated",
        "Sites with data": f"{len(record.cells):,}",
        "Sites left out": f"{len(record.left_out):,}" if record.left_out else "",
        "Snapshots": f"{len(record.values):,}",
        "Held out in turn": f"{folds[0].first} to {folds[-1].last}",
        "Missing values": f"{100 * gaps:.2g}%" if gaps else "none",
        "Constraints": ", ".join(result.design.setting.constraints),
    }
    return {name: text for name, text in facts.items() if text}


def _folds(result: MapResult) -> dict[str, Any]:
    rows = [
        (fold.first, fold.last, f"{len(fold.rows):,}", _amount(fold.rmse, result))
        for fold in result.folds
    ]
    header = ["Held out from", "to", "Snapshots", "Error"]
    return {"header": header, "numeric": [False, False, True, True], "rows": rows}


def _footnote(result: MapResult) -> str:
    if not (efficiency := result.design.efficiency):
        return ""
    claim = "the best possible" if efficiency >= 1 else f"at least {proven(efficiency)} efficient"
    return (
        f"On the fitted model, the layout is proven to be {claim}. "
        "That compares it with other layouts on that model, and says nothing of the error."
    )
