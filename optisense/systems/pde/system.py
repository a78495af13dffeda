"""The matrices, solution and information that a mesh and a transport equation make."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import (
    check_memory,
    frozen,
    integer,
    number,
    points_array,
    positive_array,
    real_array,
)
from ...errors import InvalidInputError
from ...linalg.gramian import ProductFactors
from ...linalg.pencil import Pencil
from ..base import CompactSystem, ObservationOperator
from ..fisher import fisher_factors, stage_weights
from ..statespace import MAX_DENSE_STATES, StateSpaceSystem, quadratic_form
from .boundary import conditions, prescribe
from .coefficient import Coefficient
from .equations import Equations, Model, Operators
from .locate import Locator
from .mesh import load_mesh
from .quadrature import Quadrature
from .stepping import integrate, integrate_finely

CELL_BYTES = 1000  # the least that a cell's quadrature and matrices take
_MOST_STEPS = 1_000_000


class MeshSystem(StateSpaceSystem):
    """What `AdvectionDiffusion` and `HeatPlate` share. The sites are the nodes, and the states the free ones."""

    horizon: float
    _diffusivity_name = "diffusivity"

    def __init__(
        self,
        mesh: Any,
        diffusivity: Any,
        velocity: Any = 0,
        reaction: Any = 0,
        disturbance: Any = None,
        *,
        theta: Any = None,
        source: Any = 0,
        initial: Any = 0,
        boundary: Any = 0,
        horizon: float = 1.0,
        n_steps: int | None = None,
    ) -> None:
        self.mesh = mesh = load_mesh(mesh)
        self.positions = frozen(mesh.p.T.copy())
        self.theta = None if theta is None else _parameters(theta)
        self.estimates = (
            ("initial_state", "state")
            if theta is None
            else ("parameters", "initial_state", "state")
        )
        self.horizon = number(horizon, "horizon")
        self._n_steps = None if n_steps is None else integer(n_steps, "n_steps", 1, _MOST_STEPS)
        if self._n_steps is not None:
            per_step = len(self.positions) * (1 if self.theta is None else len(self.theta))
            check_memory(
                8 * per_step * self._n_steps, f"n_steps={n_steps}", "lower it, or coarsen the mesh"
            )
        self._disturbances = _disturbances(disturbance)
        self.equation = model = Model(
            Quadrature(mesh),
            Coefficient(diffusivity, self._diffusivity_name, signed=False),
            Coefficient(velocity, "velocity", components=len(mesh.p)),
            Coefficient(reaction, "reaction"),
            Coefficient(source, "source"),
            prescribe(mesh, mesh.t, initial, "initial"),
            *conditions(mesh, boundary),
        )
        if not model.free.size:
            raise InvalidInputError(
                "every node of the mesh has a boundary value; refine it, as in mesh.refined(3)"
            )
        # One evaluation of every coefficient reports a bad one here, where it was given.
        equations = Equations(model, self.theta)
        equations.operators(0.0)
        equations.force(0.0)
        equations.nodal([model.initial, *model.prescribed], 0.0)
        for term in self._disturbances:
            term.values(model.cells.x, 0.0, self.theta)

    @cached_property
    def times(self) -> np.ndarray:
        """The times of the solution, evenly spaced from 0 to `horizon`."""
        return frozen(
            np.linspace(0.0, self.horizon, (self._n_steps or self._nominal.shape[1] - 1) + 1)
        )

    def solve(self, theta: Any = None) -> np.ndarray:
        """The state at `times`, shaped ``(times, nodes)``, for the nominal parameters or the given ones."""
        if theta is not None:
            if self.theta is None:
                raise InvalidInputError(f"this {self.name} has no parameters; build it with theta=")
            theta = _parameters(theta)
            if len(theta) != len(self.theta):
                raise InvalidInputError(
                    f"theta must have {len(self.theta)} entries, but has {len(theta)}"
                )
        if self.theta is None:
            return self._nominal[..., 0].T.copy()
        equations = Equations(self.equation, self.theta if theta is None else theta)
        return integrate(equations, self.horizon, len(self.times) - 1)[..., 0].T

    @cached_property
    def A(self) -> Any:
        """The sparse state matrix of ``E dx/dt = A x + B w``, on the free nodes at the nominal parameters."""
        return -self._restrict(self._operators.K[0])

    @cached_property
    def E(self) -> Any:
        """The sparse mass matrix, with the upwind terms where advection dominates."""
        return self._restrict(self._operators.E[0])

    @cached_property
    def B(self) -> Any:
        """A sparse column for each disturbance, or None if there is none."""
        from scipy import sparse

        if not self._disturbances:
            return None
        shapes = np.transpose(
            [term.values(self.equation.cells.x, 0.0, self.theta) for term in self._disturbances]
        )
        return sparse.csr_array((self._operators.load[0] @ shapes)[self.equation.free])

    @cached_property
    def C(self) -> Any:
        """The sparse matrix that takes the free nodes' values to all nodes."""
        from scipy import sparse

        free = self.equation.free
        return sparse.csr_array(
            (np.ones(len(free)), (free, np.arange(len(free)))),
            (self.equation.cells.size, len(free)),
        )

    @cached_property
    def _mass(self) -> Any:
        """The matrix of the L2 inner product on the free nodes."""
        return self._error_weight(1.0)

    @cached_property
    def _operators(self) -> Operators:
        if varying := self.equation.operator_terms("t"):
            raise InvalidInputError(
                f"{varying[0]} depends on t, so this {self.name} has no constant matrices A and E; "
                "make it constant in time, or estimate parameters"
            )
        return Equations(self.equation, self.theta).operators(0.0)

    @cached_property
    def _nominal(self) -> np.ndarray:
        """The nodes' sensitivities, shaped ``(nodes, times, m)``; with no parameters, the state as one column."""
        equations = Equations(self.equation, self.theta, derive=True)
        if self._n_steps is None:
            return frozen(integrate_finely(equations, self.horizon))
        return frozen(integrate(equations, self.horizon, self._n_steps))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh)

    @property
    def _purpose(self) -> str:
        return "filter" if self._disturbances else "gramian"

    def _pencil(self) -> Pencil:
        return Pencil(self.A, self.E, False, self._mass)

    def _check_noise(self) -> None:
        if not self._disturbances:
            raise InvalidInputError(
                f"a Kalman filter needs process noise, and this {self.name} has none; give its shape in space as "
                "disturbance=, a number, a function of x or a list of them"
            )

    def _error_weight(self, weight: Any) -> Any:
        """The sparse matrix of ``int weight e^2`` on the free nodes. A matrix is taken as it is."""
        cells = self.equation.cells
        if weight is None:
            return self._mass
        if callable(weight):
            term = Coefficient(weight, "weight", signed=False)
            if "t" in term.needs:
                raise InvalidInputError("weight scores a steady state, and must not depend on t")
            density = cells.spread(term.values(cells.x, 0.0, self.theta))
        elif np.ndim(weight) == 2:
            return quadratic_form(weight, "weight", len(self.equation.free))
        else:
            nodal = positive_array(real_array(weight, "weight"), "weight", zero=True)
            if nodal.shape not in ((), (cells.size,)):
                raise InvalidInputError(
                    f"weight must be a number, a function of x or {cells.size} values, one per node, "
                    f"but has shape {nodal.shape}"
                )
            density = cells.shapes @ np.broadcast_to(nodal, cells.size)[cells.nodes][..., None]
        return self._restrict(cells.matrix(cells.products(density * cells.shapes, cells.shapes)))

    def _restrict(self, matrix: Any) -> Any:
        return matrix[self.equation.free][:, self.equation.free]

    def interpolation(self, points: Any) -> Any:
        """The sparse ``(points, nodes)`` matrix that reads a nodal field at `points`."""
        return self._locator.interpolation(points_array(points, "points"))

    def sampled_sensitivities(self, points: Any = None) -> np.ndarray:
        """``dy/dtheta`` at `points`, or at the nodes, shaped ``(points, times, m)``."""
        if self.theta is None:
            raise InvalidInputError(f"this {self.name} has no parameters; build it with theta=")
        return self._nominal if points is None else _read(self.interpolation(points), self._nominal)

    def response_at(self, points: Any, theta: Any = None) -> np.ndarray:
        """The state at `points`, or at the nodes if they are None, shaped ``(points, times)``."""
        return (
            self.solve(theta).T
            if points is None
            else self.interpolation(points) @ self.solve(theta).T
        )

    def domain_cells(self) -> tuple[np.ndarray, np.ndarray]:
        cells = self.equation.cells
        volumes = cells.dx.sum(axis=(1, 2))
        return ((cells.spread(cells.x) * cells.dx).sum(axis=(2, 3)) / volumes).T, volumes

    def contains_points(self, points: np.ndarray) -> np.ndarray:
        return self._locator.find(points_array(points, "points"))[0] >= 0

    def time_span(self, estimate: str) -> tuple[float, float] | None:
        return (0.0, self.horizon) if estimate == "parameters" else None

    def _compact_factors(self, estimate: str) -> np.ndarray | ProductFactors:
        return self._factors(estimate, ObservationOperator())

    def observed_factors(
        self, estimate: str, observation: ObservationOperator
    ) -> np.ndarray | ProductFactors:
        if type(self).factors is not CompactSystem.factors:
            return super().observed_factors(estimate, observation)
        return self._factors(estimate, observation)

    def observation_matrix(self, observation: ObservationOperator) -> Any:
        """The sparse matrix that takes a nodal field to the readings of `observation`."""
        from scipy import sparse

        reader = (
            sparse.identity(self.equation.cells.size)
            if observation.points is None
            else self.interpolation(observation.points)
        )
        return sparse.csr_array(
            reader if observation.mixing is None else observation.mixing @ reader
        )

    def read_states(self, observation: ObservationOperator, states: np.ndarray) -> np.ndarray:
        return self.observation_matrix(observation) @ self.C @ states

    def _factors(
        self, estimate: str, observation: ObservationOperator
    ) -> np.ndarray | ProductFactors:
        reader = self.observation_matrix(observation)
        if estimate == "parameters":
            g, weights = self.sampled_sensitivities(), stage_weights(self.times, observation.edges)
            count, size = reader.shape[0], g.shape[2]
            return fisher_factors(
                lambda block: _read(reader[block], g), count, size, weights, observation.aligned
            )
        self._check_size()
        rows = (reader @ self.C).toarray()
        if estimate == "state":
            return rows[:, None]
        assert isinstance(self._gramians, ProductFactors)  # C has a row for every state
        return dataclasses.replace(self._gramians, rows=rows)

    def _check_size(self) -> None:
        if len(self.equation.free) > MAX_DENSE_STATES:
            raise InvalidInputError(
                f"the mesh has {len(self.equation.free)} free nodes, and information about the state is dense, so the "
                f"limit is {MAX_DENSE_STATES}; use system.reduced() or a coarser mesh"
            )


def _parameters(theta: Any) -> np.ndarray:
    theta = np.atleast_1d(real_array(theta, "theta", (0, 1)))
    if not theta.size:
        raise InvalidInputError("theta is empty; give the nominal value of each parameter, or None")
    return theta


def _disturbances(given: Any) -> list[Coefficient]:
    if isinstance(given, list | tuple):
        terms = [Coefficient(part, f"disturbance[{i}]") for i, part in enumerate(given)]
    else:
        terms = [] if given is None else [Coefficient(given, "disturbance")]
    for term in terms:
        if "t" in term.needs:
            raise InvalidInputError(
                f"{term.name} is the noise's shape in space, and must not depend on t"
            )
    return terms


def _read(reader: Any, field: np.ndarray) -> np.ndarray:
    return (reader @ field.reshape(len(field), -1)).reshape(-1, *field.shape[1:])
