"""Fisher information ``int g g' dt`` from sensitivities that are sampled in time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_BLOCK_ENTRIES = 1 << 21


def time_weights(times: np.ndarray, start: float, end: float) -> np.ndarray:
    """Weights that integrate the piecewise linear interpolant of samples at `times` from `start` to `end`.

    Over the whole span this is the trapezoid rule, and the weights of adjoining spans add up exactly.
    """
    left, right = times[:-1], times[1:]
    low, high = np.clip(start, left, right), np.clip(end, left, right)
    share = ((low + high) / 2 - left) / (right - left)
    return np.append((high - low) * (1 - share), 0.0) + np.append(0.0, (high - low) * share)


def stage_weights(times: np.ndarray, edges: np.ndarray | None) -> np.ndarray:
    """`time_weights` for each stage, shaped ``(stages, times)``. A single time is one plain reading."""
    if len(times) == 1:
        return np.ones((1, 1))
    edges = times[[0, -1]] if edges is None else edges
    return np.array([time_weights(times, start, end) for start, end in zip(edges[:-1], edges[1:])])


def fisher_factors(samples: Callable[[slice], np.ndarray], count: int, size: int, weights: np.ndarray) -> np.ndarray:
    """Triangular factors of ``sum_t weights[k, t] g(t) g(t)'``, shaped ``(stages * count, depth, size)``.

    ``samples(block)`` gives the sensitivities `g` of a block of the `count` sensors, shaped
    ``(sensors, times, size)``, so that those of all sensors are never held at once.
    """
    depth = min(size, int(np.count_nonzero(weights, axis=1).max()))
    factors = np.zeros((len(weights), count, depth, size))
    step = max(1, _BLOCK_ENTRIES // (weights.shape[1] * size))
    for start in range(0, count, step):
        block = slice(start, min(start + step, count))
        g = samples(block)
        for stage, row in zip(factors, weights):
            used = np.flatnonzero(row)
            R = np.asarray(np.linalg.qr(g[:, used] * np.sqrt(row[used])[:, None], mode="r"))
            stage[block, : R.shape[1]] = R
    return factors.reshape(-1, depth, size)
