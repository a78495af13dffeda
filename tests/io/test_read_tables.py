import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import optisense as osn
from optisense.io.tables.cells import number_of

CLEAN = """date,Zürich,Bern,Chur
2024-01-12,1.5,2.25,1003.5
2024-01-13,-2.5,,1013.25
2024-01-14,3.125,4,999
2024-01-15,0.5,1.75,1020.5
"""
NAMES = ["Zürich", "Bern", "Chur"]
DAYS = pd.date_range("2024-01-12", periods=4)
VALUES = np.array(
    [[1.5, 2.25, 1003.5], [-2.5, np.nan, 1013.25], [3.125, 4, 999], [0.5, 1.75, 1020.5]]
)
FRAME = pd.DataFrame(VALUES, DAYS.rename("date"), NAMES)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_clean(field):
    assert field.dims == ("time", "station")
    assert field.station.values.tolist() == NAMES
    np.testing.assert_array_equal(field.time, DAYS)
    np.testing.assert_array_equal(field, VALUES)


SAME = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "old line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1003,5", "1.003,5").replace("1013", "1\xa0013"),
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Wind, by station\nExported,2024-05-01\n\n"
    + CLEAN.replace("date", "DATE ")
    + ",,,\n\n",
    "comment as header": "# " + CLEAN,
    "units": CLEAN.replace("Chur\n", "Chur\n,°C,m/s,hPa\n"),
    "dashes for units": CLEAN.replace("Chur\n", "Chur\n,-,-,-\n"),
    "groups": ",North,,South\n" + CLEAN,
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "spellings": CLEAN.replace(",,", ",#N/A,").replace("-2.5", "−2.5").replace("999", "9.99E+02"),
    "newest first": FRAME[::-1].to_csv(),
    "unnamed index": FRAME.rename_axis(None).to_csv(),
    "two indexes": FRAME.reset_index().to_csv(),
    "a row per station": FRAME.T.to_csv(index_label="station"),
    "a row per reading": FRAME.reset_index()
    .melt("date", var_name="site")
    .dropna()
    .to_csv(index=False),
    "year, month, day": CLEAN.replace("date", "Year,Month,Day").replace("2024-01-", "2024,1,"),
    "spreadsheet days": FRAME.set_axis(range(45303, 45307)).to_csv(index_label="date"),
    "zones": FRAME.tz_localize("UTC").tz_convert("Etc/GMT-2").to_csv(),
    **{
        form: FRAME.to_csv(date_format=form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y %H:%M",
            "%Y%m%d",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%Y/%m/%d",
        )
    },
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_as_people_save_it_equals_the_clean_one(write, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_clean(osn.read_snapshots(write(SAME[name])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "cp1252.*encoding="),
        (CLEAN + "Total,1,2,3\n", "line 6 sums up"),
        (CLEAN.replace(",,", ",-9999,"), "-9999 .* missing"),
        (FRAME.assign(note="fine").to_csv(), "without numbers: 'note'"),
    ],
)
def test_what_is_assumed_or_left_out_is_said(write, content, message):
    with pytest.warns(UserWarning, match=message):
        assert_clean(osn.read_snapshots(write(content)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("3.125", "about 3"), "'about 3' on line 4, column 'Zürich'"),
        (CLEAN.replace("1.5", "inf"), "line 2"),
        (CLEAN.replace("3.125", "3,125"), "line 4 has 5 cells"),
        (CLEAN[:-9], "line 5 has 3 cells"),
        (CLEAN.replace("01-14", "02-30"), "line 4.* no date"),
        (CLEAN.replace("Chur", "Bern"), "'Bern' occurs more than once"),
        (CLEAN.replace("-2.5", '"-2.5'), "line 3.*quot"),
        (CLEAN.encode().replace(b"Chur", b"Ch\xfcr"), "other lines"),
        (CLEAN.split("\n")[0], "no rows"),
        ("about 1,2,3\n4,5,7\n2,8,9\n", "'about 1' on line 1"),
        ("station,x,y\nA,1,2\nB,3,5\n", "table of sites"),
        (bytes(range(256)), "no text table"),
    ],
)
def test_bad_tables_are_refused_with_the_place(write, content, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.read_snapshots(write(content))


@pytest.mark.parametrize(
    ("content", "option", "value", "check"),
    [
        (
            "date,a\n01/02/2024,1\n02/02/2024,2\n",
            "dayfirst",
            True,
            lambda f: f.time[0].dt.month == 2,
        ),
        (
            "date,a\n01/02/2024,1\n02/02/2024,2\n",
            "dayfirst",
            False,
            lambda f: f.time[0].dt.month == 1,
        ),
        ("t;a;b\n0;1,234;5\n1;2,500;6\n", "decimal", ",", lambda f: f[0, 0] == 1.234),
        ("t;a;b\n0;1.234;5\n1;2.500;6\n", "decimal", ",", lambda f: f[0, 0] == 1234),
        (
            "t,Москва\n0,1\n1,2\n".encode("cp1251"),
            "encoding",
            "cp1251",
            lambda f: f.station[0] == "Москва",
        ),
        ("run,a\n1,5\n2,3\n3,8\n4,1\n", "time_dim", "RUN", lambda f: f.shape == (4, 1)),
        ("run,a\n1,5\n2,3\n3,8\n4,1\n", "time_dim", "rows", lambda f: f.shape == (4, 2)),
        (
            "t,site,u,v\n0,A,1,2\n0,B,3,4\n1,A,5,6\n1,B,7,8\n",
            "variable",
            "V",
            lambda f: f[1, 0] == 6,
        ),
        (
            "t,a\n0,0\n1,2\n2,4\n2.5,5\n4,8\n",
            "uneven",
            "interpolate",
            lambda f: (f[:, 0] == [0, 2, 4, 6, 8]).all(),
        ),
        (
            "t,a\n0,0\n1,2\n2,4\n2.5,5\n4,8\n",
            "uneven",
            "ignore",
            lambda f: (f[:, 0] == [0, 2, 4, 5, 8]).all(),
        ),
        (
            "t,a\n0,0\n1,2\n1,4\n2,5\n",
            "uneven",
            "interpolate",
            lambda f: (f[:, 0] == [0, 3, 5]).all(),
        ),
    ],
)
def test_doubt_names_the_option_that_settles_it(write, content, option, value, check):
    with pytest.raises(osn.InvalidInputError, match=f"{option}="):
        osn.read_snapshots(write(content))
    assert check(osn.read_snapshots(write(content), **{option: value}))


@pytest.mark.parametrize("step", ["MS", "D", "10min", "YS"])
def test_missing_rows_of_a_regular_series_are_counted_gaps(write, step):
    full = pd.DataFrame(
        np.arange(80.0).reshape(40, 2), pd.date_range("2000", periods=40, freq=step), ["a", "b"]
    )
    gaps = [3, *range(20, 31)]
    with pytest.warns(UserWarning, match="12 of 40 times"):
        field = osn.read_snapshots(write(full.drop(full.index[gaps]).to_csv()))
    full.iloc[gaps] = np.nan
    np.testing.assert_array_equal(field, full)


def test_stations_may_be_numbers_or_look_like_times(write):
    field = osn.read_snapshots(write("date,1001,1002\n2024-01-01,1,2\n2024-01-02,3,1\n"))
    assert field.station.values.tolist() == ["1001", "1002"]
    field = osn.read_snapshots(
        write("date,T,HR\n2024-01-01,1,2.5\n2024-01-02,3,1\n2024-01-03,2,1\n")
    )
    assert field.station.values.tolist() == ["T", "HR"]


def test_date_and_clock_columns_add_up(write):
    field = osn.read_snapshots(
        write("Date,Time,a\n2024-01-01,23:00,1\n2024-01-01,24:00,2\n2024-01-02,01:00,4\n")
    )
    np.testing.assert_array_equal(
        field.time, pd.date_range("2024-01-01 23:00", periods=3, freq="h")
    )


def test_a_table_without_header_keeps_its_first_row(tmp_path):
    np.savetxt(tmp_path / "plain.txt", VALUES)
    np.testing.assert_array_equal(osn.read_snapshots(tmp_path / "plain.txt"), VALUES)


@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_are_read_back(value, marks):
    assert number_of(f"{value:,.4f}".translate(str.maketrans(",.", marks)), marks[1]) == float(
        f"{value:.4f}"
    )


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Notes on the campaign"])
    sheet = book.create_sheet("Wind")
    for row in (["Wind"], [], [None, "Date", *NAMES]):
        sheet.append(row)
    for day, row in zip(range(12, 16), VALUES.tolist()):
        sheet.append(
            [
                None,
                datetime.date(2024, 1, day),
                str(row[0]),
                None if np.isnan(row[1]) else row[1],
                row[2],
            ]
        )
    book.save(path)
    assert_clean(osn.read_snapshots(path))
    book.copy_worksheet(sheet)
    book.save(path)
    assert_clean(osn.read_snapshots(path, sheet="wind"))
    for options, message in (
        ({}, "sheet="),
        ({"sheet": "Rain"}, "no sheet"),
        ({"max_bytes": 999}, "max_bytes="),
    ):
        with pytest.raises(osn.InvalidInputError, match=message):
            osn.read_snapshots(path, **options)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(osn.InvalidInputError, match="truncated"):
        osn.read_snapshots(path)


def test_sites_have_normal_columns(write):
    sites = osn.read_sites(
        write(
            "Offer\n\nStation ID;Node;Lon;LAT;Cost (€);Noise "
            "SD\nNA;4;8,5;47;1.200,50;0,5\n007;2;7;46;0;2\n"
        )
    )
    assert sites.to_dict("list") == {
        "name": ["NA", "007"],
        "index": [4, 2],
        "longitude": [8.5, 7],
        "latitude": [47, 46],
        "price": [1200.5, 0],
        "noise_variance": [0.25, 4],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,noise\n1,2\n", "noise_variance or noise_std"),
        ("x,price\n1,2\n2,-1\n", "line 3.*negative"),
        ("x,price\n1,2\n2,\n", "line 3.*missing"),
        ("name,x\nA,1\na,2\n", "repeats line 2"),
        ("lon,lat\n47,100\n", "no latitude"),
        ("lon,price\n47,100\n", "none for latitude"),
        ("a,b\n1,2\n", "no column is known"),
    ],
)
def test_bad_sites_are_refused(write, content, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        osn.read_sites(write(content))


def test_stations_are_matched_by_name(write):
    data, places = (
        write(CLEAN),
        "id,name,lat,lon\n1,CHUR,46.8,9.5\n2,zürich,47.4,8.5\n3,Bern,46.9,7.4\n",
    )
    for stations in (write(places, "places.csv"), pd.read_csv(write(places, "places.csv"))):
        field = osn.read_snapshots(data, stations=stations)
        assert_clean(field)
        assert field.longitude.values.tolist() == [8.5, 7.4, 9.5]
    with pytest.raises(osn.InvalidInputError, match="for 'Bern', while 'Berne'"):
        osn.read_snapshots(data, stations=write(places.replace("Bern", "Berne"), "places.csv"))
    with pytest.warns(UserWarning, match="also lists 'Sion'"):
        osn.read_snapshots(data, stations=write(places + "4,Sion,46.2,7.4\n", "places.csv"))


def test_a_last_site_called_max_is_no_total(write):
    assert osn.read_sites(write("name,x\nAnna,1\nMax,2\n")).name.tolist() == ["Anna", "Max"]
