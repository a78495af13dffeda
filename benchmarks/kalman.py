"""Exact Kalman greedy with accurate sensors, against a loop of SciPy Riccati solves.

OSTIA's models are in discrete time. A heat plate and a membrane are in continuous time.
"""

import time
from functools import partial

import numpy as np
import skfem
from common import field, timed, verdict
from reference import check_greedy, check_value, kalman_trace, require, spread
from scipy import sparse
from scipy.linalg import solve_continuous_are
from threadpoolctl import threadpool_limits

import optisense as osn

SENSORS, NOISE, STATES = 10, 0.01, (10, 30)
SAMPLE = 100  # candidates per step on which SciPy is timed


def doubled_traces(A: np.ndarray, Q: np.ndarray, M: np.ndarray) -> np.ndarray:
    """`kalman_trace` for a batch of information matrices, fast enough to try every candidate.

    After Anderson, "Second-order convergent algorithms for the steady-state Riccati equation",
    International Journal of Control.
    """
    F, G, P, unit = A.T[None], M, Q[None], np.eye(len(A))
    while np.abs(F).max() > 1e-6:  # what is left of P is of the order of F squared
        W, back = np.linalg.inv(unit + G @ P), F.transpose(0, 2, 1)
        moved = W @ F
        F, G, P = F @ moved, G + F @ W @ G @ back, P + back @ P @ moved
    return np.trace(np.linalg.solve(unit + P @ M, P), axis1=1, axis2=2)


def plain_greedy(design: osn.Design, A: np.ndarray, Q: np.ndarray, C: np.ndarray) -> float:
    """Check each step against every candidate; return SciPy's seconds, scaled up from a sample."""
    seconds = []

    def values(chosen: list[int], rows: np.ndarray) -> np.ndarray:
        present, blocks = C[chosen].T @ C[chosen], np.array_split(C[rows], -(-len(rows) // 64))
        found = np.concatenate(
            [doubled_traces(A, Q, (present + c[:, :, None] * c[:, None]) / NOISE) for c in blocks]
        )
        sample, start = spread(len(rows), SAMPLE), time.perf_counter()
        expected = [kalman_trace(A, Q, C[[*chosen, row]], NOISE) for row in rows[sample]]
        seconds.append((time.perf_counter() - start) * len(rows) / len(sample))
        require(
            np.allclose(found[sample], expected, rtol=1e-7, atol=0),
            "the doubling agrees with SciPy",
        )
        return found

    with threadpool_limits(1):  # the faster setting at these sizes
        check_greedy(design, np.arange(len(C)), values, 1e-7 * design.value)
    require(len(seconds) == SENSORS, "every step of Greedy has a finite trace")
    return sum(seconds)


def compare(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
    def run(selector: osn.Selector) -> tuple[float, osn.Design]:
        options = {
            "sensors": osn.PointSensors(noise_variance=NOISE),
            "criterion": osn.KalmanTrace(),
        }
        seconds, design = timed(
            lambda: osn.select(osn.LTISystem(A, C, B, dt=1), SENSORS, selector=selector, **options)
        )
        check_value(design, kalman_trace(A, B @ B.T, C[design.indices], NOISE))
        return seconds, design

    run(osn.Greedy())  # the first use loads compiled code
    (greedy, design), (auto, best) = run(osn.Greedy()), run(osn.Auto())
    plain = plain_greedy(design, A, B @ B.T, C)
    print(
        f"{len(A)} states: SciPy loop {plain:.1f} s; Greedy {greedy:.3f} s, "
        f"trace {design.value:.2f}, "
        f"{plain / greedy:.0f}x (floor 250x {verdict(plain >= 250 * greedy)}, "
        f"goal 1,000x {verdict(plain >= 1000 * greedy)}); "
        f"Auto {auto:.3f} s (floor 5 s {verdict(auto <= 5)}, goal 1 s {verdict(auto <= 1)}), "
        f"trace {best.value:.2f}, efficiency {best.efficiency:.4f}"
    )


def plate() -> osn.LTISystem:
    """Twelve heat sources on 3,969 free nodes, as a model of order 50."""
    centres = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
    sources = [
        lambda x, a=a, b=b: 10 * np.exp(-60 * ((x[0] - a) ** 2 + (x[1] - b) ** 2))
        for a, b in centres
    ]
    return osn.HeatPlate(skfem.MeshTri().refined(6), 0.1, disturbance=sources).reduced(50)


def membrane() -> osn.LTISystem:
    """The 20 lowest modes of 2,000 masses, with 2% damping, six forces and velocity sensors."""
    chains = (sparse.diags([-1e3, 2e3, -1e3], [-1, 0, 1], shape=(n, n)) for n in (50, 40))
    forces = np.random.default_rng(0).standard_normal((2000, 6))
    M, K = sparse.identity(2000), sparse.kronsum(*chains)
    return osn.SecondOrderSystem(M, K, 0.02, forces, "velocity", modes=20)


def compare_continuous(name: str, system: osn.LTISystem, noise: float) -> None:
    """Five sensors. Each greedy step is checked against the candidates that SciPy is timed on."""
    A, B, C = system.A, system.B, system.C
    model, sensors = osn.LTISystem(A, C, B), osn.PointSensors(noise_variance=noise)
    select = partial(osn.select, model, 5, sensors=sensors, criterion=osn.KalmanTrace())
    (greedy, design), (auto, best) = (
        timed(partial(select, selector=selector)) for selector in (osn.Greedy(), osn.Auto())
    )

    def trace(rows: list[int]) -> float:
        return float(
            solve_continuous_are(A.T, C[rows].T, B @ B.T, noise * np.eye(len(rows))).trace()
        )

    with threadpool_limits(1):
        check_value(best, trace(best.indices.tolist()), 1e-6)
        order, start = design.indices.tolist(), time.perf_counter()
        for step, row in enumerate(order):
            rivals = [trace([*order[:step], other]) for other in spread(len(C), SAMPLE)]
            require(trace([*order[:step], row]) <= min(rivals) * (1 + 1e-6), "no rival is better")
        plain = (time.perf_counter() - start) * len(C) / (SAMPLE + 1)
    print(
        f"{name}, noise variance {noise:g}: SciPy loop {plain:.0f} s; Greedy {greedy:.2f} s, "
        f"{plain / greedy:.0f}x; Auto {auto:.1f} s, efficiency {best.efficiency:.3f}",
        flush=True,
    )


def main() -> None:
    print(
        f"OSTIA, {SENSORS} sensors, noise variance {NOISE}; "
        f"SciPy is timed on {SAMPLE} candidates a step and scaled"
    )
    for states in STATES:
        model = osn.PODROM(field("ostia_monthly"), states)
        compare(model.A, model.B, model.C)
    for name, system in ("plate", plate()), ("membrane", membrane()):
        for noise in 1e-2, 1e-4:
            compare_continuous(name, system, noise)


if __name__ == "__main__":
    main()
