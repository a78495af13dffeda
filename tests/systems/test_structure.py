"""Structures and their actuators, against closed forms and SciPy."""

import gzip
import json
import re
import warnings
from itertools import combinations

import numpy as np
import pytest
import skfem
from matplotlib.figure import Figure
from scipy import linalg, sparse
from scipy.io import mmwrite, savemat
from skfem.models.elasticity import linear_elasticity

import optisense as osn
from optisense.cli import main


def springs(n, free=False):
    K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)).tolil()
    if free:
        K[0, 0] = K[-1, -1] = 1
    return K.tocsr()


RNG = np.random.default_rng(0)
M = np.diag(RNG.uniform(1, 2, 6)) + 0.1
K = springs(6).toarray()
DAMPING = 0.05 * K + np.diag(RNG.uniform(0, 0.2, 6))
FORCES = RNG.standard_normal((6, 2))


def first_order(measures, forces=FORCES):
    inverse, zero, one = np.linalg.inv(M), np.zeros((6, 6)), np.eye(6)
    A = np.block([[zero, one], [-inverse @ K, -inverse @ DAMPING]])
    B = np.vstack([0 * forces, inverse @ forces])
    C = {"displacement": np.eye(12)[:6], "velocity": A[:6], "acceleration": A[6:]}[measures]
    return A, B, C, B[6:] * (measures == "acceleration")


def riccati_trace(A, B, C, D, noise):
    R = noise * np.eye(len(C)) + D @ D.T
    return np.trace(linalg.solve_continuous_are(A.T, C.T, B @ B.T, R, s=B @ D.T))


@pytest.mark.parametrize("n, modes", [(8, None), (3000, 6)])
@pytest.mark.parametrize("free", [False, True])
def test_a_chain_has_its_closed_form_modes(n, modes, free):
    chain = osn.SecondOrderSystem(2 * sparse.identity(n), 50 * springs(n, free), modes=modes)
    k = np.arange(modes or n)
    angles = np.pi * (k / n if free else (k + 1) / (n + 1))
    assert 2 * np.pi * chain.frequencies == pytest.approx(10 * np.sin(angles / 2), rel=1e-8, abs=0)
    places = np.arange(n)[:, None]
    exact = np.cos((places + 0.5) * angles) if free else np.sin((places + 1) * angles)
    exact /= np.sqrt(2) * np.linalg.norm(exact, axis=0)
    assert abs(2 * exact.T @ chain.mode_shapes().F) == pytest.approx(np.eye(len(k)), abs=1e-7)


def test_every_copy_of_a_repeated_frequency_is_found():
    line = springs(14, free=True)
    six_sheets = sparse.kron(sparse.kronsum(line, line), sparse.identity(6))
    system = osn.SecondOrderSystem(sparse.identity(1176), six_sheets, modes=20)
    first = np.sin(np.pi / 28) / np.pi
    assert system.frequencies == pytest.approx([0] * 6 + [first] * 12 + [first * 2**0.5] * 2)
    shapes = system.mode_shapes().F
    assert shapes.T @ shapes == pytest.approx(np.eye(20), abs=1e-9)


@pytest.mark.parametrize("ratios", [0.03, np.linspace(0.01, 0.2, 6)])
def test_the_poles_have_the_damping_ratios(ratios):
    poles = np.linalg.eigvals(osn.SecondOrderSystem(M, K, ratios).A)
    poles = np.array(sorted(poles[poles.imag > 0], key=abs))
    assert -poles.real / abs(poles) == pytest.approx(ratios)
    assert abs(poles) ** 2 == pytest.approx(linalg.eigvalsh(K, M))


