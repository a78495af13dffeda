"""Sensors that read the field at one point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import per_site, positive_array
from .._types import Floats
from ..errors import InvalidInputError
from ..systems.base import ObservationOperator, System
from ..systems.observation import reading_times
from .candidates import Candidates
from .noise import UNIT
from .placed import PlacedSensors, Placement

_MOST_REPEATS = 10**6


@dataclass(frozen=True, eq=False)
class PointSensors(PlacedSensors):
    """One candidate per site, which reads all that the system has there.

    Args:
        points: Where the candidates are, shaped ``(n, dim)``; indices then count these points. None
            takes the system's own sites, such as the nodes of a mesh.
        noise_variance: One number, or one per candidate. On a masked grid, one per cell is accepted
            too.
        price: The cost of a sensor, in the same forms.
        grades: Instead of those two, a dict from names to ``(noise_variance, price)``. A site takes
            at most one.
        noise_covariance: Noise that sensors share: a matrix over the candidates, or a function from
            an array of distances to covariances. It is the whole noise, unless a `noise_variance`
            is given to add to it.
        names: A name for each candidate, for `Design.names`. By default those of the system's
            stations, if any.
        times: When each sensor is read. Each reading then has the `noise_variance`. None means that
            the sensors watch throughout the horizon.
        repeats: The most sensors, or runs of an experiment, at a site: one whole number, or one per
            candidate, where 0 bars the site. Each has its own noise and price, and counts towards
            `n_sensors`. `Design.weights` then holds the number at each of `Design.indices`.

    Examples:
        Of two sites that read the same thing, the quieter one is chosen.

        >>> import optisense as osn
        >>> sensors = osn.PointSensors(noise_variance=[4.0, 1.0])
        >>> osn.select(osn.Regression([[1.0], [1.0]]), 1, sensors=sensors).indices.tolist()
        [1]
    """

    points: Any = None
    noise_variance: Any = UNIT
    price: Any = 1.0
    grades: Any = field(default=None, kw_only=True)
    noise_covariance: Any = field(default=None, kw_only=True)
    names: Any = field(default=None, kw_only=True)
    times: Any = field(default=None, kw_only=True)
    repeats: Any = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "times", reading_times(self.times))
        repeats = positive_array(self.repeats, "repeats", zero=True)
        given = repeats[~np.isnan(repeats)]  # a masked cell needs none
        if (wrong := given[(given != np.rint(given)) | (given > _MOST_REPEATS)]).size:
            raise InvalidInputError(
                f"repeats must be whole numbers from 0 to {_MOST_REPEATS:,}, not {wrong[0]:g}"
            )
        object.__setattr__(self, "repeats", repeats if repeats.ndim else int(repeats))
        if given.max(initial=0) > 1 and self.noise_covariance is not None:
            raise InvalidInputError(
                "repeats need independent noise, and a noise_covariance does not say what two "
                "sensors at one site share; leave one of them out"
            )
        if given.max(initial=0) > 1 and len(self.grades or ()) > 1:
            raise InvalidInputError(
                "repeats cannot be combined with several grades, of which a site takes one "
                "sensor; use compare_grades"
            )

    def moved_to(self, points: Floats, variance: Floats, price: Floats) -> PointSensors:
        return replace(super().moved_to(points, variance, price), repeats=1)  # type: ignore

    def _candidates(self, system: System, estimate: str, edges: Floats | None = None) -> Candidates:
        return self._with_repeats(super()._candidates(system, estimate, edges))

    def _offer_of(
        self, stages: Sequence[System], system: System, estimate: str, edges: Floats | None
    ) -> Candidates:
        """For a subclass that has its own `factors`."""
        return self._with_repeats(super()._offer_of(stages, system, estimate, edges))

    def _with_repeats(self, offer: Candidates) -> Candidates:
        sites = offer.indices[: offer.n_sites]
        repeats = per_site(np.asarray(self.repeats, float), "repeats", sites, offer.n_numbers)
        if (repeats == 1).all():
            return offer
        if not repeats.any():
            raise InvalidInputError("repeats is 0 at every candidate; allow a sensor somewhere")
        repeats = np.resize(repeats, len(offer.indices)).astype(np.intp)
        if not offer.variance[repeats > 1].all():
            raise InvalidInputError(
                "repeats need noise, since a second exact reading of a site adds nothing; give a "
                "positive noise_variance, or leave repeats out"
            )
        return replace(offer, repeats=repeats)

    def _place(self, system: System) -> Placement:
        return Placement(ObservationOperator(self.points, times=self.times), self.points)
