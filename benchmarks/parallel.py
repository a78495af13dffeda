"""A study of 240 runs on one worker and on two, with processes and with a local Dask cluster."""

from collections.abc import Callable

import numpy as np
from common import timed, verdict
from reference import check_value, require, score
from scipy.linalg import solve_discrete_lyapunov
from threadpoolctl import threadpool_limits

import optisense as osn
from optisense.study.results import Results

PAIRS = 3  # one and two workers take turns, because a shared machine's speed drifts


def study() -> osn.Study:
    criteria = [osn.DOptimality(), osn.AOptimality(), osn.EOptimality(), osn.MVOptimality()]
    return osn.Study(
        [osn.RandomLTI(10, 5000, seed) for seed in range(6)],
        criteria=criteria,
        n_sensors=range(3, 13),
    )


def checked(results: Results) -> Results:
    """`results`, once every run has given a design with the value that SciPy finds for it."""
    require(len(results) == len(results.to_frame()), "every run gives a design")
    for design in results:
        system = design.problem.system
        C = system.C[design.indices]
        check_value(
            design, score(design.criterion, solve_discrete_lyapunov(system.A.T, C.T @ C)), 1e-6
        )
    return results


def on_processes(workers: int) -> tuple[float, Results]:
    """The time includes starting the processes."""
    with threadpool_limits(1):
        return timed(lambda: study().run(n_jobs=workers), 1)


def on_dask(workers: int) -> tuple[float, Results]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        return timed(lambda: study().run(executor=client), 1)


def compare(name: str, run: Callable[[int], tuple[float, Results]], serial: Results) -> None:
    seconds, results = zip(*(run(workers) for workers in (1, 2) * PAIRS))
    require(all(list(each) == list(serial) for each in results), f"{name} gives the serial results")
    one, two = np.array(seconds[::2]), np.array(seconds[1::2])
    ratios = one / two
    print(
        f"{name}, {len(serial)} runs: one worker {np.median(one):.1f} s, "
        f"two {np.median(two):.1f} s, "
        f"{np.median(ratios):.2f}x ({verdict(np.median(ratios) >= 1.7)}; "
        f"{ratios.min():.2f} to {ratios.max():.2f})"
    )


if __name__ == "__main__":
    expected = checked(study().run())
    compare("n_jobs", on_processes, expected)
    compare("Dask", on_dask, expected)
