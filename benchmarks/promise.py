"""The whole promise: `Auto`'s time and proven efficiency on two real fields, under five criteria.

An argument, such as ``KalmanTrace``, keeps the run to the criteria that it names.
"""

import sys
import time

import numpy as np
from common import field, verdict
from reference import check_value, gramian_roots, kalman_trace, require

import optisense as osn

FIELDS = ("ostia_monthly", "A1B_north_america")
SIZES = ((10, 3), (10, 10), (30, 10), (30, 30))  # states and sensors
CRITERIA = ("DOptimality", "AOptimality", "EOptimality", "MVOptimality", "KalmanTrace")
NOISE, TARGET = 0.01, 5.0


def plain_value(name: str, model: osn.PODROM, C: np.ndarray) -> float:
    """The criterion of the sensors `C`, by SciPy."""
    if name == "KalmanTrace":
        return kalman_trace(model.A, model.B @ model.B.T, C, NOISE)
    rows = gramian_roots(model.A, C) / np.sqrt(NOISE)
    _, levels, axes = np.linalg.svd(rows, full_matrices=False)
    variances = {
        "DOptimality": -2 * np.log(levels).sum(),
        "AOptimality": np.sum(levels**-2.0),
        "EOptimality": levels[-1] ** -2.0,
        "MVOptimality": (levels**-2.0 @ axes**2).max(),
    }
    return float(variances[name])


def cell(name: str, model: osn.PODROM, count: int) -> tuple[float, float]:
    sensors, start = osn.PointSensors(noise_variance=NOISE), time.perf_counter()
    problem = osn.Problem(model, sensors, getattr(osn, name)(), count)
    design = osn.Auto(progress=False).select(problem)
    seconds = time.perf_counter() - start
    C = model.C[np.searchsorted(problem.candidates, design.indices)]
    check_value(design, plain_value(name, model, C), 1e-6)
    require(design.bound <= design.value, "the bound is no higher than the value")
    return seconds, design.efficiency


def main() -> None:
    names, slowest = sys.argv[1:] or CRITERIA, 0.0
    for name in names:  # the first use compiles or loads the kernels
        cell(name, osn.PODROM(field(FIELDS[0]), 20), 3)
    print(f"| Field, states, sensors | {' | '.join(names)} |")
    for source in FIELDS:
        for states, count in SIZES:
            model = osn.PODROM(field(source), states)
            cells = [cell(name, model, count) for name in names]
            slowest = max(slowest, *(seconds for seconds, _ in cells))
            shown = " | ".join(f"{seconds:.2g} s, {share:.1%}" for seconds, share in cells)
            print(f"| {source}, {states}, {count} | {shown} |", flush=True)
    print(f"slowest: {slowest:.1f} s (target {TARGET:g} s {verdict(slowest <= TARGET)})")


if __name__ == "__main__":
    main()
