"""Runs the notebooks, and the code blocks of the README and the docs. Select these with ``pytest -m docs``."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import optisense

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# The README's two set-up commands install the project; .ci/run itself runs those.
SET_UP = "python3 -m venv"


def script_of(page):
    """A page's blocks as one program. A TOML block is written to the file that its first line names."""
    parts, text = [], page.read_text(encoding="utf-8")
    for language, code in BLOCK.findall(text):
        if language == "python":
            parts.append(code)
        elif language == "sh" and not code.startswith(SET_UP):
            parts.append(f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)")
        elif language == "toml":
            name = re.match(r"# (\S+\.toml)", code)
            assert name and f"optisense run {name[1]}" in text, (
                "a TOML block must name its file, and the page run it"
            )
            parts.append(
                f"__import__('pathlib').Path({name[1]!r}).write_text({code!r}, encoding='utf-8')"
            )
        else:
            assert language in ("sh", "text", "json") or language.startswith("{"), (
                f"a block in {language!r} is not run"
            )
    return "\n".join(parts)


@pytest.mark.docs
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path):
    (tmp_path / "page.py").write_text(script_of(page), encoding="utf-8")
    environment = os.environ | {
        "MPLBACKEND": "Agg",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }
    result = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.docs
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook_runs(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv(
        "MPLBACKEND", raising=False
    )  # any other backend keeps the pictures out of the notebook
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=tmp_path, timeout=600)
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


def test_notebooks_are_stored_without_outputs():
    cells = [
        cell for path in NOTEBOOKS for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]
    ]
    assert cells and not any(cell.get("outputs") for cell in cells)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[#)]", BLOCK.sub("", page.read_text(encoding="utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"auto\w+:: optisense\.(\w+)$", page, re.MULTILINE)) == sorted(
        {*optisense.__all__, "testing"}
    )
