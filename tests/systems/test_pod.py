from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_lyapunov

import optisense as osn
from optisense._sizes import SIZES
from optisense.linalg import svd


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def with_spectrum(rows, columns, values):
    U, V = (np.linalg.qr(noise(n, len(values), seed=n))[0] for n in (rows, columns))
    return U * values @ V.T, U


@given(
    st.integers(8, 30),
    st.integers(6, 40),
    st.integers(1, 5),
    st.integers(0, 99),
    st.sampled_from([0.2, 0.99]),
)
def test_the_model_is_the_papers(times, cells, rank, seed, limit):
    data = noise(times, cells, seed=seed).cumsum(axis=0) + 300
    system = osn.PODROM(data, rank, limit)
    U, s, Vt = np.linalg.svd((data - data.mean(axis=0)).T, full_matrices=False)
    signs = np.sign(np.sum(U[:, :rank] * system.C, axis=0))
    X = (signs * s[:rank])[:, None] * Vt[:rank]
    A = X[:, 1:] @ np.linalg.pinv(X[:, :-1])
    A *= min(1, limit / np.abs(np.linalg.eigvals(A)).max())
    residuals = X[:, 1:] - A @ X[:, :-1]
    assert_allclose(system.C, U[:, :rank] * signs, atol=1e-9)
    assert_allclose(system.A, A, atol=1e-9)
    assert_allclose(system.B @ system.B.T, residuals @ residuals.T / (times - 1), atol=1e-8)
    assert_allclose(system.singular_values, s[:rank])
    assert_allclose(system.mean, data.mean(axis=0))


@pytest.mark.parametrize("shape", [(5000, 40), (90, 120)])
@pytest.mark.parametrize("smallest", [1e-2, 1e-9])
@pytest.mark.parametrize("longest_direct", [2500, 10])
def test_every_svd_path_finds_the_known_triplets(monkeypatch, shape, smallest, longest_direct):
    monkeypatch.setattr(SIZES, "direct_svd_side", longest_direct)
    values = np.r_[np.geomspace(1, smallest, 4), smallest * np.linspace(0.7, 0.1, 20)]
    matrix, expected = with_spectrum(*shape, values)
    U, s, V = svd.truncated_svd(matrix, 4, seed=3)
    assert_allclose(s, values[:4], rtol=1e-6)
    assert_allclose(np.abs(U.T @ expected[:, :4]), np.eye(4), atol=1e-6)
    assert_allclose(matrix @ V, U * s, atol=1e-11)
    assert_array_equal(U, svd.truncated_svd(matrix, 4, seed=3)[0])


def test_masked_cells_count_in_the_numbering_and_are_never_chosen():
    data, land = noise(30, 5, 6), noise(5, 6, seed=1) > 0
    holed = np.where(land, np.nan, data)
    before = holed.copy()
    sea = np.flatnonzero(~land)
    compact = osn.select(osn.PODROM(data[:, ~land], 3), 4)
    for snapshots in (holed, np.ma.array(np.where(land, np.inf, data), mask=np.isnan(holed))):
        design = osn.select(osn.PODROM(snapshots, 3), 4)
        assert_array_equal(design.indices, sea[compact.indices])
        assert_array_equal(design.positions, np.transpose(np.unravel_index(design.indices, (5, 6))))
    assert_array_equal(holed, before)
    with pytest.raises(osn.InvalidInputError, match="is masked"):
        design.problem.evaluate(np.flatnonzero(land)[:1])


@pytest.mark.parametrize("selector", [osn.Auto(), osn.Greedy(), osn.Newton(), osn.GradientGreedy()])
def test_constant_cells_carry_no_information(selector):
    data = noise(30, 40)
    data[:, :20] = 271.35
    with pytest.warns(UserWarning, match="271.35 occurs 600 times"):
        system = osn.PODROM(data, 4)
    assert not system.C[:20].any()
    assert osn.select(system, 5, selector=selector).indices.min() >= 20


def test_gaps_are_interpolated_and_counted():
    data = noise(12, 5)
    data[0, 0], data[4:6, 2] = data[1, 0], np.linspace(data[3, 2], data[6, 2], 4)[1:3]
    gappy = data.copy()
    gappy[0, 0] = gappy[4:6, 2] = np.nan
    with pytest.warns(
        UserWarning, match="filled 3 missing values .* 2 of 5 cells by linear interpolation"
    ) as caught:
        system = osn.PODROM(gappy, 3)
    assert caught[0].filename == __file__
    assert_allclose(system.A, osn.PODROM(data, 3).A, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [4, 1000, 0, -1, 2.5, None])
def test_a_wrong_rank_is_told_the_range(dtype, rank):
    data = (noise(40, 3) @ noise(3, 50, seed=1) + 290).astype(dtype)
    with pytest.raises(osn.InvalidInputError, match="from 1 to 3,"):
        osn.PODROM(data, rank)