@pytest.mark.parametrize("dofs", [np.arange(6)[:, None], np.array([[0, 2, 4], [5, 3, 1]])])
@pytest.mark.parametrize("measures", ["displacement", "velocity", "acceleration"])
def test_filters_match_the_riccati_solution_with_its_cross_term(measures, dofs):
    system = osn.SecondOrderSystem(M, K, DAMPING, FORCES, measures, dofs=dofs)
    sensors = osn.PointSensors(noise_variance=0.1)
    design = osn.select(system, 1, sensors=sensors, criterion=osn.KalmanTrace())
    A, B, C, D = first_order(measures)
    traces = [riccati_trace(A, B, C[rows], D[rows], 0.1) for rows in dofs]
    assert design.indices == np.argmin(traces) and design.value == pytest.approx(min(traces))


def test_a_triaxial_sensor_has_the_gramian_of_its_three_readings():
    system = osn.SecondOrderSystem(M, K, DAMPING, None, "velocity", dofs=[[0, 1, 2], [3, 4, 5]])
    A, _, C, _ = first_order("velocity")
    gramian = linalg.solve_continuous_lyapunov(A.T, -C[3:].T @ C[3:])
    assert osn.Problem(system, n_sensors=1).evaluate([1]).information == pytest.approx(gramian)


@pytest.mark.parametrize("measures", ["displacement", "acceleration"])
def test_modal_reduction_is_exact_for_forces_on_the_kept_modes(measures):
    forces = M @ linalg.eigh(K, M)[1][:, :2]
    full, reduced = (
        osn.select(
            osn.SecondOrderSystem(M, K, 0.05, forces, measures, modes=modes),
            2,
            criterion=osn.KalmanTrace(),
        )
        for modes in (None, 2)
    )
    assert reduced.value == pytest.approx(full.value)
    assert "lowest 2 of 6 modes" in reduced.status


def test_a_reduced_structure_keeps_the_covariance_of_forces_everywhere():
    default, listed = (
        osn.SecondOrderSystem(M, K, B=B, measures="acceleration", modes=3)
        for B in (None, np.eye(6))
    )
    few, many = (np.vstack([system.B, system.D]) for system in (default, listed))
    assert few @ few.T == pytest.approx(many @ many.T)


def test_a_large_structure_is_reduced_with_a_warning():
    with pytest.warns(UserWarning, match="lowest 20 modes"):
        assert osn.SecondOrderSystem(sparse.identity(1001), springs(1001)).A.shape == (40, 40)


def test_rigid_body_modes_are_named_and_each_remedy_works():
    def free(**options):
        return osn.SecondOrderSystem(M, springs(6, free=True), **options)

    with pytest.raises(osn.InvalidInputError, match=r"1 rigid-body mode,.*horizon="):
        osn.select(free(), 2)
    with pytest.raises(osn.InvalidInputError, match=r"1 rigid-body mode,.*displacement"):
        osn.select(free(measures="velocity"), 2, criterion=osn.KalmanTrace())
    for system, criterion in [
        (free(horizon=20), None),
        (free(rigid_body=False), None),
        (free(), osn.KalmanTrace()),
        (free(measures="velocity", rigid_body=False), osn.KalmanTrace()),
    ]:
        assert np.isfinite(osn.select(system, 2, criterion=criterion).value)
    assert pytest.approx(np.linalg.inv(M)) == free(measures="acceleration", rigid_body=False).D


