"""Five sensors among the states of rods and structures. Model files may be given as arguments.

The default question is singular on most of them, and its verdict is timed. So are `InformationGain`
with a prior and `KalmanTrace`, whose values are checked against SciPy on the whole model. Their
baseline is that SciPy solve for each candidate and greedy step.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from common import timed, verdict
from reference import require
from scipy import sparse
from scipy.linalg import block_diag, solve_continuous_are, solve_continuous_lyapunov
from threadpoolctl import threadpool_limits

import optisense as osn

SENSORS = 5
MOST_CHECKED = 500  # states, for SciPy's dense solvers


def rod(states: int) -> osn.LTISystem:
    return osn.LTISystem(sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(states, states)).tocsr())


def oscillators(count: int) -> osn.LTISystem:
    blocks = ([[0, 1], [-w * w, -0.01 * w]] for w in np.geomspace(0.5, 60, count))
    return osn.LTISystem(block_diag(*blocks))


def dense_model(system: osn.LTISystem) -> tuple[np.ndarray, np.ndarray]:
    """`A` and `B`, with the mass matrix eliminated."""
    A = sparse.csr_array(system.A).toarray()
    B = np.eye(len(A)) if system.B is None else sparse.csr_array(system.B).toarray()
    if system.E is None:
        return A, B
    E = sparse.csr_array(system.E).toarray()
    return np.linalg.solve(E, A), np.linalg.solve(E, B)


def plain_gain(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> float:
    """Minus the information gain under a unit prior."""
    gramian = solve_continuous_lyapunov(A.T, -C.T @ C)
    return -np.linalg.slogdet(np.eye(len(A)) + gramian)[1] / 2


def plain_trace(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> float:
    return float(solve_continuous_are(A.T, C.T, B @ B.T, np.eye(len(C))).trace())


QUESTIONS = {
    "InformationGain": ({"criterion": osn.InformationGain(), "prior": 1}, plain_gain),
    "KalmanTrace": ({"criterion": osn.KalmanTrace()}, plain_trace),
}


def timed_design(system: osn.LTISystem, **options: object) -> tuple[float, osn.Design]:
    start = time.perf_counter()
    design = osn.select(system, SENSORS, selector=osn.Auto(progress=False), **options)
    return time.perf_counter() - start, design


def report(name: str, make: Callable[[], osn.LTISystem]) -> None:
    seconds, design = timed_design(make())
    print(f"{name}: by default {design.outcome} in {seconds:.2g} s ({verdict(seconds <= 3)})")
    for question, (options, plain_value) in QUESTIONS.items():
        seconds, design = timed_design(system := make(), **options)
        states, checked = system.A.shape[0], "too large to check"
        if states <= MOST_CHECKED and system.dt is None:
            A, B = dense_model(system)
            with threadpool_limits(1):
                solve, plain = timed(partial(plain_value, A, B, np.eye(states)[design.indices]))
            # A reduced model must be as good as it says.
            error = max(1e-6, design.reduction["error"] if design.reduction else 0.0)
            require(abs(design.value - plain) <= error * abs(plain), f"{design.value} is {plain}")
            checked = f"{solve * states * SENSORS / seconds:.0f}x a plain loop"
        print(
            f"    {question} in {seconds:.2g} s, {checked}, efficiency {design.efficiency:.5f}, "
            f"reduction {design.reduction} "
            f"(floor 20 s {verdict(seconds <= 20)}, goal 2 s {verdict(seconds <= 2)})",
            flush=True,
        )


def main() -> None:
    models = {f"rod of {states}": partial(rod, states) for states in (100, 200)}
    models |= {f"{count} oscillators": partial(oscillators, count) for count in (60, 135)}
    files = {
        Path(file).name: partial(osn.read_system, file, candidates="states")
        for file in sys.argv[1:]
    }
    for name, make in (files or models).items():
        try:
            report(name, make)
        except osn.InvalidInputError as error:
            print(f"{name}: refused, as {error}")


if __name__ == "__main__":
    main()
