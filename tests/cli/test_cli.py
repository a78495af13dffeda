import json
import subprocess
import sys
from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr

import optisense as osn
from optisense.cli import main
from optisense.cli.options import SELECTORS


@pytest.fixture
def dataset():
    values = np.random.default_rng(0).standard_normal((20, 3, 4))
    return xr.Dataset(
        {"u": (("time", "y", "x"), values)}, {"x": [0.0, 2, 4, 6], "time": np.arange(20.0)}
    )


@pytest.fixture
def run(tmp_path, capsys):
    def run(source, *options):
        if isinstance(source, xr.Dataset):
            source.to_netcdf(tmp_path / "field.nc")
            source = tmp_path / "field.nc"
        status = main(["select", str(source), "-n", "3", "--rank", "3", *map(str, options)])
        return status, *capsys.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def assert_refused(result, message):
    status, out, err = result
    assert status and not out
    assert err.startswith("optisense: error: ") and err.count("\n") == 1
    assert message in err


@pytest.mark.parametrize("name", ["ostia_monthly.nc", "A1B_north_america.nc"])
def test_a_real_file_gives_the_librarys_design(run, name):
    path = Path(iris_sample_data.path) / name
    status, out, err = run(path, "--json")
    with xr.open_dataset(path) as data:
        design = osn.select(osn.PODROM(data, 3), 3)
    record = strict(out)
    assert (status, err, record["axes"]) == (0, "", ["latitude", "longitude"])
    for key in ("indices", "positions", "value", "bound", "efficiency"):
        np.testing.assert_allclose(record[key], getattr(design, key))


@pytest.mark.parametrize("selector", sorted(set(SELECTORS) - {"sdp"}))
def test_selector_and_criterion_are_passed_on(run, dataset, selector):
    design = osn.select(
        osn.PODROM(dataset, 3), 3, criterion=osn.AOptimality(), selector=SELECTORS[selector]()
    )
    record = strict(run(dataset, "--json", "--criterion", "a", "--selector", selector)[1])
    assert (record["selector"], record["value"]) == (design.selector, pytest.approx(design.value))


def test_summary_picture_and_warning(run, dataset, tmp_path):
    dataset.u[3, 1, 1] = 9.969209968386869e36
    status, out, err = run(dataset, "--plot", tmp_path / "out.png")
    assert status == 0 and "u: 3 of 12 cells" in out
    assert err.startswith("optisense: warning: filled 1 missing value ") and err.count("\n") == 1
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_singular_design_is_null_and_a_failure(run, dataset):
    status, out, err = run(
        xr.Dataset({"u": (("time", "x"), np.c_[dataset.u[:, 0], np.ones((20, 200))])}),
        "--json",
        "--selector",
        "random",
        "-n",
        1,
    )
    assert status == 1 and strict(out)["value"] is None and "singular" in err


def test_ambiguity_names_the_option_that_settles_it(run, dataset):
    expected = strict(run(dataset, "--json")[1])["indices"]
    for changed, flag, value in [
        (dataset.assign(v=dataset.u**2), "--variable", "u"),
        (dataset.rename(time="k"), "--time-dim", "k"),
    ]:
        assert_refused(run(changed), flag)
        assert strict(run(changed, "--json", flag, value)[1])["indices"] == expected


def test_helper_variables_are_no_fields(run, dataset):
    lat, lon = np.meshgrid([1.0, 2, 3], [5.0, 6, 7, 8], indexing="ij")
    dataset.time.attrs["bounds"] = "edges"
    extra = {"edges": (("time", "two"), np.ones((20, 2))), "crs": 0, "depth": (("y", "x"), lat)}
    record = strict(
        run(dataset.assign(**extra, lat=(("y", "x"), lat), lon=(("y", "x"), lon)), "--json")[1]
    )
    assert record["positions"] == np.c_[lat.ravel(), lon.ravel()][record["indices"]].tolist()


@pytest.mark.parametrize(
    "form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"]
)
def test_each_format_is_read_whole_or_refused(run, dataset, tmp_path, form):
    path = tmp_path / "saved.nc"
    dataset.attrs["history"] = "a header much longer than the data " * 150
    dataset.to_netcdf(path, format=form, engine="netcdf4")
    assert strict(run(path, "--json")[1])["value"] == pytest.approx(
        osn.select(osn.PODROM(dataset, 3), 3).value
    )
    dataset.pad(x=50, mode="edge").to_netcdf(path, format=form, engine="netcdf4")
    whole = path.read_bytes()
    for size in (9, 100, len(whole) // 2, len(whole) - 8):
        path.write_bytes(whole[:size])
        assert_refused(run(path), "truncated")


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "does not exist"), (b"", "is empty"), (b"a,b\n1,2\n", "not a NetCDF file")],
)
def test_other_files_are_refused(run, tmp_path, content, message):
    if content is not None:
        (tmp_path / "x.nc").write_bytes(content)
    assert_refused(run(tmp_path / "x.nc"), message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-n", 13], "from 1 to 12"),
        (["-n", 2.5], "invalid int"),
        (["--rank", 50], "from 1 to 12"),
        (["--variable", "w"], "the fields are: 'u'"),
        (["--criterion", "Z"], "invalid choice"),
        (["--plot", "out.xyz"], "no picture format"),
    ],
)
def test_bad_options_get_one_line(run, dataset, options, message):
    assert_refused(run(dataset, *options), message)


def test_the_module_runs_as_a_program():
    done = subprocess.run(
        [sys.executable, "-m", "optisense", "--version"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, f"optisense {osn.__version__}\n")
