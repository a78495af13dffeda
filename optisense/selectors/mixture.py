"""Vertex-direction methods: find the dearest extreme design, mix it in, and repeat.

They differ only in how the shares are then chosen, which is called the master step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..design import Design
from ..engines.cuts import Cut
from ..linalg.cholesky import Cholesky
from ..objectives.matrix import Objective
from ..problem import Problem
from ..spaces.finite import Polytope
from ..spaces.finite_oracle import FiniteOracle
from ..spaces.oracle import Atom, LinearOracle
from ..spaces.path_oracle import PathOracle
from .fleet import path_design
from .interior import Restricted, Solution
from .relaxation import Certificate, Relaxed, ridged

Master = Callable[[Restricted], Solution]


@dataclass
class Mixture:
    """Atoms with their shares, and the best bound met on the way. `gap` is relative."""

    objective: Objective
    oracle: LinearOracle
    atoms: list[Atom] = field(default_factory=list)
    shares: np.ndarray = field(default_factory=lambda: np.empty(0))
    history: list[float] = field(default_factory=list)
    bound: float = -np.inf
    gap: float = 1.0

    def __post_init__(self) -> None:
        """Start from the dearest atoms for an even spread, and keep the spread only if they see too little."""
        self._take(spread := self.oracle.spread())
        self.objective, chol = ridged(self.objective, self.cholesky())
        self.cut = self.proof = self.objective.engine.smoothed(chol, 0.1).cut(chol)
        self._take(most_sensitive := self.oracle.best(self.cut, spread)[0])
        if self.objective.engine.value(self.cholesky()) > self.objective.engine.value(chol):
            self._take(most_sensitive + spread)
        self.cut = self.objective.engine.smoothed(self.cholesky(), 0.05).cut(self.cholesky())
        self.history.append(self.objective.engine.value(self.cholesky()))

    def _take(self, atoms: list[Atom]) -> None:
        self.atoms, self.shares = atoms, np.ones(len(atoms))
        self.shares /= np.bincount(self._blocks())[self._blocks()]

    def _blocks(self) -> np.ndarray:
        return np.array([atom.block for atom in self.atoms])

    def _factors(self, members: np.ndarray | slice = slice(None)) -> np.ndarray:
        factors = (
            np.array([atom.factor for atom in self.atoms]) * np.sqrt(self.shares)[:, None, None]
        )
        return factors[members].reshape(-1, self.objective.size)

    def cholesky(self) -> Cholesky:
        return self.objective.cholesky_of(self._factors())

    def price(self, block: int | None = None) -> tuple[list[Atom], float]:
        """The dearest atoms, and the relative gap that they show. Over all blocks that proves a bound too."""
        objective, cut, chol = self.objective, self.cut, self.cholesky()
        atoms, upper_bound = self.oracle.best(cut, self.atoms, block)
        rest = np.vstack(
            [
                objective.prior,
                self._factors(self._blocks() != block)[: 0 if block is None else None],
            ]
        )
        value, bound = (
            objective.engine.value(chol),
            float(cut.lower_bound(np.vdot(rest @ cut.slope, rest) + upper_bound)),
        )
        if block is not None:
            return atoms, objective.gap(value, bound, cut, chol)
        if bound > self.bound or not objective.engine.convex:
            self.bound, self.proof = bound, cut
        self.gap = objective.gap(value, self.bound, cut, chol)
        return atoms, self.gap

    def admit(self, atoms: list[Atom], step: float) -> None:
        """Give new atoms the share `step` of their blocks."""
        touched, counts = (
            self._blocks(),
            np.bincount([atom.block for atom in atoms], minlength=self.oracle.blocks),
        )
        kept = np.where(counts[touched] > 0, 1 - step, 1.0) * self.shares
        self.atoms, self.shares = (
            self.atoms + atoms,
            np.append(kept, [step / counts[atom.block] for atom in atoms]),
        )

    def reweigh(
        self, atoms: list[Atom], master: Master, accuracy: float, block: int | None = None
    ) -> None:
        """Add `atoms`, optimise the shares of all blocks or of one, and drop the atoms left without any."""
        before, value = (self.atoms, self.shares), self.objective.engine.value(self.cholesky())
        self.admit(atoms, 0.0)
        free = np.full(len(self.atoms), True) if block is None else self._blocks() == block
        matrix = (self._blocks()[free] == np.unique(self._blocks()[free])[:, None]) * 1.0
        centre = (1 / matrix.sum(axis=1)) @ matrix
        self.shares[free] += min(0.3, max(self.gap, 10 * accuracy)) * (centre - self.shares[free])
        # The shares cannot exceed 1 anyway, and a cap that is never reached keeps a lone atom's share inside.
        polytope = Polytope(matrix, np.ones(len(matrix)), np.full(len(centre), 2.0), centre)
        base = np.vstack([self.objective.prior, self._factors(~free)])
        Z = np.array([atom.factor for atom in self.atoms])[free]
        solution = master(
            Restricted(
                self.objective.engine,
                base,
                Z,
                polytope,
                self.shares[free],
                self.cholesky(),
                accuracy,
            )
        )
        self.shares[free], self.cut = solution.x, solution.cut
        self.purge(min(30 * accuracy, 1e-3))
        if self.objective.engine.value(self.cholesky()) > value:
            # The master is inexact. The design never steps back, but keeps the new atoms for the next round.
            fresh = [atom for atom in self.atoms if atom not in before[0]]
            self.atoms, self.shares = before[0] + fresh, np.append(before[1], np.zeros(len(fresh)))

    def purge(self, share: float) -> None:
        """Drop the atoms below `share`, unless the information needs them."""
        before = self.atoms, self.shares
        kept = np.flatnonzero(self.shares > share)
        self.atoms, self.shares = [self.atoms[i] for i in kept], self.shares[kept]
        self.shares /= np.bincount(self._blocks(), self.shares)[self._blocks()]
        if self.objective.engine.value(self.cholesky()) == np.inf:
            self.atoms, self.shares = before

    def tidy(self, accuracy: float) -> None:
        self.atoms, self.shares = self.oracle.tidy(self.atoms, self.shares, accuracy)

    def advance(
        self, atoms: list[Atom], master: Master, accuracy: float, step: float = 0.0
    ) -> bool:
        """One round on paths: admit `atoms`, then re-optimise, merge and move all. False if that does not help."""
        before = self.atoms, self.shares
        self.admit(atoms, step)
        self.reweigh([], master, accuracy)
        self.tidy(max(10 * accuracy, 1e-3))
        self.reweigh([], master, accuracy / 10)
        engine = self.objective.engine
        gain = self.history[-1] - engine.value(self.cholesky())
        if gain < 0:
            self.atoms, self.shares = before
            return False
        self.record()
        return gain > 2e-5 * engine.unit(self.history[-1], self.objective.size)

    def record(self) -> None:
        self.history.append(self.objective.engine.value(self.cholesky()))

    def retangent(self, accuracy: float) -> Cut:
        """Take the cut at the present shares."""
        chol = self.cholesky()
        self.cut = self.objective.engine.smoothed(chol, accuracy).cut(chol)
        return self.cut

    def design(self, problem: Problem, tolerance: float) -> Design:
        """The design that this mixture stands for."""
        if isinstance(self.oracle, PathOracle):
            return path_design(
                problem, self.oracle, self.atoms, self.shares, self.proof, self.history
            )
        assert isinstance(self.oracle, FiniteOracle)
        rows, weights = self.oracle.weights(self.atoms, self.shares)
        certificate = Certificate.of(self.objective, self.oracle.space, self.proof)
        return Relaxed(rows, weights, certificate, self.history, self.gap).design(
            problem, tolerance
        )
