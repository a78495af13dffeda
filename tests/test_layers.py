"""Imports run one way, as docs/architecture.md lays out."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import optisense

LAYERS = [
    {"errors", "_checks", "_naming", "setting", "_version", "_warning"},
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
# The public methods of these classes may reach upwards, through an import inside the method.
CONVENIENT = {"Design", "Study", "Results", "GradeComparison", "Simulation", "Validation"}


def imported(node, package):
    """The modules that `node` imports at any depth, except in convenience methods."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield resolve_name("." * node.level + (node.module or ""), package)
    convenient = isinstance(node, ast.ClassDef) and node.name in CONVENIENT
    for child in ast.iter_child_nodes(node):
        if not (
            convenient and isinstance(child, ast.FunctionDef) and not child.name.startswith("_")
        ):
            yield from imported(child, package)


def test_imports_run_one_way():
    root, upward = Path(optisense.__file__).parent, []
    for file in root.rglob("*.py"):
        parts = file.relative_to(root).with_suffix("").parts
        for target in imported(
            ast.parse(file.read_text(encoding="utf-8")), ".".join(["optisense", *parts[:-1]])
        ):
            top, layer, *_ = [*target.split("."), "__init__"]
            if top == "optisense" and LEVEL[layer] > LEVEL[parts[0]]:
                upward.append(f"{'/'.join(parts)} imports {target}")
    assert upward == []
