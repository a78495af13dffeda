"""The contract of a criterion."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable
from typing import cast

import numpy as np

from .._checks import instance
from ..criteria.base import Criterion
from ..criteria.gaussian import BayesianCriterion
from ..criteria.layout import LayoutCriterion
from ..errors import InvalidInputError
from ..fields.field import GaussianField
from ..problem import Problem
from ..systems.base import System
from ..systems.regression import Regression
from .cases import at_most, close, expect, random_matrix, random_system, rule
from .seams import check_problem

_SCALES = (1e-2, 0.1, 1.0, 10.0, 100.0)


def check_criterion(criterion: Criterion, system: System | None = None, *, seed: int = 0) -> None:
    """Test the rules value, monotone, convex, gradient, values, efficiency and expression.

    Each is tested where it applies. A `LayoutCriterion` has the rules score, scores and monotone.

    Args:
        criterion: The criterion to test.
        system: What to bind it to, which also sets the size of the matrices. By default a small
            stable system of the first size, from 3 up to 12 and then 2 and 1, that the criterion
            takes.
        seed: For the random matrices.
    """
    instance(criterion, "criterion", Criterion, "MyCriterion()")
    rng = np.random.default_rng(seed)
    if isinstance(criterion, BayesianCriterion):  # it has no value for a matrix alone
        field = system or GaussianField(random_matrix(rng, 12, 100.0), rng.random((12, 2)))
        prior = 1.0 if field.default_criterion() is None else None
        return check_problem(
            Problem(field, criterion=criterion, n_sensors=3, prior=prior), seed=seed
        )
    if isinstance(criterion, LayoutCriterion):
        return _check_layout_criterion(criterion, system or _layout_system(criterion, rng), rng)
    with rule(
        criterion,
        "value",
        "value must give a finite number for a positive definite matrix, and not change it",
    ):
        bound, size = _bound(criterion, system, rng)
        matrices = [scale * random_matrix(rng, size, 100.0) for scale in _SCALES for _ in range(8)]
        for M in matrices:
            value = bound.value(given := M.copy())
            expect(
                isinstance(value, numbers.Real) and np.isfinite(value),
                f"it gave {value!r} for {M.tolist()}",
            )
            expect(
                np.array_equal(given, M) and bound.value(given) == value,
                "a second call gave another result",
            )

    def f(M: np.ndarray) -> float:
        return bound.value(M.copy())

    with rule(criterion, "monotone", "more information must never raise the value"):
        for M in matrices if bound.monotone else ():
            more = M + M.trace() * rng.random() * random_matrix(rng, size, 1.0, 1)
            expect(at_most(f(more), f(M)), f"it rose from {f(M):.6g} to {f(more):.6g}")
    if bound.declares("convex"):
        with rule(
            criterion,
            "convex",
            "with convex = True, the value between two matrices must not exceed the chord",
        ):
            for M, N in itertools.chain(
                itertools.combinations(matrices[::2], 2), ((M, 3 * M) for M in matrices)
            ):
                middle, chord = f((M + N) / 2), (f(M) + f(N)) / 2
                expect(
                    at_most(middle, chord, abs(f(M))),
                    f"it is {middle:.6g} where the chord is {chord:.6g}",
                )
    if bound.declares("gradient"):
        with rule(
            criterion, "gradient", "gradient must be the symmetric matrix of derivatives of value"
        ):
            for M in matrices:
                _check_gradient(
                    f, np.asarray(bound.gradient(M.copy())), M, random_matrix(rng, size, 10.0, 1)
                )
    with rule(criterion, "values", "values must agree with value on a batch"):
        expected = [f(M) for M in matrices]
        if bound.declares("values"):
            expect(
                close(found := bound.values(np.array(matrices)), expected),
                f"it gave {found} for {expected}",
            )
    with rule(criterion, "efficiency", "it must be None, or fall from 1 as the bound falls"):
        low, middle, high = np.sort(expected)[[0, len(expected) // 2, -1]]
        shares = [bound.efficiency_of(high, lower, size) for lower in (high, middle, low)]
        known = [share for share in shares if share is not None]
        expect(shares[0] is None or close(shares[0], 1.0), f"it is {shares[0]} with no gap")
        falling = all(at_most(b, a) for a, b in itertools.pairwise([1.0, *known, 0.0]))
        expect(falling, f"it is {shares} for falling bounds")
    if bound.declares("expression"):
        import cvxpy

        with rule(
            criterion,
            "expression",
            "expression must be convex under CVXPY's rules, and equal value",
        ):
            X = cvxpy.Variable((size, size), symmetric=True)
            expression = bound.expression(X)
            expect(expression.is_convex(), "CVXPY does not recognise it as such")
            for X.value, value in zip(matrices[::4], expected[::4]):
                expect(
                    close(expression.value, value, 1e-6),
                    f"it gave {expression.value} for {value:.6g}",
                )


def _layout_system(criterion: LayoutCriterion, rng: np.random.Generator) -> System:
    """A small stable system, or mode shapes for a criterion that refuses it."""
    try:
        criterion.bind(system := random_system(rng, 3, 12, True))
    except InvalidInputError:
        return Regression(rng.standard_normal((12, 3)))
    except Exception:  # the rule that it breaks will name this
        pass
    return system


def _check_layout_criterion(
    criterion: LayoutCriterion, system: System, rng: np.random.Generator
) -> None:
    with rule(criterion, "score", "score must give one number for a layout of any size, each time"):
        sites = Problem(system, criterion=criterion).candidates
        bound = cast(LayoutCriterion, criterion.bind(system))
        sizes = range(1, min(len(sites), 6) + 1)
        batches = [np.sort([rng.permutation(sites)[:size] for _ in range(8)]) for size in sizes]
        expected = [[bound.score(layout.copy()) for layout in batch] for batch in batches]
        for layout, score in zip(itertools.chain(*batches), itertools.chain(*expected)):
            usable = isinstance(score, numbers.Real) and -np.inf < float(score)
            expect(usable, f"it gave {score!r} for {layout.tolist()}")
            expect(bound.score(layout.copy()) == score, "a second call gave another result")
    with rule(criterion, "scores", "scores must agree with score on a batch"):
        for batch, scores in zip(batches, expected):
            found = bound.scores(batch.copy())
            expect(close(found, scores), f"it gave {found} for {scores}")
    with rule(criterion, "monotone", "with monotone = True, a sensor must never raise the score"):
        for layout in itertools.chain(*batches[1:]) if criterion.monotone else ():
            more, fewer = bound.score(layout.copy()), bound.score(np.delete(layout, 0))
            expect(at_most(more, fewer), f"it rose from {fewer:.6g} to {more:.6g}")


def _bound(
    criterion: Criterion, system: System | None, rng: np.random.Generator
) -> tuple[Criterion, int]:
    errors = []
    for option in (
        [system]
        if system
        else (random_system(rng, size, 6, True) for size in (*range(3, 13), 2, 1))
    ):
        try:
            problem = Problem(option, criterion=criterion)
            bound, size = criterion.bind(problem.model), problem.offer.information.size
            bound.value(np.eye(size))
        except (ValueError, IndexError) as error:
            errors.append(error)
        else:
            return bound, size
    raise errors[0]


def _check_gradient(
    f: Callable[[np.ndarray], float], G: np.ndarray, M: np.ndarray, direction: np.ndarray
) -> None:
    expect(G.shape == M.shape and close(G, G.T), f"it is not a symmetric matrix shaped {M.shape}")
    step = 1e-5 * np.linalg.eigvalsh(M)[0]
    backward, forward = (
        (f(M) - f(M - step * direction)) / step,
        (f(M + step * direction) - f(M)) / step,
    )
    slope, slack = np.vdot(G, direction), 1e-4 * np.linalg.norm(G) + 1e-12 * abs(f(M)) / step
    expect(
        min(backward, forward) - slack
        <= slope
        <= max(backward, forward) + slack,  # which holds at a kink too
        f"it gives the slope {slope:.6g} where differences give {(backward + forward) / 2:.6g}",
    )
