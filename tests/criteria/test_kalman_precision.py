"""Very precise sensors, against closed forms and a Riccati solution with 120 digits."""

import decimal
import itertools

import numpy as np
import pytest
from scipy import linalg

import optisense as osn

KALMAN = osn.KalmanTrace()
T = 0.1
TRACKER = osn.LTISystem([[1, T], [0, 1]], [[1, 0]], B=[[T * T / 2], [T]], dt=T)


def inverse(matrix):
    size = len(matrix)
    work = np.hstack([matrix, np.eye(size, dtype=int)])
    for i in range(size):
        pivot = i + np.abs(work[i:, i]).argmax()
        work[[i, pivot]] = work[[pivot, i]]
        row = work[i] / work[i, i]
        work = work - np.outer(work[:, i], row)
        work[i] = row
    return work[:, size:]


def long_trace(A, B, C, noise, discrete):
    with decimal.localcontext(prec=120, Emin=-9999):
        A, B, C, noise = (
            np.vectorize(decimal.Decimal)(np.array(X, float)) for X in (A, B, C, noise)
        )
        unit, M = np.eye(len(A), dtype=int).astype(object), C.T / noise @ C
        a, G, H = A.T, M, B @ B.T
        if not discrete:
            shifted = inverse(a - 100 * unit)
            K = 200 * inverse(A - 100 * unit + H @ shifted @ G)
            a, G, H = unit + K.T, shifted @ G @ K, K @ H @ shifted
        for _ in range(70):
            J = inverse(unit + G @ H)
            a, G, H = a @ J @ a, G + a @ J @ G @ a.T, H + a.T @ H @ J @ a
        return float(np.trace(inverse(unit + H @ M) @ H if discrete else H))


def random_system(seed, discrete):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((4, 4)) / 2 - (0 if discrete else 0.5) * np.eye(4)
    return A, rng.standard_normal((4, 1 + seed % 3)), rng.standard_normal((5, 4))


def alpha_beta(noise):
    index = T * T / np.sqrt(noise)
    q = 4 / (4 + index + np.sqrt(8 * index + index**2))
    return noise * (1 - q * q) + noise * 4 * (1 - q) ** 3 / (q * T * T)


@pytest.mark.parametrize("power", [8, 12, 15, 17, 20])
def test_a_tracker_has_the_error_of_the_alpha_beta_filter(power):
    design = osn.select(
        TRACKER, 1, sensors=osn.PointSensors(noise_variance=10.0**-power), criterion=KALMAN
    )
    assert design.value == pytest.approx(alpha_beta(10.0**-power), rel=1e-7, abs=0)
    assert design.status == "optimal"


@pytest.mark.parametrize("noise", [1e-30, 1e-40])
def test_a_value_that_has_lost_its_digits_says_so(noise):
    with pytest.warns(UserWarning, match="round-off.*noise_variance"):
        design = osn.select(
            TRACKER, 1, sensors=osn.PointSensors(noise_variance=noise), criterion=KALMAN
        )
    assert design.status.startswith("feasible: ") and design.bound is None


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed, noise", [(0, 1e-10), (1, 1e-14), (3, 1e-18)])
def test_searches_find_the_best_precise_sensors(seed, noise, discrete):
    A, B, C = random_system(seed, discrete)
    pairs = itertools.combinations(range(5), 2)
    values = {pair: long_trace(A, B, C[list(pair)], noise, discrete) for pair in pairs}
    best = min(values.values())
    system, sensors = (
        osn.LTISystem(A, C, B, dt=int(discrete)),
        osn.PointSensors(noise_variance=noise),
    )
    problem = osn.Problem(system, sensors, KALMAN, n_sensors=2)
    assert osn.Exhaustive().select(problem).value == pytest.approx(best, rel=1e-7, abs=0)
    greedy = osn.Greedy().select(problem)
    assert greedy.value == pytest.approx(values[tuple(sorted(greedy.indices))], rel=1e-7, abs=0)
    assert greedy.bound <= best * (1 + 1e-7)


def test_a_weight_on_what_is_read_gives_the_sensors_own_variance():
    A, B, C = random_system(2, True)
    system, criterion = osn.LTISystem(A, C, B, dt=1), osn.KalmanTrace(np.outer(C[0], C[0]))
    design = osn.Problem(system, osn.PointSensors(noise_variance=1e-14), criterion).evaluate([0])
    assert design.value == pytest.approx(1e-14, rel=1e-6, abs=0)


@pytest.mark.filterwarnings("ignore:round-off may have changed")  # it is on the verge of a warning
def test_a_constant_that_no_noise_reaches_is_learnt_exactly():
    system = osn.LTISystem(np.diag([0, -1]), [[1, 1]], [0, 1])
    design = osn.select(system, 1, sensors=osn.PointSensors(noise_variance=1e-8), criterion=KALMAN)
    # The best filter has a pole at zero, which Newton's method nears only as far as round-off lets
    # it.
    assert design.value == pytest.approx(1e-8 * (np.sqrt(1 + 1e8) - 1), rel=1e-5)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_chain_of_integrators_in_a_turned_basis(discrete):
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((4, 4)))[0]
    A, B, C = turn @ (np.eye(4, k=1) + discrete * np.eye(4)) @ turn.T, turn[:, 3:], turn[:, :1].T
    system = osn.LTISystem(A, C, B, dt=int(discrete))
    design = osn.Problem(system, osn.PointSensors(noise_variance=1e-12), KALMAN).evaluate([0])
    assert design.value == pytest.approx(long_trace(A, B, C, 1e-12, discrete), rel=1e-8)


@pytest.mark.parametrize("dt", [None, 1])
def test_sensors_that_remove_next_to_nothing_get_a_hint(dt):
    A = 0.2 * (np.eye(6, k=1) + np.eye(6, k=-1)) - 0.5 * np.eye(6)
    B = np.full((6, 1), 1e-3)
    problem = osn.Problem(osn.LTISystem(A, B=B, dt=dt), criterion=KALMAN, n_sensors=2)
    design = osn.Exhaustive().select(problem)
    unaided = (
        linalg.solve_discrete_lyapunov(A, B @ B.T)
        if dt
        else linalg.solve_continuous_lyapunov(A, -B @ B.T)
    )
    assert 0.999 * unaided.trace() < design.value < unaided.trace()
    assert design.status.startswith("optimal: ") and "noise_variance" in design.status
    better = problem.replace(sensors=osn.PointSensors(noise_variance=1e-6))
    assert osn.Exhaustive().select(better).status == "optimal"
