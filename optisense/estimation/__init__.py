"""Putting a design to work."""

from .simulation import simulate

__all__ = ["simulate"]
