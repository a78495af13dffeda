"""Clipped sensitivities never pass the enumerated optimum, and are tight where sensors are few."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optisense as osn
from optisense import bounds
from optisense.bounds.clipped import ClippedBound
from optisense.bounds.clipped_relaxation import clipped_tangent
from optisense.bounds.clipped_terms import clipped_traces, overlaps, terms_of
from optisense.selectors.interior import Subproblem, interior_point
from optisense.selectors.relaxation import relax

COUNT, SENSORS = 7, 3
KINDS = ["plain", "prior", "gain", "readings", "mean", "worst", "limit", "repeats"]


def make_problem(kind, seed, units=0, flatness=0):
    rng = np.random.default_rng(seed)
    size = 64 if kind == "readings" else 5
    scale = 10.0 ** rng.uniform(-units, units, size)

    def system():
        F = rng.standard_normal((COUNT, 2, size)) * 10 ** rng.uniform(-1, 1, (COUNT, 2, 1))
        F[..., -1] = F[..., 0] + 10.0**-flatness * F[..., -1]
        if kind == "readings":
            F *= 0.6 ** np.arange(size)  # so that weak directions are dropped
        return osn.Regression(F * scale)

    options = {"criterion": osn.DOptimality(), "n_sensors": SENSORS}
    if kind in ("prior", "gain", "readings"):
        options["prior"] = np.diag(scale**2)
    if kind in ("gain", "readings"):
        options["criterion"] = osn.InformationGain()
    if kind == "limit":
        options["constraints"] = [osn.RegionLimit([0, 1, 2], at_most=1), osn.Require([6])]
    if kind == "repeats":
        options["sensors"] = osn.PointSensors(repeats=2)
    if kind == "mean":
        return osn.Problem(osn.Scenarios([system(), system()], weights=[0.3, 0.7]), **options)
    if kind == "worst":
        return osn.Problem(osn.Scenarios([system(), system()], worst_case=True), **options)
    return osn.Problem(system(), **options)


def enumerated(problem):
    sets = np.array(list(itertools.combinations_with_replacement(range(COUNT), SENSORS)))
    sets = [rows for rows in sets if np.bincount(rows).max() <= problem.space.upper.max()]
    sets = np.array([rows for rows in sets if not problem.space.violation(rows)])
    return sets, np.array([problem.objective.at(rows).value for rows in sets])


def assert_below(tangent, sets, values, taken=()):
    sensitivity = tangent.sensitivity(None)
    for rows, value in zip(sets, values):
        if set(taken) <= set(rows):
            level = tangent.offset + sensitivity[rows].sum() - sensitivity[list(taken)].sum()
            assert tangent.lower_bound(level) <= value + 1e-9 * (1 + abs(value))


CASES = st.tuples(
    st.integers(0, 10**6),
    st.sampled_from([0, 5]),
    st.sampled_from([0, 3, 6]),
)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10)
@given(CASES, st.sampled_from([0.0, 0.1, 3.0]))
def test_any_whitening_bounds_every_design(kind, case, disturbance):
    problem, rng = make_problem(kind, *case), np.random.default_rng(case[0])
    sets, values = enumerated(problem)
    rows = sets[values.argmin()]
    terms, shares = terms_of(problem.objective)
    shares = rng.dirichlet(np.ones(len(terms))) if shares is None else shares
    terms = [term.shared(share) for term, share in zip(terms, shares)]
    # Undisturbed, this whitening makes the bound touch the best design.
    whitenings = [np.linalg.inv(np.linalg.qr(term.known(rows)[0], mode="r")) for term in terms]
    whitenings = [W + disturbance * W @ rng.standard_normal(W.shape) for W in whitenings]
    for taken in (rows[:0], rows[:2] if rows[0] != rows[1] else rows[:1]):
        floors = [rng.choice([0.0, 3.0])] * len(terms)
        assert_below(clipped_tangent(terms, whitenings, taken, floors), sets, values, taken)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(CASES, st.sampled_from([1, 30]))
def test_the_search_bounds_every_design_converged_or_not(kind, case, steps):
    problem = make_problem(kind, *case)
    objective, space = problem.objective, problem.space
    sets, values = enumerated(problem)
    rows = sets[values.argmin()]
    assert ClippedBound().applies(objective, space)
    for relaxation in ClippedBound().relaxations(objective.at(rows), space, False):
        relaxation.steps = steps
        certificate = relax(objective, relaxation, space, max_rounds=2).certificate
        assert certificate.bound <= values.min() + 1e-9 * (1 + abs(values.min()))
        assert_below(certificate.tangent, sets, values)
        taken = rows[-1:]
        free = np.setdiff1d(np.arange(COUNT), taken)
        polytope = space.polytope(free, taken)
        model = relaxation.at_node(taken, free, polytope.centre[: len(free)])
        tangent = interior_point(Subproblem(model, polytope, polytope.centre, 1e-3)).tangent
        assert_below(tangent, sets, values, taken)


def test_clipped_traces_keep_weak_directions_beside_strong_ones():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    Z = turn @ np.diag([1e7, 2.0, 0.5]) @ turn.T
    excess = clipped_traces(Z[None], np.eye(3))[0] - (2 + np.log(1e14) + np.log(4) + 0.25)
    assert 0 <= excess < 1e-5


def test_sensors_that_each_see_their_own_directions_are_proven_best():
    # Two sensors cannot see all twelve unknowns, although six thirds of a sensor do.
    F = np.eye(12).reshape(6, 2, 12) * np.linspace(50, 100, 6)[:, None, None]
    design = osn.select(osn.Regression(F), 2, criterion=osn.DOptimality(), prior=1)
    assert design.value == pytest.approx(-2 * np.log((1 + 90**2) * (1 + 100**2)))
    assert design.efficiency > 0.99


@pytest.mark.parametrize("kind", KINDS)
def test_the_tree_finds_the_enumerated_optimum(kind, monkeypatch):
    monkeypatch.setattr(bounds, "STRATEGIES", [ClippedBound()])
    monkeypatch.setattr("optisense.selectors.tree._LEAF_ENTRIES", 0)
    problem = make_problem(kind, 1)
    design, least = osn.BranchAndBound().select(problem), enumerated(problem)[1].min()
    assert design.value == pytest.approx(least)
    assert design.bound == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("criterion", [osn.AOptimality(), osn.DOptimality(subset=[0])])
def test_other_criteria_are_left_alone(criterion):
    F = np.random.default_rng(0).standard_normal((6, 2, 3))
    problem = osn.Problem(osn.Regression(F), criterion=criterion, n_sensors=2)
    assert not ClippedBound().applies(problem.objective, problem.space)


def test_correlated_noise_is_left_alone():
    F = np.random.default_rng(0).standard_normal((6, 3))
    sensors = osn.PointSensors(noise_covariance=np.eye(6) + 0.5)
    problem = osn.Problem(osn.Regression(F), sensors, osn.DOptimality(), 2, prior=1)
    assert not ClippedBound().applies(problem.objective, problem.space)


def test_dropped_readings_are_paid_for():
    F = np.random.default_rng(0).standard_normal((COUNT, 4, 64))
    F *= np.array([1, 0.1, 6e-4, 1e-4])[:, None]
    problem = osn.Problem(osn.Regression(F), None, osn.InformationGain(), SENSORS, prior=1)
    (term,), _ = terms_of(problem.objective)
    assert term.information.depth == 2
    for rows in map(list, itertools.combinations(range(COUNT), SENSORS)):
        whole, kept = F[rows].reshape(-1, 64), term.information.stack(np.array(rows))
        gain, part = (np.linalg.slogdet(np.eye(len(Z)) + Z @ Z.T)[1] for Z in (whole, kept))
        assert part < gain <= part + term.rest[rows].sum()


@pytest.mark.parametrize("depth", [2, 9])
def test_overlaps_are_traces_of_products(depth):
    B = np.random.default_rng(0).standard_normal((5, depth, 10))
    np.testing.assert_allclose(overlaps(B), np.einsum("ida,idb,jeb,jea->ij", B, B, B, B))
