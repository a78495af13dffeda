import itertools

import numpy as np
import pytest
from helpers import CRITERIA, at_most, criteria, named, plain_value, seeds
from hypothesis import given, settings
from scipy.spatial.distance import pdist

import optisense as osn
from optisense.selectors import branch_and_bound, tree

KEEPING = [
    osn.Auto(),
    osn.Greedy(),
    osn.GradientGreedy(),
    osn.Swap(),
    osn.Exchange(restarts=2),
    osn.Newton(),
    osn.SDP(),
    osn.SimplicialDecomposition(),
    osn.WynnFedorov(max_iterations=5),
    osn.RandomSelector(),
    osn.Exhaustive(),
    osn.BranchAndBound(),
]


class Case:
    """A small problem with a random mix of constraints, and a plain test of each."""

    def __init__(self, seed, criterion, sites=10):
        rng = np.random.default_rng(seed)
        graded, self.count = (
            rng.random() < 0.25,
            int(rng.integers(2, 6)) if rng.random() < 0.7 else None,
        )
        sites = 6 if graded else sites
        self.criterion, F, places = (
            criterion,
            rng.standard_normal((sites, 3)),
            rng.random((sites, 2)),
        )
        self.prior = rng.choice([0.0, 0.1])
        self.kinds = {"plain": (np.ones(sites), rng.uniform(1, 3, sites).round(1))}
        self.kinds |= (
            {"fine": (rng.uniform(0.1, 0.5, sites), rng.uniform(2, 5, sites))} if graded else {}
        )
        self.matrices, self.tests, constraints = F[:, :, None] * F[:, None], [], []

        def maybe(odds, constraint, test):
            if rng.random() < odds:
                constraints.append(constraint)
                self.tests.append(test)

        def some(count):
            return set(rng.choice(sites, count, replace=False).tolist())

        budget, gap, need, ban = (
            round(rng.uniform(4, 10), 1),
            rng.uniform(0.1, 0.4),
            some(rng.integers(1, 3)),
            some(2),
        )
        maybe(0.5 if self.count else 1, osn.Budget(budget), lambda s, price: price <= budget + 1e-9)
        maybe(0.4, osn.MinDistance(gap), lambda s, _: pdist(places[list(s)]).min(initial=1) >= gap)
        maybe(0.3, osn.Require(need), lambda s, _: need <= s)
        maybe(0.3, osn.Exclude(ban), lambda s, _: not ban & s)
        for _ in range(2):
            zone, low = some(4), int(rng.integers(3))
            high = low + int(rng.integers(3))
            maybe(
                0.35,
                osn.RegionLimit(zone, low, high),
                lambda s, _, z=zone, a=low, b=high: a <= len(z & s) <= b,
            )
        sensors = (
            osn.PointSensors(grades=self.kinds)
            if graded
            else osn.PointSensors(price=self.kinds["plain"][1])
        )
        self.problem = osn.Problem(
            osn.Regression(F, places), sensors, criterion, self.count, None, self.prior, constraints
        )

    def value(self, indices, grades):
        """The criterion, or None for an infeasible design."""
        price = sum(self.kinds[grade][1][i] for i, grade in zip(indices, grades))
        if len(set(indices)) != (self.count or len(indices)) or not all(
            test(set(indices), price) for test in self.tests
        ):
            return None
        M = sum(self.matrices[i] / self.kinds[grade][0][i] for i, grade in zip(indices, grades))
        return plain_value(self.criterion, M + self.prior * np.eye(3))

    def optimum(self):
        sizes = [self.count] if self.count else range(1, 9)
        values = [
            self.value(indices, grades)
            for size in sizes
            for indices in itertools.combinations(range(len(self.matrices)), size)
            for grades in itertools.product(self.kinds, repeat=size)
        ]
        return min((value for value in values if value is not None), default=None)

    def check(self, selector, optimum):
        if optimum is None:
            with pytest.raises(osn.InvalidInputError, match="no design"):
                selector.select(self.problem)
            return None
        design = selector.select(self.problem)
        value = self.value(
            design.indices.tolist(), design.grades or ["plain"] * len(design.indices)
        )
        assert value == pytest.approx(design.value, rel=1e-6)
        assert design.bound is None or at_most(design.bound, optimum, 1e-6)
        return value


