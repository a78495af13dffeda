"""Greedy steps under the Kalman trace on awkward models, against SciPy for every candidate."""

import numpy as np
import pytest
from scipy import linalg

import optisense as osn
from optisense.engines.kalman import KalmanEngine
from optisense.linalg.cholesky import Cholesky
from optisense.linalg.kleinman import FactoredFilter
from optisense.linalg.riccati import FilterModel


def oscillators(seed, dt):
    rng = np.random.default_rng(seed)
    A = linalg.block_diag(*([[0, w], [-w, -0.04 * w]] for w in np.geomspace(1, 30, 11)))
    B, C = rng.standard_normal((22, 22)), rng.standard_normal((8, 22))
    return linalg.expm(dt * A) if dt else A, B, C, 10 ** rng.uniform(-5, 5, 22)


def scipy_trace(A, B, C, noise, dt):
    R = noise * np.eye(len(C))
    if not dt:
        return linalg.solve_continuous_are(A.T, C.T, B @ B.T, R).trace()
    P = linalg.solve_discrete_are(A.T, C.T, B @ B.T, R)
    return np.trace(P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_uncoupled_parts_do_not_matter(seed, dt):
    A, B, C, units = oscillators(seed, dt)
    system = osn.LTISystem(A * units[:, None] / units, C / units, B * units[:, None], dt=dt)
    sensors, criterion = osn.PointSensors(noise_variance=1e-7), osn.KalmanTrace(units**-2)
    design = osn.select(system, 2, sensors=sensors, criterion=criterion, selector=osn.Greedy())
    chosen = []
    for row in design.indices:
        traces = {j: scipy_trace(A, B, C[[*chosen, j]], 1e-7, dt) for j in {*range(8)} - {*chosen}}
        assert row == min(traces, key=traces.get)
        chosen.append(row)
    assert design.value == pytest.approx(traces[row], rel=1e-5)


@pytest.mark.parametrize("fault", ["no slope", "unsettled"])
def test_a_failed_solve_gives_no_cut(monkeypatch, fault):
    A, B, C, _ = oscillators(0, None)
    engine = KalmanEngine(FilterModel(A, B, np.eye(22), False))
    chol = Cholesky.of_rows(1e5 * C[:2], np.ones(22))
    level = np.vdot(engine.cut(chol).slope, chol.matrix)
    assert engine.value(chol) / 2 < engine.cut(chol).lower_bound(level) <= engine.value(chol)
    if fault == "no slope":
        monkeypatch.setattr(FactoredFilter, "slope", lambda *_: np.full((22, 22), np.nan))
    else:
        vars(engine.filter(chol).factored)["change"] = 0.1
    assert not engine.cut(chol).slope.any() and engine.cut(chol).lower_bound(0.0) == 0


@pytest.mark.parametrize("scenarios", [False, True])
@pytest.mark.parametrize(("pole", "driven", "weight"), [(1, 1, 0), (1.05, 1, 0), (1, 0, 1)])
@pytest.mark.parametrize("lasting", [1, 2])
def test_lasting_modes_get_their_sensors_however_little_they_weigh(
    lasting, pole, driven, weight, scenarios
):
    def diagonal(first, rest):
        return np.append(np.full(lasting, first), np.broadcast_to(rest, 6))

    poles = np.linspace(0.5, 0.9, 6)
    system = osn.LTISystem(np.diag(diagonal(pole, poles)), B=np.diag(diagonal(driven, 1.0)), dt=1)
    design = osn.select(
        osn.Scenarios([system, system]) if scenarios else system,
        lasting + 1,
        criterion=osn.KalmanTrace(diagonal(weight, 1.0)),
        selector=osn.Greedy(),
    )
    assert sorted(design.indices) == [*range(lasting), lasting + 5]
    wanted = scipy_trace(np.diag(poles), np.eye(6), np.eye(6)[5:], 1.0, 1)
    assert design.value == pytest.approx(wanted, rel=1e-6)
