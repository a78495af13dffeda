"""Lists, patterns and folders of files, and compressed files."""

import bz2
import gzip
import lzma

import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import optisense as osn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = pd.date_range("2024-01-01", periods=12)
FIELD = xr.DataArray(
    np.random.default_rng(0).normal(size=(12, 3, 4)),
    {"time": DAYS, "lat": [50.0, 51.0, 52.0], "lon": [0.0, 1.0, 2.0, 3.0]},
    name="u",
    attrs={"units": "m/s"},
)
TABLE = pd.DataFrame(FIELD.values[:, 0], DAYS.rename("date"), list("ABCD"))


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(*fields):
    for k, field in enumerate(fields):
        field.to_netcdf(f"u{k}.nc")
    return [f"u{k}.nc" for k in range(len(fields))]


@pytest.mark.parametrize("given", [["u0.nc", "u1.nc"], ("u1.nc", "u*.nc"), "u?.nc", "."])
def test_files_are_joined_in_the_order_of_their_times(given):
    saved(FIELD[7:], FIELD[:7])
    xr.testing.assert_identical(osn.read_snapshots(given), FIELD)


def test_files_of_one_snapshot_are_joined():
    assert_array_equal(osn.read_snapshots(saved(*FIELD[:3])), FIELD[:3])


def test_files_that_each_count_time_from_zero_are_joined_by_their_dates():
    field = osn.read_snapshots(f"{iris_sample_data.path}/NEMO", variable="tos")
    assert field.shape == (3, 330, 360)
    assert_array_equal(np.diff(field.time_counter), 30 * 86400)


def test_files_without_times_follow_the_numbers_in_their_names():
    np.save("part10.npy", FIELD.values[5:])
    np.save("part2.npy", FIELD.values[:5])
    assert_array_equal(osn.read_snapshots("part*.npy"), FIELD)


def test_a_name_with_brackets_is_no_pattern():
    FIELD.to_netcdf("u[1].nc")
    assert_array_equal(osn.read_snapshots("u[1].nc"), FIELD)


def test_an_overlap_counts_once_and_a_contradiction_is_named():
    assert_array_equal(osn.read_snapshots(saved(FIELD[:8], FIELD[6:], FIELD)), FIELD)
    with pytest.warns(UserWarning, match="u1.nc contradicts earlier files at 2 of"):
        field = osn.read_snapshots(saved(FIELD[:8], FIELD[6:] + 1))
    assert_array_equal(field, np.r_[FIELD[:8], FIELD[8:] + 1])


def test_a_gap_between_files_stays_a_gap():
    with pytest.warns(UserWarning, match="2 of 12 times have no snapshot"):
        field = osn.read_snapshots(saved(FIELD[:5], FIELD[7:]))
    assert_array_equal(field.isnull().all(["lat", "lon"]), np.isin(np.arange(12), [5, 6]))


def test_files_that_repeat_the_times_are_runs():
    with pytest.warns(UserWarning, match="taken as 2 runs"):
        field = osn.read_snapshots(saved(FIELD[:6], FIELD[6:], -FIELD[:6], -FIELD[6:]))
    assert field.attrs == {"units": "m/s", "member_dim": "run"}
    assert_array_equal(field, np.stack([FIELD, -FIELD], axis=1))


def test_files_of_different_levels_are_no_runs():
    files = saved(FIELD.assign_coords(level=500), (-FIELD).assign_coords(level=850))
    with pytest.warns(UserWarning, match="2 levels along 'level'"):
        assert "member_dim" not in osn.read_snapshots(files).attrs
    with pytest.warns(UserWarning, match="nothing matches.*u0.nc"):
        assert_array_equal(osn.read_snapshots(files, where="level=850"), -FIELD)


def test_flipped_and_transposed_grids_are_one_grid():
    later = FIELD[6:, ::-1].transpose("lon", "time", "lat")
    xr.testing.assert_identical(osn.read_snapshots(saved(FIELD[:6], later)), FIELD)


def test_times_of_an_unusual_calendar_are_counted_from_one_origin():
    def year(k):
        attrs = {"units": f"days since {2000 + k}-01-01", "calendar": "360_day"}
        return FIELD.assign_coords(time=("time", 30.0 * np.arange(12), attrs))

    files = saved(year(0), year(1))
    assert_array_equal(osn.read_snapshots(files).time, 30 * np.arange(24))
    assert len(osn.read_snapshots(files, where={"time": "2000-11/2001-02"})) == 4


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        (FIELD[6:, :2], "their grids"),
        (FIELD[6:].assign_coords(lon=FIELD.lon + 0.5), "at 'lon': 0.5 and 0.0"),
        (FIELD[6:].assign_attrs(units="knots"), "knots and m/s"),
        (FIELD[6:].rename("v"), "v and u"),
        (FIELD[6:].drop_vars("time"), "none and dates"),
    ],
)
def test_files_that_do_not_fit_are_named(later, cause):
    with pytest.raises(osn.InvalidInputError, match=f"u1.nc and u0.nc differ.*{cause}"):
        osn.read_snapshots(saved(FIELD[:6], later))


def test_stations_are_matched_by_name():
    TABLE.iloc[:6, :3].to_csv("a.csv")
    TABLE.iloc[6:, :0:-1].to_csv("b.csv")
    with pytest.warns(UserWarning, match="lack the stations 'A', 'D'"):
        field = osn.read_snapshots("*.csv")
    expected = TABLE.to_numpy(copy=True)
    expected[:6, 3] = expected[6:, 0] = np.nan
    assert_allclose(field, expected)


def test_a_file_per_station():
    for name in TABLE:
        TABLE[[name]].to_csv(f"{name}.csv")
    field = osn.read_snapshots("*.csv")
    assert list(field.station.values) == list("ABCD")
    assert_allclose(field, TABLE)


@pytest.mark.parametrize("given", [[], "none*.nc", ".", [3]])
def test_no_files_is_an_error(given):
    with pytest.raises(osn.InvalidInputError):
        osn.read_snapshots(given)


@pytest.mark.parametrize(("ending", "library"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_every_format_may_be_compressed(tmp_path, ending, library):
    FIELD[:, 0].to_netcdf("a.nc")
    TABLE.to_csv("a.csv")
    np.save("a.npy", TABLE.to_numpy())
    for name in ("a.nc", "a.csv", "a.npy"):
        packed = library.compress((tmp_path / name).read_bytes())
        (tmp_path / f"{name}.{ending}").write_bytes(packed)
        xr.testing.assert_identical(
            osn.read_snapshots(f"{name}.{ending}"), osn.read_snapshots(name)
        )
    (tmp_path / "cut").write_bytes(packed[:-20])
    with pytest.raises(osn.InvalidInputError, match="^cut .*truncated"):
        osn.read_snapshots("cut")


def test_the_size_limit_holds_for_compressed_and_for_several_files(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 10**6))
    with pytest.raises(osn.InvalidInputError, match="^a.csv.gz: its unpacked content.*max_bytes"):
        osn.read_snapshots("a.csv.gz", max_bytes=10**5)
    with pytest.raises(osn.InvalidInputError, match="up to u1.nc.*max_bytes"):
        osn.read_snapshots(saved(FIELD[:6], FIELD[6:]), max_bytes=1000)
