"""The base class of all sensor models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import per_site, points_array, positive_array
from .._inheritance import withdraw
from .._types import Floats
from ..errors import InvalidInputError
from ..information import information_of
from ..systems.base import System
from ..systems.observation import factor_array
from .candidates import Candidates
from .stage import SystemStage


class SensorModel(ABC):
    """A kind of sensor: it turns a system into a list of candidates.

    A subclass implements `factors`, and may override `positions`. Its attribute `price`, one number
    or one per candidate, is what a `Budget` counts; without it each sensor costs 1.
    `ScanningSensors` calls `factors` once for each stage, with the system cut to that stage.

    Examples:
        Gauges that read the difference between neighbouring sites, at a price of 3 each:

        >>> import numpy as np
        >>> import optisense as osn
        >>> class Gauges(osn.SensorModel):
        ...     price = 3.0
        ...     def factors(self, system, estimate):
        ...         return np.diff(system.factors(estimate), axis=0)
        >>> design = osn.select(osn.RandomLTI(2, 9), sensors=Gauges(), constraints=[osn.Budget(10)])
        >>> len(design.indices)
        3
    """

    can_be_scanned = True  # False for a model that has stages or paths of its own
    reads_gaussian_models = False  # whether `make_offer` takes a `GaussianModel`

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        withdraw(cls, "factors", SensorModel, "make_offer", "staged_offer", "reads_gaussian_models")

    @abstractmethod
    def factors(self, system: System, estimate: str) -> ArrayLike:
        """The factors `Z_i` of the candidates' information ``M_i = Z_i' Z_i``, noise included.

        Return an array shaped ``(candidates, readings, unknowns)`` or ``(candidates, unknowns)``,
        usually made from ``system.factors(estimate)``.
        """

    def positions(self, system: System) -> ArrayLike | None:
        """The candidates' coordinates, shaped ``(candidates, dim)``, or None."""
        return None

    def moved_to(self, points: Floats, variance: Floats, price: Floats) -> SensorModel:
        """The same kind of sensor at other points.

        :meta private:
        """
        raise InvalidInputError(
            f"{type(self).__name__} cannot be moved to other points; use point or patch sensors"
        )

    def make_offer(self, system: System, estimate: str) -> Candidates:
        """The candidates, checked.

        :meta private:
        """
        return self._offer_of([system], system, estimate, None)

    def staged_offer(self, system: System, estimate: str, edges: Floats) -> Candidates:
        """The candidates, once for each stage between the times `edges`.

        :meta private:
        """
        stages = [SystemStage(system, edges, stage) for stage in range(len(edges) - 1)]
        return self._offer_of(stages, system, estimate, edges)

    def _offer_of(
        self, stages: Sequence[System], system: System, estimate: str, edges: Floats | None
    ) -> Candidates:
        name = type(self).__name__
        parts = [factor_array(self.factors(stage, estimate), f"{name}.factors") for stage in stages]
        count, given = len(parts[0]), self.positions(system)
        positions = np.empty((count, 0))
        if given is not None:
            positions = points_array(given, f"{name}.positions", count)
        indices, ones = np.arange(count), np.ones(count * len(parts))
        # Not a class attribute, which a dataclass would take for its field's default.
        price = positive_array(getattr(self, "price", 1.0), f"{name}.price", zero=True)
        price = per_site(price, f"{name}.price", indices, count)
        return Candidates(
            information_of(_stacked(parts, name), ones),
            np.tile(indices, len(parts)),
            np.tile(positions, (len(parts), 1)),
            count,
            ones,
            np.tile(price, len(parts)),
            edges,
        )


def _stacked(parts: list[Floats], name: str) -> Floats:
    """The factors of all stages. Rows of zeros, which add no information, even out their depths."""
    if len(parts) == 1:
        return parts[0]
    if len(shapes := {(len(part), part.shape[2]) for part in parts}) > 1:
        raise InvalidInputError(
            f"{name}.factors must give the same candidates and unknowns in every stage, "
            f"but their numbers are {sorted(shapes)}"
        )
    depth = max(part.shape[1] for part in parts)
    return np.concatenate(
        [np.pad(part, ((0, 0), (0, depth - part.shape[1]), (0, 0))) for part in parts]
    )


class CompactSensors(SensorModel):
    """A built-in model, which makes its candidates directly and lists their factors on request."""

    @abstractmethod
    def _candidates(self, system: System, estimate: str) -> Candidates: ...

    def factors(self, system: System, estimate: str) -> Floats:
        """The factors `Z_i`, noise included, shaped ``(candidates, readings, unknowns)``."""
        information = self._candidates(system, estimate).information
        if not information.additive:
            raise InvalidInputError(
                "with a noise_covariance no candidate has factors of its own; use Problem.evaluate"
            )
        return information.factors(np.arange(information.count))

    def positions(self, system: System) -> Floats | None:
        """The candidates' coordinates, or None if the system has no geometry."""
        positions = self._candidates(system, system.estimates[0]).positions
        return positions if positions.shape[1] else None

    def make_offer(self, system: System, estimate: str) -> Candidates:
        """A shortcut, which a subclass loses if it replaces `factors`.

        :meta private:
        """
        return self._candidates(system, estimate)
