"""The linear oracle of the designs whose candidates are paths."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from .._types import Floats
from ..engines.base import Engine
from ..engines.cuts import Cut
from ..linalg.cholesky import Cholesky, grams, packing, times
from ..objectives.matrix import MatrixObjective
from ..sensors.mobile.motion import Merit, Motion, Path, sensitivity_merit
from .oracle import Atom, LinearOracle

# Paths are near duplicates if, where they gather their information, they are this share of the
# domain apart.
_ALIKE = 0.03


class PathOracle(LinearOracle):
    """An atom is one path, and the most sensitive one solves an optimal-control problem."""

    finite = False

    def __init__(self, objective: MatrixObjective, motion: Motion) -> None:
        self.objective, self.motion = objective, motion
        self.rng = np.random.default_rng(motion.seed)

    def atom(self, path: Path) -> Atom:
        return Atom.of(self.motion.factor(path.X), 0, path)

    def best(
        self, cut: Cut, mixture: Sequence[Atom], block: int | None = None
    ) -> tuple[list[Atom], float]:
        most_sensitive = self.most_sensitive(cut.slope)
        levels = [cut.level_of(atom.factor) for atom in [most_sensitive, *mixture]]
        return [most_sensitive], max(levels)

    def most_sensitive(self, G: Floats, start: int | None = None) -> Atom:
        merit = sensitivity_merit(G)
        paths = self.motion.proposals(G, start, self.rng)
        unit = -min(merit(self.motion.factor(path.X))[0] for path in paths)
        atoms = [self.atom(self.motion.improved(path, merit, unit)) for path in paths]
        return min(atoms, key=lambda atom: merit(atom.factor)[0])

    def spread(self) -> list[Atom]:
        atoms, chol = [], self.objective.cholesky_of(self.objective.information.average)
        for _ in range(self.objective.size):
            inverse = self.objective.regular(chol).inverse
            atoms.append(self.most_sensitive(inverse @ inverse.T))
            if not (chol := self.cholesky(atoms, np.ones(len(atoms)))).singular:
                break
        return atoms

    def cholesky(self, atoms: Sequence[Atom], shares: Floats) -> Cholesky:
        return self.objective.cholesky_of(
            np.vstack([np.sqrt(share) * atom.factor for atom, share in zip(atoms, shares)])
        )

    def merit(self, engine: Engine, atoms: Sequence[Atom], shares: Floats, j: int) -> Merit:
        """The criterion as a function of path `j`, with the others fixed."""
        others = self.cholesky(atoms, np.where(np.arange(len(atoms)) == j, 0.0, shares)).R

        def merit(rows: Floats) -> tuple[float, Floats]:
            chol = Cholesky.of_rows(
                np.vstack([others, np.sqrt(shares[j]) * rows]), self.objective.scale
            )
            chol = self.objective.regular(chol, engine)
            return engine.value(chol), shares[j] * engine.slope(chol)

        return merit

    def polished(self, atoms: Sequence[Atom], shares: Floats, accuracy: float) -> list[Atom]:
        """Each path in turn, moved to lower the criterion itself."""
        atoms, chol = list(atoms), self.cholesky(atoms, shares)
        guide = self.objective.guide(chol)
        engine = guide.smoothed(chol := self.objective.regular(chol, guide), accuracy)
        level = float(np.vdot(engine.slope(chol), chol.matrix))
        for j, atom in enumerate(atoms):
            merit = self.merit(engine, atoms, shares, j)
            atoms[j] = self.atom(self.motion.improved(atom.content, merit, level * shares[j]))
        return atoms

    def tidy(self, atoms: list[Atom], shares: Floats, accuracy: float) -> tuple[list[Atom], Floats]:
        atoms, shares = self._merged(*self._fewest(atoms, shares))
        return self._merged(self.polished(atoms, shares, accuracy), shares)

    def _merged(self, atoms: list[Atom], shares: Floats) -> tuple[list[Atom], Floats]:
        """Of two paths that are near duplicates, the better one takes both shares."""
        objective, lattice = self.objective, self.motion.lattice
        inverse = objective.regular(self.cholesky(atoms, shares)).inverse
        gathered = [lattice.gathered(atom.content.X, inverse @ inverse.T) for atom in atoms]
        for i, j in itertools.combinations(range(len(atoms)), 2):
            apart = ((atoms[i].content.X - atoms[j].content.X) ** 2).sum(axis=1)
            weight = gathered[i] + gathered[j]
            alike = apart @ weight <= (_ALIKE * self.motion.region.extent) ** 2 * weight.sum()
            if shares[i] and shares[j] and alike:
                options = [shares.copy(), shares.copy()]
                options[0][[i, j]], options[1][[j, i]] = 2 * [(shares[i] + shares[j], 0.0)]
                shares = min(
                    options, key=lambda option: objective.score(self.cholesky(atoms, option))
                )
        return [atom for atom, share in zip(atoms, shares) if share], shares[shares > 0]

    def _fewest(self, atoms: list[Atom], shares: Floats) -> tuple[list[Atom], Floats]:
        """At most ``m (m + 1) / 2`` of the paths, with no less information (Caratheodory)."""
        entries = packing(self.objective.size)[0]
        inverse = self.objective.regular(self.cholesky(atoms, shares)).inverse
        while True:
            atoms = [atom for atom, share in zip(atoms, shares) if share > 0]
            shares = shares[shares > 0]
            if len(atoms) <= len(entries):
                return atoms, shares / shares.sum()
            matrices = grams(times(np.array([atom.factor for atom in atoms]), inverse))
            # Moving the shares along a null vector keeps the information, until one reaches zero.
            null = np.linalg.svd(matrices.reshape(len(atoms), -1)[:, entries].T)[2][-1]
            if null.sum() < 0:
                null = -null  # this way frees weight, which then raises the information
            first = int((null / shares).argmax())
            shares = shares - null * (shares[first] / null[first])
            shares[first] = 0.0
