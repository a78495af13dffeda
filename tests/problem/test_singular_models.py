"""Rods and structures with many states: their Gramians, their verdicts and the remedy."""

import re

import numpy as np
import pytest
from scipy.io import savemat
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov, solve_discrete_lyapunov

import optisense as osn
from optisense.cli import main
from optisense.problem.rank import futile


def rod(states):
    return np.eye(states, k=1) + np.eye(states, k=-1) - 2 * np.eye(states)


def oscillators(count=22):
    """Uncoupled modes and two lags, with their states shuffled."""
    A = block_diag(*([[0, 1], [-w * w, -0.02 * w]] for w in range(1, count + 1)), -1, -3)
    order = np.random.default_rng(0).permutation(len(A))
    return A[np.ix_(order, order)]


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("rows", ["states", "blocks", "mixed", "few"])
@pytest.mark.parametrize("A", [rod(60), oscillators()], ids=["rod", "oscillators"])
def test_gramians_match_scipy(A, rows, discrete):
    rng = np.random.default_rng(1)
    C = {
        "states": np.diag(rng.normal(size=len(A))),
        "blocks": A,
        "mixed": rng.normal(size=A.shape),
        "few": rng.normal(size=(4, len(A))),
    }[rows]
    A, Q = expm(0.1 * A) if discrete else A, C[:3].T @ C[:3]
    W = solve_discrete_lyapunov(A.T, Q) if discrete else solve_continuous_lyapunov(A.T, -Q)
    objective = osn.Problem(osn.LTISystem(A, C, dt=int(discrete)), n_sensors=3).objective
    information, weights = objective.information, 1.0 * (np.arange(len(C)) < 3)
    for Z in information.stack(np.arange(3)), information.total(weights):
        np.testing.assert_allclose(Z.T @ Z, W, atol=1e-9 * W.max())
    G = np.cov(rng.normal(size=A.shape))
    assert information.sensitivity(G)[:3].sum() == pytest.approx(np.vdot(G, W), rel=1e-8)


@pytest.mark.parametrize(
    ("A", "sensors"), [(rod(130), 3), (oscillators(), 5), (1e-24 * oscillators(), 5)]
)
def test_a_singular_verdict_names_a_prior_that_works(A, sensors):
    problem = osn.Problem(osn.LTISystem(A), n_sensors=sensors)
    assert futile(problem.objective, sensors)
    design = osn.Auto().select(problem)
    assert design.outcome is osn.Outcome.SINGULAR
    prior = float(re.search(r"prior=([^,]+),", design.status)[1])
    mended = osn.Problem(problem.system, n_sensors=sensors, prior=prior)
    assert np.isfinite(mended.evaluate(design.indices).value)


@pytest.mark.parametrize(("A", "sensors"), [(rod(45), 8), (oscillators(), 24)])
def test_a_problem_with_a_finite_design_is_not_given_up(A, sensors):
    problem = osn.Problem(osn.LTISystem(A), n_sensors=sensors)
    assert np.isfinite(osn.Greedy().select(problem).value)
    assert not futile(problem.objective, sensors)


def test_the_command_names_flags_that_work(tmp_path, capsys):
    savemat(tmp_path / "modes.mat", {"A": oscillators()})
    command = ["select", str(tmp_path / "modes.mat"), "-n", "5", "--candidates", "states"]
    assert main(command) != 0
    remedy = re.search(r"with\s+(--prior\s+[^,]+),", capsys.readouterr().err)[1]
    assert main([*command, *remedy.split()]) == 0


def test_faint_readings_of_a_rod_leave_its_information_gain_unchanged():
    A, chosen = 0.01 * rod(130), [3, 70]
    problem = osn.Problem(osn.LTISystem(A), criterion=osn.InformationGain(), n_sensors=2, prior=1)
    assert problem.objective.depth < problem.offer.information.depth
    W = solve_continuous_lyapunov(A, -np.diag(1.0 * np.isin(np.arange(130), chosen)))
    gain = np.linalg.slogdet(np.eye(130) + W)[1] / 2
    assert problem.objective.at(np.array(chosen)).value == pytest.approx(-gain, rel=1e-10)
