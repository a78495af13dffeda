"""A question: which sensors on which system, judged how."""

from .problem import Problem

__all__ = ["Problem"]
