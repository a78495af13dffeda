import dataclasses
import io
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy.linalg import solve_discrete_lyapunov

import optisense as osn
from optisense.study.runs import rescore

COLUMNS = [
    "system",
    "criterion",
    "selector",
    "n_sensors",
    "value",
    "bound",
    "efficiency",
    "seconds",
    "status",
]
CRITERIA = {"D": osn.DOptimality(), "A": osn.AOptimality()}


def regression(seed=0):
    rng = np.random.default_rng(seed)
    return osn.Regression(rng.standard_normal((9, 3)), positions=rng.random((9, 2)))


class Counting(osn.System):
    estimates = ("initial_state", "state")

    def __init__(self):
        self.calls = []

    def factors(self, estimate):
        self.calls.append(estimate)
        return regression().F


class Broken(osn.System):
    def factors(self, estimate):
        raise RuntimeError("the solver\ndiverged")


class Raising(osn.Selector):
    def __init__(self, error):
        self.error = error

    def choose(self, problem):
        raise self.error


class StateA(osn.AOptimality):
    estimate = "state"


@pytest.fixture(scope="module")
def results():
    selectors = [osn.Greedy(), osn.RandomSelector(), osn.Exhaustive()]
    return osn.Study(regression(), criteria=CRITERIA, selectors=selectors, n_sensors=[3, 5]).run()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_defaults_are_those_of_select():
    system = regression()
    assert list(osn.Study(system, n_sensors=4).run()) == [osn.select(system, n_sensors=4)]


def test_each_row_is_the_run_made_alone():
    systems = {"one": regression(1), "two": regression(2)}
    selectors = {"greedy": osn.Greedy(), "random": osn.RandomSelector(seed=3)}
    options = {
        "sensors": osn.PointSensors(noise_variance=np.arange(1, 10)),
        "prior": 0.5,
        "estimate": "parameters",
    }
    found = osn.Study(
        systems, criteria=CRITERIA, selectors=selectors, n_sensors=np.array([2, 4]), **options
    ).run()
    frame = found.to_frame()
    assert list(frame.columns) == COLUMNS
    cells = itertools.product(systems, CRITERIA, selectors, [2, 4])
    for row, design, cell in zip(frame.itertuples(index=False), found, cells, strict=True):
        alone = osn.select(
            systems[cell[0]],
            cell[3],
            criterion=CRITERIA[cell[1]],
            selector=selectors[cell[2]],
            **options,
        )
        assert row[:4] == cell
        assert row.value == design.value == pytest.approx(alone.value, rel=1e-12)
        assert design.indices.tolist() == alone.indices.tolist()
        assert design.problem.estimate == "parameters"


def test_labels_are_made_unique():
    selectors = [osn.RandomSelector(), osn.RandomSelector(seed=1)]
    frame = (
        osn.Study([regression(0), regression(1)], selectors=selectors, n_sensors=[3, 3.0])
        .run()
        .to_frame()
    )
    assert frame["system"].tolist() == ["Regression #1"] * 2 + ["Regression #2"] * 2
    assert frame["selector"].tolist() == ["RandomSelector", "RandomSelector(seed=1)"] * 2
    study = osn.Study(
        {1: regression(), "1": regression(), "1 #1": regression()}, n_sensors={"few": 3}
    )
    assert repr(study) == (
        "Study(system=['1 #2', '1 #3', '1 #1'], criteria=['DOptimality'], selectors=['Auto'], "
        "n_sensors=['few'])"
    )
    assert len(study.run().best(system="1 #3", n_sensors="few").indices) == 3


def test_information_is_computed_once_per_system_and_estimate():
    system = Counting()
    criteria = [osn.DOptimality(), StateA(), osn.AOptimality()]
    osn.Study(
        system, criteria=criteria, selectors=[osn.Greedy(), osn.Auto()], n_sensors=[99, 3, 4]
    ).run().cross_table()
    assert system.calls == ["initial_state", "state"]


def test_failures_are_recorded_and_the_rest_goes_on():
    selectors = {"bad": Raising(ZeroDivisionError()), "good": osn.Greedy()}
    found = osn.Study([Broken(), regression()], selectors=selectors, n_sensors=[99, 4]).run()
    frame = found.to_frame()
    too_many = "failed: n_sensors must be a whole number from 1 to 9, but is 99"
    broken = "failed: RuntimeError: the solver diverged"
    assert frame["status"].tolist()[:7] == [broken] * 4 + [
        too_many,
        "failed: ZeroDivisionError",
        too_many,
    ]
    assert frame["value"].notna().tolist() == [False] * 7 + [True]
    assert len(found) == len(found.cross_table()) == 1
    assert f"4 runs {broken}" in str(found)
    assert "4 failed" in found.plot().axes[0].get_title()


@pytest.mark.parametrize("method", ["best", "cross_table", "plot", "plot_designs"])
def test_a_study_without_designs_says_why(method):
    with pytest.raises(osn.OptiSenseError, match="n_sensors is missing"):
        getattr(osn.Study(regression()).run(), method)()


