"""Simplicial decomposition.

After Ucinski, "D-Optimum Scanning Node Activation for Large-Scale Monitoring Networks".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import integer, number, one_of
from .._watch import checkpoint, out_of_time
from ..design import Design
from ..linalg.cholesky import times
from ..objectives.matrix_relaxation import MatrixRestriction, default_tolerance
from ..problem import Problem
from .base import BuiltinSelector
from .bundle import Bundle, may_have_kinks
from .interior import Solution, Subproblem, interior_point
from .mixture import Master, Mixture


@dataclass(frozen=True)
class SimplicialDecomposition(BuiltinSelector):
    """Keep a few extreme designs, add the most sensitive one, and re-optimise their shares.

    These are the paper's Algorithms 2 and 3.

    ``SimplicialDecomposition(master="multiplicative", blockwise=True)`` is the paper's method in
    full. Cutting planes take over from the Newton master where they do in `Newton`.

    Args:
        master: How the shares are optimised: ``"newton"``, or ``"multiplicative"`` (Algorithm 4),
            which slows down near the optimum.
        blockwise: Optimise one stage at a time (Algorithm 1) instead of all together.
        tolerance: The relative gap at which to stop. By default as for `Newton`, or 3e-4 for the
            multiplicative master and for paths.
        max_iterations: The most rounds.
    """

    master: str = "newton"
    blockwise: bool = False
    tolerance: float | None = None
    max_iterations: int = 500

    designs = ("subset", "density", "paths")
    needs_independent_noise = needs_information_matrix = True

    def __post_init__(self) -> None:
        one_of(self.master, "master", ("newton", "multiplicative"))
        integer(self.max_iterations, "max_iterations")
        if self.tolerance is not None:
            number(self.tolerance, "tolerance")

    def choose(self, problem: Problem) -> Design:
        mixture, newton = Mixture(problem), self.master == "newton"
        tolerance = 3e-4
        if newton and mixture.oracle.finite:
            tolerance = default_tolerance(mixture.objective, problem.space.integral)
        tolerance = self.tolerance or tolerance
        master = interior_point if newton else multiplicative
        decompose(mixture, master, tolerance, self.max_iterations, self.blockwise)
        if newton and mixture.gap > tolerance and may_have_kinks(problem) and not out_of_time():
            decompose(mixture, Bundle(mixture.even), tolerance, self.max_iterations)
        return mixture.design(problem, tolerance)


def decompose(
    mixture: Mixture, master: Master, tolerance: float, rounds: int, blockwise: bool = False
) -> None:
    """Improve `mixture` until its gap is below `tolerance` or no longer falls."""
    smallest, stalls = np.inf, 0
    for _ in range(rounds):
        atoms, gap = mixture.consult()
        smallest, stalls = (gap, 0) if gap < 0.98 * smallest else (smallest, stalls + 1)
        checkpoint()
        if out_of_time() or gap <= tolerance or stalls > 10 + mixture.objective.size:
            return
        accuracy = max(min(gap, 1.0) * 0.02, tolerance / 10)
        if not mixture.oracle.finite:
            if mixture.advance(atoms, master, min(accuracy, 1e-3)):
                continue
            break
        if not blockwise or mixture.oracle.blocks == 1:
            mixture.reweigh(atoms, master, accuracy)
        else:
            for block in range(mixture.oracle.blocks):
                for _ in range(10):
                    atoms, left = mixture.consult(block)
                    if left <= 0.3 * gap / mixture.oracle.blocks:
                        break
                    mixture.reweigh(atoms, master, accuracy / mixture.oracle.blocks, block)
        mixture.record()
    mixture.consult()


def multiplicative(task: Subproblem) -> Solution:
    """Algorithm 4: multiply each share by its sensitivity over the average one.

    The factor is raised to a power that starts at the paper's 1, which always lowers the D
    criterion but crawls near the optimum. The power grows while steps succeed, and shrinks until
    they do.
    """
    exact, blocks = task.restriction, task.polytope.matrix
    assert isinstance(exact, MatrixRestriction)
    x, chol, power = task.start, exact.start, 1.0
    smooth = exact.smoothed(chol, task.accuracy)
    value = smooth.value(chol)
    for _ in range(60):
        G = smooth.engine.slope(chol)
        sensitivity = np.einsum("ijk,ijk->i", times(exact.Z, G), exact.Z)
        average = (blocks @ (x * sensitivity)) @ blocks
        excess = (sensitivity - average) / (np.vdot(G, chol.matrix) or 1.0)
        if (blocks * excess).max(axis=1).sum() <= task.accuracy:
            break
        while power > 1e-8:
            # x (1 + excess)^power, limited so that no share overflows or dies for good.
            trial = x * np.exp((power * np.log1p(excess.clip(-0.999))).clip(-5, 5)) + 1e-15
            trial /= (blocks @ trial) @ blocks
            found = exact.at(trial)
            if found is not None and (lower := smooth.value(found)) <= value:
                x, chol, value, power = trial, found, lower, 2 * power
                break
            power /= 4
        else:
            break
    return Solution(x, chol, smooth.tangent(chol))
