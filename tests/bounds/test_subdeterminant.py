"""The factorisation and linx bounds never pass the best subset, and are as tight as in theory."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize, minimize_scalar

import optisense as osn
from optisense._sizes import SIZES
from optisense.bounds.subdeterminant_bounds import (
    COMPLEMENT,
    FACTORISATION,
    LINX,
    SubdeterminantRelaxation,
)
from optisense.selectors.relaxation import relax

BOUNDS = [FACTORISATION, LINX, COMPLEMENT]
KINDS = ["entropy", "noisy entropy", "gain", "matrix gain", "matrix D", "mutual"]
each_bound = pytest.mark.parametrize("bound", BOUNDS, ids=lambda bound: bound.envelope.__name__)


def exact_logdet(M):
    """By elimination in rational numbers."""
    M, determinant = np.array([[Fraction(x) for x in row] for row in M]), Fraction(1)
    while len(M):
        if M[0, 0] <= 0:
            return -np.inf
        determinant *= M[0, 0]
        M = M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) / M[0, 0]
    return math.log(determinant.numerator) - math.log(determinant.denominator)


def case(kind, seed, count, size, decay=1.0, units=0.0, **options):
    """A problem, and its criterion as a function of a subset."""
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-units, units, count)
    F = rng.normal(size=(count, count)) * np.logspace(0, -decay, count) * scales[:, None]
    noise = rng.uniform(0.5, 2, count) * 10.0 ** (-decay) * scales**2 * (kind != "entropy")
    K = F @ F.T
    C, system = K + np.diag(noise), osn.GaussianField(K)
    criterion = osn.InformationGain() if "gain" in kind else osn.Entropy()
    if kind.startswith("matrix"):
        precision = 10 ** rng.uniform(-units, units, 3)
        system, options["prior"] = osn.Regression(F[:, :3]), np.diag(precision)
        C = (F[:, :3] / precision) @ F[:, :3].T + np.diag(noise)
    criterion = {"matrix D": osn.DOptimality(), "mutual": osn.MutualInformation()}.get(
        kind, criterion
    )

    def volume(rows):
        return exact_logdet(C[np.ix_(rows, rows)]) if len(rows) else 0.0

    def value(rows):
        if kind == "mutual":
            others = np.setdiff1d(np.arange(count), rows)
            return (volume(np.arange(count)) - volume(rows) - volume(others)) / 2
        if "entropy" in kind:
            return -volume(rows)
        gain = volume(rows) - np.log(noise[rows]).sum()
        return -gain - np.log(precision).sum() if kind == "matrix D" else -gain / 2

    sensors = osn.PointSensors(noise_variance=noise)
    return osn.Problem(system, sensors, criterion, n_sensors=size, **options), value


def relaxation_of(bound, problem):
    assert bound.applies(problem.objective, problem.space)
    best = problem.objective.at(np.arange(problem.space.size))
    return SubdeterminantRelaxation(bound, best, problem.space)


def subsets(count, size):
    return [np.array(rows) for rows in itertools.combinations(range(count), size)]


@each_bound
@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    kind=st.sampled_from(KINDS),
    seed=st.integers(0, 10**6),
    size=st.integers(1, 5),
    decay=st.sampled_from([0.0, 1.0, 3.0, 7.0]),
    units=st.sampled_from([0.0, 1.0, 4.0]),
    where=st.sampled_from(["root", "node", "unformed"]),
    power=st.sampled_from([0.0, 0.3, 1.0, 20.0]),
)
def test_no_tangent_passes_any_subset(bound, kind, seed, size, decay, units, where, power):
    problem, value = case(kind, seed, 6, size, decay, units)
    with pytest.MonkeyPatch.context() as patch:
        if where == "unformed":  # as with many candidates
            patch.setattr(SIZES, "whole_subdeterminant_sites", 0)
        relaxation = relaxation_of(bound, problem)
    rng = np.random.default_rng(seed)
    order = rng.permutation(6)
    taken = order[: 0 if where == "root" else rng.integers(size)]
    rows = order[len(taken) : rng.integers(size, 7)]
    weights = rng.random(len(rows)) ** power
    if where == "root":
        restriction = relaxation.restricted(rows, weights, False)
    else:
        restriction = relaxation.at_node(taken, rows, weights)
    tangent = restriction.tangent(restriction.start)
    for subset in subsets(6, size):
        if np.isin(taken, subset).all():
            level = tangent.offset + tangent.sensitivity(np.setdiff1d(subset, taken)).sum()
            slack = 1e-6 if kind == "mutual" else 1e-10  # that criterion inverts the covariance
            assert tangent.lower_bound(level) <= value(subset) + slack


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    kind=st.sampled_from(KINDS),
    seed=st.integers(0, 10**6),
    size=st.integers(3, 6),
    decay=st.sampled_from([0.0, 2.0, 5.0]),
    units=st.sampled_from([0.0, 3.0]),
    rounds=st.sampled_from([1, 10]),
)
def test_constraints_are_kept_converged_or_not(kind, seed, size, decay, units, rounds):
    rules = [osn.Require([0]), osn.Exclude([1]), osn.RegionLimit([2, 3, 4], at_most=2)]
    problem, value = case(kind, seed, 8, size, decay, units, constraints=rules)
    feasible = [S for S in subsets(8, size) if not problem.space.violation(S)]
    best = min(map(value, feasible))
    for bound in BOUNDS:
        relaxation = relaxation_of(bound, problem)
        relaxed = relax(problem.objective, relaxation, problem.space, max_rounds=rounds)
        assert -np.inf < relaxed.certificate.bound <= best + 1e-8


def solved(bound, problem):
    relaxation = relaxation_of(bound, problem)
    return relax(problem.objective, relaxation, problem.space, 1e-7).certificate.bound


def most(function, count, size):
    rule = {"type": "eq", "fun": lambda x: x.sum() - size}
    start, box = np.full(count, size / count), [(1e-9, 1 - 1e-9)] * count
    return -minimize(lambda x: -function(x), start, bounds=box, constraints=rule, tol=1e-10).fun


def test_each_bound_reaches_the_maximum_of_its_published_formula():
    F = np.random.default_rng(0).normal(size=(8, 12))
    C, sensors = F @ F.T, osn.PointSensors(noise_variance=0)
    problem = osn.Problem(osn.GaussianField(C), sensors, osn.Entropy(), n_sensors=4)

    def linx(x):
        def scaled(log):
            return np.linalg.slogdet(np.exp(log) * (C * x) @ C + np.diag(1 - x))[1] / 2 - 2 * log

        return minimize_scalar(scaled, (-5, -3)).fun

    def factorisation(M):
        eigenvalues, vectors = np.linalg.eigh(M)
        G = vectors * np.sqrt(eigenvalues - eigenvalues[0])

        def envelope(x):
            spectrum = np.linalg.eigvalsh((G.T * x) @ G)[::-1] + eigenvalues[0] * (np.arange(8) < 4)
            k = next(k for k in range(4) if spectrum[k:].sum() / (4 - k) >= spectrum[k])
            return np.log(spectrum[:k]).sum() + (4 - k) * np.log(spectrum[k:].sum() / (4 - k))

        return most(envelope, 8, 4)

    complement = np.linalg.slogdet(C)[1] + factorisation(np.linalg.inv(C))
    for bound, expected in zip(BOUNDS, [factorisation(C), most(linx, 8, 4), complement]):
        assert -solved(bound, problem) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_tree_proves_the_enumerated_optimum(kind):
    problem, _ = case(kind, 1, 13, 6)
    design = osn.BranchAndBound().select(problem)
    assert design.status == "optimal"
    assert design.value == pytest.approx(osn.Exhaustive().select(problem).value, abs=1e-9)


def test_linx_holds_where_a_budget_decides_the_count():
    F = np.random.default_rng(2).normal(size=(9, 9))
    field, budget = osn.GaussianField(F @ F.T), osn.Budget(7)
    sensors = osn.PointSensors(noise_variance=0.01, price=np.arange(9) % 3 + 1.0)
    problem = osn.Problem(field, sensors, osn.InformationGain(), constraints=[budget])
    assert not FACTORISATION.applies(problem.objective, problem.space)
    best = osn.Exhaustive().select(problem).value
    assert 1.2 * best < solved(LINX, problem) <= best


def test_auto_names_the_bound_on_many_candidates():
    sites = np.random.default_rng(0).random((500, 2))
    field = osn.GaussianField(osn.Matern(length=0.4), sites)
    design = osn.select(
        field, 6, sensors=osn.PointSensors(noise_variance=0), criterion=osn.Entropy()
    )
    assert design.certificate == FACTORISATION.name
    assert 0 <= design.value - design.bound < 0.3


@each_bound
def test_they_do_not_apply_without_a_regular_prior(bound):
    system = osn.Regression(np.random.default_rng(0).normal(size=(9, 3)))
    for prior in None, np.diag([1.0, 1.0, 0.0]):
        problem = osn.Problem(system, n_sensors=4, prior=prior)
        assert not bound.applies(problem.objective, problem.space)
