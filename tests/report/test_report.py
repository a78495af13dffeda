import dataclasses
import html
import math
import re

import numpy as np
import pytest
from matplotlib import pyplot

import optisense as osn
from optisense.report import evidence, wording

SYSTEM = osn.RandomLTI(3, 12)
LINE = osn.LTISystem(
    np.diag([0.5, 0.2]), np.vander(np.linspace(-1, 1, 9), 2), dt=1, positions=np.arange(9.0)
)
DESIGN = osn.Greedy().select(osn.Problem(LINE, n_sensors=3))


def page(item, folder):
    """The text of the report and its number of pictures, once it is known to stand alone."""
    before = pyplot.get_fignums()
    item.report(folder / "a.html")
    source = (folder / "a.html").read_text(encoding="utf-8")
    assert pyplot.get_fignums() == before and "accura" not in re.sub("<[^>]*>", "", source).lower()
    assert not re.search(r"<script|<link|<b>|url\(|(src|href)=\"(?!data:|#)", source)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", source)).split()), source.count("<img")


def test_a_design_has_all_parts_and_names_stay_text(tmp_path):
    text, pictures = page(dataclasses.replace(DESIGN, names=("<b>", r"$\x$", "北京")), tmp_path)
    assert pictures == 2 and all(
        name in text for name in ("<b>", r"$\x$", "北京", f"numpy {np.__version__}")
    )
    assert "3 sensors, chosen from 9" in text and "Computed for this report with Greedy" in text
    assert "GradientGreedy" in text and "Random (median of 11)" in text


@pytest.mark.parametrize(
    "changes, said",
    [
        ({"status": "optimal"}, "Proven to be the best possible No layout of 3 sensors"),
        ({"efficiency": 0.97399}, "At least 97.3% efficient on the model"),
        ({"efficiency": 1 - 1e-12}, "At least 99.9% efficient"),
        ({"efficiency": None, "value": -1.0, "bound": -1.5}, "Within 0.5 of"),
        ({"efficiency": None, "bound": None}, "No efficiency is certified"),
        (
            {"efficiency": 0.0, "value": math.inf, "status": "singular: rank 1"},
            "cannot do the job.*Rank 1",
        ),
        ({"bound": None, "status": "infeasible: too dear"}, "breaks a rule Too dear"),
        ({"status": "stopped: out of time"}, "At least.*stopped before.*Out of time"),
        (
            {"reduction": {"order": 2, "full_order": 90, "error": 0.1}},
            "on the reduced model.*Nothing is proven about",
        ),
        (
            {"reduction": {"order": 2, "full_order": 90, "error": 0.9}},
            "2 patterns.*leaves out the error in the rest",
        ),
        ({"status": "optimal: check noise_variance"}, "best possible.*Check noise_variance"),
        ({"bound": None, "status": "feasible: round-off"}, "No efficiency.*Round-off"),
        (
            {"bound": None, "certificate": "lattice paths only: none below 1"},
            "No efficiency.*not all paths: none",
        ),
        (
            {"bound": None, "certificate": "nothing: the search was local"},
            "No efficiency.*The search was local",
        ),
    ],
)
def test_the_verdict_claims_only_what_is_proven(changes, said):
    design = dataclasses.replace(DESIGN, **{"status": "feasible", "efficiency": 0.5} | changes)
    assert re.search(
        said, " ".join([*wording.verdict(design, design.setting)[1:], *wording.caveats(design)])
    )


@pytest.mark.parametrize(
    "criterion", [osn.DOptimality(), osn.DOptimality(subset=[1]), osn.EOptimality()]
)
def test_a_quarter_of_the_noise_variance_is_four_times_the_efficiency(criterion):
    rough, fine = (
        osn.Problem(SYSTEM, osn.PointSensors(noise_variance=s), criterion).evaluate([1, 5])
        for s in (4, 1)
    )
    assert evidence.relative_merit(fine.value, rough, rough.setting) == pytest.approx(4)


@pytest.mark.parametrize(
    "constraints, counts", [([], range(1, 9)), ([osn.Require([0, 1]), osn.Budget(5)], range(2, 6))]
)
def test_the_curve_holds_feasible_greedy_designs(constraints, counts):
    design = osn.select(SYSTEM, 3, constraints=constraints)
    curves = evidence.curves(design, design.setting)
    expected = {n: osn.Greedy().select(design.problem.replace(n_sensors=n)).value for n in counts}
    assert curves.series["Greedy"] == pytest.approx(expected)
    assert ("no layout for these counts: 1, 6, 7, 8" in curves.note) == bool(constraints)


def test_a_poor_layout_is_said_to_be_beaten(tmp_path):
    text, _ = page(osn.Problem(osn.Regression(LINE.C)).evaluate([4]), tmp_path)
    assert "cannot do the job" in text and "cannot estimate all" in text
    assert "Another method did better" in page(DESIGN.problem.evaluate([3, 4]), tmp_path)[0]


def test_a_study_reports_its_own_runs_and_failures_also_after_loading(tmp_path):
    selectors = {"<b>": osn.Auto(seed=5), r"$\x$": osn.RandomSelector()}
    results = osn.Study({"<b>": LINE}, selectors=selectors, n_sensors=[2, 3, 99]).run()
    results.save(tmp_path / "a.osn")
    loaded = osn.load(tmp_path / "a.osn")
    for item in results, loaded:
        text, pictures = page(item, tmp_path)
        assert pictures == 2 and "6 runs, of which 2 failed" in text and "but is 99" in text
        assert "for this report" not in text and r"$\x$" in text and "seeds: <b> 5" in text
    assert list(loaded.plot().axes[0].lines[0].get_xdata()) == [2, 3]
    dots = loaded.where(selector="<b>", n_sensors=2).plot_designs().axes[0].collections[-1]
    assert np.array_equal(dots.get_offsets()[:, :1], results[0].positions)
    pyplot.close("all")
    assert page(loaded.where(n_sensors=99), tmp_path)[1] == 0


def test_a_loaded_design_says_what_it_lacks(tmp_path):
    osn.select(SYSTEM, 2).save(tmp_path / "a.osn")
    text, pictures = page(loaded := osn.load(tmp_path / "a.osn"), tmp_path)
    assert pictures == 0 and "no map" in text and text.count("The model is not stored") == 2
    with pytest.raises(osn.InvalidInputError, match="problem.evaluate"):
        loaded.plot()


@pytest.mark.parametrize(
    "sensors, said",
    [
        (osn.CellSensors(4), "A sensor density .* An even spread"),
        (
            osn.MobileSensors(0.5, resolution=8),
            "1 mobile sensor .* admissible paths .* from x .* Staying at",
        ),
    ],
)
def test_densities_and_paths_have_rivals_of_their_own(tmp_path, sensors, said):
    assert re.search(
        said, page(osn.select(osn.examples.moving_source(4), 1, sensors=sensors), tmp_path)[0]
    )
