"""The factorisation and linx bounds: how far they narrow the gap, and what they cost `Auto`.

Gaps are in the criterion's own units, and times are CPU seconds. The baseline is the same search
without the further bounds. Each design's value is first checked against NumPy.
"""

import time
from unittest import mock

import numpy as np
from common import field, verdict

import optisense as osn
from optisense import bounds


def logdet(C, rows):
    return np.linalg.slogdet(C[np.ix_(rows, rows)])[1]


def scattered(count, n_sensors, criterion):
    """An exponential covariance on random sites, and the criterion by its definition."""
    sites = np.random.default_rng(0).random((count, 2))
    C = np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 0.3)
    sensors = osn.PointSensors(noise_variance=0)

    def value(rows):
        if isinstance(criterion, osn.Entropy):
            return -logdet(C, rows)
        others = np.setdiff1d(np.arange(count), rows)
        return (np.linalg.slogdet(C)[1] - logdet(C, rows) - logdet(C, others)) / 2

    return osn.Problem(osn.GaussianField(C), sensors, criterion, n_sensors=n_sensors), value


def sea_temperature(noise):
    """30 modes of OSTIA, with the variances of their amplitudes as the prior."""
    snapshots = field("ostia_monthly").reshape(54, -1).astype(float)
    snapshots = snapshots[:, np.isfinite(snapshots).all(axis=0)]
    _, singular, modes = np.linalg.svd(snapshots - snapshots.mean(axis=0), full_matrices=False)
    Z, prior = modes[:30].T, np.diag((len(snapshots) - 1) / singular[:30] ** 2)
    sensors = osn.PointSensors(noise_variance=noise)
    problem = osn.Problem(osn.Regression(Z), sensors, osn.DOptimality(), n_sensors=10, prior=prior)
    return problem, lambda rows: -np.linalg.slogdet(prior + Z[rows].T @ Z[rows] / noise)[1]


def solved(selector, problem, value):
    start = time.process_time()
    design = selector.select(problem)
    seconds = time.process_time() - start
    assert np.isclose(design.value, value(design.indices), rtol=1e-8)
    return design, np.inf if design.bound is None else design.value - design.bound, seconds


def main():
    cases = {
        "OSTIA, 30 modes as a prior, 10 sensors": sea_temperature(0.01),
        "entropy, 20 of 2000": scattered(2000, 20, osn.Entropy()),
        "entropy, 100 of 2000": scattered(2000, 100, osn.Entropy()),
        "entropy, 100 of 200": scattered(200, 100, osn.Entropy()),
        "mutual information, 15 of 120": scattered(120, 15, osn.MutualInformation()),
        "mutual information, 90 of 200": scattered(200, 90, osn.MutualInformation()),
    }
    for name, case in cases.items():
        with mock.patch.object(bounds, "STRATEGIES", []):
            _, plain, baseline = solved(osn.Auto(), *case)
        design, gap, seconds = solved(osn.Auto(), *case)
        print(
            f"{name}: gap {gap:.3f} by {design.certificate}, for {plain:.3f}; {seconds:.2f} s, "
            f"for {baseline:.2f} s (3x or 2 s: {verdict(seconds <= max(3 * baseline, 2))})"
        )
    tree = osn.BranchAndBound(time_limit=15)
    design, gap, seconds = solved(tree, *scattered(30, 15, osn.Entropy()))
    print(f"the tree on entropy, 15 of 30: {design.status}, gap {gap:.3f}, {seconds:.2f} s")


if __name__ == "__main__":
    main()
