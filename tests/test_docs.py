"""Checks the manual. ``pytest -m docs`` runs the notebooks and the pages' code blocks."""

import json
import re
import sys
from pathlib import Path

import pytest

import optisense

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

sys.path.insert(0, str(ROOT / "docs" / "_ext"))
import page_runner  # noqa: E402
from page_runner import BLOCK  # noqa: E402


@pytest.mark.docs
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page):
    text = page.read_text(encoding="utf-8")
    outputs = page_runner.run(text)
    assert len(outputs) == (len(BLOCK.findall(text)) if page_runner.script_of(text) else 0)


def page_of(*blocks):
    return "\n".join(f"```{language}\n{code}\n```\n" for language, code in blocks)


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(page_runner, "CACHE", tmp_path)


def test_each_block_gets_its_own_output_without_paths(empty_cache):
    page = page_of(
        ("python", "import matplotlib.pyplot as plt\nx = 6\nplt.plot([x])\nplt.savefig('a.png')"),
        ("text", "not run"),
        ("sh", "cp a.png b.png; echo $PWD/b.png"),
        ("python", "print(7 * x, end='')"),
    )
    shown = [(output.text, len(output.pictures)) for output in page_runner.run(page)]
    assert shown == [("", 1), ("", 0), ("./b.png", 1), ("42", 0)]


def test_the_build_reuses_a_run_until_the_code_changes(empty_cache):
    page = page_of(("python", "import uuid\nprint(uuid.uuid4())"))
    first = page_runner.run(page)
    assert page_runner.outputs_of("New prose.\n\n" + page) == first
    assert page_runner.outputs_of(page.replace("uuid4()", "uuid4().hex")) != first


@pytest.mark.parametrize(
    "block, cause",
    [(("python", "1 / 0"), "ZeroDivision"), (("sh", "false"), "exit status 1"), (("py", ""), "py")],
)
def test_a_bad_block_fails_its_page(block, cause, empty_cache):
    with pytest.raises(page_runner.PageError, match=cause):
        page_runner.outputs_of(page_of(block))


@pytest.mark.docs
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_runs(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    # Any other backend keeps the pictures out of the notebook.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=tmp_path, timeout=600)
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_is_stored_with_small_outputs_and_no_paths(path):
    text = path.read_text(encoding="utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert all(cell["execution_count"] for cell in cells)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" for output in outputs)
    assert path.stat().st_size < 500_000

    without_pictures = re.sub(r'"image/png": "[^"]*"', "", text)
    absolute_path = r"(?<![\w/:.<])/[\w.-]+/[\w.-]+|\b[A-Z]:\\\\|site-packages"
    assert re.findall(absolute_path, without_pictures) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[#)]", BLOCK.sub("", page.read_text(encoding="utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"auto\w+:: optisense\.(\w+)$", page, re.MULTILINE)) == sorted(
        {*optisense.__all__, "testing"}
    )
