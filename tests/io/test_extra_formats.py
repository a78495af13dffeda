"""GRIB, Zarr and Parquet."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import optisense as osn

DAYS = pd.date_range("2024-01-01", periods=4)
VALUES = np.random.default_rng(0).normal(280, 5, (4, 2, 3, 4))
FIELD = xr.DataArray(VALUES, {"time": DAYS, "level": [500, 850]}, ("time", "level", "y", "x"), "t")


def write_grib(path, edition, messages):
    eccodes = pytest.importorskip("eccodes")
    grid = {"Ni": 4, "Nj": 3, "bitsPerValue": 24}
    for axis, ends in {"latitude": (52, 50), "longitude": (0, 3)}.items():
        grid[f"{axis}OfFirstGridPointInDegrees"], grid[f"{axis}OfLastGridPointInDegrees"] = ends
    grid["iDirectionIncrementInDegrees"] = grid["jDirectionIncrementInDegrees"] = 1
    with path.open("wb") as file:
        for keys, values in messages:
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_pl_grib{edition}")
            for key, value in (grid | {"dataTime": 0} | keys).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, values.ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


@pytest.mark.parametrize("edition", [1, 2])
def test_grib(tmp_path, edition):
    messages = [
        ({"dataDate": 20240101 + day, "level": level}, VALUES[day, k])
        for day in range(4)
        for k, level in enumerate([500, 850])
    ]
    path = write_grib(tmp_path / "a.grib", edition, messages)
    field = osn.read_snapshots(path, where="level=850")
    assert_allclose(field, VALUES[:, 1], atol=1e-4)
    assert_array_equal(field.time, DAYS)
    assert field.attrs["units"] == "K"
    assert list(tmp_path.iterdir()) == [path]
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(osn.InvalidInputError, match="truncated"):
        osn.read_snapshots(path)


def test_forecasts_are_put_at_the_times_for_which_they_are_valid(tmp_path):
    def forecasts(steps):
        return [
            ({"dataDate": 20240101 + day, "step": step}, VALUES[day, k])
            for day in range(4)
            for k, step in enumerate(steps)
        ]

    field = osn.read_snapshots(write_grib(tmp_path / "a.grib", 2, forecasts([0, 12])))
    assert_allclose(field, VALUES.reshape(8, 3, 4), atol=1e-4)
    path = write_grib(tmp_path / "b.grib", 2, forecasts([0, 24]))
    with pytest.raises(osn.InvalidInputError, match="overlap.*step"):
        osn.read_snapshots(path)
    field = osn.read_snapshots(path, where={"step": 24})
    assert_allclose(field, VALUES[:, 1], atol=1e-4)
    assert_array_equal(field.time, DAYS + pd.Timedelta(days=1))
    singles = [write_grib(tmp_path / f"{k}.grb", 2, [forecasts([6])[k]]) for k in range(4)]
    assert_allclose(osn.read_snapshots(singles), VALUES[:, 0], atol=1e-4)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, version):
    pytest.importorskip("zarr", minversion="3")
    expected = FIELD.where(FIELD < 285)
    packing = {"t": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}}
    path = tmp_path / "a.zarr"
    expected.to_dataset().to_zarr(path, zarr_format=version, encoding=packing, consolidated=False)
    field = osn.read_snapshots(path, where="level=500")
    xr.testing.assert_allclose(field, expected[:, 0], atol=0.005)
    with pytest.raises(osn.InvalidInputError, match="max_bytes"):
        osn.read_snapshots(path, max_bytes=500)


def test_a_pickled_zarr_array_is_not_loaded(tmp_path):
    pytest.importorskip("zarr")
    (tmp_path / "t").mkdir()
    (tmp_path / ".zgroup").write_text('{"zarr_format": 2}')
    (tmp_path / "t/.zarray").write_text(json.dumps({"filters": [{"id": "pickle"}]}))
    with pytest.raises(osn.InvalidInputError, match="pickled"):
        osn.read_snapshots(tmp_path)


def test_parquet_wide_and_long(tmp_path):
    pytest.importorskip("pyarrow")
    wide = pd.DataFrame(VALUES[:, 0, 0], DAYS, list("ABCD"))
    wide.to_parquet(tmp_path / "wide.parquet")
    long = wide.rename_axis(index="date", columns="station").stack().rename("value").reset_index()
    both = pd.concat([long.assign(kind="ozone"), long.assign(kind="dust", value=0.0)])
    both.to_parquet(tmp_path / "long.parquet")
    for name, where in [("wide", None), ("long", "kind=ozone")]:
        field = osn.read_snapshots(tmp_path / f"{name}.parquet", where=where)
        assert_array_equal(field, wide)
        assert_array_equal(field.time, DAYS)


@pytest.mark.parametrize(
    ("name", "content", "module", "extra"),
    [
        ("a.grib", b"GRIB\0\0\0\2", "cfgrib", "grib"),
        ("zarr.json", b"{}", "zarr", "zarr"),
        ("a.parquet", b"PAR1\x15", "pyarrow.parquet", "parquet"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, content, module, extra):
    (tmp_path / name).write_bytes(content)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(osn.InvalidInputError, match=rf"optisense\[{extra}\]"):
        osn.read_snapshots(tmp_path if extra == "zarr" else tmp_path / name)