@pytest.mark.parametrize(
    "change, message",
    [
        ({"M": np.diag([1, 1, 0, 1, 1, 1])}, "M is not positive definite: degree of freedom 2"),
        ({"M": springs(6, free=True)}, "M is not positive definite"),
        ({"M": np.triu(M)}, "M must be symmetric"),
        ({"K": K - np.eye(6)}, "K is not positive semidefinite"),
        ({"K": K - np.eye(6), "modes": 1}, "K is not positive semidefinite"),
        ({"K": np.eye(5)}, "K must be 6 x 6"),
        ({"damping": [0.1, 0.2]}, "damping must be one ratio, 6 ratios"),
        ({"damping": -0.1}, "damping must not be negative"),
        ({"B": np.ones(5)}, "B must have 6 rows"),
        ({"positions": np.arange(5)}, "positions must be .* 6 rows"),
        ({"dofs": [[4, 5, 6]]}, "dofs must list .* 0 to 5"),
        ({"measures": "strain"}, "measures must be one of"),
        ({"modes": 7}, "modes must be .* 1 to 6"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.SecondOrderSystem(**{"M": M, "K": K} | change)


def test_a_file_gives_its_damping_and_forces(tmp_path):
    matrices = {"M": sparse.csc_array(M), "k": K, "D": sparse.csc_array(DAMPING), "B": FORCES}
    savemat(tmp_path / "frame.mat", {"frame": matrices})
    system = osn.read_structure(tmp_path / "frame.mat", measures="acceleration")
    for found, exact in zip((system.A, system.B, system.C, system.D), first_order("acceleration")):
        assert found == pytest.approx(exact)
    np.savez(tmp_path / "other.npz", M=M, K=K, C=DAMPING)
    with pytest.warns(UserWarning, match="if it is the damping"):
        osn.read_structure(tmp_path / "other.npz")
    np.savez(tmp_path / "mass.npz", M=M)
    with pytest.raises(osn.InvalidInputError, match="no matrices M and K"):
        osn.read_structure(tmp_path / "mass.npz")


def test_damping_may_be_called_e(tmp_path):
    path, exact = tmp_path / "frame.npz", first_order("displacement")[0]
    np.savez(path, M=M, K=K, E=DAMPING, D=np.zeros((1, 2)))
    np.testing.assert_allclose(osn.read_structure(path).A, exact, atol=1e-12)
    np.savez(path, M=M, K=K, D=DAMPING, E=K)
    with pytest.warns(UserWarning, match="'E' is not used"):
        np.testing.assert_allclose(osn.read_structure(path).A, exact, atol=1e-12)


def write_market(folder, pattern, **matrices):
    for letter, matrix in matrices.items():
        with open(folder / pattern.format(letter), "wb") as file:
            mmwrite(file, sparse.coo_array(matrix))


@pytest.mark.parametrize("pattern", ["{}.mtx", "deck_{}.mtx", "bcsst{}01.mtx", "frame.{}"])
def test_matrix_market_files_give_a_structure(tmp_path, pattern):
    write_market(tmp_path, pattern, M=M, k=K, D=DAMPING, B=FORCES)
    for path in tmp_path, tmp_path / pattern.format("M"), tmp_path / pattern.format("k"):
        system = osn.read_structure(path, measures="acceleration")
        for letter, exact in zip("ABCD", first_order("acceleration")):
            assert getattr(system, letter) == pytest.approx(exact)


def test_the_command_line_knows_a_matrix_market_pair(tmp_path, capsys):
    write_market(tmp_path, "{}.mtx", M=M, K=K)
    best = osn.select(osn.SecondOrderSystem(M, K, modes=2).mode_shapes(), 2)
    for path in tmp_path, tmp_path / "K.mtx":
        flags = ["-n", "2", "--rank", "2", "--estimate", "state", "--json"]
        assert main(["select", str(path), *flags]) == 0
        assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(best.value)


def test_a_folder_with_a_state_matrix_holds_a_system(tmp_path, capsys):
    def sites():
        assert main(["select", str(tmp_path), "-n", "1", "--prior", "1"]) == 0
        return re.search(r"1 of (\d+) sites", capsys.readouterr().out)[1]

    write_market(tmp_path, "wing_a_{}.mtx", M=M, K=K)
    assert sites() == "6"
    for letter in "MK":
        (tmp_path / f"wing_a_{letter}.mtx").rename(tmp_path / f"wing_{letter}.mtx")
    write_market(tmp_path, "plant_{}.mtx", A=-np.eye(3), C=np.eye(2, 3))
    assert sites() == "2"


def test_doubtful_matrix_market_files_are_refused(tmp_path):
    write_market(tmp_path, "one_{}.mtx", K=K)
    with pytest.raises(osn.InvalidInputError, match="no pair.*name the files alike"):
        osn.read_structure(tmp_path / "one_K.mtx")
    write_market(tmp_path, "one_{}.mtx", M=M)
    write_market(tmp_path, "two_{}.mtx", M=M, K=K)
    with pytest.raises(osn.InvalidInputError, match="several structures.*one_K.*two_K"):
        osn.read_structure(tmp_path)
    with pytest.raises(osn.InvalidInputError, match="leave out variable="):
        osn.read_structure(tmp_path / "one_K.mtx", variable="one")
    (tmp_path / "one_M.mtx.gz").write_bytes(gzip.compress((tmp_path / "one_M.mtx").read_bytes()))
    with pytest.raises(osn.InvalidInputError, match="another file for the same matrix"):
        osn.read_structure(tmp_path / "one_K.mtx")


@pytest.mark.parametrize("E", [None, M + np.eye(6, k=1)])
def test_actuators_have_the_best_controllability_gramian(E):
    A, B = np.eye(6, k=2) / 4 - K, np.random.default_rng(1).standard_normal((6, 5))
    design = osn.select_actuators(osn.LTISystem(A, B=B, E=E), 2, criterion=osn.AOptimality())
    F, G = (A, B) if E is None else (np.linalg.solve(E, A), np.linalg.solve(E, B))
    energies = {
        pair: np.trace(linalg.inv(linalg.solve_continuous_lyapunov(F, -G[:, pair] @ G[:, pair].T)))
        for pair in combinations(range(5), 2)
    }
    assert energies[tuple(sorted(design.indices))] == min(energies.values())
    assert design.value == pytest.approx(min(energies.values()))


@pytest.mark.parametrize("measures", ["displacement", "acceleration"])
def test_actuators_on_a_structure_have_the_least_regulator_cost(measures):
    design = osn.select_actuators(
        osn.SecondOrderSystem(M, K, DAMPING, FORCES, measures),
        1,
        criterion=osn.KalmanTrace(),
        sensors=osn.PointSensors(noise_variance=0.3),
    )
    A, B, C, D = first_order(measures, np.eye(6))
    costs = [riccati_trace(A.T, C.T, B.T[[i]], D.T[[i]], 0.3) for i in range(6)]
    assert design.indices == np.argmin(costs) and design.value == pytest.approx(min(costs))


def test_plots_and_reports_speak_of_actuators(tmp_path):
    structure = osn.SecondOrderSystem(M, K, DAMPING, positions=np.arange(6))
    design = osn.select_actuators(structure, 2, criterion=osn.AOptimality())
    assert design.plot(Figure().subplots()).get_title().startswith("2 actuators, ")
    design.save(tmp_path / "shakers.osn")
    for each in design, osn.load(tmp_path / "shakers.osn"):
        each.report(tmp_path / "shakers.html")
        text = re.sub(
            r'<style>.*</style>|src="[^"]*"',
            "",
            (tmp_path / "shakers.html").read_text(),
            flags=re.S,
        )
        assert "2 actuators, chosen from 6 candidate sites, to control the state." in text
        assert "the mean energy that it takes to reach a state" in text
        assert not re.search("sensor|estimate|reading|variance", text, re.I)


def beam(n, length=2.0, rigidity=1743.0):
    """A free beam of 7.85 kg/m, with a deflection and a rotation at each node."""
    h = length / n
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    ends = sparse.identity(2 * n + 2, format="csr")[(2 * np.arange(n)[:, None] + range(4)).ravel()]
    elements = 7.85 * h / 420 * inertia * lengths, rigidity / h**3 * bending * lengths
    return [ends.T @ sparse.kron(sparse.identity(n), element) @ ends for element in elements]


def printed(matrix, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(matrix.toarray())


def hertz(roots, length=2.0):
    return np.square(roots) * (1743 / 7.85) ** 0.5 / length**2 / (2 * np.pi)


CLAMPED, FREE = [1.87510407, 4.69409113, 7.85475744], [0, 0, 4.73004074]
QUIET = pytest.mark.filterwarnings("error::UserWarning")


@QUIET
@pytest.mark.parametrize("modes", [3, None])
@pytest.mark.parametrize("large_mass", [False, True])
@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e36])
def test_penalties_clamp_a_beam(penalty, large_mass, modes):
    mass, stiffness = beam(30)
    clamp = sparse.diags(penalty * (np.arange(62) < 2))
    system = osn.SecondOrderSystem(mass + large_mass * clamp, stiffness + clamp, modes=modes)
    assert len(system.frequencies) == (modes or 60)
    assert system.frequencies[:3] == pytest.approx(hertz(CLAMPED), rel=1e-5)


def test_supports_keep_their_numbers_and_get_no_sensor():
    mass, stiffness = linalg.block_diag(1, M), linalg.block_diag(1, K)
    forces, damping = np.vstack([[1, 1], FORCES]), linalg.block_diag(1, DAMPING)
    with_support, without = (
        osn.select(osn.SecondOrderSystem(*matrices), 2, criterion=osn.KalmanTrace())
        for matrices in [(mass, stiffness, damping, forces), (M, K, DAMPING, FORCES)]
    )
    assert sorted(with_support.indices) == sorted(without.indices + 1)
    assert with_support.value == pytest.approx(without.value)
    assert "supports hold 1 of the 7 degrees of freedom" in with_support.status


@QUIET
def test_modal_matrices_have_no_supports():
    squares = np.array([0, 1, 4, 1e14])
    system = osn.SecondOrderSystem(np.eye(4), np.diag(squares))
    assert (2 * np.pi * system.frequencies) ** 2 == pytest.approx(squares)
    squares, shapes = linalg.eigh(springs(6, free=True).toarray(), M)
    system = osn.SecondOrderSystem(np.eye(6), shapes.T @ springs(6, free=True) @ shapes)
    assert (2 * np.pi * system.frequencies) ** 2 == pytest.approx(squares)


@pytest.mark.parametrize(
    "mass, spring, link, sign", [(3, 1, 0, "a lone 1"), (7e20, 1e20, -1, "all but uncoupled")]
)
def test_a_doubtful_support_is_named_and_the_remedy_works(mass, spring, link, sign):
    mass, stiffness = linalg.block_diag(M, float(mass)), linalg.block_diag(K, float(spring))
    stiffness[5, 6] = stiffness[6, 5] = link
    with pytest.warns(UserWarning, match=f"degree of freedom 6 .*{sign}.* rows and columns"):
        assert len(osn.SecondOrderSystem(mass, stiffness).frequencies) == 7
    mass[6] = mass[:, 6] = stiffness[6] = stiffness[:, 6] = 0
    exact = osn.SecondOrderSystem(M, K).frequencies
    assert osn.SecondOrderSystem(mass, stiffness).frequencies == pytest.approx(exact)


@QUIET
@pytest.mark.parametrize("digits", [6, 10, 13])
def test_a_printed_free_beam_has_two_rigid_modes(digits):
    matrices = [printed(matrix, digits) for matrix in beam(11, 1.3)]
    system = osn.SecondOrderSystem(*matrices, modes=3)
    assert system.frequencies == pytest.approx(hertz(FREE, 1.3), rel=1e-3, abs=0)
    assert osn.SecondOrderSystem(*matrices, modes=1).frequencies == 0


@QUIET
def test_the_lowest_mode_of_a_fine_mesh_is_elastic():
    system = osn.SecondOrderSystem(*(matrix[2:, 2:] for matrix in beam(2000)), modes=3)
    assert system.frequencies == pytest.approx(hertz(CLAMPED), rel=1e-3)


def test_too_few_digits_for_a_fine_mesh_are_named_and_each_remedy_works(recwarn):
    def cantilever(n, digits):
        matrices = [printed(matrix[2:, 2:], digits) for matrix in beam(n, 1.3)]
        return osn.SecondOrderSystem(*matrices, modes=3).frequencies

    for remedy in (60, 14), (10, 8):
        assert cantilever(*remedy) == pytest.approx(hertz(CLAMPED, 1.3), rel=1e-3)
    assert not recwarn
    with pytest.warns(UserWarning, match="8 digits.*more digits, or use a coarser mesh"):
        cantilever(60, 8)


def test_a_spring_as_soft_as_printing_errors_is_kept_with_a_warning():
    stiffness = 1e6 * springs(20, free=True) + sparse.diags(1e-3 * (np.arange(20) == 0))
    with pytest.warns(UserWarning, match="kept as elastic"):
        system = osn.SecondOrderSystem(np.eye(20), stiffness, modes=2, rigid_body=False)
    assert (2 * np.pi * system.frequencies[0]) ** 2 == pytest.approx(1e-3 / 20, rel=1e-5)


@QUIET
@pytest.mark.parametrize("modes", [3, None])
def test_tiny_rotary_inertias_leave_the_low_modes_alone(modes):
    masses = np.tile([7.85 * 2 / 40, 1e-20], 40)
    masses[-2] /= 2
    system = osn.SecondOrderSystem(np.diag(masses), beam(40)[1][2:, 2:], modes=modes)
    assert system.frequencies[:3] == pytest.approx(hertz(CLAMPED), rel=2e-3)


def test_the_dense_solver_takes_over_where_lanczos_fails(monkeypatch):
    def fail(*arguments, **options):
        raise sparse.linalg.ArpackNoConvergence("no convergence", [], [])

    monkeypatch.setattr("scipy.sparse.linalg.eigsh", fail)
    system = osn.SecondOrderSystem(*beam(30), modes=3)
    assert system.frequencies == pytest.approx(hertz(FREE), rel=1e-5, abs=0)
    refusal = pytest.raises(osn.InvalidInputError, match="cannot be told from the next")
    with osn.testing.method_sizes(structure_modes=3), refusal:
        osn.SecondOrderSystem(*beam(30), modes=3)


@QUIET
@pytest.mark.parametrize("digits", [7, 10, 17])
def test_a_steel_block_has_the_modes_of_the_dense_solver(digits):
    mesh = skfem.MeshHex.init_tensor(np.linspace(0, 1.3, 8), [0, 0.11], [0, 0.07])
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    mass = skfem.BilinearForm(lambda u, v, w: 7850 * (u * v).sum(axis=0)).assemble(basis)
    stiffness = linear_elasticity(1.2e11, 8.1e10).assemble(basis)
    held = np.repeat(mesh.p[0] == 0, 3)
    for clamp, free in (0.0, slice(None)), (1e12, ~held):
        exact = linalg.eigvalsh(*(A.toarray()[free][:, free] for A in (stiffness, mass)))[:8]
        exact[: 0 if clamp else 6] = 0
        matrices = [printed(A + sparse.diags(clamp * held), digits) for A in (mass, stiffness)]
        found = (2 * np.pi * osn.SecondOrderSystem(*matrices, modes=8).frequencies) ** 2
        assert found == pytest.approx(exact, rel=max(10.0 ** (5 - digits), 1e-8), abs=0)


@pytest.mark.parametrize(("elements", "penalty"), [(30, 1e24), (300, 1e20)])
def test_a_tie_whose_penalty_swamps_the_stiffness_warns_and_a_milder_one_is_right(
    elements, penalty
):
    M, K = (matrix.toarray()[2:, 2:] for matrix in beam(elements))
    middle, tip = np.eye(2 * elements)[[elements - 2, -2]]
    link, tied = np.outer(middle - tip, middle - tip), np.eye(2 * elements) + np.outer(tip, middle)
    tied = np.delete(tied, -2, axis=1)
    inverses = linalg.eigh(tied.T @ M @ tied, tied.T @ K @ tied, eigvals_only=True)
    with pytest.warns(UserWarning, match="so large a penalty"):
        osn.SecondOrderSystem(M, K + penalty * link, modes=3)
    with warnings.catch_warnings(action="error"):
        mild = osn.SecondOrderSystem(M, K + 1e4 * K[-2, -2] * link, modes=3)
    assert 2 * np.pi * mild.frequencies == pytest.approx(inverses[:-4:-1] ** -0.5, rel=1e-3)
