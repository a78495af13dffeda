"""Gramian selection against plain SciPy and CVXPY. Our times start from the matrices A and C."""

import sys
import warnings

import numpy as np
from common import field_matrices, isolated, reply, timed, verdict
from reference import check_gramian, gramian_roots, require
from scipy.linalg import solve_discrete_lyapunov
from threadpoolctl import threadpool_limits

import optisense as osn

SENSORS = 10
# With 60 states, each greedy step is checked against so many candidates; otherwise against all.
RIVALS = 1000


def ours(
    A: np.ndarray, C: np.ndarray, selector: osn.Selector, sensors: int = SENSORS
) -> tuple[float, osn.Design]:
    """The time and the design, once that has passed its check."""
    seconds, design = timed(
        lambda: osn.select(osn.LTISystem(A, C, dt=1), sensors, selector=selector), repeats=9
    )
    rivals = len(C) if len(A) < 60 else RIVALS
    with threadpool_limits(1):
        check_gramian(design, A, C, rivals if isinstance(selector, osn.Greedy) else 0)
    return seconds, design


def plain_greedy_seconds(A: np.ndarray, C: np.ndarray) -> float:
    """A Lyapunov solve and a determinant per candidate and step, scaled up from 200 candidates.

    BLAS is held to one thread, which is the faster setting at these sizes.
    """
    chosen = C[:5].T @ C[:5]
    sample = C[:: len(C) // 200][:200]
    with threadpool_limits(1):
        seconds, _ = timed(
            lambda: [
                np.linalg.slogdet(solve_discrete_lyapunov(A.T, chosen + np.outer(c, c)))
                for c in sample
            ]
        )
    return seconds / len(sample) * len(C) * SENSORS


def plain_relaxation(factors: np.ndarray) -> float:
    """The relaxed optimum by CVXPY and Clarabel on all candidates, whitened to converge."""
    import cvxpy

    matrices = factors.transpose(0, 2, 1) @ factors
    chol = np.linalg.cholesky(SENSORS * matrices.mean(axis=0))
    white = np.linalg.inv(chol)
    flat = (white @ matrices @ white.T).reshape(len(factors), -1)
    w = cvxpy.Variable(len(factors))
    M = cvxpy.reshape(flat.T @ w, chol.shape, order="C")
    model = cvxpy.Problem(
        cvxpy.Minimize(-cvxpy.log_det(M)), [w >= 0, w <= 1, cvxpy.sum(w) == SENSORS]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whitened = model.solve(solver="CLARABEL", max_step_fraction=0.9)
    return whitened - 2 * np.log(chol.diagonal()).sum()


def main() -> None:
    import cvxpy  # noqa: F401, so that the import is not timed

    models = {
        f"OSTIA, {rank} states": field_matrices("ostia_monthly", rank) for rank in (10, 20, 30)
    }
    for rank in 10, 60:
        system = osn.RandomLTI(rank, 44_219)
        models[f"random 44,219 x {rank}"] = system.A, system.C
    for (name, (A, C)), required in zip(models.items(), (500, 500, 500, 500, 100)):
        plain = plain_greedy_seconds(A, C)
        greedy, _ = ours(A, C, osn.Greedy())
        auto, _ = ours(A, C, osn.Auto())
        print(
            f"{name}: plain loop {plain:.1f} s; Greedy {greedy:.4f} s, {plain / greedy:.0f}x "
            f"(floor {required}x {verdict(plain / greedy >= required)}, "
            f"goal 1000x {verdict(plain / greedy >= 1000)}); "
            f"Auto {auto:.3f} s, {auto / greedy:.1f}x Greedy ({verdict(auto <= 10 * greedy)})"
        )
    for name, required in ("OSTIA, 10 states", 30), ("OSTIA, 20 states", 100):
        A, C = models[name]
        newton, design = ours(A, C, osn.Newton())
        factors = gramian_roots(A, C[:, None])
        plain, optimum = timed(lambda factors=factors: plain_relaxation(factors))
        require(
            abs(design.bound - optimum) <= 1e-3,
            f"Newton's bound {design.bound} is the relaxed optimum {optimum}",
        )
        print(
            f"{name}: Clarabel {plain:.2f} s, optimum {optimum:.4f}; Newton {newton:.4f} s, "
            f"bound {design.bound:.4f}; "
            f"{plain / newton:.0f}x (floor {required}x {verdict(plain / newton >= required)})"
        )
    singular = field_matrices("A1B_north_america", 60)
    greedy, first = ours(*singular, osn.Greedy())
    auto, best = ours(*singular, osn.Auto())
    print(
        f"A1B, 60 states, where single sensors are numerically singular: Greedy {greedy:.2f} s, "
        f"log det {-first.value:.2f}; "
        f"Auto {auto:.2f} s, log det {-best.value:.2f}, bound {-best.bound:.2f}"
    )
    small, large = (isolated(__file__, count) for count in (100_000, 1_000_000))
    ratio = large["seconds"] / small["seconds"]
    print(
        f"Auto, 20 states and 20 sensors: 100,000 candidates {small['seconds']:.2f} s; 1,000,000 "
        f"{large['seconds']:.2f} s, {ratio:.1f}x ({verdict(ratio <= 15)}), "
        f"{large['gigabytes']:.2f} GB ({verdict(large['gigabytes'] < 2)})"
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        large_system = osn.RandomLTI(20, int(sys.argv[1]))
        osn.select(osn.RandomLTI(4, 100), 3)  # so that imports are not timed
        reply(seconds=ours(large_system.A, large_system.C, osn.Auto(), 20)[0])
    else:
        main()
