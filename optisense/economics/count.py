"""The smallest network that meets a target (problem O1, Algorithms 1 and 2)."""

from __future__ import annotations

import dataclasses
import time

import numpy as np

from ..design import Design
from ..errors import InvalidInputError
from ..linalg.threads import serial_blas
from ..objectives import Selection
from ..problem import Problem
from ..problem.accuracy import approximations, margin
from ..selectors.base import Selector
from ..spaces.runs import leading, listed
from .networks import Networks
from .terms import checked_problem, target_value, threshold

_MOST_RUNS = 100_000  # the largest count of repeats that one tangent is asked about
_PATIENCE = (
    3  # larger networks that are tried after the best so far, where more sensors may do worse
)


def fewest_sensors(
    problem: Problem,
    target: float | Design,
    *,
    selector: Selector | None = None,
    budget: float | None = None,
    max_sensors: int | None = None,
    tolerance: float = 1e-9,
) -> Design:
    """The design with the fewest sensors whose value is at most `target`.

    Its status starts with ``"optimal"`` if fewer sensors are proven to miss the target, and
    otherwise with ``"feasible"``. If the target is out of reach, the result is the best design
    within the limits, with a status that starts with ``"stopped"`` and gives the cause.

    Args:
        problem: Gives the candidates, their noise and price, the criterion and the constraints. Its
            `n_sensors` is ignored.
        target: A value of the criterion, or a `Design` whose value is to be matched.
        selector: Places the sensors for each count that is tried; `Auto()` by default.
        budget: The most that the sensors may cost together. A `Budget` of the problem holds as
            well.
        max_sensors: The most sensors that may be used.
        tolerance: The share by which the target may be missed, on the scale of `Design.efficiency`.
    """
    goal = target_value(checked_problem(problem), target)
    enough, networks = (
        threshold(problem, goal, tolerance),
        Networks(problem, selector, budget, max_sensors),
    )
    if networks.conflict:
        raise InvalidInputError(networks.conflict)
    return fewest(networks, goal, enough)


def fewest(networks: Networks, target: float, enough: float) -> Design:
    """The smallest of `networks` whose value is at most `enough`, or else the best one."""
    started = time.perf_counter()
    with serial_blas():
        count, status = _search(networks, target, enough)
    design = dataclasses.replace(
        networks.of_size(count), status=status, seconds=time.perf_counter() - started
    )
    networks.designs[count] = design
    return design


def _search(networks: Networks, target: float, enough: float) -> tuple[int, str]:
    if not networks.first and networks.empty.value <= enough:
        return 0, f"optimal: the target {target:.6g} is met without sensors"
    proof = _Proof(networks, enough)

    def reaches(count: int) -> bool:
        if not networks.exists(count):
            return False
        proof.learn(count, design := networks.of_size(count))
        return design.value <= enough

    failed, step, best, stalls = max(networks.first - 1, 0), 1, networks.first, 0
    while stalls <= _PATIENCE:
        count = networks.capped(
            failed + 1 + failed // 4 if networks.uneven else max(failed + step, proof.least)
        )
        if count <= failed:
            break
        if reaches(count):
            while (failed := max(failed, proof.least - 1)) < count - 1:
                middle = (failed + count) // 2
                failed, count = (failed, middle) if reaches(middle) else (middle, count)
            if proof.least >= count:
                return count, f"optimal: fewer sensors are proven to miss the target {target:.6g}"
            return count, (
                f"feasible: no smaller network was found for the target {target:.6g}, and the "
                f"proven minimum is {proof.least}"
            )
        if networks.of_size(count).value <= networks.of_size(best).value:
            best, stalls = count, 0
        elif networks.uneven:
            stalls += 1
        failed, step = count, 2 * step
    return best, _excuse(networks, target, networks.of_size(best), proof)


def _excuse(networks: Networks, target: float, best: Design, proof: _Proof) -> str:
    if proof.limit > proof.enough:
        cause = (
            f"is unreachable, since all {networks.n_open} candidates together"
            f"{', with all their repeats,' * networks.problem.offer.repeated} "
            f"score {proof.limit:.6g} at best"
        )
        remedy = "raise the target, or use better sensors"
    else:
        money = networks.affordable < networks.allowed or networks.binds(networks.most)
        limit = (
            f"the budget of {networks.budget:.6g}" if money else f"max_sensors={networks.allowed}"
        )
        remedy = f"raise {'the budget' if money else 'max_sensors'} or the target"
        if proof.least > (most := min(networks.allowed, networks.affordable)):
            cause = (
                f"needs at least {proof.least} sensor{'s' * (proof.least > 1)}, "
                f"and {limit} allows {most}"
            )
        else:
            limits = [limit] * (money or networks.allowed < networks.capacity) + [
                *map(repr, networks.constraints)
            ]
            cause = f"was not reached within {', '.join(limits) or 'the candidates'}"
            if networks.constraints or not limits:
                remedy = "relax these, or raise the target" if limits else "raise the target"
    blind = f". This design is {best.status}" if best.value == np.inf and len(best.indices) else ""
    return f"stopped: the target {target:.6g} {cause}; {remedy}{blind}"


class _Proof:
    """No design of fewer than `least` sensors reaches `enough`, and none scores below `limit`."""

    def __init__(self, networks: Networks, enough: float) -> None:
        self.networks, self.enough, self.least = networks, enough, max(networks.proven_first, 1)
        self.missing: set[int] = set()  # counts that are proven to miss
        objective, candidates = networks.problem.objective, networks.problem.offer
        everything = networks.everything()
        self.methods = approximations(networks.problem)
        self.limit = -np.inf if everything is None else self._at_best(everything)
        if self.limit > enough:
            self.least = networks.capacity + 1
            return
        if (fewest := objective.fewest_finite()) < np.inf:
            self.least = max(self.least, -(-int(fewest) // candidates.stages))
        if everything is not None:
            self._cut(everything)

    def _at_best(self, selection: Selection) -> float:
        """Its value, less what the error of an approximate model may have added."""
        value = selection.value
        return value - margin(self.methods, selection, value) if value < np.inf else value

    def learn(self, count: int, design: Design) -> None:
        problem = self.networks.problem
        if design.bound is not None and design.bound > self.enough:
            # Where any layout can grow, a bound for one size holds for the smaller ones.
            grows = not self.networks.crowded and not self.networks.binds(count)
            grows = grows and problem.objective.monotone
            self.missing.update(range(self.least if grows else count, count + 1))
        if design.value < np.inf and self.limit <= self.enough:
            self._cut(problem.objective.at(problem.runs_of(design)))
        while self.least in self.missing:
            self.least += 1

    def _cut(self, selection: Selection) -> None:
        """One tangent bounds the designs of every size, by their most sensitive sites."""
        objective, offer = self.networks.problem.objective, self.networks.problem.offer
        caps, most = self.networks.caps, min(self.networks.capacity, max(offer.n_sites, _MOST_RUNS))
        for tangent in selection.tangents(integral=True) if objective.exact else ():
            sensitivity = tangent.sensitivity(None).reshape(offer.stages, -1, offer.n_sites)
            stages = sensitivity.max(axis=1)[:, self.networks.open]
            gains = sum(own[listed(*leading(own, caps, most))] for own in stages)
            bounds = tangent.lower_bound(tangent.offset + np.cumsum(gains))
            bounds = bounds - margin(self.methods, selection, self.enough)
            # The counts up to the first that might reach the target are proven to miss it.
            missing = np.cumprod(bounds[:-1] > self.enough + 1e-9 * objective.unit(self.enough))
            self.least = max(self.least, 1 + int(missing.sum()))
