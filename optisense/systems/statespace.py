"""What all linear time-invariant systems share: their Gramians, and the check that those exist."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import (
    format_pole,
    integer,
    number,
    one_of,
    positive_array,
    real_array,
    real_matrix,
    semidefinite,
    warn_of_small_faults,
)
from .._inheritance import withdraw
from .._sizes import SIZES
from .._types import Floats
from .._warning import warn
from ..errors import InvalidInputError
from ..linalg import gramian, reduction
from ..linalg.cholesky import EPS
from ..linalg.equilibration import solve_dense_mass
from ..linalg.gramian import ProductFactors
from ..linalg.pencil import Pencil, cholesky
from ..linalg.riccati import FilterModel
from ..linalg.stiff import advance, balancing, decoupled
from .base import System
from .capabilities import FilterNeeds
from .compact import CompactSystem
from .components import grouped
from .observation import ObservationOperator

if TYPE_CHECKING:
    from .inversion.model import Inversion
    from .reduced import ReducedSystem

TOLERANCE = 1e-6

_FROM_MATRICES = ("working_model", "gaussian_model", "informed_model", "timed_factors")
_SPARSE_FROM = 60  # states, from which a diagonal or sparse weight is stored as it is


def dense(matrix: Any) -> Floats:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def quadratic_form(value: Any, name: str, size: int) -> Any:
    """Like `semidefinite`, but for many states all except a dense matrix stays sparse."""
    if size < _SPARSE_FROM or not (hasattr(value, "tocsr") or np.shape(value) in ((), (size,))):
        return semidefinite(value, name, size)
    from scipy import sparse

    if np.ndim(value) < 2:
        return sparse.diags(
            np.broadcast_to(positive_array(real_array(value, name), name, zero=True), size)
        )
    matrix = real_matrix(value, name)
    if matrix.shape != (size, size):
        raise InvalidInputError(f"{name} must be {size} x {size}, but has shape {matrix.shape}")
    slack = 1e-9 * abs(matrix).max() or 1.0
    if (
        abs(matrix - matrix.T).max() > slack
        or cholesky(matrix + slack * sparse.identity(size)) is None
    ):
        raise InvalidInputError(f"{name} must be symmetric and positive semidefinite")
    warn_of_small_faults(matrix, name)
    return (matrix + matrix.T) / 2


class StateSpaceSystem(CompactSystem):
    """``E dx/dt = A x + B w`` or ``E x[k+1] = A x[k] + B w[k]``, with ``y = C x + D w + v``.

    Subclasses set the attributes, already checked. `dt` is None in continuous time.
    """

    estimates: tuple[str, ...] = ("initial_state", "state")

    A: Any
    C: Any
    B: Any = None
    D: Any = None  # dense, with a row per row of C and a column per column of B
    E: Any = None
    dt: float | None = None
    horizon: float | None = None

    reads_free_response = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Reductions and free responses are made from the matrices, and would bypass these methods.
        withdraw(cls, "factors", System, *_FROM_MATRICES)
        withdraw(cls, "linear_dynamics", System, *_FROM_MATRICES)
        if "observed_factors" in vars(cls) and cls.observed_factors is System.observed_factors:
            withdraw(cls, "sensitivities_at", System, *_FROM_MATRICES, "reads_free_response")

    def linear_dynamics(self) -> StateSpaceSystem:
        """The system itself, whose `A`, `B`, `E` and `dt` say how the state moves."""
        return self

    def reduced(
        self,
        order: int | None = None,
        *,
        purpose: str | None = None,
        tolerance: float = TOLERANCE,
        noise_variance: float = 1.0,
        seed: int = 0,
    ) -> ReducedSystem:
        """A system with few states and the same sites, which has `order`, `error` and `basis`.

        Modes that do not decay are kept exactly. Problems on large sparse systems reduce them
        unasked, except for a filter with feedthrough. Asked for, such a filter keeps `D`, but its
        `error` is that of readings without `D`.

        Args:
            order: The number of states; fewer are kept if no more are of use. By default a filter
                gets as many as reach `tolerance`, up to 150, and Gramians get 8 to 12 besides the
                modes that do not decay.
            purpose: ``"filter"`` keeps the states that process noise reaches, and `error` estimates
                the relative error of the Kalman trace. ``"gramian"`` keeps the initial states that
                show most, and `error` estimates the share of a white initial state's signal that
                comes from the others. The default is ``"filter"``, except on a mesh with no
                disturbance.
            tolerance: The `error` that a filter aims for.
            noise_variance: Of the best sensors that a filter's `error` must hold for.
            seed: For the random probes of the search and of the error estimate.
        """
        from .reduced import reduce

        order = None if order is None else integer(order, "order", 1, self.A.shape[0])
        purpose = one_of(
            self._purpose if purpose is None else purpose, "purpose", ("filter", "gramian")
        )
        needs = None
        if purpose == "filter":
            needs = FilterNeeds(np.array(number(noise_variance, "noise_variance")))
        return reduce(self, needs, order, number(tolerance, "tolerance"), integer(seed, "seed", 0))

    @property
    def _purpose(self) -> str:
        return "filter"

    def working_model(self, estimate: str, needs: FilterNeeds | None) -> System:
        """A reduced model if this one is large and sparse.

        :meta private:
        """
        from .reduced import automatic

        if estimate in ("parameters", "source"):
            return self
        if isinstance(self.A, np.ndarray) or self.A.shape[0] <= SIZES.unreduced_filter_states:
            return self
        if needs is not None and self.D is not None:  # a reduction's error estimate leaves D out
            return self
        model = automatic(self, needs)
        if alarm := model._alarm(estimate):
            warn(alarm)
        return model

    def feedthrough_inputs(self) -> int:
        return 0 if self.D is None else self.D.shape[1]

    def reading_noise(self, inputs: int) -> System:
        if inputs < (self.A if self.B is None else self.B).shape[1]:
            return self
        other = copy.copy(self)
        other.noise_columns = inputs
        return other

    def _with_feedthrough(self, observation: ObservationOperator, factors: Floats) -> Floats:
        """The state's `factors`, followed by those of the process noise if a filter asks."""
        if not self.noise_columns:
            return factors
        direct = np.zeros((*factors.shape[:2], self.noise_columns))
        if self.D is not None:
            rows = grouped(dense(self.D)[:, None], self.site_components)
            direct[:, :, : self.D.shape[1]] = self.pick_sites(observation, rows)
        return np.concatenate([factors, direct], axis=2)

    @property
    def _large(self) -> bool:
        return not isinstance(self.A, np.ndarray) and self.A.shape[0] > SIZES.dense_states

    def _inversion(self, estimate: str, prior: Any) -> Inversion:
        from .inversion.model import Inversion

        return Inversion(self, estimate, prior)

    def _wants_inversion(self, estimate: str, prior: Any, insist: bool) -> bool:
        return self._large and self.site_components == 1

    def gaussian_model(self, estimate: str, prior: Any, insist: bool) -> Inversion | None:
        """The whole problem under `prior`, if this system is large and sparse.

        :meta private:
        """
        from .inversion.priors import ImproperPriorError

        if prior is None or estimate == "parameters":
            return None
        if not self._wants_inversion(estimate, prior, insist):
            return None
        # A matrix with a few rows is about the states of the reduced model.
        few = np.ndim(prior) and np.shape(prior)[0] < min(self.A.shape[0], reduction.MAX_ORDER * 2)
        if few and not insist:
            return None
        try:
            return self._inversion(estimate, prior)
        except ImproperPriorError:
            if insist:
                raise
            return None

    def informed_model(self, estimate: str, prior: Any) -> System | None:
        """A reduced model that follows `prior`, if this system is large and sparse.

        :meta private:
        """
        from .inversion.informed import InformedSystem

        if not self._large or estimate == "source":
            return None
        if (model := self.gaussian_model(estimate, prior, insist=False)) is None:
            return None
        small = InformedSystem(model)
        warn(small._alarm(estimate))
        return small

    def elapsed(self, times: Floats) -> Floats:
        """Reading times, checked against the horizon. In discrete time, the samples' numbers.

        :meta private:
        """
        end = np.inf if self.horizon is None else self.horizon
        end = end if self.dt is None else (end - 1) * self.dt
        if times.min() < 0 or times.max() > end * (1 + 1e-9):
            raise InvalidInputError(
                f"times run from {times.min():g} to {times.max():g}, outside the horizon of 0 to "
                f"{end:g}; keep them within it, or give the system a longer horizon="
            )
        if self.dt is None:
            return times
        if np.abs(times / self.dt - (samples := np.rint(times / self.dt))).max() > 1e-6:
            raise InvalidInputError(
                f"times must be multiples of dt={self.dt:g}, at which this {self.name} is sampled"
            )
        return samples

    def timed_factors(self, estimate: str, observation: ObservationOperator) -> Floats:
        """The factors of sensors that give one reading at each of ``observation.times``.

        :meta private:
        """
        if estimate != "initial_state" or observation.times is None:
            return super().timed_factors(estimate, observation)
        gaps = np.diff(self.elapsed(observation.times), prepend=0.0)
        self._check_size()
        rows, F, starts = self.free_dynamics(observation)
        readings, last = [], None
        with np.errstate(over="ignore", invalid="ignore"):
            for gap in gaps:
                if last is None or abs(gap - last) > 1e-12 * gap:
                    step = advance(F, gap, self.dt is not None)
                rows, last = rows @ step, gap
                readings.append(rows if starts is None else rows @ starts)
        factors = np.stack(readings, axis=1)
        if not np.abs(factors).max() < 1e150:
            raise InvalidInputError(
                "the response overflows by the last of times; give earlier ones"
            )
        return factors.reshape(-1, self.site_components * len(gaps), factors.shape[2])

    def _alarm(self, estimate: str) -> str | None:
        """The warning for each problem that works with this model unasked, if one is due."""
        return None

    def _pencil(self) -> Pencil:
        return Pencil(self.A, self.E, self.dt is not None)

    def read_states(self, observation: ObservationOperator, states: Floats) -> Floats:
        """What the sensors in `observation` read of each column of `states`.

        :meta private:
        """
        return self.pick_sites(observation, self.C @ states)

    def free_dynamics(
        self, observation: ObservationOperator
    ) -> tuple[Floats, Floats, Floats | None]:
        """`C` and `F` of the free response, and any matrix that takes the unknowns to its state.

        :meta private:
        """
        F = self._solve_mass(self.A)
        return self.read_states(observation, np.eye(len(F))).reshape(-1, len(F)), F, None

    def _check_noise(self) -> None:
        """Refuse a system that has no process noise."""

    def compact_factors(
        self, estimate: str, observation: ObservationOperator
    ) -> Floats | ProductFactors:
        self._check_size()
        factors = dense(self.C)[:, None] if estimate == "state" else self._gramians
        factors = self.pick_sites(observation, grouped(factors, self.site_components))
        return self._with_feedthrough(observation, factors) if estimate == "state" else factors

    def dense_filter(self, weight: Any) -> FilterModel:
        """The matrices of a Kalman filter, with the mass matrix eliminated.

        :meta private:
        """
        self._check_noise()
        self._check_size()
        A = self._solve_mass(self.A)
        B = self._solve_mass(np.eye(len(A)) if self.B is None else self.B)
        if self.noise_columns > B.shape[1]:
            B = np.pad(B, ((0, 0), (0, self.noise_columns - B.shape[1])))
        return FilterModel(A, B, dense(self._error_weight(weight)), self.dt is not None)

    def _error_weight(self, weight: Any) -> Any:
        """The matrix `W` with which a state error `e` counts as ``e' W e``."""
        return quadratic_form(1.0 if weight is None else weight, "weight", self.A.shape[0])

    def _check_size(self) -> None:
        if self.A.shape[0] > SIZES.dense_states:
            raise InvalidInputError(
                f"the system has {self.A.shape[0]} states, and information matrices are dense, so "
                f"the limit is {SIZES.dense_states}; use system.reduced()"
            )

    def _solve_mass(self, matrix: Any) -> Floats:
        """``E^-1 matrix``, dense."""
        return dense(matrix) if self.E is None else solve_dense_mass(dense(self.E), dense(matrix))

    @cached_property
    def _gramians(self) -> Floats | ProductFactors:
        # Balancing is an exact change of units that makes the result independent of the user's.
        units = balancing(A := self._solve_mass(self.A))
        A = A * units / units[:, None]
        C, discrete, modes = dense(self.C), self.dt is not None, None
        few = len(C) < len(A)
        rows = C * units if few else np.diag(units)
        if self.horizon is None and not discrete and (parts := decoupled(A)) is not None:
            self._check_stable(parts.poles, parts.norm)
            basis = gramian.infinite_horizon(A, parts.poles, rows, discrete)
        elif self.horizon is None:
            poles, vectors = np.linalg.eig(A)
            self._check_stable(poles, float(np.linalg.norm(A, 1)))
            basis = gramian.infinite_horizon(A, poles, rows, discrete)
            modes = None if few else gramian.modes(poles, vectors, units, discrete)
        elif discrete:
            basis = gramian.finite_steps(A, int(self.horizon), rows)
        else:
            basis = gramian.finite_time(A, self.horizon, rows)
        basis = basis / units
        return basis.transpose(1, 0, 2) if few else ProductFactors(C, basis, modes)

    def _check_stable(self, poles: Floats, norm: float) -> None:
        discrete = self.dt is not None
        growth = np.abs(poles) - 1 if discrete else poles.real
        if growth.max() < -16 * EPS * max(norm, float(discrete)):
            return
        rule = "inside the unit circle" if discrete else "in the open left half-plane"
        message = (
            "no infinite-horizon Gramian exists: the eigenvalue "
            f"{format_pole(poles[growth.argmax()])} of A is not {rule}; give a finite horizon="
        )
        if not discrete and np.abs(poles).max() < 1 - 1e-12:
            message += ". A would be stable in discrete time: was dt= forgotten?"
        raise InvalidInputError(message)
