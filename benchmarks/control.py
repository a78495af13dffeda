"""Five sensors among the states of rods and structures. Model files may be given as arguments.

The default question is singular on most of them. Its verdict is timed, and so is `InformationGain`
with a prior, whose value is checked against SciPy. The baseline is a Lyapunov solve per candidate
and greedy step.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from common import verdict
from reference import require
from scipy import sparse
from scipy.linalg import block_diag, solve_continuous_lyapunov, solve_discrete_lyapunov
from threadpoolctl import threadpool_limits

import optisense as osn

SENSORS = 5
MOST_CHECKED = 500  # states, for a dense Lyapunov solve


def rod(states: int) -> osn.LTISystem:
    return osn.LTISystem(sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(states, states)).tocsr())


def oscillators(count: int) -> osn.LTISystem:
    blocks = ([[0, 1], [-w * w, -0.01 * w]] for w in np.geomspace(0.5, 60, count))
    return osn.LTISystem(block_diag(*blocks))


def plain_value(system: osn.LTISystem, indices: np.ndarray) -> float:
    """Minus the information gain under a unit prior."""
    A = sparse.csr_array(system.A).toarray()
    if system.E is not None:
        A = np.linalg.solve(sparse.csr_array(system.E).toarray(), A)
    Q = np.diag(1.0 * np.isin(np.arange(len(A)), indices))
    W = solve_discrete_lyapunov(A.T, Q) if system.dt else solve_continuous_lyapunov(A.T, -Q)
    return -np.linalg.slogdet(np.eye(len(A)) + W)[1] / 2


def report(name: str, make: Callable[[], osn.LTISystem]) -> None:
    start = time.process_time()
    design = osn.select(make(), SENSORS)
    seconds = time.process_time() - start
    print(f"{name}: by default {design.outcome} in {seconds:.1f} s ({verdict(seconds <= 3)})")

    start = time.process_time()
    design = osn.select(system := make(), SENSORS, criterion=osn.InformationGain(), prior=1)
    seconds, ratio = time.process_time() - start, ""
    if (states := system.A.shape[0]) <= MOST_CHECKED:
        start = time.process_time()
        plain = plain_value(system, design.indices)
        ratio = f", {(time.process_time() - start) * states * SENSORS / seconds:.0f}x a plain loop"
        require(abs(design.value - plain) <= 1e-6 * abs(plain), f"{design.value} is {plain}")
    print(
        f"    InformationGain in {seconds:.1f} s{ratio}, efficiency {design.efficiency} "
        f"(floor 20 s {verdict(seconds <= 20)}, goal 2 s {verdict(seconds <= 2)})"
    )


def main() -> None:
    models = {f"rod of {states}": partial(rod, states) for states in (100, 200)}
    models |= {f"{count} oscillators": partial(oscillators, count) for count in (60, 135)}
    files = {
        Path(file).name: partial(osn.read_system, file, candidates="states")
        for file in sys.argv[1:]
    }
    with threadpool_limits(1):
        for name, make in (files or models).items():
            try:
                report(name, make)
            except osn.InvalidInputError as error:
                print(f"{name}: refused, as {error}")


if __name__ == "__main__":
    main()
