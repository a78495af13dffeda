"""A dense filter's model made ready for its sensors: in natural units, and with no penalties."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._types import Floats
from .riccati import FilterModel, lyapunov
from .stiff import GAP, Decoupled, decoupled, discretise

_NEGLIGIBLE = 1e-7  # the share of the trace that slowing the fast modes may change


def conditioned(model: FilterModel, R: Floats) -> FilterModel:
    """An equivalent model, for designs whose information is at most about ``R'R``.

    Columns of `R` beyond the states are about the process noise.
    """
    R = R[:, : len(model.A)]
    if not model.discrete and (parts := decoupled(model.A)) is not None:
        model = _slowed(model, parts, R)
    return dataclasses.replace(model, natural_units=_natural_units(model, R))


def _slowed(model: FilterModel, parts: Decoupled, R: Floats) -> FilterModel:
    """`model` with its fast modes moved to a rate that a Riccati solver can handle.

    These modes follow the noise at once, so their rate does not matter to the filter.
    """
    modes, B = parts.slow_modes, parts.slow_rows @ model.B
    slow = FilterModel(parts.slow, B, modes.T @ model.W @ modes, False)
    rate = max(parts.norm, _bandwidth(slow, R @ modes))
    if not 0 < GAP * rate < parts.fast_rate:
        return model
    model, W = dataclasses.replace(model, parts=parts), model.W
    pushes = parts.fast_rows @ model.B
    direct = -parts.fast_modes @ (parts.fast_inverse @ pushes)  # the fast states' share of `w`
    variance = np.abs((W @ direct) * (2 * model.B - parts.fast_modes @ pushes)).sum()
    weighed = not variance <= _NEGLIGIBLE * _least_trace(slow, R @ modes)
    if not weighed and np.linalg.norm(R @ direct) <= _NEGLIGIBLE:
        direct = np.zeros(direct.shape)
    # Where that share counts, the modes must stay far faster than the filter.
    elif (rate := rate / _NEGLIGIBLE) > parts.fast_rate:
        return model
    if weighed:  # their variance is in proportion to their rate, which the weight makes up for
        own = parts.fast_modes.T @ W @ parts.fast_modes
        true = discretise(parts.fast, parts.fast, pushes @ pushes.T, 40 / parts.fast_rate)[1]
        if slowed := rate / 2 * np.vdot(W @ direct, direct):
            W = W + (np.vdot(own, true) / slowed - 1) * parts.fast_rows.T @ own @ parts.fast_rows
    A = modes @ parts.slow @ parts.slow_rows - rate * parts.fast_modes @ parts.fast_rows
    return FilterModel(A, modes @ B + rate * direct, W, False, original=model)


def _bandwidth(model: FilterModel, R: Floats) -> float:
    """About the fastest pole that the readings `R` give a filter."""
    rates, driven = [], model.B
    for degree in range(1, 5):  # the integrations between the noise and a reading
        rates.append(float(np.linalg.norm(R @ driven)) ** (1 / degree))
        driven = model.A @ driven
    return max(rates)


def _least_trace(model: FilterModel, R: Floats) -> float:
    """The error with all of the readings `R`; infinite if there is no filter even then."""
    model = dataclasses.replace(model, natural_units=_natural_units(model, R))
    trace = float(np.vdot(model.W, model.covariances((R.T @ R)[None])[0]))
    return np.inf if np.isnan(trace) else trace


def _natural_units(model: FilterModel, R: Floats) -> Floats:
    """For each state, the change that matters: to the weighted error, or to the readings.

    A state that affects neither is measured by its deviation.
    Both come from Gramians with a discount, so that they exist for any dynamics.
    """
    units, shift = model.units, None
    A, Q = model.A * units / units[:, None], model.Q / units / units[:, None]
    if model.discrete:
        A = A / max(1.0, np.abs(model.poles).max() * (1 + min(model.slowest, 1.0) / 2))
    else:
        rate = model.slowest if model.parts else max(model.slowest, 1e-6 * _bandwidth(model, R))
        A = A - (2 * max(model.poles.real.max(), 0.0) + rate) * np.eye(len(A))
        shift = np.array(np.sqrt(rate * max(np.abs(model.poles).max(), rate)))
    with np.errstate(all="ignore"):
        effects = np.zeros(len(A))
        outputs = np.array([model.W, R.T @ R]) * units * units[:, None]
        for gramian in lyapunov(A.T, outputs, shift, rough=True):
            effects += np.abs(gramian.diagonal()) / (abs(np.vdot(gramian, Q)) or 1.0)
        found = effects**-0.5
        if not effects.all():
            deviations = np.sqrt(np.abs(lyapunov(A, Q, shift, rough=True).diagonal()))
            found = np.where(effects > 0, found, deviations)
    usable = np.isfinite(found) & (found > 0)
    return units * np.where(usable, found, 1.0).clip(1e-60, 1e60)
