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
