"""The vertex-direction method of Wynn and Fedorov.

As in Tricaud et al., "D-Optimal Trajectory Design of Heterogeneous Mobile Sensors for Parameter
Estimation of Distributed Systems".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import integer, number, one_of
from ..design import Design
from ..linalg.cholesky import Cholesky
from ..problem import Problem
from ..spaces.oracle import Atom
from .base import BuiltinSelector
from .interior import interior_point
from .mixture import Mixture


@dataclass(frozen=True)
class WynnFedorov(BuiltinSelector):
    """Move a share of the weight to the most sensitive extreme design, again and again.

    For mobile sensors, whose steps are slow, all weights are re-optimised after each one.

    Args:
        step: ``"fedorov"`` takes the best share, and ``"wynn"`` takes ``1 / (k + 2)`` in round `k`.
        tolerance: The relative gap at which to stop. The gap falls only as fast as ``1 / k``.
        max_iterations: The most rounds.
    """

    step: str = "fedorov"
    tolerance: float = 5e-4
    max_iterations: int = 3000

    designs = ("subset", "density", "paths")
    needs_independent_noise = needs_information_matrix = True

    def __post_init__(self) -> None:
        one_of(self.step, "step", ("fedorov", "wynn"))
        number(self.tolerance, "tolerance")
        integer(self.max_iterations, "max_iterations")

    def choose(self, problem: Problem) -> Design:
        mixture = Mixture(problem)
        for round_ in range(self.max_iterations):
            atoms, gap = mixture.consult()
            if gap <= self.tolerance:
                break
            blur = min(gap, 0.1)
            step = 1 / (round_ + 2) if self.step == "wynn" else _best_step(mixture, atoms, blur)
            if not mixture.oracle.finite:
                if mixture.advance(atoms, interior_point, min(0.02 * gap, 1e-3), step):
                    continue
                break
            mixture.admit(atoms, step)
            mixture.tidy(blur)
            mixture.retangent(blur)
            mixture.record()
        else:
            mixture.consult()
        return mixture.design(problem, self.tolerance)


def _best_step(mixture: Mixture, atoms: list[Atom], blur: float) -> float:
    from scipy.optimize import minimize_scalar

    objective, here = mixture.objective, mixture.cholesky()
    engine = objective.engine.smoothed(here, blur)
    there = np.vstack([objective.prior, *(atom.factor for atom in atoms)]) @ here.inverse
    # In these axes both ends of the line are diagonal.
    levels, axes = np.linalg.eigh(there.T @ there)

    def value(step: float) -> float:
        rows = np.sqrt(1 - step + step * levels.clip(0))[:, None] * (axes.T @ here.R)
        return min(engine.value(Cholesky.of_rows(rows, objective.scale)), 1e300)

    found = minimize_scalar(value, bounds=(0, 1), method="bounded", options={"xatol": 0.02 * blur})
    return float(found.x)
