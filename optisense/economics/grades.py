"""Total price against accuracy, over a catalogue of sensor grades."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import integer, number
from ..design import Design
from ..errors import InvalidInputError
from ..outcome import Outcome
from ..problem import Problem
from ..selectors.base import Selector
from .count import fewest
from .networks import Networks
from .terms import checked_problem, graded, target_value, threshold

_USUAL_SIZE = 16


@dataclass(frozen=True)
class Offer:
    """A network of sensors of one grade."""

    grade: Any
    noise_variance: float
    unit_price: float
    n_sensors: int
    design: Design
    meets_target: bool

    @property
    def price(self) -> float:
        return self.n_sensors * self.unit_price


class GradeComparison:
    """The networks that `compare_grades` found.

    Indexing and iteration give their designs, in the table's order.

    Attributes:
        target: The value that was asked for, or None.
    """

    def __init__(self, offers: list[Offer], target: float | None) -> None:
        self._offers, self.target = offers, target
        meeting = [offer for offer in offers if offer.meets_target]
        self._winner = min(
            meeting, key=lambda offer: (offer.price, offer.design.value), default=None
        )

    @property
    def cheapest(self) -> Design | None:
        """The cheapest design that meets the target; None if no target was given.

        If none meets it, this is the most accurate design, and its status starts with
        ``"stopped"``.
        """
        if self._winner is not None:
            return self._winner.design
        stopped = [
            design
            for design in self
            if self.target is not None and design.outcome is Outcome.STOPPED
        ]
        return min(stopped, key=lambda design: design.value, default=None)

    def to_frame(self) -> Any:
        """A pandas row for each grade and number of sensors. `price` is the whole network's."""
        import pandas

        rows = []
        for offer in self._offers:
            design = offer.design
            row = {
                name: getattr(offer, name)
                for name in ("grade", "noise_variance", "unit_price", "n_sensors")
            }
            row |= {"price": offer.price, "value": design.value}
            row |= {"bound": np.nan if design.bound is None else design.bound}
            if self.target is not None:
                row |= {"meets_target": offer.meets_target, "cheapest": offer is self._winner}
            rows.append(row | {"status": design.status})
        return pandas.DataFrame(rows)

    def plot(self, ax: Any = None) -> Any:
        """Draw total price against accuracy for each grade, and return the Matplotlib axes."""
        from ..plotting.economics import plot_grades

        return plot_grades(self._offers, self.target, self._winner, ax)

    def __len__(self) -> int:
        return len(self._offers)

    def __getitem__(self, row: int) -> Design:
        return self._offers[row].design

    def __iter__(self) -> Any:
        return (offer.design for offer in self._offers)

    def __repr__(self) -> str:
        table = (
            self.to_frame()
            .drop(columns="status")
            .to_string(index=False, float_format="{:.6g}".format)
        )
        if (best := self._winner) is not None:
            table += (
                f"\nCheapest for the target {self.target:.6g}: {best.n_sensors} of grade "
                f"{best.grade}, at a total price of {best.price:.6g}"
            )
        elif (nearest := self.cheapest) is not None:
            table += f"\nNo network meets the target. The most accurate one {nearest.status}"
        return table


