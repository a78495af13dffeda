"""The certificate for all paths, against paths that do not keep to the lattice."""

import itertools
from functools import partial

import numpy as np
import pytest
import search_internals as internals
import skfem
from enumerated import change_of_basis, for_all
from helpers import criteria, definite, seeds
from hypothesis import strategies as st
from scipy import integrate, ndimage

import optisense as osn

lengths = st.sampled_from([1e-3, 1.0, 1e3])
NOISE = 0.25
vehicles = partial(osn.MobileSensors, noise_variance=NOISE)


def plate(mesh, n_steps, conductivity=0.1, length=1.0):
    """A source crosses the domain in unit time. A low conductivity damps its trail lightly."""
    return osn.HeatPlate(
        mesh,
        lambda x, theta: theta[0] * length**2 + theta[1] * length * x[0] + theta[2] * x[0] ** 2,
        theta=conductivity * np.array([1.0, 0.5, 0.2]),
        source=lambda x, t: 20 * np.exp(-50 * (x[0] / length - t) ** 2),
        n_steps=n_steps,
    )


def rod(n_steps=24, conductivity=0.1, length=1.0):
    return plate(skfem.MeshLine(np.linspace(0, length, 25)), n_steps, conductivity, length)


def slope(rng):
    T = change_of_basis(rng, rng.choice(["plain", "skewed", "mixed units"]))
    return T.T @ definite(rng, 3) @ T


def time_shares(samples, times):
    """The integral of each sample's hat function over the time nearest to each of `times`."""
    edges = np.r_[times[0], (times[1:] + times[:-1]) / 2, times[-1]]
    knots = np.union1d(samples, edges)
    hats = np.array([np.interp(knots, samples, row) for row in np.eye(len(samples))])
    areas = integrate.cumulative_trapezoid(hats, knots, initial=0)
    return np.diff(areas[:, np.searchsorted(knots, edges)]).T


def rewards_on_a_rod(system, G, points, times):
    nodes, g = system.mesh.p[0], internals.nodal_sensitivities(system)
    hats = np.array([np.interp(points, nodes, row) for row in np.eye(len(nodes))])
    g = np.tensordot(hats.T, g, 1)
    return time_shares(system.times, times) @ np.einsum("pti,ij,ptj->tp", g, G, g) / NOISE


@pytest.mark.parametrize("conductivity", [0.003, 1.0], ids=["light damping", "heavy damping"])
def test_no_path_on_a_fine_grid_earns_more_than_the_ceiling(conductivity):
    shares = []

    @for_all(10, seeds, lengths, st.sampled_from([0.02, 0.3, 1.0, 3.0]), st.booleans())
    def _(seed, length, speed, anywhere):
        rng, system = np.random.default_rng(seed), rod(24, conductivity, length)
        G, times, step = slope(rng), np.linspace(0, 1, 97), speed * length / 96
        points = np.arange(rng.uniform(0, step), length, step)
        start = rng.integers(len(points))
        totals = np.where(anywhere | (np.arange(len(points)) == start), 0.0, -np.inf)
        for rewards in rewards_on_a_rod(system, G, points, times):
            totals = ndimage.maximum_filter1d(totals + rewards, 3, mode="nearest")
        starts = None if anywhere else [points[start]]
        sensors = vehicles(speed * length, starts=starts, resolution=40)
        shares.append(totals.max() / internals.path_ceilings(osn.Problem(system, sensors), G)[0])
        assert shares[-1] <= 1 + 1e-9

    assert max(shares) > 0.85


def test_at_rest_the_ceiling_is_the_best_point():
    @for_all(5, seeds, lengths)
    def _(seed, length):
        system, G = rod(length=length), slope(np.random.default_rng(seed))
        problem = osn.Problem(system, vehicles(0, resolution=5))
        rewards = rewards_on_a_rod(system, G, np.linspace(0, length, 241), np.array([0.0, 1.0]))
        assert internals.path_ceilings(problem, G)[0] == pytest.approx(rewards.sum(axis=0).max())


def zigzag(rng, times, speed, dim):
    """A path at full speed on every axis, which turns at the walls and at random."""
    path, heading = [rng.random(dim)], rng.choice([-1.0, 1.0], dim)
    for step in speed * np.diff(times):
        beyond = np.abs(path[-1] + step * heading - 0.5) > 0.5
        heading = np.where(beyond | (rng.random(dim) < 0.02), -heading, heading)
        path.append(path[-1] + step * heading)
    return np.array(path)


MESHES = {
    "line": (skfem.MeshLine, 1, 300),
    "triangles": (skfem.MeshTri, 2, 30),
    "quadrilaterals": (skfem.MeshQuad, 2, 30),
}


