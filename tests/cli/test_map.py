import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import optisense as osn
from optisense.cli import main
from optisense.io.results.map_model import load_model
from optisense.io.results.readings import read_readings

NAMES = ["DUB", "COR", "SLI", "BIR", "VAL", "MAL"]
X = np.linspace(0, 1, 6)
VALUES = 10 + np.random.default_rng(0).normal(size=(48, 6)) @ np.exp(-3 * abs(X[:, None] - X))
WIND = pd.DataFrame(VALUES, pd.date_range("2024-01-01", periods=48, name="date"), NAMES)
MAP = "map wind.csv --stations stations.csv --folds 2"
STUDY = """
n_sensors = 2
constraints = [{ kind = "min-distance", distance = "150km" }]
system = { kind = "fitted-field", path = "w*.csv", stations = "stations.csv", missing = -999 }
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    WIND.to_csv("wind.csv")
    places = pd.DataFrame({"station": NAMES, "lon": 0.0, "lat": 50 + 5 * X})
    places.to_csv("stations.csv", index=False)


@pytest.fixture
def answer(capsys):
    def run(line):
        capsys.readouterr()
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_the_layout_keeps_its_constraints_and_goes_to_every_output(answer):
    outputs = "--save m.osn --export m.geojson --plot m.png --report m.html"
    record = answer(f"{MAP} -n 2 --require SLI --min-distance 300km {outputs}")
    assert sorted(record["names"]) == ["MAL", "SLI"]  # only MAL is 300 km from SLI
    assert record["rmse"] == pytest.approx(record["random_rmse"])
    assert {"indices", "positions", "units", "efficiency"} <= record.keys()
    assert osn.load("m.osn").indices.tolist() == record["indices"]
    assert all(Path(name).stat().st_size for name in outputs.split()[1::2])


def test_a_network_comes_as_names_a_table_or_all(answer):
    Path("mine.csv").write_text("station\nval\nDUB\n")
    assert answer(f"{MAP} --network mine.csv")["rmse"] == answer(f"{MAP} --network DUB,VAL")["rmse"]
    record = answer(f"{MAP} --network all --close 2")
    assert sorted(record["names"] + record["closed_names"]) == sorted(NAMES)


def test_a_budget_decides_the_count(answer):
    Path("prices.csv").write_text("station,price\nDUB,3\nSLI,2\nVAL,2\n")
    assert sorted(answer(f"{MAP} --sites prices.csv --budget 4")["names"]) == ["SLI", "VAL"]


@pytest.mark.parametrize("rows", [1, 3])
def test_new_readings_are_matched_by_name(answer, rows):
    record = answer(f"{MAP} -n 2 --trend --save m.osn")
    new = WIND[record["names"]][:rows] + 1
    new.iloc[:, ::-1].rename(columns=str.lower).to_csv("new.csv")
    snapshots = osn.read_snapshots("wind.csv", stations="stations.csv")
    field = osn.GaussianField.fit(snapshots, trend=True, n_sensors=2)
    means, deviations = field.reconstruct(record["indices"], new.to_numpy(), new.index.to_numpy())
    for name in "maps.csv", "maps.nc":
        assert main(["reconstruct", "m.osn", "new.csv", "-o", name]) == 0
    table, maps = pd.read_csv("maps.csv"), xr.load_dataset("maps.nc")
    assert table["name"].tolist() == NAMES * rows
    assert table["value"].to_numpy() == pytest.approx(means.ravel())
    assert table["deviation"].to_numpy() == pytest.approx(deviations.ravel())
    assert maps["wind"].values == pytest.approx(means)
    assert maps["wind_deviation"].values == pytest.approx(deviations)


def test_a_grid_is_read_as_a_grid_or_by_index(answer, capsys):
    coords = {"time": WIND.index.to_numpy(), "lat": [0.0, 5.0], "lon": [0.0, 5.0, 10.0]}
    grid = xr.DataArray(VALUES.reshape(48, 2, 3).copy(), coords, name="sst", attrs={"units": "K"})
    grid[:, 0, 1] = np.nan
    grid[:24].to_netcdf("part1.nc")
    grid[24:].to_netcdf("part2.nc")
    record = answer("map part?.nc -n 2 --folds 2 --save m.osn")
    assert record["units"] == "K"
    WIND.set_axis(range(6), axis=1)[record["indices"]][24:].to_csv("new.csv")
    assert main(["reconstruct", "m.osn", "part2.nc", "-o", "a.nc"]) == 0
    assert main(["reconstruct", "m.osn", "new.csv", "-o", "b.nc"]) == 0
    xr.testing.assert_allclose(maps := xr.load_dataset("a.nc"), xr.load_dataset("b.nc"))
    assert (maps["sst"].isnull().values == grid[24:].isnull().values).all()
    grid[:, ::-1].to_netcdf("flipped.nc")
    assert main(["reconstruct", "m.osn", "flipped.nc", "-o", "c.nc"]) == 1
    assert "'lat' differs" in capsys.readouterr().err


def test_absent_sensors_and_other_files_are_named(answer, capsys):
    answer(f"{MAP} --network DUB,VAL --save m.osn")
    WIND[["DUB", "COR"]].to_csv("new.csv")
    with pytest.warns(UserWarning) as caught:
        read_readings(Path("new.csv"), load_model("m.osn"))
    assert ["VAL" in str(caught[0].message), "COR" in str(caught[1].message)] == [True, True]
    osn.load("m.osn").save("design.osn")
    assert main(["reconstruct", "design.osn", "new.csv", "-o", "a.csv"]) == 1
    assert "holds no fitted field" in capsys.readouterr().err


def test_a_study_file_does_the_same(answer):
    Path("plain.toml").write_text(STUDY)
    Path("map.toml").write_text(STUDY + '[map]\nfolds = 2\nreadings = "new.csv"\nmaps = "out.csv"')
    expected = answer(f"{MAP} -n 2 --min-distance 150km")
    WIND[expected["names"]][:2].to_csv("new.csv")
    assert answer("run map.toml")["rmse"] == pytest.approx(expected["rmse"])
    assert len(pd.read_csv("out.csv")) == 12
    assert answer("run plain.toml")["runs"][0]["design"]["value"] == pytest.approx(
        expected["value"]
    )


def test_select_says_which_question_it_answers(answer, capsys):
    line = "select wind.csv --stations stations.csv -n 2 --min-distance 500km --missing -999"
    assert sorted(answer(f"{line} --where time=2024-01-01/2024-01-31")["names"]) == ["DUB", "MAL"]
    assert main(line.split()) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "initial state" in said and "'optisense map'" in said


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give the number of sensors"),
        ("-n 2 --target-error 1", "--n-sensors and --target-error each set"),
        ("--add 2", "--add needs the stations in place"),
        ("--network DUB --close 1", "keep at least one"),
        ("--network DUBB", "--network: 'DUBB'"),
        ("-n 2 --min-distance 5miles", "is no distance"),
        ("--target-error -1", "--target-error must be"),
        ("-n 2 --export wind.csv", "would overwrite an input"),
    ],
)
def test_faults_are_named_in_the_terms_of_the_flags(flags, message, capsys):
    assert main(f"{MAP} {flags}".split()) != 0
    assert message in capsys.readouterr().err


def test_units_can_be_given_and_the_best_layout_is_called_so(answer, capsys):
    assert answer(f"{MAP} -n 2 --units m/s")["units"] == "m/s"
    assert main(f"{MAP} -n 2".split()) == 0
    said = capsys.readouterr().out
    assert "the best layout, under the model" in said and "sensor noise" not in said
    assert main(f"{MAP} -n 2 --noise-variance 4".split()) == 0
    assert "not counted in these errors" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["wind.csv.gz", "parts/w*.csv", "parts", "wind.zarr"])
def test_select_reads_snapshots_in_every_form(answer, name):
    WIND.to_csv("wind.csv.gz")
    Path("parts").mkdir()
    WIND[:20].to_csv("parts/w1.csv")
    WIND[20:].to_csv("parts/w2.csv")
    if name.endswith("zarr"):
        pytest.importorskip("zarr")
        osn.read_snapshots("wind.csv").drop_vars("station").to_zarr(name, zarr_format=2)
    assert answer(f"select {name} -n 2")["indices"] == answer("select wind.csv -n 2")["indices"]
