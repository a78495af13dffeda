"""The rules of a real deployment. With scanning sensors each rule holds in every stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import frozen, index_array, instance, integer, number, per_site
from ..errors import InvalidInputError
from ..sensors.base import Candidates


@dataclass
class Rules:
    """What constraints say about the candidates of one stage, each with the name of its constraint.

    A limit ``(name, row, most)`` means ``row @ w <= most``.
    """

    excluded: list[tuple[str, np.ndarray]] = field(default_factory=list)
    required: list[tuple[str, np.ndarray]] = field(default_factory=list)
    limits: list[tuple[str, np.ndarray, float]] = field(default_factory=list)
    distances: list[tuple[str, float]] = field(default_factory=list)


class Constraint(ABC):
    """The base of the constraints."""

    @abstractmethod
    def add_rules(self, rules: Rules, candidates: Candidates) -> None: ...


@dataclass(frozen=True, eq=False, repr=False)
class Regional(Constraint):
    """A constraint on a region: indices, a mask, or a function of `x`, shaped ``(dim, n)``, that gives a mask."""

    indices: Any

    def __post_init__(self) -> None:
        if not callable(self.indices):
            listed = (
                sorted(self.indices) if isinstance(self.indices, set | frozenset) else self.indices
            )
            mask = np.asarray(listed).dtype == bool
            region = (
                frozen(np.array(listed))
                if mask
                else index_array(listed, f"the indices of {type(self).__name__}")
            )
            object.__setattr__(self, "indices", region)

    def _region_text(self) -> str:
        if callable(self.indices):
            return "a function of position"
        if self.indices.dtype == bool:
            return f"a mask of {self.indices.sum()} sites"
        return np.array2string(
            self.indices, separator=", ", threshold=8, edgeitems=2, formatter={"int": str}
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._region_text()})"

    def members(self, candidates: Candidates) -> np.ndarray:
        """Which candidates of a stage lie in the region. Masked cells in it are passed over."""
        indices, positions = (
            candidates.indices[: candidates.n_sites],
            candidates.positions[: candidates.n_sites],
        )
        if callable(self.indices):
            _need_positions(self, candidates)
            members = np.asarray(self.indices(positions.T.copy()))
            if members.dtype != bool or members.shape != indices.shape:
                raise InvalidInputError(
                    f"{self}: the function gets x shaped {positions.T.shape}, and must return True or False for "
                    f"each of the {len(indices)} sites, as x[0] < 0.5 does; it returned "
                    f"{members.dtype} shaped {members.shape}"
                )
        elif self.indices.dtype == bool:
            members = per_site(
                self.indices, f"the mask of {type(self).__name__}", indices, candidates.n_numbers
            )
        elif self.indices.max(initial=0) >= candidates.n_numbers:
            raise InvalidInputError(
                f"{self}: {self.indices.max()} is outside the range 0 to {candidates.n_numbers - 1}"
            )
        else:
            members = np.isin(indices, self.indices)
        return np.tile(members, candidates.width // candidates.n_sites)


class Exclude(Regional):
    """No sensor at these sites: indices, a mask, or a function of `x`, shaped ``(dim, n)``, that gives a mask."""

    def add_rules(self, rules: Rules, candidates: Candidates) -> None:
        rules.excluded.append((repr(self), self.members(candidates)))


class Require(Regional):
    """A sensor at each of these sites, given as for `Exclude`. They count towards `n_sensors` and a `Budget`."""

    def add_rules(self, rules: Rules, candidates: Candidates) -> None:
        if not callable(self.indices) and self.indices.dtype != bool:
            candidates.sites(self.indices, repr(self))
        members = self.members(candidates)
        if candidates.width == candidates.n_sites:
            rules.required.append((repr(self), members))
            return
        sites = np.arange(candidates.width) % candidates.n_sites  # any one grade will do
        rules.limits += [
            (repr(self), -1.0 * (sites == site), -1.0) for site in np.unique(sites[members])
        ]


@dataclass(frozen=True, eq=False, repr=False)
class RegionLimit(Regional):
    """From `at_least` to `at_most` sensors in a region, given as for `Exclude`."""

    at_least: int = 0
    at_most: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        least = integer(self.at_least, "at_least of RegionLimit", 0)
        if self.at_most is not None:
            integer(self.at_most, "at_most of RegionLimit", least)

    def __repr__(self) -> str:
        limits = f", at_least={self.at_least}" * bool(
            self.at_least
        ) + f", at_most={self.at_most}" * (self.at_most is not None)
        return f"RegionLimit({self._region_text()}{limits})"

    def add_rules(self, rules: Rules, candidates: Candidates) -> None:
        members = self.members(candidates)
        if self.at_least:
            rules.limits.append((repr(self), -1.0 * members, -self.at_least))
        if self.at_most == 0:
            rules.excluded.append((repr(self), members))
        elif self.at_most is not None:
            rules.limits.append((repr(self), 1.0 * members, self.at_most))


@dataclass(frozen=True)
class Budget(Constraint):
    """The sensors' prices add up to at most `total`. With ``n_sensors=None`` this decides how many there are."""

    total: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "total", number(self.total, "the total of Budget", zero=True))

    def add_rules(self, rules: Rules, candidates: Candidates) -> None:
        rules.limits.append((repr(self), candidates.price[: candidates.width], self.total))


@dataclass(frozen=True)
class MinDistance(Constraint):
    """Any two sensors are at least `distance` apart, in a straight line and in the units of the positions."""

    distance: float

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "distance", number(self.distance, "the distance of MinDistance", zero=True)
        )

    def add_rules(self, rules: Rules, candidates: Candidates) -> None:
        _need_positions(self, candidates)
        rules.distances.append((repr(self), self.distance))


def _need_positions(constraint: Constraint, candidates: Candidates) -> None:
    if not candidates.positions.shape[1]:
        raise InvalidInputError(
            f"{constraint} needs the candidates' positions, and the system has none; give positions="
        )


def as_constraints(given: Any) -> tuple[Constraint, ...]:
    """One constraint or several, checked."""
    listed = (
        ()
        if given is None
        else given
        if isinstance(given, Iterable) and not isinstance(given, str)
        else [given]
    )
    return tuple(
        instance(item, "each of constraints", Constraint, "Budget(10) or Exclude([0, 1])")
        for item in listed
    )


def check_constraints(constraints: tuple[Constraint, ...], candidates: Candidates) -> None:
    """Raise an error if a constraint does not fit these candidates."""
    for constraint in constraints:
        if candidates.kind == "paths":
            raise InvalidInputError(
                f"{constraint} does not apply to paths; use the starts and obstacles of MobileSensors"
            )
        if candidates.kind == "density" and not isinstance(constraint, Exclude):
            raise InvalidInputError(
                f"{constraint} counts sensors, and a density has none; use Exclude or max_density"
            )
        constraint.add_rules(Rules(), candidates)


def open_caps(constraints: tuple[Constraint, ...], candidates: Candidates) -> np.ndarray:
    """A density's caps, with those of the excluded cells at 0."""
    assert candidates.caps is not None
    caps, rules = candidates.caps[: candidates.width].copy(), Rules()
    for constraint in constraints:
        constraint.add_rules(rules, candidates)
    for _, mask in rules.excluded:
        caps[mask] = 0.0
    if caps.sum() < 1 - 1e-12:
        raise InvalidInputError(
            f"after {', '.join(map(repr, constraints))} the cells can hold {caps.sum():.4g} of the weight, not all "
            "of it; raise max_density, or exclude less"
        )
    return np.tile(caps, candidates.stages)
