"""Grids of problems and selectors, and the comparison of their designs."""

from .study import Study

__all__ = ["Study"]
