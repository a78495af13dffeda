"""What a design achieves and what is proven about it, in plain words."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._naming import proven
from .._setting import Setting
from ..design import Design

_AIMS = {
    "initial_state": "the initial state",
    "parameters": "the model's parameters",
    "state": "the state",
}
_SCORES = {
    "DOptimality": "the joint uncertainty of the estimates",
    "AOptimality": "the total error variance",
    "EOptimality": "the error variance of the least certain combination of unknowns",
    "MVOptimality": "the error variance of the least certain unknown",
    "KalmanTrace": "the total error variance of a Kalman filter",
}


class Verdict(NamedTuple):
    """A headline, its explanation, and a `tone` of ``"good"``, ``"open"`` or ``"bad"``."""

    tone: str
    headline: str
    text: str


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def size(design: Design) -> int:
    """The number of sensors at work at one time."""
    return (
        len(design.indices)
        if design.stages is None
        else int(np.bincount(design.stages).max(initial=0))
    )


def subject(design: Design, setting: Setting) -> str:
    """What the design consists of."""
    if setting.kind == "paths":
        return counted(len(design.indices), "mobile sensor")
    stages = (
        "" if setting.edges is None else f" in each of {counted(len(setting.edges) - 1, 'stage')}"
    )
    return (
        "A sensor density" if setting.kind == "density" else counted(size(design), "sensor")
    ) + stages


def aim(setting: Setting) -> str:
    return _AIMS.get(setting.estimate, "the unknowns")


def measure(design: Design) -> str:
    """What the score and the accuracy mean."""
    if (meaning := _SCORES.get(design.criterion.partition("(")[0])) is None:
        inverse = " Accuracy is its inverse." * (design.value > 0)
        return f"The score is the criterion {design.criterion}, and lower is better.{inverse}"
    return (
        f"The score measures {meaning} ({design.criterion}), and lower is better. Accuracy is the inverse of a "
        "variance: four times the accuracy means half the typical error."
    )


def verdict(design: Design, setting: Setting) -> Verdict:
    state, _, cause = design.status.partition(": ")
    if not math.isfinite(design.value):
        text = f"Its readings are not enough to estimate {aim(setting)}, so it has no efficiency."
        return Verdict("bad", "This layout cannot do the job", f"{text} {_sentence(cause)}".strip())
    if state == "infeasible":
        return Verdict(
            "bad",
            "This layout breaks a rule",
            f"{_sentence(cause)} No efficiency is certified for it.",
        )
    rivals, where = _rivals(setting), " on the reduced model" if design.reduction else ""
    if design.bound is None:
        text = f"The layout can estimate {aim(setting)}, but a better one may exist."
        return Verdict("open", "No efficiency is certified", f"{text} {_unproven(design)}")
    if state == "optimal":
        return Verdict(
            "good", f"Proven to be the best possible{where}", f"No {rivals} is more accurate."
        )
    if design.efficiency is None:
        text = f"No {rivals} scores below {design.bound:.6g}. This criterion has no scale for a percentage."
        return Verdict(
            "open",
            f"Within {design.value - design.bound:.3g} of the best possible score{where}",
            text,
        )
    share = proven(min(design.efficiency, 0.999))
    return Verdict(
        "good" if design.efficiency >= 0.8 else "open",
        f"At least {share} of the best possible accuracy{where}",
        f"This layout is proven to reach at least {share} of the accuracy of the best {rivals}. "
        "The figure is a guaranteed minimum, and the true share may be higher.",
    )


def caveats(design: Design) -> list[str]:
    """What limits the verdict."""
    notes = []
    state, _, cause = design.status.partition(": ")
    if state == "stopped":
        notes.append(f"The search stopped before it had finished. {_sentence(cause)}".strip())
    elif cause and state in ("optimal", "feasible"):
        notes.append(_sentence(cause))
    if design.reduction:
        notes.append(
            "All figures refer to a reduced model with {order:,} states in place of {full_order:,}, whose relative "
            "error is estimated at {error:.2g}. Nothing is proven about the full model.".format(
                **design.reduction
            )
        )
        if not design.criterion.startswith("KalmanTrace"):
            notes.append(
                "The unknowns are the sizes of {order:,} patterns. The score leaves out the error in the rest of the "
                "state, which may be far larger, and the efficiency compares layouts on those patterns alone. "
                "Another layout may be better for the whole state.".format(**design.reduction)
            )
    return [*notes, "The figures hold for the model and the sensor noise that were assumed."]


def _rivals(setting: Setting) -> str:
    """The designs that a bound covers."""
    if setting.kind == "paths":
        return (
            "set of admissible paths in the discretised model, with the same total measuring effort"
        )
    if setting.kind == "density":
        return "density on the same cells under the same limits"
    count = "" if setting.n_sensors is None else f" of {counted(setting.n_sensors, 'sensor')}"
    count += " per stage" * (setting.edges is not None)
    return f"layout{count} on the candidate sites" + " under the same constraints" * bool(
        setting.constraints
    )


def _unproven(design: Design) -> str:
    kind, _, detail = (design.certificate or "").partition(": ")
    if kind == "lattice paths only":
        return f"The only proof covers paths along a lattice, not all paths: {detail}. This one's is {design.value:.6g}."
    return _sentence(detail) or "No bound on the best possible score was proven."


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}." if text else ""
