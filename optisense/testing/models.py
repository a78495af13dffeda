"""The contracts of systems and sensor models."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._checks import instance, per_site, positive_array
from .._types import Floats, Rows
from ..criteria.gaussian import InformationGain
from ..errors import InvalidInputError
from ..problem import Problem
from ..selectors.auto import Auto
from ..selectors.base import matrix_form_of
from ..sensors.base import SensorModel
from ..systems.base import ESTIMATES, System
from ..systems.observation import factor_array
from ..systems.pde import HeatPlate
from ..systems.pod import PODROM
from .cases import close, expect, random_system, rule
from .optional import check_optional_methods, check_stages, information_of_each


def check_system(system: System, *, seed: int = 0) -> None:
    """Test the rules estimates, factors, reproducible, positions and information.

    The optional methods, where the system has them, add the rules times, sensitivities, domain,
    cells and dynamics. It lists all factors of every estimate, so give it a small system.
    """
    instance(system, "system", System, "MySystem()")
    with rule(system, "estimates", f"estimates must be a tuple of one or more of {ESTIMATES}"):
        listed = system.estimates
        expect(
            isinstance(listed, tuple | list) and listed and set(listed) <= set(ESTIMATES),
            f"it is {listed!r}",
        )
    for estimate in listed:
        factors = _check_factors(system, partial(system.factors, estimate))
        _check_positions(system, system.positions, len(factors))
        check_optional_methods(system, estimate, factors, seed)
        _check_information(system, partial(Problem, system, estimate=estimate), factors, seed)


def check_sensor_model(
    sensors: SensorModel, system: System | None = None, *, seed: int = 0
) -> None:
    """Test the rules accepts, factors, reproducible, positions, price, information and solvable.

    The rule stages is added if the system has `sensitivity_times`.

    Args:
        sensors: The sensor model to test.
        system: By default the first that it takes of a heated unit square, a state-space system and
            a vector field.
        seed: For the random cases.
    """
    instance(sensors, "sensors", SensorModel, "MySensors()")
    with rule(
        sensors, "accepts", "factors must work on a system; pass system= if it needs a special one"
    ):
        model = system or _fitting_system(sensors, np.random.default_rng(seed))
    factors = _check_factors(sensors, lambda: sensors.factors(model, model.estimates[0]))
    _check_positions(sensors, sensors.positions(model), len(factors))
    with rule(sensors, "price", "price must be one number or one per candidate, none negative"):
        price = positive_array(getattr(sensors, "price", 1.0), "price", zero=True)
        offer = sensors.make_offer(model, model.estimates[0])
        per_site(price, "price", offer.indices[: offer.n_sites], offer.n_numbers)
    problem = _check_information(sensors, lambda: Problem(model, sensors), factors, seed)
    with rule(sensors, "solvable", "Auto must find a design on its candidates"):
        count = min(2, len(problem.candidates)) if problem.offer.kind == "subset" else None
        design = Auto().select(problem.replace(n_sensors=count))
        expect(not np.isnan(design.value), "the value is NaN")
    check_stages(sensors, model, factors)


def _check_factors(part: Any, make: Callable[[], Any]) -> Floats:
    with rule(
        part,
        "factors",
        "factors must be finite and real, shaped (n, unknowns) or (n, readings, unknowns)",
    ):
        factors = factor_array(make(), "the result")
    with rule(part, "reproducible", "a second call must give the same factors"):
        expect(close(factor_array(make(), "the result"), factors, 1e-12), "they differ")
    return factors


def _check_positions(part: Any, positions: Any, count: int) -> None:
    with rule(
        part,
        "positions",
        f"positions must be None, or finite with a row for each of the {count} factors",
    ):
        if positions is not None:
            expect(
                np.ndim(positions) in (1, 2) and len(positions) == count,
                f"their shape is {np.shape(positions)}",
            )
            expect(np.isfinite(positions).all(), "some are not finite")


def _check_information(
    part: Any, make: Callable[[], Problem], factors: Floats, seed: int
) -> Problem:
    with rule(
        part, "information", "the information that the selectors use must be Z'Z for the factors Z"
    ):
        problem, rng = make(), np.random.default_rng(seed)
        if (prior := problem.system.own_prior()) is not None:
            _check_gains(problem, factors, prior, rng.permutation(len(factors))[:5])
            return problem
        objective = matrix_form_of(problem).plain
        information, rows = objective.information, rng.permutation(len(factors))[:5]
        matrices = information_of_each(factors[rows])
        G = np.cov(rng.random((factors.shape[2], 50)))
        for row, M in zip(rows, matrices):
            expect(
                close(objective.cholesky(row[None]).matrix, M),
                f"candidate {row} has another matrix",
            )
        sensitivities = information.sensitivity(np.atleast_2d(G), rows)
        expect(close(sensitivities, (matrices * G).sum(axis=(1, 2))), "the sensitivities differ")
        if information.additive:
            expect(
                close(objective.cholesky(rows).matrix, matrices.sum(axis=0)),
                "the matrices do not add up",
            )
    return problem


def _check_gains(problem: Problem, factors: Floats, prior: Floats, rows: Rows) -> None:
    """A system with its own prior has no matrix of the sensors alone, so their gain is compared."""
    objective = problem.replace(criterion=InformationGain()).objective
    for some in [*rows[:, None], *([rows] if objective.additive else [])]:
        Z = factors[some].reshape(-1, len(prior))
        gain = np.linalg.slogdet(np.eye(len(Z)) + Z @ prior @ Z.T)[1] / 2
        expect(close(-objective.at(some).value, gain), f"candidates {some} have another gain")


def _fitting_system(sensors: SensorModel, rng: np.random.Generator) -> System:
    errors = []
    for system in _systems(rng):
        try:
            sensors.factors(system, system.estimates[0])
        except InvalidInputError as error:
            errors.append(error)
        else:
            return system
    raise errors[0]


def _systems(rng: np.random.Generator) -> Iterator[System]:
    import skfem

    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 6), np.linspace(0, 1, 6))
    yield HeatPlate(
        mesh, lambda x, theta: theta[0] + theta[1] * x[0], theta=[0.1, 0.2], source=1.0, n_steps=10
    )
    yield random_system(rng, 3, 12, True)
    yield PODROM(rng.standard_normal((12, 6, 2)), 3, component_dim=-1)
