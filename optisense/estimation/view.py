"""The link between the coordinates that a filter works in and the state that the user knows."""

from __future__ import annotations

import math
from functools import singledispatch
from typing import Any

import numpy as np

from .._checks import real_array
from .._types import Floats
from ..errors import InvalidInputError
from ..problem import Problem
from ..systems.base import System
from ..systems.pde.coefficient import Coefficient
from ..systems.pde.equations import Equations
from ..systems.pde.stepping import integrate
from ..systems.pde.system import MeshSystem
from ..systems.pod import PODROM

_KNOWN_STEPS = 1000


class View:
    """The user's state is ``known + lift(coordinates)``. Here it is a plain state vector.

    `known` is the part that plant and filter share exactly, at each of `times` or at all of them.
    """

    entry = "state"

    def __init__(self, system: Any, basis: Floats | None, times: Floats) -> None:
        self.system, self.basis = system, basis
        self.known = np.zeros((1, system.linear_dynamics().A.shape[0]))
        self.initial = self.known[0]

    def lift(self, coordinates: Floats) -> Floats:
        return coordinates if self.basis is None else coordinates @ self.basis.T

    def checked(self, state: Any, name: str) -> Floats:
        """A state that the user gave."""
        values = real_array(state, name)
        if values.ndim and values.size != len(self.initial):
            raise InvalidInputError(
                f"{name} must be one number, or {len(self.initial)} (one per {self.entry}), "
                f"but has shape {values.shape}"
            )
        return np.broadcast_to(values.ravel(), self.initial.shape)

    def coordinates(self, change: Floats, name: str) -> Floats:
        """The inverse of `lift`."""
        if self.basis is None:
            return change
        fit = np.linalg.lstsq(self.basis, change, rcond=None)[0]
        if (lost := np.linalg.norm(change - self.basis @ fit)) > 0.01 * np.linalg.norm(change):
            raise InvalidInputError(
                f"the reduced model cannot represent {lost / np.linalg.norm(change):.0%} of "
                f"{name}, since it keeps only what the noise reaches; leave it out, or use a "
                "smaller system, unreduced"
            )
        return fit


class MeshView(View):
    """The values at all nodes. Sources and boundary values are known to the filter."""

    entry = "node"

    def __init__(self, system: Any, basis: Floats | None, times: Floats) -> None:
        super().__init__(system, basis, times)
        model = self.system.weak_form
        equations = Equations(model, self.system.theta)
        self.initial = equations.nodal([model.initial, *model.prescribed], 0.0)[:, 0]
        self.known = np.zeros((1, len(self.initial)))
        terms = [model.source, *(part.value for part in model.prescribed)]
        terms += [term for part in model.exchanges for term in (part.flux, part.ambient)]
        if not all(term.vanishes for term in terms) or (
            self.basis is not None and self.initial.any()
        ):
            within = math.ceil(_KNOWN_STEPS / (len(times) - 1))
            solution = integrate(equations, times[-1], within * (len(times) - 1))
            self.known = solution[:, ::within, 0].T.copy()

    def lift(self, coordinates: Floats) -> Floats:
        nodal = np.zeros((*coordinates.shape[:-1], len(self.initial)))
        nodal[..., self.system.weak_form.free] = super().lift(coordinates)
        return nodal

    def checked(self, state: Any, name: str) -> Floats:
        if callable(state):
            state = Coefficient(state, name).values(self.system.mesh.p, 0.0, self.system.theta)
        return super().checked(state, name)

    def coordinates(self, change: Floats, name: str) -> Floats:
        return super().coordinates(change[self.system.weak_form.free], name)


class FieldView(View):
    """The flattened grid of the snapshots, with NaN in its masked cells."""

    entry = "cell of a snapshot"

    def __init__(self, system: Any, basis: Floats | None, times: Floats) -> None:
        super().__init__(system, basis, times)
        self.known = np.full((1, self.system.n_entries), np.nan)
        self.known[0, self.system.kept_entries] = self.system.mean
        self.initial = self.known[0]

    def lift(self, coordinates: Floats) -> Floats:
        field = np.zeros((*coordinates.shape[:-1], len(self.initial)))
        field[..., self.system.kept_entries] = super().lift(coordinates) @ self.system.C.T
        return field

    def checked(self, state: Any, name: str) -> Floats:
        if np.size(state) == len(self.initial):
            state = np.ma.where(np.isnan(self.initial), 0.0, np.ma.asarray(state).ravel())
        return super().checked(state, name)

    def coordinates(self, change: Floats, name: str) -> Floats:
        return super().coordinates(change[self.system.kept_entries] @ self.system.C, name)


@singledispatch
def _view(system: System, basis: Floats | None, times: Floats) -> View:
    return View(system, basis, times)


_view.register(MeshSystem, MeshView)
_view.register(PODROM, FieldView)


def view_of(problem: Problem, times: Floats) -> View:
    """The view of the state of a problem's system, which must have dynamics."""
    system, basis = problem.model.before_reduction()
    return _view(system, basis, times)
