"""A kernel gives its result whatever has happened to numba's cache."""

import errno
import importlib.util
import os
import re
from pathlib import Path

import numba
import pytest
from numba.core import caching

import optisense
from optisense.linalg.compiled import compiled

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives the result of a kernel as a new process would, and whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "source.py").write_text("def twice(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("source", tmp_path / "source.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))

    def result(x=21):
        kernel = compiled.__wrapped__(module.twice)
        return kernel(x), bool(kernel.stats.cache_hits)

    return result


def fill_disk(monkeypatch, ending=""):
    def replace(draft, path, usual=os.replace):
        if str(path).endswith(ending):
            raise OSError(errno.ENOSPC, "No space left on device")
        usual(draft, path)

    monkeypatch.setattr(os, "replace", replace)


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "garbled": lambda content: (
        content[:150] + bytes(b ^ 1 for b in content[150:190]) + content[190:]
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_heals(run, tmp_path, pattern, damage):
    assert run() == (42, False)
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [run(), run()] == [(42, False), (42, True)]


def test_a_full_disk_only_costs_the_cache(run, monkeypatch):
    with monkeypatch.context() as patch:
        fill_disk(patch)
        assert [run(), run()] == [(42, False)] * 2
    assert [run(), run()] == [(42, False), (42, True)]


def test_an_index_without_its_code_does_not_load_other_code(run, tmp_path, monkeypatch):
    run(21)
    next(tmp_path.rglob("*.nbi")).unlink()
    fill_disk(monkeypatch, ".nbc")
    assert [run(0.25), run(0.25)] == [(0.5, False)] * 2


def test_no_folder_need_be_writable(run, monkeypatch):
    def refuse(*args, **options):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(caching.os, "makedirs", refuse)
    assert run() == (42, False)


def test_every_kernel_goes_through_this_cache():
    sources = Path(optisense.__file__).parent.rglob("*.py")
    users = {
        path.name
        for path in sources
        if re.search(r"^ *(import|from) numba", path.read_text("utf-8"), re.MULTILINE)
    }
    assert users == {"compiled.py", "kernel_cache.py"}
