"""`where=`, `missing=`, and axes that are neither time nor space."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import optisense as osn
from optisense.data.codes import suspected_codes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MONTHS = pd.date_range("2000-01-01", periods=36, freq="MS")
VOLUME = xr.DataArray(
    15 + np.random.default_rng(0).normal(size=(36, 3, 2, 4)),
    {"time": MONTHS, "plev": [200, 500, 850], "lat": [51.0, 50.0], "lon": [0.0, 10, 180, 350]},
    name="u",
)
FLAT = VOLUME.isel(plev=0, drop=True)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(field, **options):
    field.to_netcdf("a.nc")
    return osn.read_snapshots("a.nc", **options)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"plev": 500}, VOLUME[:, 1]),
        ("level=500", VOLUME[:, 1]),
        ("plev=200,850", VOLUME[:, ::2]),
        (["plev=200", "plev=850"], VOLUME[:, ::2]),
        ({"level": slice(850, 500)}, VOLUME[:, 1:]),
        (["level=500", "time=2001/2002-03"], VOLUME[12:27, 1]),
        ({"level": 500, "time": 2001}, VOLUME[12:24, 1]),
        ({"level": 500, "time": slice(None, MONTHS[4])}, VOLUME[:5, 1]),
        ({"level": 500, "time": "2002/"}, VOLUME[24:, 1]),
        ({"level": 500, "longitude": "-20/10"}, VOLUME[:, 1, :, [0, 1, 3]]),
    ],
)
def test_where_picks_a_part(where, expected):
    xr.testing.assert_equal(read(VOLUME, where=where), expected)


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("level=300", "200, 500, 850"),
        ("level=200,300", "no plev is '300'"),
        ("level=high", "needs numbers"),
        ("time=1990/1995", "from 2000-01-01"),
        ("time=spring", "not a date"),
        ("member=1", "'time', 'plev'"),
        ("level", "where must be"),
    ],
)
def test_a_part_that_is_not_there_is_an_error(where, cause):
    with pytest.raises(osn.InvalidInputError, match=cause):
        read(VOLUME, where=where)


def test_the_size_limit_is_on_the_part():
    assert read(VOLUME, where="level=500", max_bytes=4 * VOLUME.size).shape == FLAT.shape


def test_where_picks_periods_and_stations_of_a_table():
    table = pd.DataFrame(FLAT.values[:, 0], MONTHS.rename("date"), list("ABCD"))
    table.to_csv("a.csv")
    field = osn.read_snapshots("a.csv", where=["date=2001/2001", "station=B,D"])
    assert_allclose(field, table.loc["2001", ["B", "D"]])


def test_levels_are_taken_for_space_with_one_warning():
    with pytest.warns(UserWarning, match="3 levels along 'plev'.*where={'plev': 200}"):
        field = read(VOLUME)
    assert len(osn.PODROM(field, rank=2).C) == 24
    with pytest.warns(UserWarning, match="3 levels along 'plev'"):
        assert len(osn.PODROM(VOLUME, rank=2).C) == 24


def test_a_mast_and_components_draw_no_warning():
    assert len(osn.PODROM(read(VOLUME[:, :, 0, 0]), rank=2).C) == 3
    assert len(osn.PODROM(VOLUME, rank=2, component_dim="plev").positions) == 8


@pytest.mark.parametrize("name", ["number", "member_id", "realization", "ens"])
def test_members_are_marked(name):
    field = read(VOLUME.rename(plev=name))
    assert field.attrs["member_dim"] == name
    with pytest.warns(UserWarning, match=f"3 members along '{name}'.*GaussianField.fit"):
        osn.PODROM(field, rank=2)


def test_versions_are_merged_only_if_they_complete_each_other():
    final = FLAT.time < MONTHS[30]
    versions = xr.concat([FLAT.where(final), FLAT.where(~final)], pd.Index([1, 5], name="expver"))
    with pytest.warns(UserWarning, match=r"merge them with where={'expver': \[1, 5\]}"):
        assert read(versions).ndim == 4
    xr.testing.assert_identical(read(versions, where="expver=1,5"), FLAT)
    versions[:, 20:].to_netcdf("late.nc")
    FLAT[:20].to_netcdf("early.nc")
    xr.testing.assert_identical(osn.read_snapshots(["early.nc", "late.nc"]), FLAT)
    with pytest.warns(UserWarning, match="2 versions along 'expver' are taken for space"):
        assert read(versions.fillna(15), where="expver=1,5").ndim == 4


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("code", [-7999, -99.9, -99, 999.9, 9999, -32768, 1e20, -1234.5])
def test_a_code_is_named_and_missing_removes_it(code, dtype):
    field = FLAT.astype(dtype)
    field[[3, 4, 20], 0, 1] = code
    with pytest.warns(UserWarning, match=r"occurs 3 times.*missing=\[") as caught:
        osn.PODROM(read(field), rank=1)
    assert len(caught) == 1
    named = str(caught[0].message).split("[")[1].split("]")[0]
    assert float(named) == code
    for missing in (code, [named, "NA"]):
        assert_array_equal(read(field, missing=missing), field.where(field != field[3, 0, 1]))
    with pytest.warns(UserWarning, match="occurs 3 times"):
        osn.PODROM(field.values, rank=1)


def test_codes_are_found_among_others_and_on_most_of_a_large_map():
    values = np.random.default_rng(1).normal(15, 5, (100, 500))
    values[:, :400], values[:2, 400], values[:3, 401], values[0, 402] = -999, 9999, -99.9, -5000
    assert suspected_codes(values) == {"-999": 40000, "-99.9": 3, "9999": 2}
    assert suspected_codes(np.ma.masked_less(values, -50)) == {"9999": 2}


@pytest.mark.parametrize("seed", range(5))
def test_rain_and_pollution_have_no_codes(seed):
    rng = np.random.default_rng(seed)
    rain = rng.gamma(0.3, 12, (2000, 30)).round(1) * (rng.random((2000, 30)) < 0.4)
    assert suspected_codes(rain) == {}
    assert suspected_codes(rng.lognormal(3, 0.7, (400, 30)).round()) == {}
    assert suspected_codes(rng.integers(2, size=(50, 50))) == {}


@pytest.mark.parametrize("missing", [True, [None], object()])
def test_missing_must_be_numbers_or_texts(missing):
    with pytest.raises(osn.InvalidInputError, match="missing must be"):
        read(FLAT, missing=missing)
