"""Subsets that must keep constraints."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._rows import NO_ROWS, top
from .._types import Floats, Mask, Rows
from ..errors import InvalidInputError, OptiSenseError
from ..sensors.candidates import Candidates
from . import programs, runs
from .base import Layout
from .constraints import Budget, Constraint
from .finite import Polytope, Vertex
from .rules import Rules
from .spacing import Spacing
from .subsets import Subsets, combinations

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Limits and distances are kept up to round-off, so that three sensors at 0.1 fit a budget of 0.3.
_SLACK = 1e-12


class ConstrainedSubsets(Subsets):
    """Subsets with `fixed` rows, limits ``A w <= b``, one grade per site, and a least `distance`.

    With ``n_sensors=None`` the limits decide the count. The relaxation keeps all but the distance.
    """

    def __init__(
        self, offer: Candidates, n_sensors: int | None, constraints: Sequence[Constraint]
    ) -> None:
        super().__init__(offer, n_sensors)
        self.constraints, rules = tuple(constraints), Rules(offer, constraints)
        self.upper *= ~np.tile(rules.excluded, self.stages)
        self.fixed = np.flatnonzero(np.tile(rules.required, self.stages))
        self.counted, self.blocks = n_sensors is not None, 1
        self.costs = None if self.counted else offer.price
        self.graded = self.width > offer.n_sites
        self.restricted = bool(constraints) or self.graded or not self.upper.all()
        self.budgeted = not self.counted and any(isinstance(c, Budget) for c in constraints)
        self.spacing = rules.spacing or Spacing(0.0, offer.positions, np.zeros(0))
        self.distance = self.spacing.distance * (1 - _SLACK)

        # Each limit of a stage is scaled to a largest coefficient of 1.
        limits = np.array([row for row, _ in rules.limits]).reshape(-1, self.width)
        scales = np.array([np.abs(row).max() or 1.0 for row in limits])
        self._limits = limits / scales[:, None]
        self._most = np.array([most for _, most in rules.limits]) / scales
        self.A = np.kron(np.eye(self.stages), self._limits)
        self.b = np.tile(self._most, self.stages)
        # Terms of both signs can cancel, and leave round-off far above that of their sum.
        mixed = (self._limits > 0).any(axis=1) & (self._limits < 0).any(axis=1)
        self._stage_room = self._most + _SLACK * np.maximum(np.abs(self._most), mixed)
        self._room = np.tile(self._stage_room, self.stages)
        for limit, room in zip(self.A, self._room) if self.repeated else ():
            if limit.min() >= 0:  # such as a budget, which pays for only so many runs at one site
                affordable = np.floor(room / limit[limit > 0] * (1 + _SLACK)).clip(1)
                self.upper[limit > 0] = np.minimum(self.upper[limit > 0], affordable)

    def site(self, rows: Rows) -> Rows:
        """A number that the grades of one site in one stage share."""
        return rows // self.width * self.offer.n_sites + rows % self.offer.n_sites

    @cached_property
    def _tree(self) -> KDTree:
        return self.spacing.tree(self.spacing.places[: self.offer.n_sites])

    @cached_property
    def _rivals(self) -> dict[int, Rows]:
        return {}

    def rivals(self, row: int) -> Rows:
        """The rows that cannot be taken together with `row`, and `row` itself."""
        if row not in self._rivals:
            near = [row % self.offer.n_sites]
            if self.distance:
                near = self._tree.query_ball_point(self.spacing.places[row], self.distance)
            grades = np.arange(0, self.width, self.offer.n_sites)
            self._rivals[row] = np.add.outer(grades, near).ravel() + row - row % self.width
        return self._rivals[row]

    @cached_property
    def _outlook(self) -> tuple[Floats, Floats, Floats]:
        """A stage's limits and their room, and the least that `k` more sensors add to each.

        The sum of the minimums is one more limit, since they compete for the same sensors.
        """
        limits, room = self._limits, self._stage_room
        if (minimums := room < 0).sum() > 1:
            limits = np.vstack([limits, limits[minimums].sum(axis=0)])
            room = np.append(room, room[minimums].sum())
        caps = self.upper[: self.width]
        if self.counted:
            count = int(min(self.total, caps.sum()))
            lightest = np.empty((len(limits), count))
            for own, limit in zip(lightest, limits) if count else ():
                own[:] = limit[runs.listed(*runs.leading(-limit, caps, count))]
        else:
            lightest = (limits.clip(max=0) @ caps)[:, None]
        return limits, room, np.c_[np.zeros(len(limits)), np.cumsum(lightest, axis=1)]

    def addable(self, chosen: Rows, rows: Rows | None = None) -> Mask:
        """Each limit on its own is seen to leave room for the sensors still to come."""
        mask = self.upper > 0
        for row in chosen if self.distance or self.graded else ():
            mask[self.rivals(row)] = False
        self._close_full(mask, chosen)
        limits, room, least = self._outlook
        for stage, block in enumerate(mask.reshape(self.stages, -1)):
            own = chosen[chosen // self.width == stage] % self.width
            later = int(self.total) - len(own) - 1 if self.counted else 1
            if later < 0:
                block[:] = False
                continue
            spare = room - limits[:, own].sum(axis=1) - least[:, min(later, least.shape[1] - 1)]
            for limit, most in zip(limits, spare):
                block &= limit <= most
        return mask if rows is None else mask[rows]

    def admits(self, sets: Rows) -> Mask:
        used = self.A[:, sets].sum(axis=2).T
        good = (used <= self._room).all(axis=1)
        if self.graded:
            good &= np.diff(np.sort(self.site(sets), axis=1), axis=1).all(axis=1)
        places, stages = self.spacing.places, sets // self.width
        for j in range(1, sets.shape[1] if self.distance else 0):
            offsets = self.spacing.offsets(places[sets[:, :j]], places[sets[:, j, None]])
            gaps = np.linalg.norm(offsets, axis=2)
            good &= ((gaps > self.distance) | (stages[:, :j] != stages[:, j, None])).all(axis=1)
        return good

    def violation(self, rows: Rows, weights: Floats | None = None) -> str | None:
        if fault := self._misrepeat(rows, weights):
            return fault
        if self.repeated and weights is not None:
            rows = runs.listed(rows, weights)
        elif weights is not None and (weights != 1).any():
            return "its weights are not all 1"
        if self.counted and (fault := super().violation(rows)):
            return fault
        if (
            self.upper[rows].all()
            and np.isin(self.fixed, rows).all()
            and self.admits(rows[None])[0]
        ):
            return None
        for constraint in self.constraints if len(self.constraints) > 1 else ():
            if fault := ConstrainedSubsets(self.offer, None, [constraint]).violation(rows):
                return fault
        if self.graded and len(np.unique(self.site(rows))) < len(rows):
            return "a site has two grades"
        return f"it breaks {self.constraints[0]}"

    def _filled(self, preference: Floats) -> Rows:
        """The fixed rows, then the most preferred ones that fit. It may not end feasible."""
        chosen = self.fixed
        while (mask := self.addable(chosen)).any():
            if not self.counted and (short := self.A[:, chosen].sum(axis=1) > self.b).any():
                # Minimums come first, while there is money left.
                helping = mask & (self.A[short] < 0).any(axis=0)
                mask = helping if helping.any() else mask
            wanted = preference - self.counts(chosen) if self.repeated else preference
            chosen = np.append(chosen, np.where(mask, wanted, -np.inf).argmax())
        return chosen

    def find_witness(self) -> Rows | None:
        """Any feasible design, or None if it is proven that there is none."""
        # Light rows leave most room in the limits, and a sweep packs sensors most closely.
        burden, sweep = self.A.sum(axis=0), self.offer.positions.sum(axis=1)
        sweep = sweep / (np.ptp(sweep) or 1.0)
        shuffled = np.random.default_rng(0).random(len(burden))
        for preference in -burden - 1e-6 * sweep, -sweep, shuffled - burden:
            if len(rows := self._filled(preference)) and not self.violation(rows):
                return rows
        if not self.upper[self.fixed].all() or not self.upper.any():
            return None
        return programs.best_subset(self, np.flatnonzero(self.upper), None)

    @cached_property
    def witness(self) -> Rows:
        """A feasible design, or an error that names constraints of which none can be spared."""
        if (rows := self.find_witness()) is not None:
            return rows

        def impossible(count: int | None, constraints: list[Constraint]) -> bool:
            try:
                return ConstrainedSubsets(self.offer, count, constraints).find_witness() is None
            except OptiSenseError:  # undecided in the time allowed
                return False

        culprits = list(self.constraints)
        for constraint in self.constraints:
            others = [other for other in culprits if other is not constraint]
            if impossible(self.n_sensors, others):
                culprits = others
        names = list(map(repr, culprits))
        if self.counted and not impossible(None, culprits):
            names.append(f"n_sensors={self.n_sensors}")
        if len(names) == 1:
            raise InvalidInputError(f"no design with a sensor can meet {names[0]}; relax it")
        raise InvalidInputError(
            f"no design can meet {', '.join(names[:-1])} and {names[-1]} together; "
            "relax one of them"
        )

    def check(self) -> None:
        self._need_count()
        _ = self.witness

    def _need_count(self) -> None:
        if not (self.counted or (self.budgeted and self.stages == 1)):
            other = ", or a Budget" if self.stages == 1 else ""
            raise InvalidInputError(
                f"n_sensors is missing; give a whole number from 1 to {self.offer.capacity}{other}"
            )

    def objection(self, layout: Layout) -> str | None:
        self._need_count()
        return super().objection(layout)

    @property
    def size(self) -> int:
        return super().size if self.counted else len(self.witness)

    def rounded(self, preference: Floats) -> Rows:
        return self.completed(self._filled(preference), preference)

    def completed(self, chosen: Rows, preference: Floats) -> Rows:
        """`chosen` if feasible. After a dead end, the feasible design that keeps most of it."""
        if len(chosen) and not self.violation(chosen):
            return chosen
        preference = np.where(self.upper > 0, preference, -np.inf)
        light = [top(np.where(row < row.max(), preference, -np.inf), 15) for row in self.A]
        rows = np.unique(np.concatenate([top(preference, 60), *light, chosen, self.witness]))
        rows = rows[self.upper[rows] > 0]
        ranks = np.argsort(np.argsort(preference[rows])) / len(rows)
        # Each row is offered for as many runs as either design has there, and one more.
        held = self.counts(chosen)[rows]
        offered = np.minimum(
            np.maximum(held, self.counts(self.witness)[rows]) + 1, self.upper[rows]
        )
        places = runs.listed(np.arange(len(rows)), offered)
        earlier = np.arange(len(places)) - np.searchsorted(places, places)
        merits = 1 + ranks[places] + 2 * (earlier < held[places])
        found = programs.best_subset(self, rows[places], merits)
        return self.witness if found is None else found

    def uniform(self) -> Floats:
        weights = self.upper * min(1.0, self.size / self.upper.sum())
        weights[self.fixed] = 1.0
        return weights

    def inner(self) -> Floats:
        rng, weights = np.random.default_rng(0), 1e-4 * self.uniform()
        for _ in range(8):
            vertex = self.best(rng.random(len(weights)))
            weights[vertex.rows] += vertex.weights * (1 - 1e-4) / 8
        return weights

    def best(self, sensitivity: Floats) -> Vertex:
        """Column generation: a linear program on a few rows, which grow until no other can help."""
        free = np.setdiff1d(np.flatnonzero(self.upper), self.fixed, assume_unique=True)
        scale, rows = np.abs(sensitivity).max() or 1.0, self.witness
        bound, margins = self.upper_bound(sensitivity[free], free, self.fixed)
        for _ in range(50):
            fresh = np.setdiff1d(free[top(margins, 2 * self.size + 40)], rows)
            rows = np.union1d(rows, fresh)
            weights, duals = programs.best_weights(self, rows, sensitivity[rows] / scale)
            bound, margins = self.upper_bound(sensitivity[free], free, self.fixed, scale * duals)
            bound += sensitivity[self.fixed].sum()
            if bound - sensitivity[rows] @ weights <= 1e-8 * scale or not len(fresh):
                break
        if weights.max() <= 1e-12:  # nothing is sensitive, and a design has at least one sensor
            weights = self.counts(self.witness)[rows]
        everywhere = np.where(self.upper > 0, 0.0, -np.inf)
        everywhere[free] = margins
        return Vertex(rows[weights > 1e-12], weights[weights > 1e-12], bound, everywhere)

    def upper_bound(
        self,
        sensitivity: Floats,
        rows: Rows,
        taken: Rows,
        multipliers: Floats | None = None,
        room: Floats | None = None,
    ) -> tuple[float, Floats]:
        # Weak duality: each limit is dropped, and its multiplier charges for the room that is used.
        duals = np.zeros(len(self.b)) if multipliers is None else multipliers[: len(self.b)].clip(0)
        offered = charged = sensitivity - (duals @ self.A)[rows]
        credit = float(duals @ (self._room - self.A[:, taken].sum(axis=1)))
        if self.graded:  # only the most sensitive grade of each site competes
            sites, owner = np.unique(self.site(rows), return_inverse=True)
            offered = np.full(len(sites), -np.inf)
            np.maximum.at(offered, owner, charged)
            rows = sites // self.offer.n_sites * self.width
        if self.counted:
            total, margins = super().upper_bound(offered, rows, taken, room=room)
        elif self.repeated:
            room = self.room(rows, taken) if room is None else room
            total, margins = float(offered.clip(0) @ room), offered
        else:
            total, margins = float(offered.clip(0).sum()), offered
        if self.graded:
            # Another grade could stand in for one that is left out, so no margin is positive,
            # but for a trace that keeps the leading sites in order.
            handicap = offered[owner] - charged
            margins = np.minimum(margins, 0.0)[owner] - handicap + 1e-9 * margins[owner].clip(0)
        return total + credit, margins

    def polytope(self, rows: Rows, taken: Rows = NO_ROWS, room: Floats | None = None) -> Polytope:
        caps = self.room(rows, taken).clip(1) if room is None else room
        # A fixed weight is held by an equation and not by its cap, which leaves it an interior.
        pinned = rows[np.isin(rows, self.fixed)][:, None] == rows
        upper = caps + pinned.any(axis=0)
        matrix, target = 1.0 * pinned, np.ones(len(pinned))
        if self.counted:
            counts = super().polytope(rows, taken, room)
            matrix, target = np.vstack([counts.matrix, matrix]), np.append(counts.target, target)
            centre = counts.centre
        else:
            centre = np.full(len(rows), self.size / (len(rows) + 1))
        centre = np.where(upper > caps, 1.0, centre.clip(1e-3, 0.9 * caps))
        limits, room = self.A[:, rows], self.b - self.A[:, taken].sum(axis=1)
        if self.graded:
            sites, shared = np.unique(self.site(rows), return_counts=True)
            limits = np.vstack([limits, sites[shared > 1, None] == self.site(rows)])
            room = np.append(room, np.ones((shared > 1).sum()))
        # The limits may leave no interior, so they are loosened. The bound does not rest on this.
        room = room + 1e-7
        most = np.abs(room) + (np.abs(limits) * caps).sum(axis=1) + 1
        return Polytope(
            np.block([[matrix, np.zeros((len(matrix), len(room)))], [limits, np.eye(len(room))]]),
            np.append(target, room),
            np.append(upper, most),
            np.append(centre, np.maximum(room - limits @ centre, 0.3)),
            slacks=len(room),
        )

    def _sizes(self) -> tuple[list[list[int]], range]:
        """The rows to choose from in each stage, and the numbers of them that a design may take."""
        free = np.setdiff1d(np.flatnonzero(self.upper), self.fixed)
        free = runs.listed(free, self.upper[free])
        blocks = [free[free // self.width == stage].tolist() for stage in range(self.stages)]
        fixed = len(self.fixed) // self.stages
        if self.counted:
            return blocks, range(int(self.total) - fixed, int(self.total) - fixed + 1)
        # A size is possible only if its lightest rows fit each limit.
        room = self._room - self.A[:, self.fixed].sum(axis=1)
        lightest = np.cumsum(np.sort(self.A[:, free], axis=1), axis=1)
        possible = np.flatnonzero((lightest <= room[:, None]).all(axis=0)) + 1
        return blocks, range(not fixed, int(possible.max(initial=0)) + 1)

    def count(self) -> int:
        self._need_count()
        if self.repeated and self.counted:
            return super().count()
        blocks, sizes = self._sizes()
        if self.repeated:  # one more place takes the runs that are not made
            most = sizes.stop - 1
            return runs.count_multisets(np.append(self.upper, most), most) - 1
        choices = (math.comb(len(blocks[0]), size) for size in sizes[:64] if size >= 0)
        return sum(choice**self.stages for choice in choices)

    def subsets(self, batch: int) -> Iterator[Rows]:
        blocks, sizes = self._sizes()
        for size in sizes:
            for free in combinations(blocks, size, batch):
                sets = np.c_[np.tile(self.fixed, (len(free), 1)), free]
                if len(sets := sets[self.admits(sets)]):
                    yield sets
