"""Clipped sensitivities: a bound on a log-determinant that no sliver of a sensor can exploit.

Let ``phi(x)`` be `x` up to 1, and ``1 + log x`` beyond. By Rotfel'd's trace inequality,

    log det sum_i M_i  <=  -log det(W W') - m + sum_i trace phi(W' M_i W)

for every regular `W` of order `m`. The prior is one more `M_i`, and an `M_i` may be repeated.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._types import Floats, Rows
from ..linalg.cholesky import Cholesky, triangle
from ..objectives import Objective, Selection
from ..objectives.matrix import MatrixObjective
from ..spaces import Subsets
from .base import Bound
from .clipped_relaxation import ClippedRelaxation
from .clipped_terms import Term, has_terms, terms_of
from .subdeterminant_bounds import FACTORISATION

_FEWEST_STEPS, _MOST_STEPS = 15, 120
_WORK = 2e10  # the multiplications that are allowed however cheap the search was
_MOST_ENTRIES = 30_000_000  # of the clipped matrices of a working set
_SPREAD = 0.05  # the share of the even design in the first whitening


class ClippedBound(Bound):
    """For D-optimality and the information gain, whatever the rank of a sensor's information."""

    def applies(self, objective: Objective, space: Subsets) -> bool:
        # With single readings, the plain optimum has nothing to clip unless there is a prior, and
        # then the factorisation bound does the same work for less.
        if isinstance(objective, MatrixObjective) and objective.information.depth == 1:
            useful = len(objective.prior) > 0 and not FACTORISATION.applies(objective, space)
            return useful and has_terms(objective)
        return has_terms(objective)

    def relaxations(
        self, best: Selection, space: Subsets, thorough: bool
    ) -> Iterator[ClippedRelaxation]:
        terms, shares = terms_of(best.objective)
        mixtures = [shares] if shares is not None else _mixtures(terms, best.rows)
        for mixture in mixtures:
            used = [term.shared(share) for term, share in zip(terms, mixture) if share > 0]
            steps = _affordable_steps(used, len(best.rows), thorough)
            if steps < _FEWEST_STEPS:
                continue
            starts = [_information(term, best.rows, _SPREAD).inverse for term in used]
            yield ClippedRelaxation(best.objective, used, starts, best.rows, steps)


def _affordable_steps(terms: list[Term], sensors: int, thorough: bool) -> int:
    """As many as cost about ten sweeps of exchanges, and a fixed allowance."""
    allowed, step = _WORK * (10 if thorough else 1), 0.0
    for term in terms:
        count, depth, size = term.information.count, term.information.depth, term.information.size
        working = min(count, 50 + 3 * sensors)
        if working * max(size**2, working) > _MOST_ENTRIES:
            return 0
        allowed += 10.0 * count * sensors * depth * size**2
        step += working * ((4 * depth + working) * size**2 + 10 * depth**3) + 30 * size**3
        step += 3 * working**3 / len(terms)
    return min(int(allowed / step), _MOST_STEPS)


def _information(term: Term, rows: Rows, spread: float) -> Cholesky:
    """That of `rows`, with a share of as many sensors that are `spread` over all candidates."""
    even = np.sqrt(spread * len(rows)) * term.information.average
    return Cholesky(triangle(np.vstack([term.known(rows)[0], even])))


def _mixtures(terms: list[Term], rows: Rows) -> list[Floats]:
    """The worst case is at least every mean: here the worst scenario alone, then all alike."""
    values = [term.shift - term.scale * _information(term, rows, 0.0).logdet for term in terms]
    return [np.eye(len(terms))[np.argmax(values)], np.full(len(terms), 1 / len(terms))]
