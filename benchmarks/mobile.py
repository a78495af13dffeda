"""The example of Tricaud et al. from mesh to paths, beside their multi-start local search."""

import time

import numpy as np
import skfem
from common import timed, verdict
from reference import check_value, fisher, require, score, sensitivities

import optisense as osn
from optisense.sensors.mobile.motion import Path, sensitivity_merit

SPEED, ROUNDS, STARTS = 0.7, 4, 200


def ours(count: int | None) -> osn.Design:
    return osn.select(osn.examples.moving_source(), count, sensors=osn.MobileSensors(SPEED))


def check_paths(design: osn.Design) -> None:
    """The paths keep to the plate and the speed limit, and have the reported value."""
    plate, paths = design.problem.system, design.trajectories
    speeds = (
        np.abs(np.diff(paths, axis=1)) / np.diff(design.times)[:, None]
    )  # each component has the limit
    require(
        speeds.max() <= SPEED * (1 + 1e-6) and np.abs(paths - 0.5).max() <= 0.5 + 1e-9,
        "the paths are feasible",
    )
    require(
        design.weights.min() >= 0 and np.isclose(design.weights.sum(), 1), "the weights sum to 1"
    )
    g, basis, M = (
        sensitivities(plate),
        skfem.Basis(plate.mesh, skfem.ElementTriP1()),
        np.zeros((3, 3)),
    )
    for path, weight in zip(paths, design.weights):
        places = np.array([np.interp(plate.times, design.times, axis) for axis in path.T]).clip(
            0, 1
        )
        readings = np.einsum("tn,tni->ti", basis.probes(places).toarray(), g)
        M += weight * fisher(readings[:, None], plate.times)[0]
    check_value(design, score("DOptimality", M), 1e-3)  # the two rules of quadrature differ


def local_search() -> float:
    """The paper's scheme: Fedorov steps, each the best of 200 local searches that begin at rest.

    It borrows our fast local optimiser, so it shows what the global search adds, not the paper's
    run time.
    """
    problem, rng = (
        osn.Problem(osn.examples.moving_source(), osn.MobileSensors(SPEED)),
        np.random.default_rng(0),
    )
    motion = problem.offer.motion

    def resting() -> Path:
        return Path(np.tile(rng.random(2), (len(motion.times), 1)))

    def information(path: Path) -> np.ndarray:
        factor = motion.factor(path.X)
        return factor.T @ factor

    M = np.mean([information(resting()) for _ in range(3)], axis=0)
    for _ in range(ROUNDS):
        G = np.linalg.inv(M)
        found = [
            information(motion.improved(resting(), sensitivity_merit(G), 3.0))
            for _ in range(STARTS)
        ]
        best, steps = (
            max(found, key=lambda N: np.vdot(G, N)),
            np.linspace(0, 1, 1001)[:, None, None],
        )
        mixes = (1 - steps) * M + steps * best
        M = mixes[np.linalg.slogdet(mixes)[1].argmax()]
    return float(np.linalg.slogdet(M)[1])


def main() -> None:
    fine = osn.Problem(osn.examples.moving_source(120), osn.MobileSensors(SPEED, resolution=400))
    for count, published in (None, 7.4888), (2, 7.4017), (3, 7.4959):
        seconds, design = timed(lambda count=count: ours(count), 1)
        check_paths(design)
        print(
            f"{count or 'free'} vehicles: {seconds:.1f} s ({verdict(seconds <= 10)}), "
            f"{len(design.weights)} paths, "
            f"log det {-design.value:.4f}, "
            f"on a finer grid {-fine.evaluate(design).value:.4f} (paper {published}), "
            f"efficiency {design.efficiency:.3f}; {design.certificate}"
        )
    start, logdet = time.perf_counter(), local_search()
    print(f"multi-start local search: {time.perf_counter() - start:.1f} s, log det {logdet:.4f}")


if __name__ == "__main__":
    main()
