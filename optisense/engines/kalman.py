"""The engine of the Kalman trace."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import format_pole
from .._sizes import SIZES
from .._types import Floats, Rows
from ..linalg.batches import symmetric, transposed
from ..linalg.chandrasekhar import error_brackets
from ..linalg.cholesky import EPS, Cholesky, grams, rows_of, times
from ..linalg.kleinman import factored_filter
from ..linalg.radi import continuous_brackets, suits
from ..linalg.riccati import FilterModel
from .cuts import Screened
from .filtering import FilterEngine
from .rough import prefers_rough, rough_derivatives
from .steady import STRAINED, TRUSTED, Filter

_OVERSTRAINED = 1e11  # the strain from which the Riccati equation may keep fewer than four digits
_SLACK = 1e-7  # bounds are differences from the present value, of which nine digits are sure
_LOSS = 1e-11  # the same share per unit of strain, where that is more


class KalmanEngine(FilterEngine):
    _last: tuple[Cholesky, Filter] | None = None

    def filter(self, chol: Cholesky) -> Filter:
        last = self._last
        if last is None or last[0] is not chol:
            self._last = last = chol, Filter(self.model, chol.R)
        return last[1]

    def doubt(self, chol: Cholesky) -> str | None:
        if not self.filter(chol).strained or (error := self._round_off(chol)) <= TRUSTED:
            return None
        extent = f"about {error:.0e} of itself" if error < 0.1 else "any amount"
        return (
            f"round-off may have changed the Kalman trace by {extent}, since the sensors are too "
            "precise, or a mode too faintly seen, for double precision; check noise_variance and "
            "the units of the states"
        )

    def _round_off(self, chol: Cholesky) -> float:
        """The value's relative error, from solving again with the data's last bits changed."""
        if (found := self.filter(chol).factored) is None:
            return np.inf
        model, rng, value = self.model, np.random.default_rng(0), self._trace(chol)
        errors, rows = [found.change], chol.R[chol.R.any(axis=1)]
        for _ in range(3):
            A, B = (X * (1 + 2 * EPS * rng.standard_normal(X.shape)) for X in (model.A, model.B))
            # A QR factorisation errs in proportion to the norm of each column.
            R = rows + 2 * EPS * np.linalg.norm(rows, axis=0) * rng.standard_normal(rows.shape)
            other = factored_filter(FilterModel(A, B, model.W, model.discrete, model.units), R)
            errors.append(
                abs(other.trace(self.predicted) - value) / (value or 1.0) if other else np.inf
            )
        return max(errors)

    def values(self, R: Floats) -> Floats:
        return self._batch(np.empty((0, R.shape[2])), R, exact=True)

    def added(self, chol: Cholesky, Z: Floats) -> Floats:
        return self._batch(chol.R, Z, exact=False)

    def shortlist(
        self, chol: Cholesky, information: Screened, rows: Rows, ceiling: float
    ) -> Rows | None:
        model, worthwhile = (
            self.model,
            information.count * chol.size**2 >= SIZES.unbracketed_filter_entries,
        )
        if not (worthwhile and model.discrete and information.depth == 1):
            return None
        if (present := self.value(chol)) == np.inf or (state := self.filter(chol)).strained:
            return None
        C = information.factors(rows)[:, 0]
        if (C**2 @ state.before.diagonal()).max() > STRAINED:
            return None
        slack = _SLACK * present
        if ceiling == np.inf:
            ceiling = self._leading_value(chol, C)
        cut = self.cut(chol)
        level = np.vdot(cut.slope, chol.matrix) + np.einsum("ij,ij->i", C @ cut.slope, C)
        hopeful = cut.lower_bound(level) <= ceiling + slack
        rows, C = rows[hopeful], C[hopeful]
        if len(rows) <= 1:
            return rows
        R = chol.R[chol.R.any(axis=1)]
        brackets = error_brackets(model, R, state.before, C, self.predicted, ceiling)
        if brackets is None or not np.isfinite(brackets).all():
            return rows
        lower, upper = brackets
        return rows[lower <= min(ceiling, upper.min()) + slack]

    def thinned(self, chol: Cholesky, information: Screened, rows: Rows, ceiling: float) -> Rows:
        R = chol.R[chol.R.any(axis=1)]
        if not (information.depth == 1 and 2 * len(R) <= chol.size and suits(self.model)):
            return rows
        state, C = self.filter(chol), information.factors(rows)[:, 0]
        strongest = state.M + np.diag(np.square(C).max(axis=0))
        strain = self.model.strain(strongest[None], state.after[None])[0]
        if not strain <= _OVERSTRAINED:
            return rows
        slack = max(_SLACK, _LOSS * strain) * self.value(chol)
        lower, upper = continuous_brackets(self.model, R, state.after, C, ceiling, slack)
        return rows[~(lower > min(ceiling, upper.min()) + slack)]

    def _leading_value(self, chol: Cholesky, C: Floats) -> float:
        """The value with that row of `C` whose first reading helps most."""
        covariances = C @ self.filter(chol).after
        gains = np.einsum("ij,ij->i", covariances @ self.model.W, covariances)
        gains /= 1 + np.einsum("ij,ij->i", covariances, C)
        return float(self.added(chol, C[gains.argmax(), None, None])[0])

    def _batch(self, base: Floats, Z: Floats, exact: bool) -> Floats:
        """The values at ``base' base + Z[i]' Z[i]``. Unless `exact`, only the lowest must be."""
        M = base.T @ base + grams(Z)
        covariances = self.model.covariances(M)
        exists = np.isfinite(covariances).all(axis=(1, 2))
        strain = self.model.strain(M, covariances)
        covariances[~exists] = 0.0
        if self.model.discrete and not self.predicted:
            covariances = self.model.update(covariances, M) @ covariances
        values = covariances.reshape(len(Z), -1) @ self.model.W.ravel()
        values = np.where(exists & (values >= 0), values, np.inf)
        # The factored solution is slow, so a few digits must do for candidates far from the best.
        lost, best = (strain > _OVERSTRAINED) | (values == np.inf), np.inf
        if not (lost | (strain > STRAINED)).any():
            return values
        for i in np.argsort(values):
            if lost[i] or (strain[i] > STRAINED and (exact or values[i] <= 1.001 * best)):
                values[i] = self._factored_value(np.vstack([base, Z[i]]), values[i])
            best = min(best, values[i])
        return values

    def _factored_value(self, R: Floats, rough: float) -> float:
        if self.model.unseen(R):
            return np.inf
        found = factored_filter(self.model, R)
        return found.trace(self.predicted) if found else rough

    def effort(self, depth: int, size: int) -> int:
        return 10 * size**2

    def cuts_cheaply(self) -> bool:
        return self.states > SIZES.uncut_riccati_states

    def slope(self, chol: Cholesky) -> Floats:
        state = self.filter(self._solvable(chol))
        if state.factored:
            return state.factored.slope(self.predicted)
        return symmetric(state.after @ state.adjoint(self.predicted) @ state.after)

    def derivatives(self, chol: Cholesky, Z: Floats) -> tuple[Floats, Floats]:
        state, A = self.filter(chol := self._solvable(chol)), self.model.A
        adjoint, P = state.adjoint(self.predicted), state.after
        if prefers_rough(state, len(Z)):
            return rough_derivatives(state, adjoint, times(Z, P), Z, Z[:, :, :0])
        M = grams(Z)
        # Differentiating the Riccati equation in a weight gives a Lyapunov equation for the change
        # of P. The adjoint spares solving a second one for each pair of weights.
        direct = P @ M @ P
        change = -self.model.lyapunov(state.loop, direct, state.shift)
        if self.model.discrete:
            carried = state.update @ A @ change @ A.T
            fed_back = adjoint @ carried @ chol.matrix @ state.update
            hessian: Floats = _traces(adjoint @ direct, M @ P)
            hessian -= _traces(fed_back, transposed(carried))
            cross = _traces(adjoint @ carried @ state.update.T, M @ P)
        else:
            hessian = -_traces(adjoint @ change @ chol.matrix, change)
            cross = _traces(adjoint @ change, M @ P)
        return direct.reshape(len(Z), -1) @ adjoint.ravel(), _root(2 * (hessian - 2 * cross))

    def conic(self, X: Any, chol: Cholesky) -> tuple[Any, list[Any]]:
        """The Riccati inequality in ``Y = Sigma^-1``, scaled so that the present `Sigma` is `I`."""
        import cvxpy

        model = self.model
        T, back = self.filter(solvable := self._solvable(chol)).spread()
        A, B, size = back @ model.A @ T, rows_of(back @ model.Q @ back.T).T, len(back)
        M, Y = (chol.R @ T).T @ X @ (chol.R @ T), cvxpy.Variable((size, size), symmetric=True)
        # A Schur complement makes the inequality, which is quadratic in Y, a linear one.
        if model.discrete:
            moved, inputs = Y @ np.hstack([A, B]), np.zeros((size, B.shape[1]))
            rest = cvxpy.bmat([[Y + M, inputs], [inputs.T, np.eye(B.shape[1])]])
            block = cvxpy.bmat([[Y, moved], [moved.T, rest]])
        else:
            rate = float(model.shift(chol.matrix).item())
            moved = Y @ B / np.sqrt(rate)
            block = cvxpy.bmat(
                [[(M - Y @ A - A.T @ Y) / rate, moved], [moved.T, np.eye(B.shape[1])]]
            )
        inverse = Y + M if model.discrete and not self.predicted else Y
        weight = rows_of(T.T @ model.W @ T / self._trace(solvable)).T
        return cvxpy.matrix_frac(weight, (inverse + inverse.T) / 2), [block + block.T >> 0]

    def ridge(self, scale: Floats) -> Floats:
        return self._ridge(np.sqrt(self.model.natural_information), scale)

    def diagnosis(self, chol: Cholesky) -> str:
        if not (unseen := self.model.unseen(chol.R)):
            return (
                "singular: the Riccati equation has no finite solution; use more or better sensors"
            )
        pole, mode = unseen[0]
        return (
            "singular: the system is undetectable, since no chosen sensor sees the mode with "
            f"eigenvalue {format_pole(pole)}, largest in state {np.abs(mode).argmax()}; add a "
            "sensor that sees it"
        )


def _root(hessian: Floats) -> Floats:
    """`F` with ``F F'`` the part of `hessian` that is positive beyond round-off."""
    levels, axes = np.linalg.eigh(symmetric(hessian))
    kept = levels > 1e-14 * levels[-1]
    return axes[:, kept] * np.sqrt(levels[kept])


def _traces(left: Floats, right: Floats) -> Floats:
    """``trace(left[i] @ right[j])`` for all pairs."""
    return left.reshape(len(left), -1) @ transposed(right).reshape(len(right), -1).T
