"""A large sparse system with its prior."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, cast
from weakref import WeakKeyDictionary

import numpy as np

from ..._checks import array_with_gaps, per_site, real_array
from ..._sizes import SIZES
from ..._types import Floats, Mask, Rows
from ..._warning import warn
from ...errors import InvalidInputError
from ...gaussian.readings import GaussianReadings, Weight
from ..gaussian import GaussianModel
from ..observation import ObservationOperator
from ..statespace import StateSpaceSystem, quadratic_form
from ..weights import site_weights
from .diffusion import diffusion_map
from .maps import ReadingMap, SeriesMap, SteadyMap, TransientMap
from .priors import PrecisionPrior, Prior
from .readings import readings_of_map
from .samples import PriorSamples
from .stepping import Dynamics, interpolation
from .time_sampling import continuous_sampling, timed_sampling

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DRAWS = 12
_OTHER_SITES = 32
# Readings are resolved as if they had these shares of their variance as noise, if they have none,
# or if it is not known.
_NO_NOISE, _UNKNOWN_NOISE = 1e-8, 1e-4


class Inversion(GaussianModel):
    """The unknowns are the states of `system`: at the start, or as they are read."""

    prior: Prior

    def __init__(self, system: StateSpaceSystem, estimate: str, prior: Any) -> None:
        self.system, self.estimate, self.estimates = system, estimate, (estimate,)
        self.positions, self.site_grid = system.positions, system.site_grid
        self.site_mesh = system.site_mesh
        self.prior = self._prior_from(prior)
        self.n_unknowns, self.has_kernel_prior = self.prior.size, callable(prior)
        self._maps: WeakKeyDictionary[ObservationOperator, ReadingMap] = WeakKeyDictionary()

    not_fingerprinted = ("_maps", "_dynamics", "_draws", "load", "prior")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_maps": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _maps=WeakKeyDictionary())

    def _prior_from(self, given: Any) -> Prior:
        from scipy import sparse

        if callable(given):
            raise InvalidInputError(
                f"a kernel as the prior needs a mesh, and this {self.name} has none; "
                "give a sparse precision matrix"
            )
        size = self.system.A.shape[0]
        precision = sparse.csr_array(quadratic_form(given, "prior", size))
        return PrecisionPrior(precision, sparse.csr_array(abs(self._inner_product)))

    @cached_property
    def _inner_product(self) -> Any:
        return self.system._pencil().H

    @property
    def name(self) -> str:
        return self.system.name

    def factors(self, estimate: str) -> Floats:
        raise InvalidInputError(
            f"this {self.name} is solved at full size, where no matrix over the unknowns is "
            "formed; use PointSensors or PatchSensors, or pass system.reduced() as the system"
        )

    def site_numbering(self, count: int) -> tuple[Rows, int]:
        return self.system.site_numbering(count)

    def site_areas(self) -> Floats | None:
        return self.system.site_areas()

    def contains_points(self, points: Floats) -> Mask | None:
        return self.system.contains_points(points)

    def domain_cells(self) -> tuple[Floats, Floats] | None:
        return self.system.domain_cells()

    def _reader(self, observation: ObservationOperator) -> csr_array:
        """The sparse matrix that takes the states to what the sensors read."""
        from scipy import sparse

        reader = sparse.csr_array(self.system.C)
        if observation.points is not None:
            reader = reader[self.matching_sites(self.site_positions(), observation.points)]
        return reader if observation.mixing is None else observation.mixing @ reader

    @cached_property
    def _dynamics(self) -> Dynamics:
        system, units = self.system, cast(PrecisionPrior, self.prior).units
        return Dynamics(system.A, system.E, system.dt is not None, units=units)

    @cached_property
    def _draws(self) -> Floats:
        """Starting states from the prior, as columns."""
        draws = self.prior.draw(np.random.default_rng(0), _DRAWS)
        return np.pad(draws, ((self._dynamics.size - self.n_unknowns, 0), (0, 0)))

    def _magnitudes(self, reader: csr_array) -> Floats:
        """About the variance of what each row of `reader` reads, if no terms cancel."""
        variances = np.square(self._typical_states()).mean(axis=1)
        sizes = np.square(abs(reader) @ np.sqrt(variances))
        return np.where(sizes > 0, sizes, 1.0)  # such a row reads nothing, in any unit

    def _typical_states(self) -> Floats:
        return self._draws

    def noise_variances(self, observation: ObservationOperator) -> Floats:
        """The positive noise variance down to which each sensor's readings are resolved."""
        reader, given = self._reader(observation), observation.noise
        count = reader.shape[0]
        noise = np.zeros(count)
        if given is not None:
            noise = per_site(np.asarray(given), "noise_variance", np.arange(count), count)
        if noise.all():
            return noise
        share = _UNKNOWN_NOISE if given is None else _NO_NOISE
        if observation.times is None and self.estimate == "initial_state":  # a density in time
            lifetime = 1.0 if self._dynamics.discrete else 1 / self._dynamics.typical_rate
            share *= self.system.horizon or lifetime
        return np.where(noise > 0, noise, share * self._magnitudes(reader))

    def reading_map(self, observation: ObservationOperator) -> ReadingMap:
        """`Z`, made once for each observation."""
        if observation.edges is not None:
            raise InvalidInputError("sensors that move in stages need estimate='parameters'")
        if observation not in self._maps:
            self._maps[observation] = self._new_map(observation)
        return self._maps[observation]

    def _new_map(self, observation: ObservationOperator) -> ReadingMap:
        from scipy import sparse

        reader = sparse.csr_array(self._reader(observation), copy=True)
        if self.estimate == "state":
            observation.refuse_times(self.name, self.estimate)
            return SteadyMap(reader, sparse.identity(self.n_unknowns, format="csr"))
        samples, horizon = self._samples(observation), self.system.horizon
        reader.resize(reader.shape[0], self._dynamics.size)
        if observation.times is not None:
            sampling = timed_sampling(samples, self.system.elapsed(observation.times))
        elif horizon is None and (Z := diffusion_map(reader, samples)):
            return Z
        else:
            sampling = continuous_sampling(samples, horizon)
        return TransientMap(reader, self._dynamics, sampling, self.n_unknowns)

    def _samples(self, observation: ObservationOperator) -> PriorSamples:
        """What the sensors read of draws from the prior, in units of their noise."""
        from scipy import sparse

        rng, noise = np.random.default_rng(0), self.noise_variances(observation)
        reader = sparse.csr_array(sparse.diags(noise**-0.5) @ self._reader(observation))
        followed = reader[rng.permutation(len(noise))[: SIZES.followed_sites]]
        if observation.times is None and len(noise) < SIZES.followed_sites:
            # A few sensors give too few series to show all the shapes that one can take.
            # So some of the system's own sites are followed too, as if by typical sensors.
            others = self._reader(ObservationOperator())
            others = others[rng.permutation(others.shape[0])[:_OTHER_SITES]]
            gains = np.sqrt(np.median(self._magnitudes(reader)) / self._magnitudes(others))
            followed = sparse.csr_array(sparse.vstack([followed, sparse.diags(gains) @ others]))
        for matrix in reader, followed:
            matrix.resize(matrix.shape[0], self._dynamics.size)
        return PriorSamples(reader, self._dynamics, self._draws, followed)

    def readings(self, observation: ObservationOperator) -> GaussianReadings:
        Z = self.reading_map(observation)
        return readings_of_map(Z, self.prior, self.noise_variances(observation))

    def mean_readings(self, observation: ObservationOperator, mean: Floats) -> Floats:
        return self.reading_map(observation).forward(mean[:, None])[..., 0]

    def condensed(self, observation: ObservationOperator, samples: Floats, times: Floats) -> Floats:
        Z = self.reading_map(observation)
        if observation.times is not None or not isinstance(Z, SeriesMap):
            return super().condensed(observation, samples, times)
        samples, times = real_array(samples, "readings"), real_array(times, "times", 1)
        if samples.shape[-1:] != times.shape or (np.diff(times) <= 0).any():
            raise InvalidInputError(
                f"times must rise, with one for each sample along the readings' last axis, but "
                f"there are {len(times)} for readings shaped {samples.shape}"
            )
        own = Z.sampling.schedule.times * (self.system.dt or 1.0)
        end = own[Z.sampling.weights.any(axis=0)].max(initial=0.0)
        if not len(times) or times[0] > 1e-9 * end or times[-1] < (1 - 1e-9) * end:
            raise InvalidInputError(
                f"these sensors watch from 0 to {end:g}, so the samples must span that; "
                "for readings at single times, use PointSensors(times=...)"
            )
        if self.system.dt is not None:
            return samples @ (Z.sampling.weights @ interpolation(times, own, 2)).T
        # Every sample counts, so that their noise averages out: fit a series on the schedule.
        fine = np.union1d(np.interp(np.arange(0, len(own) - 1, 0.25), range(len(own)), own), times)
        fine = np.append(fine[(fine >= 0) & (fine < end)], end)
        roots = np.sqrt(np.convolve(np.diff(fine), [0.5, 0.5]))[:, None]
        series = roots * interpolation(own, fine).toarray()
        functions = np.linalg.lstsq(series.T, Z.sampling.weights.T, rcond=None)[0]
        return samples @ (interpolation(times, fine).T @ (roots * functions))

    def mean_weight(self, weight: Any) -> Weight:
        from scipy import sparse

        C, states = sparse.csr_array(self.system.C), self.n_unknowns
        if np.shape(weight) == (states, states):
            return quadratic_form(weight, "weight", states)
        if (sites := C.shape[0]) != states and (callable(weight) or np.shape(weight) == (sites,)):
            return sparse.csr_array(C.T @ sparse.diags(site_weights(self, sites, weight)) @ C)
        ambiguous = np.ndim(weight) == 0 or sites == states
        if ambiguous and (sites != states or (sparse.identity(states) != C).nnz):
            warn(
                f"this {self.name} has over {SIZES.dense_states:,} states, so PosteriorVariance is "
                "a mean over the states, where for a smaller one it is over what the sites read; "
                "say which you mean with a weight for each site, or a matrix over the states"
            )
        return site_weights(self, states, weight)

    def trace_weight(self) -> Weight:
        return self._inner_product

    def prior_logdet(self) -> float:
        return self.prior.logdet()

    def prior_mean(self, given: Any = None) -> Floats:
        values = array_with_gaps(0.0 if given is None else given, "the prior mean")
        return np.array(
            per_site(values, "the prior mean", np.arange(self.n_unknowns), self.n_unknowns)
        )

    def as_field(self, values: Floats, deviation: bool = False) -> Floats:
        return values
