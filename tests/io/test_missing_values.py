"""Missing and packed values in NetCDF and HDF5, against the netCDF4 library's own masking."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray

import optisense as osn

pytestmark = pytest.mark.filterwarnings("error::xarray.SerializationWarning")

FORMATS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"]
STORED = np.array([[-128, -100, -2, -1], [0, 1, 50, 127], [3, 4, 5, 6]])
PACKED = {"scale_factor": np.float32(0.5), "add_offset": np.float32(10)}
RULES = [
    {},
    {"valid_range": [-2, 50]},
    {"valid_min": 0},
    {"valid_max": 4},
    {"valid_range": [1, 50], "valid_min": 5},
    {"missing_value": [-100, 50]},
    {"_FillValue": -1, "missing_value": 3, "valid_max": 50},
]


def write(path, stored, attrs, form="NETCDF4"):
    """A field with one more time, which is never written."""
    attrs = dict(attrs)
    fill = attrs.pop("_FillValue", None)
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", len(stored) + 1)
        file.createDimension("x", stored.shape[1])
        variable = file.createVariable("u", stored.dtype, ("time", "x"), fill_value=fill)
        variable.setncatts(attrs)
        variable.set_auto_maskandscale(False)
        variable[: len(stored)] = stored
    return path


def by_netcdf4(path):
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file["u"][:].astype(float), np.nan)


@pytest.mark.parametrize("packing", [{}, PACKED])
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "f4", "f8"])
def test_the_mask_is_that_of_netcdf4(tmp_path, dtype, form, packing):
    for k, rules in enumerate(RULES):
        attrs = {key: np.array(value, dtype) for key, value in rules.items()} | packing
        path = write(tmp_path / f"{k}.nc", STORED.astype(dtype), attrs, form)
        np.testing.assert_array_equal(osn.read_snapshots(path), expected := by_netcdf4(path))
        with h5py.File(tmp_path / f"{k}.h5", "w") as file:
            file.create_dataset("u", data=STORED.astype(f">{dtype}")).attrs.update(attrs)
        np.testing.assert_array_equal(osn.read_snapshots(tmp_path / f"{k}.h5"), expected[:-1])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("dtype", ["i1", "i2"])
def test_unsigned_data_has_unsigned_limits(tmp_path, dtype, form):
    attrs = {"_FillValue": -1, "valid_range": np.array([1, -100], dtype), "_Unsigned": "true"}
    path = write(tmp_path / "a.nc", STORED.astype(dtype), attrs | PACKED, form)
    np.testing.assert_array_equal(field := osn.read_snapshots(path), by_netcdf4(path))
    assert field.max() == 10 + 0.5 * (256 ** np.dtype(dtype).itemsize - 100)


@pytest.mark.parametrize("dtype", ["u2", "u4", "i8", "u8"])
def test_every_type_has_a_default_fill(tmp_path, dtype):
    path = write(tmp_path / "a.nc", np.abs(STORED).astype(dtype), {})
    np.testing.assert_array_equal(osn.read_snapshots(path), by_netcdf4(path))


def test_bytes_have_no_default_fill(tmp_path):
    assert osn.read_snapshots(write(tmp_path / "a.nc", STORED.astype("u1"), {})).notnull().all()


def test_the_default_fill_of_unsigned_data_is_that_of_its_stored_type(tmp_path):
    path = write(tmp_path / "a.nc", STORED.astype("i2"), {"_Unsigned": "true"})
    np.testing.assert_array_equal(osn.read_snapshots(path), [*STORED.astype("u2"), [np.nan] * 4])


@pytest.mark.parametrize("limits", [[8.9, 35.1], [9, 35]])
def test_a_range_in_unpacked_units(tmp_path, limits):
    path = write(
        tmp_path / "a.nc", STORED.astype("i2"), PACKED | {"valid_range": np.float32(limits)}
    )
    with pytest.warns(UserWarning, match="taken as unpacked"):
        field = osn.read_snapshots(path)[:-1]
    np.testing.assert_array_equal(field.isnull(), (STORED < -2) | (STORED > 50))


@pytest.mark.parametrize("mark", [-999.9, "-999.9"])
def test_a_mark_of_another_type(tmp_path, mark):
    path = write(tmp_path / "a.nc", np.float32([[1, -999.9], [2, 3]]), {"missing_value": mark})
    np.testing.assert_array_equal(osn.read_snapshots(path)[:-1], [[1, np.nan], [2, 3]])


@pytest.mark.parametrize("limits", [[1.0, 2, 3], "wide", [5.0, 1]])
def test_a_senseless_range_is_refused(tmp_path, limits):
    with pytest.raises(osn.InvalidInputError, match=r"valid.range of 'u'"):
        osn.read_snapshots(write(tmp_path / "a.nc", 1.0 * STORED, {"valid_range": limits}))


def test_gaps_survive_being_saved_again(tmp_path):
    path = write(tmp_path / "a.nc", STORED.astype("i2"), PACKED | {"valid_min": np.int16(0)})
    osn.read_snapshots(path).to_netcdf(tmp_path / "b.nc")
    np.testing.assert_array_equal(by_netcdf4(tmp_path / "b.nc"), by_netcdf4(path))


def test_a_matrix_with_a_missing_entry_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=[[-1.0, -999], [0, -1]]).attrs["_FillValue"] = -999.0
    with pytest.raises(osn.InvalidInputError, match=r"A contains NaN at \[0, 1\]"):
        osn.read_system(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("attrs", "first"),
    [
        ({"units": "days since 2000-01-01"}, 730_000),
        ({"units": "days since 1-1-1 00:00:0.0"}, np.datetime64("1999-09-02")),
        ({"units": "days since 0001-01-01", "calendar": "360_day"}, 730_000),
    ],
)
def test_times_are_dates_where_numpy_can_hold_them(tmp_path, attrs, first):
    times = ("time", 730_000 + np.arange(3.0), attrs)
    xarray.Dataset({"u": (("time", "x"), STORED)}, {"time": times}).to_netcdf(tmp_path / "a.nc")
    assert osn.read_snapshots(tmp_path / "a.nc").time.values[0] == first


@pytest.mark.parametrize(
    ("dtype", "attrs"), [("f4", {}), ("i2", PACKED), ("i2", {"_FillValue": 9, "valid_min": 0})]
)
def test_a_field_that_xarray_opened_gets_a_warning(tmp_path, dtype, attrs, recwarn):
    path = write(tmp_path / "a.nc", STORED.astype(dtype), attrs)
    osn.PODROM(osn.read_snapshots(path), 1)
    assert not any("xarray keeps" in str(warning.message) for warning in recwarn)
    with pytest.warns(UserWarning, match="xarray keeps"):
        osn.PODROM(xarray.load_dataset(path), 1)
