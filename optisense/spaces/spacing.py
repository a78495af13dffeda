"""The least distance between sensors, and the coordinates in which it is measured."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._types import Floats

if TYPE_CHECKING:
    from scipy.spatial import KDTree


@dataclass(frozen=True, eq=False)
class Spacing:
    """Sensors are at least `distance` apart in `places`, which has a row for each candidate.

    A coordinate with a positive entry in `periods` wraps around, and lies from 0 up to that.
    """

    distance: float
    places: Floats
    periods: Floats

    def offsets(self, first: Floats, second: Floats) -> Floats:
        """The shortest way from each of the places `first` to `second`."""
        offsets = second - first
        if self.periods.any():
            offsets -= self.periods * np.rint(offsets / np.where(self.periods, self.periods, 1))
        return offsets

    def tree(self, places: Floats) -> KDTree:
        """A search tree over some places, which may have further coordinates."""
        from scipy.spatial import KDTree

        box = np.pad(self.periods, (0, places.shape[1] - len(self.periods)))
        return KDTree(places, balanced_tree=False, boxsize=box if box.any() else None)
