"""Telling a weak sensitivity from the error of the differences that computed it.

Differences taken with other steps make a replica of the sensitivities. What the model holds is the
same in every replica, whereas round-off, truncation and a solver's jitter change with the step.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..linalg.cholesky import triangle

# Of the replicas' steps. They are no simple fractions, so that errors do not repeat.
STRETCHES = (0.31, 0.71, 0.47)

_SAME = 1e-3  # a replica that agrees this well settles the matter
_STEADY = 0.2  # the most by which a real effect differs between replicas
_ROUNDOFF = 1e-13


def doubtful(R: np.ndarray, error: float) -> bool:
    """Whether differences of this relative `error` could explain the weakest direction of `R`."""
    sizes = np.linalg.norm(R, axis=0)
    if np.count_nonzero(sizes) < 2:
        return False
    weakest = np.linalg.svd(triangle(R[:, sizes > 0] / sizes[sizes > 0]), compute_uv=False)[-1]
    return bool(weakest < max(300 * error, 1e-4))


def ties(R: np.ndarray, replicas: Iterable[np.ndarray]) -> np.ndarray | None:
    """`T` such that ``R @ T`` is exactly dependent wherever only jitter sets a column apart.

    `R` and its `replicas` are factors of the information, with a column per parameter. The replicas
    are drawn only as far as needed. None means that no column is tied to others.
    """
    sizes = np.linalg.norm(R, axis=0)
    seen, sizes = np.flatnonzero(sizes).tolist(), np.where(sizes > 0, sizes, 1.0)
    own, others = triangle(R / sizes), []
    for replica in replicas:
        others.append(triangle(replica / sizes))
        # A pivot of QR is the distance of a column from the span of those before it.
        pivots = np.abs([triangle(factor[:, seen]).diagonal() for factor in (own, others[-1])])
        if len(others) == 1 and (np.abs(pivots[1] - pivots[0]) < _SAME * pivots[0]).all():
            return None
    T, free = np.eye(len(sizes)), seen[:1]
    for j in seen[1:]:
        rest, *repeats = (_fit(factor, j, free)[1] for factor in (own, *others))
        if rest > _ROUNDOFF and all(abs(repeat - rest) <= _STEADY * rest for repeat in repeats):
            free.append(j)
            continue
        # Columns that explain no more than jitter stay out of the tie, and their parameters
        # estimable.
        partners, jitter = free, max(rest, *repeats, _ROUNDOFF)
        for i in free:
            fewer = [k for k in partners if k != i]
            if fewer and _fit(own, j, fewer)[1] <= 10 * jitter:
                partners = fewer
        T[j, j], T[partners, j] = 0.0, _fit(own, j, partners)[0]
    return None if len(free) == len(seen) else T * sizes / sizes[:, None]


def _fit(R: np.ndarray, j: int, columns: list[int]) -> tuple[np.ndarray, float]:
    """The combination of `columns` that is nearest to column `j`, and its distance."""
    joint = triangle(R[:, [*columns, j]])
    combination = np.linalg.lstsq(joint[:-1, :-1], joint[:-1, -1], rcond=None)[0]
    return combination, abs(float(joint[-1, -1]))
