"""Readings that see the process noise, against SciPy's Riccati solutions with a cross term."""

import itertools

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, linalg, signal, sparse

import optisense as osn
from optisense._sizes import SIZES
from optisense.bounds import directions_forms
from optisense.linalg.cholesky import Cholesky

PARTS = -np.eye(2), np.ones((2, 1)), np.eye(2)
KINDS = pytest.mark.parametrize(
    ("dt", "predicted"), [(None, False), (1, False), (1, True)], ids=["flow", "after", "before"]
)
VARIANCE = 0.05


def plant(dt=None, seed=0, inputs=2, radius=0.8):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((3, 3))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    C, B, D = (rng.standard_normal(shape) for shape in [(8, 3), (3, inputs), (8, inputs)])
    D[:2] = 0
    return osn.LTISystem(A if dt else A - np.eye(3), C, B, dt=dt, D=D)


def riccati(system, rows, predicted=False, noise=None):
    A, B, C = system.A, system.B, system.C[list(rows)]
    D = np.zeros((len(C), B.shape[1])) if system.D is None else system.D[list(rows)]
    R = D @ D.T + (VARIANCE * np.eye(len(C)) if noise is None else noise)
    if system.dt is None:
        return linalg.solve_continuous_are(A.T, C.T, B @ B.T, R, s=B @ D.T)
    P = linalg.solve_discrete_are(A.T, C.T, B @ B.T, R, s=B @ D.T)
    return P if predicted else P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P)


def problem_on(system, predicted=False, count=2, **options):
    options.setdefault("sensors", osn.PointSensors(noise_variance=VARIANCE))
    criterion = osn.KalmanTrace(predicted=predicted)
    return osn.Problem(system, criterion=criterion, n_sensors=count, **options)


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace, signal.lti, signal.dlti])
def test_an_object_supplies_d_with_its_own_b_and_c(make):
    model = make(*PARTS, [[0], [2]])
    assert osn.LTISystem(model).D.tolist() == [[0], [2]]
    assert osn.LTISystem(make(*PARTS, np.zeros((2, 1)))).D is None
    for own in {"C": [[1, 1]]}, {"B": np.eye(2)}, {"D": 0}:
        assert osn.LTISystem(model, **own).D is None


@pytest.mark.parametrize("D", [np.ones((2, 2)), 1, [[np.nan], [1]], "a"])
def test_a_bad_d_is_named(D):
    with pytest.raises(osn.InvalidInputError, match="D "):
        osn.LTISystem(PARTS[0], B=PARTS[1], D=D)


@KINDS
@pytest.mark.parametrize("radius", [0.8, 1.5])
def test_values_match_scipy(dt, predicted, radius):
    system, pairs = plant(dt, 1, radius=radius), list(itertools.combinations(range(8), 2))
    problem = problem_on(system, predicted)
    exact = [riccati(system, pair, predicted).trace() for pair in pairs]
    assert problem.values(pairs) == pytest.approx(exact, rel=1e-8)
    assert problem.values_after_adding([0])[1:] == pytest.approx(exact[:7], rel=1e-8)


@KINDS
@pytest.mark.parametrize("name", ["Greedy", "Exchange", "BranchAndBound", "SDP", "Auto"])
def test_selectors_bound_the_best_design(dt, predicted, name):
    system = plant(dt)
    pairs = itertools.combinations(range(8), 2)
    best = min(riccati(system, pair, predicted).trace() for pair in pairs)
    design = getattr(osn, name)().select(problem_on(system, predicted))
    assert design.value == pytest.approx(riccati(system, design.indices, predicted).trace())
    assert 0 < design.bound <= best * (1 + 1e-7)
    if name in ("BranchAndBound", "Auto"):
        assert design.value == pytest.approx(best)


@KINDS
@pytest.mark.parametrize("seed", range(3))
def test_counting_directions_is_valid_or_passed_over(dt, predicted, seed):
    system, pairs = plant(dt, seed, inputs=4), np.array(list(itertools.combinations(range(8), 2)))
    objective = problem_on(system, predicted).objective
    form = directions_forms.supports(objective) and directions_forms.form_of(objective, 2, True)
    assert bool(form) == predicted
    if form:
        exact = np.array([riccati(system, pair, predicted).trace() for pair in pairs])
        assert (form.minorant(0.5).values(pairs) <= exact * (1 + 1e-9)).all()


