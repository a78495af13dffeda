"""The question decides the answer: not its units, its order, its storage or its size."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import instance, one_of
from .._sizes import method_sizes
from .._types import Floats, Rows
from ..design import Design
from ..errors import InvalidInputError
from ..problem import Problem
from ..problem.accuracy import approximations, margin
from ..selectors.auto import Auto
from ..selectors.base import Selector
from .cases import expect, rule

_DECADES = 6  # a unit is between 1e-6 and 1e6 of the plain one
_LAYOUTS = 60
_ROUND_OFF = 1e-6  # of a value, relative
_ERROR_BARS = 1e-4  # the relative difference that is allowed between variances
_SAMPLED_BARS = 0.02  # and the same between methods, which may sample time differently

_RULES = {
    "units": "the units of the unknowns and of the readings must change nothing",
    "order": "the order of the candidates must change nothing",
    "storage": "storing matrices as sparse ones must change nothing",
    "method": "the method that a size selects must change nothing beyond its stated error",
}

# The sizes under which a small problem is solved as larger and larger ones are.
_SHORTCUTS = {
    **dict.fromkeys(("matrix_form_unknowns", "tabulated_readings", "fresh_innovation_work"), 0),
    **dict.fromkeys(("batched_riccati_states", "uncut_riccati_states", "exact_hessian_work"), 0),
    **dict.fromkeys(("coupled_gramian_states", "untruncated_readings", "latent_field_sites"), 0),
    **dict.fromkeys(("direct_hessian_unknowns", "whole_subdeterminant_sites", "listed_pairs"), 0),
    **dict.fromkeys(("enumerated_designs", "enumerated_entries", "cheap_riccati_states"), 0),
}
_LARGE = _SHORTCUTS | {
    **dict.fromkeys(("dense_states", "unreduced_filter_states", "matrix_relaxation_unknowns"), 0),
    **dict.fromkeys(("whole_kernel_sites", "whole_kernel_entries", "chain_width"), 0),
    **{"landmark_pool": 8, "landmarks": 6, "sketch_directions": 4},
}
_LARGER = _LARGE | {"adjoint_readings": 0, "followed_sites": 2, "exact_step_entries": 0}
_LARGEST = _LARGER | {"basis_directions": 2, "prior_spectrum_unknowns": 0, "checked_work": 0}


class Restatement:
    """One way to write a problem down. `check_invariance` hands these to your function.

    Each method gives the same answer whenever it is asked the same thing.
    """

    def __init__(self, rule: str | None = None, seed: int = 0) -> None:
        self._rule, self._seed = rule, seed
        # What the problem's builder has asked for, and so has used.
        self._unknown_units: Floats | float = 1.0
        self._order: Rows | None = None

    def unknown_units(self, count: int) -> Floats:
        """The factors by which to multiply each of `count` states or parameters."""
        self._unknown_units = units = self._units(count, 0)
        return units

    def reading_units(self, count: int) -> Floats:
        """The factors by which to multiply the readings of each candidate, and its noise too."""
        return self._units(count, 1)

    def order(self, count: int) -> Rows:
        """The order in which to list `count` candidates."""
        rng = np.random.default_rng(self._seed)
        self._order = rng.permutation(count) if self._rule == "order" else np.arange(count)
        return self._order

    def stored(self, matrix: ArrayLike) -> Any:
        """`matrix`, as a dense or a sparse array."""
        from scipy import sparse

        dense = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)
        return sparse.csr_array(dense) if self._rule in ("storage", "method") else dense

    def _units(self, count: int, stream: int) -> Floats:
        if self._rule not in ("units", "method"):
            return np.ones(count)
        rng = np.random.default_rng([self._seed, stream])
        return 10 ** rng.uniform(-_DECADES, _DECADES, count)


def check_invariance(
    build: Callable[[Restatement], Problem],
    selector: Selector | None = None,
    *,
    rules: Iterable[str] = tuple(_RULES),
    error_bars: bool = True,
    seed: int = 0,
) -> None:
    """Test the rules units, order, storage and method on a small problem of subsets.

    Under each, layouts must keep their values and error bars, and no layout may pass the bound.
    The rule method adds sparse storage and mixed units to each method for large problems.
    Such a method may refuse the problem, or say in the status that it answers another question.

    Args:
        build: Makes the problem as a `Restatement` says. It need not use all that one offers.
            The value must mean the same each time, so weigh a variance by ``1 / unknown_units**2``.
            That of `DOptimality` may move by a constant.
        selector: The search whose bound is tested. By default `Auto`.
        rules: Those to test.
        error_bars: False if `build` also reorders the unknowns, or scales them in its own way.
        seed: For the units, the order and the layouts.

    Examples:
        >>> import numpy as np
        >>> import optisense as osn
        >>> def parabola(how):
        ...     units, gains = how.unknown_units(3), how.reading_units(7)
        ...     F = np.vander(np.linspace(-1, 1, 7), 3)[how.order(7)]
        ...     system = osn.Regression(gains[:, None] * F / units)
        ...     sensors = osn.PointSensors(noise_variance=gains**2)
        ...     return osn.Problem(system, sensors, osn.AOptimality(weight=units**-2), 4)
        >>> osn.testing.check_invariance(parabola)
    """
    selector = instance(selector or Auto(), "selector", Selector, "Greedy()")
    plain = _Answers(instance(build(Restatement()), "what build returns", Problem, "Problem(...)"))
    layouts = plain.layouts(selector, np.random.default_rng(seed))
    for name in rules:
        statement = _RULES[one_of(name, "each of rules", tuple(_RULES))]
        for sizes in (_SHORTCUTS, _LARGE, _LARGER, _LARGEST) if name == "method" else ({},):
            with rule(plain.problem.criterion, name, statement), method_sizes(**sizes):
                how = Restatement(name, seed)
                try:
                    problem = build(how)
                except InvalidInputError:
                    if sizes.get("dense_states") == 0:
                        continue
                    raise
                if problem.model.reduction_record and not problem.criterion.scores_filter:
                    expect(problem.model.status_remark, "it was reduced without a word")
                    continue
                other = _Answers(problem, how)
                _compare_values(plain, other, layouts, selector)
                if error_bars and not problem.model.reduction_record:
                    tolerance = _SAMPLED_BARS if sizes else _ERROR_BARS
                    _compare_error_bars(plain, other, layouts[0], tolerance)


class _Answers:
    """What a problem says of layouts, which are places in the plain problem's candidates."""

    def __init__(self, problem: Problem, how: Restatement | None = None) -> None:
        self.problem, self.how = problem, how or Restatement()
        self.indices, order = problem.candidates, self.how._order
        if order is not None:
            self.indices = self.indices[np.argsort(order)]

    def layouts(self, selector: Selector, rng: np.random.Generator) -> Rows:
        """The selector's layout, and then all others or a sample of them."""
        if self.problem.offer.kind != "subset" or not self.problem.n_sensors:
            raise InvalidInputError("build must give a problem of subsets, with n_sensors")
        count, size = len(self.indices), self.problem.n_sensors
        if math.comb(count, size) <= _LAYOUTS:
            others: list[Any] = list(itertools.combinations(range(count), size))
        else:
            others = [rng.permutation(count)[:size] for _ in range(_LAYOUTS)]
        runs = self.problem.runs_of(selector.select(self.problem))[:size] % count
        return np.array([runs, *others])

    def design(self, layout: Rows) -> Design:
        return self.problem.evaluate(self.indices[layout])

    def values(self, layouts: Rows) -> Floats:
        return self.problem.values(self.indices[layouts])

    def slack(self, layout: Rows) -> float:
        """How far round-off and the stated errors may move the value of `layout`."""
        selection = self.problem.objective.at(self.problem.offer.rows(self.indices[layout]))
        stated = margin(approximations(self.problem), selection, selection.value)
        return _ROUND_OFF * selection.error_scale(selection.value) + stated

    def variances(self, layout: Rows) -> Floats | None:
        """Of the estimates from `layout`, in the plain units. None if it makes none."""
        try:
            variances = self.design(layout).validate(2).variances()[0]
        except InvalidInputError:
            return None
        return variances / self.how._unknown_units**2


