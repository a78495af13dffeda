"""Axes that only bear the names of longitude and latitude are never exported as such."""

import json

import h5py
import numpy as np
import pytest
import xarray

import optisense as osn

VALUES, TICKS = (
    np.random.default_rng(0).normal(size=(20, 3, 4)),
    {"lat": [-9.0, 0, 9], "lon": [1.0, 2, 3, 4]},
)


def dataset(labels, mapping=None):
    coords = {name: (name, ticks, labels) for name, ticks in TICKS.items()}
    data = xarray.Dataset({"u": (("time", "lat", "lon"), VALUES)}, coords)
    if mapping:
        data["crs"], data.u.attrs["grid_mapping"] = ((), 0, {"grid_mapping_name": mapping}), "crs"
    return data


def layout(field):
    return osn.select(osn.PODROM(field, 2), 2)


@pytest.mark.parametrize(
    "data",
    [
        dataset({"standard_name": "grid_latitude", "units": "degrees"}),
        dataset({"standard_name": "projection_y_coordinate"}),
        dataset({"long_name": "position in rotated pole grid"}),
        dataset({"units": "km"}),
        dataset({"units": "radians"}),
        dataset({}, "rotated_latitude_longitude"),
        dataset({}, "polar_stereographic"),
        dataset({}).drop_vars(["lat", "lon"]),
    ],
)
def test_they_are_refused_from_memory_files_and_saved_designs(tmp_path, data):
    data.to_netcdf(tmp_path / "a.nc")
    layout(osn.read_snapshots(tmp_path / "a.nc")).save(tmp_path / "a.osn")
    for design in layout(data), osn.load(tmp_path / "a.osn"):
        with pytest.raises(osn.InvalidInputError, match="'grid_lat', 'grid_lon'"):
            design.export(tmp_path / "a.geojson")


def test_plain_hdf5_keeps_the_labels(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"] = VALUES
        for name, ticks in TICKS.items():
            file.create_dataset(name, data=ticks).attrs["standard_name"] = f"grid_{name}"
    with pytest.raises(osn.InvalidInputError, match="not rotated"):
        layout(osn.read_snapshots(tmp_path / "a.h5")).export(tmp_path / "a.geojson")


def test_true_positions_beside_rotated_axes_are_exported(tmp_path):
    north, east = np.meshgrid([50.0, 51, 52], [10.0, 11, 12, 13], indexing="ij")
    data = dataset({"standard_name": "grid_latitude"}, "rotated_latitude_longitude")
    design = layout(data.assign(latitude=(("lat", "lon"), north), longitude=(("lat", "lon"), east)))
    design.export(tmp_path / "a.geojson")
    points = [
        item["geometry"]["coordinates"]
        for item in json.loads((tmp_path / "a.geojson").read_text())["features"]
    ]
    assert points == [[east.flat[k], north.flat[k]] for k in design.indices]


def test_a_plain_geographic_mapping_keeps_its_names():
    assert {"lat", "lon"} <= set(
        layout(dataset({"units": "degrees"}, "latitude_longitude")).to_frame()
    )
