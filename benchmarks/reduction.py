"""Time and peak memory of choosing five sensors on a mesh of 20,000 nodes, reduction included."""

import sys
import time

import numpy as np
import skfem
from common import isolated, reply
from reference import check_value
from scipy.linalg import eigh, solve_continuous_are
from scipy.sparse.linalg import splu

import optisense as osn

SIDE, NOISE = 142, 1e-4
CRITERIA = {"Kalman": osn.KalmanTrace(), "D": osn.DOptimality()}


def modes(plate: osn.HeatPlate, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The plate's poles and L2-orthonormal modes on a large rational Krylov space of `starts`."""
    space = np.empty((len(starts), 0))
    for shift in np.logspace(0, 5, 8):
        solve, block = splu((shift * plate.E - plate.A).tocsc()).solve, starts
        for _ in range(4):
            space = np.linalg.qr(np.hstack([space, solve(block)]))[0]
            block = plate.E @ space[:, -starts.shape[1] :]
    poles, vectors = eigh(space.T @ (plate.A @ space), space.T @ (plate.E @ space))
    return poles, space @ vectors


def full_trace(plate: osn.HeatPlate, indices: np.ndarray) -> float:
    """The Kalman trace of the full model with these sensors."""
    poles, V = modes(plate, plate.B.toarray())
    B, C = V.T @ plate.B.toarray(), (plate.C @ V)[indices]
    return float(solve_continuous_are(np.diag(poles), C.T, B @ B.T, NOISE * np.eye(len(C))).trace())


def full_logdet(plate: osn.HeatPlate, indices: np.ndarray) -> float:
    """Minus the log determinant of the full Gramian, on the reduction's initial states."""
    poles, V = modes(plate, plate.C[indices].toarray().T)
    C, starts = (plate.C @ V)[indices], V.T @ (plate.E @ plate.reduced(purpose="gramian").basis)
    rates = poles + poles[:, None]
    gramian = C.T @ C * np.expm1(rates * plate.horizon) / rates / NOISE
    return -float(np.linalg.slogdet(starts.T @ gramian @ starts)[1])


def run(criterion: str, selector: str) -> None:
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, SIDE), np.linspace(0, 1, SIDE))
    start = time.perf_counter()
    plate = osn.HeatPlate(
        mesh, 0.1, disturbance=lambda x: np.exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2))
    )
    problem = osn.Problem(plate, osn.PointSensors(noise_variance=NOISE), CRITERIA[criterion], 5)
    ready = time.perf_counter()
    design = getattr(osn, selector)().select(problem)
    reply(
        setup=ready - start,
        search=time.perf_counter() - ready,
        efficiency=design.efficiency,
        **design.reduction,
    )
    check_value(
        design, (full_trace if criterion == "Kalman" else full_logdet)(plate, design.indices), 1e-4
    )


def main() -> None:
    print(f"{SIDE**2} nodes")
    for criterion in CRITERIA:
        figures = isolated(__file__, criterion, "Auto")
        print(
            "{:6}  order {order} of {full_order}, error {error:.1e}; "
            "assembly and reduction {setup:.1f} s, "
            "search {search:.1f} s, peak {gigabytes:.2f} GB, efficiency {efficiency:.4f}".format(
                criterion, **figures
            )
        )


if __name__ == "__main__":
    run(*sys.argv[1:]) if sys.argv[1:] else main()
