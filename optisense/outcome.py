"""How a search ended, for code to test and as the words of a status."""

from __future__ import annotations

from enum import StrEnum

# A note in a status. Saved designs hold these words, and the report looks for them.
LOOSE_BOUND = "the bound is loose here, so the layout may be far nearer the best than is proven"
INEXACT_STEPS = (
    "at this size each step follows an approximation, and may miss the best sensor; "
    "offer fewer candidates for exact steps"
)


class Outcome(StrEnum):
    """The first word of a design's status.

    Examples:
        >>> import optisense as osn
        >>> design = osn.select(osn.Regression([[1, 0], [0, 1], [1, 1]]), 1)
        >>> design.outcome is osn.Outcome.SINGULAR
        True
    """

    OPTIMAL = "optimal"
    """The bound meets the value, so no feasible design is better."""
    FEASIBLE = "feasible"
    """The design keeps the rules, and a better one may exist."""
    STOPPED = "stopped"
    """The search ended at a limit, or missed its target."""
    SINGULAR = "singular"
    """The readings do not determine what is asked for, so the value is infinite."""
    INFEASIBLE = "infeasible"
    """The design breaks a rule."""


def annotated(status: str, *notes: str | None) -> str:
    """`status`, followed by those of `notes` that there are."""
    for note in filter(None, notes):
        status += f". {note}" if ":" in status else f": {note}"
    return str(status)
