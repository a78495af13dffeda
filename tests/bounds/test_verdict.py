"""A report names the certificate, and blames the bound where the search does."""

import numpy as np
import pytest

import optisense as osn
from optisense import bounds
from optisense.report import wording


@pytest.fixture
def problem():
    system = osn.Regression(1e3 * np.eye(30))
    prior = 0.7 ** -np.arange(30)
    return osn.Problem(system, criterion=osn.AOptimality(), n_sensors=5, prior=prior)


def test_a_tight_bound_is_named(problem):
    design = osn.Auto().select(problem)
    text = wording.verdict(design, design.setting).text
    assert "Certificate: counting directions." in text and "loose" not in text


def test_a_loose_bound_is_blamed_once(problem, monkeypatch):
    monkeypatch.setattr(bounds, "STRATEGIES", [])
    design = osn.Auto().select(problem)
    text = wording.verdict(design, design.setting).text
    assert "The bound is loose" in text and "Certificate: the convex relaxation." in text
    assert not any("loose" in note for note in wording.caveats(design))


def test_a_poor_layout_is_not_excused(problem):
    design = problem.evaluate([25, 26, 27, 28, 29])
    assert design.efficiency < 0.8
    assert "loose" not in wording.verdict(design, design.setting).text


def test_a_tree_with_no_affordable_bound_says_so(monkeypatch):
    # Noise-free readings have no plain relaxation, and linx declines under a tenth of the sites.
    monkeypatch.setattr(bounds, "STRATEGIES", [bounds.LINX])
    x = np.linspace(0, 1, 40)
    field = osn.GaussianField(np.exp(-abs(x - x[:, None]) / 0.3))
    problem = osn.Problem(field, osn.PointSensors(noise_variance=0), osn.Entropy(), 3)
    design = osn.BranchAndBound().select(problem)
    assert design.status == "stopped: no bound is affordable for a tree of this size; use Auto"
    assert design.value == pytest.approx(osn.Exhaustive().select(problem).value)
    assert design.bound is None or design.bound < design.value
