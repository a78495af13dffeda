"""Tables as loggers and agencies write them. The layouts are theirs, the numbers made up."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import optisense as osn
from optisense.io.fields.series import table_field

NAN = np.nan
TOA5 = """\
"TOA5","Plot","CR1000","4711","CR1000.Std.32","CPU:soil.CR1","815","Hourly"
"TIMESTAMP","RECORD","BattV_Min","PTemp_C_Avg","T(1)","T(2)","VWC"
"TS","RN","Volts","Deg C","Deg C","Deg C","m^3/m^3"
"","","Min","Avg","Avg","Avg","Smp"
"2024-06-01 00:00:00",7,12.6,20.1,15.5,14,0.3
"2024-06-01 01:00:00",8,12.5,20.4,"NAN",13,0.2
"2024-06-01 02:00:00",0,12.5,20.2,16.5,12,0.4
"""
RDB = """\
# Two gauges, each with its own header
agency_cd|site_no|datetime|tz_cd|7_00060|7_00060_cd
5s|15s|20d|6s|14n|10s
USGS|01000100|2024-11-03 01:00|EDT|50|A
USGS|01000100|2024-11-03 01:00|EST|Ice|P
USGS|01000100|2024-11-03 02:00|EST|52|A:e
#
agency_cd|site_no|datetime|tz_cd|31_00065|31_00065_cd|32_00060|32_00060_cd
5s|15s|20d|6s|14n|10s|14n|10s
USGS|05000200|2024-11-03 01:00|CDT|3.1|A|70|A
USGS|05000200|2024-11-03 01:00|CST|3.2|A|71|A
""".replace("|", "\t")
AQS = """\
State Code,County Code,Site Num,Parameter Code,POC,Latitude,Longitude,Parameter Name,\
Date Local,Time Local,Date GMT,Time GMT,Sample Measurement,Units of Measure,MDL,Date of Last Change
01,003,0010,44201,1,30.5,-87.9,Ozone,2024-01-01,17:00,2024-01-01,23:00,30,ppb,5,2024-05-01
01,003,0010,44201,2,30.5,-87.9,Ozone,2024-01-01,17:00,2024-01-01,23:00,34,ppb,5,2024-05-01
01,003,0010,44201,1,30.5,-87.9,Ozone,2024-01-01,18:00,2024-01-02,00:00,31,ppb,5,2024-05-01
01,003,0010,44201,2,30.5,-87.9,Ozone,2024-01-01,18:00,2024-01-02,00:00,-99,ppb,5,2024-05-01
13,021,0010,44201,1,32.8,-83.5,Ozone,2024-01-01,18:00,2024-01-01,23:00,40,ppb,5,2024-06-01
"""
EPA_DAILY = """\
Date,Source,Site ID,POC,Daily Mean PM2.5 Concentration,Units,Daily AQI Value,Local Site Name,\
Daily Obs Count,Percent Complete,AQS Parameter Code,Site Latitude,Site Longitude
01/13/2024,AQS,010030010,1,5.5,ug/m3 LC,31,Pier,1,100.0,88101,30.5,-87.9
01/14/2024,AQS,010030010,1,6.5,ug/m3 LC,36,Pier,1,100.0,88101,30.5,-87.9
01/14/2024,AQS,010270001,1,7.5,ug/m3 LC,42,,1,100.0,88101,33.3,-85.8
"""
NOAA = """\
STATION,NAME,LATITUDE,LONGITUDE,ELEVATION,DATE,PRCP,PRCP_ATTRIBUTES,TMAX,TMAX_ATTRIBUTES
USW1,"AIRFIELD, NY US",41.1,-73.7,71.0,2024-01-01,0.0,"T,,W,2400",3,",,W"
USW1,"AIRFIELD, NY US",41.1,-73.7,71.0,2024-01-02,1.5,",,W,2400",4,",,W"
USW2,"AIRFIELD, NY US",42.1,-74.7,12.0,2024-01-02,,,5,",,7"
"""
OPENAQ = """\
location_id,location_name,parameter,value,unit,datetimeUtc,datetimeLocal,timezone,latitude,longitude
11,Park,pm25,8,µg/m³,2024-05-01T00:00:00Z,2024-05-01T02:00:00+02:00,Europe/Oslo,59.9,10.7
11,Park,o3,0.03,ppm,2024-05-01T00:00:00Z,2024-05-01T02:00:00+02:00,Europe/Oslo,59.9,10.7
11,Park,pm25,9,µg/m³,2024-05-01T01:00:00Z,2024-05-01T03:00:00+02:00,Europe/Oslo,59.9,10.7
12,Park,pm25,4,µg/m³,2024-05-01T01:00:00Z,2024-05-01T03:00:00+02:00,Europe/Oslo,60.4,5.3
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return osn.read_snapshots(tmp_path / "table.txt", **options)

    return read


