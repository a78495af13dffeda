"""The bounds on variances with few sensors never pass the enumerated optimum, and are tight."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import approx_fprime

import optisense as osn
from optisense import bounds
from optisense._sizes import SIZES
from optisense.bounds import directions_forms
from optisense.bounds.directions import CountingDirections, CountingRelaxation, most_sensors
from optisense.bounds.saturation import Dual
from optisense.linalg.cholesky import grams
from optisense.selectors.relaxation import Certificate, relax
from optisense.systems.inversion import readings
from optisense.systems.inversion.maps import SteadyMap
from optisense.systems.inversion.priors import PrecisionPrior

SEEDS = st.integers(0, 2**32 - 1)
KINDS = ("A", "weighted", "variance", "field", "wide", "filtered", "predicted")
MINIMAX = (osn.AOptimality(), osn.EOptimality(), osn.MVOptimality())


def drawn(kind, rng, constraints=(), count=8):
    """A problem with three sensors, in mixed units and with two sites that are nearly alike."""
    size = 64 if kind == "wide" else 6
    units = 10 ** rng.uniform(-1.5, 1.5, size)
    C, root = rng.standard_normal((count, size)), rng.standard_normal((size, size))
    C[1] = C[0] + 1e-7 * C[1]
    sensors = osn.PointSensors(noise_variance=10 ** rng.uniform(-5, 1) * rng.uniform(1, 3, count))
    options = {"n_sensors": 3, "constraints": list(constraints)}
    if kind == "field":
        system = osn.GaussianField(osn.Matern(rng.uniform(0.1, 2)), rng.random((count, 2)))
        criterion = osn.PosteriorVariance(weight=rng.random(count) * (np.arange(count) != 2))
    elif kind in ("filtered", "predicted"):
        A = root * rng.uniform(0.05, 0.95) / np.abs(np.linalg.eigvals(root)).max()
        system = osn.LTISystem(A, C, rng.standard_normal((size, rng.integers(4, 9))), dt=1)
        criterion = osn.KalmanTrace(rng.uniform(0.1, 1, size), predicted=kind == "predicted")
    else:
        system = osn.Regression(C * units)
        options["prior"] = (root @ root.T + 1e-4 * np.eye(size)) * np.outer(units, units)
        criterion = osn.AOptimality(weight=units**2 if kind == "weighted" else None)
        criterion = osn.PosteriorVariance() if kind == "variance" else criterion
    return osn.Problem(system, sensors, criterion=criterion, **options)


def enumerated(problem):
    sets = np.vstack(list(problem.space.subsets(1000)))
    return sets, problem.objective.values(sets)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=SEEDS, share=st.floats(0, 1), rounds=st.integers(0, 3), constrained=st.booleans())
def test_counting_never_passes_any_design(kind, seed, share, rounds, constrained):
    rng = np.random.default_rng(seed)
    problem = drawn(kind, rng, [osn.Require([3])] * constrained)
    objective, space = problem.objective, problem.space
    form = directions_forms.form_of(objective, most_sensors(space), False)
    if form is None:
        return
    sets, values = enumerated(problem)
    assert (form.minorant(share).values(sets) <= values * (1 + 1e-9)).all()
    relaxation = CountingRelaxation(objective, space, form, share)
    certificate = relax(objective, relaxation, space, max_rounds=rounds).certificate
    assert certificate.bound <= values.min() * (1 + 1e-9)

    taken = sets[rng.integers(len(sets))][: rng.integers(3)]
    free = np.setdiff1d(np.arange(objective.count), taken)
    node = relaxation.at_node(taken, free, rng.dirichlet(np.ones(len(free))) * (3 - len(taken)))
    tangent = node.tangent(node.start)
    for rows, value in zip(sets, values):
        if np.isin(taken, rows).all():
            level = tangent.offset + tangent.sensitivity(np.setdiff1d(rows, taken)).sum()
            assert tangent.lower_bound(level) <= value * (1 + 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_tree_finds_the_optimum_by_counting(kind, monkeypatch):
    monkeypatch.setattr(bounds, "STRATEGIES", [CountingDirections()])
    problem = drawn(kind, np.random.default_rng(1), count=11)
    assert directions_forms.form_of(problem.objective, 3, False) is not None
    design = osn.BranchAndBound().select(problem)
    assert design.value == pytest.approx(enumerated(problem)[1].min(), rel=1e-4)


def test_counting_is_tight_for_precise_sensors_on_the_axes():
    variances = 0.9 ** np.arange(30)
    design = osn.select(
        osn.Regression(1e3 * np.eye(30)), 5, criterion=osn.AOptimality(), prior=1 / variances
    )
    assert design.value == pytest.approx(variances[5:].sum(), rel=1e-5)
    assert design.certificate == "counting directions"
    assert 0.98 < design.efficiency <= 1


def test_a_budget_counts_the_most_sensors_that_it_buys():
    sensors = osn.PointSensors(price=[1, 1, 1, 3, 3, 3])
    problem = osn.Problem(osn.Regression(np.eye(6)), sensors, prior=1, constraints=[osn.Budget(4)])
    assert most_sensors(problem.space) == 3


@pytest.mark.parametrize("coupling", [0.0, 0.3])
@pytest.mark.parametrize("dense", [0, 2500])
def test_a_truncated_model_has_the_tail_of_its_prior(monkeypatch, coupling, dense):
    monkeypatch.setattr(SIZES, "prior_spectrum_unknowns", dense)
    precision = sparse.diags([-coupling, 1.0, -coupling], [-1, 0, 1], (40, 40)).tocsr()
    prior = PrecisionPrior(precision, sparse.eye(40).tocsr())
    Z = SteadyMap(sparse.eye(5, 40).tocsr(), sparse.eye(40).tocsr())
    truncated = readings.TruncatedReadings(np.ones((5, 1, 1)), np.zeros((40, 1)), Z, prior)
    tails = truncated.target(np.full(40, 2.0)).prior_tails()
    levels = 2 / np.linalg.eigvalsh(precision.toarray())
    exact = np.array([levels[q:].sum() for q in range(41)])
    assert (tails <= exact).all()
    assert tails[3] == pytest.approx(exact[3], rel=1e-7 if dense else 0.01)


def dynamic(rng, criterion, count=7, size=4):
    """Two sensors, each of which sees a few directions of a system in mixed units."""
    units = 10 ** rng.uniform(-1, 1, size)
    C = rng.standard_normal((count, size)) * units
    system = osn.LTISystem(np.diag(rng.uniform(0.2, 0.95, size)), C, dt=1)
    return osn.Problem(system, criterion=criterion, n_sensors=2)


@pytest.mark.parametrize("criterion", [*MINIMAX, osn.AOptimality(predictions=[1, 2, 0, 1])])
@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=SEEDS, steps=st.sampled_from([0, 3, 30]))
def test_saturation_never_passes_any_design(criterion, seed, steps):
    from scipy.optimize import minimize

    rng = np.random.default_rng(seed)
    problem = dynamic(rng, criterion)
    sets, values = enumerated(problem)
    dual = Dual(problem.objective, problem.objective.cholesky(sets[values.argmin()]), 2)
    x = dual.start + 0.3 * rng.standard_normal(len(dual.start))
    if steps:
        options = {"maxiter": steps}
        x = minimize(dual.loss, x, (grams(dual._white),), "L-BFGS-B", True, options=options).x
    tangent = dual.tangent(x)
    levels = tangent.offset + tangent.sensitivity(None)[sets].sum(axis=1)
    assert (tangent.lower_bound(levels) <= values).all()
    assert Certificate.of(tangent, problem.space).bound <= values.min()


@pytest.mark.parametrize("criterion", MINIMAX)
def test_the_gradient_of_the_saturated_bound(criterion):
    rng = np.random.default_rng(0)
    objective = dynamic(rng, criterion).objective
    dual = Dual(objective, objective.cholesky(np.arange(2)), 2)
    x, matrices = dual.start + 0.2 * rng.standard_normal(len(dual.start)), grams(dual._white)
    expected = approx_fprime(x, lambda y: dual.loss(y, matrices)[0])
    np.testing.assert_allclose(dual.loss(x, matrices)[1], expected, atol=1e-5)


def test_saturation_beats_the_plain_bound_and_serves_the_tree(monkeypatch):
    problem = dynamic(np.random.default_rng(0), osn.AOptimality(), count=200, size=6)
    best = problem.objective.values(np.array(list(itertools.combinations(range(200), 2)))).min()
    design = osn.Auto().select(problem)
    assert design.certificate == "saturating sensitivities"
    assert design.bound <= osn.BranchAndBound(max_nodes=3).select(problem).bound <= best
    monkeypatch.setattr(bounds, "STRATEGIES", [])
    assert design.bound > 1.5 * osn.Auto().select(problem).bound