def test_rough_curvature_keeps_sensitivities_exact_and_bounds_true(monkeypatch):
    problem = problem_on(plant())
    engine, Z = problem.objective.engine, np.random.default_rng(0).standard_normal((4, 2, 5))
    chol = Cholesky.of_rows(Z.reshape(-1, 5), np.ones(5))
    exact, bound = engine.derivatives(chol, Z)[0], osn.Newton().select(problem).bound
    monkeypatch.setattr(SIZES, "exact_hessian_work", 0)
    assert engine.derivatives(chol, Z)[0] == pytest.approx(exact)
    assert osn.Newton().select(problem).bound == pytest.approx(bound, rel=1e-5)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_derivatives_and_cuts_in_continuous_time(seed):
    engine, rng = problem_on(plant(seed=seed)).objective.engine, np.random.default_rng(seed)
    Z, weights = rng.standard_normal((4, 2, 5)), rng.uniform(0.1, 2, 4)

    def at(w):
        return Cholesky.of_rows((Z * np.sqrt(w)[:, None, None]).reshape(-1, 5), np.ones(5))

    sensitivity, F = engine.derivatives(at(weights), Z)
    for i, step in enumerate(1e-5 * np.eye(4)):
        up, down = at(weights + step), at(weights - step)
        fall = (engine.value(down) - engine.value(up)) / 2e-5
        assert sensitivity[i] == pytest.approx(fall, rel=1e-5)
        bend = (engine.derivatives(down, Z)[0] - engine.derivatives(up, Z)[0]) / 2e-5
        assert F @ F[i] == pytest.approx(bend, rel=1e-4, abs=1e-8)
    cut = engine.cut(at(weights))
    for other in map(at, np.exp(3 * rng.standard_normal((5, 4)))):
        assert cut.lower_bound(cut.level_of(other.R)) <= engine.value(other) * (1 + 1e-9)


@pytest.mark.parametrize("dt", [None, 1])
def test_scenarios_may_differ_in_their_noises(dt):
    first, last = plant(dt), plant(dt, 2, inputs=3)
    systems = [first, plant(dt, 1, inputs=1), osn.LTISystem(last.A, last.C, last.B, dt=dt)]
    pairs = itertools.combinations(range(8), 2)
    best = min(np.mean([riccati(system, pair).trace() for system in systems]) for pair in pairs)
    design = osn.Auto().select(problem_on(osn.Scenarios(systems)))
    assert design.value == pytest.approx(best)


@pytest.mark.parametrize("dt", [None, 1])
def test_priors_vector_sensors_and_correlated_noise(dt):
    system = plant(dt)
    C, D = np.vstack([system.C, np.eye(3)]), np.pad(system.D, ((0, 3), (0, 0)))
    aided = osn.LTISystem(system.A, C, system.B, dt=dt, D=D)
    design = problem_on(system, prior=1 / VARIANCE).evaluate([3, 4])
    assert design.value == pytest.approx(riccati(aided, [3, 4, 8, 9, 10]).trace())
    found = design.estimate(np.ones((4, 2)), times=None if dt else np.arange(4), prior_mean=0)
    assert found.value.shape == (4, 3)
    bound = osn.KalmanTrace().bind(design.problem.model)
    assert bound.value(design.information) == pytest.approx(design.value)

    pairs = osn.VectorSensors(noise_variance=VARIANCE, components=2)
    design = problem_on(system, sensors=pairs).evaluate([1, 3])
    assert design.value == pytest.approx(riccati(system, [2, 3, 6, 7]).trace())

    noise = 0.1 * np.eye(8) + 0.05
    design = problem_on(system, sensors=osn.PointSensors(noise_covariance=noise)).evaluate([3, 4])
    assert design.value == pytest.approx(riccati(system, [3, 4], noise=noise[:2, :2]).trace())


def test_the_noise_that_reaches_a_target():
    system = plant()
    target = riccati(system, [3, 4], noise=0.002 * np.eye(2)).trace()
    assert osn.matching_noise(problem_on(system), [3, 4], target) == pytest.approx(0.002)


@pytest.mark.parametrize("axes", [1, 3])
def test_accelerometers_on_a_structure(axes):
    K, forces = 4 * (2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)), np.eye(6)[:, [1, 4]]
    dofs = np.arange(6).reshape(-1, 3) if axes == 3 else None
    structure = osn.SecondOrderSystem(
        np.eye(6), K, 0.05 * K, B=forces, measures="acceleration", dofs=dofs
    )
    C = np.hstack([-K, -0.05 * K])
    A, B = np.vstack([np.eye(6, 12, 6), C]), np.vstack([0 * forces, forces])
    exact = riccati(osn.LTISystem(A, C, B, D=forces), range(axes, 2 * axes)).trace()
    assert problem_on(structure, count=1).evaluate([1]).value == pytest.approx(exact)


def test_other_criteria_ignore_d():
    system = plant()
    plain = osn.LTISystem(system.A, system.C, system.B)
    design = problem_on(system).replace(criterion=osn.AOptimality(), estimate="state")
    expected = problem_on(plain).replace(criterion=osn.AOptimality(), estimate="state")
    assert design.values([[2, 3, 4]]) == expected.values([[2, 3, 4]])


def test_accelerometers_cannot_see_a_free_mass_drift():
    mass = osn.LTISystem([[0, 1], [0, 0]], [[1, 0], [0, 0]], [0, 1], D=[0, 1])
    problem = problem_on(mass)
    assert "undetectable" in problem.evaluate([1]).status
    assert problem.evaluate([0, 1]).value == pytest.approx(riccati(mass, [0, 1]).trace())


