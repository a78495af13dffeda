"""The two plate examples from mesh to design, and scanning beside CVXPY and on large meshes."""

import sys
import time
import warnings

import numpy as np
from common import isolated, reply, timed, verdict
from reference import check_value, fisher, require, score, sensitivities

import optisense as osn

RESOLUTIONS = 95, 190, 380
TOLERANCE = 1e-4  # the reference takes differences of whole solutions
CRITERIA = [osn.DOptimality(), osn.AOptimality(), osn.EOptimality(), osn.MVOptimality()]


def scanning(stages: int) -> osn.SensorModel:
    return osn.ScanningSensors(osn.CellSensors(4.3), stages)


def cell_caps(plate: osn.HeatPlate) -> np.ndarray:
    (ax, bx), (ay, by) = np.diff(plate.mesh.p[:, plate.mesh.t], axis=1)
    areas = np.abs(ax * by - ay * bx)
    return 4.3 * areas / areas.sum()


def cell_matrices(plate: osn.HeatPlate, stages: int) -> np.ndarray:
    """The information at each cell's centre in each stage, shaped ``(stages, cells, 3, 3)``."""
    g, length = sensitivities(plate), (len(plate.times) - 1) // stages
    spans = [slice(stage * length, (stage + 1) * length + 1) for stage in range(stages)]
    return np.array(
        [fisher(g[span][:, plate.mesh.t].mean(axis=1), plate.times[span]) for span in spans]
    )


def check_density(design: osn.Design, plate: osn.HeatPlate, stages: int) -> None:
    """The design is feasible, rightly scored, and optimal by the equivalence theorem."""
    matrices, caps = cell_matrices(plate, stages), cell_caps(plate)
    weights = np.zeros(matrices.shape[:2])
    weights[design.stages, design.indices] = design.weights
    feasible = (
        (weights >= 0).all()
        and (weights <= caps + 1e-12).all()
        and np.allclose(weights.sum(axis=1), 1)
    )
    require(feasible, "the weights keep to their caps and sum to 1")
    M = np.einsum("kn,knij->ij", weights, matrices)
    check_value(design, score("DOptimality", M), TOLERANCE)
    # The largest trace(M^-1 X) of a feasible X, which fills the most sensitive cells first.
    upper_bound = 0.0
    for sensitivity in np.einsum("ij,knij->kn", np.linalg.inv(M), matrices):
        order = np.argsort(-sensitivity)
        upper_bound += np.diff(np.cumsum(caps[order]).clip(max=1), prepend=0) @ sensitivity[order]
    efficiency = len(M) / upper_bound
    require(efficiency >= 0.999, f"the design is optimal; only {efficiency:.4f} is proven")


def plain_scanning(caps: np.ndarray, matrices: np.ndarray, **options: object) -> float:
    """The optimum by CVXPY on all cells, whitened by the even design, in shares of the caps."""
    import cvxpy

    fill = cvxpy.Variable((5, len(caps)))
    chol = np.linalg.cholesky(5 * matrices.mean(axis=0))
    white = np.linalg.inv(chol)
    scaled = (white @ matrices @ white.T).reshape(-1, 9) * np.tile(caps, 5)[:, None]
    M = cvxpy.reshape(scaled.T @ cvxpy.vec(fill, order="C"), (3, 3), order="C")
    model = cvxpy.Problem(
        cvxpy.Minimize(-cvxpy.log_det(M)), [fill >= 0, fill <= 1, fill @ caps == 1]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.solve(**options) - 2 * np.log(chol.diagonal()).sum()


def main() -> None:
    import cvxpy

    holed = osn.examples.holed_plate()
    nodes = fisher(sensitivities(holed), holed.times)
    for selector in osn.Exchange(), osn.Auto():
        for criterion in CRITERIA:
            seconds, design = timed(
                lambda c=criterion, s=selector: osn.select(
                    osn.examples.holed_plate(), 150, criterion=c, selector=s
                )
            )
            check_value(design, score(criterion.name, nodes[design.indices].sum(axis=0)), TOLERANCE)
            print(
                f"holed plate, {selector.name}, {criterion.name}: "
                f"{seconds:.2f} s ({verdict(seconds <= 2)}), "
                f"efficiency {design.efficiency:.4f}"
            )
    for stages in 1, 5:
        seconds, design = timed(
            lambda k=stages: osn.select(osn.examples.t_plate(), sensors=scanning(k))
        )
        check_density(design, osn.examples.t_plate(), stages)
        print(
            f"T plate, {stages} stages: {seconds:.2f} s ({verdict(seconds <= 2)}), "
            f"det {np.exp(-design.value):.2f}"
        )

    problem = osn.Problem(osn.examples.t_plate(), scanning(5))
    caps, matrices = cell_caps(problem.system), cell_matrices(problem.system, 5).reshape(-1, 3, 3)
    ours, design = timed(lambda: osn.SimplicialDecomposition().select(problem), 9)
    paper, slower = timed(
        lambda: osn.SimplicialDecomposition("multiplicative", blockwise=True).select(problem)
    )
    for each in design, slower:
        check_density(each, problem.system, 5)
    print(
        f"5-stage optimisation: {ours:.3f} s, value {design.value:.5f}; "
        f"with the paper's steps {paper:.3f} s"
    )
    for options in (
        {"solver": "CLARABEL"},
        {"solver": "CLARABEL", "max_step_fraction": 0.9},
        {"solver": "SCS"},
    ):
        try:
            plain, optimum = timed(
                lambda options=options: plain_scanning(caps, matrices, **options)
            )
        except cvxpy.SolverError:
            print(f"  {options} failed")
        else:
            require(
                abs(optimum - design.value) <= 1e-2,
                f"{options} finds {design.value}; it gives {optimum}",
            )
            print(
                f"  {options} {plain:.2f} s, optimum {optimum:.5f}: "
                f"{plain / ours:.0f}x ({verdict(plain >= 20 * ours)})"
            )

    for resolution in RESOLUTIONS:
        run = isolated(__file__, resolution)
        print(
            f"10 stages, {run['nodes']:,} nodes: {run['seconds']:.1f} s, "
            f"{1e3 * run['seconds'] / run['nodes']:.2f} ms per node, "
            f"{run['gigabytes']:.2f} GB ({verdict(run['gigabytes'] < 2)}), "
            f"efficiency {run['efficiency']:.6f}"
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        start = time.perf_counter()
        plate = osn.examples.t_plate(int(sys.argv[1]))
        density = osn.select(plate, sensors=scanning(10))
        reply(
            seconds=time.perf_counter() - start,
            nodes=len(plate.positions),
            efficiency=density.efficiency,
        )
        check_density(density, plate, 10)
    else:
        main()
