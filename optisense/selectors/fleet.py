"""From a mixture of paths to a design: with its own weights, or for a fleet of equal vehicles."""

from __future__ import annotations

import numpy as np

from .._types import Floats
from ..design import Design
from ..objectives import Score
from ..objectives.matrix_relaxation import MatrixTangent
from ..problem import Problem
from ..spaces.oracle import Atom
from ..spaces.path_oracle import PathOracle
from ..spaces.paths import PathLayout

_BLURS, _SWEEPS = (0.05, 0.01, 0.002), 8


def path_design(
    problem: Problem,
    oracle: PathOracle,
    atoms: list[Atom],
    shares: Floats,
    proof: MatrixTangent,
    history: list[float],
) -> Design:
    """The design, with the certificate that `proof` gives, which holds for equal vehicles too."""
    if problem.n_sensors is not None:
        atoms, history = _equal_fleet(oracle, atoms, shares, problem.n_sensors)
        shares = np.full(len(atoms), 1 / len(atoms))
    else:
        order = [i for i in np.argsort(-shares, kind="stable") if shares[i] > 0]
        atoms, shares = [atoms[i] for i in order], shares[order]
    bound, certificate = _certificate(oracle, proof)
    controls, states = zip(*(oracle.motion.controls(atom.content) for atom in atoms))
    layout = PathLayout.of(
        np.array([atom.content.X for atom in atoms]),
        oracle.motion.times,
        shares,
        certificate=certificate,
        controls=np.array(controls),
        states=np.array(states),
    )
    return problem.design(layout, bound=bound, history=history)


def _certificate(oracle: PathOracle, proof: MatrixTangent) -> tuple[float | None, str]:
    """The bound for all paths, if there is one, and what has been proven in words."""
    if not oracle.objective.certifiable:
        return None, "nothing: the criterion is not known to be convex"
    everywhere, on_lattice = (
        np.nan if most is None else float(proof.lower_bound(proof.offset + most))
        for most in oracle.motion.upper_bounds(proof.cut.slope)
    )
    lattice = (
        f"for lattice paths alone, read at the lattice's points, the bound is {on_lattice:.6g}"
    )
    if np.isfinite(everywhere):
        return everywhere, f"all paths; {lattice}" if np.isfinite(on_lattice) else "all paths"
    if np.isfinite(on_lattice):
        return None, f"lattice paths only: {lattice}"
    return None, "nothing: the search was local"


def _equal_fleet(
    oracle: PathOracle, atoms: list[Atom], weights: Floats, count: int
) -> tuple[list[Atom], list[float]]:
    """Share `count` vehicles among the paths, then give each in turn its best reply to the rest."""
    objective, shares, starts = oracle.objective, np.full(count, 1 / count), oracle.motion.starts
    tied = starts is not None and len(starts) == count  # each vehicle has a start of its own

    def score(fleet: list[Atom]) -> Score:
        return objective.score(oracle.cholesky(fleet, shares))

    def value(fleet: list[Atom]) -> float:
        return objective.engine.value(oracle.cholesky(fleet, shares))

    def reply(fleet: list[Atom], j: int, blur: float) -> Atom:
        # The slope halfway through taking this vehicle away shows what the others leave undone.
        chol = oracle.cholesky(fleet, shares * np.where(np.arange(count) == j, 0.5, 1.0))
        guide = objective.guide(chol)
        chol = objective.regular(chol, guide)
        return oracle.most_sensitive(guide.smoothed(chol, blur).slope(chol), j if tied else None)

    if tied:
        chol = objective.regular(oracle.cholesky(atoms, weights))
        G = objective.engine.smoothed(chol, 0.05).slope(chol)
        fleet = [oracle.most_sensitive(G, start) for start in range(count)]
    else:
        quantiles = (np.arange(count) + 0.5) / count
        fleet = [atoms[i] for i in np.searchsorted(np.cumsum(weights), quantiles)]
    best, history = fleet, [value(fleet)]
    for blur in _BLURS[:1] if objective.engine.smooth else _BLURS:
        for _ in range(_SWEEPS):
            (infinite, before), replies = score(fleet), {}
            for j in range(count):
                if fleet[j] not in replies:  # vehicles on one path have the same reply
                    replies[fleet[j]] = reply(fleet, j, blur)
                known = [atom for atom in atoms if not tied or atom.content.start == j]
                options = [fleet[j], replies[fleet[j]], *known]
                fleet = min(([*fleet[:j], path, *fleet[j + 1 :]] for path in options), key=score)
            for _ in range(3):
                fleet = oracle.polished(fleet, shares, blur)
            best = min(best, fleet, key=score)
            history.append(value(best))
            if score(fleet) >= (infinite, before - 1e-4 * objective.unit(before)):
                break
    return best, history
