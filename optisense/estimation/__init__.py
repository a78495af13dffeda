"""Putting a design to work."""

from .estimator import estimate
from .simulation import simulate
from .validation import validate

__all__ = ["estimate", "simulate", "validate"]