@settings(max_examples=25)
@given(seeds, criteria)
def test_every_design_is_feasible_and_every_bound_holds(seed, criterion):
    case = Case(seed, criterion)
    optimum = case.optimum()
    values = [case.check(selector, optimum) for selector in KEEPING]
    assert optimum is None or values[-2:] == pytest.approx([optimum] * 2, rel=1e-6)


@settings(max_examples=60)
@given(seeds, criteria)
def test_branch_and_bound_equals_enumeration_from_a_poor_start(seed, criterion):
    """With a random start and no polishing or enumeration, the tree must find the optimum."""
    case = Case(seed, criterion, 12)
    optimum, real = case.optimum(), branch_and_bound.search_subsets

    def poor(objective, feasible, seed, proving):
        search = real(objective, feasible, seed)
        search.rows = feasible.rounded(np.random.default_rng(0).random(len(feasible.upper)))
        search.score = objective.score(objective.cholesky(search.rows))
        return search

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(branch_and_bound, "search_subsets", poor)
        patch.setattr(tree, "polish", lambda objective, feasible, rows: (rows, []))
        patch.setattr(tree, "_LEAF_ENTRIES", 0)
        value = case.check(osn.BranchAndBound(), optimum)
    assert optimum is None or value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("criterion", [*CRITERIA, osn.KalmanTrace()], ids=named)
def test_branch_and_bound_proves_the_optimum(criterion):
    system = osn.LTISystem(
        np.diag([0.9, 0.5, 0.7]), np.random.default_rng(1).standard_normal((20, 3)), dt=1
    )
    problem = osn.Problem(system, criterion=criterion, n_sensors=4, estimate="state")
    design = osn.BranchAndBound().select(problem)
    assert design.status == "optimal" and design.value == pytest.approx(
        osn.Exhaustive().select(problem).value
    )


def test_branch_and_bound_on_scanning_sensors():
    sensors = osn.ScanningSensors(
        osn.PointSensors([[0.1, 0.1], [0.2, 0.2], [0.2, 0.8], [0.8, 0.2], [0.85, 0.8]]), 3
    )
    for constraints in [], [osn.MinDistance(0.2), osn.RegionLimit([0, 2], at_least=1)]:
        problem = osn.Problem(
            osn.examples.holed_plate(10), sensors, n_sensors=2, constraints=constraints
        )
        assert osn.BranchAndBound().select(problem).value == pytest.approx(
            osn.Exhaustive().select(problem).value
        )


def test_limits_and_interruption_leave_a_valid_bound(monkeypatch):
    problem = osn.Problem(
        osn.Regression(np.random.default_rng(3).standard_normal((50, 6))), n_sensors=7
    )
    optimum = osn.BranchAndBound().select(problem).value
    designs = [
        osn.BranchAndBound(**limit).select(problem)
        for limit in ({"max_nodes": 3}, {"time_limit": 0})
    ]
    calls, real = itertools.count(), tree.interior_point

    def interrupted(task):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return real(task)

    loose = osn.BranchAndBound(gap=0.02).select(problem)
    assert loose.efficiency >= 0.98 and loose.bound <= optimum
    monkeypatch.setattr(tree, "interior_point", interrupted)
    for design in *designs, osn.BranchAndBound().select(problem):
        assert design.status.startswith("stopped") and design.bound < optimum <= design.value


@pytest.mark.parametrize("selector", [*KEEPING[:-2], osn.BranchAndBound(max_nodes=20)], ids=named)
def test_excluded_and_required_sites_among_400(selector):
    system = osn.Regression(np.linalg.qr(np.random.default_rng(0).standard_normal((400, 6)))[0])
    assert (
        osn.select(
            system, 12, constraints=[osn.Exclude(range(200))], selector=selector
        ).indices.min()
        >= 200
    )
    design = osn.select(system, 12, constraints=osn.Require([5, 77]), selector=selector)
    assert {5, 77} <= set(design.indices) and len(set(design.indices)) == 12


