"""Every path may begin with a tilde."""

import numpy as np
import pytest
import xarray

import optisense as osn
from optisense.cli import main

FIELD = np.random.default_rng(0).normal(size=(12, 3))


@pytest.fixture
def home(tmp_path, monkeypatch):
    home, work = tmp_path / "home", tmp_path / "work"
    home.mkdir(), work.mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("USERPROFILE", str(home))
    monkeypatch.chdir(work)
    np.save(home / "u.npy", FIELD)
    np.save(home / "prior.npy", np.eye(2))
    np.savez(home / "model.npz", A=-np.eye(2))
    np.savetxt(home / "u.csv", np.c_[:12, FIELD], delimiter=",", header="time,a,b,c", comments="")
    xarray.DataArray(FIELD, dims=("time", "x"), name="u").to_netcdf(home / "u.nc")
    (home / "sites.csv").write_text("name,lon,lat\na,1,2\nb,3,4\nc,5,6\n")
    yield home
    assert not list(work.iterdir())


def test_the_library(home):
    for name in "u.npy", "u.csv", "u.nc":
        np.testing.assert_allclose(
            field := osn.read_snapshots(f"~/{name}", stations="~/sites.csv"), FIELD
        )
    assert list(osn.read_sites("~/sites.csv")["name"]) == ["a", "b", "c"]
    assert osn.read_system("~/model.npz").A.shape == (2, 2)
    design = osn.select(osn.PODROM(field, 2), 2)
    design.save("~/a.osn"), design.export("~/a.geojson"), design.report("~/a.html")
    assert osn.load("~/a.osn").value == design.value
    assert len(list(home.glob("a.*"))) == 3


def test_flags(home, capsys):
    inputs = [
        "~/u.csv",
        "-n",
        "2",
        "--stations=~/sites.csv",
        "--sites=~/sites.csv",
        "--prior=~/prior.npy",
    ]
    assert main(["select", *inputs, "--save=~/a.osn", "--export=~/a.csv", "--plot=~/a.png"]) == 0
    assert len(list(home.glob("a.*"))) == 3
    assert main(["select", "~/model.npz", "-n", "2"]) == 0
    assert main(["select", *inputs, "--export=~/sites.csv"]) == 1
    assert "would overwrite an input" in capsys.readouterr().err


def test_a_study_file(home):
    (home / "studies").mkdir()
    (home / "studies" / "s.toml").write_text(
        'n_sensors = 2\nsites = "~/sites.csv"\nprior = { path = "~/prior.npy" }\n'
        'system = { kind = "snapshots", path = "~/u.csv", stations = "~/sites.csv" }\n'
        'output = { table = "~/runs.csv", save = "runs.osn" }\n'
    )
    assert main(["run", "~/studies/s.toml"]) == 0
    assert (home / "runs.csv").exists() and (home / "studies" / "runs.osn").exists()
