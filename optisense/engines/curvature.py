"""Second derivatives in the weights, and the smooth maximum that gives a kink some."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._types import Floats
from ..linalg.cholesky import grams, packing, times


def whitened(Z: Floats, S: Floats) -> Floats:
    """``S' M_i S`` for a batch."""
    return grams(times(Z, S))


def curvature(X: Floats, weights: Floats | float) -> Floats:
    """`F` with ``(F F')[i, j] = sum(weights * X[i] * X[j])``, for symmetric arguments."""
    entries, counts = packing(X.shape[1])
    packed = counts * (weights.ravel()[entries] if isinstance(weights, np.ndarray) else weights)
    return X.reshape(len(X), -1).take(entries, axis=1) * np.sqrt(np.maximum(packed, 0.0))


def soft_maximum(values: Floats, epsilon: float) -> tuple[Any, Floats]:
    """``min_t t - epsilon sum log((t - values) / epsilon)`` along the last axis, and its gradient.

    Unlike a log-sum-exp, this keeps some curvature from the terms below the top, so Newton's method
    sees them coming. With ``epsilon = 0`` it is the maximum, and exact ties share the gradient.
    """
    top = values.max(axis=-1, keepdims=True)
    if not epsilon:
        ties = values == top
        return top[..., 0], ties / ties.sum(axis=-1, keepdims=True)
    below, lift = (top - values) / epsilon, np.ones_like(top)
    # Newton's method on 1 / sum(shares) = 1, which rises to the solution from below.
    for _ in range(30):
        shares = 1 / (lift + below)
        total = shares.sum(axis=-1, keepdims=True)
        if total.max() < 1 + 1e-11:
            break
        lift = lift + total * (total - 1) / (shares * shares).sum(axis=-1, keepdims=True)
    return (top + epsilon * lift)[..., 0] + epsilon * np.log(shares).sum(axis=-1), shares / total


def soft_curvature(slopes: Floats, shares: Floats, epsilon: float) -> Floats:
    """The Hessian factor that `soft_maximum` adds, given each term's derivatives as columns."""
    mean = slopes @ shares**2 / (shares @ shares)
    return (slopes - mean[:, None]) * (shares / np.sqrt(epsilon))
