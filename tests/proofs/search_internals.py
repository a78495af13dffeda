"""The one place where the tests of the searches' proofs reach into the package."""

import copy
from contextlib import contextmanager
from unittest import mock

import numpy as np

from optisense.economics.count import _Proof
from optisense.economics.networks import Networks
from optisense.problem import designs
from optisense.selectors import search, tree
from optisense.selectors.relaxation import relax
from optisense.sensors.mobile.motion import Path
from optisense.spaces import programs
from optisense.testing import method_sizes


@contextmanager
def raw_bounds():
    """Collect the bounds that are claimed, before they are clipped to a design's value."""
    bounds, raises = [], designs.raises_bound

    def record(design, bound):
        if bound is not None and bound not in bounds[-1:]:
            bounds.append(bound)
        return raises(design, bound)

    bounded = designs.bounded

    def record_first(design, bound, *rest):
        record(design, bound)
        return bounded(design, bound, *rest)

    with mock.patch.multiple(designs, raises_bound=record, bounded=record_first):
        yield bounds


def never_enumerating():
    """Make `Auto` search, however small the problem."""
    return method_sizes(enumerated_entries=0, enumerated_designs=0)


def feasible_set(problem):
    return problem.space


def integer_program(problem, lazily):
    """A feasible design, or None if there is none. `lazily` adds a distance once it is broken."""
    space = problem.space
    with method_sizes(listed_pairs=0 if lazily else np.inf):
        return programs.best_subset(space, np.flatnonzero(space.upper), None)


def relaxation(problem, rounds=100):
    objective, space = problem.objective, problem.space
    return relax(objective, objective.relaxation(space.uniform()), space, max_rounds=rounds)


def proven_by_search(problem, rows):
    """Whether `Auto` would stop at this design, taking it as the best."""
    running = search.Search(problem.objective, problem.space, relaxation(problem))
    running.score = problem.objective.at(rows).score
    return running.proven()


def leaves_of(entries):
    """Set how much work a node may take for its designs to be scored one by one."""
    return mock.patch.object(tree, "_LEAF_ENTRIES", entries)


class WatchedTree(tree.Tree):
    """A tree that keeps its first design, and so must come across every better one.

    An ordinary tree soon finds the optimum by exchanges, which would hide a wrong cut.
    """

    def __init__(self, problem, rows, gap=0.0):
        super().__init__(problem.objective, problem.space, relaxation(problem), rows, gap)
        self.problem, self.offered, self.families = problem, set(), []
        self.n_pruned = 0  # nodes that a bound ended, and not the scoring of their designs

    def run(self, max_nodes=None):
        rows = np.flatnonzero(self.space.upper)
        return self.search(rows, max_nodes)

    def offer(self, rows):
        self.offered.add(frozenset(rows.tolist()))

    def _children(self, node):
        children = super()._children(node)
        self.families.append((node, children))
        self.n_pruned += not (children or self.was_leaf)
        return children

    def _is_leaf(self, taken, free, room):
        self.was_leaf = super()._is_leaf(taken, free, room)
        return self.was_leaf

    def adopt(self, rows):
        self._adopt(rows)


def networks(problem, budget=None):
    return Networks(problem, None, budget, None)


def count_proof(problem, target):
    """The proof of the fewest sensors, and a function that tells it a design of some size."""
    sizes = networks(problem)
    proof = _Proof(sizes, target)
    return proof, lambda count: sizes.exists(count) and proof.learn(count, sizes.of_size(count))


def nodal_sensitivities(system):
    """Shaped (nodes, times, parameters)."""
    return system.sampled_sensitivities(None)


def plant_sensitivities(system, values):
    vars(system)["_nominal"] = values


def path_ceilings(problem, G, haste=1.0):
    """The ceilings for all paths and for lattice paths, at `haste` times the problem's speed."""
    motion = copy.copy(problem.offer.motion)
    motion._step *= haste
    return motion.upper_bounds(G)


def fewest_paths(problem, paths, shares):
    """The paths and shares that are left when a mixture is thinned."""
    oracle = problem.space.oracle(problem.objective)
    atoms, shares = oracle._fewest([oracle.atom(Path(X)) for X in paths], shares)
    return np.array([atom.content.X for atom in atoms]), shares