@pytest.mark.parametrize("selector", KEEPING, ids=named)
def test_a_dead_end_is_not_infeasibility(selector):
    system = osn.Regression([[1.0], [10], [1]], positions=[0, 1, 2])
    assert set(
        osn.select(system, 2, constraints=[osn.MinDistance(1.5)], selector=selector).indices
    ) == {0, 2}


def test_relaxation_includes_the_linear_constraints():
    import cvxpy

    rng = np.random.default_rng(2)
    F = rng.standard_normal((300, 4))
    price, w = (F**2).sum(axis=1), cvxpy.Variable(300)
    rules = [
        w >= 0,
        w <= 1,
        cvxpy.sum(w) == 8,
        price @ w <= 40,
        cvxpy.sum(w[:30]) >= 3,
        w[7] == 1,
        w[200:] == 0,
    ]
    optimum = cvxpy.Problem(
        cvxpy.Minimize(-cvxpy.log_det(F.T @ cvxpy.multiply(w[:, None], F))), rules
    ).solve("CLARABEL")
    constraints = [
        osn.Budget(40),
        osn.RegionLimit(range(30), 3),
        osn.Require([7]),
        osn.Exclude(range(200, 300)),
    ]
    problem = osn.Problem(
        osn.Regression(F), osn.PointSensors(price=price), n_sensors=8, constraints=constraints
    )
    for selector in osn.Newton(), osn.SDP(), osn.SimplicialDecomposition(), osn.Auto():
        assert selector.select(problem).bound == pytest.approx(optimum, abs=2e-3)


def test_the_price_decides_the_count():
    sensors = osn.PointSensors(price=[0.3, 0.1, 0.1, 0.1])
    for strong, expected in (1.5, [1, 2, 3]), (2.0, [0]):
        for selector in osn.Greedy(), osn.Auto():
            design = osn.select(
                osn.Regression([[strong], [1], [1], [1]]),
                sensors=sensors,
                constraints=osn.Budget(0.3),
                selector=selector,
            )
            assert sorted(design.indices) == expected and design.price == pytest.approx(0.3)


def test_regions_as_masks_and_functions_on_a_masked_grid():
    field = np.random.default_rng(0).standard_normal((20, 5, 6))
    field[:, 0, :3] = np.nan
    system, mask = osn.PODROM(field, 3), np.zeros((5, 6), dtype=bool)
    mask[:3] = True
    designs = [
        osn.select(system, 4, constraints=osn.Exclude(region))
        for region in (mask, range(18), lambda x: x[0] < 2.5)
    ]
    assert designs[0] == designs[1] == designs[2] and designs[0].indices.min() >= 18
    with pytest.raises(osn.InvalidInputError, match="1 is masked"):
        osn.select(system, 4, constraints=osn.Require([1]))


def test_a_density_keeps_out_of_excluded_cells():
    x = np.linspace(-1, 1, 41)
    problem = osn.Problem(
        osn.Regression(np.vander(x, 2), x),
        osn.CellSensors(10),
        constraints=osn.Exclude(lambda x: x[0] > 0.5),
    )
    for selector in osn.Newton(), osn.SimplicialDecomposition(), osn.Exchange():
        design = selector.select(problem)
        assert design.positions.max() == 0.5 and design.efficiency > 0.999


def line(count, *constraints, **options):
    system = osn.Regression(np.vander(np.linspace(-1, 1, 30), 2), np.arange(30))
    return osn.select(system, count, constraints=constraints, **options)


