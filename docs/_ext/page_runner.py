"""Runs a page's code blocks as one program in an empty folder, and keeps what each block shows.

The tests call `run` and the site's build calls `outputs_of`, which reuses their results.
"""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
CACHE = ROOT / "build" / "examples"
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# The README's two set-up commands install the project; .ci/run itself runs those.
SET_UP = "python3 -m venv"
END_OF_BLOCK = "<end of block>\n"


class PageError(Exception):
    """A page has a block that cannot be run, or one that fails."""


@dataclass(frozen=True)
class Output:
    """What one block printed and drew."""

    text: str
    pictures: list[Path]


def code_of(language: str, block: str, page: str) -> str:
    """The Python code that carries out a block, which is empty if the block is only to be read."""
    if language == "python":
        return block
    if language == "sh" and not block.startswith(SET_UP):
        return f"__import__('subprocess').run(['bash', '-ec', {block!r}], check=True)"
    if language == "toml":
        name = re.match(r"# (\S+\.toml)", block)
        if not name or f"optisense run {name[1]}" not in page:
            raise PageError("A TOML block must name its file, and the page must run that file.")
        return f"__import__('pathlib').Path({name[1]!r}).write_text({block!r}, encoding='utf-8')"
    if language in ("sh", "text", "json") or language.startswith("{"):
        return ""
    raise PageError(f"A block in {language!r} is not run. Use python, sh, toml, text or json.")


def script_of(page: str) -> str:
    """The page's blocks as one program, with a call after each that collects its output."""
    codes = [code_of(language, block, page) for language, block in BLOCK.findall(page)]
    if not any(codes):
        return ""
    return "".join(
        f"{code}\n__import__('page_capture').end_block({number}, {END_OF_BLOCK!r})\n"
        for number, code in enumerate(codes)
    )


def run(page: str) -> list[Output]:
    """Run the text of a page afresh. The result has an entry per block, or none if none is code."""
    script = script_of(page)
    if not script:
        return []
    with tempfile.TemporaryDirectory() as temporary:
        folder, results = Path(temporary).resolve() / "page", Path(temporary) / "results"
        folder.mkdir()
        results.mkdir()
        (folder / "page.py").write_text(script, encoding="utf-8")
        process = subprocess.run(
            [sys.executable, "-u", "page.py"],
            cwd=folder,
            env=_environment(results),
            capture_output=True,
            encoding="utf-8",
        )
        if process.returncode:
            raise PageError(process.stderr)
        texts = _without_paths(process.stdout, folder).split(END_OF_BLOCK)[:-1]
        entry = _entry(script)
        shutil.rmtree(entry, ignore_errors=True)
        shutil.copytree(results, entry, dirs_exist_ok=True)
    # Written last, so that an interrupted run is not taken for a finished one.
    (entry / "texts.json").write_text(json.dumps(texts), encoding="utf-8")
    return _read(entry)


def outputs_of(page: str) -> list[Output]:
    """As `run`, but reuses an earlier result for the same code, package source and libraries."""
    entry = _entry(script_of(page))
    return _read(entry) if (entry / "texts.json").exists() else run(page)


def _environment(results: Path) -> dict[str, str]:
    def in_front(name: str, folder: Path) -> str:
        return os.pathsep.join(filter(None, [str(folder), os.environ.get(name)]))

    return os.environ | {
        "MPLBACKEND": "Agg",
        "OPENBLAS_NUM_THREADS": "1",  # pages run side by side
        "PYTHONIOENCODING": "utf-8",
        "PATH": in_front("PATH", Path(sys.executable).parent),
        "PYTHONPATH": in_front("PYTHONPATH", HERE),
        "PAGE_PICTURES": str(results),
    }


def _without_paths(text: str, folder: Path) -> str:
    """Shorten the paths of the building machine, the longest first since they may be nested."""
    names = {str(folder): ".", sys.prefix: "<python>", str(ROOT): "<clone>", str(Path.home()): "~"}
    for path in sorted(names, key=len, reverse=True):
        text = re.sub(rf"(?<![\w.]){re.escape(path)}\b", names[path], text)
    return text


def _read(entry: Path) -> list[Output]:
    texts = json.loads((entry / "texts.json").read_text(encoding="utf-8"))
    return [
        Output(text.rstrip(), sorted(entry.glob(f"{number}-*.png")))
        for number, text in enumerate(texts)
    ]


def _entry(script: str) -> Path:
    return CACHE / hashlib.sha256(_software() + script.encode()).hexdigest()[:16]


@cache
def _software() -> bytes:
    """A digest of all that an output depends on besides the page."""
    # Not all of sys.path, which differs between the tests and the build.
    installed = metadata.distributions(path=[sysconfig.get_path("purelib")])
    versions = sorted(f"{each.name} {each.version}" for each in installed)
    digest = hashlib.sha256(repr([sys.version, versions]).encode())
    for path in sorted([*(ROOT / "optisense").rglob("*.py"), *HERE.glob("page_*.py")]):
        digest.update(path.read_bytes())
    return digest.digest()
