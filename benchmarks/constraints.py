"""Branch and bound, how often Auto finds the proven optimum, and the cost of constraints."""

import itertools
import math
import sys
from collections.abc import Callable

import numpy as np
from common import timed, verdict
from reference import check_gramian, check_value, require, score

import optisense as osn

CRITERIA = [osn.DOptimality(), osn.AOptimality(), osn.EOptimality(), osn.MVOptimality()]
ENUMERABLE = 200_000  # subsets

Rule = Callable[[np.ndarray], np.ndarray]  # which subsets of a batch are feasible


def gaussian(count: int, size: int, seed: int = 0) -> osn.System:
    return osn.Regression(np.random.default_rng(seed).standard_normal((count, size)))


def unconstrained(sets: np.ndarray) -> np.ndarray:
    return np.ones(len(sets), bool)


def apart(places: np.ndarray, distance: float) -> np.ndarray:
    """Whether all sensors of a layout are this far apart, for one layout or a batch."""
    i, j = np.triu_indices(places.shape[-2], 1)
    return np.linalg.norm(places[..., i, :] - places[..., j, :], axis=-1).min(axis=-1) >= distance


def rivals(chosen: np.ndarray, count: int) -> np.ndarray:
    """All subsets of this size if they are few, or else all within two swaps of `chosen`."""
    if math.comb(count, len(chosen)) <= ENUMERABLE:
        return np.array(list(itertools.combinations(range(count), len(chosen))))
    # A pair may bring back what was taken out, so single swaps and `chosen` itself are among these.
    kept = np.array(list(itertools.combinations(chosen, len(chosen) - 2)))
    pairs = np.transpose(np.triu_indices(count, 1))
    sets = np.sort(np.hstack([np.repeat(kept, len(pairs), axis=0), np.tile(pairs, (len(kept), 1))]))
    return sets[np.diff(sets).all(axis=1)]


def checked(design: osn.Design, allowed: Rule = unconstrained, proof: bool = True) -> osn.Design:
    """`design`, checked to be feasible and rightly scored. No rival may undercut a `proof`."""
    F = design.problem.system.F

    def values(sets: np.ndarray) -> np.ndarray:
        return score(design.criterion, F[sets].transpose(0, 2, 1) @ F[sets])

    require(allowed(design.indices[None])[0], f"the design of {design.selector} is feasible")
    check_value(design, values(design.indices[None])[0])
    if proof:
        sets = rivals(design.indices, len(F))
        parts = np.array_split(sets, -(-len(sets) // 20_000))
        best = min(values(part[allowed(part)]).min(initial=np.inf) for part in parts)
        require(
            design.bound <= best + 1e-8 * abs(best),
            f"the bound {design.bound} holds; a layout scores {best}",
        )
    return design


def proofs() -> None:
    for criterion in CRITERIA[:2]:  # small enough to try every subset
        checked(osn.select(gaussian(22, 5), 7, criterion=criterion, selector=osn.BranchAndBound()))
    runs = [
        checked(osn.select(gaussian(60, 6, seed), 9, selector=osn.BranchAndBound()))
        for seed in range(5)
    ]
    worst = max(design.seconds for design in runs)
    print(
        f"D, 9 of 60 x 6, five seeds: {', '.join(f'{design.seconds:.2f}' for design in runs)} s "
        f"({verdict(worst < 10 and all(design.status == 'optimal' for design in runs))})"
    )
    for (sensors, count, size), criterion in itertools.product(
        [(12, 80, 8), (15, 100, 10)], CRITERIA[:2]
    ):
        design = osn.select(
            gaussian(count, size), sensors, criterion=criterion, selector=osn.BranchAndBound(120)
        )
        checked(design)
        print(
            f"{criterion.name}, {sensors} of {count} x {size}: {design.seconds:.1f} s, "
            f"gap {1 - design.efficiency:.2%}"
        )


def rules_of_hits(prices: np.ndarray, places: np.ndarray) -> Rule:
    def allowed(sets: np.ndarray) -> np.ndarray:
        affordable = prices[sets].sum(axis=1) <= 1.9 * sets.shape[1]
        return affordable & apart(places[sets], 0.12) & np.isin((sets < 8).sum(axis=1), (1, 2))

    return allowed


def hits() -> None:
    """Problems too large to enumerate, under all four criteria; half of them have constraints."""
    found = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        count, size = int(rng.integers(24, 36)), int(rng.integers(3, 6))
        sensors = size + int(rng.integers(2, 4))
        system = osn.Regression(rng.standard_normal((count, size)), rng.random((count, 2)))
        constraints = [
            osn.Budget(1.9 * sensors),
            osn.MinDistance(0.12),
            osn.RegionLimit(range(8), 1, 2),
        ] * (seed % 2)
        prices = rng.uniform(1, 3, count)
        priced = osn.PointSensors(price=prices)
        problem = osn.Problem(
            system, priced, CRITERIA[seed // 2 % 4], sensors, constraints=constraints
        )
        allowed = rules_of_hits(prices, system.positions) if constraints else unconstrained
        auto = checked(osn.Auto().select(problem), allowed, proof=False)
        proof = checked(osn.BranchAndBound(None).select(problem), allowed)
        found.append(auto.value <= proof.value + 1e-9 * abs(proof.value))
    print(
        f"Auto finds the proven optimum in {sum(found)} of 100 ({verdict(sum(found) >= 95)}): "
        f"{sum(found[::2])} of 50 without constraints, {sum(found[1::2])} of 50 with"
    )


def overhead() -> None:
    rng, model = np.random.default_rng(0), osn.RandomLTI(10, 44_219)
    places, prices = rng.random((44_219, 2)), rng.uniform(1, 3, 44_219)
    sensors = osn.PointSensors(price=prices)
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
                osn.LTISystem(model.A, model.C, dt=1, positions=places),
                10,
                sensors=sensors,
                constraints=rules,
            )
        )

    (free, plain), (bound, design) = run([]), run(constraints)
    for each in plain, design:
        check_gramian(each, model.A, model.C)
    x, y = places[design.indices].T
    require(
        prices[design.indices].sum() <= 15 and places[:, 0].argmin() in design.indices,
        "Budget and Require hold",
    )
    require(
        x.max() <= 0.8 and (y < 0.2).sum() >= 3 and apart(np.c_[x, y], 0.1),
        "the rules about places hold",
    )
    print(
        f"Auto on 44,219 x 10: {free:.3f} s free, {bound:.3f} s with all five kinds of constraint, "
        f"{bound / free:.1f}x ({verdict(bound <= 5 * free)}), efficiency {design.efficiency:.3f}"
    )


if __name__ == "__main__":
    for part in proofs, hits, overhead:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
