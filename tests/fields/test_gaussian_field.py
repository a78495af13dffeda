import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import optisense as osn

SITES = np.random.default_rng(0).random((12, 2))
MATERN = osn.Matern(0.4, 2.0)
C = 4 * kernels.Matern(0.4)(SITES)
NOISY = osn.PointSensors(noise_variance=0.1)


def variance(C, Z, noise=0.1):
    """The posterior variance at each site, after readings `Z x`."""
    return np.diag(C - C @ Z.T @ np.linalg.solve(Z @ C @ Z.T + noise * np.eye(len(Z)), Z @ C))


def best(score):
    return min(score(np.eye(12)[list(rows)]) for rows in itertools.combinations(range(12), 3))


@pytest.mark.parametrize(
    "covariance",
    [
        C,
        C.astype("f4"),
        sparse.csr_array(C),
        pd.DataFrame(C),
        MATERN,
        lambda d: MATERN(d),
        4 * kernels.Matern(0.4),
    ],
)
def test_every_form_gives_the_enumerated_optimum(covariance):
    design = osn.select(osn.GaussianField(covariance, SITES), 3, sensors=NOISY)
    assert design.value == pytest.approx(best(lambda Z: variance(C, Z).mean()), rel=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_singular_matrix_with_a_constant_site(dtype):
    F = np.random.default_rng(1).normal(size=(12, 4))
    F[5] = 0
    field = osn.GaussianField((F @ F.T).astype(dtype))
    expected = best(lambda Z: variance(F @ F.T, Z).mean())
    assert osn.select(field, 3, sensors=NOISY).value == pytest.approx(expected, rel=1e-5)
    assert np.linalg.eigvalsh(field.covariance.whole())[0] > -1e-12
    with pytest.raises(osn.InvalidInputError, match=r"singular.*InformationGain"):
        osn.select(field, 3, criterion=osn.DOptimality())


def test_a_large_sparse_matrix_stays_sparse():
    def banded(side):
        return sparse.diags_array([side, 1.0, side], offsets=[-1, 0, 1], shape=(50_000, 50_000))

    problem = osn.Problem(osn.GaussianField(banded(0.4)), NOISY, osn.Entropy())
    assert problem.values([[7, 8]])[0] == pytest.approx(-np.log(1.1**2 - 0.4**2))
    with pytest.raises(osn.InvalidInputError, match="semidefinite"):
        osn.GaussianField(banded(0.6))


def test_sensors_between_the_sites_match_a_gaussian_process():
    points = np.vstack([np.random.default_rng(2).random((4, 2)), SITES[:1]])
    sensors = osn.PointSensors(points, 0.1)
    design = osn.Problem(osn.GaussianField(MATERN, SITES, 3), sensors).evaluate([0, 2, 4])
    process = GaussianProcessRegressor(4 * kernels.Matern(0.4), alpha=0.1, optimizer=None)
    _, std = process.fit(points[::2], np.zeros(3)).predict(SITES, return_std=True)
    assert design.value == pytest.approx(np.mean(std**2))
    with pytest.raises(osn.InvalidInputError, match="not a site"):
        osn.Problem(osn.GaussianField(C, SITES), sensors)


def test_patches_average_the_sites_in_reach():
    reach = cdist(SITES, SITES) <= 0.3
    Z = (reach / reach.sum(axis=1, keepdims=True))[[1, 6]]
    problem = osn.Problem(osn.GaussianField(MATERN, SITES), osn.PatchSensors(0.3, None, 0.1))
    assert problem.evaluate([1, 6]).value == pytest.approx(variance(C, Z).mean())


def test_labels_name_and_align_the_sites():
    names = list("abcdefghijkl")
    table = pd.DataFrame(SITES, names, ["east", "north"])
    field = osn.GaussianField(pd.DataFrame(C, names, names).iloc[::-1], table.iloc[::-1])
    design = osn.Problem(field, NOISY).evaluate([2, 5])
    assert list(design.names) == ["c", "f"]
    np.testing.assert_array_equal(design.positions, SITES[[2, 5]])
    assert design.value == pytest.approx(variance(C, np.eye(12)[[2, 5]]).mean())


@pytest.mark.parametrize(
    ("criterion", "score"),
    [
        (osn.DOptimality(), lambda P: np.linalg.slogdet(P)[1]),
        (osn.AOptimality(), np.trace),
        (osn.EOptimality(), None),
        (osn.MVOptimality(), None),
    ],
)
def test_classical_criteria_take_the_covariance_as_their_prior(criterion, score):
    field = osn.Problem(osn.GaussianField(C), NOISY, criterion)
    dense = osn.Problem(osn.Regression(np.eye(12)), NOISY, criterion, prior=np.linalg.inv(C))
    assert field.values([[1, 4]]) == pytest.approx(dense.values([[1, 4]]))
    if score:
        P = np.linalg.inv(np.linalg.inv(C) + np.diag(np.isin(range(12), [1, 4]) / 0.1))
        assert field.values([[1, 4]])[0] == pytest.approx(score(P))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.triu(C),), "symmetric"),
        ((C - 2 * np.eye(12),), "semidefinite"),
        ((-C,), "negative variance"),
        ((cdist(SITES, SITES),), "zeros on its diagonal"),
        ((C[:5],), "square"),
        ((C * np.nan,), "NaN"),
        ((C, SITES[:5]), "5 rows"),
        ((MATERN,), "give positions"),
        ((osn.Matern, SITES), "instance"),
        ((lambda d: 1.0 * (d < 0.5), SITES), "semidefinite"),
        ((lambda d: 1.0, SITES), "each distance"),
        ((lambda d: 1.0 if d < 1 else 0.0, SITES), "array of distances"),
        ((kernels.RBF([1, 1, 1]), SITES), "2 coordinates"),
        ((GaussianProcessRegressor(), SITES), "not fitted"),
        ((C, SITES, [1, 2]), "mean has 2 entries"),
    ],
)
def test_errors_name_the_cause(arguments, cause):
    with pytest.raises(osn.InvalidInputError, match=cause):
        osn.GaussianField(*arguments)


