"""Answers by plain NumPy and SciPy, and the checks that come before any report of speed."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import solve_discrete_are

import optisense as osn


def require(holds: object, claim: str) -> None:
    """End the benchmark with an error unless the claim holds."""
    if not holds:
        raise SystemExit(f"WRONG ANSWER, so no speed is reported. It is not true that {claim}.")


def kalman_trace(A: np.ndarray, Q: np.ndarray, C: np.ndarray, noise: float) -> float:
    """The trace of the covariance after a reading by the sensors `C`, in discrete time."""
    R = noise * np.eye(len(C))
    P = solve_discrete_are(A.T, C.T, Q, R)
    return float(np.trace(P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P)))


def check_value(design: osn.Design, expected: float, tolerance: float = 1e-7) -> None:
    """The design has the independent value, to a relative `tolerance`, and no higher bound."""
    slack = tolerance * (
        max(abs(expected), 1.0) if design.criterion == "DOptimality" else abs(expected)
    )
    label = f"{design.selector} under {design.criterion}"
    close = np.isfinite(expected) and abs(design.value - expected) <= slack
    require(close, f"{label} scores {expected}; it reports {design.value}")
    require(
        design.bound is None or design.bound <= expected + slack,
        f"{label} has a bound below {expected}",
    )


def check_greedy(
    design: osn.Design,
    rivals: np.ndarray,
    values: Callable[[list[int], np.ndarray], np.ndarray],
    slack: float,
) -> None:
    """No rival beats a step's pick by `slack`. ``values(chosen, rows)`` scores each addition.

    A step that leaves the information numerically singular has no value to compare.
    """
    picks = design.indices.tolist()
    for step in np.flatnonzero(np.isfinite(design.history)):
        rows = np.append(np.setdiff1d(rivals, picks[: step + 1]), picks[step])
        found = values(picks[:step], rows)
        require(
            found[-1] <= found.min() + slack,
            f"step {step + 1} of Greedy is the best: candidate {rows[-1]} scores {found[-1]}, "
            f"and {rows[found.argmin()]} scores {found.min()}",
        )


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced numbers below `count`."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def score(criterion: str, M: np.ndarray) -> np.ndarray:
    """The criterion of this name, for one matrix or a batch."""
    levels, axes = np.linalg.eigh(M)
    levels = levels.clip(1e-100)
    return {
        "DOptimality": lambda: -np.log(levels).sum(axis=-1),
        "AOptimality": lambda: (1 / levels).sum(axis=-1),
        "EOptimality": lambda: 1 / levels[..., 0],
        "MVOptimality": lambda: (axes**2 / levels[..., None, :]).sum(axis=-1).max(axis=-1),
    }[criterion]()


def gramian_roots(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Triangular factors of the discrete-time observability Gramians of many output matrices.

    This is Smith's doubling on factors, which keeps the digits that a formed Gramian loses.
    """
    while np.linalg.norm(A) > 1e-12:
        C, A = np.linalg.qr(np.concatenate([C, C @ A], axis=-2), mode="r"), A @ A
    return C


def minus_logdet(rows: np.ndarray) -> np.ndarray:
    """``-log det(rows' rows)``, for one factor or a batch."""
    return -2 * np.log(np.abs(np.linalg.qr(rows, mode="r").diagonal(0, -2, -1))).sum(axis=-1)


def check_gramian(design: osn.Design, A: np.ndarray, C: np.ndarray, rivals: int = 0) -> None:
    """Check a D-optimal design for the initial state, and each greedy step against `rivals`."""
    check_value(design, float(minus_logdet(gramian_roots(A, C[design.indices]))), 1e-6)
    if not rivals:
        return
    known = np.union1d(spread(len(C), rivals), design.indices)
    roots = gramian_roots(A, C[known, None])

    def values(chosen: list[int], rows: np.ndarray) -> np.ndarray:
        present = gramian_roots(A, C[chosen]) if chosen else C[:0]
        present = np.broadcast_to(present, (len(rows), *present.shape))
        return minus_logdet(np.concatenate([present, roots[np.searchsorted(known, rows)]], axis=1))

    check_greedy(design, known, values, 1e-5)


def sensitivities(plate: osn.HeatPlate) -> np.ndarray:
    """``dy/dtheta`` from differences of whole solutions, shaped ``(times, nodes, parameters)``."""
    nominal, step = plate.solve(), 1e-7
    moves = step * np.eye(len(plate.theta))
    return np.stack([(plate.solve(plate.theta + move) - nominal) / step for move in moves], axis=-1)


def fisher(g: np.ndarray, times: Sequence[float] | np.ndarray) -> np.ndarray:
    """Each site's ``int g g' dt`` by the trapezoid rule; `g` is ``(times, sites, parameters)``."""
    weights = np.convolve(np.diff(times), [0.5, 0.5])
    return np.einsum("t,tni,tnj->nij", weights, g, g)
