"""Imports at the top of a module run one way, as docs/architecture.md lays out."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import optisense

LAYERS = [
    {"errors", "_checks", "_naming", "_setting"},
    {"linalg"},
    {"systems", "criteria"},
    {"information"},
    {"sensors"},
    {"design", "problem", "examples"},
    {"selectors"},
    {"study", "economics", "estimation", "testing"},
    {"io", "plotting", "report"},
    {"cli", "__main__", "__init__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def test_imports_run_one_way():
    root, upward = Path(optisense.__file__).parent, []
    for file in root.rglob("*.py"):
        parts = file.relative_to(root).with_suffix("").parts
        for node in ast.parse(file.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level:
                target = resolve_name("." * node.level + (node.module or ""), ".".join(["optisense", *parts[:-1]]))
                if LEVEL[(target.split(".") + ["__init__"])[1]] > LEVEL[parts[0]]:
                    upward.append(f"{'/'.join(parts)} imports {target}")
    assert upward == []
