"""The brackets that spare a continuous Kalman filter a Riccati solve per candidate."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_are

import optisense as osn
from optisense.engines import kalman
from optisense.linalg import radi
from optisense.linalg.kleinman import factored_filter
from optisense.linalg.riccati import FilterModel


def random_model(rng, states, inputs, margin):
    A = rng.standard_normal((states, states))
    A -= (np.linalg.eigvals(A).real.max() + margin) * np.eye(states)
    goal = rng.standard_normal((rng.integers(1, states + 1), states))
    return FilterModel(A, rng.standard_normal((states, inputs)), goal.T @ goal, False)


def rod(states=24, sites=150):
    """The cosine modes of a rod that leaks heat, under four disturbances."""
    modes, places = np.arange(states), np.linspace(0.003, 0.99, sites)
    B = np.cos(np.pi * np.outer(modes, [0.1, 0.35, 0.6, 0.8])) / (1 + modes[:, None])
    model = FilterModel(-np.diag(1.0 + modes**2), B, np.eye(states), False)
    return model, np.cos(np.pi * np.outer(places, modes))


def covariance(model, C):
    C = C if len(C) else np.zeros((1, len(model.A)))
    return solve_continuous_are(model.A.T, C.T, model.Q, np.eye(len(C)))


def errors(model, R, C):
    return np.array([np.vdot(model.W, covariance(model, np.vstack([R, c]))) for c in C])


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    states=st.integers(1, 5),
    inputs=st.integers(1, 5),
    chosen=st.integers(0, 3),
    margin=st.sampled_from([0.01, 0.3, 3.0]),
    strength=st.sampled_from([0.03, 1.0, 30.0]),
    steps=st.sampled_from([1, 2, 3, 5, 8, 20, 120]),
)
def test_the_steady_error_lies_in_the_bracket_after_any_number_of_steps(
    seed, states, inputs, chosen, margin, strength, steps
):
    rng = np.random.default_rng(seed)
    model = random_model(rng, states, inputs, margin)
    R, C = (strength * rng.standard_normal((count, states)) for count in (chosen, 6))
    present = covariance(model, R)
    lower, upper = radi.continuous_brackets(model, R, present, C, steps=steps)
    exact, slack = errors(model, R, C), 1e-8 * np.vdot(model.W, present)
    assert (lower <= exact + slack).all() and (exact <= upper + slack).all()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0.01, 1.0, 100.0]))
def test_a_further_noise_adds_no_more_than_the_tail(seed, states, strength):
    rng = np.random.default_rng(seed)
    model, C = random_model(rng, states, 1, 0.5), strength * rng.standard_normal((1, states))
    entry = 0.1 * rng.standard_normal((states, 1))
    noisier = FilterModel(model.A, np.hstack([model.B, entry]), model.W, False)
    error, more = (errors(each, C[:0], C) for each in (model, noisier))
    assert more - error <= radi._Tail(model, C.T @ C).at_most(entry.T, error) * (1 + 1e-6)


def test_the_tail_needs_the_filters_response_to_the_readings():
    # The further noise never reaches the state that counts, and does harm only through the sensor.
    model = FilterModel(-np.eye(2), np.array([[1.0], [0.0]]), np.diag([1.0, 0.0]), False)
    C, entry = np.ones((1, 2)), np.array([[0.0], [0.1]])
    noisier = FilterModel(model.A, np.hstack([model.B, entry]), model.W, False)
    error, more = (errors(each, C[:0], C) for each in (model, noisier))
    assert more - error < radi._Tail(model, C.T @ C).at_most(entry.T, error) < 30 * (more - error)


@pytest.mark.parametrize("strength", [3.0, 100.0])
def test_the_brackets_single_out_the_best_across_blocks(monkeypatch, strength):
    monkeypatch.setattr(radi, "_BLOCK_ENTRIES", 1000)
    model, C = rod(12, 90)
    R, C = strength * C[[10]], strength * C
    lower, upper = radi.continuous_brackets(model, R, covariance(model, R), C)
    assert np.flatnonzero(lower <= upper.min()).tolist() == [errors(model, R, C).argmin()]


@pytest.mark.parametrize("variance", [1e-4, 1e-8])
def test_a_step_among_precise_sensors_is_exact_and_takes_few_solves(monkeypatch, variance):
    (model, C), filters, original = rod(), [], kalman.Filter
    monkeypatch.setattr(kalman, "Filter", lambda *given: filters.append(1) or original(*given))
    sensors = osn.PointSensors(noise_variance=variance)
    problem = osn.Problem(osn.LTISystem(model.A, C, model.B), sensors, osn.KalmanTrace(), 2)
    rows = C / np.sqrt(variance)
    values = [factored_filter(model, rows[[30, row]]).trace(False) for row in range(len(C))]
    assert problem.best_addition([30]) == np.argmin(values)
    assert len(filters) <= 12


def test_growing_and_lightly_damped_models_get_no_brackets():
    for A in [[0.1, 0], [0, -1]], [[0, 1], [-1, -0.02]]:
        assert not radi.suits(FilterModel(np.array(A, float), np.eye(2), np.eye(2), False))
