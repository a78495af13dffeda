"""The part of a design's information that numerical differences resolve."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from ..sensors.base import Candidates
from ..systems.base import System
from ..systems.jitter import STRETCHES, doubtful, ties
from ..systems.parametric import ParametricModel
from ..systems.pde.system import MeshSystem

if TYPE_CHECKING:
    from .problem import Problem

Layout = Callable[
    [Candidates], np.ndarray
]  # a factor of one design's information, on any candidates

_COEFFICIENT_ERROR = 1e-7  # of the differences of a PDE's coefficients, at worst


def resolved(problem: Problem, chol: Cholesky, layout: Layout) -> Cholesky:
    """`chol`, the information of `layout`, made singular where only jitter separates parameters."""
    if problem.estimate != "parameters":
        return chol
    members = problem.model.scenario_systems
    R, size = chol.R, chol.size // len(members)
    for i, member in enumerate(members):
        span, error = slice(i * size, (i + 1) * size), _difference_error(member)
        if error is None or not doubtful(R[:, span], error):
            continue
        prior = problem.objective.prior[:, span]
        T = ties(R[:, span], (np.vstack([prior, layout(offer)]) for offer in _replicas(problem, i)))
        if T is not None:
            R = R.copy()
            R[:, span] = R[:, span] @ T
    return chol if R is chol.R else Cholesky.of_rows(R, problem.objective.scale)


def _difference_error(system: System) -> float | None:
    """The relative error of a system's sensitivities; None if they do not come from differences."""
    if isinstance(system, ParametricModel):
        return system.difference_error
    return _COEFFICIENT_ERROR if isinstance(system, MeshSystem) else None


def _replicas(problem: Problem, scenario: int) -> Iterator[Candidates]:
    """A scenario's candidates, from differences with other steps. Each is computed once."""
    for stretch in STRETCHES:
        key = f"replica of scenario {scenario}", stretch
        if key not in problem._shared:
            replica, offers = _replica(problem.model.scenario_systems[scenario], stretch), []
            with suppress(
                InvalidInputError
            ):  # differences that do not settle at these steps show nothing
                offers.append(problem.sensors.make_offer(replica, "parameters"))
            problem._shared[key] = offers
        yield from problem._shared[key]


def _replica(system: System, stretch: float) -> System:
    if isinstance(system, ParametricModel):
        return system.replicas[stretch]
    assert isinstance(system, MeshSystem)
    other = copy.copy(system)
    other._n_steps = len(system.times) - 1
    other.equation = dataclasses.replace(system.equation, stretch=stretch)
    vars(other).pop("_nominal", None)
    return other
