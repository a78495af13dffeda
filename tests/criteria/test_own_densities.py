"""Densities under users' convex criteria, against the classical optima for polynomials."""

import cvxpy
import numpy as np
import pytest
from numpy.linalg import eigvalsh, pinv, solve

import optisense as osn
from optisense.engines.generic import GenericEngine
from optisense.linalg.cholesky import Cholesky
from optisense.selectors import bundle

X = np.linspace(-1, 1, 41)
PARABOLA, CUBIC = np.vander(X, 3), np.vander(X, 4)
IN_UNITS = PARABOLA * [1e6, 1, 1e-6]
PAIR = PARABOLA[[0, -1]]
PLANE = np.array([[1, a, b] for a in (-1, 0, 1) for b in (-1, 0, 1)])


def own(formula, convex=True):
    return type("Own", (osn.Criterion,), {"convex": convex, "value": lambda _, M: formula(M)})()


def largest_variance(F):
    return lambda M: np.sum(F.T * solve(M, F.T), axis=0).max()


def density(F, criterion, selector=None, **options):
    sensors = osn.CellSensors(**options)
    return osn.select(osn.Regression(F), sensors=sensors, criterion=criterion, selector=selector)


CASES = {
    # It is proportional to M, so it does not bend along M.
    "T": (CUBIC, lambda M: M[0, 1:] @ pinv(M[1:, 1:]) @ M[1:, 0] - M[0, 0], -1 / 16),
    # These have kinks at their optima.
    "G": (CUBIC[::2], largest_variance(CUBIC[::2]), None),
    "G in mixed units": (IN_UNITS, lambda M: 1e-9 * largest_variance(IN_UNITS)(M), 3e-9),
    "E": (PLANE, lambda M: -eigvalsh(M)[0], -1),
    # These have singular optima.
    "c": (CUBIC, lambda M: CUBIC[30] @ solve(M, CUBIC[30]), 1),
    "Ds": (PARABOLA, lambda M: np.linalg.slogdet(PAIR @ solve(M, PAIR.T))[1], np.log(4)),
}


@pytest.mark.parametrize("name", CASES)
def test_auto_finds_and_proves_the_known_optimum(name):
    F, formula, best = CASES[name]
    best = best or F.shape[1]  # by the theorem of Kiefer and Wolfowitz
    design = density(F, own(formula))
    assert design.bound <= best + 1e-9 * abs(best)
    assert [design.value, design.bound] == pytest.approx([best] * 2, rel=2e-4, abs=0)
    assert design.weights.sum() == pytest.approx(1) and "stopped" not in design.status


def test_a_mixture_keeps_its_caps_at_a_kink():
    criterion = own(lambda M: np.linalg.inv(M).diagonal().max())
    best = density(PLANE, osn.MVOptimality(), max_density=1.5).value
    design = density(PLANE, criterion, osn.SimplicialDecomposition(), max_density=1.5)
    assert design.bound <= best and design.value == pytest.approx(best, rel=2e-4)
    assert design.weights.max() <= 1.5 / 9 * (1 + 1e-9)


def test_auto_gives_advice_that_it_can_take(monkeypatch):
    F, formula = PARABOLA[::4], largest_variance(PARABOLA[::4])
    assert "set convex = True" in density(F, own(formula, convex=False)).status
    assert density(F, own(formula), osn.Auto(time_limit=0)).status.endswith("raise time_limit")
    monkeypatch.setattr(bundle, "_MOST_STEPS", 0)
    criterion = own(formula)
    assert "try SDP" in density(F, criterion).status
    criterion.expression = lambda M: cvxpy.max(cvxpy.hstack([cvxpy.matrix_frac(f, M) for f in F]))
    assert density(F, criterion, osn.SDP()).value == pytest.approx(3, rel=1e-5)


def test_a_formula_of_few_digits_gets_no_false_cut():
    engine = GenericEngine("Own", lambda M: np.float32(np.trace(np.linalg.inv(M))), True, True)
    cut = engine.cut(Cholesky(np.eye(2)))
    assert cut.lower_bound(np.trace(cut.slope @ (2 * np.eye(2)))) <= 1


@pytest.mark.parametrize("criterion", [osn.EOptimality(), osn.MVOptimality()], ids=repr)
def test_built_in_criteria_close_the_gap_where_many_variances_tie(criterion):
    F = np.random.default_rng(0).normal(size=(400, 6))
    assert density(F, criterion).efficiency > 1 - 1e-5
