"""The base class of all selectors."""

from __future__ import annotations

import dataclasses
import time
from abc import ABC, abstractmethod
from typing import Any

from .._checks import instance
from .._naming import label
from ..design import Design
from ..errors import InvalidInputError, OptiSenseError
from ..linalg.threads import serial_blas
from ..problem import Problem

_KINDS = {
    "subset": "subsets of sensors",
    "density": "density designs",
    "paths": "paths for mobile sensors",
}


class Selector(ABC):
    """A search for the design with the lowest criterion.

    A subclass implements `choose`, typically with ``problem.candidates``, ``problem.n_sensors`` and
    ``problem.evaluate``.

    Attributes:
        designs: The kinds of design that it can make. Any other problem is refused before it starts.
        needs_independent_noise: Whether it relies on the information of sensors adding up.
        needs_convexity: Whether the criterion must be declared convex.
        needs_expression: Whether the criterion must have a CVXPY expression.
        keeps_constraints: Whether it can keep a problem's constraints. If it can, say so in the subclass.
    """

    designs: tuple[str, ...] = ("subset",)
    needs_independent_noise: bool = False
    needs_convexity: bool = False
    needs_expression: bool = False
    keeps_constraints: bool = False

    @abstractmethod
    def choose(self, problem: Problem) -> Any:
        """The chosen indices, or a `Design` from ``problem.evaluate``."""

    def select(self, problem: Problem) -> Design:
        """Solve `problem`."""
        instance(problem, "problem", Problem, "Problem(system, n_sensors=10)")
        start = time.perf_counter()
        if reason := self.refusal(problem):
            raise InvalidInputError(f"{self.name} {reason}")
        with serial_blas():
            if problem.offer.kind != "paths":
                problem.space.check()
            answer = self.choose(problem)
            solved = isinstance(answer, Design) and answer.problem is problem
            design = answer if solved else problem.evaluate(answer)
        if fault := problem.violation(design):
            raise OptiSenseError(f"{self.name} returned an infeasible design: {fault}")
        return dataclasses.replace(design, selector=self.name, seconds=time.perf_counter() - start)

    def refusal(self, problem: Problem) -> str | None:
        """Why this selector cannot solve `problem`, or None if it can."""
        kind = problem.offer.kind
        if kind not in self.designs:
            return f"cannot make {_KINDS[kind]}; use Auto"
        if self.needs_independent_noise and not problem.offer.information.additive:
            return "needs independent noise; for correlated noise use Auto, Greedy, Swap, Exchange or Exhaustive"
        engine, criterion = problem.objective.engine, problem.criterion.name
        if self.needs_expression and not engine.has_conic:
            return f"needs a CVXPY form of {criterion}; give it an expression method, or use Newton"
        if self.needs_convexity and not engine.convex:
            return f"needs bounds, and {criterion} is not declared convex; set convex = True if it is, or use Auto"
        if problem.restricted and not self.keeps_constraints:
            return "is not declared to keep constraints or grades; use Auto, or set keeps_constraints = True"
        return None

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return label(self)


class BuiltinSelector(Selector):
    """A selector that makes its designs through the feasible set, and so keeps whatever that demands."""

    keeps_constraints = True
