"""Models that release 0.1.0 saved from made-up data, with the results that it gave for them.

The samples stand for users' files. If a test here fails, mend the code, and never write them anew.
A class that a pickle names has to stay importable from its old module.
"""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import optisense as osn
from optisense.cli import main
from optisense.io.results.map_model import MapModel, load_model, save_model

DATA = Path(__file__).parents[1] / "data"
MAPS = [
    "grid",  # masked, on the globe, in single precision, with a season and a trend
    "stations",  # a table with gaps, and a station that is left out
    "names",  # stations without positions, localised by their correlation
    "runs",  # two runs at numeric times, with a constant cell and one without readings
]
PICKLES = [
    f"{prior}-{data}" for prior in ("field", "modes") for data in ("array", "table", "xarray")
]


def sample(name, ending=".osn"):
    return str(DATA / "maps" / f"version-1-{name}{ending}")


def manifest(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("optisense.json"))


def keys(value):
    """The keys at every depth, without the values."""
    return {key: keys(item) for key, item in value.items()} if isinstance(value, dict) else None


@pytest.mark.parametrize("name", MAPS)
def test_a_map_model_of_version_1_gives_the_same_maps(name, tmp_path):
    output = str(tmp_path / "maps.csv")
    assert main(["reconstruct", sample(name), sample(name, "-readings.csv"), "-o", output]) == 0
    expected = pd.read_csv(sample(name, "-maps.csv"))
    pd.testing.assert_frame_equal(pd.read_csv(output), expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("name", MAPS)
def test_a_map_model_is_written_as_it_was_read(name, tmp_path):
    save_model(load_model(sample(name)), tmp_path / "again.osn")
    # An array's name is the hash of its bytes, so this compares the arrays too.
    assert manifest(tmp_path / "again.osn") == manifest(sample(name))


def test_a_new_map_model_has_the_keys_of_version_1(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 4)), columns=list("abcd"))
    field = osn.GaussianField.fit(table)
    save_model(MapModel(field, osn.select(field, 2)), tmp_path / "new.osn")
    new, old = manifest(tmp_path / "new.osn"), manifest(sample("names"))
    for record in new, old:
        record["content"]["design"]["provenance"]["versions"] = {}  # of whatever is installed
    assert (new["format"], new["version"]) == ("optisense-map", 1)
    assert keys(new) == keys(old)


def test_a_map_model_of_version_1_keeps_its_labels():
    grid, runs, stations = (load_model(sample(name)).field for name in ("grid", "runs", "stations"))
    mean = grid.record.to_xarray(grid.mean)
    assert (mean.name, mean.units, mean.dims) == ("sst", "K", ("lat", "lon"))
    assert mean.lat.units == "degrees_north" and mean.zone.values.tolist() == list("aabc")
    assert mean.lon[mean.coastal].values.tolist() == [0, 10]
    mean = runs.record.to_xarray(runs.mean)
    assert mean.built[2] == np.datetime64("1970-01-03") and mean.delay[2] == np.timedelta64(2, "s")
    assert (grid.left_out, stations.left_out, runs.record.members) == ((19,), ("Fir",), 2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", PICKLES)
def test_a_pickled_reconstructor_gives_the_same_predictions(name):
    path = DATA / "reconstructors" / f"0.1.0-{name}.pkl"
    model, expected = pickle.loads(path.read_bytes()), dict(np.load(path.with_suffix(".npz")))
    fields, deviations = model.predict(expected["readings"], return_std=True)
    np.testing.assert_allclose(fields, expected["fields"], rtol=1e-9)
    np.testing.assert_allclose(deviations, expected["deviations"], rtol=1e-9)

    # Labelled snapshots come in another order, which only the pickled labels can undo.
    snapshots = expected["snapshots"]
    if name.endswith("table"):
        snapshots = pd.DataFrame(snapshots, columns=model.feature_names_in_).iloc[:, ::-1]
    elif name.endswith("xarray"):
        coords = {"lat": [10.0, 20, 30, 40], "lon": [0.0, 10, 20, 30, 40]}
        snapshots = xr.DataArray(snapshots, coords, ("time", "lat", "lon"))[:, ::-1]
    assert model.score(snapshots) == pytest.approx(expected["score"], rel=1e-9)

    design = model.design_
    assert model.selected_sensors_.tolist() == design.indices.tolist() == list(expected["sensors"])
    assert (model.rank_, model.noise_variance_) == (expected["rank"], expected["noise_variance"])
    assert (design.value, len(design.positions)) == (expected["value"], model.n_sensors)
