"""Timing, reporting and data shared by the benchmarks."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import optisense as osn

OUT = Path(__file__).parent / "out"
FIELDS = {"ostia_monthly": "surface_temperature", "A1B_north_america": "air_temperature"}


def timed(work: Callable[[], Any], repeats: int = 5, patience: float = 3.0) -> tuple[float, Any]:
    """The median seconds of `work` and its result. Slow work is repeated less."""
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < patience:
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def field(name: str) -> np.ndarray:
    """Snapshots from iris-sample-data."""
    import iris_sample_data
    import xarray

    with xarray.open_dataset(f"{iris_sample_data.path}/{name}.nc", decode_times=False) as data:
        return data[FIELDS[name]].values


def field_matrices(name: str, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """A and C of the POD model, with A scaled to radius 0.99 as in the code of Yamada et al."""
    model = osn.PODROM(field(name), rank)
    return model.A * 0.99 / np.abs(np.linalg.eigvals(model.A)).max(), model.C


def isolated(script: str, *arguments: object) -> dict[str, float]:
    """Run `script` with these arguments in a fresh process, and return what it passed to `reply`.

    The process may check its answer after `reply`, so that the check adds nothing to the peak
    memory. If the check fails, this raises.
    """
    return json.loads(subprocess.check_output([sys.executable, script, *map(str, arguments)]))


def reply(**figures: float) -> None:
    """Print `figures` and this process's peak memory, for `isolated`."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak
        peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps({**figures, "gigabytes": peak / 1e9}))
