"""Inversion for the initial field of a swirling flow: accuracy, convergence, time and memory."""

import sys
import time

import numpy as np
import skfem
from common import isolated, reply, verdict
from scipy.linalg import expm

import optisense as osn

TIMES = np.linspace(0.5, 2.0, 4)
NOISE = 1e-3
PRIOR = osn.Matern(length=0.3, std=1.0)
GRID = np.linspace(0.05, 0.95, 10)
POINTS = np.array([(x, y) for x in GRID for y in GRID])
LAYOUT = [11, 15, 18, 41, 44, 58, 72, 81, 85, 88]


def swirl(x: np.ndarray) -> list[np.ndarray]:
    across, along = np.pi * x
    return [-np.sin(across) * np.cos(along), np.cos(across) * np.sin(along)]


def problem(side: int, points: np.ndarray | None) -> osn.Problem:
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side)] * 2)
    system = osn.AdvectionDiffusion(mesh, 0.003, velocity=swirl, boundary={}, horizon=2.0)
    sensors = osn.PointSensors(points, noise_variance=NOISE, times=TIMES)
    return osn.Problem(system, sensors, osn.PosteriorVariance(), 10, prior=PRIOR)


def dense_value(task: osn.Problem) -> float:
    """The mean posterior variance of `LAYOUT`, by matrix exponentials and a dense covariance."""
    system = task.system
    P = task.model.prior.times(np.eye(len(system.positions)))
    step = expm(TIMES[0] * np.linalg.solve(system.E.toarray(), system.A.toarray()))
    rows = [system.interpolation_matrix(POINTS[LAYOUT]).toarray()]
    for _ in TIMES:
        rows.append(rows[-1] @ step)
    Z = np.vstack(rows[1:])
    posterior = P - P @ Z.T @ np.linalg.solve(Z @ P @ Z.T + NOISE * np.eye(len(Z)), Z @ P)
    return float(np.average(posterior.diagonal(), weights=system.site_areas()))


def measure(side: int, candidates: str) -> None:
    start, cpu = time.perf_counter(), time.process_time()
    task = problem(side, POINTS if candidates == "points" else None)
    design = osn.Greedy().select(task)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    fixed = task.values([LAYOUT])[0] if candidates == "points" else design.value
    reply(seconds=seconds, cpu=cpu, value=design.value, fixed=float(fixed))
    alone = task.replace(sensors=osn.PointSensors(design.positions, NOISE, times=TIMES))
    assert abs(alone.values([range(10)])[0] / design.value - 1) < 0.01


def main() -> None:
    small = problem(33, POINTS)
    error = abs(small.values([LAYOUT])[0] / dense_value(small) - 1)
    print(f"1,089 nodes: {error:.1e} from dense algebra ({verdict(error < 0.01)})")
    for side in (33, 65, 129):
        print(
            f"{side**2:,} nodes: a fixed layout has {problem(side, POINTS).values([LAYOUT])[0]:.5f}"
        )
    run = isolated(__file__, 142, "nodes")
    print(f"20,164 nodes, all candidates: {run} ({verdict(run['seconds'] < 75)})")
    run = isolated(__file__, 317, "points")
    print(f"100,489 nodes, 100 candidates: {run} ({verdict(run['gigabytes'] < 4)})")


if __name__ == "__main__":
    measure(int(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
