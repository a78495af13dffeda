"""Integration in time, of the state together with its derivatives by the parameters.

The method is TR-BDF2, which is of second order and L-stable. Both of its stages solve with
``S + gamma h K``, and so do the backward Euler steps that start it, which damp incompatible initial
data without overshoot.

See Hosea and Shampine, "Analysis and implementation of TR-BDF2", Applied Numerical Mathematics.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator

import numpy as np

from ..._sizes import SIZES
from ...errors import InvalidInputError
from ..fisher import stage_weights
from .equations import Equations, Operators

_GAMMA = 1 - math.sqrt(0.5)
_BASE_STEPS = 20  # default step counts are its multiples, so that the usual stages end on a step
_MAX_STEPS = 5120
_MAX_ENTRIES = 1 << 26
_TOLERANCE = 0.01


class _Stage:
    """Solves ``S k + K y = F`` for ``y = base + step k``, and its derivative by each parameter."""

    def __init__(self, equations: Equations, step: float) -> None:
        self.equations, self.step, self.free = equations, step, equations.model.free
        self.operators: Operators | None = None

    def __call__(self, t: float, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        equations, step, free = self.equations, self.step, self.free
        if (operators := equations.operators(t)) is not self.operators:
            self._factorise(operators)
        y = equations.nodal(equations.model.prescribed, t)
        right = (operators.S[0] @ base + step * equations.force(t) - self.coupling @ y)[free]
        y[free, 0] = self.solve(right[:, 0])
        if equations.width > 1:
            # Differentiating the stage gives the same matrix, with dK and dS on the right side.
            state = y[:, 0].copy()
            for j, (dK, norm) in enumerate(zip(operators.K[1:], self.norms), 1):
                push = (dK @ state)[free]
                # A uniform state feels no diffusivity, and round-off must not pass for a
                # sensitivity.
                if np.abs(push).max() > 1e-14 * norm * np.abs(state).max():
                    right[:, j] -= step * push
            for j, dS in enumerate(operators.S[1:], 1):
                right[:, j] -= (dS @ (state - base[:, 0]))[free]
            y[free, 1:] = self.solve(right[:, 1:])
        return y, (y - base) / step

    def _factorise(self, operators: Operators) -> None:
        from scipy.sparse.linalg import splu

        self.operators = operators
        matrix = operators.S[0] + self.step * operators.K[0]
        options = {"SymmetricMode": True, "DiagPivotThresh": 0.01}
        interior = matrix[self.free][:, self.free].tocsc()
        self.solve = splu(interior, "MMD_AT_PLUS_A", options=options).solve
        self.norms = [abs(dK).sum(axis=1).max() for dK in operators.K[1:]]
        # What is left, the columns of the fixed nodes, takes Dirichlet values to the right side.
        matrix.data[np.isin(matrix.indices, self.free)] = 0.0
        matrix.eliminate_zeros()
        self.coupling = matrix


def march(equations: Equations, horizon: float, n_steps: int) -> Iterator[np.ndarray]:
    """The jet of the state at each time, shaped ``(nodes, width)``."""
    model, h = equations.model, horizon / n_steps
    step = _GAMMA * h
    stage = _Stage(equations, step)
    y = equations.nodal([model.initial, *model.prescribed], 0.0)
    yield y
    # The first step ends between the third and the fourth Euler step.
    for i in (1, 2, 3):
        y, slope = stage(i * step, y)
    beyond, later_slope = stage(min(4 * step, horizon), y)
    share = 1 / _GAMMA - 3
    y, slope = y + share * (beyond - y), slope + share * (later_slope - slope)
    for end in np.linspace(0.0, horizon, n_steps + 1)[1:]:
        if end > 1.5 * h:
            # The trapezoidal rule up to 2 gamma h, and then the BDF2 stage to the end of the step.
            _, middle = stage(end - h + 2 * step, y + step * slope)
            y, slope = stage(end, y + (h - step) / 2 * (slope + middle))
        else:
            fixed = np.setdiff1d(np.arange(len(y)), model.free, assume_unique=True)
            y[fixed] = equations.nodal(model.prescribed, end)[fixed]
        yield y


def integrate(equations: Equations, horizon: float, n_steps: int) -> np.ndarray:
    """The sensitivities shaped ``(nodes, times, m)``, or if there are none the state alone."""
    columns = slice(1, None) if equations.width > 1 else slice(1)
    result = np.empty((equations.model.cells.size, n_steps + 1, max(1, equations.width - 1)))
    with np.errstate(over="ignore", invalid="ignore"):
        for i, y in enumerate(march(equations, horizon, n_steps)):
            if not np.abs(y).max() < 1e150:
                raise InvalidInputError(
                    f"the solution overflows by t = {horizon * i / n_steps:.6g}; check the sign of "
                    "the reaction (positive means growth), or shorten the horizon"
                )
            result[:, i] = y[:, columns]
    return result


def integrate_finely(equations: Equations, horizon: float) -> np.ndarray:
    """`integrate` with enough steps to keep the nodes' information within 1%.

    The error is judged against a coarser run.
    """
    free = equations.model.free
    sample = np.random.default_rng(0).permutation(free)[: SIZES.step_control_nodes]
    affordable = _MAX_ENTRIES // (equations.model.cells.size * max(1, equations.width - 1))
    most = max(4, min(_MAX_STEPS, affordable) // _BASE_STEPS) * _BASE_STEPS
    before, n_steps = _BASE_STEPS, 2 * _BASE_STEPS
    coarse = _information(integrate(equations, horizon, before)[sample])
    while True:
        result = integrate(equations, horizon, n_steps)
        fine = _information(result[sample])
        # Layers from incompatible data converge at first order only, so the estimate counts on no
        # more.
        error = _distance(coarse, fine) / (n_steps / before - 1)
        if error <= _TOLERANCE:
            return result
        if n_steps >= most:
            warnings.warn(
                f"{n_steps} time steps leave an error of about {error:.0%}, because the solution "
                "changes fast for this horizon; shorten horizon=, or set n_steps=",
                stacklevel=2,
            )
            return result
        del result
        growth = min(4.0, max(2.0, math.sqrt(error / _TOLERANCE)))
        coarse, before = fine, n_steps
        n_steps = min(most, math.ceil(growth * n_steps / _BASE_STEPS) * _BASE_STEPS)


def _information(g: np.ndarray) -> np.ndarray:
    weights = stage_weights(np.linspace(0.0, 1.0, g.shape[1]), None)[0]
    return (g * weights[:, None]).transpose(0, 2, 1) @ g


def _distance(coarse: np.ndarray, fine: np.ndarray) -> float:
    """The largest change in a node's matrix, relative to the larger of it and the average.

    It is measured where the average is the identity, so that no choice of parameters hides a weak
    direction.
    """
    mean = fine.mean(axis=0)
    scale = np.sqrt(np.where(np.diag(mean) > 0, np.diag(mean), 1.0))
    values, vectors = np.linalg.eigh(mean / scale / scale[:, None])
    seen = values > 1e-10
    whiten = vectors[:, seen] / np.sqrt(values[seen]) / scale[:, None]
    change = np.linalg.norm(whiten.T @ (fine - coarse) @ whiten, axis=(1, 2))
    size = np.linalg.norm(whiten.T @ fine @ whiten, axis=(1, 2))
    return (change / np.maximum(size, math.sqrt(max(1, seen.sum())))).max()
