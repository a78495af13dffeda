"""Structures on the command line and in study files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import optisense as osn
from optisense.cli import main

STRAIN = np.diff(np.eye(7), axis=0)
M, K = np.diag(np.linspace(1, 2, 7)), STRAIN.T @ STRAIN  # a free chain
ELASTIC = osn.SecondOrderSystem(M, K, 0.05, None, "acceleration", modes=4, rigid_body=False)


@pytest.fixture(autouse=True)
def chain_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    savemat("chain.mat", {"M": M, "K": K})


@pytest.mark.parametrize(
    "flags, system, criterion",
    [
        ("", ELASTIC, None),
        ("--criterion kalman", ELASTIC, osn.KalmanTrace()),
        ("--criterion mac", ELASTIC, osn.ModalAssurance()),
        ("--estimate state", ELASTIC.mode_shapes(), None),
    ],
)
def test_select_gives_what_the_library_does(flags, system, criterion, capsys):
    line = "select chain.mat -n 3 --rank 4 --no-rigid-body --measures acceleration --damping 0.05"
    assert main([*line.split(), *flags.split(), "--json"]) == 0
    exact = osn.select(system, 3, criterion=criterion)
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(exact.value)


@pytest.mark.parametrize(
    "line, message",
    [
        ("chain.mat", "--no-rigid-body"),
        ("chain.mat --dt 1", "holds a structure, to which --dt"),
        ("plant.mat --measures velocity", "--measures is for a structure"),
    ],
)
def test_errors_speak_in_flags(line, message, capsys):
    savemat("plant.mat", {"A": -M})
    assert main(["select", *line.split(), "-n", "2"]) != 0
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "structure",
    [
        'kind = "structure", path = "chain.mat"',
        f'kind = "second-order", M = {M.tolist()}, K = {{ path = "chain.mat", variable = "K" }}',
    ],
    ids=["file", "matrices"],
)
def test_a_study_places_sensors_on_mode_shapes(structure):
    Path("study.toml").write_text(
        'n_sensors = 3\ncriteria = ["mac"]\noutput = { table = "runs.csv" }\n'
        '[system]\nkind = "mode-shapes"\nmodes = [1, 2, 3]\n'
        f"system = {{ {structure}, damping = 0.02 }}"
    )
    assert main(["run", "study.toml"]) == 0
    exact = osn.select(ELASTIC, 3, criterion=osn.ModalAssurance())
    assert pd.read_csv("runs.csv")["value"].tolist() == pytest.approx([exact.value])
