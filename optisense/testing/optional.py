"""The contracts of the optional methods of systems, and of scanning."""

from __future__ import annotations

import numpy as np

from .._types import Floats
from ..criteria.kalman import KalmanTrace
from ..problem import Problem
from ..sensors.base import SensorModel
from ..sensors.scanning import ScanningSensors
from ..systems.base import System
from ..systems.observation import ObservationOperator, expanded, factor_array
from .cases import close, expect, rule


def information_of_each(factors: Floats) -> Floats:
    return factors.transpose(0, 2, 1) @ factors


def check_stages(sensors: SensorModel, system: System, factors: Floats) -> None:
    estimate = system.estimates[0]
    times = system.sampled_times(estimate)
    if not sensors.can_be_scanned or times is None or len(times) < 3:
        return
    with rule(sensors, "stages", "the information of two stages must add up to that of the whole"):
        edges = times[[0, len(times) // 2, -1]]
        staged = information_of_each(ScanningSensors(sensors, edges).factors(system, estimate))
        total = staged.reshape(2, len(factors), *staged.shape[1:]).sum(axis=0)
        expect(close(total, information_of_each(factors), 1e-6), "it does not")


def check_optional_methods(system: System, estimate: str, factors: Floats, seed: int) -> None:
    rng = np.random.default_rng(seed)
    with rule(system, "times", "sensitivity_times must be None or rising times"):
        times = system.sampled_times(estimate)
    if system.scenario_systems[0] is not system:
        for member in system.scenario_systems:  # sensors and filters work with these
            own = factor_array(member.factors(estimate), "factors")
            check_optional_methods(member, estimate, own, seed)
        return
    sites = system.site_positions()
    if times is not None:
        _check_sensitivities(system, estimate, times, factors, rng)
    with rule(system, "domain", "contains_points must give None, or a truth value for each point"):
        inside = system.readable_points(sites) if sites.size else None
        expect(inside is None or inside.all(), "it leaves out some of the sites")
    if inside is not None:
        with rule(
            system, "sensitivities", "sensitivities_at must work in the domain, and fit factors"
        ):
            at_sites = expanded(system.observed_factors(estimate, ObservationOperator(sites)))
            expect(
                close(information_of_each(at_sites), information_of_each(factors), 1e-6),
                "they differ at the sites",
            )
            points = rng.uniform(sites.min(axis=0), sites.max(axis=0), (20, sites.shape[1]))
            if len(points := points[system.readable_points(points)]):
                system.observed_factors(estimate, ObservationOperator(points))
    with rule(system, "cells", "domain_cells must give None, or centres in the domain and volumes"):
        if (cells := system.readable_cells()) is not None:
            system.observed_factors(estimate, ObservationOperator(cells[0]))
    if estimate == "state":
        _check_dynamics(system)


def _check_sensitivities(
    system: System, estimate: str, times: Floats, factors: Floats, rng: np.random.Generator
) -> None:
    statement = "sensitivities_at must be shaped (points, times, unknowns), and integrate to Z'Z"
    with rule(system, "sensitivities", statement):
        sites = system.site_positions()
        g = system.sampled_sensitivities(sites, estimate, times)
        whole = ObservationOperator().fisher_factors(g, times, system.discrete_readings)
        expect(
            close(information_of_each(whole), information_of_each(factors), 1e-6),
            "factors has other information",
        )
        rows, some = rng.permutation(len(sites))[:3], slice(len(times) // 2, None, 2)
        part = system.sampled_sensitivities(sites[rows], estimate, times[some])
        # Loose, since differences choose their steps for the points that they are given.
        alike = np.abs(part - g[rows, some]).max() <= 1e-4 * np.abs(g).max()
        expect(alike, "a value depends on which other points and times are asked for")


def _check_dynamics(system: System) -> None:
    statement = "linear_dynamics must give None, or an LTISystem with the state of factors('state')"
    with rule(system, "dynamics", statement):
        dynamics = system.linear_dynamics()
        # A built-in system is its own dynamics, and may lack the process noise for a filter.
        if dynamics is not None and dynamics is not system:
            Problem(system, criterion=KalmanTrace())
