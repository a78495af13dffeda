"""What a design achieves and what is proven about it, in plain words."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._naming import proven
from .._setting import Setting
from ..design import Design, sensors_by_stage
from ..outcome import LOOSE_BOUND, Outcome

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
    "PosteriorVariance": "the mean variance that remains after the readings",
}
_ACTUATOR_SCORES = {
    "DOptimality": "how small the volume of states is that unit energy reaches",
    "AOptimality": "the mean energy that it takes to reach a state",
    "EOptimality": "the energy that it takes to reach the hardest state",
    "KalmanTrace": "the cost of the best regulator",
}


class Scale(NamedTuple):
    """How a report speaks of a criterion's values."""

    merit: str = "efficiency"  # what a better layout has more of
    better: str = "has a better score"
    meaning: str = ""
    in_nats: bool = False  # whether the score is minus the merit, in nats
    has_shares: bool = True  # whether a ratio of two merits means anything


_SCALES = {
    "InformationGain": Scale(
        "information gain",
        "gains more information",
        "minus the information that the readings give about the unknowns, in nats",
        in_nats=True,
    ),
    "MutualInformation": Scale(
        "mutual information",
        "tells more about the other sites",
        "minus the information that the chosen sites give about the other candidates, in nats",
        in_nats=True,
    ),
    "Entropy": Scale(
        "score",
        "has readings of higher entropy",
        "minus the log-determinant of the readings' covariance, which grows with their entropy",
        has_shares=False,
    ),
}


class Terms(NamedTuple):
    """How a report speaks of one kind of design. `_fill` supplies the fields in braces."""

    subject: str  # what the design consists of
    rivals: str  # the designs that a bound covers
    marks: str  # how to read the map
    among: str = ""  # what the sensors were chosen from, if there is a list
    no_curve: str = ""  # why quick designs of other sizes cannot be computed, if so
    has_count: bool = True  # whether the score depends on the number of sensors
    shows_unit_weights: bool = True  # whether a table keeps a column of weights that are all 1


