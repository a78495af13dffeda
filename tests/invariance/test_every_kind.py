"""Every kind of system and criterion, in any units, order and storage, and by every method."""

import numpy as np
import pytest
import skfem
from helpers import definite, seeds, stable
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import optisense as osn
from optisense.testing import check_invariance

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # of the methods for large sizes
few = settings(max_examples=3)

SITES = 6


class Trace(osn.Criterion):
    """A researcher's own criterion: the variances' sum in the plain units."""

    convex = True

    def __init__(self, units):
        self.units = units

    def value(self, M):
        return np.trace(np.linalg.inv(M * np.outer(self.units, self.units)))


# Each takes the unknowns' units, and gives a criterion whose meaning does not depend on them.
ANY_UNITS = {
    "D": lambda units: osn.DOptimality(),
    "A": lambda units: osn.AOptimality(weight=units**-2),
    "prediction": lambda units: osn.AOptimality(predictions=1 / units),
    "gain": lambda units: osn.InformationGain(),
    "own": Trace,
}
ONE_UNIT = {"E": osn.EOptimality(), "MV": osn.MVOptimality()}


def criterion_and_units(name, how, count):
    if name in ONE_UNIT:
        return ONE_UNIT[name], np.ones(count)
    return ANY_UNITS[name](units := how.unknown_units(count)), units


def sensors_and_rows(rng, how, rows, **options):
    """Sensors of unequal noise, and `rows` as they read them."""
    order, gains = how.order(len(rows)), how.reading_units(len(rows))
    noise = 10 ** rng.uniform(-3, 0, len(rows))[order] * gains**2
    return osn.PointSensors(noise_variance=noise, **options), (rows[order].T * gains).T


@pytest.mark.parametrize("name", [*ANY_UNITS, *ONE_UNIT])
@few
@given(seed=seeds, size=st.integers(2, 5), depth=st.integers(1, 2))
def test_a_regression(name, seed, size, depth):
    def build(how):
        rng, (criterion, units) = np.random.default_rng(seed), criterion_and_units(name, how, size)
        sensors, F = sensors_and_rows(rng, how, rng.standard_normal((SITES, depth, size)))
        prior = definite(rng, size) / np.outer(units, units)
        return osn.Problem(osn.Regression(F / units), sensors, criterion, 2, prior=prior)

    check_invariance(build, seed=seed)


OBSERVED = {
    "state": ({}, None),
    "for ever": ({}, None),
    "for a while": ({"horizon": 2.0}, None),
    "at times": ({"horizon": 2.0}, [0.0, 0.3, 2.0]),
    "samples for ever": ({"dt": 1}, None),
    "samples at times": ({"dt": 1, "horizon": 9}, [1, 4]),
}


@pytest.mark.parametrize("observed", OBSERVED)
@few
@given(seed=seeds, name=st.sampled_from([*ANY_UNITS, *ONE_UNIT]), mass=st.booleans())
def test_a_state_space_system(observed, seed, name, mass):
    options, times = OBSERVED[observed]

    def build(how):
        rng, (criterion, units) = np.random.default_rng(seed), criterion_and_units(name, how, 4)
        A, E = stable(rng, 4, "dt" in options), definite(rng, 4) if mass else np.eye(4)
        sensors, C = sensors_and_rows(rng, how, rng.standard_normal((SITES, 4)), times=times)
        A, E = (how.stored(units[:, None] * X / units) for X in (E @ A, E))
        system = osn.LTISystem(A, how.stored(C / units), E=E if mass else None, **options)
        prior = how.stored(definite(rng, 4) / np.outer(units, units))
        estimate = "state" if observed == "state" else "initial_state"
        return osn.Problem(system, sensors, criterion, 2, estimate, prior)

    check_invariance(build, seed=seed)


@few
@given(seed=seeds, name=st.sampled_from(["D", "A", "gain"]))
def test_a_diffusion_that_is_observed_for_ever(seed, name):
    def build(how):
        rng, (criterion, units) = np.random.default_rng(seed), criterion_and_units(name, how, 30)
        A = sparse.diags([40.0, -81.0, 40.0], [-1, 0, 1], (30, 30)).toarray()
        A, E = (how.stored(X / np.outer(units, units)) for X in (A, np.eye(30)))
        sensors, C = sensors_and_rows(rng, how, np.eye(30)[rng.permutation(30)[:SITES]])
        system = osn.LTISystem(A, how.stored(C / units), E=E)
        return osn.Problem(system, sensors, criterion, 2, prior=units**-2)

    check_invariance(build, seed=seed)


ON_FIELDS = [osn.PosteriorVariance(), osn.InformationGain(), osn.Entropy(), osn.MutualInformation()]


@pytest.mark.parametrize("criterion", ON_FIELDS, ids=lambda criterion: criterion.name)
@few
@given(seed=seeds, length=st.sampled_from([0.05, 0.3, 1.0]))
def test_a_kernel_field(criterion, seed, length):
    def build(how):
        rng = np.random.default_rng(seed)
        order, scale = how.order(10), how.reading_units(2)
        if isinstance(criterion, osn.PosteriorVariance | osn.Entropy):  # these have a unit
            scale[0] = 1.0
        places, noise = rng.random((10, 2))[order], 10 ** rng.uniform(-3, 0, 10)[order]
        field = osn.GaussianField(osn.Matern(length * scale[1], scale[0]), places * scale[1])
        return osn.Problem(field, osn.PointSensors(None, noise * scale[0] ** 2), criterion, 2)

    check_invariance(build, seed=seed, error_bars=False)


