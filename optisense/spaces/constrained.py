"""Subsets that must keep constraints."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._rows import NO_ROWS, top
from ..errors import InvalidInputError, OptiSenseError
from ..sensors.base import Candidates
from . import programs
from .constraints import Constraint, Rules
from .finite import Feasible, Polytope, Vertex, combinations

# Limits and distances are kept up to round-off, so that three sensors at 0.1 fit a budget of 0.3.
_SLACK = 1e-12


class ConstrainedSubsets(Feasible):
    """Subsets with `fixed` rows, linear limits ``A w <= b``, one grade per site, and a least `distance`.

    With ``total=None`` the limits decide the count. The relaxation keeps all of this but the distance.
    """

    def __init__(
        self, candidates: Candidates, total: int | None, constraints: Sequence[Constraint]
    ) -> None:
        self.candidates, self.constraints, self.rules = candidates, tuple(constraints), Rules()
        for constraint in constraints:
            constraint.add_rules(self.rules, candidates)
        rules, stages, width = self.rules, candidates.stages, candidates.width
        excluded, required = (
            np.tile(
                np.any([np.zeros(width, dtype=bool), *(mask for _, mask in masks)], axis=0), stages
            )
            for masks in (rules.excluded, rules.required)
        )
        super().__init__(1.0 * ~excluded, total or 0, stages)
        self.counted, self.blocks, self.fixed = total is not None, 1, np.flatnonzero(required)
        self.costs = None if self.counted else candidates.price
        scales = np.array([np.abs(row).max() or 1.0 for _, row, _ in rules.limits])
        self._rows = (
            np.array([row for _, row, _ in rules.limits]).reshape(-1, width) / scales[:, None]
        )
        self._most = np.array([most for *_, most in rules.limits]) / scales
        self.A, self.b = np.kron(np.eye(stages), self._rows), np.tile(self._most, stages)
        self.distance = max((distance for _, distance in rules.distances), default=0.0) * (
            1 - _SLACK
        )
        self.graded = width > candidates.n_sites

    def site(self, rows: np.ndarray) -> np.ndarray:
        """A number that the grades of one site in one stage share."""
        return rows // self.width * self.candidates.n_sites + rows % self.candidates.n_sites

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.candidates.positions[: self.candidates.n_sites], balanced_tree=False)

    @cached_property
    def _rivals(self) -> dict[int, np.ndarray]:
        return {}

    def rivals(self, row: int) -> np.ndarray:
        """The rows that cannot be taken together with `row`, and `row` itself."""
        if row not in self._rivals:
            count = self.candidates.n_sites
            near = (
                self._tree.query_ball_point(self.candidates.positions[row], self.distance)
                if self.distance
                else [row % count]
            )
            self._rivals[row] = (
                (np.array(near) + np.arange(0, self.width, count)[:, None]).ravel()
                + row
                - row % self.width
            )
        return self._rivals[row]

    @cached_property
    def _outlook(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A stage's limits, with the sum of its minimums as one more, and the least that `k` sensors add to each."""
        rows, most = self._rows, self._most
        if (minimums := most < 0).sum() > 1:
            rows, most = (
                np.vstack([rows, rows[minimums].sum(axis=0)]),
                np.append(most, most[minimums].sum()),
            )
        free = rows[:, self.upper[: self.width] > 0]
        cheapest = (
            np.sort(free, axis=1)[:, : int(self.total)]
            if self.counted
            else free.clip(max=0).sum(axis=1)[:, None]
        )
        return (
            rows,
            most + _SLACK * np.abs(most),
            np.c_[np.zeros(len(rows)), np.cumsum(cheapest, axis=1)],
        )

    def addable(self, chosen: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Which rows may join `chosen`. Each limit on its own is seen to leave room for the sensors still to come."""
        mask = self.upper > 0
        for row in chosen if self.distance or self.graded else ():
            mask[self.rivals(row)] = False
        mask[chosen] = False
        limits, most, least = self._outlook
        for stage, block in enumerate(mask.reshape(self.stages, -1)):
            own = chosen[chosen // self.width == stage] % self.width
            later = int(self.total) - len(own) - 1 if self.counted else 1
            if later < 0:
                block[:] = False
                continue
            for limit, room in zip(
                limits, most - limits[:, own].sum(axis=1) - least[:, min(later, least.shape[1] - 1)]
            ):
                block &= limit <= room
        return mask if rows is None else mask[rows]

    def admits(self, sets: np.ndarray) -> np.ndarray:
        """Which subsets of a batch, each with the fixed rows and the right counts, keep the other rules."""
        good = (self.b + _SLACK * np.abs(self.b) >= self.A[:, sets].sum(axis=2).T).all(axis=1)
        if self.graded:
            good &= np.diff(np.sort(self.site(sets), axis=1), axis=1).all(axis=1)
        for j in range(1, sets.shape[1] if self.distance else 0):
            gaps = np.linalg.norm(
                self.candidates.positions[sets[:, :j]]
                - self.candidates.positions[sets[:, j, None]],
                axis=2,
            )
            good &= (
                (gaps > self.distance)
                | (sets[:, :j] // self.width != sets[:, j, None] // self.width)
            ).all(axis=1)
        return good

    def violation(self, rows: np.ndarray, weights: np.ndarray) -> str | None:
        if (weights != 1).any():
            return "its weights are not all 1"
        if self.counted and (
            fault := Feasible(np.ones(len(self.upper)), self.total, self.stages).violation(
                rows, weights
            )
        ):
            return fault
        if (
            self.upper[rows].all()
            and np.isin(self.fixed, rows).all()
            and self.admits(rows[None])[0]
        ):
            return None
        for constraint in self.constraints if len(self.constraints) > 1 else ():
            if fault := ConstrainedSubsets(self.candidates, None, [constraint]).violation(
                rows, weights
            ):
                return fault
        if len(np.unique(self.site(rows))) < len(rows):
            return "a site has two grades"
        return f"it breaks {self.constraints[0]}"

    def _filled(self, preference: np.ndarray) -> np.ndarray:
        """The fixed rows and then the most preferred ones that fit. This can end short of a feasible design."""
        chosen = self.fixed
        while (mask := self.addable(chosen)).any():
            if not self.counted and (short := self.A[:, chosen].sum(axis=1) > self.b).any():
                helping = mask & (self.A[short] < 0).any(
                    axis=0
                )  # minimums come first, while there is money left
                mask = helping if helping.any() else mask
            chosen = np.append(chosen, np.where(mask, preference, -np.inf).argmax())
        return chosen

    def find_witness(self) -> np.ndarray | None:
        """Any feasible design, or None if it is proven that there is none."""
        burden = self.A.sum(axis=0)
        sweep = self.candidates.positions.sum(axis=1)
        sweep = sweep / (np.ptp(sweep) or 1.0)
        for preference in (
            -burden - 1e-6 * sweep,
            -sweep,
            np.random.default_rng(0).random(len(burden)) - burden,
        ):
            if len(rows := self._filled(preference)) and not self.violation(
                rows, np.ones(len(rows))
            ):
                return rows
        if not self.upper[self.fixed].all() or not self.upper.any():
            return None
        return programs.best_subset(self, np.flatnonzero(self.upper), None)

    @cached_property
    def witness(self) -> np.ndarray:
        """A feasible design. If there is none, the error names constraints of which none can be spared."""
        if (rows := self.find_witness()) is not None:
            return rows
        total, culprits = int(self.total) if self.counted else None, list(self.constraints)

        def impossible(total: int | None, constraints: list[Constraint]) -> bool:
            try:
                return (
                    ConstrainedSubsets(self.candidates, total, constraints).find_witness() is None
                )
            except OptiSenseError:  # undecided in the time allowed
                return False

        for constraint in self.constraints:
            if impossible(
                total, others := [other for other in culprits if other is not constraint]
            ):
                culprits = others
        names = [
            *map(repr, culprits),
            *([f"n_sensors={total}"] if total and not impossible(None, culprits) else []),
        ]
        if len(names) == 1:
            raise InvalidInputError(f"no design with a sensor can meet {names[0]}; relax it")
        raise InvalidInputError(
            f"no design can meet {', '.join(names[:-1])} and {names[-1]} together; relax one of them"
        )

    def check(self) -> None:
        _ = self.witness

    @property
    def size(self) -> int:
        return super().size if self.counted else len(self.witness)

    def rounded(self, preference: np.ndarray) -> np.ndarray:
        return self.completed(self._filled(preference), preference)

    def completed(self, chosen: np.ndarray, preference: np.ndarray) -> np.ndarray:
        """`chosen` if it is feasible. After a dead end, the feasible design that keeps most of it."""
        if len(chosen) and not self.violation(chosen, np.ones(len(chosen))):
            return chosen
        preference = np.where(self.upper > 0, preference, -np.inf)
        favoured = [
            top(preference, 60),
            *(top(np.where(row < row.max(), preference, -np.inf), 15) for row in self.A),
        ]
        rows = np.unique(np.concatenate([*favoured, chosen, self.witness]))
        rows = rows[self.upper[rows] > 0]
        merits = (
            1 + np.argsort(np.argsort(preference[rows])) / len(rows) + 2 * np.isin(rows, chosen)
        )
        found = programs.best_subset(self, rows, merits)
        return self.witness if found is None else found

    def uniform(self) -> np.ndarray:
        weights = self.upper * min(1.0, self.size / self.upper.sum())
        weights[self.fixed] = 1.0
        return weights

    def inner(self) -> np.ndarray:
        rng, weights = np.random.default_rng(0), 1e-4 * self.uniform()
        for _ in range(8):
            vertex = self.best(rng.random(len(weights)))
            weights[vertex.rows] += vertex.weights * (1 - 1e-4) / 8
        return weights

    def best(self, sensitivity: np.ndarray) -> Vertex:
        """A linear program on a few rows, extended until its multipliers price no other row in."""
        free = np.setdiff1d(np.flatnonzero(self.upper), self.fixed, assume_unique=True)
        scale, multipliers, rows = (
            np.abs(sensitivity).max() or 1.0,
            np.zeros(len(self.b)),
            self.witness,
        )
        upper_bound, margins = self.upper_bound(sensitivity[free], free, self.fixed, multipliers)
        for _ in range(50):
            fresh = np.setdiff1d(free[top(margins, 2 * self.size + 40)], rows)
            rows = np.union1d(rows, fresh)
            weights, multipliers = programs.best_weights(self, rows, sensitivity[rows] / scale)
            upper_bound, margins = self.upper_bound(
                sensitivity[free], free, self.fixed, scale * multipliers
            )
            upper_bound += sensitivity[self.fixed].sum()
            if upper_bound - sensitivity[rows] @ weights <= 1e-8 * scale or not len(fresh):
                break
        if weights.max() <= 1e-12:  # nothing has a price, and a design has at least one sensor
            weights = 1.0 * np.isin(rows, self.witness)
        everywhere = np.where(self.upper > 0, 0.0, -np.inf)
        everywhere[free] = margins
        return Vertex(rows[weights > 1e-12], weights[weights > 1e-12], upper_bound, everywhere)

    def upper_bound(
        self,
        sensitivity: np.ndarray,
        rows: np.ndarray,
        taken: np.ndarray,
        multipliers: np.ndarray | None = None,
    ) -> tuple[float, np.ndarray]:
        multipliers = (
            np.zeros(len(self.b)) if multipliers is None else multipliers[: len(self.b)].clip(0)
        )
        sensitivity = sensitivity - (multipliers @ self.A)[rows]
        credit = float(
            multipliers @ (self.b + _SLACK * np.abs(self.b) - self.A[:, taken].sum(axis=1))
        )
        offered, handicap = sensitivity, 0.0
        if self.graded:  # only the dearest grade of each site competes
            sites, owner = np.unique(self.site(rows), return_inverse=True)
            offered = np.full(len(sites), -np.inf)
            np.maximum.at(offered, owner, sensitivity)
            rows, handicap = (
                sites // self.candidates.n_sites * self.width,
                offered[owner] - sensitivity,
            )
        total, margins = (
            super().upper_bound(offered, rows, taken)
            if self.counted
            else (offered.clip(0).sum(), offered)
        )
        if self.graded:
            # Another grade could stand in for one that is left out, so no margin is positive,
            # but for a trace that keeps the dearest sites in order.
            margins = np.minimum(margins, 0.0)[owner] - handicap + 1e-9 * margins[owner].clip(0)
        return float(total) + credit, margins

    def polytope(self, rows: np.ndarray, taken: np.ndarray = NO_ROWS) -> Polytope:
        pinned = rows[np.isin(rows, self.fixed)][:, None] == rows
        upper = 1.0 + pinned.any(
            axis=0
        )  # a fixed weight is held by an equation, which leaves it an interior
        if self.counted:
            counts = super().polytope(rows, taken)
            matrix, target, centre = (
                np.vstack([counts.matrix, pinned]),
                np.append(counts.target, np.ones(len(pinned))),
                counts.centre,
            )
        else:
            matrix, target, centre = (
                1.0 * pinned,
                np.ones(len(pinned)),
                np.full(len(rows), self.size / (len(rows) + 1)),
            )
        centre = np.where(upper > 1, 1.0, centre.clip(1e-3, 0.9))
        limits, room = self.A[:, rows], self.b - self.A[:, taken].sum(axis=1)
        if self.graded:
            sites, shared = np.unique(self.site(rows), return_counts=True)
            limits = np.vstack([limits, sites[shared > 1, None] == self.site(rows)])
            room = np.append(room, np.ones((shared > 1).sum()))
        # The limits are loosened a little, since they may leave no interior. The bound does not rest on this.
        room = room + 1e-7
        most = np.abs(room) + np.abs(limits).sum(axis=1) + 1
        return Polytope(
            np.block([[matrix, np.zeros((len(matrix), len(room)))], [limits, np.eye(len(room))]]),
            np.append(target, room),
            np.append(upper, most),
            np.append(centre, np.maximum(room - limits @ centre, 0.3)),
        )

    def _sizes(self) -> tuple[list[list[int]], range]:
        """The rows to choose from in each stage, and the numbers of them that a design may take."""
        free = np.setdiff1d(np.flatnonzero(self.upper), self.fixed)
        blocks, fixed = (
            [free[free // self.width == stage].tolist() for stage in range(self.stages)],
            len(self.fixed) // self.stages,
        )
        if self.counted:
            return blocks, range(int(self.total) - fixed, int(self.total) - fixed + 1)
        room = self.b + _SLACK * np.abs(self.b) - self.A[:, self.fixed].sum(axis=1)
        spent = np.cumsum(np.sort(self.A[:, free].clip(0), axis=1), axis=1)
        return blocks, range(
            not fixed, int((spent <= room[:, None])[self.b >= 0].all(axis=0).sum()) + 1
        )

    def count(self) -> int:
        blocks, sizes = self._sizes()
        return sum(
            math.comb(len(blocks[0]), size) ** self.stages for size in sizes[:64] if size >= 0
        )

    def subsets(self, batch: int) -> Iterator[np.ndarray]:
        blocks, sizes = self._sizes()
        for sets in itertools.chain.from_iterable(
            combinations(blocks, size, batch) for size in sizes
        ):
            sets = np.c_[np.tile(self.fixed, (len(sets), 1)), sets]
            if len(sets := sets[self.admits(sets)]):
                yield sets
