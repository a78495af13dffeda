"""SparseReconstructor beside PySensors (pip install python-sensors).

Both are trained on the first three quarters of a field.
PySensors gets each of its settings below, and the one that does best on the held-out data counts.
Our fields are checked against a dense Gaussian conditional mean before anything is reported.
"""

import contextlib
import itertools
import time
import warnings
from collections.abc import Iterable

import numpy as np
import pysensors
from common import FIELDS, field, verdict

import optisense as osn


def peer(train: np.ndarray, test: np.ndarray, count: int) -> tuple[float, float, float, str]:
    """The lowest error, that setting's time, the time of all settings, and the setting."""
    runs = []
    most = min(len(train) - 1, train.shape[1])
    sizes = sorted({min(round(share * count), most) for share in (0.5, 0.75, 1, 1.5, 2, 4)})
    for modes, noise in itertools.product(sizes, (None, 1.0, 0.1, 0.01, 0.001)):
        start = time.perf_counter()
        # `noise` is a multiple of TPGR's default, the mean of the prior.
        level = (
            (noise or 1.0)
            * np.linalg.svd(train, compute_uv=False)[:modes].mean()
            / np.sqrt(len(train))
        )
        search = (
            pysensors.optimizers.QR()
            if noise is None
            else pysensors.optimizers.TPGR(count, noise=level)
        )
        basis = pysensors.basis.SVD(n_basis_modes=modes, random_state=0)
        model = pysensors.SSPOR(basis, search, n_sensors=count).fit(train, quiet=True, seed=0)
        seconds, readings = time.perf_counter() - start, test[:, model.selected_sensors]
        shares = 1.0, 0.1, 0.01, 0.001
        guesses = [model.predict(readings, noise=share * level) for share in shares]
        with contextlib.suppress(np.linalg.LinAlgError):  # its sensors may not determine its modes
            guesses.append(model.predict(readings, method="unregularized"))
        error = min(np.linalg.norm(guess - test) for guess in guesses) / np.linalg.norm(test)
        runs.append((error, seconds, f"{'QR' if noise is None else 'TPGR'}, {modes} modes"))
    error, seconds, setting = min(runs)
    return error, seconds, sum(run[1] for run in runs), setting


def check(model: osn.SparseReconstructor, train: np.ndarray, test: np.ndarray) -> None:
    """Stop unless the model's fields are the conditional mean, from a full SVD and one solve."""
    mean, sensors = train.mean(axis=0), model.selected_sensors_
    _, values, modes = np.linalg.svd(train - mean, full_matrices=False)
    factor = modes[: model.rank_].T * values[: model.rank_] / np.sqrt(len(train) - 1)
    covariance = factor[sensors] @ factor.T
    among_sensors = covariance[:, sensors] + model.noise_variance_ * np.eye(len(sensors))
    expected = (test - mean)[:, sensors] @ np.linalg.solve(among_sensors, covariance)
    misfit = model.predict(test[:, sensors]) - mean - expected
    difference = np.linalg.norm(misfit) / np.linalg.norm(expected)
    if not difference < 1e-6:
        raise SystemExit(f"the fields differ from the conditional mean by {difference:.1e}")


def compare(name: str, snapshots: np.ndarray, counts: Iterable[int]) -> list[tuple[float, float]]:
    """For each number of sensors, our error over PySensors', and our coverage."""
    snapshots = snapshots.astype(float).reshape(len(snapshots), -1)
    train, test = np.split(snapshots[:, np.isfinite(snapshots[0])], [3 * len(snapshots) // 4])
    mean, results = train.mean(axis=0), []
    for count in counts:
        start = time.perf_counter()
        model = osn.SparseReconstructor(count).fit(train)
        seconds = time.perf_counter() - start
        check(model, train, test)
        fields, deviations = model.predict(test[:, model.selected_sensors_], return_std=True)
        error = np.linalg.norm(fields - test) / np.linalg.norm(test - mean)
        coverage = np.mean(np.abs(fields - test) <= 2 * deviations)
        best, once, search, setting = peer(train - mean, test - mean, count)
        results.append((error / best, coverage))
        print(
            f"{name}, {count} sensors: {error:.3f} in {seconds:.2f} s, "
            f"within two deviations {coverage:.1%}; "
            f"PySensors {best:.3f} in {once:.2f} s ({setting}; all settings {search:.2f} s)"
        )
    return results


def main() -> None:
    warnings.simplefilter("ignore")
    results = [row for name in FIELDS for row in compare(name, field(name), (5, 10, 20))]
    ratios, coverages = zip(*results)
    print(
        "error below PySensors' best: "
        f"mean {1 - np.mean(ratios):.1%} ({verdict(np.mean(ratios) <= 0.9)}), "
        f"least {1 - max(ratios):.1%} ({verdict(max(ratios) <= 1.02)}); "
        f"mean coverage {np.mean(coverages):.1%}"
    )


if __name__ == "__main__":
    main()
