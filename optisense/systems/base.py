"""The base class of all models: what a user implements, and the checks of its results."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._approximation import Approximation
from .._checks import instance, one_of, points_array, positive_array, real_array
from .._inheritance import fits, withdraw
from .._types import Floats, Mask
from ..data.grid import Grid
from ..errors import InvalidInputError
from ..linalg.gramian import ProductFactors
from ..linalg.riccati import FilterModel
from .capabilities import Capabilities
from .fisher import sample_weights
from .observation import (
    ObservationOperator,
    factor_array,
    sensitivity_array,
    times_within,
)
from .sites import SiteMatching

if TYPE_CHECKING:
    from .statespace import StateSpaceSystem

ESTIMATES = ("initial_state", "parameters", "state", "source")


class System(SiteMatching, Capabilities):
    """A model whose readings depend on some unknowns.

    A subclass implements `factors` or `sensitivities_at`, and may set `estimates` and `positions`.
    The other methods are optional: `linear_dynamics` for a Kalman filter, `sensitivity_times` for
    scanning, and `contains_points` and `domain_cells` for sensors between the sites.

    Attributes:
        estimates: What the model can estimate, among ``"initial_state"``, ``"parameters"``,
            ``"state"`` and ``"source"``. The first is the default.
        positions: The sites' coordinates, shaped ``(n, dim)``, or None if there is no geometry.

    Examples:
        A parabola is best measured at the ends and in the middle.

        >>> import numpy as np
        >>> import optisense as osn
        >>> class Parabola(osn.System):
        ...     positions = np.linspace(-1, 1, 21)[:, None]
        ...     def factors(self, estimate):
        ...         return np.vander(self.positions[:, 0], 3)
        >>> sorted(osn.select(Parabola(), 3).indices.tolist())
        [0, 10, 20]
    """

    estimates: tuple[str, ...] = ("state",)
    positions: Floats | None = None

    # For the other packages. No name here is one that a subclass is likely to use for itself.
    site_grid: Grid | None = None
    site_mesh: Any = None  # the scikit-fem mesh whose nodes are the sites
    site_components: int = 1  # how many components a site of a vector field has
    discrete_readings: bool = False  # whether information is summed over time, not integrated
    simultaneous_readings: bool = False  # whether the rows of a site's factor are read at once
    reads_free_response: bool = False  # whether the initial state's factors are Gramians of A
    reduction_record: dict[str, Any] | None = None  # what `Design.reduction` reports
    approximation: Approximation | None = None  # if it stands, unasked, for the user's model
    status_remark: str | None = None  # what the status of each design on this model must add
    noise_columns: int = 0  # how many columns of the state's factors are about the process noise
    difference_error: float | None = None  # relative, of sensitivities taken by differences

    not_fingerprinted: tuple[str, ...] = ("_for_filter",)  # what `reading_noise` gave a problem
    _sensitivities_fit = True  # False in a class that replaced `factors` and not these too

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.factors is System.factors and cls.sensitivities_at is not System.sensitivities_at:
            # The two are defined together, so that neither counts as replacing the other.
            cls.factors = System._factors_from_sensitivities  # type: ignore[method-assign]
            cls.sensitivities_at = cls.sensitivities_at  # type: ignore[method-assign]
        # `sensitivities_at` itself stays, since the parent's `factors` may be made from it.
        cls._sensitivities_fit = fits(cls, "sensitivities_at", "factors")
        withdraw(cls, "factors", System, "observed_factors", "reads_free_response")
        withdraw(cls, "sensitivities_at", System, "observed_factors", "nonlinear_response")

    @abstractmethod
    def factors(self, estimate: str) -> ArrayLike:
        """The derivatives `Z_i` of each site's readings with respect to the unknowns.

        Return an array shaped ``(sites, readings, unknowns)``, or ``(sites, unknowns)`` for one
        reading each. A sensor with noise variance `s` at site `i` has the information
        ``Z_i' Z_i / s``. A class that has `sensitivities_at` and `positions` may leave this out.
        """

    def linear_dynamics(self) -> StateSpaceSystem | None:
        """How the state moves, for `KalmanTrace`; None if it does not.

        Return ``LTISystem(A, B=B, E=E, dt=dt)``. Its `C` and `D` are not used: the sensors read
        ``factors("state")``.
        """
        return None

    def sensitivity_times(self, estimate: str) -> ArrayLike | None:
        """The rising times over which a sensor gathers ``int g g' dt``, by the trapezoid rule.

        Scanning and mobile sensors need them. None means that `estimate` has no such times.
        """
        return None

    def sensitivities_at(
        self, estimate: str, points: Floats, times: Floats | None
    ) -> ArrayLike | None:
        """The derivatives `g` of a reading with respect to the unknowns, at any place and time.

        Args:
            estimate: What the unknowns are.
            points: Shaped ``(n, dim)``. They are sites, unless `contains_points` admits others.
            times: Within the span of `sensitivity_times`, or None if there are none.

        Returns:
            An array shaped ``(n, times, unknowns)``. Without times, what `factors` would give if
            `points` were the sites. None if the model has only its `factors` for `estimate`.
        """
        return None

    def contains_points(self, points: Floats) -> Mask | None:
        """Which of the `points`, shaped ``(n, dim)``, lie in the domain.

        `sensitivities_at` must work at those. None means that only the sites can be read.
        """
        return None

    def domain_cells(self) -> tuple[Floats, Floats] | None:
        """The centres, shaped ``(n, dim)``, and volumes of cells that tile the domain.

        They are the candidates of `CellSensors`. None makes each site a cell of equal size.
        """
        return None

    def default_criterion(self) -> Any:
        """The `Criterion` of a problem that names none. None leaves it at `DOptimality`."""
        return None

    def default_sensors(self) -> Any:
        """The `SensorModel` of a problem that names none. None leaves it at `PointSensors`."""
        return None

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return type(self).__name__

    # The rest serves the other packages: the methods above with their results checked.

    def filter_model(self, weight: Any = None) -> FilterModel:
        """The dynamics and process noise that a Kalman filter works with.

        :meta private:
        """
        from .statespace import StateSpaceSystem

        if (dynamics := self.linear_dynamics()) is None:
            raise InvalidInputError(
                f"a Kalman filter needs dynamics, and this {self.name} has none; "
                "use an LTISystem, or implement linear_dynamics"
            )
        name = f"what {self.name}.linear_dynamics returns"
        model = instance(dynamics, name, StateSpaceSystem, "LTISystem(A, B=B)").dense_filter(weight)
        if dynamics is not self and (size := self._own_factors("state").shape[2]) != len(model.A):
            raise InvalidInputError(
                f"{self.name}.linear_dynamics has {len(model.A)} states, but factors('state') has "
                f"{size} unknowns; give both the same state"
            )
        return model

    def sampled_times(self, estimate: str) -> Floats | None:
        """`sensitivity_times`, checked; None if the readings cannot be told apart in time.

        :meta private:
        """
        return self._own_times(estimate) if self._sensitivities_fit else None

    def _own_times(self, estimate: str) -> Floats | None:
        if (given := self.sensitivity_times(estimate)) is None:
            return None
        times = real_array(given, f"{self.name}.sensitivity_times", 1)
        if not len(times) or (np.diff(times) <= 0).any():
            raise InvalidInputError(
                f"{self.name}.sensitivity_times must give rising times, but gave {times}"
            )
        return times

    def sampled_sensitivities(
        self,
        points: Floats | None = None,
        estimate: str = "parameters",
        times: Floats | None = None,
    ) -> Floats:
        """`sensitivities_at`, checked. By default at the sites and the system's own times.

        :meta private:
        """
        points = self._located_sites() if points is None else np.asarray(points, dtype=float)
        if times is None and (times := self._own_times(estimate)) is None:
            raise InvalidInputError(
                f"this {self.name} has no sensitivities in time for estimate={estimate!r}; "
                "build it with theta=, or implement sensitivity_times"
            )
        g = self.sensitivities_at(estimate, points, times)
        return sensitivity_array(g, f"{self.name}.sensitivities_at", len(points), len(times))

    def readable_points(self, points: Floats) -> Mask | None:
        """`contains_points`, checked; None if the model can be read only at its sites.

        :meta private:
        """
        if not self._sensitivities_fit or (given := self.contains_points(points)) is None:
            return None
        inside = np.asarray(given)
        if inside.dtype != bool or inside.shape != (len(points),):
            raise InvalidInputError(
                f"{self.name}.contains_points must return True or False for each of the "
                f"{len(points)} points, but gave {inside.dtype} shaped {inside.shape}"
            )
        return inside

    def readable_cells(self) -> tuple[Floats, Floats] | None:
        """`domain_cells`, checked.

        :meta private:
        """
        if not self._sensitivities_fit or (cells := self.domain_cells()) is None:
            return None
        name = f"{self.name}.domain_cells"
        if not isinstance(cells, tuple | list) or len(cells) != 2:
            raise InvalidInputError(f"{name} must return the pair (centres, volumes)")
        volumes = real_array(cells[1], f"the volumes of {name}", 1)
        centres = points_array(cells[0], f"the centres of {name}", len(volumes))
        return centres, positive_array(volumes, f"the volumes of {name}")

    def observed_factors(
        self, estimate: str, observation: ObservationOperator
    ) -> Floats | ProductFactors:
        """The noise-free factors of the sensors in `observation`.

        :meta private:
        """
        points = observation.points
        if points is not None and self._sensitivities_fit:
            self._check_readable(points)
        if observation.times is not None:
            return self.timed_factors(estimate, observation)
        if (times := self.sampled_times(estimate)) is not None:
            g = self.sampled_sensitivities(points, estimate, times)
            return observation.fisher_factors(g, times, self.discrete_readings)
        if points is not None and self._sensitivities_fit:
            factors = self._factors_at(estimate, points)
            if factors is not None:
                return observation.mixed(factors)
            if self.contains_points(points) is not None:
                raise InvalidInputError(
                    f"this {self.name} has a domain, but cannot be read in it for "
                    f"estimate={estimate!r}; implement sensitivities_at, or remove contains_points"
                )
        return self.pick_sites(observation, self._own_factors(estimate))

    def timed_factors(self, estimate: str, observation: ObservationOperator) -> Floats:
        """The factors of sensors that give one reading at each of ``observation.times``.

        :meta private:
        """
        if (own := self.sampled_times(estimate)) is None:
            observation.refuse_times(self.name, estimate)
        assert own is not None and observation.times is not None
        times = times_within(observation.times, own)
        g = observation.mixed(self.sampled_sensitivities(observation.points, estimate, times))
        stages = sample_weights(times, observation.edges)
        return np.concatenate([g * stage[:, None] for stage in stages])

    def _own_factors(self, estimate: str) -> Floats:
        return factor_array(self.factors(estimate), f"{self.name}.factors")

    def _factors_at(self, estimate: str, points: Floats) -> Floats | None:
        if (given := self.sensitivities_at(estimate, points, None)) is None:
            return None
        factors = factor_array(given, f"{self.name}.sensitivities_at")
        if len(factors) != len(points):
            raise InvalidInputError(
                f"{self.name}.sensitivities_at must give an entry for each of the {len(points)} "
                f"points, but gave {len(factors)}"
            )
        return factors

    def _factors_from_sensitivities(self, estimate: str) -> Floats:
        """The factors `Z_i`, shaped ``(sites, readings, unknowns)``."""
        estimate = one_of(estimate, "estimate", self.estimates)
        if (times := self._own_times(estimate)) is not None:
            g = self.sampled_sensitivities(None, estimate, times)
            observation = ObservationOperator(aligned=True)
            return observation.fisher_factors(g, times, self.discrete_readings)
        if (factors := self._factors_at(estimate, self._located_sites())) is None:
            raise InvalidInputError(
                f"{self.name}.sensitivities_at gave None for estimate={estimate!r}; "
                "return the sensitivities, or implement factors"
            )
        return factors

    def _located_sites(self) -> Floats:
        if self.positions is None:
            raise InvalidInputError(
                f"{self.name}.sensitivities_at needs sites to be read at; set positions"
            )
        return self.site_positions()

    def _check_readable(self, points: Floats) -> None:
        sites = self.site_positions()
        self._check_dimension(sites, points)
        if (inside := self.readable_points(points)) is None:
            self.matching_sites(sites, points)
        elif not inside.all():
            i = inside.argmin()
            raise InvalidInputError(
                f"point {i} at {points[i].tolist()} is outside the domain; move or remove it"
            )

    def field_in_time(self, estimate: str) -> tuple[Floats, Floats, str]:
        """What an animation shows: the times, values shaped ``(sites, times)``, and a label.

        :meta private:
        """
        sites, times = self.site_positions(), self._own_times(estimate)
        assert times is not None
        response = self.nonlinear_response(sites, times) if estimate == "parameters" else None
        if response is not None:
            return times, response.readings(self.theta), "state"  # type: ignore[attr-defined]
        g = self.sampled_sensitivities(sites, estimate, times)
        return times, np.linalg.norm(g, axis=2), "sensitivity"