@pytest.mark.parametrize("name", ["D", "A", "gain", "own"])
@few
@given(seed=seeds)
def test_a_covariance_matrix(name, seed):
    def build(how):
        rng, (criterion, units) = np.random.default_rng(seed), criterion_and_units(name, how, SITES)
        field = osn.GaussianField(how.stored(definite(rng, SITES) * np.outer(units, units)))
        sensors = osn.PointSensors(noise_variance=10 ** rng.uniform(-3, 0, SITES) * units**2)
        return osn.Problem(field, sensors, criterion, 2)

    check_invariance(build, seed=seed)


ON_MESHES = [
    osn.DOptimality(),
    osn.AOptimality(norm="nodes"),
    osn.AOptimality(norm="l2"),
    osn.PosteriorVariance(),
    osn.InformationGain(),
]


@pytest.mark.parametrize(
    ("estimate", "times"),
    [
        ("state", None),
        ("initial_state", None),
        ("initial_state", [0.2, 1.0]),
        ("source", None),
        ("source", [0.2, 1.0]),
    ],
)
@few
@given(seed=seeds, criterion=st.sampled_from(ON_MESHES), kernel=st.booleans())
def test_a_mesh(estimate, times, seed, criterion, kernel):
    def build(how):
        rng, order = np.random.default_rng(seed), how.order(SITES)
        mesh = skfem.MeshTri().refined(2)
        flow = osn.AdvectionDiffusion(mesh, 0.05, velocity=list(rng.normal(0, 0.3, 2)))
        points, noise = rng.uniform(0.1, 0.9, (SITES, 2)), 10 ** rng.uniform(-4, -1, SITES)
        sensors = osn.PointSensors(points[order], noise[order], times=times)
        return osn.Problem(flow, sensors, criterion, 2, estimate, osn.Matern(0.5) if kernel else 2)

    check_invariance(build, seed=seed, rules=["order", "method"])


@pytest.mark.parametrize("name", ["D", "A", "E", "own"])
@few
@given(seed=seeds)
def test_a_parametric_model(name, seed):
    def build(how):
        rng, (criterion, units) = np.random.default_rng(seed), criterion_and_units(name, how, 2)
        order, gains = how.order(SITES), how.reading_units(SITES)
        places = np.c_[rng.uniform(0.2, 3, SITES)[order], gains]

        def decay(x, t, theta):
            size, rate = theta / units
            return x[1] * size * np.exp(-rate * x[0] * t)

        model = osn.ParametricModel(decay, units * [2.0, 0.7], places, np.linspace(0, 1, 5))
        return osn.Problem(model, osn.PointSensors(None, 1e-4 * gains**2), criterion, 2)

    check_invariance(build, seed=seed)


@pytest.mark.parametrize("name", ["D", "A", "gain"])
@few
@given(seed=seeds)
def test_scenarios(name, seed):
    def build(how):
        rng, (criterion, units) = np.random.default_rng(seed), criterion_and_units(name, how, 3)
        sensors, C = sensors_and_rows(rng, how, rng.standard_normal((SITES, 3)))
        dynamics = [how.stored(units[:, None] * stable(rng, 3) / units) for _ in range(2)]
        systems = [osn.LTISystem(A, C / units, dt=1, horizon=6) for A in dynamics]
        return osn.Problem(osn.Scenarios(systems), sensors, criterion, 2, prior=units**-2)

    check_invariance(build, seed=seed)


@few
@given(seed=seeds, name=st.sampled_from(["D", "gain"]))
def test_a_model_of_snapshots(seed, name):
    def build(how):
        rng, scale = np.random.default_rng(seed), how.reading_units(1)[0]
        model = osn.PODROM(scale * rng.standard_normal((20, SITES))[:, how.order(SITES)], 3)
        sensors = osn.PointSensors(noise_variance=0.1 * scale**2)
        return osn.Problem(model, sensors, ANY_UNITS[name](None), 2, "state", scale**-2)

    check_invariance(build, seed=seed, error_bars=False)


@few
@given(seed=seeds, name=st.sampled_from(["D", "A", "gain"]))
def test_correlated_noise(seed, name):
    def build(how):
        rng, (criterion, units) = np.random.default_rng(seed), criterion_and_units(name, how, 4)
        order, gains = how.order(SITES), how.reading_units(SITES)
        A = how.stored(units[:, None] * stable(rng, 4, False) / units)
        C = gains[:, None] * rng.standard_normal((SITES, 4))[order] / units
        noise = 0.01 * definite(rng, SITES)[order][:, order] * np.outer(gains, gains)
        sensors = osn.PointSensors(noise_covariance=noise, times=[0.1, 1.0])
        return osn.Problem(osn.LTISystem(A, C), sensors, criterion, 2, prior=units**-2)

    check_invariance(build, seed=seed)