def test_a_loggers_own_columns_are_no_stations(read):
    with pytest.warns(UserWarning) as caught:
        assert read(TOA5).station.values.tolist() == ["T(1)", "T(2)", "VWC"]
    said = " ".join(str(item.message) for item in caught)
    assert all(word in said for word in ("RECORD", "BattV_Min", "PTemp_C_Avg", "different units"))
    field = read(TOA5, variable="T*")
    assert_array_equal(field, [[15.5, 14], [NAN, 13], [16.5, 12]])
    assert field.units == "Deg C"
    with pytest.warns(UserWarning, match="PTemp"):
        assert read(TOA5, variable="deg c").station.values.tolist() == ["T(1)", "T(2)"]
    assert read(TOA5, variable="*").shape == (3, 6)


def test_flags_are_told_from_stations_with_similar_names(read):
    text = "date,Battery Park,Flagstaff,A_qc,Vbatt\n2024-01-01,1,2,0,3.3\n2024-01-02,3,4,1,3.2\n"
    with pytest.warns(UserWarning, match="'A_qc' .a quality flag., 'Vbatt'"):
        assert read(text).station.values.tolist() == ["Battery Park", "Flagstaff"]


def test_a_counter_under_any_heading_draws_a_warning(read):
    days = pd.date_range("2024", periods=30, name="date")
    with pytest.warns(UserWarning, match="'k' counts the rows"):
        read(pd.DataFrame({"A": np.sin(range(30)), "k": range(5, 35)}, days).to_csv())


def test_gauges_with_headers_and_zones_of_their_own(read):
    with pytest.warns(UserWarning, match="'Ice'"):
        field = read(RDB, variable="00060")
    assert field.station.values.tolist() == ["01000100", "05000200"]
    assert_array_equal(field.time, pd.date_range("2024-11-03 05:00", periods=3, freq="h"))
    assert_array_equal(field, [[50, NAN], [NAN, 70], [52, 71]])
    assert field.units == "ft3/s"


def test_monitors_of_a_site_are_averaged_after_codes_are_removed(read):
    with pytest.warns(UserWarning, match="'01-003-0010' are averaged.*POC"):
        field = read(AQS, missing=[-99])
    assert field.station.values.tolist() == ["01-003-0010", "13-021-0010"]
    assert_array_equal(field.time, pd.date_range("2024-01-01 23:00", periods=2, freq="h"))
    assert_array_equal(field, [[32, 40], [31, NAN]])
    assert (field.name, field.units) == ("Ozone", "ppb")
    assert_array_equal(read(AQS, where={"POC": 1}), [[30, 40], [31, NAN]])
    local = read(AQS, where={"POC": 1}, time_dim="Date Local")
    assert_array_equal(local, [[30, NAN], [31, 40]])


def test_a_logger_file_that_a_spreadsheet_has_saved(read):
    text = "Soil probes\n\n" + TOA5
    for hour in range(3):
        text = text.replace(f'"2024-06-01 0{hour}:00:00"', str(45444 + hour / 24))
    field = read(text, variable="T*")
    assert_array_equal(field.time, pd.date_range("2024-06-01", periods=3, freq="h"))
    assert_array_equal(field, [[15.5, 14], [NAN, 13], [16.5, 12]])


