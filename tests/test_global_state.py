"""The library leaves the process's warning filters, streams and plotting state alone."""

import ast
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pandas
import pytest
import xarray
from matplotlib import pyplot

import optisense as osn
from optisense.io.formula import parse
from optisense.linalg import threads

FORBIDDEN = {
    *("catch_warnings", "simplefilter", "filterwarnings", "resetwarnings", "showwarning"),
    *("redirect_stdout", "redirect_stderr", "dup2", "chdir", "seterr", "set_printoptions"),
    *("ioff", "ion", "rc_context", "rcdefaults", "switch_backend", "style.context", "style.use"),
}
OWNS_THE_PROCESS = "cli/__init__.py"
TABLE = pandas.DataFrame(
    np.random.default_rng(0).random((20, 3)),
    pandas.date_range("2020", periods=20, name="date"),
    list("abc"),
)


def test_no_module_uses_a_switch_of_the_whole_process():
    root, found = Path(osn.__file__).parent, []
    for file in set(root.rglob("*.py")) - {root / OWNS_THE_PROCESS}:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute | ast.alias):
                words = (node.name if isinstance(node, ast.alias) else ast.unparse(node)).split(".")
                if FORBIDDEN & {words[-1], ".".join(words[-2:])}:
                    found.append(f"{file.relative_to(root)}:{node.lineno}")
    assert found == []


def test_readers_in_threads_keep_the_warning_filters(tmp_path):
    TABLE.to_csv(tmp_path / "a.csv")
    TABLE.to_excel(tmp_path / "a.xlsx")
    xarray.DataArray(TABLE.values, {"time": TABLE.index.values}, ("time", "x"), "u").to_netcdf(
        tmp_path / "a.nc"
    )
    paths = list(tmp_path.iterdir())
    list(map(osn.read_snapshots, paths))  # imports add filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        for field in pool.map(osn.read_snapshots, paths * 8):
            np.testing.assert_allclose(field, TABLE)
    assert warnings.filters == before


def test_a_workbook_with_extensions_gives_no_warning(tmp_path, recwarn):
    TABLE.to_excel(tmp_path / "a.xlsx")
    extension = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</worksheet>", extension))
    np.testing.assert_allclose(osn.read_snapshots(tmp_path / "b.xlsx"), TABLE)
    assert not recwarn.list


@pytest.mark.filterwarnings("error")
def test_a_formula_gives_no_warning():
    assert ast.unparse(parse("x1<1and y>2.e1or x<.5")) == "x1 < 1 and y > 20.0 or x < 0.5"


@pytest.mark.filterwarnings("error:Glyph")
def test_a_report_leaves_pyplot_alone(tmp_path, monkeypatch):
    field = xarray.DataArray(
        TABLE.values, {"site": ["東京", "大阪", "京都"]}, ("time", "site"), "気温"
    )
    design, style = osn.select(osn.PODROM(field, 2), 2), dict.copy(matplotlib.rcParams)
    monkeypatch.delattr(pyplot, "figure")
    design.report(tmp_path / "a.html")
    assert (tmp_path / "a.html").read_text(encoding="utf-8").count("data:image/png") == 2
    assert dict.copy(matplotlib.rcParams) == style


def test_single_threading_nests_and_stays_in_its_thread():
    with threads.single_threaded(), ThreadPoolExecutor(1) as pool:
        with threads.single_threaded():
            assert not pool.submit(getattr, threads._own, "alone", False).result()
        assert threads._own.alone
    assert not threads._own.alone
