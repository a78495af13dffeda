import json
import re
from pathlib import Path

import meshio
import numpy as np
import pandas as pd
import pytest
import skfem

import optisense as osn
from optisense.cli import main
from optisense.cli.study_file import read_study

MANUAL = re.findall(
    r"```toml\n(.*?)```",
    (Path(__file__).parents[2] / "docs/study-files.md").read_text("utf-8"),
    re.S,
)
RANDOM = 'system = { kind = "random", n_states = 3, n_candidates = 12 }\n'
PLATE = '[system]\nkind = "heat-plate"\ntheta = [0.2]\nsource = 1\nn_steps = 6\n'


@pytest.fixture
def run(tmp_path, capsys):
    def run(text, *options, encoding="utf-8"):
        (tmp_path / "study.toml").write_text(text, encoding)
        status = main(["run", str(tmp_path / "study.toml"), "--json", *map(str, options)])
        out, err = capsys.readouterr()
        return status, out and json.loads(out, parse_constant=pytest.fail)["runs"], err

    return run


def assert_same(outcome, results):
    status, runs, err = outcome
    assert (status, err) == (0, "")
    assert [run["design"]["value"] for run in runs] == pytest.approx(
        [design.value for design in results]
    )


def test_the_manuals_study_equals_its_python_form(run, tmp_path):
    plate = osn.HeatPlate(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 9)] * 2),
        lambda x, theta: theta[0] + theta[1] * x[0],
        theta=[0.1, 0.3],
        boundary={"left": lambda t: 5 * t, "right": {"transfer": 2.0}},
    )
    rules = [osn.Exclude(lambda x: (x[0] < 0.2) & (x[1] > 0.5)), osn.MinDistance(0.1)]
    criteria, selectors = (
        [osn.DOptimality(), osn.DOptimality(subset=[1])],
        [osn.Greedy(), osn.Auto()],
    )
    study = osn.Study(
        plate, osn.PointSensors(noise_variance=0.01), criteria, selectors, [4, 8], constraints=rules
    )
    assert_same(run(MANUAL[0], "--save", tmp_path / "all.osn"), results := study.run())
    assert pd.read_csv(tmp_path / "runs.csv").criterion.unique().tolist() == [
        "DOptimality",
        "slope only",
    ]
    assert [design.value for design in osn.load(tmp_path / "all.osn")] == pytest.approx(
        [d.value for d in results]
    )


def test_the_manuals_scenarios_scan(run):
    status, (only,), _ = run(MANUAL[1])
    assert status == 0 and sorted(only["design"]["stages"]) == [0, 0, 1, 1, 2, 2]


def test_a_mesh_file_with_named_sites_and_a_budget(run, tmp_path):
    mesh = skfem.MeshTri().refined(2)
    meshio.write_points_cells(
        tmp_path / "plate.vtu", np.c_[mesh.p.T, 0 * mesh.p[0]], {"triangle": mesh.t.T}
    )
    (tmp_path / "sites.csv").write_text(
        "name,x,y,price\nmid,0.5,0.5,5\nnear,0.4,0.5,2\nfar,0.1,0.2,1\n"
    )
    rules = (
        'constraints = [{ kind = "budget", total = 6 }, { kind = "require", indices = ["far"] }]\n'
    )
    outcome = run(
        f'sites = "sites.csv"\n{rules}{PLATE}mesh = "plate.vtu"\nconductivity = "theta[0]"'
    )
    plate = osn.HeatPlate(mesh, lambda theta: theta[0], theta=[0.2], source=1, n_steps=6)
    assert_same(outcome, [osn.select(plate, 2, sensors=osn.PointSensors([[0.5, 0.5], [0.1, 0.2]]))])
    assert sorted(outcome[1][0]["design"]["names"]) == ["far", "mid"]


def test_systems_from_files_and_formulas(run, tmp_path):
    field, base = np.random.default_rng(0).normal(size=(30, 8)), osn.RandomLTI(3, 12)
    np.save(tmp_path / "field.npy", field)
    np.savez(tmp_path / "m.npz", A=base.A, C=base.C)
    text = """
        n_sensors = 3
        prior = 0.1
        criteria = "AOptimality"
        system = [
            { kind = "snapshots", path = "field.npy", max_radius = 0.1 },
            { kind = "matrices", path = "m.npz", dt = 1, horizon = 5 },
            { kind = "regression", F = { path = "m.npz", variable = "C" } },
            { kind = "parametric", response = "exp(-theta[0]*x)", theta = [1], times = [0], points = {start = 0, stop = 2, count = 9} },
            "fourth_order",
        ]
    """  # noqa: E501
    systems = [
        osn.PODROM(field, 3, 0.1),
        osn.LTISystem(base.A, base.C, dt=1, horizon=5),
        osn.Regression(base.C),
        osn.ParametricModel(
            lambda x, t, theta: np.exp(-theta[0] * x[0]), [1], np.linspace(0, 2, 9), [0]
        ),
        osn.examples.fourth_order(),
    ]
    study = osn.Study(systems, criteria=osn.AOptimality(), n_sensors=3, prior=0.1)
    assert_same(run(text, encoding="utf-16"), study.run())


