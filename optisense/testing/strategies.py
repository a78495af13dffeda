"""Hypothesis strategies.

They draw sizes and a seed, so examples shrink in size and stay well conditioned.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import integer, number
from ..criteria.base import Criterion
from ..criteria.determinant import DOptimality
from ..criteria.minimax import EOptimality, MVOptimality
from ..criteria.variance import AOptimality
from ..errors import OptiSenseError
from ..problem import Problem
from .cases import random_matrix, random_system

STANDARD_CRITERIA = (DOptimality(), AOptimality(), EOptimality(), MVOptimality())


def _strategies() -> Any:
    try:
        from hypothesis import strategies
    except ImportError:
        raise OptiSenseError("the strategies need Hypothesis; pip install hypothesis") from None
    return strategies


def _generators() -> Any:
    return _strategies().integers(0, 2**32 - 1).map(np.random.default_rng)


def stable_systems(
    max_states: int = 4, max_candidates: int = 10, *, discrete: bool | None = None
) -> Any:
    """A stable `LTISystem` with positions, in discrete or continuous time, or by default either."""
    st = _strategies()
    states, candidates = (
        integer(max_states, "max_states"),
        integer(max_candidates, "max_candidates", 2),
    )
    kinds = st.booleans() if discrete is None else st.just(discrete)
    return st.builds(
        random_system, _generators(), st.integers(1, states), st.integers(2, candidates), kinds
    )


def information_matrices(
    size: int | None = None, *, max_condition: float = 1e4, singular: bool = False
) -> Any:
    """Positive definite matrices, of sizes 1 to 5 by default; with `singular`, of any rank."""
    st, condition = _strategies(), number(max_condition, "max_condition")

    def of_size(size: int) -> Any:
        ranks = st.integers(0, size) if singular else st.none()
        return st.builds(random_matrix, _generators(), st.just(size), st.just(condition), ranks)

    return (st.integers(1, 5) if size is None else st.just(integer(size, "size"))).flatmap(of_size)


def problems(
    criteria: Criterion | Sequence[Criterion] = STANDARD_CRITERIA,
    max_states: int = 4,
    max_candidates: int = 10,
) -> Any:
    """`Problem`s on `stable_systems`, small enough for `Exhaustive`, with or without a prior."""
    st, listed = _strategies(), [criteria] if isinstance(criteria, Criterion) else list(criteria)

    def on(system: Any) -> Any:
        return st.builds(
            Problem,
            st.just(system),
            criterion=st.sampled_from(listed),
            n_sensors=st.integers(1, len(system.C)),
            prior=st.sampled_from([None, 0.1]),
        )

    return stable_systems(max_states, max_candidates).flatmap(on)