@pytest.mark.parametrize("criterion", [None, osn.EOptimality()])
def test_a_second_prior_is_refused(criterion):
    with pytest.raises(osn.InvalidInputError, match="leave out prior="):
        osn.select(osn.GaussianField(C), 2, criterion=criterion, prior=1)


def test_a_dense_criterion_is_refused_on_many_sites():
    with pytest.raises(osn.InvalidInputError, match="use PosteriorVariance"):
        osn.select(osn.GaussianField(MATERN, np.arange(2001)), 2, criterion=osn.EOptimality())


@pytest.mark.parametrize("worst_case", [False, True])
def test_scenarios_of_two_lengths(worst_case):
    other = kernels.Matern(0.1)(SITES) * 2
    both = osn.Scenarios([osn.GaussianField(M, SITES) for M in (C, other)], worst_case=worst_case)
    joined = np.max if worst_case else np.mean
    expected = best(lambda Z: joined([variance(M, Z).mean() for M in (C, other)]))
    assert osn.select(both, 3, sensors=NOISY).value == pytest.approx(expected)


def test_a_study_takes_each_system_s_default_criterion():
    field, line = osn.GaussianField(C), osn.Regression(SITES)
    assert osn.Study(field, n_sensors=2).run().to_frame().criterion[0] == "PosteriorVariance"
    runs = osn.Study([field, line], n_sensors=2).run().to_frame()
    assert list(runs.value) == pytest.approx([osn.select(s, 2).value for s in (field, line)])


def test_a_study_resumes_and_runs_in_processes(tmp_path):
    def run(length, **options):
        covariances = osn.Matern(length), kernels.RBF(length), lambda d: np.exp(-d / length)
        fields = [osn.GaussianField(covariance, SITES) for covariance in covariances]
        return osn.Study(fields, NOISY, n_sensors=2).run(folder=tmp_path, **options).to_frame()

    first, again, other = run(0.3, n_jobs=2), run(0.3), run(0.5)
    assert list(again.seconds) == list(first.seconds)
    assert (other.value < first.value).all()


def test_the_checks_for_users_pass():
    field = osn.GaussianField(MATERN, SITES)
    osn.testing.check_system(field)
    osn.testing.check_problem(osn.Problem(field, NOISY, n_sensors=3))
    osn.testing.check_sensor_model(osn.PatchSensors(0.3), field)