def test_an_interrupt_stops_the_study():
    with pytest.raises(KeyboardInterrupt):
        osn.Study(regression(), selectors=Raising(KeyboardInterrupt()), n_sensors=3).run()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"criteria": []}, "criteria is empty"),
        ({"criteria": "D"}, "must be a Criterion"),
        ({"selectors": [osn.Greedy]}, "pass an instance"),
        ({"sensors": [osn.PointSensors()]}, "must be a SensorModel"),
        ({"n_sensors": "10"}, "whole number"),
        ({"estimate": "all"}, "estimate must be one of"),
    ],
)
def test_arguments_of_the_wrong_kind_are_refused_at_once(arguments, cause):
    with pytest.raises(osn.InvalidInputError, match=cause):
        osn.Study(regression(), **arguments)


@given(seed=st.integers(0, 10_000))
def test_the_shared_bound_is_the_best_one_and_holds(seed):
    system, selectors = regression(seed), [osn.RandomSelector(), osn.Greedy()]
    found = osn.Study(
        system, criteria=osn.AOptimality(), selectors=selectors, n_sensors=[3, 5]
    ).run()
    for count in (3, 5):
        layouts = system.F[np.array(list(itertools.combinations(range(9), count)))]
        optimum = (np.linalg.svd(layouts, compute_uv=False) ** -2.0).sum(axis=1).min()
        alone = max(
            osn.select(system, count, criterion=osn.AOptimality(), selector=s).bound
            for s in selectors
        )
        for design in found.where(n_sensors=count):
            assert design.bound == pytest.approx(alone)
            assert design.bound <= optimum * (1 + 1e-9)
            assert design.efficiency == pytest.approx(design.bound / design.value)


def test_selection_by_labels(results):
    assert len(results.where(selector=["Greedy", "Exhaustive"], n_sensors=5)) == 4
    exact = results.where(criterion="A", selector="Exhaustive", n_sensors=3)[0]
    assert results.best(criterion="A", n_sensors=3).value == pytest.approx(exact.value)
    with pytest.raises(osn.InvalidInputError, match="pass criterion= with one of 'D', 'A'"):
        results.best()
    with pytest.raises(osn.InvalidInputError, match="one of 'Greedy', 'RandomSelector'"):
        results.where(selector="greedy")
    with pytest.raises(osn.InvalidInputError, match="name of an axis"):
        results.where(method="Greedy")


def test_cross_table_scores_each_criterion_with_its_own_estimate():
    rng = np.random.default_rng(0)
    A, C = np.diag([0.9, 0.5, -0.3]), rng.standard_normal((8, 3))
    criteria = {"D": osn.DOptimality(), "state": StateA()}
    found = osn.Study(
        osn.LTISystem(A, C, dt=1), criteria=criteria, n_sensors=[3, 4], prior=0.1
    ).run()
    table = found.cross_table()
    assert list(table.index.names) == COLUMNS[:4]
    for design, row in zip(found, table.itertuples(), strict=True):
        reading, prior = C[design.indices].T @ C[design.indices], 0.1 * np.eye(3)
        assert (
            pytest.approx(-np.linalg.slogdet(prior + solve_discrete_lyapunov(A.T, reading))[1])
            == row.D
        )
        assert row.state == pytest.approx(np.trace(np.linalg.inv(prior + reading)))
    assert found.where(criterion="D").cross_table().equals(table.iloc[:2])


def test_rescoring_keeps_the_weights():
    system, weights = regression(), np.array([0.1, 0.2, 0.3, 0.4])
    problem = osn.Problem(system, criterion=osn.AOptimality(), n_sensors=4)
    design = dataclasses.replace(problem.evaluate([7, 1, 4, 2]), weights=weights)
    F = system.F[design.indices]
    assert rescore(design, problem) == pytest.approx(np.trace(np.linalg.inv(F.T * weights @ F)))


def test_cross_table_warns_of_a_criterion_that_does_not_apply():
    found = osn.Study(
        regression(), criteria=[StateA(), osn.DOptimality()], n_sensors=3, estimate="parameters"
    ).run()
    with pytest.warns(UserWarning, match="StateA cannot score.*needs estimate='state'"):
        assert found.cross_table().isna().to_numpy().tolist() == [[True, False]]


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_progress_goes_to_standard_error(monkeypatch, progress, terminal, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    osn.Study(regression(), n_sensors=[3, 4]).run(progress=progress)
    assert "2/2" in stream.getvalue() if shown else not stream.getvalue()


def test_plot_draws_values_bounds_and_times(results):
    _, values, _, times = results.plot().axes
    greedy = results.where(criterion="A", selector="Greedy")
    assert values.lines[0].get_xydata().tolist() == [[len(d.indices), d.value] for d in greedy]
    assert list(values.lines[-1].get_ydata()) == pytest.approx([d.bound for d in greedy])
    assert list(times.lines[0].get_ydata()) == [d.seconds for d in greedy]


def test_plots_keep_labels_as_text():
    found = osn.Study(
        regression(), selectors={r"$\nonsense$": osn.Greedy(), "_x": osn.Auto()}, n_sensors=3
    ).run()
    comparison, panels = found.plot(), found.plot_designs()
    comparison.canvas.draw()
    panels.canvas.draw()
    assert comparison.legends[0].get_texts()[1].get_text() == "_x"
    assert [ax.get_title().split("\n")[0] for ax in panels.axes if ax.get_title()] == [
        r"$\nonsense$",
        "_x",
    ]
