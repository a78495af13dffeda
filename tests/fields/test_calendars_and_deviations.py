import json

import numpy as np
import pytest
import xarray as xr

import optisense as osn
from optisense.cli import main


def monthly(calendar, year_length):
    """Twelve years of a cycle and a trend, with times as a climate model's file has them."""
    years, rng = (np.arange(144) + 0.5) / 12, np.random.default_rng(0)
    signal = 5 * np.sin(2 * np.pi * years) + 0.5 * years
    values = signal[:, None] * np.arange(1, 7) + 0.01 * rng.normal(size=(144, 6))
    attrs = {"units": "days since 1860-01-01", "calendar": calendar}
    coords = {"time": ("time", year_length * years, attrs), "x": np.arange(6.0)}
    return xr.DataArray(values, coords, ("time", "x"), "tas")


@pytest.mark.parametrize(("calendar", "year_length"), [("360_day", 360), ("noleap", 365)])
def test_cycle_and_trend_follow_a_model_calendar(calendar, year_length):
    snapshots = monthly(calendar, year_length)
    field = osn.GaussianField.fit(snapshots[:120], seasonal=True, trend=True)
    assert field.expected(snapshots.time[120:]) == pytest.approx(snapshots.values[120:], abs=0.06)


def test_a_model_calendar_goes_from_file_to_new_maps(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    snapshots = monthly("360_day", 360)
    snapshots[:120].to_netcdf("past.nc")
    snapshots[120:].to_netcdf("new.nc")
    assert (
        main(
            [
                "map",
                "past.nc",
                "-n",
                "1",
                "--seasonal",
                "--trend",
                "--folds",
                "2",
                "--save",
                "m.osn",
                "--json",
            ]
        )
        == 0
    )
    assert "1860-01-16" in json.dumps(json.loads(capsys.readouterr().out)["folds"])
    for output in "maps.nc", "maps.csv":
        assert main(["reconstruct", "m.osn", "new.nc", "-o", output]) == 0
    with xr.open_dataset("maps.nc") as maps:
        assert maps.tas.values == pytest.approx(snapshots.values[120:], abs=0.1)
        assert str(maps.time.values[0]) == "1870-01-16 00:00:00"


def test_the_deviation_at_a_sensor_is_that_of_its_error():
    rng, x = np.random.default_rng(0), np.linspace(0, 1e6, 12)
    kernel = np.exp(-np.abs(x[:, None] - x) / 5e5)
    values = rng.multivariate_normal(np.zeros(12), kernel, 4000)
    field, sensors = osn.GaussianField.fit(values[:2000], positions=x), [1, 6, 10]
    maps, deviations = field.reconstruct(sensors, values[2000:, sensors])
    errors = np.sqrt(np.mean((maps - values[2000:]) ** 2, axis=0))
    assert deviations[0] == pytest.approx(errors, rel=0.15)


def test_a_field_has_no_times_to_be_read_at():
    field = osn.GaussianField(osn.Matern(0.5), np.linspace(0, 1, 5))
    for criterion in osn.PosteriorVariance(), osn.EOptimality():
        with pytest.raises(osn.InvalidInputError, match="times="):
            osn.select(field, 2, sensors=osn.PointSensors(times=[0, 1]), criterion=criterion)
