"""The search for a good subset: exchanges from several starts, narrowed by the relaxation."""

from __future__ import annotations

import numpy as np

from .._rows import NO_ROWS
from .._types import Rows
from ..bounds import applicable
from ..objectives import Objective, Score
from ..spaces import Subsets
from .greedy import gradient_greedy, greedy
from .relaxation import Relaxed, relax
from .swap import polish
from .tabu import tabu_search

RESTART_ENTRIES = 3_000_000  # the work for restarts, as `Objective.effort` counts it
_MAX_RESTARTS = 12
_LOOSE = 2e-3  # the relative gap from which other bounds are worth trying


def search_subsets(
    objective: Objective, space: Subsets, seed: int, proving: bool = False
) -> Search:
    """`Auto`'s search. A relaxation that proves nothing still suggests starts.

    One that cannot hold a few designs at once is passed over, unless the search is for `proving`.
    """
    relaxation = objective.relaxation(space.uniform())
    if relaxation and relaxation.capacity < 2 * space.size + 24 and not proving:
        relaxation = None
    relaxed = None if relaxation is None else relax(objective, relaxation, space)
    search = Search(objective, space, relaxed)
    if search.relaxed:
        search.polish(search.relaxed.layout(space).rows)
    if not search.proven():
        search.polish(greedy(objective, space)[0])
        if objective.differentiable and not objective.large:
            search.polish(gradient_greedy(objective, space)[0], only_if_best=True)
        rng = np.random.default_rng(seed)
        search.restart(rng)
        search.wander(rng)
        search.tighten(proving)
    return search


class Search:
    """Polishes one start after another, and keeps the best."""

    def __init__(self, objective: Objective, space: Subsets, relaxed: Relaxed | None) -> None:
        self.objective, self.space, self.relaxed = objective, space, relaxed
        self.certificate = relaxed.certificate if relaxed and relaxed.proves else None
        self.plain = relaxed if self.certificate else None  # `tighten` replaces `relaxed`
        self.rows: Rows = NO_ROWS
        self.score: Score = (True, np.inf)
        self.history: list[float] = []
        self._starts: set[bytes] = set()
        self._polished: set[bytes] = set()

    def proven(self) -> bool:
        """Whether the bound has met the best design."""
        if self.certificate is None or self.score[0]:
            return False
        return not self.objective.improves((False, self.certificate.bound), self.score)

    def tighten(self, thorough: bool) -> None:
        """Try the other bounds while the best so far is loose, and polish their designs."""
        objective, space = self.objective, self.space
        strategies = [] if self.score[0] else applicable(objective, space)
        hurried = not (thorough or space.restricted)  # no tree follows, to need a relaxation
        if strategies and hurried and self._loose() and self._proves_itself():
            return
        for strategy in strategies:
            if not self._loose():
                return
            for relaxation in strategy.relaxations(objective.at(self.rows), space, thorough):
                relaxed = relax(objective, relaxation, space, max_rounds=relaxation.max_rounds)
                if self.certificate is None or relaxed.certificate.bound > self.certificate.bound:
                    self.relaxed, self.certificate = relaxed, relaxed.certificate
                    if not objective.large:
                        self.polish(relaxed.layout(space).rows)

    def _proves_itself(self) -> bool:
        """Whether the best design's own tangents, which every design is given, show it optimal."""
        bound = self.space.tangent_bound(self.objective.at(self.rows))
        return bound is not None and not self.objective.improves((False, bound), self.score)

    def _loose(self) -> bool:
        if self.certificate is None:
            return True
        value = self.score[1]
        scale = self.objective.unit(value)
        if self.objective.efficiency(value, self.certificate.bound) is None:
            scale = min(scale, 1.0)  # a logarithm with no order
        return value - self.certificate.bound > _LOOSE * scale

    def contenders(self, score: Score) -> Rows:
        """The rows that can be part of a design at least as good as `score`."""
        if self.certificate is None or score[0]:
            return np.flatnonzero(self.space.upper)
        return self.certificate.contenders(score[1])

    def restart(self, rng: np.random.Generator) -> None:
        """Polish subsets that are drawn with the relaxed weights as their odds."""
        objective, pool = self.objective, self.contenders(self.score)
        odds = np.zeros(objective.count)
        if self.relaxed:
            odds[self.relaxed.rows] = self.relaxed.weights
        odds = np.log(odds[pool] + 0.3 * len(self.rows) / len(pool))
        sweep = len(self.rows) * (len(pool) * objective.effort(1) + 10_000)
        for _ in range(min(_MAX_RESTARTS, RESTART_ENTRIES // sweep)):
            if self.proven():
                return
            # The largest log odds plus Gumbel noise are a sample without replacement.
            preference = np.full(objective.count, odds.min() - 100)
            preference[pool] = odds + rng.gumbel(size=len(pool))
            self.polish(self.space.rounded(preference), pool)

    def wander(self, rng: np.random.Generator) -> None:
        """Leave the best design by a tabu search, where all exchanges can be scored at once."""
        if self.score[0] or self.proven():
            return
        pool = self.contenders(self.score)
        self.polish(tabu_search(self.objective, self.space, self.rows, pool, rng), pool, True)

    def polish(self, start: Rows, pool: Rows | None = None, only_if_best: bool = False) -> None:
        """Improve `start` by exchanges, and keep the result if it is the best so far."""
        objective, key = self.objective, np.sort(start).tobytes()
        score = objective.at(start).score
        if key in self._starts | self._polished or (only_if_best and score >= self.score):
            return
        # Every exchange that improves on the start stays among the contenders, so nothing is lost.
        pool = self.contenders(score) if pool is None else pool
        rows, history = polish(objective, self.space, start, pool, self._polished)
        self._starts.add(key)
        self._polished.add(rows.tobytes())
        score = objective.at(rows).score
        if not len(self.rows) or score < self.score:
            self.rows, self.score, self.history = rows, score, history
