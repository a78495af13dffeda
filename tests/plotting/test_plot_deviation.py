"""Pictures, reports and files of designs on Gaussian fields, and of refined designs."""

import numpy as np
import pytest
from matplotlib import pyplot

import optisense as osn
from optisense.report import evidence

SITES = np.random.default_rng(0).random((40, 2))
GRID = np.stack(np.meshgrid(np.linspace(0, 1, 8), np.linspace(0, 1, 5)), axis=-1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def on_field(positions, criterion=None, noise=0.01):
    field = osn.GaussianField(osn.Matern(0.3, std=2.0), positions)
    sensors = osn.PointSensors(noise_variance=noise)
    return osn.Greedy().select(osn.Problem(field, sensors, criterion, 3))


def on_mesh():
    options = {"criterion": osn.PosteriorVariance(), "estimate": "state", "prior": osn.Matern(0.3)}
    return osn.Problem(osn.examples.holed_plate(8), **options).evaluate([12, 30, 50])


@pytest.mark.parametrize("make", [lambda: on_field(SITES), lambda: on_field(GRID), on_mesh])
def test_the_remaining_deviation_stands_beside_the_priors_on_one_scale(make):
    design = make()
    ax = design.plot()
    before, after = ax.figure.axes[0].collections[0], ax.collections[0]
    for image, readings in (before, np.full(3, np.nan)), (after, np.zeros(3)):
        wanted = design.estimate(readings).field_std
        np.testing.assert_allclose(np.ravel(image.get_array()), wanted.ravel())
        assert image.get_clim() == (0, before.get_array().max())
    own = pyplot.figure().add_subplot()
    assert design.plot(own) is own
    np.testing.assert_array_equal(own.collections[0].get_array(), after.get_array())


def test_on_a_line_the_sensors_sit_on_the_remaining_deviation():
    design = on_field(np.linspace(0, 1, 30))
    ax, std = design.plot(), design.estimate(np.zeros(3)).std
    np.testing.assert_allclose(ax.lines[0].get_ydata(), std)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], std[design.indices])
    assert ax.get_ylim() == ax.figure.axes[0].get_ylim()


def test_validation_plots_each_site():
    check = on_field(SITES).validate(50)
    points = check.plot().axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(points**2, np.c_[check.predicted_variance, check.observed_variance])


def test_a_refined_design_is_drawn_over_the_sensitivity_at_all_nodes():
    plate = osn.examples.holed_plate(8)
    design = osn.refine(osn.select(plate, 3), tolerance=0.02)
    count = len(plate.positions)
    everywhere = osn.PointSensors(np.vstack([plate.positions, design.positions]))
    wanted = osn.Problem(plate, everywhere).sensitivity(count + np.arange(3))[:count]
    np.testing.assert_allclose(design.plot().collections[0].get_array()[:count], wanted, atol=1e-8)


@pytest.mark.parametrize(
    ("criterion", "noise", "said", "unsaid"),
    [
        (osn.PosteriorVariance(), 0.01, "mean variance that remains", "nats"),
        (osn.InformationGain(), 0.01, "Relative information gain", "Relative accuracy"),
        (osn.MutualInformation(), 0, "Relative mutual information", "Relative accuracy"),
        (osn.Entropy(), 0, "only differences count", "Relative"),
    ],
)
def test_reports_and_files(tmp_path, criterion, noise, said, unsaid):
    design, page = on_field(SITES, criterion, noise), tmp_path / "page.html"
    design.report(page)
    text = page.read_text("utf-8")
    assert said in text
    assert unsaid not in text
    assert "standard deviation before and after" in text
    design.save(tmp_path / "design.osn")
    loaded = osn.load(tmp_path / "design.osn")
    assert loaded == design
    loaded.export(tmp_path / "design.csv")
    loaded.report(page)
    assert "Grey dots are candidate sites" in page.read_text("utf-8")


def test_the_report_on_a_large_field_runs_no_search(monkeypatch):
    monkeypatch.setattr(evidence, "_FIELD_ENTRIES", 100)
    design = on_field(SITES)
    (curve,) = evidence.curves(design, design.setting).series.values()
    wanted = {n: design.problem.evaluate(design.indices[:n]).value for n in (1, 2, 3)}
    assert curve == pytest.approx(wanted)
    rivals = evidence.comparison(design, design.setting).rows
    assert [name for name, _ in rivals] == ["Random (median of 11)"]
