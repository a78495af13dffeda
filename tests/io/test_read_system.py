import gzip

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat
from scipy.linalg import solve_continuous_lyapunov

import optisense as osn
from optisense.systems.statespace import dense

MATRICES = {
    "A": np.array([[-300, 200, 0], [0, -250, 100], [0, 0, -400]], np.int16),
    "B": np.array([[1], [0], [2]], np.uint8),
    "C": np.array([[200, 0, 0], [0, 1, 1]], np.uint8),
    "E": np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]),
}
HEADER = "%%MatrixMarket matrix coordinate real general\n"


def assert_same(system):
    for name, matrix in MATRICES.items():
        assert getattr(system, name).dtype == float
        np.testing.assert_array_equal(dense(getattr(system, name)), matrix)


def test_integer_and_sparse_matrices_give_scipys_gramian_and_r_is_ignored(tmp_path):
    savemat(
        tmp_path / "m.mat",
        {"a": MATRICES["A"], "c": sparse.csc_array(MATRICES["C"] * 1.0), "R": 9.0, "E": []},
    )
    A, C = MATRICES["A"] * 1.0, MATRICES["C"] * 1.0
    design = osn.select(osn.read_system(tmp_path / "m.mat"), 2)
    np.testing.assert_allclose(
        design.information, solve_continuous_lyapunov(A.T, -C.T @ C), rtol=1e-9
    )


def test_archives_agree(tmp_path):
    savemat(tmp_path / "struct.mat", {"sys": MATRICES})
    np.savez(tmp_path / "m.npz", **{name.lower(): matrix for name, matrix in MATRICES.items()})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        for name, matrix in MATRICES.items():
            file.create_dataset(name, data=matrix.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(tmp_path / "new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("struct.mat", "m.npz", "new.mat"):
        assert_same(osn.read_system(tmp_path / name))


def test_options_and_the_files_interval(tmp_path):
    savemat(path := tmp_path / "m.mat", {"one": MATRICES | {"Ts": 0.5}, "two": {"A": -1.0}})
    with pytest.raises(osn.InvalidInputError, match=r"several systems \('one', 'two'\).*variable="):
        osn.read_system(path)
    system = osn.read_system(path, variable="one", horizon=4, candidates="states")
    assert (system.dt, system.horizon, system.C.tolist()) == (0.5, 4, np.eye(3).tolist())
    assert osn.read_system(path, variable="one", dt=0).dt is None


def test_a_mass_matrix_of_another_name_is_not_dropped_in_silence(tmp_path):
    np.savez(tmp_path / "m.npz", A=MATRICES["A"], M=MATRICES["E"])
    with pytest.warns(UserWarning, match="name it E"):
        osn.read_system(tmp_path / "m.npz")


@pytest.mark.parametrize(
    "pattern", ["{}.mtx", "rail_c60.{}", "a_model_{}.mtx", "{}_371.mm", "rail{}.mtx.gz"]
)
def test_matrix_market_files_find_their_siblings(tmp_path, pattern):
    for name, matrix in MATRICES.items():
        with (gzip.open if pattern.endswith("gz") else open)(
            tmp_path / pattern.format(name), "wb"
        ) as file:
            mmwrite(file, matrix * 1.0 if name in "BE" else sparse.coo_array(matrix.astype(int)))
    (tmp_path / "a_note.txt").write_text("no matrix")
    for path in (tmp_path, tmp_path / pattern.format("A"), tmp_path / pattern.format("C")):
        assert_same(osn.read_system(path))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_matrix_market_as_editors_and_fortran_save_it(tmp_path, encoding):
    text = "\n" + HEADER.upper() + "% Wärme\n\n 2 2 2\n1\t1  -1.5D+01 \n\n2 1 +.5"
    (tmp_path / "model.txt").write_text(text, encoding, newline="\r\n")
    assert dense(osn.read_system(tmp_path / "model.txt").A).tolist() == [[-15, 0], [0.5, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1 1 1\n1 1 1,5\n", "line 3"),
        (HEADER + "1 1 1\n1 1 1 5\n", "line 3"),
        (HEADER + "2 2 2\n1 1 1\n", "1 of 2 entries"),
        (HEADER + "2 2 1\n1 1 1\n2 2 1\n", "line 4"),
        (HEADER + "2 2 1\n3 1 1\n", "cannot be read"),
        (HEADER + "2 3 1\n1 1 1\n", "square"),
        (HEADER + "1 1 1\n1 1 nan\n", "NaN"),
        (HEADER + "99999999999 99999999999 0\n", "too large"),
        ("1 1 1\n", "first line"),
    ],
)
def test_bad_matrix_market_is_refused(tmp_path, text, message):
    (tmp_path / "A.mtx").write_text(text)
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.read_system(tmp_path)


def test_a_missing_or_doubtful_a_is_refused(tmp_path):
    np.savez(tmp_path / "m.npz", K=np.eye(2))
    for path, message in (
        (tmp_path / "m.npz", "no matrix A.*'K'"),
        (tmp_path, "no Matrix Market file"),
    ):
        with pytest.raises(osn.InvalidInputError, match=message):
            osn.read_system(path)
    for name in ("one_A.mtx", "two_A.mtx"):
        mmwrite(tmp_path / name, -np.eye(2))
    with pytest.raises(osn.InvalidInputError, match="several systems"):
        osn.read_system(tmp_path)
