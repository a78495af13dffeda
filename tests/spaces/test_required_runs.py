"""`Require` counts a repeated index as `evaluate` does, against the enumeration of multisets."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from helpers import SELECTORS, named

import optisense as osn
from optisense.cli import main

F = np.vander(np.linspace(-1, 1, 8), 3)
PRICE = np.array([3.0, 1, 2, 1, 1, 2, 1, 3])
EARLIER, LEAST = [2, 5, 2, 2], np.array([0, 0, 3, 0, 0, 1, 0, 0])
SENSORS = osn.PointSensors(repeats=4, price=PRICE)
ADDED = itertools.chain(*(itertools.combinations_with_replacement(range(8), k) for k in range(7)))
COUNTS = np.array([LEAST + np.bincount(np.array(more, int), minlength=8) for more in ADDED])
COUNTS = COUNTS[COUNTS.max(axis=1) <= 4]
COUNTS = COUNTS[(COUNTS > 0).sum(axis=1) >= 3]
VALUES = -np.linalg.slogdet(np.einsum("ki,ia,ib->kab", COUNTS, F, F))[1]
SIZES = COUNTS.sum(axis=1)


def counts_of(design):
    return np.bincount(design.indices, design.weights, 8)


@pytest.mark.parametrize("selector", SELECTORS, ids=named)
@pytest.mark.parametrize("budget", [False, True])
def test_every_selector_keeps_the_earlier_runs(selector, budget):
    constraints = [osn.Require(EARLIER), osn.Require([2, 2])] + [osn.Budget(14)] * budget
    count, allowed = (None, COUNTS @ PRICE <= 14) if budget else (7, SIZES == 7)
    problem = osn.Problem(osn.Regression(F), SENSORS, n_sensors=count, constraints=constraints)
    design, best = selector.select(problem), VALUES[allowed].min()
    assert (counts_of(design) >= LEAST).all()
    assert design.bound is None or design.bound <= best + 1e-9
    if selector.name in ("Auto", "Exhaustive", "BranchAndBound"):
        assert (design.value, design.status) == (pytest.approx(best), "optimal")


def test_the_count_and_the_verdicts_include_the_earlier_runs():
    rule = osn.Require(EARLIER)
    problem = osn.Problem(osn.Regression(F), SENSORS, n_sensors=5, constraints=[rule])
    design = osn.fewest_sensors(problem, VALUES[SIZES == 6].min())
    assert design.weights.sum() == 6 and (counts_of(design) >= LEAST).all()
    assert problem.evaluate([*EARLIER, 7]).outcome is not osn.Outcome.INFEASIBLE
    assert "Require" in problem.evaluate([2, 2, 5, 7, 7]).reason
    with pytest.raises(osn.InvalidInputError, match="Require.* and n_sensors=3"):
        osn.Auto().select(problem.replace(n_sensors=3))


@pytest.mark.parametrize("repeats", [1, 2, 3])
def test_a_site_that_takes_fewer_gets_what_it_takes(repeats, recwarn):
    sensors, rule = osn.PointSensors(repeats=repeats), osn.Require(EARLIER)
    design = osn.select(osn.Regression(F), 6, sensors=sensors, constraints=[rule])
    assert counts_of(design)[2] == repeats
    assert any("repeats=3" in str(item.message) for item in recwarn) == (repeats < 3)


def test_the_command_line_and_study_files_count_them_too(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("model.npz", A=-np.eye(3) / 2, C=F)
    Path("study.toml").write_text(
        f"""
        n_sensors = 7
        system = {{ kind = "regression", F = {F.tolist()} }}
        sensors = {{ kind = "point", repeats = 4 }}
        constraints = [{{ kind = "require", indices = {EARLIER} }}]
        """
    )
    assert (
        main(
            [
                "select",
                "model.npz",
                "-n",
                "7",
                "--dt",
                "0",
                "--repeats",
                "4",
                "--require",
                "2,5,2,2",
                "--json",
            ]
        )
        == 0
    )
    flags = json.loads(capsys.readouterr().out)
    assert main(["run", "study.toml", "--json"]) == 0
    for design in flags, json.loads(capsys.readouterr().out)["runs"][0]["design"]:
        assert design["value"] == pytest.approx(VALUES[SIZES == 7].min())
