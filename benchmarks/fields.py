"""Gaussian fields: a Matern kernel on up to 100,000 sites, and greedy entropy against submodlib.

Usage: ``python benchmarks/fields.py [COVARIANCE_FILE ...]``. Without files, the entropy is that of
a singular matrix on 2,000 sites. submodlib is the package ``submodlib-py``.
"""

import sys
import time
from pathlib import Path

import numpy as np
from common import isolated, reply, timed, verdict
from reference import check_value, require
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import optisense as osn
from optisense.io.fields.covariance import read_field

SITES, SENSORS, LENGTH, NOISE = (10_000, 30_000, 100_000), 50, 0.2, 0.01
ENTROPY_SENSORS = 20


def kriged_variance(chosen: np.ndarray, sites: np.ndarray) -> float:
    process = GaussianProcessRegressor(kernels.Matern(LENGTH), alpha=NOISE, optimizer=None)
    _, std = process.fit(chosen, np.zeros(len(chosen))).predict(sites, return_std=True)
    return float(np.mean(std**2))


def matern_case(count: int) -> None:
    """From the positions to the design, in a process of its own."""
    sites = np.random.default_rng(0).random((count, 2))
    start, cpu = time.perf_counter(), time.process_time()
    field = osn.GaussianField(osn.Matern(LENGTH), sites)
    design = osn.select(field, SENSORS, sensors=osn.PointSensors(noise_variance=NOISE))
    reply(
        seconds=time.perf_counter() - start,
        cpu=time.process_time() - cpu,
        value=design.value,
        efficiency=design.efficiency or 0.0,
    )
    check_value(design, kriged_variance(design.positions, sites))
    grid = np.stack(np.meshgrid(*[(np.arange(7) + 0.5) / 7] * 2), axis=-1).reshape(-1, 2)
    require(design.value < kriged_variance(grid, sites), "the design beats a 7 x 7 grid")


def matern_sweep() -> None:
    print(f"Matern field, {SENSORS} sensors by Auto")
    runs = []
    for count in SITES:
        runs.append(run := isolated(__file__, "--sites", count))
        print(
            f"{count:9,} sites: {run['seconds']:5.1f} s ({run['cpu']:.1f} s of CPU), "
            f"{run['gigabytes']:.2f} GB, variance {run['value']:.5f}, "
            f"at least {run['efficiency']:.0%} efficient",
            flush=True,
        )
    first, last = runs[0], runs[-1]
    power = np.log(last["seconds"] / first["seconds"]) / np.log(SITES[-1] / SITES[0])
    print(f"  in 30 s: {verdict(last['seconds'] <= 30)}")
    print(f"  under 2 GB: {verdict(last['gigabytes'] < 2)}")
    print(f"  the time grows as sites^{power:.2f}; near-linear: {verdict(power <= 1.2)}")


def log_det(C: np.ndarray, rows: object) -> float:
    return float(np.linalg.slogdet(C[np.ix_(rows, rows)])[1])


def submodlib_greedy(C: np.ndarray) -> list[int]:
    from submodlib import LogDeterminantFunction

    function = LogDeterminantFunction(n=len(C), mode="dense", lambdaVal=0, sijs=C)
    steps = function.maximize(ENTROPY_SENSORS, "LazyGreedy", show_progress=False)
    return [site for site, _ in steps]


def entropy_case(name: str, C: np.ndarray) -> None:
    """From the matrix in memory to the sites, with all checks of the input."""

    def ours(selector: osn.Selector) -> osn.Design:
        exact = osn.PointSensors(noise_variance=0)
        problem = osn.Problem(osn.GaussianField(C), exact, osn.Entropy(), ENTROPY_SENSORS)
        return selector.select(problem)

    seconds, greedy = timed(lambda: ours(osn.Greedy()))
    longer, auto = timed(lambda: ours(osn.Auto()))
    for design in greedy, auto:
        check_value(design, -log_det(C, design.indices))
    require(auto.value <= greedy.value + 1e-9, "Auto does as well as Greedy")
    print(f"{name}: log det of {ENTROPY_SENSORS} of {len(C):,} sites")
    print(f"  Greedy     {-greedy.value:9.3f} in {seconds:.3f} s")
    print(f"  Auto       {-auto.value:9.3f} in {longer:.3f} s; in 5 s: {verdict(longer <= 5)}")
    try:
        import submodlib  # noqa: F401
    except ImportError:
        print("  submodlib is not installed, so it is not compared")
        return
    theirs, picks = timed(lambda: submodlib_greedy(C))
    require(-greedy.value >= log_det(C, picks) - 1e-3, "Greedy does as well as submodlib")
    print(f"  submodlib  {log_det(C, picks):9.3f} in {theirs:.3f} s")
    print(f"  Greedy is {theirs / seconds:.1f} times as quick: {verdict(seconds <= theirs)}")


def main(files: list[str]) -> None:
    for file in files:
        entropy_case(Path(file).name, np.array(read_field(file).covariance.whole()))
    if not files:
        rng = np.random.default_rng(0)
        F = rng.standard_normal((2000, 900)) / np.sqrt(np.arange(1, 901))
        entropy_case("A matrix of rank 900", F @ F.T)
    matern_sweep()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--sites"]:
        matern_case(int(sys.argv[2]))
    else:
        main(sys.argv[1:])
