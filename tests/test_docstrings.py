"""Runs the examples in the package's docstrings, each as a reader would: alone, in a new folder."""

import ast
import doctest
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

PACKAGE = Path(__file__).parents[1] / "optisense"


def docstrings(node, name):
    """The name and syntax node of each docstring. Reading the source misses no wrapped function."""
    if ast.get_docstring(node):
        yield name, node.body[0].value
    for child in node.body:
        if isinstance(child, ast.ClassDef | ast.FunctionDef):
            yield from docstrings(child, f"{name}.{child.name}")


def examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        source = path.read_text(encoding="utf-8")
        if ">>>" not in source:
            continue
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for name, text in docstrings(ast.parse(source), module):
            if ">>>" in text.value:
                yield pytest.param(path, text, id=name)


@pytest.mark.parametrize("path, text", list(examples()))
def test_example_prints_what_it_shows(path, text, tmp_path, monkeypatch):
    names = {"__name__": "__main__"}
    parser = doctest.DocTestParser()
    example = parser.get_doctest(text.value, names, path.stem, str(path), text.lineno - 1)
    monkeypatch.chdir(tmp_path)
    report = []
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.DocTestRunner(verbose=False, optionflags=flags).run(example, out=report.append)
    plt.close("all")
    assert not result.failed, "".join(report)
