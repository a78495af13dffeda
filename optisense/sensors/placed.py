"""What the stationary sensor models share: an observation operator, noise and prices."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .._checks import array_with_gaps, check_dimension, per_site, points_array, positive_array
from .._types import Floats, Rows
from ..errors import InvalidInputError
from ..gaussian.readings import GaussianReadings
from ..information import CorrelatedInformation, Information, information_of
from ..information.readings import ReadingInformation
from ..linalg.gramian import ProductFactors
from ..systems.base import System
from ..systems.gaussian import GaussianModel
from ..systems.observation import ObservationOperator
from .base import Candidates, CompactSensors, SensorModel
from .noise import UNIT, Implied, checked_covariance, covariance_of, uncancelled


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a model's sensors are. `positions` is None for the system's sites and numbering."""

    observation: ObservationOperator
    positions: Floats | None = None


@dataclass(frozen=True, eq=False)
class Readings:
    """The noise-free factors of all stages, and the sites of one."""

    factors: Floats | ProductFactors | GaussianReadings
    observation: ObservationOperator
    positions: Floats
    indices: Rows
    n_numbers: int
    components: int = 1


class PlacedSensors(CompactSensors):
    """Sensors that stay in place for a whole stage. Subclasses are dataclasses that say where."""

    noise_variance: Any
    points: Any = None
    price: Any = np.ones(())
    grades: Any = None
    noise_covariance: Any = None
    names: Any = None
    reads_gaussian_models = True

    def __post_init__(self) -> None:
        if self.points is not None:
            object.__setattr__(self, "points", points_array(self.points, "points"))
        if self.names is not None:
            if isinstance(self.names, str | Mapping | Set) or not np.iterable(self.names):
                raise InvalidInputError(
                    f"names must be a list with a name for each candidate, not {self.names!r}"
                )
            object.__setattr__(self, "names", tuple(str(name) for name in self.names))
        object.__setattr__(self, "price", positive_array(self.price, "price", zero=True))
        variance, correlated = self.noise_variance, self.noise_covariance is not None
        if isinstance(variance, Implied) or (
            correlated and not positive_array(variance, "noise_variance", zero=True).any()
        ):
            variance = UNIT
        else:
            # Only a Gaussian model can take a variance of 0, which is checked once that is known.
            signed = (array_with_gaps(variance, "noise_variance") < 0).any()
            variance = positive_array(variance, "noise_variance", zero=not signed)
        if self.grades is not None:
            if correlated:
                raise InvalidInputError(
                    "grades cannot be combined with noise_covariance; use compare_grades"
                )
            if np.any(variance != 1) or (self.price != 1).any():
                raise InvalidInputError(
                    "grades sets the noise_variance and price of each grade; leave those two out"
                )
            object.__setattr__(self, "grades", _grades(self.grades))
            variance = Implied(min(np.nanmin(values) for values, _ in self.grades.values()))
        elif correlated:
            covariance, least = checked_covariance(self.noise_covariance)
            object.__setattr__(self, "noise_covariance", covariance)
            variance = Implied(least) if variance is UNIT else variance
        object.__setattr__(self, "noise_variance", variance)

    @abstractmethod
    def _place(self, system: System) -> Placement: ...

    def moved_to(self, points: Floats, variance: Floats, price: Floats) -> SensorModel:
        if isinstance(self.noise_covariance, np.ndarray):
            raise InvalidInputError(
                "a noise_covariance matrix holds only at the candidates; give a function of "
                "distance"
            )
        unnamed = {} if self.names is None else {"names": None}
        return dataclasses.replace(
            self, points=points, noise_variance=variance, price=price, grades=None, **unnamed
        )  # type: ignore[type-var]

    def staged_offer(self, system: System, estimate: str, edges: Floats) -> Candidates:
        return self._candidates(system, estimate, edges)

    def _read(self, system: System, estimate: str, edges: Floats | None) -> Readings:
        placement, stages = self._place(system), 1 if edges is None else len(edges) - 1
        observation = dataclasses.replace(
            placement.observation,
            edges=edges,
            aligned=self.noise_covariance is not None,
            noise=self.least_noise() if isinstance(system, GaussianModel) else None,
        )
        factors: Floats | ProductFactors | GaussianReadings
        if isinstance(system, GaussianModel):
            factors = system.readings(observation)
            count = factors.count
        else:
            factors = system.observed_factors(estimate, observation)
            count = len(factors.rows if isinstance(factors, ProductFactors) else factors) // stages
        if placement.positions is None:
            return Readings(
                factors, observation, system.site_positions(count), *system.site_numbering(count)
            )
        return Readings(factors, observation, placement.positions, np.arange(count), count)

    def least_noise(self) -> Floats | None:
        """The noise variance of the best sensors that each site can take, or one for all sites.

        Of correlated noise, only the part counts that other sensors cannot cancel.
        None if the arguments' sizes do not agree.

        :meta private:
        """
        variances, repeats = [self.noise_variance], getattr(self, "repeats", 1)
        if self.grades:
            variances = [variance for variance, _ in self.grades.values()]
        elif self.noise_covariance is not None:
            variances = [uncancelled(self.noise_covariance, self.noise_variance)]
        shapes = {np.shape(part) for part in (*variances, repeats) if np.size(part) > 1}
        if len(shapes) > 1:
            return None
        return np.asarray(reduce(np.minimum, variances) / np.fmax(repeats, 1))

    def _variances(self, values: Floats, readings: Readings) -> Floats:
        """The variance of each site's independent noise."""
        return per_site(values, "noise_variance", readings.indices, readings.n_numbers)

    def _site_names(self, system: System, readings: Readings) -> dict[int, str] | None:
        """The given names, or else those of the system's stations, by the user's numbers."""
        names, indices, observation = self.names, readings.indices.tolist(), readings.observation
        if names is None:
            if (
                system.site_grid is None
                or system.site_grid.names is None
                or observation.mixing is not None
            ):
                return None
            names = system.site_grid.names
            if observation.points is not None:
                sites = system.site_positions()
                numbers = system.site_numbering(len(sites))[0]
                try:
                    matches = system.matching_sites(sites, observation.points)
                except InvalidInputError:  # a field may be read between its named sites
                    return None
                names = [names[number] for number in numbers[matches]]
        if len(names) == len(indices):
            return dict(zip(indices, names))
        if len(names) != readings.n_numbers:
            raise InvalidInputError(
                f"names has {len(names)} entries; give {len(indices)}, one per candidate"
            )
        return {index: names[index] for index in indices}

    def _candidates(self, system: System, estimate: str, edges: Floats | None = None) -> Candidates:
        readings = self._read(system, estimate, edges)
        stages = 1 if edges is None else len(edges) - 1
        factors, positions = readings.factors, readings.positions
        indices, n_numbers = readings.indices, readings.n_numbers
        count, own = len(indices), self.noise_variance
        if isinstance(own, Implied):
            usual = getattr(system, "learnt_noise", None) or 1.0
            own = np.array(usual if self.noise_covariance is None else 0.0)
        kinds = list(self.grades.values()) if self.grades else [(own, self.price)]
        variance = np.concatenate(
            [self._variances(values, readings) for values, _ in kinds] * stages
        )
        price = np.concatenate(
            [per_site(values, "price", indices, n_numbers) for _, values in kinds] * stages
        )
        rows = np.tile(np.arange(stages * count).reshape(stages, count), len(kinds)).ravel()
        shared = None
        if self.noise_covariance is not None:
            shared = covariance_of(
                self.noise_covariance, variance[:count], positions, indices, n_numbers
            )
        information: Information
        if isinstance(factors, GaussianReadings):
            if shared is None:
                _check_apart(positions, indices, variance.reshape(len(kinds), count, -1))
            information = ReadingInformation(factors, rows, variance, shared)
        elif shared is not None:
            information = CorrelatedInformation(factors, shared, indices)
        elif not variance.all():
            raise InvalidInputError(
                "noise_variance must be positive, since a reading without noise has infinite "
                "information; 0 is allowed only on a GaussianField or a mesh with a prior, under "
                "PosteriorVariance, Entropy or MutualInformation"
            )
        elif len(kinds) == 1:
            information = information_of(factors, variance)
        elif isinstance(factors, ProductFactors):
            graded = dataclasses.replace(factors, rows=factors.rows[rows])
            information = information_of(graded, variance)
        else:
            information = information_of(factors[rows], variance)
        if (copies := stages * len(kinds)) > 1:
            indices, positions = np.tile(indices, copies), np.tile(positions, (copies, 1))
        grades, names = tuple(self.grades or ()), self._site_names(system, readings)
        return Candidates(
            information,
            indices,
            positions,
            n_numbers,
            variance,
            price,
            edges,
            observation=readings.observation,
            grades=grades,
            names=names,
        )


