"""Random cases from a seed, and the reporting of broken rules."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..systems.lti import LTISystem


@contextmanager
def rule(part: Any, name: str, statement: str) -> Iterator[None]:
    """Report a failed `expect`, or any error, as a breach of this rule."""
    try:
        yield
    except Exception as error:
        found = (
            str(error) if isinstance(error, AssertionError) else f"{type(error).__name__}: {error}"
        )
        raise AssertionError(
            f"{type(part).__name__} breaks the rule '{name}': {statement}, but {found}"
        ) from error


def expect(condition: Any, found: str) -> None:
    """Like `assert`, which Python's -O switch would remove."""
    if not condition:
        raise AssertionError(found)


def at_most(low: float, high: float, scale: float = 0.0) -> bool:
    """``low <= high``, up to round-off."""
    return low <= high or low - high <= 1e-7 * max(abs(high), scale) < np.inf


def close(found: Any, expected: Any, tolerance: float = 1e-7) -> bool:
    """Whether two arrays agree, relative to the largest entry."""
    found, expected = np.asarray(found), np.asarray(expected)
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    return found.shape == expected.shape and np.allclose(
        found, expected, rtol=0, atol=tolerance * scale
    )


def random_matrix(
    rng: np.random.Generator, size: int, condition: float, rank: int | None = None
) -> np.ndarray:
    """A random semidefinite matrix, whose non-zero eigenvalues span at most `condition`."""
    axes = np.linalg.qr(rng.standard_normal((size, size)))[0][:, :rank]
    matrix = (axes * condition ** rng.uniform(-0.5, 0.5, axes.shape[1])) @ axes.T
    return (matrix + matrix.T) / 2


def random_system(
    rng: np.random.Generator, states: int, candidates: int, discrete: bool
) -> LTISystem:
    """A stable system with a dense state matrix, and candidates in the unit square."""
    A = rng.standard_normal((states, states))
    poles = np.linalg.eigvals(A)
    if discrete:
        A *= rng.uniform(0.5, 0.95) / np.abs(poles).max()
    else:
        A -= (poles.real.max() + rng.uniform(0.1, 1)) * np.eye(states)
    C = rng.standard_normal((candidates, states))
    return LTISystem(A, C, dt=1 if discrete else None, positions=rng.random((candidates, 2)))
