"""Small models that stand for large ones, and the rule for when a problem uses one unasked."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._checks import frozen, semidefinite
from .._warning import warn
from ..errors import InvalidInputError
from ..linalg import reduction
from ..linalg.gramian import ProductFactors
from ..linalg.riccati import FilterModel, symmetric
from ..linalg.threads import serial_blas
from .base import ObservationOperator
from .components import grouped
from .statespace import MAX_DENSE_STATES, TOLERANCE, StateSpaceSystem, quadratic_form

_FAIR = 1e-4  # an error that is accepted where the exact model is out of reach
_MUCH = 0.1  # the share of the signal that a model for Gramians may leave out with no warning
_SLOW_STATES = 300  # from here, an exact Riccati solve for every candidate takes minutes
_PASS_EFFORT = 5e8  # sites * order^3, the work of scoring every site once
_CHOOSE = 'to accept that or to keep more, pass system.reduced(order=..., purpose="gramian") as the system'


class ReducedSystem(StateSpaceSystem):
    """A system whose states `z` stand for the full states ``basis @ z``. It has the full system's sites.

    Attributes:
        order: The number of states.
        error: A relative error estimate, whose meaning `reduced` gives.
        basis: Shaped ``(full states, order)``. The columns are orthonormal: in L2 on a mesh, in the inner
            product of `E` if that is symmetric positive definite, and otherwise in the plain one.
    """

    def __init__(self, full: StateSpaceSystem, parts: reduction.Reduction) -> None:
        self.full_system, self.response_space, self.response_matrix = (
            full,
            parts.space,
            frozen(parts.F),
        )
        self.basis, self.order, self.error = (
            frozen(parts.basis),
            parts.basis.shape[1],
            float(parts.error),
        )
        self.response_starts, self.A = parts.starts, frozen(parts.starts.T @ parts.F @ parts.starts)
        self.B = None if parts.G is None else frozen(parts.G)
        self.dt, self.horizon, self.positions, self.site_grid = (
            full.dt,
            full.horizon,
            full.positions,
            full.site_grid,
        )
        self.reduction_record = {
            "order": self.order,
            "full_order": len(self.basis),
            "error": self.error,
        }
        if hasattr(full, "mesh"):
            self.mesh = full.mesh

    @cached_property
    def C(self) -> np.ndarray:
        """The full system's `C`, times `basis`."""
        return frozen(self.full_system.C @ self.basis)

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return f"reduced {self.full_system.name}"

    def __repr__(self) -> str:
        return f"ReducedSystem({self.full_system.name}, order={self.order} of {len(self.basis)}, error={self.error:.2g})"

    def reduced(self, *args: Any, **options: Any) -> ReducedSystem:
        """Another reduction of the full system."""
        return self.full_system.reduced(*args, **options)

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
        cut = f"the {len(self.basis)} states of this {self.full_system.name} were reduced to {self.order}"
        return f"{cut}: {self.status_remark}; {remedy}"

    def site_numbering(self, count: int) -> tuple[np.ndarray, int]:
        return self.full_system.site_numbering(count)

    def domain_cells(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self.full_system.domain_cells()

    def contains_points(self, points: np.ndarray) -> np.ndarray | None:
        return self.full_system.contains_points(points)

    def _compact_factors(self, estimate: str) -> np.ndarray | ProductFactors:
        return self.observed_factors(estimate, ObservationOperator())

    def observed_factors(
        self, estimate: str, observation: ObservationOperator
    ) -> np.ndarray | ProductFactors:
        read = self.full_system.read_states(
            observation, self.basis if estimate == "state" else self.response_space
        )
        rows = read.reshape(-1, read.shape[-1])  # a site of a vector field has several
        factors = rows[:, None] if estimate == "state" else ProductFactors(rows, self._carried)
        return grouped(factors, len(rows) // len(read))

    @cached_property
    def _carried(self) -> np.ndarray:
        if self.horizon is None:
            self._check_stable(
                np.linalg.eigvals(self.response_matrix),
                float(np.linalg.norm(self.response_matrix, 1)),
            )
        return reduction.carried(
            self.response_matrix, self.response_starts, self.horizon, self.dt is not None
        )

    def filter_model(self, weight: Any = None) -> FilterModel:
        if self.B is None:
            self.full_system._check_noise()
            raise InvalidInputError(
                'this system was reduced for Gramians; a Kalman filter needs purpose="filter"'
            )
        return super().filter_model(weight)

    def _error_weight(self, weight: Any) -> np.ndarray:
        return symmetric(self.basis.T @ (self.full_system._error_weight(weight) @ self.basis))

    def prior_information(self, prior: Any, size: int) -> np.ndarray:
        if size != self.order or (
            self.order < len(self.basis) and np.shape(prior) in ((size,), (size, size))
        ):
            return semidefinite(prior, "prior", size)
        # However little of the signal is left out, so is all of the prior's variance outside the basis.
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
    """A model for a Kalman filter whose sensors have the variance `noise`, or if that is None for Gramians."""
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
        return _for_gramians(system) if states > MAX_DENSE_STATES else system
    if states <= MAX_DENSE_STATES:
        try:
            small = reduce(system, noise, most=min(states // 2, reduction.MAX_ORDER))
        except InvalidInputError:  # the exact model may do, and names the fault if it does not
            return system
        return small if small.error <= (TOLERANCE if states < _SLOW_STATES else _FAIR) else system
    affordable = int(
        np.clip((_PASS_EFFORT / system.C.shape[0]) ** (1 / 3), 24, reduction.MAX_ORDER)
    )
    small = reduce(system, noise, most=affordable)
    if small.error > _FAIR:
        small.status_remark = (
            f"the value and the efficiency are those of a reduced model of order {small.order}, whose Kalman "
            f"trace has an estimated relative error of {small.error:.2g}"
        )
    return small


def _for_gramians(system: StateSpaceSystem) -> ReducedSystem:
    small = reduce(system, None)
    small.status_remark = (
        f"the value and the efficiency are about the {small.order} patterns of a reduced model, not the whole "
        f"state of {len(small.basis)} unknowns, whose rest gives about {small.error:.1%} of the signal"
    )
    return small
