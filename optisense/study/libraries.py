"""The libraries that a fingerprint trusts by their version, and their ways to the outside.

Every other module counts as the user's code, wherever it is installed, and is read function by
function.
"""

from __future__ import annotations

import contextlib
import hashlib
import platform
import re
import sys
import sysconfig
from functools import cache
from pathlib import Path

from .._version import versions

PACKAGE = __name__.partition(".")[0]

# Modules of the standard library whose results follow from their arguments, apart from `_READERS`.
_STANDARD = frozenset(
    """abc array bisect builtins cmath collections contextlib copy copyreg dataclasses datetime
    decimal enum fractions functools graphlib hashlib heapq itertools json logging math numbers
    operator pathlib pprint random re reprlib statistics string struct textwrap time types typing
    warnings future""".split()  # noqa: SIM905
)
_DISTRIBUTIONS = {name: name for name in ("numpy", "scipy", "cvxpy", "pandas", "xarray", "tqdm")}
_DISTRIBUTIONS |= {"sklearn": "scikit-learn", "skfem": "scikit-fem"}

# What may be used of the rest of the standard library.
HARMLESS = re.compile(r"sys\.(stdout|stderr|float_info|maxsize|exit)|os\.(getpid|_exit|kill)")

# Names that lead to files, to the calendar, or to code that is chosen while the program runs.
_READERS = re.compile(
    r"(open|load|read|fetch)(_\w+)?|loadtxt|loadmat|loadarff|readlines?|readinto|readsav|genfromtxt"
    r"|from_?(file|regex|csv|netcdf)|mm(read|info)|hb_read|whosmat|memmap|netcdf_file|DataSource"
    r"|\w*File|HDFStore|exists|is_file|is_dir|r?glob|iterdir|l?stat|cwd|home|input|now|today"
    r"|eval|exec|globals|__import__|__builtins__|__globals__|__subclasses__|f_globals|f_locals"
)


class UnsureError(Exception):
    """Something decides a run's result that a fingerprint cannot see. The message says what."""


def check_name(name: str) -> None:
    """Refuse the name of a library's function that reads more than its arguments."""
    if _READERS.fullmatch(name):
        raise UnsureError(f"{name!r} can read data or code from outside")


def is_standard(module: str) -> bool:
    """Whether this is a module of the standard library, and not a user's of the same name."""
    top = module.partition(".")[0]
    if top not in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(top), "__file__", None)
    return file is None or _in_standard_folder(file)


def release(module: str | None) -> str | None:
    """The version of a trusted library's module, or None for the user's code."""
    top = (module or "__main__").partition(".")[0]
    if top == PACKAGE:
        return top  # `own_release` is part of every fingerprint
    if is_standard(top):
        if top.strip("_") not in _STANDARD:
            raise UnsureError(f"the module {top!r} can read data or code from outside")
        return platform.python_version()
    loaded = sys.modules.get(top)
    file = str(getattr(loaded, "__file__", ""))
    if top in _DISTRIBUTIONS and re.search("(site|dist)-packages", file):
        return f"{getattr(loaded, '__version__', '')} {_installed(_DISTRIBUTIONS[top])}"
    return None


def own_release() -> list[object]:
    """OptiSense's source, and the versions of what it computes with."""
    import numpy
    import scipy

    return [_SOURCE, versions(), numpy.__version__, scipy.__version__]


@cache
def _in_standard_folder(file: str) -> bool:
    folder = Path(sysconfig.get_path("stdlib")).resolve()
    return any(
        Path(file).resolve().is_relative_to(home) for home in (folder, folder.with_name("DLLs"))
    )


@cache
def _installed(distribution: str) -> dict[str, str]:
    """The versions of a distribution and of those that it requires, such as CVXPY's solvers."""
    from importlib import metadata

    names, found = [distribution], {}
    with contextlib.suppress(metadata.PackageNotFoundError):
        required = metadata.requires(distribution) or ()
        names += [re.split(r"[^\w.-]", line)[0] for line in required if "extra" not in line]
    for name in names:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _source() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("[!.]*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


# Read on import: after an upgrade under a running notebook, the files are not the code that runs.
_SOURCE = _source()