TERMS = {
    "subset": Terms(
        subject="{sensors}{stages}",
        rivals="layout{of_size} on the candidate sites{constrained}",
        marks="Red dots are the {device}s.",
        among=", chosen from {candidates:,} candidate sites,",
        shows_unit_weights=False,
    ),
    "density": Terms(
        subject="A sensor density{stages}",
        rivals="density on the same cells under the same limits",
        marks="Red marks where the {device}s go.",
        no_curve="A density gives each cell's share of the sensors, whatever their number, "
        "so it has no curve.",
        has_count=False,
    ),
    "paths": Terms(
        subject="{vehicles}",
        rivals="set of admissible paths in the discretised model, "
        "with the same total measuring effort",
        marks="Lines are the paths, and dots their starting points.",
        no_curve="Each number of vehicles needs its own search for paths. "
        "Run a study over n_sensors for a curve.",
    ),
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
    return int(sensors_by_stage(design).max())


def subject(design: Design, setting: Setting) -> str:
    """What the design consists of."""
    return _fill(TERMS[setting.kind].subject, design, setting)


def lead(design: Design, setting: Setting) -> str:
    """The report's first sentence."""
    chosen = (setting.n_candidates or 0) > len(design.indices)
    among = _fill(TERMS[setting.kind].among, design, setting) if chosen else ""
    return f"{subject(design, setting)}{among} to {task(setting)}."


def task(setting: Setting) -> str:
    """What the layout is to do."""
    return "control the state" if setting.actuators else f"estimate {aim(setting)}"


def aim(setting: Setting) -> str:
    if setting.system == "GaussianField":
        return "the field"
    return _AIMS.get(setting.estimate, "the unknowns")


def question(setting: Setting) -> str:
    """Which question a model of snapshots answers, since most who bring them ask another."""
    if setting.system != "PODROM":
        return ""
    asked = f"{aim(setting)} of a linear model fitted to the snapshots"
    if setting.estimate == "initial_state":
        asked = "the initial state of a noise-free model fitted to the snapshots"
    return (
        f"This layout answers one question: which sensors best recover {asked}? "
        "It was not tested on mapping the field from each new set of readings, "
        "and may do that worse than a random layout."
    )


def scale_of(design: Design) -> Scale:
    return _SCALES.get(design.criterion.partition("(")[0], Scale())


def figures(design: Design) -> dict[str, str]:
    """The score in the units that a reader thinks in, by name."""
    scale = scale_of(design)
    if not math.isfinite(design.value):
        return {}
    if scale.in_nats:
        gain = -design.value
        return {scale.merit.capitalize(): f"{gain:z.5g} nats ({gain / math.log(2):z.5g} bits)"}
    if design.criterion == "PosteriorVariance":
        return {"Typical remaining error": f"{math.sqrt(max(design.value, 0)):.3g}"}
    return {}


def measure(design: Design) -> str:
    """What the score and the efficiency mean."""
    if (scale := scale_of(design)).meaning:
        text = f"The score ({design.criterion}) is {scale.meaning}. Lower is better."
        if scale.has_shares:
            return f"{text} Percentages compare these amounts of information."
        return f"{text} It shifts with the field's units, so only differences count."
    actuators = design.setting.actuators
    scores = _ACTUATOR_SCORES if actuators else _SCORES
    if (meaning := scores.get(design.criterion.partition("(")[0])) is None:
        inverse = " Efficiency goes with its inverse." * (design.value > 0)
        return f"The score is the criterion {design.criterion}, and lower is better.{inverse}"
    text = f"The score measures {meaning} ({design.criterion}), and lower is better."
    if actuators:
        return f"{text} Efficiency compares layouts by the inverse of that effort."
    return (
        f"{text} Efficiency compares layouts by the inverse of that variance: "
        "four times the efficiency means half the typical error, if the model is right."
    )


def verdict(design: Design, setting: Setting) -> Verdict:
    state, cause, scale = design.outcome, design.reason, scale_of(design)
    if not math.isfinite(design.value):
        means = "actuators" if setting.actuators else "readings"
        text = f"Its {means} are not enough to {task(setting)}, so it has no efficiency."
        if scale.meaning:
            text = "Its score is infinite, so it has no efficiency."
        return Verdict("bad", "This layout cannot do the job", f"{text} {_sentence(cause)}".strip())
    if state is Outcome.INFEASIBLE:
        text = f"{_sentence(cause)} No efficiency is certified for it."
        return Verdict("bad", "This layout breaks a rule", text)
    rivals = _fill(TERMS[setting.kind].rivals, design, setting)
    where = " on the reduced model" if design.reduction else ""
    if design.bound is None:
        text = f"The layout can {task(setting)}, but a better one may exist."
        return Verdict("open", "No efficiency is certified", f"{text} {_unproven(design)}")
    # The certificate of paths says which of them it covers, and `rivals` has that already.
    named = design.certificate and setting.kind != "paths"
    proof = f" Certificate: {design.certificate}." if named else ""
    if state is Outcome.OPTIMAL:
        headline = f"Proven to be the best possible{where}"
        return Verdict("good", headline, f"No {rivals} {scale.better}.{proof}")
    if design.efficiency is None or not scale.has_shares:
        gap = design.value - design.bound
        return Verdict(
            "open",
            f"Within {gap:.3g} of the best possible score{where}",
            f"No {rivals} scores below {design.bound:.6g}. "
            f"This criterion has no scale for a percentage.{_looseness(design)}{proof}",
        )
    share = proven(min(design.efficiency, 0.999))
    headline = f"At least {share} efficient{where or ' on the model'}"
    if scale.in_nats:
        headline = f"At least {share} of the best possible {scale.merit}{where}"
    return Verdict(
        "good" if design.efficiency >= 0.8 else "open",
        headline,
        f"This layout is proven to reach at least {share} of the {scale.merit} of the best "
        f"{rivals}. The figure is a guaranteed minimum, and the true share may be higher."
        f"{_looseness(design)}{proof}",
    )


def caveats(design: Design) -> list[str]:
    """What limits the verdict."""
    notes = []
    state = design.outcome
    # The verdict itself tells of a loose bound.
    cause = ". ".join(
        note for note in design.reason.split(". ") if not note.startswith(LOOSE_BOUND)
    )
    if state is Outcome.STOPPED:
        notes.append(f"The search stopped before it had finished. {_sentence(cause)}".strip())
    elif cause and state in (Outcome.OPTIMAL, Outcome.FEASIBLE):
        notes.append(_sentence(cause))
    if design.reduction:
        order, full_order = design.reduction["order"], design.reduction["full_order"]
        notes.append(
            f"All figures refer to a reduced model with {order:,} states in place of "
            f"{full_order:,}, whose relative error is estimated at "
            f"{design.reduction['error']:.2g}. Nothing is proven about the full model."
        )
        if not design.criterion.startswith("KalmanTrace"):
            notes.append(
                f"The unknowns are the sizes of {order:,} patterns. The score leaves out the error "
                "in the rest of the state, which may be far larger, and the efficiency compares "
                "layouts on those patterns alone. "
                "Another layout may be better for the whole state."
            )
    assumed = "cost of the inputs" if design.setting.actuators else "sensor noise"
    return [*notes, f"The figures hold for the model and the {assumed} that were assumed."]


def _fill(phrase: str, design: Design, setting: Setting) -> str:
    """One of the `Terms`, with this design's figures."""
    count, device = setting.n_sensors, setting.device
    of_size = "" if count is None else f" of {counted(count, device)}"
    stages = ""
    if setting.edges is not None:
        of_size += " per stage"
        stages = f" in each of {counted(len(setting.edges) - 1, 'stage')}"
    return phrase.format(
        sensors=counted(size(design), device),
        vehicles=counted(len(design.indices), "mobile sensor"),
        candidates=setting.n_candidates,
        stages=stages,
        of_size=of_size,
        constrained=" under the same constraints" if setting.constraints else "",
    )


def _looseness(design: Design) -> str:
    if LOOSE_BOUND not in design.reason:
        return ""
    return (
        " The bound is loose here, so the wide gap does not show that the layout is poor: "
        "it may be far nearer the best than is proven."
    )


def _unproven(design: Design) -> str:
    kind, _, detail = (design.certificate or "").partition(": ")
    if kind == "lattice paths only":
        return (
            f"The only proof covers paths along a lattice, not all paths: {detail}. "
            f"This one's is {design.value:.6g}."
        )
    return _sentence(detail) or "No bound on the best possible score was proven."


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}." if text else ""
