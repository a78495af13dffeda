"""Exact designs of experiments: the best known classical ones, and proofs on random regressors.

The random instances are like those of Liang, Besancon and Pokutta's PNOD.jl. To use others, give
the path of an .npz file with regressors `A_<name>` and the most runs at each row `ub_<name>`.
"""

import itertools
import sys
import time
from collections.abc import Iterator

import numpy as np
from common import verdict
from reference import require

import optisense as osn

Instance = tuple[str, np.ndarray, np.ndarray]


def polynomial(levels: np.ndarray, factors: int, squares: bool) -> np.ndarray:
    """The constant, the factors and their products in pairs, on a full grid."""
    x = np.array(list(itertools.product(levels, repeat=factors)))
    pairs = itertools.combinations_with_replacement if squares else itertools.combinations
    products = [x[:, i] * x[:, j] for i, j in pairs(range(factors), 2)]
    return np.column_stack([np.ones(len(x)), x, *products])


def solved(
    X: np.ndarray, runs: int, caps: np.ndarray | int, criterion: str, selector: osn.Selector
) -> tuple[float, osn.Design]:
    """The processor time and the design, once NumPy has confirmed its value."""
    system, sensors = osn.Regression(X), osn.PointSensors(repeats=caps)
    goal = osn.DOptimality() if criterion == "D" else osn.AOptimality()
    start = time.process_time()
    design = osn.select(system, runs, criterion=goal, sensors=sensors, selector=selector)
    seconds = time.process_time() - start
    counts = np.bincount(design.indices, design.weights, len(X))
    M = (X.T * counts) @ X
    value = -np.linalg.slogdet(M)[1] if criterion == "D" else np.trace(np.linalg.inv(M))
    require(counts.sum() == runs and (counts <= caps).all(), "the design is feasible")
    require(np.isclose(design.value, value), f"the value {design.value} is NumPy's {value}")
    return seconds, design


def classical() -> None:
    for name, X, runs, caps, known in (
        ("Quadratic, 5^3 grid", polynomial(np.arange(-2.0, 3), 3, True), 15, 1, 3.675919),
        ("Interactions, 2^7 grid", polynomial(np.array([-1.0, 1]), 7, False), 34, 1, 0.922328),
        ("Quadratic, 101^2 grid", polynomial(np.linspace(-1, 1, 101), 2, True), 13, 13, 0.47349),
    ):
        seconds, design = solved(X, runs, caps, "D", osn.Auto())
        D = np.exp(-design.value / X.shape[1]) / runs
        matched = round(D, len(str(known)) - 2) >= known
        print(f"{name}, {runs} runs: D {D:.6f} in {seconds:.2f} s ({known} {verdict(matched)})")


def random_instances() -> Iterator[Instance]:
    for rows, seed in itertools.product((50, 60, 80, 100), (1, 2, 3)):
        rng = np.random.default_rng([rows, seed])
        caps = rng.integers(1, rows // 20 + 1, rows)
        yield f"{rows}_{seed}", rng.random((rows, rows // 10)), caps


def stored_instances(path: str) -> Iterator[Instance]:
    with np.load(path) as file:
        for name in (key[2:] for key in file if key.startswith("A_")):
            yield name, file[f"A_{name}"], file[f"ub_{name}"].astype(int)


def proofs(instances: Iterator[Instance]) -> None:
    found = proven = 0
    for (name, X, caps), criterion in itertools.product(instances, "AD"):
        runs, limit = 3 * X.shape[1] // 2, 10 if len(X) <= 80 else 120
        quick, guess = solved(X, runs, caps, criterion, osn.Auto())
        seconds, best = solved(X, runs, caps, criterion, osn.BranchAndBound(time_limit=limit))
        optimal = best.efficiency == 1
        proven += optimal
        found += optimal and guess.value <= best.value + 1e-9
        print(
            f"{criterion} {name}: Auto {guess.value:.6f} in {quick:.2f} s; BranchAndBound "
            f"{best.value:.6f} in {seconds:.2f} s (proven within {limit} s {verdict(optimal)})",
            flush=True,
        )
    print(f"Auto finds {found} of the {proven} proven optima")


if __name__ == "__main__":
    classical()
    proofs(stored_instances(sys.argv[1]) if len(sys.argv) > 1 else random_instances())
