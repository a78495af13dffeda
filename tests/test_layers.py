"""Imports run one way, and underscore members stay in their package: see docs/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import optisense

LAYERS = [
    {"errors", "outcome", "_checks", "_inheritance", "_naming", "_rows", "_types", "_warning"},
    {"_approximation", "_setting", "_sizes", "_version", "_watch"},
    {"linalg"},
    {"engines", "data", "gaussian"},
    {"systems"},
    {"information"},
    {"sensors"},
    {"objectives"},
    {"criteria"},
    {"design", "examples", "fields"},
    {"spaces"},
    {"problem", "bounds"},
    {"selectors"},
    {"study", "economics", "estimation", "mapping", "testing"},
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


# Underscore members that the standard library documents.
DOCUMENTED = {"_asdict", "_fields", "_replace", "_exit", "_getframe"}
BY_NAME = {"getattr", "setattr", "hasattr", "delattr"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in DOCUMENTED


def members_defined(tree):
    """The names that classes define, in their bodies or on `self`."""
    for node in ast.walk(tree):
        for item in node.body if isinstance(node, ast.ClassDef) else ():
            if isinstance(item, ast.FunctionDef):
                yield item.name
            for target in getattr(item, "targets", [getattr(item, "target", ast.Pass())]):
                yield from (name.id for name in ast.walk(target) if hasattr(name, "id"))
        stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if stored and getattr(node.value, "id", None) == "self":
            yield node.attr


def members_used(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", None) in BY_NAME:
            yield str(getattr(node.args[1], "value", ""))


def trespasses(sources):
    """Where a package uses or imports an underscore name that only another one defines."""
    trees = {path: ast.parse(text) for path, text in sources.items()}
    package = {path: path.parts[0] if len(path.parts) > 1 else "" for path in trees}
    owners = {}
    for path, tree in trees.items():
        for name in members_defined(tree):
            owners.setdefault(name, set()).add(package[path])
    for path, tree in trees.items():
        for name in filter(is_private, members_used(tree)):
            if name in owners and package[path] not in owners[name]:
                yield f"{path} uses {name}"
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level >= max(len(path.parts), 2):
                yield from (f"{path} imports {a.name}" for a in node.names if is_private(a.name))


def test_no_package_uses_the_underscore_members_of_another():
    root = Path(optisense.__file__).parent
    sources = {file.relative_to(root): file.read_text("utf-8") for file in root.rglob("*.py")}
    assert list(trespasses(sources)) == []


@pytest.mark.parametrize(
    "code",
    ["x._own", "getattr(x, '_own')", "x._kept = 1", "from ..a.b import _helper", "self._method()"],
)
def test_each_way_into_another_package_is_caught(code):
    owner = "class A:\n _own = 1\n def _method(self): self._kept = 1"
    assert list(trespasses({Path("a/b.py"): owner, Path("c/d.py"): code}))
    assert not list(trespasses({Path("a/b.py"): owner, Path("a/d.py"): code.replace("..a", "")}))
