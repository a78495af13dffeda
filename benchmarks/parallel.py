"""A study of 240 runs on one worker and on two, with processes and with a local Dask cluster."""

from common import timed, verdict
from threadpoolctl import threadpool_limits

import optisense as osn


def study() -> osn.Study:
    criteria = [osn.DOptimality(), osn.AOptimality(), osn.EOptimality(), osn.MVOptimality()]
    return osn.Study([osn.RandomLTI(10, 5000, seed) for seed in range(6)], criteria=criteria, n_sensors=range(3, 13))


def on_dask(workers: int) -> float:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        return timed(lambda: study().run(executor=client), 1)[0]


def main() -> None:
    with threadpool_limits(1):
        one, serial = timed(lambda: study().run(), 1)
    two, parallel = timed(lambda: study().run(n_jobs=2), 1)
    print(
        f"{len(serial)} runs: one core {one:.1f} s, n_jobs=2 {two:.1f} s with start-up, {one / two:.2f}x "
        f"({verdict(one >= 1.7 * two)}); equal results: {list(serial) == list(parallel)}"
    )
    one, two = on_dask(1), on_dask(2)
    print(f"Dask: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f}x ({verdict(one >= 1.7 * two)})")


if __name__ == "__main__":
    main()
