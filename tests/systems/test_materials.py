"""Capacity, anisotropy, and coefficients that are given by data on the mesh."""

import pickle

import meshio
import numpy as np
import pytest
import skfem
from scipy.linalg import solve_continuous_are

import optisense as osn
from optisense.systems.observation import ObservationOperator

HALVES = {"steel": lambda x: x[0] < 0.5, "foam": lambda x: x[0] > 0.5}
SQUARE = skfem.MeshTri().refined(2).with_subdomains(HALVES)
STEEL = SQUARE.p[0, SQUARE.t].mean(axis=0) < 0.5


def layered(steel, foam):
    return lambda x: np.where(x[0] < 0.5, steel, foam)


@pytest.fixture
def path(tmp_path):
    x, y = SQUARE.p
    tensors = np.tile(np.array([[2.0, 1, 0], [1, 3, 0], [0, 0, 9]]).ravel(), (32, 1))
    meshio.Mesh(
        np.c_[x, y, 0 * x],
        [("triangle", SQUARE.t.T)],
        point_data={"wind": np.c_[y, -x, 0 * x], "ramp": 1 + x},
        cell_data={"k": [np.where(STEEL, 5.0, 1.0)], "K": [tensors]},
    ).write(tmp_path / "m.vtu")
    return tmp_path / "m.vtu"


def test_a_copper_bar_under_a_flux_matches_the_series_solution():
    k, rho_c, q, length, t = 401.0, 3.45e6, 1e5, 0.02, 2.0
    x = np.linspace(0, length, 41)
    bar = osn.HeatPlate(
        skfem.MeshLine(x), k, capacity=rho_c, initial=293, boundary={"left": {"flux": q}}, horizon=t
    )
    n, s, fourier = np.arange(1, 50)[:, None] * np.pi, x / length, k * t / rho_c / length**2
    series = (np.exp(-(n**2) * fourier) * np.cos(n * s) / n**2).sum(axis=0)
    rise = q * length / k * (fourier + 1 / 3 - s + s**2 / 2 - 2 * series)
    np.testing.assert_allclose(bar.solve()[-1] - 293, rise, rtol=1e-3)


def test_a_two_layer_wall_matches_its_resistances_and_its_heat_balance():
    materials = {
        "conductivity": {"steel": 50, "foam": 1},
        "capacity": {"steel": 3.8e6, "foam": 0.5e6},
        "horizon": 1e7,
        "n_steps": 100,
    }
    wall = osn.HeatPlate(SQUARE, **materials, boundary={"left": 100, "right": 0})
    exact = np.interp(SQUARE.p[0], [0, 0.5, 1], [100, 100 * 50 / 51, 0])
    np.testing.assert_allclose(wall.solve()[-1], exact, atol=1e-6)
    insulated = osn.HeatPlate(SQUARE, **materials, boundary={}, source={"foam": 3.0})
    assert (insulated.E @ insulated.solve()[-1]).sum() == pytest.approx(3.0 * 0.5 * 1e7)


def test_every_form_gives_the_matrices_of_the_function_that_it_stands_for(path):
    per_cell, (x, y) = np.where(STEEL, 5.0, 1.0), SQUARE.p
    matrix = np.array([[2.0, 1], [1, 3]])
    cases = [
        ("capacity", layered(5, 1), [per_cell, "k", lambda k: k, lambda theta: per_cell]),
        ("diffusivity", layered(5, 1), [list(per_cell), np.c_[per_cell, per_cell]]),
        ("diffusivity", lambda x: 1 + x[0], [1 + x, "ramp"]),
        ("diffusivity", matrix, ["K", np.tile(matrix, (32, 1, 1)), lambda: matrix.tolist()]),
        ("diffusivity", np.diag([1, 4]), [[1, 4]]),
        ("velocity", lambda x: [x[1], -x[0]], ["wind", np.c_[y, -x], np.array([y, -x])]),
    ]
    for key, function, forms in cases:
        given = {"diffusivity": 0.01, "theta": 1}
        expected = osn.AdvectionDiffusion(SQUARE, **given | {key: function})
        for form in forms:
            system = osn.AdvectionDiffusion(path, **given | {key: form})
            assert abs(system.A - expected.A).max() + abs(system.E - expected.E).max() < 1e-12


def test_initial_and_boundary_values_take_data_too(path):
    def solved(mesh, ramp, k):
        boundary = {"left": ramp, "top": {"flux": ramp}, "bottom": {"transfer": k}}
        return osn.HeatPlate(mesh, 1, initial=ramp, boundary=boundary, n_steps=4).solve()

    expected = solved(SQUARE, lambda x: 1 + x[0], layered(5, 1))
    np.testing.assert_allclose(solved(path, "ramp", "k"), expected)


def test_an_anisotropic_plate_is_an_isotropic_one_sheared():
    shear = np.array([[1.0, 0.5], [0.2, 2.0]])
    sheared = skfem.MeshTri(shear @ SQUARE.p, SQUARE.t)
    plain = osn.HeatPlate(SQUARE, 1, source=1, n_steps=8)
    plate = osn.HeatPlate(sheared, shear @ shear.T, source=1, n_steps=8)
    np.testing.assert_allclose(plate.solve(), plain.solve(), atol=1e-14)


def test_a_common_factor_of_the_equation_changes_nothing_where_the_flow_dominates():
    def solved(s, a):
        options = {"capacity": s, "source": s, "reaction": -s, "n_steps": 8}
        return osn.AdvectionDiffusion(SQUARE, a, [1, 0.3], **options).solve()

    np.testing.assert_allclose(solved(4e6, 4e3 * np.eye(2)), solved(1, 1e-3), atol=1e-13)


