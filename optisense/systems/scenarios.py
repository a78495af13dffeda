"""Several versions of a model that one layout must serve."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import frozen, instance, one_of, positive_array, real_array
from .._types import Floats, Mask
from ..errors import InvalidInputError
from ..linalg.blocks import block_diagonal
from .base import System
from .capabilities import FilterNeeds
from .observation import factor_array


class Scenarios(System):
    """One layout for several parameter guesses or operating conditions.

    Each scenario has its own information matrix, and a design's `information` holds them as
    diagonal blocks. The value is the weighted mean of the scenarios' criteria, or the largest. A
    prior, and a criterion's arguments, are given for one scenario and hold for each.

    Args:
        systems: Models with the same candidates and the same unknowns.
        weights: How much each counts in the mean; equal by default. They are scaled to sum to 1.
        worst_case: Score a design by its worst scenario instead of the mean.
    """

    def __init__(
        self, systems: Iterable[System], weights: ArrayLike | None = None, worst_case: bool = False
    ) -> None:
        if not isinstance(systems, Iterable) or not (systems := tuple(systems)):
            raise InvalidInputError(
                "systems must be a list of at least one system, such as one per guess of theta"
            )
        for i, system in enumerate(systems):
            instance(system, f"systems[{i}]", System, "ParametricModel(...)")
            if system.scenario_systems[0] is not system:
                raise InvalidInputError(
                    f"systems[{i}] is a Scenarios itself; list its systems here instead"
                )
        self.systems = systems
        self.worst_case = bool(one_of(worst_case, "worst_case", (False, True)))
        if self.worst_case and weights is not None:
            raise InvalidInputError(
                "weights are for the mean, and the worst case has no use for them; leave one out"
            )
        given = (
            np.ones(len(systems))
            if weights is None
            else positive_array(real_array(weights, "weights"), "weights")
        )
        if given.shape != (len(systems),):
            raise InvalidInputError(
                f"weights must be {len(systems)} numbers, one per system, not shaped {given.shape}"
            )
        self.weights = frozen(given / given.sum())
        first = systems[0]
        self.estimates = tuple(
            name for name in first.estimates if all(name in s.estimates for s in systems)
        )
        if not self.estimates:
            offers = ", ".join(
                dict.fromkeys(f"{s.name} has {' or '.join(s.estimates)}" for s in systems)
            )
            raise InvalidInputError(f"the systems have no estimate in common: {offers}")
        self.positions, self.site_grid = first.positions, first.site_grid
        if all(_same_mesh(system.site_mesh, first.site_mesh) for system in systems):
            self.mesh = self.site_mesh = first.site_mesh

    def __repr__(self) -> str:
        names = ", ".join(dict.fromkeys(system.name for system in self.systems))
        score = "worst case" if self.worst_case else "mean"
        return f"Scenarios({len(self.systems)} of {names}, {score})"

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return type(self).__name__ + "(worst_case=True)" * self.worst_case

    def factors(self, estimate: str) -> Floats:
        """The scenarios' factors as diagonal blocks, shaped ``(sites, readings, unknowns)``."""
        parts = [
            factor_array(system.factors(estimate), f"{system.name}.factors")
            for system in self.systems
        ]
        if len(counts := dict.fromkeys(map(len, parts))) > 1:
            raise InvalidInputError(
                f"all scenarios need the same sites, but their numbers are {list(counts)}"
            )
        return block_diagonal(parts)

    @property
    def scenario_systems(self) -> tuple[System, ...]:
        return self.systems

    @property
    def scenario_shares(self) -> Floats | None:
        return None if self.worst_case else self.weights

    def contains_points(self, points: Floats) -> Mask | None:
        answers: list[Any] = [system.readable_points(points) for system in self.systems]
        return None if any(answer is None for answer in answers) else np.all(answers, axis=0)

    def default_criterion(self) -> Any:
        return self.systems[0].default_criterion()

    def default_sensors(self) -> Any:
        return self.systems[0].default_sensors()

    def gaussian_model(self, estimate: str, prior: Any, insist: bool) -> System | None:
        models = [system.gaussian_model(estimate, prior, insist) for system in self.systems]
        if not insist and any(models) and not all(models):  # all must take the same form
            return self.gaussian_model(estimate, prior, True)
        if not all(models):
            return None
        other = copy.copy(self)
        other.systems = tuple(filter(None, models))
        return other

    def working_model(self, estimate: str, needs: FilterNeeds | None) -> System:
        models = tuple(system.working_model(estimate, needs) for system in self.systems)
        reductions = [model.reduction_record for model in models if model.reduction_record]
        if not reductions:
            return self
        other = copy.copy(self)
        other.systems = models
        other.reduction_record = max(reductions, key=lambda reduction: reduction["error"])
        other.status_remark = next(
            (model.status_remark for model in models if model.status_remark), None
        )
        return other

    def scenario_offers(self, offer: Any) -> list[Any]:
        offers: list[Any] = []
        for i, system in enumerate(self.systems):
            try:
                offers.append(own := offer(system))
            except InvalidInputError as error:
                raise InvalidInputError(f"in scenario {i}, {error}") from None
            if own.motion is not None:
                raise InvalidInputError(
                    "Scenarios does not support MobileSensors; use ScanningSensors, or one system"
                )
            if fault := _difference(offers[0], own):
                raise InvalidInputError(
                    f"all scenarios need the same candidates, but scenarios 0 and {i} differ in "
                    f"{fault}; build them on the same sites and times, or give the sensors "
                    "points= and stages of their own"
                )
            sizes = offers[0].information.size, own.information.size
            if sizes[0] != sizes[1] and self.reduction_record is None:
                raise InvalidInputError(
                    f"all scenarios need the same unknowns, but scenarios 0 and {i} have "
                    f"{sizes[0]} and {sizes[1]}"
                )
        return offers


def _same_mesh(mesh: Any, other: Any) -> bool:
    if mesh is None or other is None:
        return False
    return np.array_equal(mesh.p, other.p) and np.array_equal(mesh.t, other.t)


def _difference(first: Any, other: Any) -> str | None:
    """What sets two lists of candidates apart, if anything."""
    if first.n_sites != other.n_sites:
        return f"their number, {first.n_sites} against {other.n_sites}"
    if not np.array_equal(first.indices, other.indices):
        return "which sites are masked"
    for name, words in (
        ("positions", "their positions"),
        ("edges", "the times of the stages"),
        ("caps", "the cells"),
    ):
        a, b = getattr(first, name), getattr(other, name)
        if np.shape(a) != np.shape(b) or (
            a is not None and (np.abs(a - b) > 1e-9 * np.abs(a).max(initial=0)).any()
        ):
            return words
    return None
