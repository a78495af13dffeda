"""A long table read by pandas equals the same table read cell by cell."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optisense as osn
from optisense.io.tables import table
from optisense.io.tables.bulk import read_in_bulk

ROWS = 450
TIMES = pd.date_range("2024-01-13", periods=ROWS, freq="h", name="date")
EXACT = pd.DataFrame(np.random.default_rng(0).normal(10, 3, (ROWS, 3)), TIMES, list("ABC"))
FRAME = EXACT.round(4)
PLAIN = FRAME.to_csv(lineterminator="\n")
LATE = FRAME.assign(B=FRAME.B.where(TIMES[420] < TIMES))
LONG = FRAME.set_axis(["007", "010", "7.0"], axis=1).reset_index().melt("date", var_name="site_no")

REGULAR = {
    "plain": PLAIN,
    "all digits": EXACT.to_csv(),
    "exponents": (EXACT * 1e-30).to_csv(float_format="%.6e"),
    "Windows": "\ufeff" + PLAIN.replace("\n", "\r\n") + "\r\n",
    "decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "quoted": FRAME.to_csv(quoting=1),
    "title and units": "Wind\n\n" + PLAIN.replace("C\n", "C\n,m/s,m/s,m/s\n"),
    "no header": FRAME.to_csv(header=False, index=False),
    "late station": LATE.to_csv(na_rep="NA"),
    "compact dates": FRAME.to_csv(date_format="%Y%m%d%H"),
    "remarks": FRAME.assign(note="dry, calm").to_csv(),
    "codes as names": LONG.to_csv(index=False),
}
CELLS = ["", " 1 ", "inf", "nan", "True", "1_0", "0x1", "1d2", "−1", "(1)", '"1,5"', '"', "1e400"]
LINES = ["", ",,,", "# a,1,2,3", "date,A,B,C", "Total,1,2,3", "{},1,2", "{},1,2,3,4", "{},1,2,3,"]


def outcome(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            field = osn.read_snapshots(path)
        except osn.InvalidInputError as error:
            return str(error)
    coords = {name: item.values.tolist() for name, item in field.coords.items()}
    return field.values.tobytes(), coords, field.attrs, [str(item.message) for item in caught]


def assert_same(path, text):
    path.write_bytes(text.encode())
    quick = outcome(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "read_in_bulk", lambda *_: None)
        assert quick == outcome(path)
    return quick


@pytest.mark.parametrize("name", REGULAR)
def test_regular_tables_are_read_in_bulk(tmp_path, name):
    assert not isinstance(assert_same(tmp_path / "a.csv", REGULAR[name]), str)
    assert read_in_bulk(tmp_path / "a.csv", None, None) is not None


@pytest.mark.parametrize(
    ("line", "row"),
    [(line, row) for line in LINES for row in (430, ROWS)]
    + [(f"{{}},1,{cell},3", 430) for cell in CELLS],
)
def test_an_odd_line_far_down_is_treated_alike(tmp_path, line, row):
    lines = PLAIN.split("\n")
    lines[row] = line.format(TIMES[row - 1])
    assert_same(tmp_path / "a.csv", "\n".join(lines))


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 2**32), st.integers(0, 18), st.integers(-8, 8))
def test_numbers_are_right_to_the_last_bit(tmp_path_factory, seed, decimals, power):
    values = np.random.default_rng(seed).normal(size=(ROWS, 2)) * 10.0**power
    cells = np.char.mod(f"%.{decimals}f", values)
    path = tmp_path_factory.mktemp("bulk") / "a.csv"
    pd.DataFrame(cells, TIMES, ["A", "B"]).to_csv(path)
    expected = [[float(cell) for cell in row] for row in cells]
    np.testing.assert_array_equal(table.read_table(path).numbers([1, 2]), expected)
