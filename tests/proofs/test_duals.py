"""Ceilings on the total price of a design, their margins, and what the constraints rule out."""

import itertools

import numpy as np
import pytest
import search_internals as internals
from enumerated import RULES, cases, for_all
from helpers import seeds
from hypothesis import strategies as st
from scipy.optimize import linprog

import optisense as osn

CONSTRAINED = [rule for rule in RULES if rule not in ("count", "stages")]
units = st.sampled_from([1e-9, 1.0, 1e9])


def assert_margins_hold(designs, prices, ceiling, rows, margins):
    """Going against a row's margin costs at least that much."""
    totals, slack = designs @ prices, 2e-9 * prices.max()
    against = np.where(margins > 0, ~designs[:, rows], designs[:, rows])
    costs = np.where(against, np.abs(margins), 0.0).max(axis=1, initial=0.0)
    assert (totals <= ceiling - costs + slack).all()


@pytest.mark.parametrize("rule", RULES)
def test_the_ceiling_is_that_of_the_linear_program(rule):
    @for_all(6, cases(rule), seeds, units)
    def _(case, seed, unit):
        prices = np.random.default_rng(seed).exponential(size=case.designs.shape[1])
        vertex = internals.feasible_set(case.problem).best(unit * prices)
        exact = -linprog(-prices, *case.limits, bounds=(0, 1)).fun
        assert vertex.upper_bound / unit == pytest.approx(exact, rel=1e-7)
        rows, margins = np.arange(len(prices)), vertex.margins / unit
        assert_margins_hold(case.designs, prices, vertex.upper_bound / unit, rows, margins)
        assert (margins < -1e-3).any()


def test_the_ceiling_covers_rows_that_the_linear_program_left_out():
    @for_all(10, seeds, units)
    def _(seed, unit):
        rng = np.random.default_rng(seed)
        cost = rng.uniform(1, 10, 600)
        prices = cost**0.8 * rng.uniform(0.8, 1, 600)  # the dearest rows are the worst buys
        system, sensors = osn.Regression(np.ones((600, 1))), osn.PointSensors(price=cost)
        problem = osn.Problem(system, sensors, n_sensors=5, constraints=[osn.Budget(12)])
        vertex = internals.feasible_set(problem).best(unit * prices)
        exact = -linprog(-prices, [cost], [12], [np.ones(600)], [5], bounds=(0, 1)).fun
        assert vertex.upper_bound / unit == pytest.approx(exact, rel=1e-7)
        assert not np.isin(vertex.rows, np.argsort(-prices)[:50]).all()


def test_the_ceiling_of_a_density_is_that_of_the_linear_program():
    @for_all(15, seeds, units)
    def _(seed, unit):
        rng = np.random.default_rng(seed)
        prices, density = rng.exponential(size=60), rng.uniform(2, 9, 60)
        system, closed = osn.Regression(np.ones((60, 1))), np.argsort(-prices)[:2]
        problem = osn.Problem(system, osn.CellSensors(density), constraints=[osn.Exclude(closed)])
        caps = np.where(np.isin(np.arange(60), closed), 0.0, density / 60)
        exact = -linprog(-prices, A_eq=[np.ones(60)], b_eq=[1], bounds=np.c_[0 * caps, caps]).fun
        ceiling = internals.feasible_set(problem).best(unit * prices).upper_bound
        assert ceiling / unit == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("rule", RULES)
def test_any_multipliers_give_a_ceiling_for_an_unfinished_design(rule):
    @for_all(5, cases(rule), seeds)
    def _(case, seed):
        rng, feasible = np.random.default_rng(seed), internals.feasible_set(case.problem)
        for _ in range(12):
            some = rng.permutation(np.flatnonzero(rng.choice(case.designs)))
            taken = np.union1d(some[: rng.integers(3)], feasible.fixed)
            free = np.flatnonzero(feasible.addable(taken))
            prices = rng.exponential(size=case.designs.shape[1])
            prices[taken] = 0.0
            multipliers = rng.normal(0.5, 1, 8) * rng.choice([0, 0.3, 3])
            ceiling, margins = feasible.upper_bound(prices[free], free, taken, multipliers)
            designs = case.designs[case.within(taken, free)]
            assert len(designs)
            assert_margins_hold(designs, prices, ceiling, free, margins)


@pytest.mark.parametrize("rule", CONSTRAINED)
def test_no_row_of_a_feasible_design_is_turned_away(rule):
    refused = []

    @for_all(5, cases(rule), seeds)
    def _(case, seed):
        rng, feasible = np.random.default_rng(seed), internals.feasible_set(case.problem)
        for design in rng.choice(case.designs, 20):
            some = rng.permutation(np.flatnonzero(design))
            taken = np.union1d(some[: rng.integers(len(some))], feasible.fixed)
            possible = case.designs[case.designs[:, taken].all(axis=1)].any(axis=0)
            possible[taken] = False
            addable = feasible.addable(taken)
            assert addable[possible].all()
            refused.append((~addable).sum() - len(taken))
        listed = {frozenset(row) for batch in feasible.subsets(4000) for row in batch.tolist()}
        assert listed == {frozenset(np.flatnonzero(row).tolist()) for row in case.designs}

    assert max(refused) > 1


def test_the_integer_program_rules_out_only_what_cannot_be_placed():
    outcomes = set()

    @for_all(12, seeds, st.integers(1, 3), units, st.booleans())
    def _(seed, dim, unit, lazily):
        places = unit * np.random.default_rng(seed).random((12, dim))
        apart = np.linalg.norm(places[:, None] - places, axis=2) + np.diag(np.full(12, np.inf))
        sets = np.array(list(itertools.combinations(range(12), 5)))
        widest = apart[sets[:, :, None], sets[:, None]].min(axis=(1, 2)).max()
        system = osn.Regression(np.ones((12, 1)), positions=places)
        for share in 1.0, 1.001:
            rules = [osn.MinDistance(share * widest)]
            problem = osn.Problem(system, n_sensors=5, constraints=rules)
            assert (internals.integer_program(problem, lazily) is not None) == (share == 1)
        outcomes.add(lazily)

    assert outcomes == {False, True}
