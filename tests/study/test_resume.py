"""A resumed study gives what a fresh one would, and an unchanged one is not solved again."""

import importlib
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import skfem

import optisense as osn
from optisense.study import libraries
from optisense.study import study as study_module
from optisense.study.digest import Digests

MAIN = """
import dataclasses, enum, functools, importlib, json, logging, os, pathlib, sys, typing
import numpy as np
import optisense as osn
{setup}
class Mine(osn.Criterion):
    def value(self, M):
        {statement}
        return float(p * np.trace(np.linalg.inv(M)))
"""
# The number that changes between studies stands as @@.
FILES = {
    "own_helper.py": "import os\nP = @@\ndef f(): return P\ndef unused(): return os.environ",
    "own_plain.py": "P = @@\ndef f(): return P",
    "own_pkg/__init__.py": "",
    "own_pkg/deep.py": "def f(): return @@",
    "own_pkg/relay.py": "def f():\n    from .deep import f\n    return f()",
    "site-packages/own_installed.py": "__version__ = '1'\ndef f(): return @@",
    "p.txt": "@@",
}
SEEN = {
    "module": ("import own_helper", "p = own_helper.f()"),
    "module's global": ("import own_helper", "p = own_helper.P"),
    "package": ("import own_pkg.deep", "p = own_pkg.deep.f()"),
    "installed, same version": ("import own_installed", "p = own_installed.f()"),
    "inner from": ("", "from own_helper import P, f; p = f()"),
    "inner import": ("", "import own_pkg.deep; p = own_pkg.deep.f()"),
    "inner import as": ("", "import own_pkg.deep as d; p = [d.f() for _ in 'a'][0]"),
    "inner relative import": ("from own_pkg.relay import f", "p = f()"),
    "module passed on": ("import own_plain\ndef of(m): return m.P", "p = of(own_plain)"),
    "getattr": ("import own_plain", "p = getattr(own_plain, 'f')()"),
    "cache": ("@functools.cache\ndef f(): return @@", "p = f()"),
    "partial": ("from own_helper import f\ng = functools.partial(f)", "p = g()"),
    "wraps": ("@functools.wraps(np.sum)\ndef f(): return @@", "p = f()"),
    "vectorize": ("f = np.vectorize(lambda x: @@)", "p = f(0)"),
    "function's attribute": ("def f(): pass\nf.p = @@", "p = f.p"),
    "class attribute": ("class A: p = @@\nclass B(A): pass", "p = B.p"),
    "class made by a call": ("A = type(osn.System)('A', (), {'p': @@})", "p = A.p"),
    "slots": ("class A: __slots__ = ('p',)\na = A(); a.p = @@", "p = a.p"),
    "cached property": (
        "class A:\n    @functools.cached_property\n    def p(self): return 0\na = A(); a.p = @@",
        "p = a.p",
    ),
    "dataclass": ("@dataclasses.dataclass(frozen=True)\nclass A: p: float = @@", "p = A().p"),
    "named tuple": ("class A(typing.NamedTuple): p: float\na = A(@@)", "p = a.p"),
    "enum": ("class A(enum.Enum): p = @@", "p = A.p.value"),
    "dict subclass": ("class A(dict): pass\na = A(p=@@)", "p = a['p']"),
    "namespace": (
        "import types, own_helper\na = types.SimpleNamespace(f=own_helper.f)",
        "p = a.f()",
    ),
    "table": ("import pandas\nt = pandas.DataFrame({'p': [@@]})", "p = t['p'][0]"),
    "file read before": ("P = np.loadtxt('p.txt')", "p = P"),
    "seeded": ("", "p = @@ + 0 * np.random.default_rng(0).random()"),
    "scipy": ("from scipy import linalg, special", "p = special.expit(99) * linalg.norm([@@])"),
    "logs to a path": ("LOG = pathlib.Path('log')", "p = @@; LOG.open('a').close()"),
    "logs": (
        "log = logging.getLogger('own')",
        "p = @@; log.debug(p); print(file=sys.stderr); f = open('log', 'a'); f.close()",
    ),
}
UNSEEN = {
    "open": ("", "with open('p.txt') as f: p = json.loads(next(f))"),
    "loadtxt": ("", "p = np.loadtxt('p.txt')"),
    "read_text": ("FILE = pathlib.Path('p.txt')", "p = float(FILE.read_text())"),
    "genfromtxt": ("f = functools.partial(np.genfromtxt, 'p.txt')", "p = f()"),
    "getattr": ("", "p = getattr(np, 'loadtxt')('p.txt')"),
    "importlib": ("", "p = importlib.import_module('own_helper').P"),
    "__import__": ("", "p = __import__('own_helper').P"),
    "sys": ("import own_helper", "p = sys.modules['own_helper'].P"),
    "eval": ("P = @@", "p = eval('P')"),
    "globals": ("P = @@", "p = globals()['P']"),
    "os": ("", "p = float(os.environ['OWN_P'])"),
    "HeatPlate": ("", "p = @@; p = p or osn.HeatPlate('plate.msh')"),
    "global random": ("", "p = @@ + 0 * np.random.rand()"),
}


