"""Whole numbers of runs at a site, against the enumeration of multisets."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import optisense as osn
from optisense.cli import main
from optisense.selectors import tree
from optisense.selectors.relaxation import relax
from optisense.spaces import runs

SEEDS = st.integers(0, 10**6)
SCORES = {
    osn.DOptimality: lambda M: -np.linalg.slogdet(M)[1],
    osn.AOptimality: lambda M: np.trace(np.linalg.inv(M)),
}


def all_counts(caps, total=None):
    counts = np.array(list(itertools.product(*(range(cap + 1) for cap in caps))))
    return counts[counts.sum(axis=1) > 0 if total is None else counts.sum(axis=1) == total]


def counts_of(design, n):
    return np.bincount(design.indices, design.weights, n)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 4), min_size=1, max_size=5), st.integers(1, 8), SEEDS)
def test_multisets_are_counted_listed_and_ranked(caps, total, seed):
    caps, expected = np.array(caps), all_counts(caps, total)
    pool = runs.listed(np.arange(len(caps)), caps).tolist()
    found = [np.bincount(rows, minlength=len(caps)) for rows in runs.multisets(pool, total)]
    assert sorted(map(tuple, found)) == sorted(map(tuple, expected))
    assert runs.count_multisets(caps, total) == len(expected)
    if len(expected):
        merits = 3 * np.random.default_rng(seed).normal(size=len(caps))
        places, counts = runs.leading(merits, caps, total)
        assert merits[places] @ counts == pytest.approx((expected @ merits).max())
        counts = np.bincount(runs.apportioned(merits, caps, total), minlength=len(caps))
        distances = ((expected - merits) ** 2).sum(axis=1)
        assert ((counts - merits) ** 2).sum() == pytest.approx(distances.min())


@pytest.mark.parametrize("rule", ["none", "require", "region", "budget", "spend"])
@settings(max_examples=5, deadline=None, derandomize=True)
@given(SEEDS, st.sampled_from(list(SCORES)))
def test_selectors_agree_with_enumeration(rule, seed, criterion):
    rng = np.random.default_rng(seed)
    X, caps, price = rng.normal(size=(6, 3)), rng.integers(0, 5, 6), rng.integers(2, 9, 6) / 2
    total = None if rule == "spend" else int(rng.integers(3, 9))
    counts = all_counts(caps, total)
    region = counts[:, :3].sum(axis=1)
    constraints, kept = {
        "none": ([], region >= 0),
        "require": ([osn.Require([1]), osn.Exclude([2])], (counts[:, 1] > 0) & (counts[:, 2] == 0)),
        "region": ([osn.RegionLimit([0, 1, 2], 2, 3)], (region >= 2) & (region <= 3)),
        "budget": ([osn.Budget(14)], counts @ price <= 14),
        "spend": ([osn.Budget(14)], counts @ price <= 14),
    }[rule]
    assume(kept.any())

    def score(weights):
        return SCORES[criterion](0.1 * np.eye(3) + X.T @ (weights[:, None] * X))

    best = min(map(score, counts[kept]))
    sensors = osn.PointSensors(repeats=caps, price=price)
    problem = osn.Problem(
        osn.Regression(X), sensors, criterion(), total, prior=0.1, constraints=constraints
    )
    proving = [osn.Exhaustive(), osn.BranchAndBound()]
    searching = [osn.Auto(), osn.Greedy(), osn.GradientGreedy(), osn.Swap(), osn.Newton()]
    for selector in [*proving, *searching, osn.Exchange(restarts=1), osn.RandomSelector()]:
        design = selector.select(problem)
        weights = counts_of(design, 6)
        assert len(set(design.indices)) == len(design.indices) and design.weights.all()
        assert (counts[kept] == weights).all(axis=1).any()
        assert design.price == pytest.approx(price @ weights)
        assert design.value == pytest.approx(score(weights))
        assert design.bound <= best + 1e-7
        if selector in proving:
            assert design.value == pytest.approx(best) and design.status == "optimal"


x = np.linspace(-1, 1, 11)
PARABOLA = osn.Regression(np.vander(x, 3), positions=x)


def parabola(n_sensors=None, repeats=12, **options):
    return osn.Problem(PARABOLA, osn.PointSensors(repeats=repeats), n_sensors=n_sensors, **options)


@pytest.mark.parametrize(
    "selector", [osn.Auto(), osn.BranchAndBound(), osn.Newton(), osn.Newton(subspace=0.5)]
)
@pytest.mark.parametrize(
    ("criterion", "counts"), [(osn.DOptimality(), [4, 4, 4]), (osn.AOptimality(), [3, 6, 3])]
)
def test_classical_designs_of_a_parabola(selector, criterion, counts):
    design = selector.select(parabola(12, [12, 0] + [12] * 9, criterion=criterion))
    assert design.indices.tolist() == [0, 5, 10] and design.weights.tolist() == counts
    assert design.efficiency > 0.999


@pytest.mark.parametrize("rule", [[], [osn.RegionLimit([0, 1, 2], 2, 3)], [osn.Budget(11)]])
@settings(max_examples=6, deadline=None, derandomize=True)
@given(SEEDS, st.sampled_from(list(SCORES)))
def test_the_tree_finds_the_optimum_from_a_poor_start(rule, seed, criterion):
    rng = np.random.default_rng(seed)
    sensors = osn.PointSensors(repeats=rng.integers(1, 5, 7), price=rng.integers(2, 6, 7) / 2)
    count = None if rule == [osn.Budget(11)] else 7
    system = osn.Regression(rng.normal(size=(7, 4)))
    problem = osn.Problem(system, sensors, criterion(), count, prior=0.01, constraints=rule)
    objective, space = problem.objective, problem.space
    relaxed = relax(objective, objective.relaxation(space.uniform()), space)
    with pytest.MonkeyPatch.context() as patch:  # so that only branching finds designs
        patch.setattr(tree, "_LEAF_ENTRIES", 0)
        patch.setattr(tree, "polish", lambda objective, space, rows: (rows, []))
        search = tree.Tree(objective, space, relaxed, space.rounded(rng.random(7)), 0.0)
        assert search.search(np.arange(7), None) is None
    assert search.best.value == pytest.approx(osn.Exhaustive().select(problem).value)


def field(count=6):
    points = np.sort(np.random.default_rng(1).random(count))[:, None]
    K = np.exp(-np.abs(points - points.T) / 0.4)
    return osn.GaussianField(K, positions=points), K


@pytest.mark.parametrize("criterion", [osn.PosteriorVariance(), osn.InformationGain()])
def test_a_gaussian_field_with_repeats(criterion):
    (system, K), caps, noise = field(), [3, 0, 2, 4, 1, 3], np.array([1, 1, 3, 0.2, 2, 0.5])
    problem = osn.Problem(system, osn.PointSensors(None, noise, repeats=caps), criterion, 7)

    def score(weights):
        P = np.linalg.inv(np.linalg.inv(K) + np.diag(weights / noise))
        if isinstance(criterion, osn.PosteriorVariance):
            return np.trace(P) / np.trace(K) * problem.values(np.empty((1, 0), int))[0]
        return np.linalg.slogdet(np.linalg.solve(K, P))[1] / 2

    counts = all_counts(caps, 7)
    values = np.array([score(weights) for weights in counts])
    assert problem.values([np.repeat(range(6), own) for own in counts]) == pytest.approx(values)
    worst = problem.evaluate(range(6), counts[values.argmax()])
    for selector in osn.Greedy(), osn.Swap(worst), osn.Auto(), osn.BranchAndBound():
        design = selector.select(problem)
        assert design.value == pytest.approx(score(counts_of(design, 6)))
        assert design.bound <= values.min() + 1e-9
    assert design.value == pytest.approx(values.min())


def test_scanning_sensors_repeat_in_each_stage():
    plate = osn.examples.t_plate(6)
    points = plate.site_positions()[[10, 15, 20]]
    sensors = osn.ScanningSensors(osn.PointSensors(points, repeats=[3, 2, 3]), stages=2)
    problem = osn.Problem(plate, sensors, n_sensors=4, prior=1e-3)
    best = min(
        problem.evaluate([0, 1, 2] * 2, np.append(*pair), [0, 0, 0, 1, 1, 1]).value
        for pair in itertools.product(all_counts([3, 2, 3], 4), repeat=2)
    )
    for selector in osn.Exhaustive(), osn.BranchAndBound():
        design = selector.select(problem)
        assert np.bincount(design.stages, design.weights).tolist() == [4, 4]
        assert design.value == pytest.approx(best)


def test_queries_take_counts_and_repeated_indices():
    problem = parabola(6, repeats=3)
    design = problem.evaluate([10, 0, 0, 5, 0])
    assert design.indices.tolist() == [10, 0, 5] and design.weights.tolist() == [1, 3, 1]
    assert design.problem.n_sensors == design.price == 5
    assert design == problem.evaluate([10, 0, 3, 5], [1, 3, 0, 1])
    assert design.value == pytest.approx(-np.log(4 * 3))  # det M is 4 n1 n2 n3
    after = problem.values_after_adding(design)
    assert after[0] == np.inf and after[5] == pytest.approx(-np.log(4 * 6))
    assert after == pytest.approx(problem.values_after_adding([10, 0, 0, 5, 0]))
    assert problem.best_addition(design) in (5, 10)
    assert problem.sensitivity(design)[[0, 5]] == pytest.approx([1 / 3, 1])
    assert "above its repeats of 3" in problem.evaluate([0, 5, 10], [4, 1, 1]).status
    assert "not whole numbers" in problem.evaluate([0, 5, 10], [1.5, 1.5, 1]).status
    with pytest.raises(osn.InvalidInputError, match=r"layouts\[1\]: 2 is listed 4 times"):
        problem.values([[0, 0, 0, 1], [2, 2, 2, 2]])


def test_repeats_of_0_and_1_bar_sites():
    problem = parabola(3, repeats=[0] + [1] * 10)
    expected = osn.select(PARABOLA, 3, constraints=[osn.Exclude([0])])
    assert osn.Auto().select(problem).value == pytest.approx(expected.value)
    assert problem.evaluate([0, 5, 10]).outcome is osn.Outcome.INFEASIBLE


def test_economics_count_runs():
    target = -np.log(4 * 5 * 5 * 4)
    design = osn.fewest_sensors(parabola(repeats=1000), target)
    assert sorted(design.weights) == [4, 5, 5] and design.outcome is osn.Outcome.OPTIMAL
    short = osn.fewest_sensors(parabola(), target, budget=13.5)
    assert short.weights.sum() == 13 and short.outcome is osn.Outcome.STOPPED
    everything = osn.fewest_sensors(parabola(repeats=2), -20.0)
    assert everything.weights.tolist() == [2] * 11 and "unreachable" in everything.status
    assert osn.matching_noise(parabola(), design, target - 3 * np.log(2)) == pytest.approx(0.5)
    grades = osn.compare_grades(parabola(), [1.0], alpha=1, target=target, n_sensors=[12])
    assert grades.to_frame()["n_sensors"].tolist() == [12, 14]


def test_estimates_take_the_mean_of_each_site():
    design = parabola().evaluate([0, 3, 5, 10], [4, 1, 2, 3])
    rows = np.repeat(design.indices, [4, 1, 2, 3])
    readings, X = np.random.default_rng(0).normal(size=10), np.vander(x, 3)[rows]
    means = [readings[rows == index].mean() for index in design.indices]
    estimate = design.estimate(means)
    assert estimate.value == pytest.approx(np.linalg.lstsq(X, readings, rcond=None)[0])
    assert estimate.covariance == pytest.approx(np.linalg.inv(X.T @ X))


def test_outputs_keep_the_counts(tmp_path):
    design = osn.Auto().select(parabola(12))
    design.save(tmp_path / "runs.osn")
    loaded = osn.load(tmp_path / "runs.osn")
    assert loaded == design and loaded.to_frame()["weight"].tolist() == [4, 4, 4]
    for own in design, loaded:
        assert "5 ×4" in [text.get_text() for text in own.plot().texts]
    design.report(tmp_path / "runs.html")
    page = (tmp_path / "runs.html").read_text(encoding="utf-8")
    assert "12 sensors" in page and "repeats" in page


def test_the_command_line_and_study_files(tmp_path, capsys):
    np.savez(tmp_path / "model.npz", A=np.diag([-1.0, -2.0]), C=np.eye(2))
    command = ["select", str(tmp_path / "model.npz"), "-n", "6", "--repeats", "4"]
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["weights"] == [3, 3]
    assert main(command) == 0
    assert "6 sensors" in capsys.readouterr().out
    study = tmp_path / "study.toml"
    study.write_text(
        """n_sensors = 6
        system = { kind = "matrices", path = "model.npz" }
        sensors = { kind = "point", repeats = [2, 5] }
        output = { save = "runs.osn" }""",
        encoding="utf-8",
    )
    assert main(["run", str(study)]) == 0
    ((_, design),) = osn.load(tmp_path / "runs.osn").some_designs()
    assert design.weights.tolist() == [2, 4]


@pytest.mark.parametrize(
    ("cause", "keywords", "options"),
    [
        ("whole numbers", {"repeats": 1.5}, {}),
        ("repeats", {"repeats": -1}, {}),
        ("repeats", {"repeats": [1, 2]}, {}),
        ("0 at every candidate", {"repeats": 0}, {}),
        ("independent noise", {"noise_covariance": np.eye(6)}, {}),
        ("need noise", {"noise_variance": 0}, {}),
        ("several grades", {"grades": {"a": (1, 1), "b": (2, 1)}}, {}),
        ("keeps sensors apart", {}, {"constraints": [osn.MinDistance(0.1)]}),
        ("no meaning for Entropy", {}, {"criterion": osn.Entropy()}),
        ("no meaning for MutualInformation", {}, {"criterion": osn.MutualInformation()}),
        ("12", {}, {"n_sensors": 13}),
    ],
)
def test_refusals_name_the_cause(cause, keywords, options):
    with pytest.raises(osn.InvalidInputError, match=cause):
        osn.Problem(field()[0], osn.PointSensors(**{"repeats": 2} | keywords), **options)


def test_repeats_at_one_site_equal_its_copies_on_a_mesh_with_a_prior():
    plate = osn.examples.t_plate(6)
    points, criterion = plate.site_positions()[[10, 15, 20]], osn.PosteriorVariance()
    own, copies = (
        osn.select(plate, 5, sensors=sensors, criterion=criterion, prior=1.0)
        for sensors in (osn.PointSensors(points, repeats=3), osn.PointSensors([*points] * 3))
    )
    assert own.value == pytest.approx(copies.value)
