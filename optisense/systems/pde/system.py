"""The matrices, solution and information that a mesh and a transport equation make."""

from __future__ import annotations

import copy
import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import (
    check_memory,
    frozen,
    integer,
    number,
    points_array,
    positive_array,
    real_array,
)
from ..._inheritance import withdraw
from ..._sizes import SIZES
from ..._types import Floats, Mask
from ...errors import InvalidInputError
from ...linalg.gramian import ProductFactors
from ...linalg.pencil import Pencil
from ...linalg.stiff import integrated_exponential
from ..base import System
from ..compact import CompactSystem
from ..fisher import fisher_factors, stage_weights
from ..observation import (
    NonlinearResponse,
    ObservationOperator,
    applied,
    expanded,
    resampled,
    times_within,
)
from ..statespace import StateSpaceSystem, quadratic_form
from .boundary import conditions, prescribe
from .coefficient import Coefficient
from .connectivity import warn_of_gaps
from .domain import Points
from .equations import Equations, Model, Operators
from .locate import Locator
from .mesh import load_domain
from .quadrature import Quadrature
from .stepping import integrate, integrate_finely

if TYPE_CHECKING:
    from ..inversion.mesh import MeshInversion

CELL_BYTES = 1000  # the least that a cell's quadrature and matrices take
_MOST_STEPS = 1_000_000


