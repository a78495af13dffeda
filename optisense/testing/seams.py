"""The contracts of a constraint, and of the objective and space that a problem offers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import instance
from .._types import Rows
from ..outcome import Outcome
from ..problem import Problem
from ..selectors.auto import Auto
from ..selectors.random import RandomSelector
from ..spaces import Subsets
from ..spaces.constraints import Constraint
from .cases import at_most, close, expect, random_system, rule

_LAYOUTS = 200


def check_constraint(
    constraint: Constraint,
    problem: Problem | None = None,
    holds: Callable[[Rows], bool] | None = None,
    *,
    seed: int = 0,
) -> None:
    """Test the rules expand, reproducible, meaning, kept and bound.

    Args:
        constraint: The constraint to test.
        problem: A problem of subsets to add it to. By default 4 of 12 candidates in a unit square.
        holds: The rule in your own words: whether it allows these indices. Without it, the
            constraint's meaning is not tested.
        seed: For the random layouts.
    """
    instance(constraint, "constraint", Constraint, "MyConstraint()")
    rng = np.random.default_rng(seed)
    free = problem or Problem(random_system(rng, 3, 12, True), n_sensors=4)
    with rule(constraint, "expand", "expand must give constraints that fit the candidates"):
        own, again = (free.replace(constraints=[constraint]) for _ in range(2))
        design = Auto().select(own)
    layouts = [rng.permutation(own.candidates)[: len(design.indices)] for _ in range(_LAYOUTS)]

    def allowed(problem: Problem) -> list[bool]:
        space, grades = problem.space, design.grades
        return [not space.fault(space.read(layout, None, None, grades)) for layout in layouts]

    verdicts = allowed(own)
    with rule(constraint, "reproducible", "a second call of expand must give the same rule"):
        expect(verdicts == allowed(again), "it allows other layouts")
    with rule(constraint, "meaning", "it must allow just the layouts for which holds is true"):
        for layout, verdict in zip(layouts, verdicts):
            agrees = holds is None or verdict == bool(holds(np.sort(layout)))
            expect(agrees, f"it {'allows' if verdict else 'refuses'} {sorted(layout.tolist())}")
    with rule(constraint, "kept", "a selected design must keep it"):
        expect(holds is None or bool(holds(np.sort(design.indices))), f"Auto gave {design}")
    with rule(constraint, "bound", "no layout that it allows may score below the bound"):
        best = own.values(layouts, design.grades)[verdicts].min(initial=np.inf)
        expect(design.bound is None or at_most(design.bound, best, 1e-3), f"one scores {best:.6g}")


def check_problem(problem: Problem, *, seed: int = 0) -> None:
    """Test the rules values, additions, best, sensitivity and bound against `Problem.evaluate`.

    They hold for every problem of subsets, so a failure points to one of its parts, such as a
    criterion that is falsely declared convex.
    """
    instance(problem, "problem", Problem, "Problem(system, n_sensors=3)")
    with rule(problem.criterion, "values", "values must agree with evaluate"):
        expect(isinstance(problem.space, Subsets), f"it has {problem.space.noun}")
        designs = [RandomSelector(seed + draw).select(problem) for draw in range(8)]
        space, objective = problem.space, problem.objective
        assert isinstance(space, Subsets)
        for design in designs:
            found = objective.values(problem.runs_of(design)[None])[0]
            expect(close(found, design.value, 1e-6), f"it gives {found:.9g} for {design}")
    rng = np.random.default_rng(seed)
    for design in designs[:3]:
        kept = objective.at(problem.runs_of(design)[:-1])
        rows = rng.permutation(np.flatnonzero(space.addable(kept.rows)))[:_LAYOUTS]
        exact = np.array([objective.at(np.append(kept.rows, row)).value for row in rows])
        with rule(problem.criterion, "additions", "values_after_adding must agree with evaluate"):
            expect(close(kept.values_after_adding(rows), exact, 1e-5), f"it differs after {design}")
        with rule(problem.criterion, "best", "pruning must keep the best addition"):
            if len(rows):
                taken = exact[rows == kept.best_addition(rows)][0]
                expect(
                    close(taken, exact.min(), 1e-6), f"it takes {taken:.9g}, not {exact.min():.9g}"
                )
    with rule(problem.criterion, "sensitivity", "it must be minus the derivative in a weight"):
        if objective.differentiable and objective.additive and designs[0].value < np.inf:
            _check_sensitivity(problem, problem.rows_of(designs[0]))
    with rule(problem.criterion, "bound", "no feasible design may score below a bound"):
        best = min(design.value for design in designs if design.outcome is not Outcome.INFEASIBLE)
        for bound in (design.bound for design in designs if design.bound is not None):
            expect(at_most(bound, best, 1e-3), f"a design scores {best:.6g}, below {bound:.6g}")


def _check_sensitivity(problem: Problem, rows: Rows, step: float = 1e-4) -> None:
    objective, design = problem.objective, problem.objective.at(rows)
    sensitivity = design.sensitivity(rows)
    slack = 1e-3 * np.abs(sensitivity).max() + 1e-6 * objective.unit(design.value)
    for found, change in zip(sensitivity, step * np.eye(len(rows))):
        more, less = (objective.at(rows, 1 + sign * change).value for sign in (1, -1))
        # At a kink too, the derivative lies between the one-sided differences.
        low, high = sorted([(design.value - more) / step, (less - design.value) / step])
        expect(low - slack <= found <= high + slack, f"it is {found:.6g}, not {high:.6g}")
