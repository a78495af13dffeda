"""What a user asks of a map, and the problem that it comes down to."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import integer, number
from .._types import Rows
from ..errors import InvalidInputError, OptiSenseError
from ..problem import Problem
from ..sensors.base import SensorModel
from ..spaces.constraints import Budget, Constraint, Exclude, Require, Sites
from .result import Question

if TYPE_CHECKING:
    from ..fields.fitted import FittedField

_MOST_TRIED = 64  # counts, in search of the fewest that the constraints allow


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """How many sensors are wanted, or how that is to be found.

    Attributes:
        n_sensors: The count in all, a network's stations included.
        target_error: The held-out error to reach with the fewest sensors.
        network: The stations in place, given as for `Require`. Alone, it asks for their score.
        add: How many sensors to add to them.
        close: How many of them to close.
        folds: The number of blocks of time.
        seed: For the random layouts.
    """

    n_sensors: int | None = None
    target_error: float | None = None
    network: Any = None
    add: int | None = None
    close: int | None = None
    folds: int = 4
    seed: int = 0

    def __post_init__(self) -> None:
        sizes = ("n_sensors", "target_error", "add", "close")
        stated = [name for name in sizes if getattr(self, name) is not None]
        if len(stated) > 1:
            raise InvalidInputError(
                f"{stated[0]}= and {stated[1]}= each set the number of sensors; keep one"
            )
        for name in stated:
            (number if name == "target_error" else integer)(getattr(self, name), f"{name}=")
            if name in ("add", "close") and self.network is None:
                raise InvalidInputError(f"{name}= needs the stations in place; give network=")
        integer(self.folds, "folds=", 2)

    def stations(self, field: FittedField, sensors: SensorModel | None) -> Rows:
        """The indices of the network."""
        if self.network is None:
            return np.empty(0, dtype=np.intp)
        offer, region = Problem(field, sensors, n_sensors=1).offer, Require(self.network)
        if not callable(region.indices) and region.indices.dtype != bool:
            offer.sites(region.indices, "network=")  # which refuses a cell without data
        sites = Sites.of(offer)
        if not len(stations := sites.indices[region.members(sites)]):
            raise InvalidInputError("network= holds no site; name at least one station")
        return stations

    def question(self, size: int, constraints: Sequence[Constraint]) -> tuple[Question, int | None]:
        """The question and the count, with a network of `size`. None leaves the count open."""
        if self.target_error is not None:
            return "target", None
        if self.close is not None and self.close >= size:
            raise InvalidInputError(
                f"close= is {self.close}, and the network has {size} stations; keep at least one"
            )
        if (self.n_sensors, self.add, self.close) == (None, None, None):
            if any(isinstance(rule, Budget) for rule in constraints):
                return "add" if size else "place", None
            if not size:
                raise InvalidInputError("give n_sensors=, target_error=, network= or a budget")
        count = self.n_sensors or size + (self.add or 0) - (self.close or 0)
        if not size:
            return "place", count
        return "score" if count == size else "add" if count > size else "close", count


def keeping(stations: Rows) -> list[Constraint]:
    return [Require(stations)] if len(stations) else []


def within(field: FittedField, stations: Rows) -> list[Constraint]:
    others = np.setdiff1d(field.record.cells, stations)
    return [Exclude(others)] if len(others) else []


def smallest_problem(
    field: FittedField, sensors: SensorModel | None, constraints: Sequence[Constraint]
) -> Problem:
    """The problem with the fewest sensors that the constraints allow."""
    sites = Sites.of(Problem(field, sensors, n_sensors=1).offer)
    required = [rule.members(sites) for rule in constraints if isinstance(rule, Require)]
    least = max(int(np.any(required, axis=0).sum()), 1)
    faults = []
    for count in range(least, least + _MOST_TRIED):
        try:
            problem = Problem(field, sensors, n_sensors=count, constraints=constraints)
            problem.space.check()
        except OptiSenseError as error:
            faults.append(error)
        else:
            return problem
    raise faults[0]
