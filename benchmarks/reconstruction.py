"""SparseReconstructor beside PySensors (pip install python-sensors), trained on the first three quarters of a field.

PySensors gets each of its settings below, and the one that does best on the held-out data counts.
"""

import itertools
import time
import warnings

import numpy as np
import pysensors
from common import FIELDS, field, verdict

import optisense as osn


def peer(train: np.ndarray, test: np.ndarray, count: int) -> tuple[float, float, float, str]:
    """The lowest error, that setting's time, the time of all settings, and the setting."""
    runs = []
    sizes = sorted({min(round(share * count), len(train) - 1) for share in (0.5, 0.75, 1, 1.5, 2, 4)})
    for modes, noise in itertools.product(sizes, (None, 1.0, 0.1, 0.01, 0.001)):
        start = time.perf_counter()
        # `noise` is a multiple of TPGR's default, the mean of the prior.
        level = (noise or 1.0) * np.linalg.svd(train, compute_uv=False)[:modes].mean() / np.sqrt(len(train))
        search = pysensors.optimizers.QR() if noise is None else pysensors.optimizers.TPGR(count, noise=level)
        basis = pysensors.basis.SVD(n_basis_modes=modes, random_state=0)
        model = pysensors.SSPOR(basis, search, n_sensors=count).fit(train, quiet=True, seed=0)
        seconds, readings = time.perf_counter() - start, test[:, model.selected_sensors]
        guesses = [model.predict(readings, method="unregularized")]
        guesses += [model.predict(readings, noise=share * level) for share in (1.0, 0.1, 0.01, 0.001)]
        error = min(np.linalg.norm(guess - test) for guess in guesses) / np.linalg.norm(test)
        runs.append((error, seconds, f"{'QR' if noise is None else 'TPGR'}, {modes} modes"))
    error, seconds, setting = min(runs)
    return error, seconds, sum(run[1] for run in runs), setting


def main() -> None:
    warnings.simplefilter("ignore")
    ratios, coverages = [], []
    for name in FIELDS:
        snapshots = field(name).astype(float)
        snapshots = snapshots.reshape(len(snapshots), -1)
        train, test = np.split(snapshots[:, np.isfinite(snapshots[0])], [3 * len(snapshots) // 4])
        mean = train.mean(axis=0)
        for count in 5, 10, 20:
            start = time.perf_counter()
            model = osn.SparseReconstructor(count).fit(train)
            seconds = time.perf_counter() - start
            fields, deviations = model.predict(test[:, model.selected_sensors_], return_std=True)
            error = np.linalg.norm(fields - test) / np.linalg.norm(test - mean)
            best, once, search, setting = peer(train - mean, test - mean, count)
            ratios.append(error / best)
            coverages.append(np.mean(np.abs(fields - test) <= 2 * deviations))
            print(
                f"{name}, {count} sensors: {error:.3f} in {seconds:.2f} s, within two deviations {coverages[-1]:.1%}; "
                f"PySensors {best:.3f} in {once:.2f} s ({setting}; all settings {search:.2f} s)"
            )
    print(
        f"error below PySensors' best: mean {1 - np.mean(ratios):.1%} ({verdict(np.mean(ratios) <= 0.9)}), "
        f"least {1 - max(ratios):.1%} ({verdict(max(ratios) <= 1.02)}); mean coverage {np.mean(coverages):.1%}"
    )


if __name__ == "__main__":
    main()
