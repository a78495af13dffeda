"""Small models that stand for large ones, and the rule for when a problem uses one unasked."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._approximation import Approximation
from .._checks import frozen, points_array, semidefinite
from .._sizes import SIZES
from .._types import Floats, Mask, Rows
from .._warning import warn
from ..errors import InvalidInputError
from ..linalg import reduction
from ..linalg.batches import symmetric
from ..linalg.gramian import ProductFactors
from ..linalg.riccati import FilterModel
from ..linalg.threads import serial_blas
from ..linalg.tracking import tracking_error
from .base import System
from .capabilities import FilterNeeds
from .compact import CompactSystem
from .components import grouped
from .observation import ObservationOperator, expanded
from .statespace import TOLERANCE, StateSpaceSystem, quadratic_form

_FAIR = 1e-4  # an error that is accepted where the exact model is out of reach
_MUCH = 0.1  # the share of the signal that a model for Gramians may leave out with no warning
_PASS_EFFORT = 5e8  # sites * order^3, the work of scoring every site once
_KEPT_MODELS = 8
_MIXTURES = 8  # of the process noises, where they are too many to follow one by one
_METHOD = "the reduced model"
PATTERNS = Approximation(_METHOD, 2e-4)  # their response is followed to 1e-4, and then squared
_CHOOSE = (
    "to accept that or to keep more, "
    'pass system.reduced(order=..., purpose="gramian") as the system'
)


class ReducedSystem(StateSpaceSystem):
    """A system whose states `z` stand for the full states ``basis @ z``, with the same sites.

    Attributes:
        order: The number of states.
        error: A relative error estimate, whose meaning `reduced` gives.
        basis: Shaped ``(full states, order)``. The columns are orthonormal: in L2 on a mesh,
            weighted by the capacity over its mean; in the inner product of `E` if that is symmetric
            positive definite; and otherwise in the plain one.
    """

    def __init__(self, full: StateSpaceSystem, parts: reduction.Reduction) -> None:
        self._full = full
        self.basis = frozen(parts.basis)
        self.order = parts.basis.shape[1]
        self.error = float(parts.error)
        # The free response is followed in a larger space, which `_starts` takes the states to.
        self._space, self._F, self._starts = parts.space, frozen(parts.F), parts.starts
        self._inputs, self._frame, self._framed = parts.inputs, parts.frame, parts.framed
        self.A = self._F
        if parts.space is not parts.basis:
            moved = full._pencil().H @ (parts.space @ (parts.F @ parts.starts))
            self.A = frozen(parts.basis.T @ moved)
        self.B = None if parts.G is None else frozen(parts.G)
        if parts.inputs is not None and full.D is not None:
            # `G` mixes the process noises, which `D` must be able to tell apart.
            self.B, self.D = frozen(parts.inputs), full.D
        self.dt, self.horizon = full.dt, full.horizon
        self.positions, self.site_grid = full.positions, full.site_grid
        self.site_mesh, self.site_components = full.site_mesh, full.site_components
        self.reduction_record = {
            "order": self.order,
            "full_order": len(self.basis),
            "error": self.error,
        }
        if full.site_mesh is not None:
            self.mesh = full.site_mesh

    @cached_property
    def C(self) -> Floats:
        """The full system's `C`, times `basis`."""
        return frozen(self._full.C @ self.basis)

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return f"reduced {self._full.name}"

    def __repr__(self) -> str:
        order = f"order={self.order} of {len(self.basis)}"
        return f"ReducedSystem({self._full.name}, {order}, error={self.error:.2g})"

    def reduced(self, *args: Any, **options: Any) -> ReducedSystem:
        """Another reduction of the full system."""
        return self._full.reduced(*args, **options)

    def _alarm(self, estimate: str) -> str | None:
        if self.status_remark is None:
            return None
        if self.B is not None:
            return self._warning(
                "for a finer and slower model, pass system.reduced(order=...) as the system"
            )
        # `error` is about the response to an initial state, and says nothing of single readings.
        return self._warning(_CHOOSE) if self.error > _MUCH or estimate == "state" else None

    def _check_size(self) -> None:
        if self.order > reduction.MAX_ORDER:
            super()._check_size()

    def _warning(self, remedy: str) -> str:
        cut = f"the {len(self.basis)} states of this {self._full.name} were reduced to {self.order}"
        return f"{cut}: {self.status_remark}; {remedy}"

    def site_numbering(self, count: int) -> tuple[Rows, int]:
        return self._full.site_numbering(count)

    def site_areas(self) -> Floats | None:
        return self._full.site_areas()

    def domain_cells(self) -> tuple[Floats, Floats] | None:
        return self._full.domain_cells()

    def contains_points(self, points: Floats) -> Mask | None:
        return self._full.contains_points(points)

    def before_reduction(self) -> tuple[System, Floats]:
        return self._full, self.basis

    def sensitivities_at(
        self, estimate: str, points: Floats, times: Floats | None
    ) -> Floats | None:
        """The factors at `points`. There are none for single times."""
        if times is not None:
            return None
        observation = ObservationOperator(points_array(points, "points"))
        return expanded(self.compact_factors(estimate, observation))

    # The shortcut holds for this class's own `sensitivities_at`.
    observed_factors = CompactSystem.observed_factors

    def free_dynamics(self, observation: ObservationOperator) -> tuple[Floats, Floats, Floats]:
        rows = self._full.read_states(observation, self._space)
        return rows.reshape(-1, len(self._F)), self._F, self._starts

    def compact_factors(
        self, estimate: str, observation: ObservationOperator
    ) -> Floats | ProductFactors:
        read = self._full.read_states(
            observation, self.basis if estimate == "state" else self._space
        )
        rows = read.reshape(-1, read.shape[-1])  # a site of a vector field has several
        if estimate != "state":
            return grouped(ProductFactors(rows, self._carried), len(rows) // len(read))
        return self._with_feedthrough(observation, rows.reshape(len(read), -1, rows.shape[1]))

    @cached_property
    def _carried(self) -> Floats:
        if self.horizon is None:
            self._check_stable(
                np.linalg.eigvals(self._F),
                float(np.linalg.norm(self._F, 1)),
            )
        return reduction.carried(self._F, self._starts, self.horizon, self.dt is not None)

    def dense_filter(self, weight: Any) -> FilterModel:
        if self.B is None:
            self._full._check_noise()
            raise InvalidInputError(
                'this system was reduced for Gramians; a Kalman filter needs purpose="filter"'
            )
        return super().dense_filter(weight)

    def error_in_full(
        self,
        gain: Floats,
        read: Callable[[Floats], Floats],
        weight: Any,
        predicted: bool,
    ) -> float:
        """The weighted error that a filter with this model's `gain` has on the full system.

        `read` gives the readings of full states, which have unit noise.

        :meta private:
        """
        frame, B, W = self._frame, _inputs(self._full), self._full._error_weight(weight)
        assert frame is not None and self._framed is not None and self._inputs is not None

        def in_full(inputs: Floats, gain: Floats) -> float:
            return tracking_error(
                frame.pencil,
                frame.mix @ inputs,
                gain,
                lambda X: read(frame.lift @ X),
                lambda X: float(np.vdot(states := frame.lift @ X, W @ states)),
                predicted,
            )

        if (count := B.shape[1]) <= SIZES.followed_inputs:
            return in_full(B @ np.eye(count), self._framed @ gain)
        # Both models are driven by the same few mixtures, and the reduced one gives the rest.
        mixtures = np.random.default_rng(1).standard_normal((count, _MIXTURES)) / _MIXTURES**0.5
        model, rows = self.dense_filter(weight), read(self.basis)
        sampled = self._inputs @ mixtures
        update = np.eye(self.order) - gain @ rows
        loop, shift = model.A @ update, None
        if not model.discrete:
            loop, shift = model.A - gain @ rows, model.shift(rows.T @ rows)
        rest = model.lyapunov(loop, model.Q - sampled @ sampled.T, shift)
        if model.discrete and not predicted:
            rest = update @ rest @ update.T
        return in_full(B @ mixtures, self._framed @ gain) + float(np.vdot(model.W, rest))

    def _error_weight(self, weight: Any) -> Floats:
        return symmetric(self.basis.T @ (self._full._error_weight(weight) @ self.basis))

    def prior_information(self, prior: Any, size: int) -> Floats:
        if size != self.order or (
            self.order < len(self.basis) and np.shape(prior) in ((size,), (size, size))
        ):
            return semidefinite(prior, "prior", size)
        # Even where little of the signal is left out, the prior's variance outside the basis is.
        if self.status_remark and not self._alarm("initial_state"):
            warn(self._warning(f"the prior's variance in the rest is not counted; {_CHOOSE}"))
        return frozen(
            symmetric(self.basis.T @ (quadratic_form(prior, "prior", len(self.basis)) @ self.basis))
        )


def reduce(
    system: StateSpaceSystem,
    needs: FilterNeeds | None,
    order: int | None = None,
    tolerance: float = TOLERANCE,
    seed: int = 0,
    most: int = reduction.MAX_ORDER,
) -> ReducedSystem:
    """A model for a filter with these `needs`; if they are None, for Gramians."""
    from scipy import sparse

    with serial_blas():
        if needs is None:
            return ReducedSystem(
                system,
                reduction.for_gramian(system._pencil(), system.C, system.horizon, order, seed),
            )
        system._check_noise()
        C = sparse.diags_array(_site_noise(system, needs) ** -0.5) @ system.C
        W = system._error_weight(needs.weight)
        parts = reduction.for_filter(
            system._pencil(), _inputs(system), C, W, order, most, tolerance, seed
        )
        return ReducedSystem(system, parts)


def _inputs(system: StateSpaceSystem) -> Any:
    from scipy import sparse

    return sparse.eye_array(system.A.shape[0], format="csr") if system.B is None else system.B


def _site_noise(system: StateSpaceSystem, needs: FilterNeeds) -> Floats:
    """The least noise variance for each row of `C`; infinite where there is no candidate."""
    noise, rows = needs.noise, system.C.shape[0]
    usable = noise[noise > 0]  # the sensors themselves refuse any others
    least = usable.min() if usable.size else 1.0
    noise, sites = np.where(noise > 0, noise, least), rows // system.site_components
    if needs.points is None and noise.shape == (sites,):
        return np.repeat(noise, system.site_components)
    # A mesh has one field, and so one unit, and is read between its sites.
    if needs.points is None or system.site_mesh is not None or noise.size != len(needs.points):
        return np.full(rows, least)
    found = np.full(sites, np.inf)
    np.minimum.at(found, system.matching_sites(system.site_positions(), needs.points), noise)
    return np.repeat(found, system.site_components)


def automatic(system: StateSpaceSystem, needs: FilterNeeds | None) -> StateSpaceSystem:
    """The model that a problem on a sparse system works with. The system keeps the latest few."""
    models, key = vars(system).setdefault("_models", {}), None
    if needs is not None:
        system._check_noise()
        noise = _site_noise(system, needs)[:: system.site_components]
        if (noise == noise[0]).all():  # one model then serves a hundredfold range of variances
            noise = 100.0 ** np.floor(np.log10(noise) / 2)
        needs = FilterNeeds(noise, None, needs.weight)
        key = _digest(noise), _digest(system._error_weight(needs.weight))
    if key not in models:
        if len(models) >= _KEPT_MODELS:
            del models[next(iter(models))]
        large = system.A.shape[0] > SIZES.dense_states
        if needs is None:
            models[key] = _for_gramians(system) if large else system
        else:
            models[key] = (_for_large_filter if large else _for_filter)(system, needs)
    return models[key]


def _digest(matrix: Any) -> bytes:
    from scipy import sparse

    parts = [matrix] if isinstance(matrix, np.ndarray) else sparse.find(matrix)
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()


def _for_filter(system: StateSpaceSystem, needs: FilterNeeds) -> StateSpaceSystem:
    """A reduced model if one is accurate, and otherwise `system`."""
    states = system.A.shape[0]
    try:
        small = reduce(system, needs, most=min(states // 2, reduction.MAX_ORDER))
    except InvalidInputError:  # the exact model may do, and names the fault if it does not
        return system
    if not small.error <= (TOLERANCE if states <= SIZES.quick_filter_states else _FAIR):
        return system
    small.approximation = Approximation(_METHOD, small.error)
    return small


def _for_large_filter(system: StateSpaceSystem, needs: FilterNeeds) -> ReducedSystem:
    affordable = np.clip((_PASS_EFFORT / system.C.shape[0]) ** (1 / 3), 24, reduction.MAX_ORDER)
    small = reduce(system, needs, most=int(affordable))
    small.approximation = Approximation(_METHOD, small.error)
    if small.error > _FAIR:
        small.status_remark = (
            f"the value and the efficiency are those of a reduced model of order {small.order}, "
            f"whose Kalman trace has an estimated relative error of {small.error:.2g}"
        )
    return small


def _for_gramians(system: StateSpaceSystem) -> ReducedSystem:
    small = reduce(system, None)
    small.approximation = PATTERNS
    small.status_remark = (
        f"the value and the efficiency are about the {small.order} patterns of a reduced model, "
        f"not the whole state of {len(small.basis)} unknowns, whose rest gives about "
        f"{small.error:.1%} of the signal"
    )
    return small
