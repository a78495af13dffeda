"""The contract of a selector."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from .._checks import instance
from ..design import Design
from ..problem import Problem
from ..selectors.auto import Auto
from ..selectors.base import Selector
from ..selectors.exhaustive import Exhaustive
from ..sensors.cells import CellSensors
from ..sensors.points import PointSensors
from ..spaces.constraints import Budget, Exclude, MinDistance, Require
from .cases import at_most, close, expect, random_system, rule
from .strategies import STANDARD_CRITERIA


def check_selector(
    selector: Selector, problems: Iterable[Problem] | None = None, *, seed: int = 0
) -> None:
    """Test the rules accepts, feasible, value, bound and reproducible.

    A problem that the selector refuses is passed over.

    Args:
        selector: The selector to test.
        problems: By default small subset and density problems, with and without constraints.
        seed: For those problems.
    """
    instance(selector, "selector", Selector, "MySelector()")
    with rule(selector, "accepts", "it must accept at least one of the problems"):
        offered = list(_problems(np.random.default_rng(seed)) if problems is None else problems)
        reasons = [selector.refusal(problem) for problem in offered]
        expect(None in reasons, f"it refused all {len(offered)}: {reasons[:1]}")
    for problem in (problem for problem, reason in zip(offered, reasons) if reason is None):
        with rule(selector, "feasible", f"it must return a feasible design for {problem}"):
            design = selector.select(problem)
        with rule(
            selector, "value", "the value and information must be those of the returned layout"
        ):
            scored = problem.evaluate(design)
            expect(
                close(design.value, scored.value),
                f"it reports {design.value:.6g} for {scored.value:.6g}",
            )
            expect(
                close(design.information, scored.information), "its information matrix is another"
            )
        with rule(selector, "bound", "no feasible design may score below the bound"):
            if design.bound is not None:
                best = min(design.value, _best(problem).value)
                expect(
                    at_most(design.bound, best, 1e-3),
                    f"a design scores {best:.6g}, below {design.bound:.6g}",
                )
        with rule(selector, "reproducible", "a second call must give the same design"):
            again = dataclasses.replace(selector.select(problem), history=design.history)
            expect(again == design, f"it gave {design} and then {again}")


def _best(problem: Problem) -> Design:
    return (Auto() if Exhaustive(100_000).refusal(problem) else Exhaustive()).select(problem)


def _problems(rng: np.random.Generator) -> Iterator[Problem]:
    for number, criterion in enumerate(STANDARD_CRITERIA):
        system = random_system(rng, 3, 10, discrete=number % 2 == 0)
        sensors = PointSensors(noise_variance=rng.uniform(0.5, 2, 10), price=rng.uniform(1, 2, 10))
        plain = Problem(system, sensors, criterion, 3 + number % 2, "state" if number < 2 else None)
        yield plain
        banned = Exclude([0, *Exhaustive().select(plain).indices[:1]])
        free = np.setdiff1d(range(10), banned.indices)
        yield plain.replace(
            constraints=[banned, Require(free[-1:]), Budget(7.5), MinDistance(0.02)]
        )
    yield Problem(system, CellSensors(3.0))
