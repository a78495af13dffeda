import dataclasses
import html
import re

import numpy as np
import pandas
import pytest
import xarray
from matplotlib import pyplot
from matplotlib.figure import Figure

import optisense as osn
from optisense.mapping.assessment import map_field
from optisense.mapping.request import Request
from optisense.plotting.mapping import draw_snapshots, plot_map
from optisense.report import mapping

NAMES = ["<b>", r"$\x$", "北京", "d", "e", "f", "g", "h"]


def waves(count):
    rng, places = np.random.default_rng(0), np.linspace(0, 3, count)
    patterns = np.cos(np.outer(np.arange(3), places))
    return rng.normal(size=(40, 3)) @ patterns + 0.1 * rng.normal(size=(40, count))


def grid():
    values = waves(30).reshape(-1, 5, 6)
    values[:, 0, :2] = np.nan
    coords = {"lat": np.linspace(35, 50, 5), "lon": np.linspace(340, 359, 6)}
    return xarray.DataArray(values, coords, ("time", "lat", "lon"), attrs={"units": r"$\y$<b>"})


def stations():
    coords = {
        "lon": ("station", np.linspace(-10, -6, 8)),
        "lat": ("station", 52 + np.arange(8) % 3),
    }
    return xarray.DataArray(waves(8), coords | {"station": NAMES}, ("time", "station"))


def mapped(data, **request):
    return map_field(osn.GaussianField.fit(data), Request(folds=2, **request))


def page(result, folder):
    """The text of the report, once it is known to stand alone."""
    before = pyplot.get_fignums()
    mapping.write_map_report(result, folder / "a.html")
    source = (folder / "a.html").read_text(encoding="utf-8")
    assert pyplot.get_fignums() == before and source.count("<img") == 3
    assert not re.search(r"<script|<link|<b>|url\(|(src|href)=\"(?!data:|#)", source)
    text = " ".join(html.unescape(re.sub("<[^>]*>", " ", source)).split())
    assert not re.search(r"accura|\bnan\b|None", text)
    return text


@pytest.fixture(scope="module")
def result():
    return mapped(grid(), n_sensors=3)


def test_the_page_leads_with_held_out_errors_in_the_units_of_the_data(result, tmp_path):
    errors = {"rmse": 0.25, "no_sensor_rmse": 1.0, "random_rmses": np.array([0.2, 0.5, 0.6])}
    text = page(dataclasses.replace(result, sources=("<b>.nc",), **errors), tmp_path)
    assert r"With 3 sensors, the error on held-out data is 0.250 $\y$<b>" in text
    assert "75% less than with no sensors. It beats 2 of 3 random" in text
    assert "(median of 3) 0.500" in text and "No sensors 1.00" in text
    assert all(part in text for part in ("<b>.nc", "Sites with data 28", *result.assumptions))
    assert text.index("proven") > text.index("Assumptions")


@pytest.mark.parametrize(
    "changes, tone, said",
    [
        ({}, "good", "beats 2 of 2"),
        ({"rmse": 0.55}, "open", "do not show that it is clearly better"),
        ({"rmse": 1.0}, "bad", "no better than with no sensors"),
        ({"target_error": 0.3}, "good", "meets the target of 0.300"),
        ({"target_error": 0.2}, "bad", "misses the target"),
    ],
)
def test_the_verdict_claims_only_what_was_measured(result, changes, tone, said):
    errors = {"rmse": 0.25, "no_sensor_rmse": 1.0, "random_rmses": np.array([0.5, 0.6])}
    verdict = mapping._verdict(dataclasses.replace(result, **errors | changes))
    assert verdict.tone == tone and said in verdict.text


def test_a_hopeful_model_is_said_to_be_so(result):
    for share, warned in (0.7, True), (0.9, False):
        changed = dataclasses.replace(result, promised_rmse=share * result.rmse)
        assert ("too hopeful" in mapping._calibration(changed)) == warned


def test_the_maps_put_each_error_in_its_cell(result):
    ax = plot_map(result, figure := Figure(layout="constrained"))
    for panel, errors in zip(figure.axes, (result.site_deviation, result.site_rmse)):
        shown = panel.collections[0].get_array().filled(np.nan).ravel()
        np.testing.assert_allclose(shown, np.r_[np.nan, np.nan, errors])
    rows, columns = np.divmod(result.design.indices, 6)
    places = np.c_[grid().lon[columns], grid().lat[rows]]
    np.testing.assert_allclose(ax.collections[1].get_offsets(), places)


def test_the_worst_snapshot_stands_beside_its_map_and_their_difference(result):
    draw_snapshots(result, figure := Figure(layout="constrained"))
    data, found, error = (ax.collections[0].get_array().compressed() for ax in figure.axes[3:6])
    np.testing.assert_allclose(data, grid().values[result.worst.row].ravel()[2:], rtol=1e-6)
    np.testing.assert_allclose(found, result.worst.reconstructed)
    np.testing.assert_allclose(error, found - data)


@pytest.mark.parametrize(
    "data, asked, decisions",
    [
        (stations(), {"close": 1}, {"kept": 2, "closed": 1, "added": 0}),
        (pandas.DataFrame(waves(8), columns=NAMES), {"add": 1}, {"kept": 3, "added": 1}),
    ],
)
def test_a_network_has_a_decision_for_each_station(data, asked, decisions, tmp_path):
    text = page(mapped(data, network=[0, 1, 2], **asked), tmp_path)
    table = text[text.index("site name") : text.index("The data")]
    assert all(name in table for name in NAMES[:3]) and "coordinate" not in table
    assert {word: table.count(word) for word in decisions} == decisions
    assert "The network as it stands" in text


def test_a_profile_is_drawn_as_curves_along_its_coordinate():
    heights = np.linspace(2, 20, 10)
    result = mapped(xarray.DataArray(waves(10), {"z": heights}, ("time", "z")), network=[1, 7])
    draw_snapshots(result, figure := Figure(layout="constrained"))
    data, found = (line.get_xydata() for line in figure.axes[0].lines)
    np.testing.assert_allclose(data, np.c_[heights, result.best.observed])
    np.testing.assert_allclose(found, np.c_[heights, result.best.reconstructed])
