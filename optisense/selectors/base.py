"""The base class of all selectors."""

from __future__ import annotations

import dataclasses
import time
from abc import ABC, abstractmethod

from numpy.typing import ArrayLike

from .._checks import instance
from .._naming import label
from ..design import Design
from ..errors import InvalidInputError, OptiSenseError
from ..linalg.threads import serial_blas
from ..objectives.matrix import MatrixObjective
from ..problem import Problem
from ..problem.accuracy import verified
from ..spaces import Subsets
from ..spaces.finite import FiniteSpace


class Selector(ABC):
    """A search for the design with the lowest criterion.

    A subclass implements `choose`, typically with ``problem.best_addition``, ``problem.values``
    and ``problem.evaluate``.

    Attributes:
        designs: The kinds of design that it can make. Any other problem is refused at the start.
        needs_independent_noise: Whether it relies on the information of sensors adding up.
        needs_sensitivity: Whether the criterion must have derivatives in the weights.
        needs_information_matrix: Whether it works on a dense matrix over the unknowns.
        needs_convexity: Whether the criterion must be declared convex.
        needs_expression: Whether the criterion must have a CVXPY expression.
        keeps_constraints: Whether it can keep a problem's constraints. If it can, say so.

    Examples:
        >>> import optisense as osn
        >>> class MyGreedy(osn.Selector):
        ...     keeps_constraints = True
        ...     def choose(self, problem):
        ...         chosen = []
        ...         while (index := problem.best_addition(chosen)) is not None:
        ...             chosen.append(index)
        ...         return chosen
        >>> osn.select(osn.Regression([[1, 0], [0, 1], [2, 0]]), 2, selector=MyGreedy()).indices
        array([2, 1])
    """

    designs: tuple[str, ...] = ("subset",)
    needs_independent_noise: bool = False
    needs_sensitivity: bool = False
    needs_information_matrix: bool = False
    needs_convexity: bool = False
    needs_expression: bool = False
    keeps_constraints: bool = False

    @abstractmethod
    def choose(self, problem: Problem) -> ArrayLike | Design:
        """The chosen indices, or a `Design` from ``problem.evaluate``."""

    def select(self, problem: Problem) -> Design:
        """Solve `problem`."""
        instance(problem, "problem", Problem, "Problem(system, n_sensors=10)")
        start, space = time.perf_counter(), problem.space
        if reason := self.refusal(problem):
            raise InvalidInputError(f"{self.name} {reason}")
        with serial_blas():
            space.check()
            design = self.choose(problem)
            if not (isinstance(design, Design) and design.problem is problem):
                design = problem.evaluate(design)
            if fault := space.fault(space.layout_of(design)):
                raise OptiSenseError(f"{self.name} returned an infeasible design: {fault}")
            design = verified(design)
        return dataclasses.replace(design, selector=self.name, seconds=time.perf_counter() - start)

    def refusal(self, problem: Problem) -> str | None:
        """Why this selector cannot solve `problem`, or None if it can."""
        objective, space, criterion = problem.objective, problem.space, problem.criterion.name
        if space.kind not in self.designs:
            return f"cannot make {space.noun}; use Auto"
        if self.needs_independent_noise and not objective.additive:
            return (
                "needs independent noise; for correlated noise use Auto, Greedy, Swap, Exchange "
                "or Exhaustive"
            )
        instead = "use Auto, Greedy, Swap or Exhaustive"
        if self.needs_sensitivity and not objective.differentiable:
            return f"needs derivatives, and {criterion} has none; {instead}"
        if self.needs_information_matrix or self.needs_expression:
            if (matrix := objective.matrix_form()) is None:
                return f"needs a dense information matrix, which this problem lacks; {instead}"
            if self.needs_expression and not matrix.engine.has_conic:
                return (
                    f"needs a CVXPY form of {criterion}; "
                    "give it an expression method, or use Newton"
                )
        if self.needs_convexity and not objective.convex:
            if problem.criterion.declares("convex") and objective.monotone:
                return f"needs a relaxation, which this problem does not have; {instead}"
            if not objective.monotone:
                return f"needs bounds, and {criterion} has none, as it is not monotone; {instead}"
            return (
                f"needs bounds, and {criterion} is not declared convex; "
                "set convex = True if it is, or use Auto"
            )
        if space.restricted and not self.keeps_constraints:
            return (
                "is not declared to keep constraints or grades; "
                "use Auto, or set keeps_constraints = True"
            )
        return None

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return label(self)


class BuiltinSelector(Selector):
    """A selector that makes its designs through the space, and so keeps whatever that demands."""

    keeps_constraints = True


# A selector's declarations have been checked by the time that it chooses. These give the types.
def subsets_of(problem: Problem) -> Subsets:
    assert isinstance(problem.space, Subsets)
    return problem.space


def finite_space_of(problem: Problem) -> FiniteSpace:
    assert isinstance(problem.space, FiniteSpace)
    return problem.space


def matrix_form_of(problem: Problem) -> MatrixObjective:
    objective = problem.objective.matrix_form()
    assert objective is not None
    return objective
