"""The link between the coordinates that a filter works in and the state that the user knows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks import real_array
from ..errors import InvalidInputError
from ..problem import Problem
from ..systems.pde.coefficient import Coefficient
from ..systems.pde.equations import Equations
from ..systems.pde.stepping import integrate
from ..systems.pde.system import MeshSystem
from ..systems.pod import PODROM

_KNOWN_STEPS = 1000


class View:
    """The user's state is ``known + lift(coordinates)``. Here it is the state vector of a system's matrices.

    `known` is the part that plant and filter share exactly, at each of `times` or at all of them.
    """

    entry = "state"

    def __init__(self, system: Any, basis: np.ndarray | None, times: np.ndarray) -> None:
        self.system, self.basis = system, basis
        self.known = np.zeros((1, self.system.A.shape[0]))
        self.initial = self.known[0]

    def lift(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates if self.basis is None else coordinates @ self.basis.T

    def checked(self, state: Any, name: str) -> np.ndarray:
        """A state that the user gave."""
        values = real_array(state, name)
        if values.ndim and values.size != len(self.initial):
            raise InvalidInputError(
                f"{name} must be one number, or {len(self.initial)} (one per {self.entry}), "
                f"but has shape {values.shape}"
            )
        return np.broadcast_to(values.ravel(), self.initial.shape)

    def coordinates(self, change: np.ndarray, name: str) -> np.ndarray:
        """The inverse of `lift`."""
        if self.basis is None:
            return change
        fit = np.linalg.lstsq(self.basis, change, rcond=None)[0]
        if (lost := np.linalg.norm(change - self.basis @ fit)) > 0.01 * np.linalg.norm(change):
            raise InvalidInputError(
                f"the reduced model cannot represent {lost / np.linalg.norm(change):.0%} of {name}, since it keeps "
                "only what the noise reaches; leave it out, or use a smaller system, unreduced"
            )
        return fit


class MeshView(View):
    """The values at all nodes. Sources and boundary values are known to the filter."""

    entry = "node"

    def __init__(self, system: Any, basis: np.ndarray | None, times: np.ndarray) -> None:
        super().__init__(system, basis, times)
        model = self.system.equation
        equations = Equations(model, self.system.theta)
        self.initial = equations.nodal([model.initial, *model.prescribed], 0.0)[:, 0]
        self.known = np.zeros((1, len(self.initial)))
        terms = [model.source, *(part.value for part in model.prescribed)]
        terms += [term for part in model.exchanges for term in (part.flux, part.ambient)]
        if not all(term.vanishes for term in terms) or (
            self.basis is not None and self.initial.any()
        ):
            within = math.ceil(_KNOWN_STEPS / (len(times) - 1))
            self.known = integrate(equations, times[-1], within * (len(times) - 1))[
                :, ::within, 0
            ].T.copy()

    def lift(self, coordinates: np.ndarray) -> np.ndarray:
        nodal = np.zeros((*coordinates.shape[:-1], len(self.initial)))
        nodal[..., self.system.equation.free] = super().lift(coordinates)
        return nodal

    def checked(self, state: Any, name: str) -> np.ndarray:
        if callable(state):
            state = Coefficient(state, name).values(self.system.mesh.p, 0.0, self.system.theta)
        return super().checked(state, name)

    def coordinates(self, change: np.ndarray, name: str) -> np.ndarray:
        return super().coordinates(change[self.system.equation.free], name)


class FieldView(View):
    """The flattened grid of the snapshots, with NaN in its masked cells."""

    entry = "cell of a snapshot"

    def __init__(self, system: Any, basis: np.ndarray | None, times: np.ndarray) -> None:
        super().__init__(system, basis, times)
        self.known = np.full((1, self.system.n_entries), np.nan)
        self.known[0, self.system.kept_entries] = self.system.mean
        self.initial = self.known[0]

    def lift(self, coordinates: np.ndarray) -> np.ndarray:
        field = np.zeros((*coordinates.shape[:-1], len(self.initial)))
        field[..., self.system.kept_entries] = super().lift(coordinates) @ self.system.C.T
        return field

    def checked(self, state: Any, name: str) -> np.ndarray:
        if np.size(state) == len(self.initial):
            state = np.ma.where(np.isnan(self.initial), 0.0, np.ma.asarray(state).ravel())
        return super().checked(state, name)

    def coordinates(self, change: np.ndarray, name: str) -> np.ndarray:
        return super().coordinates(change[self.system.kept_entries] @ self.system.C, name)


def view_of(problem: Problem, times: np.ndarray) -> View:
    model: Any = problem.model
    system, basis = (
        (model.full_system, model.basis) if hasattr(model, "full_system") else (model, None)
    )
    kind = (
        MeshView
        if isinstance(system, MeshSystem)
        else FieldView
        if isinstance(system, PODROM)
        else View
    )
    return kind(system, basis, times)
