"""The two plate examples from mesh to design, scanning beside CVXPY, and scanning on large meshes."""

import sys
import time
import warnings

import numpy as np
from common import isolated, reply, timed, verdict

import optisense as osn

RESOLUTIONS = 95, 190, 380
CRITERIA = [osn.DOptimality(), osn.AOptimality(), osn.EOptimality(), osn.MVOptimality()]


def scanning(stages: int) -> osn.SensorModel:
    return osn.ScanningSensors(osn.CellSensors(4.3), stages)


def plain_scanning(problem: osn.Problem, matrices: np.ndarray, **options: object) -> float:
    """The optimum by CVXPY on all cells, whitened by the even design and with the weights scaled by their caps."""
    import cvxpy

    mesh = problem.system.mesh
    (ax, bx), (ay, by) = np.diff(mesh.p[:, mesh.t], axis=1)
    caps = 4.3 * np.abs(ax * by - ay * bx) / np.abs(ax * by - ay * bx).sum()
    fill = cvxpy.Variable((5, len(caps)))
    root = np.linalg.cholesky(5 * matrices.mean(axis=0))
    white = np.linalg.inv(root)
    scaled = (white @ matrices @ white.T).reshape(-1, 9) * np.tile(caps, 5)[:, None]
    M = cvxpy.reshape(scaled.T @ cvxpy.vec(fill, order="C"), (3, 3), order="C")
    model = cvxpy.Problem(cvxpy.Minimize(-cvxpy.log_det(M)), [fill >= 0, fill <= 1, fill @ caps == 1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.solve(**options) - 2 * np.log(root.diagonal()).sum()


def main() -> None:
    import cvxpy

    for selector in osn.Exchange(), osn.Auto():
        for criterion in CRITERIA:
            seconds, design = timed(
                lambda c=criterion, s=selector: osn.select(osn.examples.holed_plate(), 150, criterion=c, selector=s)
            )
            print(
                f"holed plate, {selector.name}, {criterion.name}: {seconds:.2f} s ({verdict(seconds <= 2)}), "
                f"efficiency {design.efficiency:.4f}"
            )
    for stages in 1, 5:
        seconds, design = timed(lambda k=stages: osn.select(osn.examples.t_plate(), sensors=scanning(k)))
        print(f"T plate, {stages} stages: {seconds:.2f} s ({verdict(seconds <= 2)}), det {np.exp(-design.value):.2f}")

    problem = osn.Problem(osn.examples.t_plate(), scanning(5))
    factors = problem.sensors.factors(problem.system, "parameters")
    matrices = factors.transpose(0, 2, 1) @ factors
    ours, design = timed(lambda: osn.SimplicialDecomposition().select(problem), 9)
    paper, _ = timed(lambda: osn.SimplicialDecomposition("multiplicative", blockwise=True).select(problem))
    print(f"5-stage optimisation: {ours:.3f} s, value {design.value:.5f}; with the paper's steps {paper:.3f} s")
    for options in {"solver": "CLARABEL"}, {"solver": "CLARABEL", "max_step_fraction": 0.9}, {"solver": "SCS"}:
        try:
            plain, optimum = timed(lambda options=options: plain_scanning(problem, matrices, **options))
        except cvxpy.SolverError:
            print(f"  {options} failed")
        else:
            print(
                f"  {options} {plain:.2f} s, optimum {optimum:.5f}: {plain / ours:.0f}x ({verdict(plain >= 20 * ours)})"
            )

    for resolution in RESOLUTIONS:
        run = isolated(__file__, resolution)
        print(
            f"10 stages, {run['nodes']:,} nodes: {run['seconds']:.1f} s, {1e3 * run['seconds'] / run['nodes']:.2f} ms "
            f"per node, {run['gigabytes']:.2f} GB ({verdict(run['gigabytes'] < 2)}), efficiency {run['efficiency']:.6f}"
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        start = time.perf_counter()
        plate = osn.examples.t_plate(int(sys.argv[1]))
        efficiency = osn.select(plate, sensors=scanning(10)).efficiency
        reply(seconds=time.perf_counter() - start, nodes=len(plate.positions), efficiency=efficiency)
    else:
        main()