@pytest.mark.parametrize(
    "count, conflict, message",
    [
        (
            3,
            [osn.Require([4]), osn.Exclude([4, 5])],
            r"meet Require\(\[4\]\) and Exclude\(\[4, 5\]\) together",
        ),
        (
            3,
            [osn.Require([4, 5]), osn.MinDistance(2)],
            r"meet Require\(\[4, 5\]\) and MinDistance\(distance=2.0\) tog",
        ),
        (5, [osn.MinDistance(8)], r"meet MinDistance\(distance=8.0\) and n_sensors=5 together"),
        (3, [osn.Budget(2)], r"meet Budget\(total=2.0\) and n_sensors=3 together"),
        (None, [osn.Budget(0.5)], r"can meet Budget\(total=0.5\); relax it"),
        (
            3,
            [osn.RegionLimit([0, 1], 2), osn.RegionLimit([8, 9], 2)],
            r"at_least=2\), RegionLimit.* and n_sensors=3",
        ),
    ],
)
def test_conflicts_name_only_the_culprits(count, conflict, message):
    with pytest.raises(osn.InvalidInputError, match=message) as caught:
        line(count, osn.Exclude([20]), *conflict, osn.RegionLimit(range(25, 30), at_most=4))
    assert "20" not in str(caught.value) and "at_most" not in str(caught.value)


def test_scoring_says_which_constraint_a_layout_breaks():
    problem = line(2, osn.Exclude([3]), osn.MinDistance(2)).problem
    assert problem.evaluate([0, 1]).status == "infeasible: it breaks MinDistance(distance=2.0)"
    assert (
        problem.evaluate([0, 1]).bound is None and problem.evaluate([0, 9, 20]).status == "feasible"
    )


def test_refinement_keeps_required_sensors_and_distances():
    constraints = [osn.Require([100]), osn.MinDistance(0.3)]
    start = osn.select(osn.examples.holed_plate(12), 3, constraints=constraints)
    refined = osn.refine(start, tolerance=1e-2)
    assert pdist(refined.positions).min() >= 0.3
    assert np.array_equal(
        refined.positions[start.indices == 100], start.positions[start.indices == 100]
    )


class First(osn.Selector):
    def choose(self, problem):
        return problem.candidates[: problem.n_sensors]


class Careless(First):
    keeps_constraints = True


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: line(2, osn.Exclude([0]), selector=First()),
            "First is not declared to keep constraints",
        ),
        (
            lambda: line(2, osn.Exclude([0]), selector=Careless()),
            r"infeasible design: it breaks Exclude\(\[0\]\)",
        ),
        (lambda: line(2, osn.Exclude([0]), selector=osn.Newton(0.1)), "cannot keep constraints"),
        (lambda: line(2, osn.Exclude([30])), "30 is outside the range 0 to 29"),
        (lambda: line(2, osn.Exclude([True, False])), "mask of Exclude has 2 entries"),
        (
            lambda: line(2, osn.Exclude(lambda x: x[:, 0] < 3)),
            "must return True or False for each of the 30",
        ),
        (lambda: line(2, "far apart"), "must be a Constraint"),
        (lambda: line(None, osn.Budget(3), sensors=osn.CellSensors()), "counts sensors"),
        (
            lambda: osn.select(osn.RandomLTI(2, 5), 2, constraints=osn.MinDistance(1)),
            "needs the candidates' positions",
        ),
        (
            lambda: osn.RegionLimit([1], 3, 2),
            "at_most of RegionLimit must be a whole number of at least 3",
        ),
        (lambda: osn.Budget(-1), "total of Budget"),
        (lambda: osn.PointSensors(grades={"a": 1}), "grades must be a dict"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(osn.OptiSenseError, match=message):
        call()


@pytest.mark.parametrize("selector", KEEPING, ids=named)
def test_a_budget_that_buys_only_singular_designs(selector):
    system, sensors = (
        osn.Regression([[1, 2], [-0.4, 0.5], [-0.7, 0.1], [-0.4, 0.5]]),
        osn.PointSensors(),
    )
    constraints = [osn.Budget(2), osn.Exclude([0, 2])]
    design = osn.select(
        system,
        sensors=sensors,
        criterion=osn.EOptimality(),
        constraints=constraints,
        selector=selector,
    )
    assert design.status.startswith("singular")
