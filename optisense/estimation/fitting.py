"""Weighted least squares, with the prior as further readings."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import InvalidInputError
from ..linalg.cholesky import Cholesky
from .layout import Layout, Noise

_MAX_EVALUATIONS = 200
_SETTLED = 0.01  # a step of this many standard deviations no longer matters


class LinearFit:
    """The least-squares solution of ``jacobian x = readings`` and ``prior x = known``.

    `prior` is the factor of the prior information, so `known` has unit noise. A last axis counts
    separate fits.
    """

    def __init__(self, layout: Layout, jacobian: np.ndarray, noise: Noise, where: str = "") -> None:
        objective = layout.objective
        self.layout, self.noise, self.prior = layout, noise, objective.prior
        rows = self.stacked(jacobian, self.prior)
        taken, size = np.count_nonzero(noise.gain), rows.shape[1]
        remedy = "give more readings, use more sensors, or give the problem a prior"
        if taken + len(self.prior) < size:
            raise InvalidInputError(
                f"too few readings{where}: {taken} cannot determine {size} unknowns; {remedy}"
            )
        self._Q, R = np.linalg.qr(rows)
        chol = Cholesky(R)
        if Cholesky.of_rows(R, objective.scale).singular:
            raise InvalidInputError(
                f"the information in the readings is singular{where}, so they do not determine all "
                f"{size} unknowns; " + remedy
            )
        self.spread = chol.inverse
        self.covariance = self.spread @ self.spread.T

    def stacked(self, readings: np.ndarray, known: np.ndarray) -> np.ndarray:
        return np.vstack([self.noise.whiten(readings), known])

    def step(self, readings: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The solution in standard deviations; `spread` takes it to the unknowns' own units."""
        return self._Q.T @ self.stacked(readings, known)

    def solve(self, readings: np.ndarray, known: np.ndarray) -> np.ndarray:
        return self.spread @ self.step(readings, known)


class NonlinearFit:
    """The same for ``response(x) = readings``.

    `nominal` is the linear fit at the nominal parameters.
    """

    def __init__(
        self,
        nominal: LinearFit,
        response: Callable[[np.ndarray], np.ndarray],
        jacobian: Callable[[np.ndarray], np.ndarray],
        readings: np.ndarray,
        known: np.ndarray,
    ) -> None:
        self.nominal, self.response, self.jacobian = nominal, response, jacobian
        self.readings, self.known = readings, known

    def _misfit(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        of_readings = self.readings - self.response(x)
        of_prior = self.known - self.nominal.prior @ x
        return of_readings[..., None], of_prior[:, None]

    def solve(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate, by a trust-region search, and its covariance."""
        from scipy.optimize import least_squares

        nominal, refusals = self.nominal, []
        first = nominal.stacked(*self._misfit(start))[:, 0]
        signal = np.linalg.norm(nominal.stacked(self.readings[..., None], self.known[:, None]))
        # The search sees a unit misfit and unit curvature, so the units of the problem do not
        # matter.
        unit, x = float(np.linalg.norm(first)), start

        def point(z: np.ndarray) -> np.ndarray:
            return start + unit * nominal.spread @ z

        def residuals(z: np.ndarray) -> np.ndarray:
            try:
                return (nominal.stacked(*self._misfit(point(z)))[:, 0] if z.any() else first) / unit
            except InvalidInputError as error:
                # Such as a negative conductivity; the search then takes a shorter step.
                refusals.append(f" (nearby, {str(error).partition('; ')[0]})")
                return np.full(len(first), np.inf)

        def slopes(z: np.ndarray) -> np.ndarray:
            nonlocal x
            x = point(z)
            return -nominal.stacked(self.jacobian(x), nominal.prior) @ nominal.spread

        remedy = (
            "check the readings and their units, give a nearer start=, or give the problem a prior"
        )
        try:
            if unit > 1e-13 * signal:
                limits = {"ftol": 1e-13, "xtol": 1e-9, "gtol": 1e-13, "max_nfev": _MAX_EVALUATIONS}
                with np.errstate(all="ignore"):
                    x = point(least_squares(residuals, np.zeros(len(start)), slopes, **limits).x)
            final = LinearFit(nominal.layout, self.jacobian(x), nominal.noise)
        except InvalidInputError as error:
            raise InvalidInputError(
                f"the fit did not converge: it reached {_shown(x)}, where the readings do not "
                f"determine theta; {remedy}"
            ) from error
        misfit = self._misfit(x)
        # At a minimum the next Gauss-Newton step vanishes, up to the errors of the Jacobian, which
        # scale with the residual, and of the response, which scale with the signal.
        residual = np.linalg.norm(final.stacked(*misfit))
        slack = min(_SETTLED, 1e-3 * unit) + 1e-4 * residual + 1e-10 * signal
        if not np.linalg.norm(final.step(*misfit)) <= slack:
            raise InvalidInputError(
                f"the fit did not converge: it stopped at {_shown(x)}{''.join(refusals[-1:])}; "
                f"{remedy}"
            )
        return x, final.covariance

    def refine(self, x: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        """Gauss-Newton steps from `x` with the nominal Jacobian.

        If they stall, this is `solve` from `fallback`.
        """
        last = np.inf
        while True:
            try:
                step = self.nominal.step(*self._misfit(x))[:, 0]
            except InvalidInputError:
                break
            if not (length := float(np.linalg.norm(step))) < 0.7 * last:
                break
            x, last = x + self.nominal.spread @ step, length
            if length < _SETTLED:
                return x
        return self.solve(fallback)[0]


def _shown(theta: np.ndarray) -> str:
    return "[" + ", ".join(f"{value:.4g}" for value in theta) + "]"