@KINDS
def test_simulation_and_validation_reach_the_trace(dt, predicted):
    design = problem_on(plant(dt), predicted).evaluate([3, 4])
    run = osn.simulate(design, 20, runs=400, **({} if dt else {"n_steps": 20}))
    assert run.states.shape == (400, 21, 3)
    assert abs(run.mean_squared_error - design.value) < 4 * run.standard_error
    # The error of an optimal filter is uncorrelated with its estimate.
    estimates, errors = run.estimates[:, 10:], (run.states - run.estimates)[:, 10:]
    assert abs((estimates * errors).mean()) < 0.05 * estimates.std() * errors.std()
    errors = design.validate(600).errors
    assert np.square(errors).sum(axis=1).mean() == pytest.approx(design.value, rel=0.2)


@KINDS
def test_the_filter_tracks_a_plant_that_is_simulated_apart(dt, predicted):
    system, rng, h = plant(dt), np.random.default_rng(0), dt or 0.01
    A, B, C, D = system.A, system.B, system.C[3:5], system.D[3:5]
    if dt is None:
        A, B = signal.cont2discrete((A, B, C, D), h)[:2]
    w, v = rng.standard_normal((2, 2500 if dt else 5000, 2)) / np.sqrt(h)
    x = signal.dlsim((A, B, C, D, h), w)[2]
    # In continuous time, a sample stands for the interval before it.
    y = x @ C.T + (w if dt else np.roll(w, 1, axis=0)) @ D.T
    design = problem_on(system, predicted).evaluate([3, 4])
    found = design.estimate(y + np.sqrt(VARIANCE) * v, times=None if dt else h * np.arange(len(w)))
    exact = riccati(system, [3, 4], predicted)
    assert np.abs(found.covariance[-1] - exact).max() < (1e-8 if dt else 0.05) * exact.max()
    squares = np.square(found.value - x)[500:].sum(axis=1)
    assert squares.mean() == pytest.approx(exact.trace(), rel=0.1 if dt else 0.3)


def test_sparse_systems_keep_d_whether_reduced_or_not():
    A = 30 * (np.eye(64, k=1) - 2.1 * np.eye(64) + np.eye(64, k=-1))
    parts = np.eye(64)[::8], np.eye(64)[:, [20, 40]] @ [[9, 3], [-6, 9]]
    D = np.random.default_rng(0).standard_normal((8, 2))
    exact = riccati(osn.LTISystem(A, *parts, D=D), [2, 5]).trace()
    system = osn.LTISystem(sparse.csr_array(A), *parts, D=D)
    assert problem_on(system).values([[2, 5]]) == pytest.approx(exact, rel=1e-8)
    assert problem_on(system.reduced()).values([[2, 5]]) == pytest.approx(exact, rel=1e-4)


def saved(folder, market, matrices):
    if not market:
        io.savemat(folder / "model.mat", matrices)
        return folder / "model.mat"
    for letter, matrix in matrices.items():
        io.mmwrite(folder / f"rod_3D_{letter}.mtx", matrix)
    return folder


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("market", [False, True])
@pytest.mark.parametrize(
    ("others", "used"),
    [
        ({"D": np.array([[0.0], [2.0]])}, True),
        ({"D": np.zeros((1, 1))}, False),
        ({"D": np.eye(1), "M": np.eye(1), "K": np.eye(1)}, False),
    ],
)
def test_a_file_supplies_a_d_that_is_feedthrough(tmp_path, market, others, used):
    path = saved(tmp_path, market, dict(zip("ABC", PARTS)) | others)
    assert np.array_equal(osn.read_system(path).D, others["D"] if used else None)
    assert osn.read_system(path, candidates="states").D is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("market", [False, True])
@pytest.mark.parametrize(
    ("letters", "others", "message"),
    [
        ("ABC", {"D": np.eye(2)}, r"shaped \(2, 2\); save it shaped \(2, 1\)"),
        ("ABC", {"D": np.eye(1)}, r"shaped \(1, 1\); save it shaped \(2, 1\)"),
        ("AC", {"D": np.ones((2, 1))}, "no matrix B; save both"),
        ("AB", {"D": np.ones((2, 1))}, "no matrix C; save both"),
        ("ABC", {"D": np.ones((2, 1)), "M": np.eye(1), "K": np.eye(1)}, "without M and K"),
    ],
)
def test_a_d_that_is_left_out_draws_a_warning(tmp_path, market, letters, others, message):
    matrices = {letter: part for letter, part in zip("ABC", PARTS) if letter in letters}
    path = saved(tmp_path, market, matrices | others)
    with pytest.warns(UserWarning, match=f"D.* is not used.*{message}"):
        assert osn.read_system(path).D is None
    assert osn.read_system(path, candidates="states").D is None


def test_a_broken_file_for_d_is_refused_only_where_it_could_be_used(tmp_path):
    path = saved(tmp_path, True, dict(zip("ABC", PARTS)) | {"D": np.ones((2, 1))})
    files = {file.stem[-1]: file for file in tmp_path.iterdir()}
    files["D"].write_text("%%MatrixMarket matrix array real general\n2 1\none\n")
    with pytest.raises(osn.InvalidInputError, match="line 3"):
        osn.read_system(path)
    files["B"].unlink()
    with pytest.warns(UserWarning, match="is not used, and could not be read"):
        assert osn.read_system(path).D is None
