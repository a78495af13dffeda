"""Problems whose designs are all scored in plain NumPy, as the exact answer to test bounds against.

The information is computed for well-scaled unknowns and then moved to a skewed basis or to mixed
units by formula, so the reference keeps its digits where the product has to work for them.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
from helpers import CRITERIA, gramian, seeds
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st
from scipy import linalg

import optisense as osn

SIZE = 3  # unknowns
DYNAMICS = ("light damping", "heavy damping", "static")
BASES = ("plain", "skewed", "mixed units")
RULES = (
    "count",
    "stages",
    "budget",
    "budget alone",
    "grades",
    "grades alone",
    "regions",
    "distance",
)
REGIMES = list(itertools.product(DYNAMICS, BASES))


def for_all(examples, *strategies):
    """Run a property at once, so that its test can go on to assert that the inequality acted."""

    def run(check):
        quick = settings(max_examples=examples, phases=[Phase.generate])
        test = given(st.tuples(*strategies))(lambda drawn: check(*drawn))
        seed(check.__qualname__)(quick(test))()

    return run


def cases(rule, **sizes):
    """A strategy for problems under this rule."""

    def build(number):
        rng = np.random.default_rng([number, RULES.index(rule)])
        dynamics, basis = REGIMES[rng.integers(len(REGIMES))]
        return make_case(rng, rule, dynamics, basis, CRITERIA[rng.integers(len(CRITERIA))], **sizes)

    return seeds.map(build)


@dataclass(repr=False)
class Case:
    """A problem, and its feasible `designs` as rows of flags, sorted by their `values`."""

    label: str
    problem: osn.Problem
    matrices: np.ndarray  # of the candidates, for the well-scaled unknowns, like `prior`
    prior: np.ndarray
    basis: np.ndarray
    limits: tuple  # the relaxed rules, as (A_ub, b_ub, A_eq, b_eq)
    designs: np.ndarray
    values: np.ndarray = None

    def __repr__(self):
        return f"Case({self.label}, {self.problem.criterion.name})"

    def covariances(self, weights):
        """The covariance of each row of weights, and the log det of its information."""
        M = self.prior + np.tensordot(1.0 * np.atleast_2d(weights), self.matrices, 1)
        levels = np.linalg.eigvalsh(M)
        singular = levels[:, 0] <= 1e-14 * levels[:, -1]
        M[singular] = np.eye(SIZE)
        back = np.linalg.inv(self.basis)
        logdets = np.linalg.slogdet(M)[1] + 2 * np.linalg.slogdet(self.basis)[1]
        return back @ np.linalg.inv(M) @ back.T, np.where(singular, -np.inf, logdets)

    def score(self, weights):
        P, logdets = self.covariances(weights)
        values = {
            "DOptimality": lambda: -logdets,
            "AOptimality": lambda: P.trace(axis1=1, axis2=2),
            "EOptimality": lambda: np.linalg.eigvalsh(P)[:, -1],
            "MVOptimality": lambda: P.diagonal(axis1=1, axis2=2).max(axis=1),
        }[self.problem.criterion.name]()
        return np.where(logdets > -np.inf, values, np.inf)

    def unit(self, value):
        return SIZE if self.problem.criterion.name == "DOptimality" else abs(value)

    def holds(self, bound, value):
        """Whether `bound` is at most `value`, up to the round-off of the Gramians."""
        return bound <= value + 1e-8 * self.unit(value)

    def within(self, taken, free):
        """Which designs have all of `taken`, and otherwise only rows of `free`."""
        outside = np.setdiff1d(np.arange(self.designs.shape[1]), np.r_[taken, free])
        return self.designs[:, taken].all(axis=1) & ~self.designs[:, outside].any(axis=1)


def make_case(rng, rule, dynamics, basis, criterion, rows=20, count=4, smallest=0, priors=(0, 0.3)):
    """`rows` candidates, of which a design has `count`, or any number from `smallest` up."""
    sites = rows // 2 if rule in ("stages", "grades", "grades alone") else rows
    T, places = change_of_basis(rng, basis), rng.random((sites, 2))
    if rule == "stages":
        system, matrices = staged_system(rng, sites, T)
    else:
        system, matrices = observed_system(rng, sites, dynamics, T, places)
    strength = rng.choice(priors) * np.trace(matrices.mean(axis=0)) / SIZE

    price, site = rng.uniform(1, 2, rows), np.arange(rows) % sites
    sensors, constraints, limits, counts = None, [], [], [(np.ones(rows), count)]
    alone = rule.endswith("alone")
    designs = subsets(rows, smallest or (1 if alone else count), count)
    if rule == "stages":
        sensors = osn.ScanningSensors(osn.PointSensors(), [0, 2, 3])
        counts = [(np.arange(rows) // sites == stage, count // 2) for stage in range(2)]
    elif rule.startswith("budget"):
        sensors = osn.PointSensors(price=price)
    elif rule.startswith("grades"):
        sensors = osn.PointSensors(grades={"coarse": (1.0, 1.0), "fine": (0.5, 1.7)})
        matrices, price = np.concatenate([matrices, 2 * matrices]), np.repeat([1.0, 1.7], sites)
        limits += [(site == number, 1) for number in range(sites)]
    elif rule == "regions":
        north, south = np.arange(2, 8), np.arange(6, 11)
        constraints = [osn.Require([0]), osn.Exclude([1])]
        constraints += [osn.RegionLimit(north, 1, 2), osn.RegionLimit(south, at_least=1)]
        limits += [(-1.0 * (site == 0), -1), (site == 1, 0), (np.isin(site, north), 2)]
        limits += [(-1.0 * np.isin(site, region), -1) for region in (north, south)]
    elif rule == "distance":
        constraints = [osn.MinDistance(0.2)]
        close = np.triu(np.linalg.norm(places[:, None] - places, axis=2) < 0.2, 1)
        designs = designs[((1.0 * designs @ close) * designs).sum(axis=1) == 0]
    if rule.startswith(("budget", "grades")):
        money = count + 0.99 if alone else count * price.mean() + 0.05
        constraints.append(osn.Budget(money))
        limits.append((price, money))
    counts = [] if alone or smallest else counts

    A, b = stacked(limits, rows)
    B, totals = stacked(counts, rows)
    designs = designs[(designs @ A.T <= b).all(axis=1) & (designs @ B.T == totals).all(axis=1)]
    problem = osn.Problem(
        system,
        sensors,
        criterion,
        n_sensors=int(totals[0]) if counts else None,
        prior=strength * T.T @ T if strength else None,
        constraints=constraints,
    )
    label, prior = f"{rule}, {dynamics}, {basis}", strength * np.eye(SIZE)
    case = Case(label, problem, matrices, prior, T, (A, b, B, totals), designs)
    order = np.argsort(values := case.score(designs))
    case.designs, case.values = designs[order], values[order]
    return case


def stacked(rules, rows):
    matrix = np.array([row for row, _ in rules], dtype=float).reshape(-1, rows)
    return matrix, np.array([most for _, most in rules], dtype=float)


@cache
def subsets(rows, smallest, largest):
    sizes = range(smallest, largest + 1)
    chosen = [some for size in sizes for some in itertools.combinations(range(rows), size)]
    flags = np.zeros((len(chosen), rows), dtype=bool)
    for row, some in zip(flags, chosen):
        row[list(some)] = True
    return flags


def change_of_basis(rng, kind):
    if kind == "skewed":
        left, right = np.linalg.qr(rng.standard_normal((2, SIZE, SIZE)))[0]
        return left * np.geomspace(1, 100, SIZE) @ right
    return np.diag(rng.permutation([1e-3, 1.0, 1e4])) if kind == "mixed units" else np.eye(SIZE)


def observed_system(rng, sites, dynamics, T, places):
    C = rng.standard_normal((sites, SIZE))
    if dynamics == "static":
        return osn.Regression(C @ T, positions=places), C[:, :, None] * C[:, None]
    radius, angle = 0.999 if dynamics == "light damping" else 0.3, rng.uniform(0.3, 2.8)
    turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    A = radius * linalg.block_diag(turn, 0.999)
    system = osn.LTISystem(np.linalg.solve(T, A @ T), C @ T, dt=1, positions=places)
    return system, np.array([gramian(A, c) for c in C])


def staged_system(rng, sites, T):
    """Two stages of two readings each."""
    g = rng.standard_normal((4, sites, SIZE))

    def jacobian(x, t, theta):
        return g[int(t), x[0].astype(int)] @ T

    system = osn.ParametricModel(
        lambda x, t, theta: jacobian(x, t, theta) @ theta,
        np.ones(SIZE),
        np.arange(sites),
        np.arange(4),
        jacobian,
        vectorized="points",
        discrete=True,
    )
    staged = g.reshape(2, 2, sites, SIZE)
    return system, np.einsum("ktsi,ktsj->ksij", staged, staged).reshape(-1, SIZE, SIZE)
