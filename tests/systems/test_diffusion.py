"""An endless watch of a large diffusion, against SciPy's Lyapunov solutions."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import eigh, expm, solve_continuous_lyapunov

import optisense as osn
from optisense._sizes import SIZES
from optisense.linalg.cascade import Cascade, decay_rates, spread_rates
from optisense.linalg.substitution import DefiniteSolver
from optisense.systems.inversion.adjoint import AdjointReadings
from optisense.systems.inversion.diffusion import DiffusionMap
from optisense.systems.observation import ObservationOperator

SIDE = 12
STATES = SIDE * SIDE
NOISE = 0.05


def plate():
    """`A` and `E` of a plate whose heat capacity varies a hundredfold."""
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(SIDE, SIDE))
    A = sparse.kronsum(line, line, "csr")
    roots = sparse.diags(np.random.default_rng(0).uniform(0.1, 1, STATES))
    return sparse.csr_array(A), sparse.csr_array(roots @ (sparse.identity(STATES) + A / 12) @ roots)


def flow():
    A, E = plate()
    return np.linalg.solve(E.toarray(), A.toarray())


@pytest.fixture
def large(monkeypatch):
    """The plate counts as large, and no basis that is allowed holds its readings."""
    monkeypatch.setattr(SIZES, "dense_states", 100)
    monkeypatch.setattr(SIZES, "adjoint_readings", 10)
    monkeypatch.setattr(SIZES, "basis_directions", 16)


def test_the_solver_matches_a_dense_one():
    A, E = plate()
    X = np.random.default_rng(0).standard_normal((STATES, 7))
    solved = np.empty(X.shape)
    DefiniteSolver(E - A).solve(X, solved)
    np.testing.assert_allclose(solved, np.linalg.solve((E - A).toarray(), X), atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        DefiniteSolver(-A - 5 * E)


def test_the_rates_enclose_the_spectrum_of_a_diffusion_only():
    A, E = plate()
    rates = eigh(-A.toarray(), E.toarray(), eigvals_only=True)
    slowest, fastest = decay_rates(A, E)
    assert rates[0] / 3 < slowest < rates[0] and rates[-1] < fastest < 3 * rates[-1]
    assert decay_rates(A + 2 * rates[0] * E, E) is None
    assert decay_rates(sparse.csr_array(A + 0.1 * sparse.triu(A, 1)), E) is None
    insulated = sparse.csr_array(A - sparse.diags(A.sum(axis=1)))
    assert decay_rates(insulated, E) is None


@pytest.mark.parametrize("ratio", [2.5, 1e3, 1e12])
def test_no_mode_loses_more_than_the_share_asked_for(ratio):
    modes = sparse.diags(np.geomspace(1, ratio, 301), format="csr")
    rates = spread_rates(1, ratio, 1e-6)
    cascade = Cascade(-modes, sparse.identity(301, format="csr"), rates)
    energies = np.square(cascade.forward(np.ones((301, 1)), np.eye(len(rates)))).sum(axis=(1, 2))
    missed = 1 - 2 * modes.diagonal() * energies
    assert missed.min() > -1e-12 and missed.max() < 1.001e-6
    assert len(rates) <= np.ceil(np.log(4e6) * np.log(4 * ratio) / np.pi**2)  # Zolotarev's count


@pytest.mark.parametrize("smoothing", [0, 0.2])
def test_swept_readings_are_those_of_the_whole_map(large, smoothing):
    A, E = plate()
    precision = sparse.csr_array(sparse.diags(np.linspace(1, 2, STATES)) - smoothing * A)
    model = osn.LTISystem(A, E=E).gaussian_model("initial_state", precision, False)
    observation = ObservationOperator(noise=NOISE)
    Z, law = model.reading_map(observation), model.readings(observation)
    assert isinstance(Z, DiffusionMap) and isinstance(law, AdjointReadings)
    sites = np.arange(STATES)
    rows = Z.rows(sites)
    np.testing.assert_allclose(Z.forward(np.eye(STATES)), rows, atol=1e-11)
    Y = np.random.default_rng(0).standard_normal((STATES, Z.depth, 3))
    np.testing.assert_allclose(Z.transposed(Y), np.einsum("sdu,sdk->uk", rows, Y), atol=1e-10)

    P, weight, some = np.linalg.inv(precision.toarray()), np.linspace(0, 1, STATES), sites[[70, 3]]
    flat = rows.reshape(-1, STATES)
    for gram, inner in (law, P), (law.target(weight), P * weight @ P):
        own = rows @ inner @ rows.transpose(0, 2, 1)
        np.testing.assert_allclose(gram.diagonal(), own, atol=1e-11)
        expected = rows[some].reshape(-1, STATES) @ inner @ flat.T
        gram.rows(some[1:])  # so that one site is known, and one is new
        np.testing.assert_allclose(gram.rows(some), expected, atol=1e-11)


@pytest.mark.parametrize("criterion", [osn.InformationGain(), osn.PosteriorVariance()])
def test_value_and_bound_concern_the_whole_model(large, criterion):
    (A, E), F, C = plate(), flow(), np.eye(STATES)[::11]
    gramians = [solve_continuous_lyapunov(F.T, -np.outer(c, c)) / NOISE for c in C]

    def plain(pair):
        M = np.eye(STATES) + gramians[pair[0]] + gramians[pair[1]]
        if isinstance(criterion, osn.InformationGain):
            return -np.linalg.slogdet(M)[1] / 2
        return np.sum(C @ np.linalg.inv(M) * C) / len(C)

    system = osn.LTISystem(A, sparse.csr_array(C), E=E)
    sensors = osn.PointSensors(noise_variance=NOISE)
    weighted = isinstance(criterion, osn.PosteriorVariance)
    criterion = osn.PosteriorVariance(C.sum(axis=0)) if weighted else criterion
    design = osn.select(system, 2, sensors=sensors, criterion=criterion, prior=1)
    best = min(map(plain, itertools.combinations(range(len(C)), 2)))
    assert design.value == pytest.approx(plain(design.indices), rel=1e-3)
    assert design.value == pytest.approx(best, rel=1e-3)
    assert design.bound <= design.value
    assert pickle.loads(pickle.dumps(design)).problem.evaluate([0, 5]).value == pytest.approx(
        plain([0, 5]), rel=1e-3
    )


def test_sampled_series_condense_to_the_readings(large):
    A, E = plate()
    model = osn.LTISystem(A, E=E).gaussian_model("initial_state", 1.0, False)
    observation = ObservationOperator(noise=NOISE)
    start = np.random.default_rng(0).standard_normal(STATES)
    rates, modes = eigh(-A.toarray(), E.toarray())
    times = np.append(0, np.geomspace(1e-3 / rates[-1], 10 / rates[0], 1500))
    samples = modes * (modes.T @ E @ start) @ np.exp(-np.outer(rates, times))
    np.testing.assert_allclose(samples[:, 700], expm(flow() * times[700]) @ start, atol=1e-9)
    expected = model.mean_readings(observation, start)
    found = model.condensed(observation, samples, times)
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())