@pytest.mark.parametrize(
    ("snapshots", "options", "message"),
    [
        ([[1, 2], [3, np.inf]], {}, "infinity at time 1, cell 1"),
        (np.full((4, 3), np.nan), {}, "every value"),
        (np.full((7, 3), 0.1), {}, "do not change"),
        (np.arange(5), {}, r"\(time, \*space\)"),
        (np.ones((1, 5)), {}, "at least 2 times"),
        (noise(4, 3) * 1j, {}, "complex"),
        ([[1, 2], [3]], {}, "rectangular"),
        ([["a", "b"]], {}, "must hold numbers"),
        ("field.nc", {}, "not a path"),
        (noise(4, 3), {"positions": np.ones((2, 2))}, r"shaped \(3, dim\)"),
        (noise(4, 3), {"positions": [0, np.nan, 1]}, "cell 1 has readings but no finite position"),
        (noise(4, 3), {"max_radius": 0}, "max_radius"),
        (noise(4, 3), {"time_dim": "time"}, "time_dim"),
        (xr.DataArray(noise(4, 3), dims=("a", "b")), {}, "'a', 'b'; name it with time_dim="),
        (xr.DataArray(noise(4, 3), dims=("a", "b")), {"time_dim": "c"}, "no dimension 'c'"),
    ],
)
def test_bad_input_is_named(snapshots, options, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.PODROM(snapshots, 1, **options)


def test_time_is_found_wherever_it_is_and_put_in_order():
    data = noise(12, 3, 4)
    last = np.moveaxis(data, 0, -1)
    dates = np.arange("2000-01", "2001-01", dtype="datetime64[M]").astype("datetime64[ns]")
    calendar = xr.date_range("2000", periods=12, calendar="360_day", use_cftime=True)
    for snapshots, time_dim in [
        (last, -1),
        (xr.DataArray(data), None),
        (xr.DataArray(last, dims=("y", "x", "Time")), None),
        (xr.DataArray(last, dims=("y", "x", "k")), "k"),
        (xr.DataArray(last, {"k": calendar}, ("y", "x", "k")), None),
        (xr.DataArray(last[..., ::-1], {"k": dates[::-1]}, ("y", "x", "k")), None),
        (
            xr.Dataset(
                {"u": (("y", "x", "k"), last)},
                {"k": ("k", range(12), {"units": "days since 1-1-1"})},
            ),
            None,
        ),
    ]:
        assert_allclose(
            osn.PODROM(snapshots, 3, time_dim=time_dim).A, osn.PODROM(data, 3).A, atol=1e-12
        )


def test_skipped_times_are_reported():
    with pytest.warns(UserWarning, match="1 of 4 time steps are uneven"):
        osn.PODROM(xr.DataArray(noise(5, 3), {"time": [0, 1, 2, 5, 6]}, ("time", "x")), 2)


def test_coordinates_become_positions():
    data, (a, b) = noise(9, 3, 4), noise(2, 3, 4, seed=1)
    expected = np.c_[a.ravel(), b.ravel()]
    for first, second in [("nav_lat", "nav_lon"), ("xc", "yc"), ("p", "q")]:
        field = xr.DataArray(
            data, {first: (("j", "i"), a), second: (("i", "j"), b.T)}, ("time", "j", "i")
        )
        assert_array_equal(osn.PODROM(field, 2).positions, expected)
    coords = {
        "station": list("abcdefghijkl"),
        "lon": ("station", b.ravel()),
        "lat": ("station", a.ravel()),
    }
    assert_array_equal(
        osn.PODROM(xr.DataArray(data.reshape(9, 12), coords, ("time", "station")), 2).positions,
        expected,
    )
    data[:, 0, 0] = np.nan
    for positions in (expected, expected[1:], expected.reshape(3, 4, 2)):
        assert_array_equal(osn.PODROM(data, 2, positions=positions).positions, expected[1:])


def test_a_design_on_real_data_has_the_value_of_scipys_gramian():
    with xr.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc") as dataset:
        system = osn.PODROM(dataset, 10)
        design = osn.select(system, 10)
        rows = np.searchsorted(design.problem.candidates, design.indices)
        for (latitude, longitude), row in zip(design.positions, rows):
            series = dataset.surface_temperature.sel(latitude=latitude, longitude=longitude)
            assert system.mean[row] == pytest.approx(series.values.mean(dtype=float))
    gramian = solve_discrete_lyapunov(system.A.T, system.C[rows].T @ system.C[rows])
    assert system.C.shape == (5721, 10)
    assert design.value == pytest.approx(-np.linalg.slogdet(gramian)[1])


def test_a_horizon_admits_a_growing_field():
    system = osn.PODROM(np.outer(1.5 ** np.arange(10), [1, 2]), 1, np.inf, horizon=3)
    a = system.A.item()
    assert a > 1
    assert osn.select(system, 1).information.item() == pytest.approx(0.8 * (1 + a**2 + a**4))


def test_a_station_that_is_mostly_gaps_is_named():
    import pandas

    frame = pandas.DataFrame(np.random.default_rng(0).normal(size=(40, 4)), columns=list("ABCD"))
    frame.iloc[2:38, 2] = np.nan
    with pytest.warns(UserWarning) as caught:
        osn.PODROM(frame, 2)
    assert any("missing at 'C'," in str(warning.message) for warning in caught)
