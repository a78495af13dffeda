"""Sensors that give several readings at one site."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import integer, per_site
from .._types import Floats
from ..errors import InvalidInputError
from ..gaussian.readings import GaussianReadings
from ..systems.base import ObservationOperator, System
from ..systems.components import grouped
from .noise import UNIT
from .placed import PlacedSensors, Placement, Readings


@dataclass(frozen=True, eq=False)
class VectorSensors(PlacedSensors):
    """A site gives several readings, such as a velocity's components, and is chosen as a whole.

    Args:
        points: The sites on offer, shaped ``(n, dim)``; indices then count these points. None takes
            all.
        noise_variance: One number, one per component, one per site, or an array shaped
            ``(sites, components)``. The components' noises are independent.
        price: The cost of a sensor with all its components: one number, or one per site.
        components: Makes a site of every so many consecutive rows of the system, at the mean of
            their positions. It is not needed for a `PODROM` of a vector field, or a `Regression`
            with several readings a site.
        grades: Instead of `noise_variance` and `price`, a dict from names to pairs of them.
    """

    points: Any = None
    noise_variance: Any = UNIT
    price: Any = 1.0
    components: int | None = field(default=None, kw_only=True)
    grades: Any = field(default=None, kw_only=True)

    reads_gaussian_models = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.components is not None:
            object.__setattr__(self, "components", integer(self.components, "components"))

    def _place(self, system: System) -> Placement:
        return Placement(ObservationOperator(self.points), self.points)

    def _read(self, system: System, estimate: str, edges: Floats | None) -> Readings:
        if (own := system.site_components) > 1:
            if self.components not in (None, own):
                raise InvalidInputError(
                    f"components is {self.components}, but each site of this {system.name} has "
                    f"{own}; leave it out"
                )
            return dataclasses.replace(super()._read(system, estimate, edges), components=own)
        if (k := self.components) is None:
            raise InvalidInputError(
                f"the sites of this {system.name} have one component; group its rows with "
                "VectorSensors(components=), or name the components' axis of snapshots with "
                "PODROM(component_dim=)"
            )
        if self.points is not None and k > 1:
            raise InvalidInputError(
                "components groups the system's own rows; leave points out, and use Exclude"
            )
        rows = super()._read(system, estimate, edges)
        if rows.n_numbers % k:
            raise InvalidInputError(
                f"components={k} does not divide the {rows.n_numbers} rows of this {system.name}"
            )
        sites, counts = np.unique(rows.indices // k, return_counts=True)
        if (counts < k).any():
            raise InvalidInputError(
                f"site {sites[counts.argmin()]} has only some of its {k} rows masked; mask all"
            )
        assert not isinstance(rows.factors, GaussianReadings)
        positions = rows.positions.reshape(len(sites), k, rows.positions.shape[1]).mean(axis=1)
        return Readings(
            grouped(rows.factors, k), rows.observation, positions, sites, rows.n_numbers // k, k
        )

    def _variances(self, values: Floats, readings: Readings) -> Floats:
        k, indices, n_numbers = readings.components, readings.indices, readings.n_numbers
        if k > 1 and values.shape == (k,) and k in (len(indices), n_numbers):
            raise InvalidInputError(
                f"noise_variance has {k} entries, which could be for the sites or for the "
                f"components; shape it ({k}, 1) for sites or (1, {k}) for components"
            )
        if values.shape[-1:] == (k,) and values.size // k in (1, len(indices), n_numbers):
            columns = list(values.reshape(-1, k).T)
        elif values.size in (1, len(indices), n_numbers):
            columns = [values] * k
        else:
            raise InvalidInputError(
                f"noise_variance has shape {values.shape}; give one number, {k} (one per "
                f"component), {len(indices)} (one per site), or an array shaped ({len(indices)}, "
                f"{k})"
            )
        return np.transpose(
            [per_site(column, "noise_variance", indices, n_numbers) for column in columns]
        )
