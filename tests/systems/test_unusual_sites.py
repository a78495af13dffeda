"""One site among many that is unlike the rest keeps its information, at full size."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm, solve_continuous_lyapunov

import optisense as osn
from optisense._sizes import SIZES
from optisense.linalg.pencil import is_symmetric
from optisense.systems.observation import ObservationOperator

ROD, NOISE = 180, 0.01


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """The rod counts as large, and few of its sites are followed at first."""
    monkeypatch.setattr(SIZES, "dense_states", 100)
    monkeypatch.setattr(SIZES, "followed_sites", 10)


def rod(states, drift=0.0):
    return sparse.diags([1.0 + drift, -2.5, 1.0 - drift], [-1, 0, 1], shape=(states, states))


def gain(rows):
    return np.linalg.slogdet(np.eye(len(rows)) + rows @ rows.T / NOISE)[1] / 2


def rows_of_last(part, drift, read, horizon=None, times=None):
    """The readings of a sensor on `part`, which stands beside a long rod."""
    A = sparse.block_diag([rod(ROD, drift), part], "csr")
    C = sparse.block_diag([sparse.identity(ROD), read[None]], "csr")
    model = osn.LTISystem(A, C, horizon=horizon).gaussian_model("initial_state", 1.0, False)
    Z = model.reading_map(ObservationOperator(noise=NOISE, times=times))
    return Z.rows(np.array([ROD]))[0]


PARTS = {
    "slow": (np.array([[-1e-4]]), np.ones(1)),
    "fast": (np.array([[-1e4]]), np.full(1, 100.0)),
    "ringing": (np.array([[-0.5, 9.0], [-9.0, -0.5]]), np.eye(2)[0]),
    "loud": (-np.diag(np.geomspace(0.05, 50, 30)), np.full(30, 100.0)),
}


@pytest.mark.parametrize(("drift", "horizon"), [(0.0, None), (0.5, None), (0.5, 4.0)])
@pytest.mark.parametrize("name", PARTS)
def test_a_watch_gains_what_the_gramian_says(name, drift, horizon):
    part, read = PARTS[name]
    gramian = solve_continuous_lyapunov(part.T, -np.outer(read, read))
    if horizon:
        gramian -= expm(horizon * part).T @ gramian @ expm(horizon * part)
    wanted = np.linalg.slogdet(np.eye(len(part)) + gramian / NOISE)[1] / 2
    assert gain(rows_of_last(part, drift, read, horizon)) == pytest.approx(wanted, rel=0.01)


def test_timed_readings_follow_a_ringing_part():
    part, read, times = np.array([[-0.1, 40.0], [-40.0, -0.1]]), np.eye(2)[0], np.array([1.0, 2.0])
    wanted = [read @ expm(time * part) for time in times]
    found = rows_of_last(part, 0.5, read, 2.0, times)[:, ROD:]
    np.testing.assert_allclose(found, wanted, atol=0.01)


@pytest.mark.parametrize("unit", [1.0, 1e13])
def test_symmetry_does_not_depend_on_the_units_of_other_equations(unit):
    assert is_symmetric(sparse.block_diag([unit * rod(5), rod(5)], "csr"))
    assert not is_symmetric(sparse.block_diag([unit * rod(5), rod(5, 0.5)], "csr"))
