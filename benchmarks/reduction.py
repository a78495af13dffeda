"""Time and peak memory of choosing five sensors on a mesh of 20,000 nodes, reduction included."""

import sys
import time

import numpy as np
import skfem
from common import isolated, reply

import optisense as osn

SIDE = 142
CRITERIA = {"Kalman": osn.KalmanTrace(), "D": osn.DOptimality()}


def run(criterion: str, selector: str) -> None:
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, SIDE), np.linspace(0, 1, SIDE))
    start = time.perf_counter()
    plate = osn.HeatPlate(mesh, 0.1, disturbance=lambda x: np.exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2)))
    problem = osn.Problem(plate, osn.PointSensors(noise_variance=1e-4), CRITERIA[criterion], 5)
    ready = time.perf_counter()
    design = getattr(osn, selector)().select(problem)
    reply(setup=ready - start, search=time.perf_counter() - ready, efficiency=design.efficiency, **design.reduction)


def main() -> None:
    print(f"{SIDE**2} nodes")
    for criterion in CRITERIA:
        figures = isolated(__file__, criterion, "Auto")
        print(
            "{:6}  order {order} of {full_order}, error {error:.1e}; assembly and reduction {setup:.1f} s, "
            "search {search:.1f} s, peak {gigabytes:.2f} GB, efficiency {efficiency:.4f}".format(criterion, **figures)
        )


if __name__ == "__main__":
    run(*sys.argv[1:]) if sys.argv[1:] else main()
