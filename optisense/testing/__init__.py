"""Tools for testing your own criteria, selectors, systems and sensor models.

The `check_` functions test the mathematical contract on seeded random cases, and raise an
`AssertionError` that names the rule that broke. The strategies need Hypothesis.
"""

from .._sizes import method_sizes
from .criteria import check_criterion
from .invariance import Restatement, check_invariance
from .models import check_sensor_model, check_system
from .seams import check_constraint, check_problem
from .selectors import check_selector
from .strategies import information_matrices, problems, stable_systems

__all__ = [
    "Restatement",
    "check_constraint",
    "check_criterion",
    "check_invariance",
    "check_problem",
    "check_selector",
    "check_sensor_model",
    "check_system",
    "information_matrices",
    "method_sizes",
    "problems",
    "stable_systems",
]
