import csv
import dataclasses
import json

import numpy as np
import pandas
import pytest
import xarray

import optisense as osn


def field(**coords):
    values = np.random.default_rng(0).normal(size=(20, *map(len, coords.values()))).cumsum(axis=0)
    return osn.PODROM(xarray.DataArray(values, dims=["time", *coords], coords=coords), 3)


def geojson(item, folder, **options):
    item.export(folder / "a.geojson", **options)
    collection = json.loads((folder / "a.geojson").read_text(encoding="utf-8"))
    assert collection["type"] == "FeatureCollection"
    return collection["features"]


GLOBE = field(lat=[-30.5, 10.0], lon=[20.0, 180.0, 350.1])


def test_geojson_is_longitude_first_and_wrapped_also_after_loading(tmp_path):
    design = osn.Problem(GLOBE).evaluate([0, 2, 4])
    design.save(tmp_path / "a.osn")
    for item in design, osn.load(tmp_path / "a.osn"):
        features = geojson(item, tmp_path)
        assert [f["geometry"]["coordinates"] for f in features] == [
            [20, -30.5],
            [-9.9, -30.5],
            [180, 10],
        ]
        assert features[1]["properties"] == {"index": 2, "weight": 1}


@pytest.mark.parametrize(
    "system, cause",
    [
        (field(grid_latitude=[0.0, 1], grid_longitude=[0.0, 1]), "rotated.*'grid_latitude'"),
        (field(rlat=[0.0, 1], rlon=[0.0, 1]), "rotated"),
        (field(y=[0.0, 1], x=[0.0, 1]), "projected"),
        (field(lat=[5e6, 6e6], lon=[0.0, 1]), "needs degrees"),
        (osn.RandomLTI(2, 4), "no positions"),
    ],
)
def test_geojson_refuses_other_coordinates(tmp_path, system, cause):
    with pytest.raises(osn.InvalidInputError, match=cause):
        geojson(osn.select(system, 2), tmp_path)
    assert not list(tmp_path.iterdir())


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ("=1+1", "+x", "-x", "@x", "\t=x", 'Tromsø;=1,"北"')
    design = dataclasses.replace(osn.Problem(GLOBE).evaluate(range(6)), names=names)
    design.export(tmp_path / "a.CSV")
    assert (tmp_path / "a.CSV").read_bytes().startswith(b"\xef\xbb\xbf")
    with open(tmp_path / "a.CSV", encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["index", "name", "lat", "lon", "weight"]
    assert [row[1] for row in rows] == [f"'{name}" for name in names[:5]] + [names[5]]
    assert rows[0] == [0, "'=1+1", -30.5, 20, 1]
    assert tuple(design.to_frame()["name"]) == names
    assert tuple(f["properties"]["name"] for f in geojson(design, tmp_path)) == names


def test_axis_names_are_text_and_replace_no_column(tmp_path):
    osn.Problem(field(**{"index": [5.0, 6], "=x": [0.0, 1]})).evaluate([3]).export(
        tmp_path / "a.csv"
    )
    assert (
        tmp_path / "a.csv"
    ).read_text() == '"index","index_coordinate","\'=x","weight"\n3,6.0,1.0,1.0\n'


def test_a_scanning_density_keeps_stages_and_weights(tmp_path):
    design = osn.select(
        osn.examples.moving_source(4), sensors=osn.ScanningSensors(osn.CellSensors(4), [0, 0.25, 1])
    )
    design.export(tmp_path / "a.csv")
    table = pandas.read_csv(tmp_path / "a.csv")
    np.testing.assert_allclose(table[["x", "y"]], design.positions, rtol=1e-14)
    assert table.groupby(["stage", "start", "end"])["weight"].sum().to_dict() == pytest.approx(
        {(0, 0, 0.25): 1, (1, 0.25, 1): 1}
    )
    last = geojson(design, tmp_path, axes=("lat", "lon"))[-1]
    assert (
        last["geometry"]["coordinates"] == design.positions[-1, ::-1].tolist()
        and last["properties"]["stage"] == 1
    )


def test_paths_are_lines_cut_at_the_antimeridian(tmp_path):
    paths = np.array([[[200.0, 0], [210, 1], [220, 2]], [[170, 0], [190, 10], [175, 13]]])
    design = dataclasses.replace(
        osn.Problem(GLOBE).evaluate([0, 1]),
        problem=None,
        trajectories=paths,
        times=np.array([0.0, 2, 5]),
    )
    plain, cut = geojson(design, tmp_path, axes=["lon", "lat"])
    assert plain["geometry"] == {
        "type": "LineString",
        "coordinates": [[-160, 0], [-150, 1], [-140, 2]],
    }
    assert cut["geometry"]["coordinates"] == [
        [[170, 0], [180, 5]],
        [[-180, 5], [-170, 10], [-180, 12]],
        [[180, 12], [175, 13]],
    ]
    assert cut["properties"]["times"] == [[0, 1], [1, 2, 4], [4, 5]]
    design.export(tmp_path / "a.csv")
    assert np.array_equal(pandas.read_csv(tmp_path / "a.csv")[["x", "y"]], paths.reshape(-1, 2))


def test_a_study_exports_every_layout_with_its_labels(tmp_path):
    results = osn.Study({"=sea": GLOBE}, selectors=osn.Greedy(), n_sensors=[2, 3, 99]).run()
    results.export(tmp_path / "a.csv")
    table = pandas.read_csv(tmp_path / "a.csv")
    assert list(table["n_sensors"]) == [2, 2, 3, 3, 3] and set(table["system"]) == {"'=sea"}
    assert list(table["index"]) == [*results[0].indices, *results[1].indices]
    assert [f["properties"]["n_sensors"] for f in geojson(results, tmp_path)] == [2, 2, 3, 3, 3]


@pytest.mark.parametrize(
    "name, axes, cause", [("a.xlsx", None, ".csv or .geojson"), ("a.csv", ["lon"], "2 different")]
)
def test_bad_arguments_are_named(tmp_path, name, axes, cause):
    with pytest.raises(osn.InvalidInputError, match=cause):
        osn.select(GLOBE, 2).export(tmp_path / name, axes=axes)
