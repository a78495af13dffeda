"""Branch and bound loses no design that beats its best one, and its bounds hold at every node."""

from collections import Counter

import numpy as np
import pytest
import search_internals as internals
from enumerated import RULES, cases, for_all
from hypothesis import strategies as st

import optisense as osn

RANK = 6  # of the design that a watched tree starts from


def members(design):
    return frozenset(np.flatnonzero(design).tolist())


@pytest.mark.parametrize("rule", RULES)
def test_nodes_and_fixing_by_duals_keep_every_better_design(rule):
    acted = Counter()

    @for_all(4, cases(rule), st.sampled_from([0, 2000]))
    def _(case, leaf_entries):
        tree = internals.WatchedTree(case.problem, np.flatnonzero(case.designs[RANK]))
        with internals.leaves_of(leaf_entries):
            assert tree.run() is None
        better = ~case.holds(case.values[RANK], case.values)
        for design in case.designs[better]:
            assert members(design) in tree.offered
        for parent, children in tree.families:
            for child in children:
                values = case.values[case.within(child.taken, child.free)]
                assert case.holds(child.bound, values.min(initial=np.inf))
            acted["fixed out"] += any(len(child.free) < len(parent.free) - 3 for child in children)
            acted["fixed in"] += len(children) == 1 and len(children[0].taken) > len(parent.taken)
            acted["branched"] += len(children) == 2
        acted["pruned"] += tree.n_pruned

    assert acted["fixed out"] and acted["branched"]
    assert acted["pruned"] or rule == "stages"  # there the duals settle nearly every node
    assert acted["fixed in"] or rule.startswith("grades")  # another grade can always stand in


def test_a_tree_that_is_stopped_keeps_the_bound_of_its_open_nodes():
    stopped = []

    @for_all(8, cases("count"), st.integers(0, 4))
    def _(case, max_nodes):
        tree = internals.WatchedTree(case.problem, np.flatnonzero(case.designs[200]))
        with internals.leaves_of(0):
            stopped.append(tree.run(max_nodes) == "max_nodes")
        unseen = [members(design) not in tree.offered for design in case.designs]
        assert case.holds(tree.bound(), case.values[unseen].min())

    assert all(stopped)


def test_what_was_pruned_beside_a_singular_design_is_not_taken_as_proven():
    # In these units the ridge hides that the first two sensors miss an unknown altogether.
    F = [[0, 1.0], [0, 0.9], [0, 0.5], [1e12, 0]]
    problem = osn.Problem(osn.Regression(F), criterion=osn.AOptimality(), n_sensors=2)
    tree = internals.WatchedTree(problem, np.array([0, 1]))
    tree.run()
    assert frozenset([0, 3]) not in tree.offered  # the optimum, whose value is 1
    tree.adopt(np.array([2, 3]))
    assert tree.bound() <= 1


def test_a_gap_is_taken_off_the_bound():
    @for_all(8, cases("count"))
    def _(case):
        value = case.values[1]
        gap = 2 * (value - case.values[0]) / case.unit(value)
        tree = internals.WatchedTree(case.problem, np.flatnonzero(case.designs[1]), gap)
        tree.run()
        assert tree.bound() == pytest.approx(value - gap * case.unit(value), rel=1e-7)


@pytest.mark.parametrize("rule", RULES)
def test_branch_and_bound_proves_the_enumerated_optimum(rule):
    @for_all(3, cases(rule))
    def _(case):
        with internals.raw_bounds() as bounds, internals.leaves_of(2000):
            design = osn.BranchAndBound().select(case.problem)
        assert design.status.startswith("optimal") and case.holds(design.value, case.values[0])
        assert case.holds(max(bounds), case.values[0])