class MeshSystem(StateSpaceSystem):
    """What `AdvectionDiffusion` and `HeatPlate` share.

    The sites are the nodes, and the states are the free ones.
    """

    horizon: float
    positions: Floats
    difference_error = 1e-7  # of the differences of the coefficients, at worst
    _diffusivity_name = "diffusivity"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        withdraw(cls, "sensitivities_at", System, "exact_mesh")
        withdraw(cls, "contains_points", System, "exact_mesh")

    def __init__(
        self,
        mesh: Any,
        diffusivity: Any,
        velocity: Any = 0,
        reaction: Any = 0,
        disturbance: Any = None,
        *,
        capacity: Any = 1,
        theta: ArrayLike | None = None,
        source: Any = 0,
        initial: Any = 0,
        boundary: Any = 0,
        horizon: float = 1.0,
        n_steps: int | None = None,
    ) -> None:
        domain = load_domain(mesh)
        self.mesh = self.site_mesh = mesh = domain.mesh
        warn_of_gaps(mesh)
        self.positions = frozen(mesh.p.T.copy())
        self.theta = None if theta is None else _parameters(theta)
        self.estimates = (
            ("initial_state", "state", "source")
            if theta is None
            else ("parameters", "initial_state", "state", "source")
        )
        self.horizon = number(horizon, "horizon")
        self._n_steps = None if n_steps is None else integer(n_steps, "n_steps", 1, _MOST_STEPS)
        if self._n_steps is not None:
            per_step = len(self.positions) * (1 if self.theta is None else len(self.theta))
            check_memory(
                8 * per_step * self._n_steps, f"n_steps={n_steps}", "lower it, or coarsen the mesh"
            )
        cells = Quadrature(mesh)
        at = domain.within(cells)
        self._disturbances = _disturbances(disturbance, at)
        self.weak_form = model = Model(
            cells,
            Coefficient(capacity, "capacity", at, positive=True, material=True),
            Coefficient(
                diffusivity, self._diffusivity_name, at, signed=False, material=True, tensor=True
            ),
            Coefficient(velocity, "velocity", at, components=len(mesh.p)),
            Coefficient(reaction, "reaction", at),
            Coefficient(source, "source", at),
            prescribe(domain, mesh.t, initial, "initial"),
            *conditions(domain, boundary),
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
    def times(self) -> Floats:
        """The times of the solution, evenly spaced from 0 to `horizon`."""
        return frozen(
            np.linspace(0.0, self.horizon, (self._n_steps or self._nominal.shape[1] - 1) + 1)
        )

    def solve(self, theta: ArrayLike | None = None) -> Floats:
        """The state at `times`, shaped ``(times, nodes)``, for `theta` or the nominal values."""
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
        equations = Equations(self.weak_form, self.theta if theta is None else theta)
        return integrate(equations, self.horizon, len(self.times) - 1)[..., 0].T

    @cached_property
    def A(self) -> Any:
        """The sparse state matrix of ``E dx/dt = A x + B w``, on the free nodes at `theta`."""
        return -self._restrict(self._operators.K[0])

    @cached_property
    def E(self) -> Any:
        """The sparse mass matrix, weighted by the capacity, and with any upwind terms."""
        return self._restrict(self._operators.S[0])

    @cached_property
    def B(self) -> Any:
        """A sparse column for each disturbance, or None if there is none."""
        from scipy import sparse

        if not self._disturbances:
            return None
        shapes = np.transpose(
            [term.values(self.weak_form.cells.x, 0.0, self.theta) for term in self._disturbances]
        )
        return sparse.csr_array((self._operators.load[0] @ shapes)[self.weak_form.free])

    @cached_property
    def C(self) -> Any:
        """The sparse matrix that takes the free nodes' values to all nodes."""
        from scipy import sparse

        free = self.weak_form.free
        return sparse.csr_array(
            (np.ones(len(free)), (free, np.arange(len(free)))),
            (self.weak_form.cells.size, len(free)),
        )

    @cached_property
    def _mass(self) -> Any:
        """The matrix of the L2 inner product on the free nodes."""
        return self._error_weight(1.0)

    @cached_property
    def _operators(self) -> Operators:
        if varying := self.weak_form.operator_terms("t"):
            raise InvalidInputError(
                f"{varying[0]} depends on t, so this {self.name} has no constant matrices A and E; "
                "make it constant in time, or estimate parameters"
            )
        return Equations(self.weak_form, self.theta).operators(0.0)

    @cached_property
    def _nominal(self) -> Floats:
        """The nodes' sensitivities, shaped ``(nodes, times, m)``; with no `theta`, the state."""
        equations = Equations(self.weak_form, self.theta, derive=True)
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
        # Diffusion is symmetric, and so its projections stable, in the capacity's inner product.
        cells = self.weak_form.cells
        capacity = cells.spread(self.weak_form.capacity.values(cells.x, 0.0, self.theta))
        if not np.ptp(capacity):
            return Pencil(self.A, self.E, False, self._mass)
        weighted = cells.products(capacity / capacity.mean() * cells.shapes, cells.shapes)
        return Pencil(self.A, self.E, False, self._restrict(cells.matrix(weighted)))

    def _inversion(self, estimate: str, prior: Any) -> MeshInversion:
        from ..inversion.mesh import MeshInversion

        return MeshInversion(self, estimate, prior)

    def _wants_inversion(self, estimate: str, prior: Any, insist: bool) -> bool:
        return insist or self._large or callable(prior)

    def prior_information(self, prior: Any, size: int) -> Floats:
        if not callable(prior):
            return super().prior_information(prior, size)
        form = self.weak_form
        if size not in (len(form.free), len(form.initial.nodes)):
            raise InvalidInputError(
                f"a Matern prior is about a field on the nodes, and there are {size} unknowns; "
                "give a precision matrix"
            )
        law = self._inversion("state" if size == len(form.free) else "source", prior).prior
        precision = np.linalg.inv(law.times(np.eye(size)))
        return frozen((precision + precision.T) / 2)

    def timed_factors(self, estimate: str, observation: ObservationOperator) -> Floats:
        if estimate == "source":
            return self._source_factors(observation)
        return super().timed_factors(estimate, observation)

    def _source_factors(self, observation: ObservationOperator) -> Floats:
        if self._large:
            raise InvalidInputError(
                f"a source on more than {SIZES.dense_states} free nodes needs a prior=, and one of "
                "PosteriorVariance, InformationGain, AOptimality and DOptimality"
            )
        inversion = self._inversion("source", 1.0)
        if observation.times is None:
            Z = inversion.reading_map(observation)
            return Z.rows(np.arange(Z.count))
        if observation.edges is not None:
            raise InvalidInputError("sensors that move in stages need estimate='parameters'")
        rows, F, _ = self.free_dynamics(observation)
        total, readings, last = np.zeros(rows.shape), [], None
        for gap in np.diff(self.elapsed(observation.times), prepend=0.0):
            if last is None or abs(gap - last) > 1e-12 * gap:
                with np.errstate(over="ignore", invalid="ignore"):
                    (step, integral), last = integrated_exponential(F, gap), gap
            if not np.abs(step).max() < 1e100:
                raise InvalidInputError("the response overflows; give earlier times")
            total, rows = total + rows @ integral, rows @ step
            readings.append(total)
        return np.stack(readings, axis=1) @ self._solve_mass(inversion.load)

    def mass_matrix(self, estimate: str) -> Any:
        """The sparse matrix of the L2 inner product on the unknowns of `factors`.

        :meta private:
        """
        return self._inversion(estimate, 1.0).trace_weight() if estimate == "source" else self._mass

    def site_areas(self) -> Floats:
        """The integral of each node's shape function.

        :meta private:
        """
        cells = self.weak_form.cells
        shares = (cells.shapes * cells.dx).sum(axis=1)
        return np.bincount(cells.nodes.ravel(), shares.ravel(), cells.size).astype(float)

    def _check_noise(self) -> None:
        if not self._disturbances:
            raise InvalidInputError(
                f"a Kalman filter needs process noise, and this {self.name} has none; give its "
                "shape in space as disturbance=, a number, a function of x or a list of them"
            )

    def _error_weight(self, weight: Any) -> Any:
        """The sparse matrix of ``int weight e^2`` on the free nodes. A matrix is taken as it is."""
        cells = self.weak_form.cells
        if weight is None:
            return self._mass
        if callable(weight):
            term = Coefficient(weight, "weight", signed=False)
            if "t" in term.needs:
                raise InvalidInputError("weight scores a steady state, and must not depend on t")
            density = cells.spread(term.values(cells.x, 0.0, self.theta))
        elif np.ndim(weight) == 2:
            return quadratic_form(weight, "weight", len(self.weak_form.free))
        else:
            nodal = positive_array(real_array(weight, "weight"), "weight", zero=True)
            if nodal.shape not in ((), (cells.size,)):
                raise InvalidInputError(
                    f"weight must be a number, a function of x or {cells.size} values, one per "
                    f"node, but has shape {nodal.shape}"
                )
            density = cells.shapes @ np.broadcast_to(nodal, cells.size)[cells.nodes][..., None]
        return self._restrict(cells.matrix(cells.products(density * cells.shapes, cells.shapes)))

    def _restrict(self, matrix: Any) -> Any:
        return matrix[self.weak_form.free][:, self.weak_form.free]

    def interpolation_matrix(self, points: ArrayLike) -> Any:
        """The sparse ``(points, nodes)`` matrix that reads a nodal field at `points`.

        :meta private:
        """
        return self._locator.interpolation(points_array(points, "points"))

    def sensitivity_times(self, estimate: str) -> Floats | None:
        """The `times` of the solution, if parameters are estimated."""
        return self.times if estimate == "parameters" and self.theta is not None else None

    def sensitivities_at(
        self, estimate: str, points: ArrayLike, times: ArrayLike | None
    ) -> Floats | None:
        """``dy/dtheta``, interpolated in space and time; without `times`, the factors."""
        points = points_array(points, "points")
        if times is None:
            return expanded(self.compact_factors(estimate, ObservationOperator(points)))
        if self.sensitivity_times(estimate) is None:
            return None
        g = self._nominal
        if not np.array_equal(points, self.positions):
            g = applied(self.interpolation_matrix(points), g)
        return resampled(g, self.times, times_within(times, self.times), axis=1)

    # The shortcut holds for this class's own `sensitivities_at`.
    observed_factors = CompactSystem.observed_factors

    def nonlinear_response(self, points: Floats, times: Floats) -> NonlinearResponse:
        reader = self.interpolation_matrix(points)

        def read(nodal: Floats) -> Floats:
            return resampled(applied(reader, nodal), self.times, times, axis=1)

        def sensitivities(theta: Floats) -> Floats:
            if self.theta is not None and np.array_equal(theta, self.theta):
                return read(self._nominal)
            equations = Equations(self.weak_form, theta, derive=True)
            return read(integrate(equations, self.horizon, len(self.times) - 1))

        return NonlinearResponse(
            lambda theta: read(self.solve(theta).T), sensitivities, tabulated=True
        )

    def replica(self, stretch: float) -> MeshSystem:
        other = copy.copy(self)
        other._n_steps = len(self.times) - 1
        other.weak_form = dataclasses.replace(self.weak_form, stretch=stretch)
        vars(other).pop("_nominal", None)
        return other

    def exact_mesh(self) -> Any:
        return self.mesh

    def response_at(self, points: Any, theta: ArrayLike | None = None) -> Floats:
        """The state at `points`, or at the nodes if they are None, shaped ``(points, times)``.

        :meta private:
        """
        return (
            self.solve(theta).T
            if points is None
            else self.interpolation_matrix(points) @ self.solve(theta).T
        )

    def domain_cells(self) -> tuple[Floats, Floats]:
        """The centres and volumes of the mesh's elements."""
        cells = self.weak_form.cells
        volumes = cells.dx.sum(axis=(1, 2))
        return ((cells.spread(cells.x) * cells.dx).sum(axis=(2, 3)) / volumes).T, volumes

    def contains_points(self, points: Floats) -> Mask:
        """Which points lie in an element of the mesh."""
        return self._locator.find(points_array(points, "points"))[0] >= 0

    def observation_matrix(self, observation: ObservationOperator) -> Any:
        """The sparse matrix that takes a nodal field to the readings of `observation`.

        :meta private:
        """
        from scipy import sparse

        reader = (
            sparse.identity(self.weak_form.cells.size)
            if observation.points is None
            else self.interpolation_matrix(observation.points)
        )
        return sparse.csr_array(
            reader if observation.mixing is None else observation.mixing @ reader
        )

    def read_states(self, observation: ObservationOperator, states: Floats) -> Floats:
        return self.observation_matrix(observation) @ self.C @ states

    def compact_factors(
        self, estimate: str, observation: ObservationOperator
    ) -> Floats | ProductFactors:
        if estimate == "source":
            return self._source_factors(observation)
        reader = self.observation_matrix(observation)
        if estimate == "parameters":
            g, weights = self.sampled_sensitivities(), stage_weights(self.times, observation.edges)
            count, size = reader.shape[0], g.shape[2]
            return fisher_factors(
                lambda block: applied(reader[block], g), count, size, weights, observation.aligned
            )
        self._check_size()
        rows = (reader @ self.C).toarray()
        if estimate == "state":
            return rows[:, None]
        assert isinstance(self._gramians, ProductFactors)  # C has a row for every state
        return dataclasses.replace(self._gramians, rows=rows)

    def _check_size(self) -> None:
        if len(self.weak_form.free) > SIZES.dense_states:
            raise InvalidInputError(
                f"the mesh has {len(self.weak_form.free)} free nodes, and information about the "
                f"state is dense, so the limit is {SIZES.dense_states}; use system.reduced() or a "
                "coarser mesh"
            )


def _parameters(theta: ArrayLike) -> Floats:
    theta = np.atleast_1d(real_array(theta, "theta", (0, 1)))
    if not theta.size:
        raise InvalidInputError("theta is empty; give the nominal value of each parameter, or None")
    return theta


def _disturbances(given: Any, at: Points) -> list[Coefficient]:
    if isinstance(given, list | tuple):
        terms = [Coefficient(part, f"disturbance[{i}]", at) for i, part in enumerate(given)]
    else:
        terms = [] if given is None else [Coefficient(given, "disturbance", at)]
    for term in terms:
        if "t" in term.needs:
            raise InvalidInputError(
                f"{term.name} is the noise's shape in space, and must not depend on t"
            )
    return terms
