"""How an approximate method answers for its error."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Approximation:
    """A method that stands between the user's model and the one that is scored.

    Attributes:
        method: Its name in a certificate, such as ``"the time steps"``.
        error: An estimate of the relative error that it leaves in a design's value.
            Every bound is lowered by this much. It is 0 if the bounds allow for the error already.
    """

    method: str
    error: float