def test_sensitivities_are_the_derivatives_of_the_solution():
    per_cell = np.linspace(1, 2, 32)
    system = osn.AdvectionDiffusion(
        SQUARE,
        {"steel": lambda theta: [[theta[0], 0.004], [0.004, 0.02]], "foam": 0.03},
        {"steel": lambda x, theta: [theta[1], 0.3 + x[0]], "foam": [1, 0.2]},
        capacity=lambda t, theta: theta[2] * per_cell * (1 + t),
        source={"steel": lambda theta: theta[3]},
        theta=[0.01, 1.0, 2.0, 3.0],
        n_steps=6,
    )
    found = system.sensitivities_at("parameters", system.positions, system.times)
    for j, step in enumerate(1e-5 * np.diag(system.theta)):
        slope = (system.solve(system.theta + step) - system.solve(system.theta - step)).T
        np.testing.assert_allclose(found[..., j], slope / (2 * step[j]), atol=1e-6)


def test_a_source_is_inverted_in_its_own_units():
    source = 1 + SQUARE.p[0] * SQUARE.p[1]
    plate = osn.HeatPlate(SQUARE, 1, capacity={"steel": 8, "foam": 2}, source=source, n_steps=400)
    inversion = plate._inversion("source", 1.0)
    np.testing.assert_allclose(inversion.prior_mean(), source)
    Z = inversion.reading_map(ObservationOperator(times=np.array([1.0])))
    np.testing.assert_allclose(Z.rows(np.arange(25))[:, 0] @ source, plate.solve()[-1], rtol=5e-3)


def test_the_filter_matches_scipy_in_si_units():
    capacity, conductivity = {"steel": 3.8e6, "foam": 5e4}, {"steel": 50, "foam": [0.04, 0.1]}
    plate = osn.HeatPlate(SQUARE, conductivity, capacity=capacity, disturbance={"foam": 1e3})
    inverse, mass = np.linalg.inv(plate.E.toarray()), osn.HeatPlate(SQUARE, 1).E.toarray()
    for system in plate, pickle.loads(pickle.dumps(plate)).reduced(order=9):
        design = osn.select(system, n_sensors=2, criterion=osn.KalmanTrace())
        B, C = inverse @ plate.B.toarray(), plate.C.toarray()[design.indices]
        P = solve_continuous_are((inverse @ plate.A.toarray()).T, C.T, B @ B.T, np.eye(2))
        assert design.value == pytest.approx(np.trace(mass @ P), rel=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"conductivity": {"stel": 1}}, "conductivity: .* subdomain named 'stel'.*'foam', 'steel'"),
        ({"capacity": {"steel": 1}}, "capacity has no value on 16 of the 32 cells; .* 'foam'"),
        ({"capacity": np.ones(31)}, r"capacity .* per cell \(32\) or per node \(25\).*\(31,\)"),
        ({"source": lambda theta: np.ones(7)}, r"source must return .* per cell \(32\).*\(7,\)"),
        ({"source": {"foam": [1, 2, 3]}}, r"source\['foam'\] must be .*\(3,\)"),
        ({"capacity": {"steel": 1, "foam": 0}}, "capacity must be positive, but is 0 at x"),
        ({"conductivity": [[1, 2], [2, 1]]}, "positive semidefinite.* is -1"),
        ({"conductivity": [[1, 0.5], [0, 1]]}, "conductivity must be symmetric"),
        ({"conductivity": "k"}, "conductivity: the mesh has no field named 'k'"),
    ],
)
def test_a_bad_coefficient_is_named(given, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.HeatPlate(SQUARE, **{"conductivity": 1, "theta": 1} | given)


def test_a_wrong_field_is_named(path):
    with pytest.raises(osn.InvalidInputError, match="fields are 'K', 'k', 'ramp', 'wind'"):
        osn.AdvectionDiffusion(path, 1, "wnd")
    with pytest.raises(osn.InvalidInputError, match="capacity cannot be the field 'wind'"):
        osn.HeatPlate(path, 1, capacity="wind")


def test_a_study_file_says_what_python_says(path):
    import tomllib

    from optisense.cli.study_parts import part
    from optisense.cli.study_values import Place, built

    np.save(path.with_name("f.npy"), np.arange(32.0))
    text = """
    kind = "advection-diffusion"
    mesh = { kind = "file", path = "m.vtu", subdomains = { steel = "x < 0.5", foam = "x > 0.5" } }
    diffusivity = { steel = [["theta[0]*k", 1], [1, "2 + x"]], foam = [1, 2] }
    capacity = { field = "ramp" }
    velocity = "theta[1]*wind"
    source = { path = "f.npy" }
    boundary = { left = "ramp", top = { flux = { foam = 2 } } }
    theta = [1, 2]
    n_steps = 4
    """
    written = built(part("system", tomllib.loads(text), Place(path.parent, [])))
    expected = osn.AdvectionDiffusion(
        SQUARE,
        {"steel": lambda x: [[5, 1], [1, 2 + x[0]]], "foam": [1, 2]},
        lambda x: [2 * x[1], -2 * x[0]],
        capacity=lambda x: 1 + x[0],
        source=np.arange(32.0),
        boundary={"left": 1, "top": {"flux": layered(0, 2)}},
        n_steps=4,
    )
    np.testing.assert_allclose(pickle.loads(pickle.dumps(written)).solve(), expected.solve())