@pytest.fixture
def solved(monkeypatch):
    """The labels of the runs that were really solved."""
    labels, real = [], study_module.run_here

    def counting(parcels):
        for tag, outcome in real(parcels):
            labels.append(tag)
            yield tag, outcome

    monkeypatch.setattr(study_module, "run_here", counting)
    return labels


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Writes a user's files, imports them afresh, and gives the value of a study with a folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", [str(tmp_path), str(tmp_path / "site-packages"), *sys.path])

    def run(setup, statement, p):
        monkeypatch.setenv("OWN_P", str(p))
        for name, text in {
            **FILES,
            "own_main.py": MAIN.format(setup=setup, statement=statement),
        }.items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(text.replace("@@", str(p)))
        importlib.invalidate_caches()
        try:
            criterion = importlib.import_module("own_main").Mine()
            study = osn.Study(osn.Regression(np.eye(2)), None, criterion, osn.Greedy(), 2, prior=1)
            return study.run(folder="runs")[0].value
        finally:
            for name in [name for name in sys.modules if name.startswith("own_")]:
                del sys.modules[name]

    return run


@pytest.mark.parametrize("case", SEEN)
def test_a_change_is_seen_and_no_change_resumes(script, solved, case):
    with warnings.catch_warnings(action="error", category=UserWarning):
        values = [script(*SEEN[case], p) for p in (1.0, 3.0, 3.0, 1.0)]
    assert values == pytest.approx([1, 3, 3, 1])
    assert len(solved) == 2


@pytest.mark.parametrize("case", UNSEEN)
def test_what_cannot_be_seen_runs_again_and_says_why(script, solved, case):
    for p in 1.0, 3.0, 3.0:
        with pytest.warns(UserWarning, match=f"never reused.* in Mine.value, .*{case}"):
            assert script(*UNSEEN[case], p) == pytest.approx(p)
    assert len(solved) == 3


def test_a_loop_of_references_is_read_whole_from_either_end():
    def second_digest(number):
        one, other, digests = [number], [], Digests()
        one.append(other)
        other.append(one)
        digests.of(one)
        return digests.of(other)

    assert second_digest(1) == second_digest(1) != second_digest(2)


@pytest.mark.parametrize("owner, name", [(libraries, "_SOURCE"), (np, "__version__")])
def test_other_releases_are_not_reused_and_their_files_stay(
    tmp_path, monkeypatch, solved, owner, name
):
    study = osn.Study(osn.RandomLTI(2, 5), n_sensors=2)
    first = study.run(folder=tmp_path)[0]
    monkeypatch.setattr(owner, name, "99.0.0")
    study.run(folder=tmp_path)
    assert len(solved) == 2
    assert [osn.load(file).value for file in tmp_path.iterdir()] == [first.value] * 2


class ByLabel(osn.Selector):
    def choose(self, problem):
        return [problem.system.favourite, 4]


def plate():
    return osn.HeatPlate(
        skfem.MeshTri().refined(2), lambda x, theta: theta[0] + 0 * x[0], theta=[0.1], source=1.0
    )


@pytest.mark.parametrize("make", [lambda: osn.RandomLTI(2, 9), plate])
def test_a_selector_may_read_the_system(tmp_path, solved, make):
    for favourite in 6, 7, 6:
        system = make()
        system.favourite = favourite
        study = osn.Study(system, selectors=ByLabel(), n_sensors=2, prior=1)
        assert favourite in study.run(folder=tmp_path)[0].indices
    assert len(solved) == 2


def test_a_larger_grid_reuses_the_smaller(tmp_path, solved):
    class State(osn.AOptimality):
        estimate = "state"

    for criteria in [osn.DOptimality()], [State(), osn.DOptimality()]:
        osn.Study(osn.RandomLTI(2, 9), criteria=criteria, n_sensors=2).run(folder=tmp_path)
    assert [labels.criterion for labels in solved] == ["DOptimality", "State"]


def test_a_moved_folder_resumes_and_tilde_is_the_home_folder(tmp_path, monkeypatch, solved):
    monkeypatch.chdir(tmp_path)
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    study = osn.Study(osn.RandomLTI(2, 5), n_sensors=2)
    results = study.run(folder="~/runs")
    results.save("~/all.osn")
    results.export("~/all.csv")
    results.report("~/all.html")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert len(list(tmp_path.glob("home/all.*"))) == 3
    study.run(folder=shutil.move(tmp_path / "home" / "runs", tmp_path / "moved"))
    assert len(solved) == 1
