"""Warnings that point at the user's code."""

import sys
import warnings


def warn(message: str) -> None:
    """Warn from the line of the user's code that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("optisense."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
