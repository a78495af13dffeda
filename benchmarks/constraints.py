"""Branch and bound, how often Auto finds the proven optimum, and the cost of constraints."""

import itertools
import sys

import numpy as np
from common import timed, verdict

import optisense as osn

CRITERIA = [osn.DOptimality(), osn.AOptimality(), osn.EOptimality(), osn.MVOptimality()]


def gaussian(count: int, size: int, seed: int = 0) -> osn.System:
    return osn.Regression(np.random.default_rng(seed).standard_normal((count, size)))


def proofs() -> None:
    runs = [osn.select(gaussian(60, 6, seed), 9, selector=osn.BranchAndBound()) for seed in range(5)]
    worst = max(design.seconds for design in runs)
    print(
        f"D, 9 of 60 x 6, five seeds: {', '.join(f'{design.seconds:.2f}' for design in runs)} s "
        f"({verdict(worst < 10 and all(design.status == 'optimal' for design in runs))})"
    )
    for (sensors, count, size), criterion in itertools.product([(12, 80, 8), (15, 100, 10)], CRITERIA[:2]):
        design = osn.select(gaussian(count, size), sensors, criterion=criterion, selector=osn.BranchAndBound(120))
        print(
            f"{criterion.name}, {sensors} of {count} x {size}: {design.seconds:.1f} s, gap {1 - design.efficiency:.2%}"
        )


def hits() -> None:
    """Problems too large for Auto to enumerate, under all four criteria; every second one has constraints."""
    found = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        count, size = int(rng.integers(24, 36)), int(rng.integers(3, 6))
        sensors = size + int(rng.integers(2, 4))
        system = osn.Regression(rng.standard_normal((count, size)), rng.random((count, 2)))
        constraints = [osn.Budget(1.9 * sensors), osn.MinDistance(0.12), osn.RegionLimit(range(8), 1, 2)] * (seed % 2)
        priced = osn.PointSensors(price=rng.uniform(1, 3, count))
        problem = osn.Problem(system, priced, CRITERIA[seed // 2 % 4], sensors, constraints=constraints)
        auto, proof = osn.Auto().select(problem), osn.BranchAndBound(None).select(problem)
        found.append(auto.value <= proof.value + 1e-9 * abs(proof.value))
    print(
        f"Auto finds the proven optimum in {sum(found)} of 100 ({verdict(sum(found) >= 95)}): "
        f"{sum(found[::2])} of 50 without constraints, {sum(found[1::2])} of 50 with"
    )


def overhead() -> None:
    rng, model = np.random.default_rng(0), osn.RandomLTI(10, 44_219)
    places, sensors = rng.random((44_219, 2)), osn.PointSensors(price=rng.uniform(1, 3, 44_219))
    constraints = [
        osn.Budget(15),
        osn.Require([places[:, 0].argmin()]),
        osn.Exclude(lambda x: x[0] > 0.8),
        osn.MinDistance(0.1),
        osn.RegionLimit(lambda x: x[1] < 0.2, at_least=3),
    ]

    def run(rules: list) -> tuple[float, osn.Design]:
        return timed(
            lambda: osn.select(
                osn.LTISystem(model.A, model.C, dt=1, positions=places), 10, sensors=sensors, constraints=rules
            )
        )

    (free, _), (bound, design) = run([]), run(constraints)
    print(
        f"Auto on 44,219 x 10: {free:.3f} s free, {bound:.3f} s with all five kinds of constraint, "
        f"{bound / free:.1f}x ({verdict(bound <= 5 * free)}), efficiency {design.efficiency:.3f}"
    )


if __name__ == "__main__":
    for part in proofs, hits, overhead:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
