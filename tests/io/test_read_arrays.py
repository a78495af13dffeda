import io
import zipfile

import h5py
import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import sparse
from scipy.io import savemat

import optisense as osn
from optisense.io.binary.arrays import open_arrays

FIELD = np.random.default_rng(0).normal(size=(7, 3, 4))


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[f"run/{name}"] = array


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if sparse.issparse(array):
                group = file.create_group(name)
                group.update(
                    data=array.data, ir=array.indices.astype("u8"), jc=array.indptr.astype("u8")
                )
                group.attrs["MATLAB_sparse"] = array.shape[0]
            else:
                file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.h5": save_hdf5,
    "v5.mat": lambda path, arrays: savemat(path, arrays, do_compression=True),
    "struct.mat": lambda path, arrays: savemat(path, {"run": arrays}),
    "v73.mat": save_v73,
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_field(tmp_path, name):
    path, x = tmp_path / name, np.arange(4) / 2
    SAVERS[name](path, {"u": np.moveaxis(FIELD, 0, -1), "t": np.arange(7.0), "x": x})
    field = osn.read_snapshots(path)
    np.testing.assert_array_equal(field, FIELD)
    np.testing.assert_array_equal(osn.PODROM(field, 2).positions[:4, 1], x)

    SAVERS[name](path, {"u": FIELD, "v": 2 * FIELD.T})
    with pytest.raises(osn.InvalidInputError, match="several variables.*variable="):
        osn.read_snapshots(path)
    np.testing.assert_array_equal(
        osn.read_snapshots(path, variable="v", time_dim="2"), 2 * FIELD.transpose(0, 2, 1)
    )
    with pytest.raises(osn.InvalidInputError, match="too large.*max_bytes="):
        osn.read_snapshots(path, variable="v", max_bytes=100)
    whole = path.read_bytes()
    for size in (10, 140, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:size])
        with pytest.raises(osn.InvalidInputError, match="truncated"):
            osn.read_snapshots(path, variable="v")


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_sparse_matlab_matrices_stay_sparse(tmp_path, name):
    matrix = sparse.csc_array(np.triu(FIELD[0]))
    SAVERS[name](tmp_path / name, {"A": matrix, "B": FIELD[1]})
    with open_arrays(tmp_path / name) as stored:
        assert list(stored) == ["A", "B"]
        np.testing.assert_array_equal(stored["A"].load().toarray(), matrix.toarray())


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}], [{}, {}]]))
    with pytest.raises(osn.InvalidInputError, match="pickled"):
        osn.read_snapshots(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("shape", "message"), [((10**6, 10**6), "too large"), ((10**4, 10**4), "header promises")]
)
def test_a_header_is_checked_before_memory_is_taken(tmp_path, shape, message):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("u.npy", header.getvalue())
    for name in ("a.npy", "a.npz"):
        with pytest.raises(osn.InvalidInputError, match=message):
            osn.read_snapshots(tmp_path / name)


@pytest.mark.parametrize("name", ["a.h5", "a.nc"])
def test_a_huge_unwritten_dataset_is_refused(tmp_path, name):
    with h5py.File(tmp_path / name, "w") as file:
        file.create_dataset("u", (10**6, 10**5), "f4", chunks=(100, 100), compression="gzip")
    with pytest.raises(osn.InvalidInputError, match="too large"):
        osn.read_snapshots(tmp_path / name)


def test_packed_hdf5_is_unpacked(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"] = np.array([[2, -1], [4, 6]], "i2")
        file["u"].attrs.update(_FillValue=np.int16(-1), scale_factor=0.5)
    np.testing.assert_array_equal(osn.read_snapshots(tmp_path / "a.h5"), [[1, np.nan], [2, 3]])


def test_netcdf_groups_and_an_unlabelled_time(tmp_path):
    path = tmp_path / "a.nc"
    xarray.Dataset({"u": (("a", "b", "run"), np.moveaxis(FIELD, 0, -1))}).to_netcdf(
        path, group="model"
    )
    with pytest.raises(osn.InvalidInputError, match="time_dim="):
        osn.read_snapshots(path)
    field = osn.read_snapshots(path, time_dim="run")
    np.testing.assert_allclose(
        osn.PODROM(field, 2).singular_values, osn.PODROM(FIELD, 2).singular_values
    )


@pytest.mark.parametrize("name", ["ostia_monthly.nc", "A1B_north_america.nc"])
def test_real_fields_equal_what_xarray_reads(name):
    field = osn.read_snapshots(path := f"{iris_sample_data.path}/{name}")
    with xarray.open_dataset(path, decode_times=False) as dataset:
        np.testing.assert_array_equal(field, dataset[field.name])


def test_station_names_reach_the_design_and_its_picture(tmp_path):
    names = [f"${k}_$" for k in range(12)]
    frame = pd.DataFrame(FIELD.reshape(7, 12).copy(), columns=names)
    frame[names[0]] = np.nan
    places = pd.DataFrame({"name": names, "lon": np.arange(12.0), "lat": 40 + FIELD[0].ravel()})
    np.save(tmp_path / "a.npy", frame)
    field = osn.read_snapshots(tmp_path / "a.npy", stations=places)
    system = osn.PODROM(field, 3)
    with pytest.warns(UserWarning, match="stations are left out"):
        fitted = osn.SparseReconstructor(2).fit(field)
    for design in fitted.design_, osn.select(osn.PODROM(frame, 3), 2), osn.select(system, 2):
        assert design.names == tuple(names[k] for k in design.indices)
    ax = design.plot()
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == "longitude" and ax.texts[0].get_text() == design.names[0]
    some = osn.Problem(system, osn.PointSensors(system.positions[[4, 2]]), n_sensors=1)
    assert some.evaluate([1]).names == (names[3],)


def test_point_sensors_take_names():
    system = osn.Regression(FIELD[0].T)
    assert osn.Problem(system, osn.PointSensors(names=list("abcd"))).evaluate([3, 0, 1]).names == (
        "d",
        "a",
        "b",
    )
    with pytest.raises(osn.InvalidInputError, match="names has 2 entries"):
        osn.select(system, 3, sensors=osn.PointSensors(names=["a", "b"]))