@pytest.mark.parametrize("kind", MESHES)
def test_the_margins_cover_a_path_that_rides_a_narrow_ridge(kind):
    """The field is zero but around one path, which therefore earns all that there is."""
    (shape, dim, cells), too_fast = MESHES[kind], []
    axes = [np.linspace(0, 1, cells + 1)] * dim
    mesh = shape(*axes) if dim == 1 else shape.init_tensor(*axes)

    @for_all(24 if dim == 1 else 4, seeds, st.sampled_from([1.0, 0.4, 2.0, 3.5]), st.booleans())
    def _(seed, haste, anywhere):
        rng, system = np.random.default_rng(seed), plate(mesh, 200 if dim == 1 else 60)
        speed, times, G = rng.uniform(0.3, 1), system.times, slope(rng)
        path, heights = zigzag(rng, times, haste * speed, dim), rng.standard_normal((len(times), 3))
        width = haste * speed * times[1] + 1 / cells  # a sample counts for a time step either way
        ridge = np.abs(mesh.p.T[:, None] - path).max(axis=2) <= width
        internals.plant_sensitivities(system, ridge[..., None] * heights)
        starts, resolution = None if anywhere else path[:1], 12 if dim == 1 else 6
        sensors = vehicles(speed, starts=starts, resolution=resolution)
        problem = osn.Problem(system, sensors)
        exact = integrate.trapezoid(np.einsum("ti,ij,tj->t", heights, G, heights), times) / NOISE
        assert internals.path_ceilings(problem, G, haste)[0] == pytest.approx(exact, rel=1e-9)
        too_fast.append(internals.path_ceilings(problem, G, 0.0)[0] < 0.99 * exact)

    assert any(too_fast)


def test_a_peak_at_one_node_counts_throughout_its_elements():
    @for_all(10, seeds)
    def _(seed):
        rng, system = np.random.default_rng(seed), rod()
        G, start = slope(rng), rng.random()
        internals.plant_sensitivities(system, rng.standard_normal((25, 25, 3)) ** 3)
        sensors = vehicles(0, starts=[start], resolution=100)
        exact = rewards_on_a_rod(system, G, [start], np.array([0.0, 1.0])).sum()
        assert exact <= internals.path_ceilings(osn.Problem(system, sensors), G)[0] < 10 * exact


def test_the_lattice_figure_is_that_of_the_best_lattice_path():
    @for_all(6, seeds)
    def _(seed):
        rng, system = np.random.default_rng(seed), rod()
        internals.plant_sensitivities(system, rng.standard_normal((25, 25, 3)))
        G, grid = slope(rng), np.linspace(0, 1, 5)
        wall = {"center": rng.choice([0.375, 0.625]), "radius": 0.01}  # between two lattice points
        sensors = vehicles(1.0, obstacles=wall, resolution=4)
        routes = np.array(list(itertools.product(range(5), repeat=5)))
        one_side = np.ptp(np.sign(grid[routes] - wall["center"]), axis=1) == 0
        routes = routes[one_side & (np.abs(np.diff(routes)).max(axis=1) <= 1)]
        exact = rewards_on_a_rod(system, G, grid, grid)[range(5), routes].sum(axis=1).max()
        assert internals.path_ceilings(osn.Problem(system, sensors), G)[1] == pytest.approx(exact)


@pytest.mark.parametrize("prior", [0.1, 10])
def test_a_bound_from_a_short_search_holds_for_the_paths_of_a_longer_one(prior):
    efficiencies = []

    @for_all(2, seeds, criteria)
    def _(seed, criterion):
        rng = np.random.default_rng(seed)
        system = rod(conductivity=rng.choice([0.01, 0.3]))
        sensors = osn.MobileSensors(rng.uniform(0.2, 1.5), resolution=40)
        resting = osn.Problem(system, sensors).evaluate(np.full((1, 2, 1), 0.4)).information
        problem = osn.Problem(system, sensors, criterion, prior=prior * resting)
        with internals.raw_bounds() as bounds:
            osn.WynnFedorov(max_iterations=1).select(problem)
            design = osn.SimplicialDecomposition(max_iterations=2).select(problem)
        assert len(bounds) == 2 and max(bounds) <= design.value
        efficiencies.append(design.efficiency)

    assert max(efficiencies) > 0.5


def test_thinning_a_mixture_of_paths_loses_no_information():
    problem = osn.Problem(rod(), osn.MobileSensors(1.0, resolution=24))

    @for_all(8, seeds)
    def _(seed):
        rng = np.random.default_rng(seed)
        paths = np.array([zigzag(rng, np.linspace(0, 1, 25), 1.0, 1) for _ in range(12)])
        shares = rng.dirichlet(np.ones(12))
        fewer = internals.fewest_paths(problem, paths, shares)
        before, after = (problem.evaluate(*mix).information for mix in [(paths, shares), fewer])
        assert len(fewer[0]) <= 6 and fewer[1].sum() == pytest.approx(1)
        assert np.linalg.eigvals(np.linalg.solve(before, after)).real.min() >= 1 - 1e-8
