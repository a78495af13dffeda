"""Regressors with few digits, and factors that are not coded."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest

import optisense as osn

SHARES = np.array([c for c in product(range(11), repeat=3) if sum(c) == 10]) / 10
OTHER = np.random.default_rng(0).standard_normal(len(SHARES))
MIXTURE = np.c_[np.ones(len(SHARES)), SHARES, OTHER]
YEARS = np.linspace(2000, 2020, 21)
CODED = (YEARS - 2010) / 10


class Own(osn.System):
    def __init__(self, F):
        self.F = F

    def factors(self, estimate):
        return self.F


@pytest.mark.parametrize(
    "system, error",
    [
        (osn.Regression(MIXTURE.astype("float32")), 1e-6),
        (osn.Regression(MIXTURE.astype("float16")), 1e-2),
        (osn.Regression(MIXTURE.astype("float32").astype(float)), 1e-6),
        (osn.Regression(pd.DataFrame(MIXTURE).astype({1: "float32", 2: "float16"})), 1e-2),
        (Own(MIXTURE.astype("float32")), 1e-6),
    ],
)
def test_a_dependence_holds_in_any_precision(system, error):
    design = osn.select(system, 6)
    assert design.outcome is osn.Outcome.SINGULAR and "rank 4 of 5" in design.status
    assert "centre" not in design.status
    for goal in osn.DOptimality(subset=[4]), osn.AOptimality(predictions=[1, 1, 0, 0, 0]):
        exact, found = (
            osn.Problem(each, criterion=goal).evaluate(range(0, 66, 7)).value
            for each in (osn.Regression(MIXTURE), system)
        )
        assert found == pytest.approx(exact, rel=error)


@pytest.mark.parametrize("kind, decades", [("float32", 6), ("float16", 1)])
def test_independent_regressors_are_left_alone_in_any_units(kind, decades):
    rng = np.random.default_rng(1)
    units = 10 ** rng.uniform(-decades, decades, (66, 1)) * 10 ** rng.uniform(-decades, decades, 4)
    F = (MIXTURE[:, 1:] * units).astype(kind)
    assert np.array_equal(osn.Regression(F).F, F)


def test_a_design_that_only_rounding_makes_regular_is_singular():
    line = np.flatnonzero(SHARES[:, 0] == 0.3)
    assert osn.Problem(osn.Regression(SHARES.astype("float32"))).evaluate(line).value == np.inf
    a, b = np.array(list(product(np.linspace(100.1, 101.1, 11), repeat=2))).T
    surface = osn.Problem(osn.Regression(np.c_[a**0, a, b, a * a, a * b, b * b]))
    assert surface.evaluate([0, 12, 24, 36, 48, 10, 20, 30]).value == np.inf  # two diagonals


@pytest.mark.parametrize("terms", [3, 4, 5])
def test_d_optimality_ignores_the_coding(terms):
    raw, coded = (osn.select(osn.Regression(np.vander(x, terms)), 11) for x in (YEARS, CODED))
    assert raw.value == pytest.approx(coded.value - terms * (terms - 1) * np.log(10), abs=1e-6)
    assert raw.efficiency == pytest.approx(coded.efficiency, abs=1e-4)
    rows = np.vander(YEARS, terms)[raw.indices]
    assert raw.information == pytest.approx(rows.T @ rows)


def test_variances_and_priors_keep_the_users_unknowns():
    line = np.polynomial.Polynomial([-201, 0.1])
    T = np.array([np.pad((line**k).coef, (0, 3 - k)) for k in range(4)]).T
    raw, coded = (osn.Regression(np.vander(x, 4, increasing=True)) for x in (YEARS, CODED))
    design = osn.select(raw, 9, criterion=osn.AOptimality())
    rows = coded.F[design.indices]
    assert design.value == pytest.approx(np.trace(T @ np.linalg.solve(rows.T @ rows, T.T)))
    assert design.efficiency > 0.9
    value = osn.Problem(raw, prior=[0, 0, 0, 1e6]).evaluate(design.indices).value
    exact = -np.linalg.slogdet(rows.T @ rows + np.diag([0, 0, 0, 1]))[1] - 12 * np.log(10)
    assert value == pytest.approx(exact)


@pytest.mark.parametrize(
    "make, terms, criterion, cause",
    [
        (osn.Regression, 7, None, "singular.*too nearly parallel"),
        (lambda F: osn.Regression(F.astype("float32")), 5, None, "singular.*too nearly parallel"),
        (osn.Regression, 4, osn.DOptimality(subset=[0]), "round-off weakens the bound"),
        (osn.Regression, 6, osn.AOptimality(predictions="field"), "leaves some of them out"),
        (Own, 4, None, "round-off weakens the bound"),
        (Own, 6, None, "singular.*powers of a factor"),
    ],
)
def test_lost_digits_are_named_and_coding_is_the_remedy(make, terms, criterion, cause):
    raw, coded = (
        osn.select(make(np.vander(x, terms)), 2 * terms, criterion=criterion)
        for x in (YEARS, CODED)
    )
    assert re.search(f"{cause}.*centre and scale", raw.status)
    assert raw.status.count("centre") == 1 and "fixed" not in raw.status
    assert coded.efficiency > 0.9 and "centre" not in coded.status


def test_a_dependence_printed_with_twelve_digits_stays_singular():
    shares = np.random.default_rng(0).dirichlet(np.ones(3), 30).round(12)
    assert osn.select(osn.Regression(np.c_[np.ones(30), shares]), 6).value == np.inf


def test_one_ill_conditioned_design_is_no_reason_to_code():
    x = np.append(np.linspace(-1, 1, 21), [1e-4, 2e-4])
    design = osn.Problem(osn.Regression(np.vander(x, 3))).evaluate([10, 21, 22])
    assert design.efficiency < 0.01 and "round-off" not in design.status