def test_epa_daily_data(read):
    field = read(EPA_DAILY)
    assert_array_equal(field, [[5.5, NAN], [6.5, 7.5]])
    assert field.station.values.tolist() == ["010030010", "010270001"]
    assert field.station_name.values.tolist() == ["Pier", ""]
    assert field.longitude.values.tolist() == [-87.9, -85.8]


def test_noaa_daily_summaries(read):
    assert_array_equal(read(NOAA, variable="TMAX"), [[3, NAN], [4, 5]])
    assert_array_equal(read(NOAA, variable="PRCP", where={"STATION": "usw1"}), [[0], [1.5]])


def test_openaq_places_that_share_a_name(read):
    field = read(OPENAQ, variable="pm25")
    assert_array_equal(field, [[8, NAN], [9, 4]])
    assert field.station.values.tolist() == ["11", "12"]
    assert (field.name, field.units) == ("pm25", "µg/m³")
    retyped = OPENAQ.replace("Park", "Park.", 1).replace("\n11,", "\n11.0,").replace("12,", "12.0,")
    assert read(retyped, variable="pm25").equals(
        field.assign_coords(station_name=("station", ["Park.", "Park"]))
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (NOAA, {}, "variable= one of 'PRCP', 'TMAX'$"),
        (OPENAQ, {}, "several variables .'pm25', 'o3'"),
        (OPENAQ, {"variable": "value"}, "several variables.*where="),
        (OPENAQ, {"variable": "no2"}, "no2.*'pm25', 'o3'"),
        (OPENAQ.replace("9,µg/m³", "9,ppm"), {"variable": "pm25"}, "several units"),
        (OPENAQ, {"where": {"parameter": "no2"}}, "no row has 'no2'"),
        (EPA_DAILY.replace("13/2024,AQS", "14/2024,AirNow"), {}, "where={'Source': 'AirNow'}"),
    ],
)
def test_doubt_is_refused_with_the_remedy(read, text, options, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        read(text, **options)


def test_stations_that_never_report_together(read):
    rows = [f"2024-01-0{day},{'AB'[day % 2]},{day}\n" for day in range(1, 5)]
    field = read("date,location,value\n" + "".join(rows))
    assert_array_equal(field, [[1, NAN], [NAN, 2], [3, NAN], [NAN, 4]])


@pytest.mark.filterwarnings("ignore:the dates in")
@pytest.mark.parametrize("form", ["%y%m%d", "%d%m%y", "%m%d%y"])
@pytest.mark.parametrize("start", ["1995-06-01", "1999-12-01", "2021-03-05"])
def test_dates_of_six_digits(read, form, start):
    days = pd.date_range(start, periods=61, name="date")
    text = pd.DataFrame({"A": np.sin(range(61))}, days).to_csv(date_format=form)
    assert_array_equal(read(text).time, days)


def test_a_data_frame_with_codes_in_words_and_single_precision():
    days = pd.date_range("2024", periods=2)
    frame = pd.DataFrame({"A": np.float32([-99.9, 2]), "B": ["3", "M"]}, days)
    field = table_field(frame, None, None, None, None, missing=(-99.9, "M"))
    assert_array_equal(field, [[NAN, 3], [2, NAN]])
    assert_array_equal(field.time, days)


def test_agencies_site_tables(tmp_path):
    path = tmp_path / "sites.txt"
    path.write_text(
        "site_no\tstation_nm\tdec_lat_va\tdec_long_va\n15s\t50s\t16s\t16s\n01\tMill\t44.1\t-70.2\n"
    )
    assert osn.read_sites(path).values.tolist() == [["01", -70.2, 44.1]]
    path.write_text("id,name,lat,lon\nA1,Airfield,38,-78\nB2,Airfield,37,-77\n")
    assert osn.read_sites(path).name.tolist() == ["A1", "B2"]
