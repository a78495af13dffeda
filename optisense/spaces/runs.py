"""Whole numbers of runs at each row. A search lists a row once for each of its runs."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from .._rows import top
from .._types import Floats, Rows


def leading(merits: Floats, caps: Floats, total: int) -> tuple[Rows, Floats]:
    """The `total` runs of highest merit, or all if there are fewer: their places and counts."""
    places = top(np.where(caps > 0, merits, -np.inf), total)
    held = caps[places]
    counts = np.minimum(held, total - (np.cumsum(held) - held))
    return places[counts > 0], counts[counts > 0]


def apportioned(preference: Floats, caps: Floats, total: int) -> Rows:
    """The `total` most preferred runs, where each further run at a place is preferred by 1 less.

    For weights that sum to `total`, this rounds up those with the largest remainders.
    """
    places = top(np.where(caps > 0, preference, -np.inf), min(total, int((caps > 0).sum())))
    wanted, caps = preference[places], caps[places]
    wanted = (wanted - wanted[0]).clip(-1e9)
    # Bisect for the preference of the last run, until no place has two runs in the bracket.
    low, high = wanted[-1] - total, 0.0
    while high - low > 0.5:
        middle = (low + high) / 2
        if np.ceil(wanted - middle).clip(0, caps).sum() > total:
            low = middle
        else:
            high = middle
    counts = np.ceil(wanted - high).clip(0, caps).astype(np.intp)
    if missing := total - int(counts.sum()):
        counts[top(np.where(counts < caps, wanted - counts, -np.inf), missing)] += 1
    return np.repeat(places, counts)


def listed(rows: Rows, counts: Floats) -> Rows:
    """Each of `rows` as often as its whole count says."""
    return np.repeat(rows, np.rint(counts).astype(np.intp))


def less_one(rows: Rows, row: int) -> Rows:
    """`rows` without one of the runs at `row`."""
    return np.delete(rows, (rows == row).argmax())


def count_multisets(caps: Floats, size: int) -> int:
    """In how many ways `size` runs can be shared among places with these `caps`."""
    # It is the coefficient of x^size in the product of (1 - x^(cap + 1)) / (1 - x) over the places.
    caps = caps[caps > 0]
    if not len(caps):
        return int(size == 0)
    numerator = Counter({0: 1})
    for cap, places in zip(*np.unique(caps[caps < size], return_counts=True)):
        step, product = int(cap) + 1, Counter[int]()
        for k in range(min(places, size // step) + 1):
            factor = (-1) ** k * math.comb(int(places), k)
            for power, coefficient in numerator.items():
                if power + k * step <= size:
                    product[power + k * step] += factor * coefficient
        numerator = product
    bars = len(caps) - 1
    return sum(own * math.comb(size - power + bars, bars) for power, own in numerator.items())


def multisets(pool: Sequence[int], size: int) -> Iterator[tuple[int, ...]]:
    """Each distinct way to take `size` entries from a sorted `pool`, which may list rows twice."""
    if len(set(pool)) == len(pool):
        return itertools.combinations(pool, size)
    return _distinct_combinations(pool, size)


def _distinct_combinations(pool: Sequence[int], size: int) -> Iterator[tuple[int, ...]]:
    if size > len(pool):
        return
    following = np.searchsorted(pool, pool, side="right").tolist()  # where the next row starts
    places = list(range(size))
    while True:
        yield tuple(pool[place] for place in places)
        # The last entry that can move on to another row does, and those after it follow closely.
        for i in reversed(range(size)):
            if (start := following[places[i]]) + size - i <= len(pool):
                places[i:] = range(start, start + size - i)
                break
        else:
            return
