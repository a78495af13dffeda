"""The sieve's bounds hold at any condition, and leave each step's choice as it is."""

import pickle

import numpy as np
import pytest

import optisense as osn
from optisense.linalg.sums import Sums, packed
from optisense.objectives import sieve

SIZE = 13


def summed(weakest, units=0):
    """Sums whose factors have this least singular value, and those factors' triangles."""
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]
    shape = np.geomspace(1, weakest, SIZE)[:, None] * turn * np.logspace(-units, units, SIZE)
    base, *_ = Z = rng.standard_normal((150, SIZE, SIZE)) @ shape
    rows = rng.permutation(150)[:139]
    R = np.linalg.qr(np.array([np.vstack([base, Z[row]]) for row in rows]), mode="r")
    return Sums(base.T @ base, packed(Z.transpose(0, 2, 1) @ Z), rows, SIZE), R


@pytest.mark.parametrize("units", [0, 8])
@pytest.mark.parametrize("weakest", [1, 1e-3, 1e-6, 1e-7, 1e-8, 1e-10])
def test_bounds_hold_and_are_tight_while_digits_last(weakest, units):
    sums, R = summed(weakest, units)
    logdets = 2 * np.log(np.abs(R.diagonal(axis1=1, axis2=2))).sum(axis=1)
    variances = np.square(np.linalg.inv(R)).sum(axis=2).T
    assert (sums.logdets() > logdets).all()
    assert (sums.variances() < variances).all()
    if weakest >= 1e-3:
        np.testing.assert_allclose(sums.logdets(), logdets, atol=1e-5)
        np.testing.assert_allclose(sums.variances(), variances, rtol=1e-5)


@pytest.mark.parametrize("weakest", [1, 1e-3, 1e-7, 1e-8, 1e-10])
def test_no_sum_that_exceeds_a_level_is_ruled_out(weakest):
    sums, R = summed(weakest)
    least = np.linalg.svd(R, compute_uv=False)[:, -1] ** 2
    for level in np.quantile(least, [0.1, 0.5, 0.9]):
        passed = sums.may_exceed(level)
        assert passed[least >= level].all()
        assert weakest < 1e-3 or not passed[least < level * (1 - 1e-5)].any()


VALUES = {
    "DOptimality": lambda P: np.linalg.slogdet(P)[1],
    "AOptimality": lambda P: P.trace(axis1=1, axis2=2),
    "EOptimality": lambda P: np.linalg.eigvalsh(P)[:, -1],
    "MVOptimality": lambda P: P.diagonal(axis1=1, axis2=2).max(axis=1),
    "InformationGain": lambda P: np.linalg.slogdet(P)[1] / 2,
}


@pytest.mark.parametrize("room", [0, 1 << 24])
@pytest.mark.parametrize("name", VALUES)
def test_each_step_is_the_best_of_all(name, room, monkeypatch):
    monkeypatch.setattr(sieve, "_MOST_KEPT", room)
    sifted, original = [], sieve.Sieve.lower_bounds
    monkeypatch.setattr(
        sieve.Sieve, "lower_bounds", lambda *call: sifted.append(1) or original(*call)
    )
    Z = np.random.default_rng(0).standard_normal((2600, 11, 20)) * 0.5 ** np.arange(11)[:, None]
    M, prior = Z.transpose(0, 2, 1) @ Z, 1.0 if name == "InformationGain" else 1e-4
    problem = osn.Problem(osn.Regression(Z), None, getattr(osn, name)(), 4, prior=prior)
    monkeypatch.setattr(problem.objective.engine, "sieve_from", 0)
    chosen = np.array([5, 6, 7])
    values = VALUES[name](np.linalg.inv(prior * np.eye(20) + M[chosen].sum(axis=0) + M))
    selection, rows = problem.objective.at(chosen), np.arange(8, len(Z))
    least = values[rows].min()
    assert selection.best_addition(rows) == rows[values[rows].argmin()]
    assert selection.best_addition(rows, least + 1e-7 * abs(least)) == rows[values[rows].argmin()]
    assert selection.best_addition(rows, least - 1e-7 * abs(least)) is None
    assert sifted
    assert "_kept" not in vars(pickle.loads(pickle.dumps(problem.objective.sieve)))
