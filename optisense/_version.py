"""The versions of OptiSense and of what it computes with."""

import contextlib
import functools
import platform

__version__ = "0.1.0"

_PACKAGES = ("numpy", "scipy", "scikit-fem", "cvxpy", "clarabel", "mosek")


@functools.cache
def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages that a result depends on."""
    from importlib import metadata

    found = {"optisense": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
