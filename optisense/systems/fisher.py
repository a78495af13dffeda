"""Fisher information ``int g g' dt`` from sensitivities that are sampled in time."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from .._types import Floats
from ..errors import InvalidInputError

_BLOCK_ENTRIES = 1 << 21
_NEGLIGIBLE = (
    1e-10  # what is left out of the sensitivities counts in the information only by its square
)


def time_weights(times: Floats, start: float, end: float) -> Floats:
    """Weights that integrate the linear interpolant of samples at `times` from `start` to `end`.

    Over the whole span this is the trapezoid rule, and the weights of adjoining spans add up
    exactly.
    """
    left, right = times[:-1], times[1:]
    low, high = np.clip(start, left, right), np.clip(end, left, right)
    share = ((low + high) / 2 - left) / (right - left)
    return np.append((high - low) * (1 - share), 0.0) + np.append(0.0, (high - low) * share)


def stage_weights(times: Floats, edges: Floats | None) -> Floats:
    """`time_weights` for each stage, shaped ``(stages, times)``. One time is a plain reading."""
    if len(times) == 1:
        return np.ones((1, 1))
    edges = times[[0, -1]] if edges is None else edges
    return np.array([time_weights(times, start, end) for start, end in zip(edges[:-1], edges[1:])])


def sample_weights(times: Floats, edges: Floats | None) -> Floats:
    """Which stage each reading counts in. One on the edge between two belongs to the later."""
    if edges is None:
        return np.ones((1, len(times)))
    slack = 1e-9 * np.diff(times).min(initial=edges[-1] - edges[0])
    starts, ends = edges[:-1] - slack, np.append(edges[1:-1] - slack, edges[-1] + slack)
    weights = (times >= starts[:, None]) & (times < ends[:, None])
    if (empty := np.flatnonzero(~weights.any(axis=1))).size:
        start, end = edges[empty[0] : empty[0] + 2]
        raise InvalidInputError(
            f"the stage from {start:g} to {end:g} holds no reading; use fewer stages or more times"
        )
    return weights.astype(float)


def fisher_factors(
    samples: Callable[[slice], Floats],
    count: int,
    size: int,
    weights: Floats,
    aligned: bool = False,
) -> Floats:
    """Factors of ``sum_t weights[k, t] g(t) g(t)'``, shaped ``(stages * count, depth, size)``.

    ``samples(block)`` gives the sensitivities `g` of a block of the `count` sensors, shaped
    ``(sensors, times, size)``, so that those of all sensors are never held at once. `aligned`
    factors are instead the coordinates in one basis of functions of time, which keeps the products
    between sensors too.
    """
    step = max(1, _BLOCK_ENTRIES // (weights.shape[1] * size))
    blocks = [slice(start, min(start + step, count)) for start in range(0, count, step)]
    if aligned:
        bases = _time_bases(map(samples, blocks), weights)
        return np.concatenate(
            [bases[:, None] @ samples(block) for block in blocks], axis=1
        ).reshape(len(weights) * count, -1, size)
    depth = min(size, int(np.count_nonzero(weights, axis=1).max()))
    factors = np.zeros((len(weights), count, depth, size))
    for block in blocks:
        g = samples(block)
        for stage, row in zip(factors, weights):
            used = np.flatnonzero(row)
            R = np.asarray(np.linalg.qr(g[:, used] * np.sqrt(row[used])[:, None], mode="r"))
            stage[block, : R.shape[1]] = R
    return factors.reshape(-1, depth, size)


def _time_bases(blocks: Iterable[Floats], weights: Floats) -> Floats:
    """For each stage, the map from samples to coordinates in few orthonormal functions of time."""
    bases = [np.empty((np.count_nonzero(row), 0)) for row in weights]
    for g in blocks:
        for stage, row in enumerate(weights):
            series, basis = g[:, row > 0] * np.sqrt(row[row > 0])[:, None], bases[stage]
            sizes = np.linalg.norm(series, axis=1).max(axis=0)  # each parameter in its own units
            series = (
                (series / np.where(sizes > 0, sizes, 1.0))
                .transpose(0, 2, 1)
                .reshape(-1, len(basis))
            )
            left = series - (series @ basis) @ basis.T
            if len(left := left[np.linalg.norm(left, axis=1) > _NEGLIGIBLE]):
                _, values, functions = np.linalg.svd(
                    np.asarray(np.linalg.qr(left, mode="r")), full_matrices=False
                )
                bases[stage] = np.linalg.qr(np.hstack([basis, functions[values > _NEGLIGIBLE].T]))[
                    0
                ]
    matrices = np.zeros(
        (len(weights), max(1, *(basis.shape[1] for basis in bases)), weights.shape[1])
    )
    for matrix, basis, row in zip(matrices, bases, weights):
        matrix[: basis.shape[1], row > 0] = basis.T * np.sqrt(row[row > 0])
    return matrices
