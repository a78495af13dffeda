"""From a mixture of paths to a design: with its own weights, or for a fleet of equal vehicles."""

from __future__ import annotations

import numpy as np

from ..criteria.kernel import Cut
from ..design import Design
from ..problem import Problem
from ..problem.hull import Atom
from ..problem.paths import PathHull

_BLURS, _SWEEPS = (0.05, 0.01, 0.002), 8


def path_design(
    problem: Problem, hull: PathHull, atoms: list[Atom], shares: np.ndarray, cut: Cut, history: list[float]
) -> Design:
    """The design, with the certificate that `cut` gives, which holds for equal vehicles too."""
    if problem.n_sensors is not None:
        atoms, history = _equal_fleet(hull, atoms, shares, problem.n_sensors)
        shares = np.full(len(atoms), 1 / len(atoms))
    else:
        order = np.argsort(-shares, kind="stable")
        atoms, shares = [atoms[i] for i in order if shares[i] > 0], shares[order][shares[order] > 0]
    bound, certificate = None, "nothing: the search was local"
    if hull.objective.certifiable:
        known = hull.objective.prior_price(cut)
        everywhere, on_lattice = (
            np.nan if top is None else cut.floor(known + top) for top in hull.motion.ceilings(cut.slope)
        )
        lattice = f"for lattice paths alone, read at the lattice's points, the bound is {on_lattice:.6g}"
        if np.isfinite(everywhere):
            bound, certificate = float(everywhere), "all paths" + (f"; {lattice}" if np.isfinite(on_lattice) else "")
        elif np.isfinite(on_lattice):
            certificate = f"lattice paths only: {lattice}"
    else:
        certificate = "nothing: the criterion is not known to be convex"
    controls, states = zip(*(hull.motion.controls(atom.content) for atom in atoms))
    return problem._path_design(
        np.array([atom.content.X for atom in atoms]),
        hull.motion.times,
        shares,
        bound=bound,
        history=history,
        certificate=certificate,
        controls=np.array(controls),
        states=np.array(states),
    )


def _equal_fleet(hull: PathHull, atoms: list[Atom], weights: np.ndarray, count: int) -> tuple[list[Atom], list[float]]:
    """Share `count` vehicles among the paths, then give each in turn its best reply to the others."""
    objective, shares, starts = hull.objective, np.full(count, 1 / count), hull.motion.starts
    tied = starts is not None and len(starts) == count

    def score(fleet: list[Atom]) -> tuple[bool, float]:
        return objective.score(hull.root(fleet, shares))

    if tied:
        root = objective.regular(hull.root(atoms, weights))
        G = objective.kernel.smoothed(root, 0.05).slope(root)
        fleet = [hull.dearest(G, start) for start in range(count)]
    else:
        fleet = [atoms[i] for i in np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)]
    best, history = fleet, [objective.kernel.value(hull.root(fleet, shares))]
    for blur in _BLURS[:1] if objective.kernel.smooth else _BLURS:
        for _ in range(_SWEEPS):
            before, replies = score(fleet), {}
            for j in range(count):
                start = j if tied else None
                if fleet[j] not in replies:  # vehicles on one path have the same reply
                    # The slope halfway through taking this vehicle away shows what the others leave to be done.
                    root = hull.root(fleet, shares * np.where(np.arange(count) == j, 0.5, 1.0))
                    guide = objective.guide(root)
                    root = objective.regular(root, guide)
                    replies[fleet[j]] = hull.dearest(guide.smoothed(root, blur).slope(root), start)
                options = [
                    fleet[j],
                    replies[fleet[j]],
                    *(atom for atom in atoms if not tied or atom.content.start == j),
                ]
                fleet = min(([*fleet[:j], option, *fleet[j + 1 :]] for option in options), key=score)
            for _ in range(3):
                fleet = hull.polished(fleet, shares, blur)
            best = min(best, fleet, key=score)
            history.append(objective.kernel.value(hull.root(best, shares)))
            if score(fleet) >= (before[0], before[1] - 1e-4 * objective.kernel.unit(before[1], objective.size)):
                break
    return best, history
