"""CPU time and peak memory of reading a numeric CSV file, as ratios to pandas."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import verdict

import optisense as osn

TARGET, REPEATS = 3, 3
# Rows, stations and decimals. With 17, every number is written in full.
CASES = [(20_000, 100, 4), (200_000, 5, 2), (1000, 2000, 4), (10_000, 100, 17)]


def cost(read: Callable[[], object]) -> tuple[float, int]:
    """The least CPU seconds of a few runs, and the peak of allocated bytes in another."""
    seconds = []
    for _ in range(REPEATS):
        start = time.process_time()
        read()
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak


def compare(path: Path, rows: int, stations: int, decimals: int) -> None:
    values = np.random.default_rng(0).normal(10, 3, (rows, stations)).round(decimals)
    times = pd.date_range("2000", periods=rows, freq="h", name="date")
    pd.DataFrame(values, times).add_prefix("s").to_csv(path)
    field = osn.read_snapshots(path)
    np.testing.assert_array_equal(field, values)
    np.testing.assert_array_equal(field.time, times)
    ours = cost(partial(osn.read_snapshots, path))
    theirs = cost(partial(pd.read_csv, path, index_col=0, parse_dates=True))
    slower, larger = np.divide(ours, theirs)
    print(
        f"{rows:>7} x {stations:<4} {decimals:>2} decimals: {ours[0]:.2f} s, "
        f"time {slower:.1f}x, memory {larger:.1f}x, {verdict(max(slower, larger) <= TARGET)}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            compare(Path(folder) / "readings.csv", *case)
