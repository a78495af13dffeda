"""The statement of a problem."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import frozen, instance, one_of
from .._types import Floats, Rows
from ..criteria.base import Criterion
from ..criteria.determinant import DOptimality
from ..criteria.question import Member, Question
from ..design import Design
from ..errors import InvalidInputError
from ..information.blocks import BlockInformation
from ..information.readings import ReadingInformation
from ..linalg.blocks import block_diagonal
from ..linalg.threads import serial_blas
from ..objectives import Objective
from ..sensors.base import SensorModel
from ..sensors.candidates import Candidates
from ..sensors.points import PointSensors
from ..spaces import Layout, Space, Subsets, space_of
from ..spaces.constraints import Constraint, as_constraints
from ..systems.base import ESTIMATES, System
from ..systems.capabilities import FilterNeeds
from . import designs, queries
from .diagnosis import check_repeats, check_visible

_SETTINGS = ("system", "sensors", "criterion", "n_sensors", "estimate", "prior", "constraints")


class Problem:
    """Minimise ``criterion(prior + sum_i w_i M_i)`` over the feasible weights `w`.

    Args:
        system: The model.
        sensors: The candidates; by default the system's own, or `PointSensors()`.
        criterion: The score; by default the system's own, or `DOptimality()`.
        n_sensors: How many sensors to choose.
        estimate: ``"initial_state"``, ``"parameters"`` or ``"state"``. By default the criterion's
            choice, or else the system's.
        prior: Information that is there already: a matrix, its diagonal, or a multiple of the
            identity. Where the system is reduced, it is about the full states. With `Scenarios`,
            it holds for each.
        constraints: Rules that every design must keep, such as `Exclude` or `LinearConstraint`.
            With a `Budget`, ``n_sensors=None`` lets the prices decide the count.

    Attributes:
        objective: The criterion as a function of the chosen candidates.
        space: The designs that may be chosen.

    Examples:
        >>> import optisense as osn
        >>> system = osn.Regression([[1, 0], [0, 1], [2, 0]])
        >>> problem = osn.Problem(system, criterion=osn.AOptimality(), n_sensors=2)
        >>> problem.values([[0, 1], [1, 2], [0, 2]])
        array([2.  , 1.25,  inf])
        >>> problem.best_addition([1])
        2
    """

    objective: Objective
    space: Space

    def __init__(
        self,
        system: System,
        sensors: SensorModel | None = None,
        criterion: Criterion | None = None,
        n_sensors: int | None = None,
        estimate: str | None = None,
        prior: ArrayLike | None = None,
        constraints: Iterable[Constraint] = (),
    ) -> None:
        self._shared: dict[tuple[str, float | None], list[Any]] = {}
        self._set_up(system, sensors, criterion, n_sensors, estimate, prior, constraints)

    def _set_up(
        self,
        system: System,
        sensors: SensorModel | None,
        criterion: Criterion | None,
        n_sensors: int | None,
        estimate: str | None,
        prior: ArrayLike | None,
        constraints: Iterable[Constraint],
    ) -> None:
        example = "LTISystem(A, C) or PODROM(snapshots, rank)"
        self.system: System = instance(system, "system", System, example)
        if sensors is None:
            sensors = system.default_sensors() or PointSensors()
        if criterion is None:
            criterion = system.default_criterion() or DOptimality()
        self.sensors: SensorModel = instance(sensors, "sensors", SensorModel, "PointSensors()")
        self.criterion: Criterion = instance(criterion, "criterion", Criterion, "DOptimality()")
        self.constraints = as_constraints(constraints)
        self.asked = {"estimate": estimate, "prior": prior}
        self.estimate = self._settle(estimate)
        if callable(prior) and self.estimate == "parameters":
            raise InvalidInputError(
                "a Matern prior is about a field; for parameters, give a precision matrix, "
                "its diagonal or one number"
            )
        with serial_blas():
            offers = self._offers(prior)
            self.offer, grid = offers[0], self.system.site_grid
            if grid is not None and len(grid.axes) == self.offer.positions.shape[1]:
                self.offer = dataclasses.replace(self.offer, axes=tuple(map(str, grid.axes)))
            if len(offers) > 1:
                information = BlockInformation([offer.information for offer in offers])
                self.offer = dataclasses.replace(self.offer, information=information)
            self.space = space_of(self.offer, n_sensors, self.constraints)
            self.n_sensors = self.space.n_sensors

            members = [
                _member(system, offer, prior)
                for system, offer in zip(self.model.scenario_systems, offers)
            ]
            dense = [member.prior for member in members if member.prior is not None]
            self.prior: Any = frozen(block_diagonal(dense)) if dense else prior
            rows = self.n_sensors and self.n_sensors * self.offer.stages
            question = Question(self.model, self.estimate, self.offer, members, rows)
            self.objective = self.criterion.make_objective(question)
            check_repeats(self)
            check_visible(self)

    def _offers(self, prior: Any) -> list[Candidates]:
        """Set the `model` that is computed with, and give the candidates of each scenario."""
        key: tuple[str, float | None]
        if (model := self._gaussian_model(prior) or self._informed_model(prior)) is not None:
            self.model, key = model, (self.estimate, id(model))
        else:
            needs = self._filter_needs() if self.criterion.scores_filter else None
            self.model = self.system.working_model(self.estimate, needs)
            if needs is not None:
                self.model = _reading_noise(self.model)
            key = self.estimate, self._number_of(self.model)
        if key not in self._shared:
            self._shared[key] = self.model.scenario_offers(
                lambda member: self.sensors.make_offer(member, self.estimate)
            )
        return self._shared[key]

    def _number_of(self, model: System) -> int:
        """The same number for models with the same scenarios, which can share their candidates."""
        known = self._shared.setdefault(("models", None), [])
        for number, systems in enumerate(known):
            if all(a is b for a, b in zip(systems, model.scenario_systems)):
                return number
        known.append(model.scenario_systems)
        return len(known) - 1

    def _filter_needs(self) -> FilterNeeds:
        """Each candidate's least noise, and the weight of the error."""
        sensors: Any = self.sensors
        noise: Any = sensors.least_noise() if hasattr(sensors, "least_noise") else None
        if noise is None:
            noise = getattr(sensors, "noise_variance", 1.0)
        points, weight = getattr(sensors, "points", None), getattr(self.criterion, "weight", None)
        return FilterNeeds(np.asarray(noise, dtype=float), points, weight)

    def _gaussian_model(self, prior: Any) -> System | None:
        """The system with its prior, unless the criterion or the sensors need dense matrices."""
        if self.criterion.on_readings == "never" or not self.sensors.reads_gaussian_models:
            return None
        insist = self.criterion.on_readings == "always"
        make = partial(self.system.gaussian_model, self.estimate, prior, insist)
        return self._kept_model(f"Gaussian, {insist}", prior, make)

    def _informed_model(self, prior: Any) -> System | None:
        """A reduced model that follows the prior, where the system is too large for a matrix."""
        if prior is None or self.criterion.scores_filter:
            return None
        make = partial(self.system.informed_model, self.estimate, prior)
        return self._kept_model("informed", prior, make)

    def _kept_model(
        self, kind: str, prior: Any, make: Callable[[], System | None]
    ) -> System | None:
        key = f"{kind}, {self.estimate}", id(prior)
        if key not in self._shared:  # the prior is kept, so that its identity stays its own
            self._shared[key] = [make(), prior]
        return self._shared[key][0]

    def _settle(self, estimate: str | None) -> str:
        needed = self.criterion.estimate
        chosen = one_of(estimate or needed or self.system.estimates[0], "estimate", ESTIMATES)
        if needed not in (None, chosen):
            name = self.criterion.name
            raise InvalidInputError(f"{name} needs estimate={needed!r}, not {chosen!r}")
        if chosen not in self.system.estimates:
            offered = " or ".join(map(repr, self.system.estimates))
            name = self.system.name
            raise InvalidInputError(f"this {name} supports estimate={offered}, not {chosen!r}")
        return chosen

    @property
    def candidates(self) -> np.ndarray:
        """The indices that a design may use."""
        return frozen(self.offer.indices[: self.offer.n_sites])

    def replace(self, **changes: Any) -> Problem:
        """A problem with some arguments changed. It reuses the candidates where it can."""
        for name in changes:
            one_of(name, "an argument of replace", _SETTINGS)
        settings: dict[str, Any] = {name: getattr(self, name) for name in _SETTINGS}
        settings.update(self.asked | changes)
        other = copy.copy(self)
        same = settings["system"] is self.system and settings["sensors"] is self.sensors
        other.__dict__ = {"_shared": self._shared if same else {}}
        other._set_up(**settings)
        return other

    def evaluate(
        self,
        indices: ArrayLike | Design,
        weights: ArrayLike | None = None,
        stages: ArrayLike | None = None,
        grades: str | Sequence[str] | None = None,
        *,
        bound: float | None = None,
        history: Iterable[float] = (),
    ) -> Design:
        """Score a layout of any size. The bound refers to layouts of that size.

        Args:
            indices: The candidates, or a `Design`, which brings its weights and stages. For mobile
                sensors, waypoints shaped ``(vehicles, times, dim)`` at evenly spaced times, or a
                `Design`.
            weights: One per index. By default 1, or for a density an even spread over these cells.
                With `repeats` they count the sensors, as listing an index several times does.
            stages: For scanning sensors, the stage of each index. By default the layout stands
                still.
            grades: For sensors that come in grades, the name of each one's, or one name for all.
            bound: A lower bound that your own selector has proven. The design gets the higher of
                this and the one from the criterion's tangent.
            history: The values that your search went through.
        """
        layout = self.space.read(indices, weights, stages, grades)
        count = self.space.count_for(layout)
        sized = self if count == self.n_sensors else self.replace(n_sensors=count)
        objection = sized.space.objection(layout)
        with serial_blas():
            design = sized.design(layout, certify=not objection, history=history, stopped=objection)
            return sized.with_bound(design, designs.checked_bound(bound))

    def values(self, layouts: ArrayLike, grades: str | Sequence[str] | None = None) -> Floats:
        """The criterion for each row of a ``(k, p)`` array of indices, whatever the constraints.

        `grades` are as in `evaluate`, and hold for every row.
        """
        with serial_blas():
            return self.space.values(self.objective, queries.checked_layouts(layouts), grades)

    def values_after_adding(self, chosen: ArrayLike | Design, grade: str | None = None) -> Floats:
        """The criterion with each one of `candidates` added to `chosen`.

        It is infinite where the candidate has all the sensors that it takes, or where `n_sensors`
        or a constraint does not allow it. Where sensors come in grades, `grade` is that of the
        newcomer, and that of the others unless they are a `Design`.
        Where a mesh has too many candidates for that, the values are approximate, with a warning.
        """
        with serial_blas():
            return queries.Additions(self, chosen, grade).values()

    def best_addition(
        self, chosen: ArrayLike | Design, grade: str | None = None, *, below: float = np.inf
    ) -> int | None:
        """The index with the lowest of `values_after_adding`, found without computing most of them.

        On the largest fields and meshes it is the best of an approximation, and a warning says so.
        While too few sensors are chosen for any value to be finite, it is the one that comes
        nearest. None if no candidate is allowed, or if none gets the value down to `below`.
        """
        with serial_blas():
            return queries.Additions(self, chosen, grade).best(below)

    def sensitivity(self, design: Design | ArrayLike) -> Floats:
        """Minus the derivative of the criterion in the weight of each of `candidates`.

        `design` may be plain indices. At a kink the result is a subgradient. Scanning sensors get a
        first axis for the stages, and sensors in several grades one for those. For mobile sensors
        the candidates are vehicles at rest.
        """
        with serial_blas():
            return queries.sensitivity(self, design)

    def design(
        self,
        layout: Layout | Rows,
        *,
        bound: float | None = None,
        certify: bool = True,
        history: Iterable[float] = (),
        stopped: str | None = None,
        solver: str | None = None,
        proof: str | None = None,
    ) -> Design:
        """The design of some rows of `objective` and `space`.

        Args:
            layout: The rows, or a layout from `space`.
            bound: A proven lower bound.
            certify: Whether to take one from the tangent at this design, if `bound` is None.
            history: The values that the search went through.
            stopped: The status, if the search ended early.
            solver: The outside solver that was used.
            proof: What proved `bound`, for the design's `certificate`.
        """
        layout = layout if isinstance(layout, Layout) else Layout(np.asarray(layout, dtype=np.intp))
        layout = self.space.merged(layout)
        design, selection = designs.scored(self, layout, history, stopped, solver)
        if bound is None and certify and design.value < np.inf:
            bound, proof = self.space.tangent_bound(selection), "the design's own tangents"
        return designs.bounded(design, bound, selection, proof)

    def with_bound(self, design: Design, bound: float | None, proof: str | None = None) -> Design:
        """One of this problem's designs with a proven lower bound, if that beats its own."""
        if not designs.raises_bound(design, bound):
            return design
        selection = self.space.selection(self.objective, self.space.layout_of(design))
        return designs.bounded(design, bound, selection, proof)

    def rows_of(self, design: Design) -> Rows:
        """The rows of `objective` and `space` that a design takes, one for each of its indices."""
        return self.space.layout_of(design).rows

    def runs_of(self, design: Design) -> Rows:
        """`rows_of`, with a row listed once for each sensor where sites take several.

        :meta private:
        """
        space = self.space
        return space.runs_of(design) if isinstance(space, Subsets) else self.rows_of(design)

    def __repr__(self) -> str:
        return (
            f"Problem({self.system.name}, {len(self.candidates)} candidates, "
            f"{self.criterion.name}, n_sensors={self.n_sensors}, estimate={self.estimate!r})"
        )


def _reading_noise(model: System) -> System:
    """`model`, with factors about the process noise too if any scenario has feedthrough."""
    if not any(system.feedthrough_inputs() for system in model.scenario_systems):
        return model
    if "_for_filter" not in vars(model):  # kept, so that problems on one system share a model
        vars(model)["_for_filter"] = _widened(model)
    return vars(model)["_for_filter"]


def _widened(model: System) -> System:
    if (systems := model.scenario_systems)[0] is model:
        return model.reading_noise(model.feedthrough_inputs())
    inputs = max(system.filter_model().B.shape[1] for system in systems)
    other: Any = copy.copy(model)
    other.systems = tuple(system.reading_noise(inputs) for system in systems)
    return other


def _member(system: System, offer: Candidates, prior: Any) -> Member:
    information = offer.information
    if prior is None or isinstance(information, ReadingInformation):
        return Member(system, information, None)
    size = information.size
    if system.noise_columns and np.shape(prior) != (size, size):
        # The prior is about the state, and says nothing of the process noise.
        states = system.filter_model().A.shape[0]
        padded = np.pad(system.prior_information(prior, states), (0, size - states))
        return Member(system, information, padded)
    return Member(system, information, system.prior_information(prior, size))
