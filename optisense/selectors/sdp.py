"""The relaxation as a semidefinite program, solved through CVXPY."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from .._checks import one_of
from ..design import Design
from ..engines.curvature import whitened
from ..errors import OptiSenseError
from ..objectives.matrix_relaxation import MatrixRestriction
from ..problem import Problem
from .base import BuiltinSelector, finite_space_of, matrix_form_of
from .interior import Solution, Subproblem
from .relaxation import relax

_TOLERANCE = 1e-4
# Clarabel's default steps sometimes stall on these cones; shorter ones are tried before giving up.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "MOSEK": [{}],
    "CLARABEL": [
        {},
        {"max_step_fraction": 0.9},
        {"max_step_fraction": 0.7, "equilibrate_enable": False},
    ],
}


@dataclass(frozen=True)
class SDP(BuiltinSelector):
    """Solve the convex relaxation as a semidefinite program and keep the largest weights.

    A few Newton steps propose a working set, the conic solver finds the weights on it, and the
    sensitivities of all candidates extend the set until the result is optimal for all.
    ``design.solver`` names the solver.

    Args:
        solver: ``"MOSEK"`` or ``"CLARABEL"``. By default MOSEK if it is installed and licensed.
    """

    solver: str | None = None

    designs = ("subset", "density")
    needs_independent_noise = needs_expression = True

    def __post_init__(self) -> None:
        one_of(self.solver and str(self.solver).upper(), "solver", (None, *_ATTEMPTS))

    def refusal(self, problem: Problem) -> str | None:
        if self._solver() == "MOSEK" and not mosek_works():
            return (
                "cannot use MOSEK, which is not installed or not licensed; "
                "leave solver=None for Clarabel"
            )
        return super().refusal(problem)

    def _solver(self) -> str:
        return self.solver.upper() if self.solver else "MOSEK" if mosek_works() else "CLARABEL"

    def choose(self, problem: Problem) -> Design:
        objective, space, solver = matrix_form_of(problem), finite_space_of(problem), self._solver()
        relaxation = objective.relaxation(space.uniform())
        proposal = relax(objective, relaxation, space, 1e-3)
        conic = partial(_solve, solver=solver)
        relaxed = relax(objective, relaxation, space, _TOLERANCE, 30, conic, proposal)
        return relaxed.design(problem, _TOLERANCE, solver)


@cache
def mosek_works() -> bool:
    """Whether MOSEK is installed and solves a trivial problem, which takes a licence."""
    if find_spec("mosek") is None:
        return False
    import cvxpy

    x = cvxpy.Variable()
    try:
        cvxpy.Problem(cvxpy.Minimize(x), [x >= 0]).solve(solver="MOSEK")
    except Exception:  # the licence error is MOSEK's own class, and CVXPY wraps it in some versions
        return False
    return True


def _run(program: Any, solver: str, options: dict[str, Any]) -> str:
    """The steps of ``program.solve``, and its status.

    They leave out its warning about an inaccurate solution, since the bound shows how good that is.
    """
    import cvxpy

    options = dict(options)  # solvers alter them
    data, chain, inverse = program.get_problem_data(solver, solver_opts=options)
    solution = chain.invert(chain.solve_via_data(program, data, True, False, options), inverse)
    if solution.status in (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE):
        program.unpack(solution)
    return solution.status


def _solve(task: Subproblem, solver: str) -> Solution:
    """Solve `task` in coordinates where the start's information is `I`."""
    import cvxpy

    restriction, polytope = task.restriction, task.polytope
    assert isinstance(restriction, MatrixRestriction)
    chol, count = restriction.start, len(restriction.Z)
    upper, base = np.triu_indices(chol.size), restriction.base @ chol.inverse
    matrices = whitened(restriction.Z, chol.inverse)[:, upper[0], upper[1]]
    matrices *= polytope.upper[:count, None]
    share = cvxpy.Variable(len(polytope.upper))  # of each weight's cap
    X = cvxpy.Variable((chol.size, chol.size), symmetric=True)
    link = X[upper] == (base.T @ base)[upper] + matrices.T @ share[:count]
    totals = (polytope.matrix * polytope.upper) @ share == polytope.target
    rules = [link, share >= 0, share <= 1, totals]
    cost, cones = restriction.engine.conic(X, chol)
    program, outcome = cvxpy.Problem(cvxpy.Minimize(cost), rules + cones), ""
    for options in _ATTEMPTS[solver]:
        try:
            outcome = _run(program, solver, options)
        except cvxpy.SolverError as error:
            outcome = str(error)
            continue
        if share.value is None or outcome not in (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE):
            continue
        x = np.clip(share.value, 1e-12, 1.0) * polytope.upper
        if (found := restriction.at(x[:count])) is not None:
            # The multiplier of `link` is the slope that proves the optimum, at a kink too.
            slope = np.zeros((chol.size, chol.size))
            slope[upper] = link.dual_value
            slope = (slope + slope.T) * np.sign(slope.trace())
            dual = chol.inverse @ slope @ chol.inverse.T if slope.any() else None
            return Solution(x, found, restriction.tangent(found, dual))
    raise OptiSenseError(
        f"{solver} failed on the relaxation ({outcome}); Newton solves the same problem"
    )
