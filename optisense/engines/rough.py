"""The Kalman trace's curvature, where a Lyapunov equation for each candidate costs too much."""

from __future__ import annotations

import numpy as np

from .._sizes import SIZES
from .._types import Floats
from ..linalg.cholesky import pivoted_factor
from .steady import Filter

_LITTLE_WORK = 1e5  # candidates times states cubed, for which the exact Hessian costs nothing
_FORGETFUL = 0.9  # the share of an error that is left after a step


def prefers_rough(state: Filter, count: int) -> bool:
    """Whether `rough_derivatives` of so many candidates make the quicker search.

    They take about as many Newton steps as exact ones if the filter soon forgets, and otherwise
    several times as many.
    """
    work = count * len(state.after) ** 3
    if state.model.discrete and _LITTLE_WORK < work <= SIZES.exact_hessian_work:
        return bool(np.abs(np.linalg.eigvals(state.loop)).max() < _FORGETFUL)
    return work > SIZES.exact_hessian_work


def rough_derivatives(
    state: Filter, adjoint: Floats, gains: Floats, of_state: Floats, of_noise: Floats
) -> tuple[Floats, Floats]:
    """Exact sensitivities, and a Hessian from one Lyapunov equation, not one per candidate.

    The candidates read `of_state` and `of_noise`, and `gains` are their covariances with the error.
    Two readings overlap by their covariance, summed over the time that the filter remembers.
    For one weakly read state that is exact. It only steers a search, and no bound rests on it.
    """
    count, depth, _ = gains.shape
    G, C, D = (X.reshape(count * depth, X.shape[2]) for X in (gains, of_state, of_noise))
    remembered = 4 * state.model.lyapunov(state.loop, state.after, state.shift, rough=True)
    if state.model.discrete:  # the present step is in both halves of the sum
        remembered -= 2 * state.after
    slopes = G @ adjoint @ G.T
    overlaps = (C @ remembered @ C.T + 2 * D @ D.T) * slopes
    hessian = overlaps.reshape(count, depth, count, depth).sum(axis=(1, 3))
    return slopes.diagonal().reshape(count, depth).sum(axis=1), pivoted_factor(hessian)
