"""Vertex-direction methods: ask the linear oracle for an extreme design, mix it in, and repeat.

They differ only in how the shares are then chosen, which is called the master step.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from .._types import Floats, Mask, Rows
from ..design import Design
from ..linalg.cholesky import Cholesky
from ..objectives.matrix_relaxation import MatrixRestriction, MatrixTangent, weighted_rows
from ..objectives.relaxation import Relaxation
from ..problem import Problem
from ..spaces.finite import Polytope
from ..spaces.finite_oracle import FiniteOracle
from ..spaces.oracle import Atom
from ..spaces.path_oracle import PathOracle
from .base import matrix_form_of
from .fleet import path_design
from .interior import Solution, Subproblem
from .relaxation import stop_reason, tidied

Master = Callable[[Subproblem], Solution]


class Mixture:
    """Atoms with their shares, and the best bound met on the way.

    Attributes:
        even: The information of the even spread.
        tangent: The one that the oracle is asked about next.
        proof: The one that gave `bound`.
        gap: The relative distance from the value down to `bound`.
    """

    def __init__(self, problem: Problem) -> None:
        """Start from the best atoms for an even spread, and keep the spread only if it helps."""
        self.objective = matrix_form_of(problem)
        self.oracle = problem.space.oracle(self.objective)
        self.bound, self.gap = -np.inf, 1.0
        self._take(spread := self.oracle.spread())
        self.objective, self.even = self.objective.ridged(self.cholesky())
        self.proof = self._tangent_at(self.even, 0.1)
        self._take(best := self.oracle.best(self.proof.cut, spread)[0])
        if self.value() > self.objective.engine.value(self.even):
            self._take(best + spread)
        self.retangent(0.05)
        self.history = [self.value()]

    def _take(self, atoms: list[Atom]) -> None:
        self.atoms = atoms
        self.shares: Floats = 1 / np.bincount(self._blocks())[self._blocks()]

    def _blocks(self) -> Rows:
        return np.array([atom.block for atom in self.atoms])

    def _factors(self) -> Floats:
        return np.array([atom.factor for atom in self.atoms])

    def _known(self, fixed: Mask) -> Floats:
        """A factor of the prior and of the `fixed` atoms."""
        rows = weighted_rows(self._factors()[fixed], self.shares[fixed])
        return np.vstack([self.objective.prior, rows])

    def _tangent_at(self, chol: Cholesky, accuracy: float) -> MatrixTangent:
        cut = self.objective.engine.smoothed(chol, accuracy).cut(chol)
        return MatrixTangent.of(self.objective, cut, chol)

    def cholesky(self) -> Cholesky:
        return self.objective.cholesky_of(weighted_rows(self._factors(), self.shares))

    def value(self) -> float:
        return self.objective.engine.value(self.cholesky())

    def consult(self, block: int | None = None) -> tuple[list[Atom], float]:
        """The oracle's atoms and the relative gap that they show; over all blocks, a proven one."""
        objective, tangent, value = self.objective, self.tangent, self.value()
        atoms, most = self.oracle.best(tangent.cut, self.atoms, block)
        if block is not None:
            others = tangent.cut.level_of(self._known(self._blocks() != block))
            return atoms, objective.gap(value, tangent.lower_bound(others + most), tangent)
        bound = float(tangent.lower_bound(tangent.offset + most))
        if bound > self.bound or not objective.convex:
            self.bound, self.proof = bound, tangent
        self.gap = objective.gap(value, self.bound, tangent)
        return atoms, self.gap

    def admit(self, atoms: list[Atom], step: float) -> None:
        """Give new atoms the share `step` of their blocks."""
        counts = np.bincount([atom.block for atom in atoms], minlength=self.oracle.blocks)
        kept = np.where(counts[self._blocks()] > 0, 1 - step, 1.0) * self.shares
        self.atoms = self.atoms + atoms
        self.shares = np.append(kept, [step / counts[atom.block] for atom in atoms])

    def reweigh(
        self, atoms: list[Atom], master: Master, accuracy: float, block: int | None = None
    ) -> None:
        """Add `atoms`, optimise the shares of all blocks or one, and drop atoms with no share."""
        old_atoms, old_shares, value = self.atoms, self.shares, self.value()
        self.admit(atoms, 0.0)
        blocks = self._blocks()
        free = np.full(len(blocks), True) if block is None else blocks == block
        matrix = (blocks[free] == np.unique(blocks[free])[:, None]) * 1.0
        centre = (1 / matrix.sum(axis=1)) @ matrix
        self.shares[free] += min(0.3, max(self.gap, 10 * accuracy)) * (centre - self.shares[free])
        # No share can exceed 1, and a cap that is never reached keeps a lone atom's share inside.
        polytope = Polytope(matrix, np.ones(len(matrix)), np.full(len(centre), 2.0), centre)
        restriction = MatrixRestriction(
            self.objective, self._known(~free), self._factors()[free], self.cholesky()
        )
        solution = master(Subproblem(restriction, polytope, self.shares[free], accuracy))
        self.shares[free], self.tangent = solution.x, cast(MatrixTangent, solution.tangent)
        self.purge(min(30 * accuracy, 1e-3))
        if self.value() > value:
            # The master is inexact. The design never steps back, but keeps the new atoms in store.
            fresh = [atom for atom in self.atoms if atom not in old_atoms]
            self.atoms, self.shares = old_atoms + fresh, np.append(old_shares, np.zeros(len(fresh)))

    def purge(self, share: float) -> None:
        """Drop the atoms below `share`, unless the information needs them."""
        before = self.atoms, self.shares
        kept = np.flatnonzero(self.shares > share)
        self.atoms, self.shares = [self.atoms[i] for i in kept], self.shares[kept]
        self.shares /= np.bincount(self._blocks(), self.shares)[self._blocks()]
        if self.value() == np.inf:
            self.atoms, self.shares = before

    def tidy(self, accuracy: float) -> None:
        self.atoms, self.shares = self.oracle.tidy(self.atoms, self.shares, accuracy)

    def advance(
        self, atoms: list[Atom], master: Master, accuracy: float, step: float = 0.0
    ) -> bool:
        """One round on paths: admit `atoms`, then reweigh, merge and move all. False if in vain."""
        before = self.atoms, self.shares
        self.admit(atoms, step)
        self.reweigh([], master, accuracy)
        self.tidy(max(10 * accuracy, 1e-3))
        self.reweigh([], master, accuracy / 10)
        gain = self.history[-1] - self.value()
        if gain < 0:
            self.atoms, self.shares = before
            return False
        self.record()
        return gain > 2e-5 * self.objective.unit(self.history[-1])

    def record(self) -> None:
        self.history.append(self.value())

    def retangent(self, accuracy: float) -> None:
        """Take the tangent at the present shares."""
        self.tangent = self._tangent_at(self.cholesky(), accuracy)

    def design(self, problem: Problem, tolerance: float) -> Design:
        """The design that this mixture stands for."""
        oracle, proof = self.oracle, self.proof
        if isinstance(oracle, PathOracle):
            return path_design(problem, oracle, self.atoms, self.shares, proof, self.history)
        assert isinstance(oracle, FiniteOracle)
        vertex = oracle.space.best(proof.sensitivity(None))
        bound = float(proof.lower_bound(proof.offset + vertex.upper_bound))
        return problem.design(
            tidied(problem, *oracle.weights(self.atoms, self.shares), vertex.margins),
            bound=bound if self.objective.certifiable else None,
            history=self.history,
            proof=Relaxation.name,
            stopped=stop_reason(self.gap, tolerance),
        )
