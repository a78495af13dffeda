"""The designs that may be chosen: subsets, densities and paths."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..sensors.candidates import Candidates
from .base import Layout, Space
from .constrained import ConstrainedSubsets
from .constraints import Constraint
from .densities import Densities
from .paths import Paths
from .subsets import Subsets

__all__ = ["Densities", "Layout", "Paths", "Space", "Subsets", "space_of"]


def space_of(offer: Candidates, n_sensors: int | None, constraints: Sequence[Constraint]) -> Space:
    """The space of the kind that the sensor model asks for."""
    return _SPACES[offer.kind](offer, n_sensors, constraints)


def _subsets(offer: Candidates, n_sensors: int | None, constraints: Sequence[Constraint]) -> Space:
    barred = offer.repeats is not None and not offer.repeated  # which only excludes sites
    if n_sensors is None or constraints or len(offer.grades) > 1 or barred:
        return ConstrainedSubsets(offer, n_sensors, constraints)
    return Subsets(offer, n_sensors)


_SPACES: dict[str, Callable[[Candidates, int | None, Sequence[Constraint]], Space]] = {
    Subsets.kind: _subsets,
    Densities.kind: Densities,
    Paths.kind: Paths,
}
