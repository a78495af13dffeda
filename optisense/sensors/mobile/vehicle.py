"""Vehicles with dynamics of their own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import check_memory, integer, real_array
from ..._warning import warn
from ...errors import InvalidInputError
from .motion import Merit, Motion, Path

_TRIALS, _PROPOSALS, _CHECK_STEPS = 600, 3, 4


@dataclass(frozen=True, eq=False)
class Vehicle:
    """``dx/dt = dynamics(x, u)``, where the state `x` begins with the position.

    Args:
        dynamics: Called with `x` shaped ``(states, n)`` and `u` shaped ``(controls, n)``, so
            written with NumPy. It returns the rate of each state. Gradients are exact, by complex
            steps, if it is analytic.
        control_bounds: ``(lowest, highest)`` for each control.
        state_bounds: ``(lowest, highest)`` for the starting value of each state after the position,
            such as a heading.
        knots: The number of coefficients of each control, which is a quadratic B-spline in time.
    """

    dynamics: Callable[[np.ndarray, np.ndarray], Any]
    control_bounds: ArrayLike
    state_bounds: ArrayLike = ()
    knots: int = 10

    def __post_init__(self) -> None:
        if not callable(self.dynamics):
            raise InvalidInputError("dynamics must be a function of the state x and the control u")
        for name, least in ("control_bounds", 1), ("state_bounds", 0):
            bounds = real_array(getattr(self, name), name)
            paired = bounds.size % 2 == 0 and bounds.size >= 2 * least
            if not paired or (np.diff(bounds.reshape(-1, 2)) < 0).any():
                raise InvalidInputError(
                    f"{name} must be pairs (lowest, highest), but is {bounds.tolist()}"
                )
            object.__setattr__(self, name, bounds.reshape(-1, 2))
        # The splines are sampled twice per checking step, and there are four waypoints per knot.
        knots = integer(self.knots, "knots", 3)
        check_memory(8 * knots * (2 * _CHECK_STEPS * 4 * knots), f"knots={knots}")

    def _rates(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rates, given = np.empty_like(x), self.dynamics(x, u)
        if len(given) != len(x):
            raise InvalidInputError(
                f"dynamics returned {len(given)} rates for {len(x)} states; give state_bounds for "
                "each state after the position"
            )
        for row, rate in zip(rates, given):
            row[:] = rate
        return rates


class Steering(Motion):
    """Spline controls, by sequential quadratic programming from the best of many random trials.

    A path's parameters are its starting state and spline coefficients, each scaled from 0 to 1
    between its bounds.
    """

    verifies_dynamics = False

    def __init__(self, vehicle: Vehicle, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.vehicle, dim = vehicle, self.region.dim
        self._control_bounds = np.asarray(vehicle.control_bounds)
        state_bounds = np.asarray(vehicle.state_bounds)
        self._states = dim + len(state_bounds)
        box = np.c_[self.region.low, self.region.high]
        controls = np.repeat(self._control_bounds, vehicle.knots, axis=0)
        self._bounds = np.vstack([box, state_bounds, controls])
        self._splines = {steps: self._spline_basis(steps) for steps in (1, _CHECK_STEPS)}
        self._analytic = self._is_analytic()

    def _spline_basis(self, substeps: int) -> np.ndarray:
        """The B-splines at the ends and middles of the integration steps.

        They are positive and sum to 1.
        """
        from scipy.interpolate import BSpline

        knots = np.r_[0, 0, np.linspace(0, 1, self.vehicle.knots - 1), 1, 1]
        instants = np.linspace(0, 1, 2 * substeps * (len(self.times) - 1) + 1)
        return BSpline.design_matrix(instants, knots, 2).toarray()

    def _is_analytic(self) -> bool:
        """Whether a complex step through the dynamics agrees with a central difference.

        See Squire and Trapp, "Using complex variables to estimate derivatives of real functions",
        SIAM Review.
        """
        rng, rates = np.random.default_rng(0), self.vehicle._rates
        first, controls = self._unpack(rng.random((len(self._bounds), 20)), None)
        x, u = first, controls[:, 0]
        dx = np.ptp(x, axis=1, keepdims=True) * rng.standard_normal(x.shape)
        du = np.ptp(u, axis=1, keepdims=True) * rng.standard_normal(u.shape)
        try:
            above = rates(x + 1e-6 * dx, u + 1e-6 * du)
            below = rates(x - 1e-6 * dx, u - 1e-6 * du)
            difference = (above - below) / 2e-6
        except InvalidInputError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            raise InvalidInputError(
                f"dynamics failed on x shaped {x.shape} and u shaped {u.shape} ({error}); write it "
                "with NumPy, return a list of rates, and check control_bounds and state_bounds"
            ) from error
        if not np.isfinite(difference).all():
            raise InvalidInputError(
                "dynamics returned NaN or infinity within control_bounds and state_bounds"
            )
        try:
            with np.errstate(all="ignore"):
                exact = rates(x + 1e-30j * dx, u + 1e-30j * du).imag * 1e30
            if np.abs(exact - difference).max() <= 1e-5 * np.abs(difference).max():
                return True
        except (TypeError, np.exceptions.ComplexWarning):  # the second, if warnings are errors
            pass
        warn("dynamics is not analytic, so its gradients are finite differences")
        return False

    def _unpack(self, z: np.ndarray, start: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The starting states and the coefficients, ``(controls, knots, n)``, of a batch."""
        values = self._bounds[:, :1] + np.diff(self._bounds) * z
        if start is not None and self.starts is not None:
            values[: self.starts.shape[1]] = self.starts[start][:, None]
        coefficients = values[self._states :].reshape(-1, self.vehicle.knots, z.shape[1])
        return values[: self._states], coefficients

    def _drive(self, z: np.ndarray, start: int | None, substeps: int = 1) -> np.ndarray:
        """The states of a batch, shaped ``(steps + 1, states, n)``, by classical Runge-Kutta."""
        x, coefficients = self._unpack(z, start)
        u = np.einsum("tk,ckn->tcn", self._splines[substeps], coefficients)
        rates = self.vehicle._rates
        h, states = (self.times[1] - self.times[0]) / substeps, [x]
        with np.errstate(all="ignore"):
            for now, middle, then in zip(u[:-1:2], u[1::2], u[2::2]):
                k1 = rates(x, now)
                k2 = rates(x + h / 2 * k1, middle)
                k3 = rates(x + h / 2 * k2, middle)
                x = x + h / 6 * (k1 + 2 * (k2 + k3) + rates(x + h * k3, then))
                states.append(x)
        return np.array(states)

    def _linearised(self, z: np.ndarray, start: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The waypoints, and their derivatives shaped ``(times, dim, parameters)``."""
        unit, dim = np.eye(len(z)), self.region.dim
        if self._analytic:
            X = self._drive(z[:, None] + 1e-30j * unit, start)[:, :dim]
            return X[..., 0].real, X.imag * 1e30
        X = self._drive(z[:, None] + np.c_[0 * z, 1e-7 * unit], start)[:, :dim]
        return X[..., 0], (X[..., 1:] - X[..., :1]) / 1e-7

    def _checked(self, z: np.ndarray, start: int | None) -> list[Path]:
        """The path of these parameters, if its curve and its polyline are both admissible."""
        curve = self._drive(z[:, None], start, _CHECK_STEPS)[:, : self.region.dim, 0]
        X = curve[::_CHECK_STEPS]
        if np.isfinite(curve).all() and self.region.admits(curve) and self.region.admits(X):
            return [Path(X, start, z)]
        return []

    def proposals(self, G: np.ndarray, start: int | None, rng: np.random.Generator) -> list[Path]:
        region, lattice, trials = self.region, self.lattice, []
        numbers: list[int | None] = [start]
        if start is None and self.starts is not None:
            numbers = list(range(len(self.starts)))
        rewards = lattice.rewards(G)
        for number in numbers:
            # Controls that vary little, and gentle ones, are likelier to stay inside than
            # independent draws.
            levels = rng.random((len(self._control_bounds), _TRIALS))
            steady = np.repeat(levels, self.vehicle.knots, axis=0)
            z, wobble = rng.random((len(self._bounds), _TRIALS)), rng.random(_TRIALS)
            z[self._states :] = steady + wobble * (z[self._states :] - steady)
            waypoints = self._drive(z, number)[:, : region.dim].transpose(0, 2, 1)
            X = np.nan_to_num(waypoints, nan=np.inf)
            # Each trial within the bounding box earns the rewards of its nearest lattice points.
            boxed = np.flatnonzero(((region.low <= X) & (region.high >= X)).all(axis=(0, 2)))
            nearest = np.rint((X[:, boxed] - region.low) / lattice.spacing).astype(int)
            cells = np.ravel_multi_index(tuple(nearest.transpose(2, 0, 1)), lattice.shape)
            totals = np.take_along_axis(rewards, cells, axis=1).sum(axis=0)
            trials += [
                (total, z[:, i], number) for total, i in zip(totals, boxed) if total > -np.inf
            ]
        paths: list[Path] = []
        for _, z, number in sorted(trials, key=lambda trial: -trial[0])[:50]:
            if len(paths := paths + self._checked(z, number)) == _PROPOSALS:
                break
        for _ in range(0 if paths else 10):  # no trial stayed inside: let the solver steer one back
            number = numbers[rng.integers(len(numbers))]
            lost = Path(np.empty(0), number, rng.random(len(self._bounds)))
            if paths := self._descend(lost, lambda rows: (0.0, 0 * G), 1.0):
                break
        if not paths:
            raise InvalidInputError(
                "no path of this vehicle was found that stays in the region; check its dynamics, "
                "bounds and starts"
            )
        return paths

    def _descend(self, path: Path, merit: Merit, unit: float) -> list[Path]:
        from scipy.optimize import minimize

        region, cache = self.region, {}
        margin = 1e-3 * region.extent * np.linspace(0, 20, len(self.times)).clip(max=1)[:, None]
        # A fixed start may lie within the margin of a wall, so the margin is asked for gradually.
        excused = np.zeros(len(self.times))
        if path.start is not None and self.starts is not None:
            room = self.lattice.clearance(self.starts[[path.start], : region.dim])[0]
            excused = np.maximum(-room, 0) * np.linspace(1, -4, len(self.times)).clip(0)

        def at(z: np.ndarray) -> tuple[Any, ...]:
            """The cost and its gradient, then the constraints' slacks and their Jacobian."""
            z = z.clip(0, 1)
            if (key := z.tobytes()) not in cache:
                X, J = (
                    np.nan_to_num(part, posinf=1e30, neginf=-1e30)
                    for part in self._linearised(z, path.start)
                )
                inner = X.clip(region.low, region.high)
                value, gradient = self.cost(inner, merit)
                room, away = self.lattice.clearance(inner)
                slack = np.c_[X - region.low - margin, region.high - margin - X, room + excused]
                turn = np.concatenate([J, -J, np.einsum("td,tdp->tp", away, J)[:, None]], axis=1)
                slope = np.einsum("td,tdp->p", gradient * (inner == X), J)
                cache[key] = (
                    value / unit,
                    slope / unit,
                    slack.ravel() / region.extent,
                    turn.reshape(-1, len(z)) / region.extent,
                )
            return cache[key]

        # Given as bounds, the box would make SciPy warn whenever round-off takes a step outside it.
        sides = np.vstack([np.eye(len(self._bounds)), -np.eye(len(self._bounds))])
        rules = [
            {"type": "ineq", "fun": lambda z: at(z)[2], "jac": lambda z: at(z)[3]},
            {"type": "ineq", "fun": lambda z: np.r_[z, 1 - z], "jac": lambda z: sides},
        ]
        with np.errstate(all="ignore"):
            minimize(
                lambda z: at(z)[:2],
                path.parameters,
                jac=True,
                method="SLSQP",
                constraints=rules,
                options={"maxiter": 30, "ftol": 1e-5},
            )
        visited = sorted((entry[0], key) for key, entry in cache.items() if entry[2].min() > -5e-4)
        checked = (self._checked(np.frombuffer(key).copy(), path.start) for _, key in visited[:6])
        return next(filter(None, checked), [])

    def controls(self, path: Path) -> tuple[np.ndarray, np.ndarray]:
        z = path.parameters[:, None]
        controls = self._splines[1][::2] @ self._unpack(z, path.start)[1][..., 0].T
        controls = controls.clip(*self._control_bounds.T)
        states = self._drive(z, path.start, _CHECK_STEPS)[::_CHECK_STEPS, :, 0]
        return controls, states
