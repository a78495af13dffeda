import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

import optisense as osn
from optisense.cli import main

X = np.array([0.0, 0.1, 0.35, 0.5, 0.9])
C = osn.Matern(0.4)(np.abs(X[:, None] - X)) * np.outer(1 + X, 1 + X)
NAMES = ["DUB", "COR", "SLI", "BIR", "VAL"]
FRAME = pd.DataFrame(C, NAMES, NAMES)
NUMBERED = pd.DataFrame(C, range(101, 106), range(101, 106))
WRITERS = {
    "c.npy": lambda path: np.save(path, C),
    "c.npz": lambda path: np.savez(path, K=C, names=NAMES, positions=np.c_[X, X]),
    "c.mat": lambda path: savemat(path, {"a": {"b": {"S": C, "dists": abs(X[:, None] - X)}}}),
    "c.mtx": lambda path: mmwrite(path, sparse.coo_array(C)),
    "bare.csv": lambda path: np.savetxt(path, C, delimiter=","),
    "bare.txt": lambda path: np.savetxt(path, C),
    "counted.csv": pd.DataFrame(C).to_csv,
    "named.csv": FRAME.to_csv,
    "named.xlsx": FRAME.to_excel,
    "above.csv": lambda path: FRAME.to_csv(path, index=False),
    "beside.csv": lambda path: FRAME.to_csv(path, header=False),
    "reordered.csv": FRAME.iloc[::-1].to_csv,
    "remarks.csv": lambda path: FRAME.assign(note="ok", site=NAMES).to_csv(path, index=False),
    "german.csv": lambda path: FRAME.to_csv(path, sep=";", decimal=","),
    "triangle.csv": FRAME.where(np.tri(5, dtype=bool)).to_csv,
    "numbered.csv": NUMBERED.to_csv,
    "numbered_above.csv": lambda path: NUMBERED.to_csv(path, index=False),
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command):
        status = main([*command.split(), "--json"])
        out, err = capsys.readouterr()
        return (None if status else json.loads(out)), err

    return run


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_design(run, name):
    WRITERS[name](name)
    record, err = run(f"select {name} -n 2")
    expected = osn.select(osn.GaussianField(C), 2)
    assert not err
    assert record["holds"] == "covariance"
    assert record["value"] == pytest.approx(expected.value)
    assert sorted(record["indices"]) == sorted(expected.indices)


@pytest.mark.parametrize(
    ("flags", "criterion", "noise"),
    [
        ("--criterion entropy --noise-variance 0", osn.Entropy(), 0),
        ("--criterion mutual-information --noise-variance 0", osn.MutualInformation(), 0),
        ("--criterion information-gain", osn.InformationGain(), 1),
        ("--weight DUB,COR", osn.PosteriorVariance(X < 0.2), 1),
        ("--weight x<0.2", osn.PosteriorVariance(X < 0.2), 1),
        ("--weight w.npy", osn.PosteriorVariance(X), 1),
    ],
)
def test_flags_choose_the_criterion(run, flags, criterion, noise):
    FRAME.to_csv("c.csv")
    np.save("w.npy", X)
    pd.DataFrame({"station": NAMES, "x": X}).iloc[::-1].to_csv("s.csv", index=False)
    record, _ = run(f"select c.csv --stations s.csv -n 2 {flags}")
    sensors = osn.PointSensors(noise_variance=noise)
    expected = osn.select(osn.GaussianField(C), 2, sensors=sensors, criterion=criterion)
    assert record["value"] == pytest.approx(expected.value)
    assert record["names"] == [NAMES[i] for i in record["indices"]]
    assert record["positions"] == [[X[i]] for i in record["indices"]]


@pytest.mark.filterwarnings("always")
def test_a_square_array_is_never_taken_without_a_word(run):
    np.save("s.npy", np.random.default_rng(0).normal(size=(5, 5)))
    assert "taken as snapshots" in run("select s.npy -n 2")[1]
    assert run("select s.npy -n 2 --holds snapshots")[1] == ""
    np.save("c.npy", np.triu(C))
    assert "symmetric" in run("select c.npy -n 2 --holds covariance")[1]
    (FRAME * np.tri(5)).to_csv("c.csv")
    assert "symmetric" in run("select c.csv -n 2")[1]
    np.save("c.npy", C)
    assert "holds a covariance" in run("select c.npy -n 2 --rank 2")[1]
    assert run("select c.npy -n 2 --holds snapshots")[0]["rank"] == 2


def study(run, tmp_path, text):
    (tmp_path / "study.toml").write_text(text)
    record, err = run("run study.toml")
    assert record, err
    return [item["design"]["value"] for item in record["runs"]]


def test_a_study_file_describes_fields(run, tmp_path):
    FRAME.to_csv("c.csv")
    np.save("c.npy", C)
    pd.DataFrame({"station": NAMES, "x": X}).to_csv("s.csv", index=False)
    text = """
    n_sensors = 2
    criteria = [{ kind = "posterior-variance", weight = "x < 0.4" }, "information-gain", "entropy"]
    system = [
      { kind = "covariance", path = "c.csv", stations = "s.csv", mean = "1 + x" },
      { kind = "gaussian-field", covariance = { path = "c.npy" }, stations = "s.csv" },
      { kind = "gaussian-field", covariance = "exp(-distance)", stations = "s.csv" },
      { kind = "gaussian-field", covariance = { kind = "matern", length = 1, smoothness = 0.5 }, grid = [[0, 0.1, 0.35, 0.5, 0.9], [0]] },
    ]"""  # noqa: E501
    criteria = osn.PosteriorVariance(X < 0.4), osn.InformationGain(), osn.Entropy()
    fields = [osn.GaussianField(M) for M in (C, C, *[np.exp(-np.abs(X[:, None] - X))] * 2)]
    expected = [osn.select(field, 2, criterion=c).value for field in fields for c in criteria]
    assert study(run, tmp_path, text) == pytest.approx(expected)


@pytest.mark.parametrize("estimate", ["initial_state", "source"])
@pytest.mark.parametrize("stored", [False, True])
def test_a_study_file_describes_an_inversion(run, tmp_path, estimate, stored):
    import skfem

    precision = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(13, 13))
    mmwrite("p.mtx", precision)
    times = None if estimate == "source" else [0.2, 0.5]
    text = f"""
    n_sensors = 2
    criteria = "posterior-variance"
    estimate = "{estimate}"
    prior = {'{ path = "p.mtx" }' if stored else '{ kind = "matern", length = 0.3 }'}
    sensors = {{ kind = "point", noise_variance = 0.01{f", times = {times}" if times else ""} }}
    [system]
    kind = "advection-diffusion"
    mesh = {{ kind = "interval", cells = 12 }}
    diffusivity = 0.1
    reaction = 1
    """
    rod = osn.AdvectionDiffusion(skfem.MeshLine(np.linspace(0, 1, 13)), 0.1, reaction=1)
    sensors = osn.PointSensors(noise_variance=0.01, times=times)
    prior = precision if stored else osn.Matern(0.3)
    problem = osn.Problem(rod, sensors, osn.PosteriorVariance(), 2, estimate, prior)
    assert study(run, tmp_path, text) == pytest.approx([osn.Auto().select(problem).value])