def _compare_values(plain: _Answers, other: _Answers, layouts: Rows, selector: Selector) -> None:
    expected, found = plain.values(layouts), other.values(layouts)
    finite = np.isfinite(expected)
    expect((np.isfinite(found) == finite).all(), "other layouts have an infinite value")
    if not finite[0]:
        return
    slack = plain.slack(layouts[0]) + other.slack(layouts[0])
    shift = found[0] - expected[0] if plain.problem.objective.log_order else 0.0
    for layout, wanted, value in zip(layouts[finite], expected[finite], found[finite] - shift):
        # A method states its error for good layouts, and a poor one may be off by as much.
        allowed = max(plain.slack(layout) + other.slack(layout), slack) + (slack if shift else 0.0)
        expect(
            abs(value - wanted) <= allowed,
            f"the layout {plain.indices[layout].tolist()} scores {value:.9g}, not {wanted:.9g}",
        )

    if (bound := selector.select(other.problem).bound) is not None:
        space = plain.problem.space
        feasible = [
            not space.fault(space.read(plain.indices[x], None, None, None)) for x in layouts
        ]
        best = expected[feasible].min(initial=np.inf)
        # The shift is known only as well as the value that it came from.
        allowed = slack if shift else plain.slack(layouts[0])
        expect(bound - shift <= best + allowed, f"a layout scores {best:.9g}, below {bound:.9g}")


def _compare_error_bars(plain: _Answers, other: _Answers, layout: Rows, tolerance: float) -> None:
    if (expected := plain.variances(layout)) is None:
        return
    found = other.variances(layout)
    expect(found is not None and found.shape == expected.shape, "it estimates other unknowns")
    assert found is not None
    worst = int(np.argmax(np.abs(found - expected) - tolerance * expected))
    expect(
        abs(found[worst] - expected[worst]) <= tolerance * expected[worst],
        f"unknown {worst} has the variance {found[worst]:.6g}, not {expected[worst]:.6g}",
    )
