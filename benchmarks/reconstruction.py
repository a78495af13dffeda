"""SparseReconstructor beside its modes alone, PySensors and random layouts.

    python benchmarks/reconstruction.py [FIELD_FILE ...] [--no-peer] [--large]

All are trained on the first three quarters of a field, and judged on the rest.
PySensors (pip install python-sensors) gets each of its settings below, and the one that does best
on the held-out data counts. Our fields are checked against one dense solve before they are
reported. --large measures time and memory on up to 250,000 cells instead.
"""

import argparse
import contextlib
import itertools
import time
import warnings
from pathlib import Path

import numpy as np
import xarray
from common import FIELDS, isolated, reply, verdict

import optisense as osn

TARGETS = {5: 1.0, 20: 0.96, 60: 0.8}  # our error over that of the modes alone


def peer(train: np.ndarray, test: np.ndarray, count: int) -> float:
    """PySensors' lowest error on these anomalies."""
    import pysensors

    errors, most = [], min(len(train) - 1, train.shape[1])
    values = np.linalg.svd(train, compute_uv=False)
    sizes = sorted({min(round(share * count), most) for share in (0.5, 0.75, 1, 1.5, 2, 4)})
    for modes, noise in itertools.product(sizes, (None, 1.0, 0.1, 0.01, 0.001)):
        # `noise` is a multiple of TPGR's default, the mean of the prior.
        level = (noise or 1.0) * values[:modes].mean() / np.sqrt(len(train))
        search = (
            pysensors.optimizers.QR()
            if noise is None
            else pysensors.optimizers.TPGR(count, noise=level)
        )
        basis = pysensors.basis.SVD(n_basis_modes=modes, random_state=0)
        model = pysensors.SSPOR(basis, search, n_sensors=count).fit(train, quiet=True, seed=0)
        readings = test[:, model.selected_sensors]
        guesses = [model.predict(readings, noise=share * level) for share in (1, 0.1, 0.01, 0.001)]
        with contextlib.suppress(np.linalg.LinAlgError):  # its sensors may not determine its modes
            guesses.append(model.predict(readings, method="unregularized"))
        errors += [rms(guess - test) for guess in guesses]
    return min(errors)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(values**2)))


def modal_rank(anomalies: np.ndarray) -> int:
    """The modes that hold 99.99% of the variance, up to 100."""
    values = np.linalg.svd(anomalies, compute_uv=False)[: min(len(anomalies) - 1, 100)]
    tail = np.cumsum(values[::-1] ** 2)
    return int(np.count_nonzero(tail > 1e-4 * tail[-1]))


def conditional_mean(field: osn.GaussianField, sites: np.ndarray, test: np.ndarray) -> np.ndarray:
    cross = field.covariance.block(sites, slice(None))
    joint = cross[:, sites] + field.noise_variance * np.eye(len(sites))
    return field.mean + np.linalg.solve(joint, (test - field.mean)[:, sites].T).T @ cross


def compare(name: str, data: xarray.DataArray, with_peer: bool) -> list[float]:
    """For each number of sensors, our error over that of the modes alone."""
    cut = 3 * len(data) // 4
    table = data.values.astype(float).reshape(len(data), -1)
    cells = np.flatnonzero(np.isfinite(table[0]))
    train, test = np.split(table[:, cells], [cut])
    mean, rng, ratios = train.mean(axis=0), np.random.default_rng(0), []
    rank = modal_rank(train - mean)
    for count in TARGETS:
        start = time.perf_counter()
        model = osn.SparseReconstructor(count).fit(data[:cut])
        seconds = time.perf_counter() - start
        found = model.predict(table[cut:], return_std=True)
        fields, deviations = (item.reshape(len(test), -1)[:, cells] for item in found)
        field = osn.GaussianField.fit(data[:cut], n_sensors=count)
        expected = conditional_mean(field, np.searchsorted(cells, model.selected_sensors_), test)
        if not rms(fields - expected) < 1e-6 * rms(expected - mean):
            raise SystemExit("the fields differ from the conditional mean")

        error = rms(fields - test)
        modal = osn.SparseReconstructor(count, rank).fit(data[:cut]).predict(table[cut:])
        ratios.append(error / rms(modal.reshape(len(test), -1)[:, cells] - test))
        layouts = (rng.choice(len(cells), count, replace=False) for _ in range(100))
        beaten = sum(error < rms(conditional_mean(field, sites, test) - test) for sites in layouts)
        promise, coverage = rms(deviations) / error, np.mean(abs(fields - test) <= 2 * deviations)
        other = f"; PySensors {peer(train - mean, test - mean, count):.3f}" if with_peer else ""
        print(
            f"{name}, {count} sensors: {error:.3f} in {seconds:.1f} s; "
            f"modes alone {error / ratios[-1]:.3f}{other}; "
            f"beats {beaten} of 100 random layouts ({verdict(beaten >= 95)}); "
            f"promised over seen {promise:.2f} ({verdict(abs(promise - 1) <= 0.25)}); "
            f"within two deviations {coverage:.1%} ({verdict(0.92 <= coverage <= 0.98)})",
            flush=True,
        )
    return ratios


def large(side: int) -> None:
    """Fit 500 snapshots of smoothed noise on a square grid, and place 20 sensors."""
    from scipy.ndimage import zoom

    rng, data = np.random.default_rng(0), np.empty((500, side, side), dtype=np.float32)
    for snapshot in data:
        snapshot[:] = zoom(rng.standard_normal((10, 10)), side / 10, order=1)
        snapshot += 0.1 * rng.standard_normal((side, side))
    start = time.perf_counter()
    field = osn.GaussianField.fit(data)
    fitted = time.perf_counter()
    sensors = osn.select(field, 20, selector=osn.Greedy()).indices
    reply(fit=fitted - start, place=time.perf_counter() - fitted)
    truth = data[0].ravel()
    if not rms(field.reconstruct(sensors, truth[sensors])[0] - truth) < rms(field.mean - truth):
        raise SystemExit("the sensors do not improve on the mean")


def main() -> None:
    import iris_sample_data

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="grids with time first and no gaps")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--side", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.side:
        large(options.side)
    elif options.large:
        for side in 250, 500:
            print(f"{side**2} cells:", isolated(__file__, "--side", side), flush=True)
    else:
        files = [Path(iris_sample_data.path, f"{name}.nc") for name in FIELDS] + options.files
        rows = [compare(file.stem, osn.read_snapshots(file), not options.no_peer) for file in files]
        for (count, target), ratio in zip(TARGETS.items(), np.mean(rows, axis=0)):
            print(
                f"{count} sensors, over the modes alone: {ratio:.3f} ({verdict(ratio <= target)})"
            )


if __name__ == "__main__":
    main()