def _check_apart(positions: Floats, indices: Rows, variance: Floats) -> None:
    """Refuse two candidates without noise at one place, whose readings would be the same."""
    exact = np.flatnonzero(~variance.all(axis=(0, 2)))
    if len(exact) < 2 or not positions.shape[1]:
        return
    exact = exact[np.lexsort(positions[exact].T)]
    if (same := ~np.diff(positions[exact], axis=0).any(axis=1)).any():
        first, second = exact[same.argmax() :][:2]
        raise InvalidInputError(
            f"the candidates {indices[first]} and {indices[second]} coincide, at "
            f"{positions[first].tolist()}, and have no noise, so their covariance is singular; "
            "remove one of them, or give a positive noise_variance"
        )


def _grades(given: Any) -> dict[str, tuple[Floats, Floats]]:
    pairs = isinstance(given, Mapping) and all(
        isinstance(pair, tuple | list) and len(pair) == 2 for pair in given.values()
    )
    if not pairs or not given:
        raise InvalidInputError(
            f"grades must be a dict from names to (noise_variance, price), not {given!r}"
        )
    return {
        str(name): (
            positive_array(variance, f"the noise_variance of {name!r}"),
            positive_array(price, f"the price of {name!r}", zero=True),
        )
        for name, (variance, price) in given.items()
    }


def require_geometry(system: System, user: str, points: Floats | None = None) -> Floats:
    """The system's positions, which `user` cannot do without, and which `points` must resemble."""
    positions = system.site_positions()
    if not positions.shape[1]:
        raise InvalidInputError(f"{user} needs a geometry, and this {system.name} has no positions")
    if points is not None:
        check_dimension(points, positions.shape[1], system.name)
    return positions
