"""Bounds on variances with few sensors: what `Auto` proves with and without them, and how fast."""

import time
from unittest import mock

import numpy as np
from common import FIELDS, field, verdict
from reference import kalman_trace, require
from scipy.linalg import solve_discrete_lyapunov

import optisense as osn
from optisense import bounds

NOISE = 0.01


def compare(label: str, system: object, count: int, exact, **options: object) -> None:
    """`exact` gives the value of some indices independently."""
    runs = []
    for strategies in ([], bounds.STRATEGIES):
        with mock.patch.object(bounds, "STRATEGIES", strategies):
            start = time.process_time()
            design = osn.select(system, count, **options)
            runs.append((design.efficiency, time.process_time() - start))
        require(np.isclose(design.value, exact(design.indices), rtol=1e-6), "the value is right")
    (before, plain), (after, seconds) = runs
    print(
        f"{label}, {count} sensors: {before:.1%} in {plain:.2f} s without, {after:.1%} in "
        f"{seconds:.2f} s with (3x or 2 s {verdict(seconds <= max(3 * plain, 2))})",
        flush=True,
    )


def modes(name: str) -> None:
    """The variance of 30 modes, whose prior is their variance in the snapshots."""
    snapshots = field(name)
    model = osn.PODROM(snapshots, 30)
    C = model.C[np.isfinite(model.C).all(axis=1)]
    prior = np.diag((len(snapshots) - 1) / model.singular_values**2)

    def exact(indices: np.ndarray) -> float:
        return np.trace(np.linalg.inv(prior + C[indices].T @ C[indices] / NOISE))

    options = {"criterion": osn.AOptimality(), "sensors": osn.PointSensors(noise_variance=NOISE)}
    for sensors in (3, 10, 20):
        compare(f"{name}, 30 modes", osn.Regression(C), sensors, exact, prior=prior, **options)


def kalman(name: str) -> None:
    model = osn.PODROM(field(name), 10)
    sites = osn.Problem(model).candidates  # `C` has no rows for land

    def exact(indices: np.ndarray) -> float:
        C = model.C[np.searchsorted(sites, indices)]
        return kalman_trace(model.A, model.B @ model.B.T, C, NOISE)

    options = {"criterion": osn.KalmanTrace(), "sensors": osn.PointSensors(noise_variance=NOISE)}
    compare(f"{name}, Kalman with 10 states", model, 3, exact, **options)


def without_prior(name: str) -> None:
    """A, E and MV of the initial state, from the observability Gramian."""
    model = osn.PODROM(field(name), 10)

    def covariance(indices: np.ndarray) -> np.ndarray:
        C = model.C[indices]
        return np.linalg.inv(solve_discrete_lyapunov(model.A.T, C.T @ C))

    for criterion, exact in (
        (osn.AOptimality(), lambda indices: covariance(indices).trace()),
        (osn.EOptimality(), lambda indices: np.linalg.eigvalsh(covariance(indices))[-1]),
        (osn.MVOptimality(), lambda indices: covariance(indices).diagonal().max()),
    ):
        compare(f"{name}, {criterion.name} with 10 states", model, 3, exact, criterion=criterion)


if __name__ == "__main__":
    for name in FIELDS:
        modes(name)
        kalman(name)
    without_prior("A1B_north_america")
