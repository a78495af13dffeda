"""From a mixture of paths to a design: with its own weights, or for a fleet of equal vehicles."""

from __future__ import annotations

import numpy as np

from ..design import Design
from ..engines.cuts import Cut
from ..problem import Problem
from ..spaces.oracle import Atom
from ..spaces.path_oracle import PathOracle

_BLURS, _SWEEPS = (0.05, 0.01, 0.002), 8


def path_design(
    problem: Problem,
    oracle: PathOracle,
    atoms: list[Atom],
    shares: np.ndarray,
    cut: Cut,
    history: list[float],
) -> Design:
    """The design, with the certificate that `cut` gives, which holds for equal vehicles too."""
    if problem.n_sensors is not None:
        atoms, history = _equal_fleet(oracle, atoms, shares, problem.n_sensors)
        shares = np.full(len(atoms), 1 / len(atoms))
    else:
        order = np.argsort(-shares, kind="stable")
        atoms, shares = [atoms[i] for i in order if shares[i] > 0], shares[order][shares[order] > 0]
    bound, certificate = None, "nothing: the search was local"
    if oracle.objective.certifiable:
        known = oracle.objective.prior_level(cut)
        everywhere, on_lattice = (
            np.nan if top is None else cut.lower_bound(known + top)
            for top in oracle.motion.upper_bounds(cut.slope)
        )
        lattice = (
            f"for lattice paths alone, read at the lattice's points, the bound is {on_lattice:.6g}"
        )
        if np.isfinite(everywhere):
            bound, certificate = (
                float(everywhere),
                "all paths" + (f"; {lattice}" if np.isfinite(on_lattice) else ""),
            )
        elif np.isfinite(on_lattice):
            certificate = f"lattice paths only: {lattice}"
    else:
        certificate = "nothing: the criterion is not known to be convex"
    controls, states = zip(*(oracle.motion.controls(atom.content) for atom in atoms))
    return problem.path_design(
        np.array([atom.content.X for atom in atoms]),
        oracle.motion.times,
        shares,
        bound=bound,
        history=history,
        certificate=certificate,
        controls=np.array(controls),
        states=np.array(states),
    )


def _equal_fleet(
    oracle: PathOracle, atoms: list[Atom], weights: np.ndarray, count: int
) -> tuple[list[Atom], list[float]]:
    """Share `count` vehicles among the paths, then give each in turn its best reply to the others."""
    objective, shares, starts = oracle.objective, np.full(count, 1 / count), oracle.motion.starts
    tied = starts is not None and len(starts) == count

    def score(fleet: list[Atom]) -> tuple[bool, float]:
        return objective.score(oracle.cholesky(fleet, shares))

    if tied:
        chol = objective.regular(oracle.cholesky(atoms, weights))
        G = objective.engine.smoothed(chol, 0.05).slope(chol)
        fleet = [oracle.most_sensitive(G, start) for start in range(count)]
    else:
        fleet = [
            atoms[i] for i in np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
        ]
    best, history = fleet, [objective.engine.value(oracle.cholesky(fleet, shares))]
    for blur in _BLURS[:1] if objective.engine.smooth else _BLURS:
        for _ in range(_SWEEPS):
            before, replies = score(fleet), {}
            for j in range(count):
                start = j if tied else None
                if fleet[j] not in replies:  # vehicles on one path have the same reply
                    # The slope halfway through taking this vehicle away shows what the others leave to be done.
                    chol = oracle.cholesky(
                        fleet, shares * np.where(np.arange(count) == j, 0.5, 1.0)
                    )
                    guide = objective.guide(chol)
                    chol = objective.regular(chol, guide)
                    replies[fleet[j]] = oracle.most_sensitive(
                        guide.smoothed(chol, blur).slope(chol), start
                    )
                options = [
                    fleet[j],
                    replies[fleet[j]],
                    *(atom for atom in atoms if not tied or atom.content.start == j),
                ]
                fleet = min(
                    ([*fleet[:j], option, *fleet[j + 1 :]] for option in options), key=score
                )
            for _ in range(3):
                fleet = oracle.polished(fleet, shares, blur)
            best = min(best, fleet, key=score)
            history.append(objective.engine.value(oracle.cholesky(best, shares)))
            if score(fleet) >= (
                before[0],
                before[1] - 1e-4 * objective.engine.unit(before[1], objective.size),
            ):
                break
    return best, history
