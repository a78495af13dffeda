"""The brackets that spare a Riccati solve per candidate, and the steps on large models."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_are, solve_discrete_are

import optisense as osn
from optisense._sizes import SIZES
from optisense.engines import kalman
from optisense.information import DenseInformation
from optisense.linalg.chandrasekhar import error_brackets
from optisense.linalg.cholesky import Cholesky
from optisense.linalg.riccati import FilterModel


def random_model(rng, states, inputs, radius):
    A = rng.standard_normal((states, states))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    goal = rng.standard_normal((rng.integers(1, states + 1), states))
    return FilterModel(A, rng.standard_normal((states, inputs)), goal.T @ goal, True)


def covariance(model, C, predicted):
    C = C if len(C) else np.zeros((1, len(model.A)))
    if not model.discrete:
        return solve_continuous_are(model.A.T, C.T, model.Q, np.eye(len(C)))
    P = solve_discrete_are(model.A.T, C.T, model.Q, np.eye(len(C)))
    return P if predicted else np.linalg.solve(np.eye(len(P)) + P @ C.T @ C, P)


def errors(model, R, C, predicted=False):
    return np.array([np.vdot(model.W, covariance(model, np.vstack([R, c]), predicted)) for c in C])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    states=st.integers(1, 5),
    inputs=st.integers(1, 5),
    chosen=st.integers(0, 3),
    radius=st.sampled_from([0.3, 0.9, 0.999, 1.2]),
    strength=st.sampled_from([0.03, 1.0, 10.0]),
    steps=st.sampled_from([1, 2, 5, 20, 400]),
    predicted=st.booleans(),
)
def test_the_steady_error_lies_in_the_bracket_after_any_number_of_steps(
    seed, states, inputs, chosen, radius, strength, steps, predicted
):
    rng = np.random.default_rng(seed)
    model = random_model(rng, states, inputs, radius)
    R = strength * rng.standard_normal((max(chosen, int(radius > 1)), states))
    C = strength * rng.standard_normal((6, states))
    before = covariance(model, R, True)
    brackets = error_brackets(model, R, before, C, predicted, steps=steps)
    if brackets is None:
        assert inputs < states
        return
    exact, slack = errors(model, R, C, predicted), 1e-8 * np.vdot(model.W, before)
    assert (brackets[0] <= exact + slack).all() and (exact <= brackets[1] + slack).all()


@pytest.mark.parametrize("inputs", [2, 4])
def test_the_brackets_single_out_the_best_of_more_candidates_than_lanes(inputs):
    rng = np.random.default_rng(0)
    model = random_model(rng, 4, inputs, 0.95)
    R, C = rng.standard_normal((1, 4)), rng.standard_normal((70, 4))
    lower, upper = error_brackets(model, R, covariance(model, R, True), C, False)
    assert np.flatnonzero(lower <= upper.min()).tolist() == [errors(model, R, C).argmin()]


def test_nothing_is_claimed_where_the_noise_never_reaches_a_state():
    model = FilterModel(np.diag([0.5, 0.9]), np.array([[1.0], [0.0]]), np.eye(2), True)
    R = np.empty((0, 2))
    assert error_brackets(model, R, covariance(model, R, True), np.eye(2), False) is None


@pytest.mark.parametrize("radius", [0.95, 1.1])
@pytest.mark.parametrize("predicted", [False, True])
@pytest.mark.parametrize("selector", [osn.Greedy(), osn.Swap(start=[0, 1, 2])])
def test_shortlists_change_no_step(monkeypatch, radius, predicted, selector):
    rng = np.random.default_rng(1)
    model, C = random_model(rng, 5, 3, radius), rng.standard_normal((80, 5))
    system, criterion = osn.LTISystem(model.A, C, model.B, dt=1), osn.KalmanTrace(None, predicted)
    plain = osn.select(system, 3, selector=selector, criterion=criterion)
    monkeypatch.setattr(SIZES, "unbracketed_filter_entries", 0)
    quick = osn.select(system, 3, selector=selector, criterion=criterion)
    assert quick.indices.tolist() == plain.indices.tolist()


@pytest.mark.parametrize("dt", [None, 1])
def test_the_economies_for_many_states_keep_steps_exact_and_bounds_true(monkeypatch, dt):
    rng = np.random.default_rng(2)
    model, C = random_model(rng, 5, 2, 0.9), rng.standard_normal((30, 5))
    model = FilterModel(model.A - (dt is None) * np.eye(5), model.B, np.eye(5), bool(dt))
    system = osn.LTISystem(model.A, C, model.B, dt=dt)

    def select(selector):
        return osn.select(system, 2, selector=selector, criterion=osn.KalmanTrace())

    best = select(osn.Exhaustive())
    monkeypatch.setattr(SIZES, "cheap_riccati_states", 0)
    monkeypatch.setattr(SIZES, "uncut_riccati_states", 0)
    monkeypatch.setattr(SIZES, "exact_hessian_work", 0)
    monkeypatch.setattr(SIZES, "enumerated_entries", 0)
    first, second = select(osn.Greedy()).indices
    assert first == errors(model, C[:0], C).argmin()
    after = errors(model, C[[first]], C)
    assert after[second] == np.delete(after, first).min()
    rough = select(osn.Auto())
    assert 0 < rough.bound <= best.value * (1 + 1e-9) <= rough.value * (1 + 1e-8)


@pytest.mark.parametrize("predicted", [False, True])
@pytest.mark.parametrize("rank", [0, 5, 40])
def test_a_tangent_drops_many_candidates_but_none_below_the_ceiling(monkeypatch, predicted, rank):
    rng = np.random.default_rng(3)
    model, R = random_model(rng, 4, 4, 0.7), rng.standard_normal((3, 4))
    C = rng.standard_normal((120, 4)) * rng.uniform(0.01, 0.3, (120, 1))
    exact = errors(model, R, C, predicted)
    ceiling = np.sort(exact)[rank] if rank else np.inf
    monkeypatch.setattr(SIZES, "unbracketed_filter_entries", 0)
    monkeypatch.setattr(kalman, "error_brackets", lambda *_: None)
    kept = kalman.KalmanEngine(model, predicted).shortlist(
        Cholesky.of_rows(R, np.ones(4)), DenseInformation(C[:, None]), np.arange(120), ceiling
    )
    assert set(np.argsort(exact)[: rank + 1]) <= set(kept) and len(kept) <= rank + 20
