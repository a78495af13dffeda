"""A criterion as a function of the chosen candidates."""

from .base import Objective, Score, Selection

__all__ = ["Objective", "Score", "Selection"]
