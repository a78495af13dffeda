import itertools
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import savemat

import optisense as osn
from optisense.cli import main
from optisense.cli.terminal import in_flags

NAMES = ["Ålesund", "Bern, old", "\x1b[2Jbad", "DUB", "0", "Elba"]
FIELD = np.random.default_rng(1).normal(size=(40, 6)).cumsum(axis=0)
PLACES = pd.DataFrame(
    {"name": NAMES, "lon": [6.0, 7, 0, -6, 3, 10], "lat": [62.0, 47, 50, 53, 45, 42]}
)
MODEL = osn.RandomLTI(3, 6)


@pytest.fixture
def select(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(FIELD, pd.date_range("2020", periods=40, name="date"), NAMES).to_csv("wind.csv")
    PLACES.to_csv("places.csv", index=False)
    savemat("model.mat", {"A": MODEL.A, "C": MODEL.C})

    def select(line, *more):
        status = main(["select", *line.split(), *more, "--json"])
        out, err = capsys.readouterr()
        if status:
            assert err.count("\n") == 1 and not out
            return err
        return json.loads(out, parse_constant=pytest.fail) | {"err": err}

    return select


def test_the_default_rank_follows_the_count_as_far_as_the_data_allows(select):
    record = select("wind.csv -n 3")
    assert (record["rank"], record["err"]) == (3, "")
    assert record["value"] == pytest.approx(osn.select(osn.PODROM(FIELD, 3), 3).value)
    assert record["names"] == [NAMES[i] for i in record["indices"]]
    np.save("flat.npy", FIELD[:, :2] @ FIELD[:2])
    assert select("flat.npy -n 5")["rank"] == 2


def test_constraints_give_the_best_design_that_keeps_them(select):
    rules = [
        "--require",
        "dub",
        "--exclude",
        "Bern, old",
        "--region-limit",
        "lat < 46 and lon > 0",
        "1",
    ]
    record = select(
        "wind.csv --stations places.csv -n 3 --min-distance 6 --region-limit 0-1,Elba :1", *rules
    )
    problem = osn.Problem(osn.PODROM(FIELD, 3))
    allowed = [[3, 4, 0], [3, 5, 2]]
    assert record["value"] == pytest.approx(
        min(problem.evaluate(layout).value for layout in allowed)
    )


@pytest.mark.parametrize("columns", [["name"], ["index"], ["lon", "lat"]])
def test_sites_bring_prices_and_noise_however_they_are_matched(select, columns):
    price, noise, listed = (
        np.array([1.0, 2, 3, 2, 1, 4]),
        np.array([1, 2, 0.5, 1, 3, 0.1]),
        [5, 3, 0, 1],
    )
    table = PLACES.reset_index()[columns].assign(price=price, noise_variance=noise)
    table.iloc[listed].to_csv("sites.csv", index=False)
    record = select("wind.csv --stations places.csv --sites sites.csv --budget 5 --rank 2")
    problem = osn.Problem(osn.PODROM(FIELD, 2), osn.PointSensors(noise_variance=noise))
    layouts = [
        list(c)
        for k in (1, 2, 3)
        for c in itertools.combinations(listed, k)
        if price[list(c)].sum() <= 5
    ]
    assert record["value"] == pytest.approx(
        min(problem.evaluate(layout).value for layout in layouts)
    )
    assert (record["price"], record["candidates"]) == (price[record["indices"]].sum(), 4)


def test_on_a_grid_axes_go_by_name_and_sites_by_cell(select):
    values = FIELD.reshape(40, 2, 3)
    xr.DataArray(values, {"y": [0.0, 1], "x": [0.0, 10, 20]}, ("time", "y", "x"), "u").to_netcdf(
        "yx.nc"
    )
    assert sorted(select("yx.nc -n 2 --require x>15")["indices"]) == [2, 5]
    xr.DataArray(
        values, {"lat": [0.0, 1], "lon": [330.0, 340, 350]}, ("time", "lat", "lon"), "u"
    ).to_netcdf("map.nc")
    pd.DataFrame({"name": ["buoy"], "lon": [-19.0], "lat": [0.9]}).to_csv("near.csv", index=False)
    record = select("map.nc -n 1 --sites near.csv")
    assert (record["indices"], record["names"]) == ([4], ["buoy"]) and "moved" in record["err"]
    assert "at no site with data" in select("map.nc -n 1 --sites places.csv")


def test_matrices_take_their_options_and_a_tables_places(select):
    record = select(
        "model.mat -n 2 --dt 1 --horizon 4 --prior 0.5 --noise-variance 2 --sites places.csv "
        "--export out.geojson"
    )
    system = osn.LTISystem(MODEL.A, MODEL.C, dt=1, horizon=4)
    design = osn.select(system, 2, sensors=osn.PointSensors(noise_variance=2), prior=0.5)
    assert record["value"] == pytest.approx(design.value)
    with open("out.geojson", encoding="utf-8") as file:
        points = [feature["geometry"]["coordinates"] for feature in json.load(file)["features"]]
    assert points == PLACES[["lon", "lat"]].to_numpy()[record["indices"]].tolist()
    kalman = osn.select(osn.LTISystem(MODEL.A, dt=1), 1, criterion=osn.KalmanTrace())
    assert select("model.mat -n 1 --dt 1 --candidates states --criterion Kalman")[
        "value"
    ] == pytest.approx(kalman.value)
    assert select("model.mat -n 2 --dt 1 --rank 2")["reduction"]["order"] == 2


def test_files_are_written_and_progress_is_told_on_request(select, tmp_path):
    record = select("wind.csv -n 2 --save d.osn --export d.csv --report d.html --progress")
    assert (
        osn.load("d.osn").indices.tolist()
        == pd.read_csv("d.csv")["index"].tolist()
        == record["indices"]
    )
    assert (
        "<html" in (tmp_path / "d.html").read_text("utf-8") and "searching among 6" in record["err"]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("wind.csv", "-n, or a --budget"),
        ("wind.csv -n 2 --require Elbe", "did you mean 'Elba'"),
        ("wind.csv -n 2 --require 0", "write name:0 or index:0"),
        ("wind.csv -n 2 --exclude 5-2", "must run upwards"),
        ("wind.csv -n 2 --region-limit 1-2 many", "like 1:3"),
        ("wind.csv -n 2 --min-distance 1", "--stations"),
        ("wind.csv -n 2 --export a.geojson", "longitude and latitude"),
        ("wind.csv -n 2 --export wind.csv", "would overwrite an input"),
        ("wind.csv -n 2 --dt 1", "--dt does not apply"),
        ("absent.csv -n 2 --report no/a.html", "the folder no does not exist"),
        ("absent.csv -n 2 --export a.txt", ".csv or .geojson"),
        ("model.mat -n 2", "give a finite --horizon"),
    ],
)
def test_mistakes_get_one_line_in_the_commands_terms(select, line, message):
    assert message in select(line)


