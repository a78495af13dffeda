"""Inversion on a mesh, for the initial field, the present one or a steady source."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import array_with_gaps, per_site
from ..._types import Floats, Rows
from ...errors import InvalidInputError
from ...gaussian.kernels import Matern
from ...gaussian.readings import Weight
from ..observation import ObservationOperator
from ..pde.coefficient import Coefficient
from ..pde.equations import Equations
from ..pde.stepping import march
from ..statespace import quadratic_form
from ..weights import site_weights
from .maps import ReadingMap, SteadyMap, TransientMap
from .matern import MaternPrior
from .model import Inversion
from .priors import PrecisionPrior, Prior
from .stepping import Dynamics, Solver, interpolation

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ..pde.system import MeshSystem


class MeshInversion(Inversion):
    """The unknowns are the values at `nodes`: the free ones, and for a source the others too."""

    system: MeshSystem
    nodes: Rows

    def _prior_from(self, given: Any) -> Prior:
        from scipy import sparse

        form = self.system.weak_form
        size, free = form.cells.size, form.free
        on_free = np.shape(given)[:1] == free.shape
        self.nodes = form.initial.nodes if self.estimate == "source" and not on_free else free
        if isinstance(given, Matern):
            return MaternPrior(given, self.system.mesh, form.cells, self.nodes)
        if callable(given):
            raise InvalidInputError(
                f"a prior on a mesh must be a Matern or a precision matrix, not {given!r}"
            )
        if np.shape(given)[:1] == (size,):  # on all nodes, and those with a known value drop out
            precision = sparse.csr_array(quadratic_form(given, "prior", size))
            precision = precision[self.nodes][:, self.nodes]
        else:
            precision = sparse.csr_array(quadratic_form(given, "prior", len(self.nodes)))
        return PrecisionPrior(precision, self._inner_product)

    @cached_property
    def _inner_product(self) -> csr_array:
        cells = self.system.weak_form.cells
        return cells.matrix(cells.products(cells.shapes, cells.shapes))[self.nodes][:, self.nodes]

    def _reader(self, observation: ObservationOperator) -> csr_array:
        return self.system.observation_matrix(observation) @ self.system.C

    @cached_property
    def load(self) -> csr_array | None:
        """The matrix `B` through which an unknown source drives the free nodes."""
        if self.estimate != "source":
            return None
        return self.system._operators.E[0][self.system.weak_form.free][:, self.nodes]

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.system.A, self.system.E, False, self.load)

    def _typical_states(self) -> Floats:
        if self.estimate != "source":
            return self._draws
        dynamics = self._dynamics
        return dynamics.step(self._draws, self.system.horizon / 8)[: dynamics.states]

    @cached_property
    def _solve_steady(self) -> Solver:
        return self._dynamics.solver(
            -self.system.A,
            f"this {self.name} has no steady state, since nothing leaves it; give the sensors "
            "times=, or fix the state on a boundary",
        )

    def _new_map(self, observation: ObservationOperator) -> ReadingMap:
        if self.estimate == "source" and observation.times is None:
            return SteadyMap(self._reader(observation), self.load, self._solve_steady)
        return super()._new_map(observation)

    @cached_property
    def _known(self) -> Equations:
        """The equations with the unknown field set to 0."""
        form, zero = self.system.weak_form, Coefficient(0, "the unknown")
        if self.estimate == "source":
            return Equations(dataclasses.replace(form, source=zero), self.system.theta)
        initial = form.initial._replace(value=zero)
        return Equations(dataclasses.replace(form, initial=initial), self.system.theta)

    def mean_readings(self, observation: ObservationOperator, mean: Floats) -> Floats:
        Z, reader = self.reading_map(observation), self.system.observation_matrix(observation)
        return super().mean_readings(observation, mean) + self._known_readings(Z, reader)

    def _known_readings(self, Z: ReadingMap, reader: csr_array) -> Floats:
        """What is read of the boundary conditions, and of the source or start that is known."""
        known, form = self._known, self._known.model
        if not isinstance(Z, TransientMap):
            state = known.nodal(form.prescribed, 0.0)
            if self.estimate == "source":
                load = known.force(0.0) - known.operators(0.0).K[0] @ state
                state[form.free] = self._solve_steady(load[form.free])
            return reader @ state
        terms = [form.source, form.initial.value, *(part.value for part in form.prescribed)]
        terms += [term for part in form.exchanges for term in (part.flux, part.ambient)]
        readings, schedule = np.zeros((Z.count, Z.depth)), Z.sampling.schedule
        if not all(term.vanishes for term in terms):
            steps = int(np.clip(np.rint(8 * schedule.end / schedule.steps[0]), 400, 4000))
            times = np.linspace(0, schedule.end, steps + 1)
            weights = Z.sampling.weights @ interpolation(times, schedule.times)
            for column, state in zip(weights.T, march(known, schedule.end, steps)):
                if column.any():
                    readings += (reader @ state) * column
        return readings

    def mean_weight(self, weight: Any) -> Weight:
        if np.shape(weight) == (self.n_unknowns,) * 2:
            return quadratic_form(weight, "weight", self.n_unknowns)
        return site_weights(self, len(self.system.positions), weight)[self.nodes]

    def prior_mean(self, given: Any = None) -> Floats:
        form = self.system.weak_form
        if given is not None and not callable(given):
            values = array_with_gaps(given, "the prior mean")
            return np.array(per_site(values, "the prior mean", self.nodes, form.cells.size))
        term = form.source if self.estimate == "source" else form.initial.value
        term = term if given is None else Coefficient(given, "the prior mean")
        if self.estimate == "source" and "t" in term.needs:
            raise InvalidInputError(
                f"estimate='source' is about a steady source, and {term.name} depends on t"
            )
        x = self.system.positions[self.nodes].T.copy()
        return np.array(np.broadcast_to(term.values(x, 0.0, self.system.theta), self.n_unknowns))

    def as_field(self, values: Floats, deviation: bool = False) -> Floats:
        form = self.system.weak_form
        field = np.full((*values.shape[:-1], form.cells.size), np.nan)
        used = form.initial.nodes
        fixed = not deviation and self.estimate != "source"
        field[..., used] = self._known.nodal(form.prescribed, 0.0)[used, 0] if fixed else 0.0
        field[..., self.nodes] = values
        return field
