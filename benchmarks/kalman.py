"""Exact Kalman greedy on OSTIA, against a SciPy Riccati solve per candidate and step."""

import numpy as np
from common import field, timed, verdict
from scipy.linalg import solve_discrete_are
from threadpoolctl import threadpool_limits

import optisense as osn

SENSORS = 10


def main() -> None:
    model = osn.PODROM(field("ostia_monthly"), 10)
    A, C, B = model.A, model.C, model.B
    sample, Q = C[:: len(C) // 200][:200], B @ B.T
    with threadpool_limits(1):  # the faster setting at this size
        seconds, _ = timed(
            lambda: [solve_discrete_are(A.T, np.vstack([sample[:4], c]).T, Q, np.eye(5)) for c in sample]
        )
    plain = seconds / len(sample) * len(C) * SENSORS

    def run(selector: osn.Selector) -> tuple[float, osn.Design]:
        criterion = osn.KalmanTrace()
        return timed(lambda: osn.select(osn.LTISystem(A, C, B, dt=1), SENSORS, criterion=criterion, selector=selector))

    (greedy, design), (auto, best) = run(osn.Greedy()), run(osn.Auto())
    print(
        f"plain loop {plain:.1f} s; Greedy {greedy:.3f} s, trace {design.value:.2f}, {plain / greedy:.0f}x "
        f"(floor 30x {verdict(plain >= 30 * greedy)}, goal 300x {verdict(plain >= 300 * greedy)})"
    )
    print(f"Auto {auto:.3f} s, trace {best.value:.2f}, efficiency {best.efficiency:.4f}")


if __name__ == "__main__":
    main()