def test_keywords_become_flags_but_quoted_text_stays():
    reword = in_flags({"time_dim": "--time-dim", "dayfirst": "--dayfirst", "decimal": "--decimal"})
    assert reword(
        "the file's 'a decimal=1' needs time_dim=-1, decimal=',' or dayfirst=False; see time_dim="
    ) == (
        "the file's 'a decimal=1' needs --time-dim -1, --decimal ',' or --no-dayfirst; see "
        "--time-dim"
    )


def test_names_are_harmless_and_survive_an_ascii_locale(select):
    locale = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    command = [
        sys.executable,
        "-m",
        "optisense",
        "select",
        "wind.csv",
        "-n",
        "2",
        "--require",
        "Ålesund,2",
    ]
    done = subprocess.run(command, capture_output=True, env=locale)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (
        rb"\xc5lesund" in done.stdout
        and rb"\x1b[2Jbad" in done.stdout
        and b"\x1b" not in done.stdout
    )


def test_a_time_limit_gives_the_best_design_so_far(select):
    np.save("many.npy", np.random.default_rng(0).normal(size=(30, 200)))
    record = select("many.npy -n 5 --rank 3 --time-limit 0")
    assert record["status"].startswith("stopped") and record["bound"] <= record["value"]
    assert "auto and branch-and-bound" in select("many.npy -n 5 --time-limit 1 --selector greedy")


def test_a_mesh_is_sent_to_a_study_file(select):
    with open("plate.msh", "w") as file:
        file.write("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
    assert "is a mesh" in select("plate.msh -n 2")
    assert "is a mesh" not in select("absent.msh -n 2")


def test_mode_shapes_are_not_taken_for_snapshots_in_silence(select):
    np.save("shapes.npy", FIELD)
    assert "if it holds mode shapes" in select("shapes.npy -n 3 --criterion mac")["err"]
    assert select("shapes.npy -n 3 --criterion mac --holds snapshots")["err"] == ""
