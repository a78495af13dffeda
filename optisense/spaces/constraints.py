"""The rules of a real deployment. With scanning sensors each rule holds in every stage."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import (
    array_with_gaps,
    frozen,
    index_array,
    instance,
    integer,
    number,
    one_of,
    per_site,
)
from .._naming import label
from .._types import Floats, Mask, Rows
from .._warning import warn
from ..data.globe import chord, lonlat_columns, on_sphere
from ..errors import InvalidInputError
from ..sensors.candidates import Candidates
from .spacing import Spacing

if TYPE_CHECKING:
    from .rules import Rules

OfPosition = Callable[[np.ndarray], ArrayLike]


@dataclass(frozen=True, eq=False)
class Sites:
    """The candidates as a constraint sees them, in the order of ``problem.candidates``.

    Attributes:
        indices: The user's numbers.
        positions: Shaped ``(n, dim)``; `dim` is 0 if the system has no geometry.
        prices: One per site. Where sensors come in grades, a dict of those by the grade's name.
        names: One per site, or None.
    """

    indices: Rows
    positions: Floats
    prices: Floats | dict[str, Floats]
    names: tuple[str, ...] | None
    n_numbers: int  # the length of the user's numbering, masked cells included

    @classmethod
    def of(cls, offer: Candidates) -> Sites:
        count = offer.n_sites
        indices, prices = offer.indices[:count], offer.price[: offer.width].reshape(-1, count)
        return cls(
            frozen(indices),
            frozen(offer.positions[:count]),
            dict(zip(offer.grades, frozen(prices))) if offer.grades else frozen(prices[0]),
            tuple(offer.names[index] for index in indices) if offer.names else None,
            offer.n_numbers,
        )


class Constraint(ABC):
    """A rule that every design must keep. A subclass states it in terms of other constraints.

    Every selector then keeps it, and its linear parts tighten the bounds.

    Examples:
        >>> import numpy as np
        >>> import optisense as osn
        >>> class NotBoth(osn.Constraint):
        ...     def __init__(self, first, second):
        ...         self.pair = [first, second]
        ...     def expand(self, sites):
        ...         yield osn.LinearConstraint(np.isin(sites.indices, self.pair), at_most=1)
        >>> system = osn.Regression([[3, 0], [0, 3], [1, 2]])
        >>> osn.select(system, 2, constraints=[NotBoth(0, 1)]).indices
        array([0, 2])
    """

    @abstractmethod
    def expand(self, sites: Sites) -> Iterable[Constraint]:
        """The constraints, such as `LinearConstraint` and `Exclude`, that make up this one.

        `sites` has the candidates' `indices`, `positions`, `prices` and `names`.
        """

    def __repr__(self) -> str:
        return label(self)


class Primitive(Constraint):
    """One of the constraints that all others come down to."""

    def expand(self, sites: Sites) -> Iterable[Constraint]:
        return [self]

    @abstractmethod
    def add_to(self, rules: Rules) -> None: ...


@dataclass(frozen=True, eq=False, repr=False)
class LinearConstraint(Primitive):
    """``at_least <= sum of the chosen candidates' coefficients <= at_most``.

    Args:
        coefficients: One number for each candidate, of either sign, or a function of `x`, shaped
            ``(dim, n)``, that gives them. On a masked grid, one per cell is accepted too. Where
            sensors come in grades, it may be a dict of these by the grade's name.
        at_least: None sets no lower limit.
        at_most: None sets no upper limit.

    Examples:
        >>> import optisense as osn
        >>> system = osn.Regression([[3, 0], [0, 3], [1, 2]])
        >>> power = osn.LinearConstraint([2.0, 5.0, 1.0], at_most=4)
        >>> osn.select(system, 2, constraints=[power]).indices
        array([0, 2])
    """

    coefficients: ArrayLike | OfPosition | Mapping[str, ArrayLike | OfPosition]
    at_least: float | None = None
    at_most: float | None = None

    def __post_init__(self) -> None:
        least = _limit(self.at_least, "at_least", -math.inf)
        most = _limit(self.at_most, "at_most", math.inf)
        if self.at_least is None and self.at_most is None:
            raise InvalidInputError("LinearConstraint has no limit; give at_least, at_most or both")
        if least > most:
            raise InvalidInputError(
                f"at_least of LinearConstraint is {least:g}, above its at_most of {most:g}"
            )
        given: Any = self.coefficients
        if isinstance(given, Mapping):
            given = {str(grade): _coefficients(own) for grade, own in given.items()}
        object.__setattr__(
            self, "coefficients", given if type(given) is dict else _coefficients(given)
        )

    def __repr__(self) -> str:
        limits = {"at_least": self.at_least, "at_most": self.at_most}
        given = [f"{name}={limit:g}" for name, limit in limits.items() if limit is not None]
        return f"{type(self).__name__}({', '.join(given)})"

    def add_to(self, rules: Rules) -> None:
        offer, given = rules.offer, self.coefficients
        if not isinstance(given, Mapping):
            row = np.tile(self._per_site(given, offer), offer.width // offer.n_sites)
        elif set(given) == set(offer.grades):
            row = np.concatenate([self._per_site(given[grade], offer) for grade in offer.grades])
        else:
            raise InvalidInputError(
                f"{self} has coefficients for the grades {list(given)}, but the sensors' grades "
                f"are {list(offer.grades)}; name each of those, or give one array for all"
            )
        if self.at_least is not None and self.at_least > -math.inf:
            rules.limits.append((-row, -self.at_least))
        if self.at_most is not None and self.at_most < math.inf:
            rules.limits.append((row, self.at_most))

    def _per_site(self, given: Any, offer: Candidates) -> Floats:
        if callable(given):
            _need_positions(self, offer.positions)
            given = _coefficients(given(offer.positions[: offer.n_sites].T.copy()))
        name = "the coefficients of LinearConstraint"
        return per_site(given, name, offer.indices[: offer.n_sites], offer.n_numbers)


def _coefficients(given: Any) -> Any:
    if callable(given):
        return given
    return frozen(array_with_gaps(given, "the coefficients of LinearConstraint"))


def _limit(given: float | None, name: str, default: float) -> float:
    if given is None:
        return default
    if not isinstance(given, numbers.Real) or math.isnan(given) or given == -default:
        raise InvalidInputError(f"{name} of LinearConstraint must be a number, but is {given!r}")
    return float(given)


@dataclass(frozen=True, eq=False, repr=False)
class Regional(Constraint):
    """A constraint on a region: indices, a mask, or a function of `x` that gives a mask."""

    indices: Any

    def __post_init__(self) -> None:
        if callable(self.indices):
            return
        listed = sorted(self.indices) if isinstance(self.indices, set | frozenset) else self.indices
        if np.asarray(listed).dtype == bool:
            region = frozen(np.array(listed))
        else:
            region = index_array(listed, f"the indices of {type(self).__name__}")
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

    def members(self, sites: Sites) -> Mask:
        """Which sites lie in the region. Masked cells in it are passed over.

        :meta private:
        """
        if callable(self.indices):
            _need_positions(self, sites.positions)
            x = sites.positions.T.copy()
            members = np.asarray(self.indices(x))
            if members.dtype != bool or members.shape != sites.indices.shape:
                raise InvalidInputError(
                    f"{self}: the function gets x shaped {x.shape}, and must return True or False "
                    f"for each of the {len(sites.indices)} sites, as x[0] < 0.5 does; it returned "
                    f"{members.dtype} shaped {members.shape}"
                )
            return members
        if self.indices.dtype == bool:
            name = f"the mask of {type(self).__name__}"
            return per_site(self.indices, name, sites.indices, sites.n_numbers)
        if self.indices.max(initial=0) >= sites.n_numbers:
            raise InvalidInputError(
                f"{self}: {self.indices.max()} is outside the range 0 to {sites.n_numbers - 1}"
            )
        return np.isin(sites.indices, self.indices)


class Exclude(Regional, Primitive):
    """No sensor at these sites.

    They are indices, a mask, or a function of `x`, shaped ``(dim, n)``, that gives a mask.
    """

    def add_to(self, rules: Rules) -> None:
        offer = rules.offer
        rules.excluded |= np.tile(self.members(Sites.of(offer)), offer.width // offer.n_sites)


class Require(Regional, Primitive):
    """A sensor at each of these sites, given as for `Exclude`.

    They count towards `n_sensors` and a `Budget`. With `repeats`, a site gets at least as many
    sensors as it is listed here. Each `Require` holds on its own, so two of them do not add up.
    """

    def add_to(self, rules: Rules) -> None:
        offer = rules.offer
        counts = self._counts(offer)
        if offer.width == offer.n_sites and not offer.repeated:
            rules.required |= counts > 0
            return
        sites = np.arange(offer.width) % offer.n_sites  # any grade will do
        rules.limits += [
            (-1.0 * (sites == site), -float(counts[site])) for site in np.flatnonzero(counts)
        ]

    def _counts(self, offer: Candidates) -> Rows:
        """The fewest sensors at each site."""
        if callable(self.indices) or self.indices.dtype == bool:
            return self.members(Sites.of(offer)).astype(np.intp)
        listed = np.bincount(offer.sites(self.indices, repr(self)), minlength=offer.n_sites)
        # A barred site stays required, so that the conflict is reported.
        most = 1 if offer.repeats is None else offer.repeats[: offer.n_sites].clip(1)
        counts = np.minimum(listed, most)
        if (listed > counts).any():
            site = (listed > counts).argmax()
            warn(
                f"{self} lists site {offer.indices[site]} {listed[site]} times, and the site takes "
                f"only {counts[site]}, so the rest are not counted; list it less often, or allow "
                f"them all with PointSensors(repeats={listed.max()})"
            )
        return counts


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
        parts = [self._region_text()]
        if self.at_least:
            parts.append(f"at_least={self.at_least}")
        if self.at_most is not None:
            parts.append(f"at_most={self.at_most}")
        return f"RegionLimit({', '.join(parts)})"

    def expand(self, sites: Sites) -> Iterable[Constraint]:
        members = self.members(sites)
        if self.at_most == 0:
            yield Exclude(members)
        elif self.at_least or self.at_most is not None:
            yield LinearConstraint(members, self.at_least or None, self.at_most)


@dataclass(frozen=True)
class Budget(Constraint):
    """The sensors' prices add up to at most `total`.

    With ``n_sensors=None`` this decides how many there are.
    """

    total: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "total", number(self.total, "the total of Budget", zero=True))

    def expand(self, sites: Sites) -> Iterable[Constraint]:
        yield LinearConstraint(sites.prices, at_most=self.total)


@dataclass(frozen=True, repr=False)
class MinDistance(Primitive):
    """Any two sensors are at least `distance` apart.

    Args:
        distance: By default in a straight line, in the units of the positions. Longitude wraps
            around, so that 359 and 0 are one degree apart.
        units: ``"km"`` measures along the surface of the globe, between longitudes and latitudes.
    """

    distance: float
    units: str | None = None

    def __post_init__(self) -> None:
        distance = number(self.distance, "the distance of MinDistance", zero=True)
        object.__setattr__(self, "distance", distance)
        one_of(self.units, "the units of MinDistance", (None, "km"))

    def __repr__(self) -> str:
        units = "" if self.units is None else f", units={self.units!r}"
        return f"{type(self).__name__}(distance={self.distance!r}{units})"

    def add_to(self, rules: Rules) -> None:
        spacing, known = self._spacing(rules.offer), rules.spacing
        if not spacing.distance:
            return
        if rules.offer.repeated:
            raise InvalidInputError(
                f"{self} keeps sensors apart, and repeats puts several at one site; "
                "leave one of them out"
            )
        if known is not None and not np.array_equal(known.places, spacing.places):
            raise InvalidInputError(f"{self} is in other units than another MinDistance; keep one")
        if known is None or spacing.distance > known.distance:
            rules.spacing = spacing

    def _spacing(self, offer: Candidates) -> Spacing:
        _need_positions(self, offer.positions)
        places, columns = offer.positions, lonlat_columns(offer.axes)
        if self.units == "km":
            if columns is None or np.abs(places[:, columns[1]]).max() > 90:
                raise InvalidInputError(
                    f"{self} needs longitude and latitude, and the sites' axes are "
                    f"{list(offer.axes) if offer.axes else 'unnamed'}; give labelled data or a "
                    "DataFrame with the columns lon and lat, or leave out units"
                )
            return Spacing(chord(self.distance), on_sphere(places, columns), np.zeros(3))
        periods = np.zeros(places.shape[1])
        if columns is not None:
            places, periods[columns[0]] = places.copy(), 360.0
            places[:, columns[0]] = places[:, columns[0]] % 360 % 360  # once can round up to 360
        return Spacing(self.distance, places, periods)


def _need_positions(constraint: Constraint, positions: Floats) -> None:
    if not positions.shape[1]:
        raise InvalidInputError(
            f"{constraint} needs the candidates' positions, and the system has none; "
            "give positions="
        )


def as_constraints(given: Iterable[Constraint] | Constraint | None) -> tuple[Constraint, ...]:
    """One constraint or several, checked."""
    if given is None:
        return ()
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    example = "Budget(10) or Exclude([0, 1])"
    return tuple(instance(item, "each of constraints", Constraint, example) for item in listed)
