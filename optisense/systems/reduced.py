"""Small models that stand for large ones, and the rule for when a problem uses one unasked."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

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
from .base import System
from .compact import CompactSystem
from .components import grouped
from .observation import ObservationOperator, expanded
from .statespace import TOLERANCE, StateSpaceSystem, quadratic_form

_FAIR = 1e-4  # an error that is accepted where the exact model is out of reach
_MUCH = 0.1  # the share of the signal that a model for Gramians may leave out with no warning
_PASS_EFFORT = 5e8  # sites * order^3, the work of scoring every site once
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
        self.A = frozen(parts.starts.T @ parts.F @ parts.starts)
        self.B = None if parts.G is None else frozen(parts.G)
        if parts.G is not None and full.D is not None:
            # `G` mixes the process noises, which `D` must be able to tell apart.
            inputs = np.eye(len(self.basis)) if full.B is None else full.B
            self.B, self.D = frozen(np.asarray(full._pencil().project(self.basis, inputs))), full.D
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
    noise: float | None,
    order: int | None = None,
    tolerance: float = TOLERANCE,
    seed: int = 0,
    most: int = reduction.MAX_ORDER,
) -> ReducedSystem:
    """A model for a filter whose sensors have the variance `noise`; if it is None, for Gramians."""
    from scipy import sparse

    with serial_blas():
        if noise is None:
            return ReducedSystem(
                system,
                reduction.for_gramian(system._pencil(), system.C, system.horizon, order, seed),
            )
        system._check_noise()
        B = sparse.identity(system.A.shape[0], format="csr") if system.B is None else system.B
        W = system._error_weight(None)
        parts = reduction.for_filter(
            system._pencil(), B, system.C, W, order, most, tolerance, noise, seed
        )
        return ReducedSystem(system, parts)


def automatic(system: StateSpaceSystem, noise: float | None) -> StateSpaceSystem:
    """The model that a problem on a sparse system works with."""
    states = system.A.shape[0]
    if noise is None:
        return _for_gramians(system) if states > SIZES.dense_states else system
    if states <= SIZES.dense_states:
        try:
            small = reduce(system, noise, most=min(states // 2, reduction.MAX_ORDER))
        except InvalidInputError:  # the exact model may do, and names the fault if it does not
            return system
        return (
            small
            if small.error <= (TOLERANCE if states <= SIZES.quick_filter_states else _FAIR)
            else system
        )
    affordable = int(
        np.clip((_PASS_EFFORT / system.C.shape[0]) ** (1 / 3), 24, reduction.MAX_ORDER)
    )
    small = reduce(system, noise, most=affordable)
    if small.error > _FAIR:
        small.status_remark = (
            f"the value and the efficiency are those of a reduced model of order {small.order}, "
            f"whose Kalman trace has an estimated relative error of {small.error:.2g}"
        )
    return small


def _for_gramians(system: StateSpaceSystem) -> ReducedSystem:
    small = reduce(system, None)
    small.status_remark = (
        f"the value and the efficiency are about the {small.order} patterns of a reduced model, "
        f"not the whole state of {len(small.basis)} unknowns, whose rest gives about "
        f"{small.error:.1%} of the signal"
    )
    return small