@pytest.mark.parametrize(
    ("mesh", "volume"),
    [
        ('"interval"', 1),
        ('{ kind = "box", size = [1, 2, 3], cells = 2 }', 6),
        ('{ kind = "disc", radius = 2 }', 4 * np.pi),
        ('"holed-square"', 1 - 0.04 * np.pi),
        ('{ kind = "t-shape", resolution = 10 }', 0.7),
    ],
)
def test_built_in_shapes_have_their_size(tmp_path, mesh, volume):
    (tmp_path / "s.toml").write_text(f"{PLATE}conductivity = 1\nmesh = {mesh}")
    (system,) = read_study(tmp_path / "s.toml").build()[0]._systems.values()
    assert system.domain_cells()[1].sum() == pytest.approx(volume, rel=3e-3)


def test_functions_reach_the_sensor_models(tmp_path):
    def sensors(text):
        (tmp_path / "s.toml").write_text(f"{RANDOM}[sensors]\n{text}")
        return read_study(tmp_path / "s.toml").build()[0]._options["sensors"]

    assert sensors('kind = "point"\nnoise_covariance = "exp(-distance)"').noise_covariance(
        np.ones(1)
    ) == np.exp(-1)
    vehicle = 'vehicle = { kind = "custom", dynamics = ["2*u[0]", 1], control_bounds = [[0, 1]] }'
    mobile = sensors(f'kind = "mobile"\nobstacles = ["x > y"]\n{vehicle}')
    assert mobile.vehicle.dynamics(np.zeros((2, 1)), np.array([[1 + 1j]])).tolist() == [
        [2 + 2j],
        [1],
    ]
    assert mobile.obstacles[0](np.eye(2)).tolist() == [True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RANDOM + "n_sensor = 2", "n_sensor: unknown key; did you mean 'n_sensors'?"),
        (
            RANDOM + 'n_sensors = [2, "3"]',
            "n_sensors[1]: must be a whole number, but is the text '3'",
        ),
        (
            RANDOM + 'selectors = ["auto", "gredy"]',
            "selectors[1]: unknown kind 'gredy'; did you mean 'greedy'?",
        ),
        (
            RANDOM + 'selectors = { kind = "auto", seed = true }',
            "selectors.seed: must be a whole number",
        ),
        (
            RANDOM + 'selectors = { knid = "auto" }',
            "selectors.knid: unknown key; did you mean 'kind'?",
        ),
        (RANDOM + 'constraints = ["budget"]', "constraints[0]: the key 'total' is missing"),
        (
            RANDOM + 'constraints = [{ kind = "exclude", indices = "x < < 1" }]',
            "constraints[0].indices: the formula",
        ),
        (RANDOM + "prior = [[1, 0], [1]]", "prior: the rows must be equally long"),
        (RANDOM + 'output.report = "no/r.html"', "does not exist"),
        (RANDOM + 'output.save = "study.toml"', "would overwrite an input"),
        (
            PLATE + "conductivty = 1",
            "system.conductivty: unknown key; did you mean 'conductivity'?",
        ),
        (PLATE + "n_sensors = 1", "belongs at the top"),
        (
            PLATE + 'mesh = "disc"\nconductivity = "open(1)"',
            "system.conductivity: the formula 'open(1)'",
        ),
        (PLATE + 'mesh = "a.msh"\nconductivity = 1', "system.mesh: "),
        (
            PLATE + 'mesh = "disc"\nconductivity = 1\nboundary.left.flx = 1',
            "boundary.left.flx: unknown key",
        ),
        ('system = { kind = "matrices", path = "~no such user/m.mat" }', "does not exist"),
        (
            RANDOM + 'criteria = { kind = "D", label = "\\u001b" }',
            "criteria.label: must have no control",
        ),
        ("system = ", "not valid TOML"),
        ("prior = " + "[" * 5000, "nested too deeply"),
        ("", "'system' is missing"),
    ],
    ids=range(20),
)
def test_mistakes_are_placed_before_anything_is_built(run, monkeypatch, text, message):
    monkeypatch.setattr("optisense.cli.study_file.built", pytest.fail)
    status, out, err = run(text)
    assert (status, out, err.count("\n")) == (1, "", 1) and message in err


def test_a_failed_run_spares_the_others(run, tmp_path):
    status, runs, err = run(
        RANDOM + "n_sensors = [2, 99]", "--export", tmp_path / "e.csv", "--progress"
    )
    assert status == 1 and runs[1]["design"] is None and "1 of 2 runs" in err and "building" in err
    assert pd.read_csv(tmp_path / "e.csv")["index"].tolist() == runs[0]["design"]["indices"]