def compare_grades(
    problem: Problem,
    noise_variance: Any,
    target: float | Design | None = None,
    *,
    price: Any = None,
    k: float | None = None,
    alpha: float | None = None,
    n_sensors: Any = None,
    selector: Selector | None = None,
    budget: float | None = None,
    max_sensors: int | None = None,
    tolerance: float = 1e-9,
) -> GradeComparison:
    """Design networks from each grade of sensor, and set their total prices against their accuracy.

    The price law is either `price`, or ``k / variance ** alpha``. There is no default, since the
    law decides which grade wins. `selector`, `budget`, `max_sensors` and `tolerance` are those of
    `fewest_sensors`.

    Args:
        problem: Gives the candidates and the criterion. Its sensors' `noise_variance`, price and
            grades are replaced; a `noise_covariance` and the constraints stay.
        noise_variance: That of each grade: a list, or a dict from their names.
        target: A value of the criterion, or a `Design`. Each grade then gets its smallest network
            that meets it.
        price: The price of one sensor: a function of the variance, or a list or dict like
            `noise_variance`.
        k: The price of a sensor of variance 1; by default 1.
        alpha: How steeply the price rises as the variance falls.
        n_sensors: The sizes of network to list for each grade. By default 1, 2, 3, 4, 6, 8, 12 and
            so on, up to the size that meets the target, or else up to `max_sensors`, the problem's
            `n_sensors`, or 16.
    """
    checked_problem(problem)
    goal = None if target is None else target_value(problem, target)
    enough = -np.inf if goal is None else threshold(problem, goal, tolerance)
    grades = _catalogue(noise_variance)
    prices = _prices(grades, price, k, alpha)
    counts = None
    if n_sensors is not None:
        counts = [
            integer(count, "n_sensors", 1, problem.offer.capacity) for count in _listed(n_sensors)
        ]
    offers, conflicts = [], []
    for (name, variance), unit_price in zip(grades.items(), prices):
        own = problem.replace(sensors=graded(problem.sensors, variance, unit_price), n_sensors=None)
        networks = Networks(own, selector, budget, max_sensors, unit_price)
        if networks.conflict:
            conflicts.append(networks.conflict)
            design = dataclasses.replace(networks.empty, status=f"infeasible: {networks.conflict}")
            offers.append(Offer(name, variance, unit_price, 0, design, False))
            continue
        sizes, top = set(), networks.allowed if max_sensors else problem.n_sensors or _USUAL_SIZE
        if goal is not None:
            design = fewest(networks, goal, enough)
            sizes.add(size := len(own.runs_of(design)) // own.offer.stages)
            top = size if design.value <= enough else min(size, max(top, _USUAL_SIZE))
        listed = [networks.first, *_ladder(networks.capped(top))] if counts is None else counts
        for size in sorted(
            sizes | {count for count in listed if count and networks.exists(count)}
        ) or [networks.first]:
            design = networks.of_size(size)
            offers.append(Offer(name, variance, unit_price, size, design, design.value <= enough))
    if len(conflicts) == len(grades):
        raise InvalidInputError(conflicts[0])
    return GradeComparison(offers, goal)


def _ladder(top: int) -> list[int]:
    """1, 2, 3, 4, 6, 8, 12, ... and `top`."""
    rungs = [factor << power for power in range(top.bit_length()) for factor in (1, 3)]
    return [count for count in (*rungs, top) if 0 < count <= top]


def _listed(given: Any) -> list[Any]:
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def _named(given: Any) -> Any:
    """A pandas Series as a dict, and anything else as it is."""
    return given.to_dict() if hasattr(given, "to_dict") else given


def _catalogue(variances: Any) -> dict[Any, float]:
    if isinstance(variances := _named(variances), Mapping):
        grades = {
            name: number(value, f"noise_variance[{name!r}]") for name, value in variances.items()
        }
    else:
        values = [
            number(value, f"noise_variance[{i}]") for i, value in enumerate(_listed(variances))
        ]
        names = [f"{value:.6g}" for value in values]
        grades = {
            f"{name} #{i + 1}" if names.count(name) > 1 else name: values[i]
            for i, name in enumerate(names)
        }
    if not grades:
        raise InvalidInputError("noise_variance is empty; give that of each grade of sensor")
    return grades


def _prices(grades: dict[Any, float], price: Any, k: Any, alpha: Any) -> list[float]:
    if (price is None) == (alpha is None) or (price is not None and k is not None):
        raise InvalidInputError(
            "give one price law: either alpha= (and k=) for k / variance**alpha, or price= with a "
            "function of the variance or the price of each grade"
        )
    if price is None:
        k, alpha = number(1.0 if k is None else k, "k"), number(alpha, "alpha", zero=True)
        with np.errstate(over="ignore"):
            values = list(k * np.array(list(grades.values())) ** -alpha)
    elif callable(price):
        values = [price(variance) for variance in grades.values()]
    elif isinstance(named := _named(price), Mapping):
        keys = [name if name in named else variance for name, variance in grades.items()]
        if missing := [name for name, key in zip(grades, keys) if key not in named]:
            raise InvalidInputError(
                f"price has no entry for the grade {missing[0]!r}; use the keys of noise_variance"
            )
        values = [named[key] for key in keys]
    elif len(values := _listed(price)) != len(grades):
        raise InvalidInputError(
            f"price must have one entry for each of the {len(grades)} grades, not {len(values)}"
        )
    return [
        number(value, f"the price of grade {name}", zero=True)
        for name, value in zip(grades, values)
    ]
