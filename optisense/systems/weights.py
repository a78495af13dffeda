"""Users' weights for a mean over a system's sites."""

from __future__ import annotations

from typing import Any

from .._checks import array_with_gaps, per_site
from .._types import Floats
from ..errors import InvalidInputError
from .base import System


def site_weights(system: System, count: int, weight: Any) -> Floats:
    """One weight for each of `count` sites, times its area, scaled to a sum of 1.

    `weight` is None, a number or truth value for each site or grid cell, or a function of `x`.
    """
    if callable(weight):
        if not (positions := system.site_positions(count)).shape[1]:
            raise InvalidInputError(
                f"weight is a function of position, and this {system.name} has no positions; "
                "give one number for each site"
            )
        weight = weight(positions.T.copy())
    given = array_with_gaps(1.0 if weight is None else weight, "weight")
    weights = per_site(given, "weight", *system.site_numbering(count))
    if (weights < 0).any() or not weights.any():
        raise InvalidInputError(
            "weight must be nowhere negative, and positive at some site; "
            "for a region of interest, give a mask that includes a site"
        )
    if (areas := system.site_areas()) is not None:
        weights = weights * areas
    return weights / weights.sum()
