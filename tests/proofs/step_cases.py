"""Random problems whose exact values come from NumPy and SciPy alone.

Each is drawn in plain coordinates, where the reference keeps its digits. The package gets it in a
skewed basis with mixed units: ``plain state = T @ state``.
"""

from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st
from scipy import linalg

import optisense as osn

SIZE = 6
GOAL = np.random.default_rng(0).standard_normal((2, SIZE))
SUBSET = [1, 4]


class UserTrace(osn.Criterion):
    """A user's criterion with no gradient, so that its cuts rest on differences."""

    convex = True

    def value(self, M):
        return np.trace(np.linalg.inv(M))

    def values(self, Ms):
        return np.trace(np.linalg.inv(Ms), axis1=1, axis2=2)


CRITERIA = {
    "D": osn.DOptimality(),
    "A": osn.AOptimality(),
    "E": osn.EOptimality(),
    "MV": osn.MVOptimality(),
    "Kalman": osn.KalmanTrace(),
    "subset": osn.DOptimality(subset=SUBSET),
    "predictions": osn.AOptimality(predictions=GOAL),
    "user": UserTrace(),
}
OF_COVARIANCE = {
    "A": lambda P: np.trace(P, axis1=1, axis2=2),
    "E": lambda P: np.linalg.eigvalsh(P)[:, -1],
    "MV": lambda P: P.diagonal(axis1=1, axis2=2).max(axis=1),
    "subset": lambda P: np.linalg.slogdet(P[:, SUBSET][:, :, SUBSET])[1],
    "predictions": lambda P: np.trace(GOAL @ P @ GOAL.T, axis1=1, axis2=2),
}


def filter_covariances(A, Q, M, discrete):
    """The Kalman filter's error for a batch `M`, from the Riccati equation's stable subspace."""
    A, Q = np.broadcast_to(A, M.shape), np.broadcast_to(Q, M.shape)
    size, transposed = M.shape[-1], A.transpose(0, 2, 1)
    if discrete:
        unit, zero = np.broadcast_to(np.eye(size), M.shape), np.zeros(M.shape)
        left, right = np.block([[transposed, zero], [-Q, unit]]), np.block([[unit, M], [zero, A]])
        sign = np.linalg.solve(left + right, left - right)  # Cayley's map of the symplectic pencil
    else:
        sign = np.block([[transposed, -M], [-Q, -A]])
    for _ in range(100):  # Newton's method for the matrix sign, scaled by norms
        inverse = np.linalg.inv(sign)
        scale = np.sqrt(np.linalg.norm(inverse, axis=(1, 2)) / np.linalg.norm(sign, axis=(1, 2)))[
            :, None, None
        ]
        sign, last = (scale * sign + inverse / scale) / 2, sign
        if (np.abs(sign - last).max(axis=(1, 2)) < 1e-6 * np.abs(sign).max(axis=(1, 2))).all():
            break
    P = -np.linalg.solve(sign[:, :size, size:], sign[:, :size, :size] + np.eye(size))
    return np.linalg.solve(np.eye(size) + P @ M, P) if discrete else P


@dataclass
class Model:
    """A system in plain coordinates. `kind` is "discrete", "continuous" or "static"."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    T: np.ndarray
    kind: str

    def system(self):
        if self.kind == "static":
            return osn.Regression(self.C @ self.T)
        A, B = np.linalg.solve(self.T, self.A @ self.T), np.linalg.solve(self.T, self.B)
        return osn.LTISystem(A, self.C @ self.T, B, dt=1 if self.kind == "discrete" else None)

    def information(self, name, X):
        """What a batch ``X = C' R^-1 C`` tells: itself, or its observability Gramian."""
        if name == "Kalman" or self.kind == "static":
            return X
        A, unit = self.A, np.eye(len(self.A))
        if self.kind == "discrete":
            operator = np.kron(unit, unit) - np.kron(A, A)
        else:
            operator = -np.kron(A, unit) - np.kron(unit, A)
        return (X.reshape(len(X), -1) @ np.linalg.inv(operator)).reshape(X.shape)

    def values(self, name, X):
        M, back = self.information(name, X), np.linalg.inv(self.T)
        if name == "Kalman":
            P = filter_covariances(self.A, self.B @ self.B.T, M, self.kind == "discrete")
            return OF_COVARIANCE["A"](back @ P @ back.T)
        levels = np.linalg.eigvalsh(M)
        regular = levels[:, 0] > 1e-13 * levels[:, -1]
        M = np.where(regular[:, None, None], M, np.eye(len(back)))
        if name == "D":
            values = -np.linalg.slogdet(M)[1] - 2 * np.linalg.slogdet(self.T)[1]
        else:
            values = OF_COVARIANCE["A" if name == "user" else name](
                back @ np.linalg.inv(M) @ back.T
            )
        return np.where(regular, values, np.inf)


@dataclass
class Case:
    """A criterion on one model or several scenarios, with independent or correlated noise."""

    name: str
    models: list
    variance: float = 1.0
    covariance: np.ndarray | None = None
    worst_case: bool = False
    components: int = 1

    @property
    def count(self):
        return len(self.models[0].C) // self.components

    def problem(self, n_sensors=None):
        systems = [model.system() for model in self.models]
        weights = None if self.worst_case else 1 + np.arange(len(systems))
        system = (
            systems[0] if len(systems) == 1 else osn.Scenarios(systems, weights, self.worst_case)
        )
        if self.covariance is not None:
            sensors = osn.PointSensors(noise_covariance=self.covariance)
        elif self.components > 1:
            sensors = osn.VectorSensors(noise_variance=self.variance, components=self.components)
        else:
            sensors = osn.PointSensors(noise_variance=self.variance)
        return osn.Problem(system, sensors, CRITERIA[self.name], n_sensors)

    def values(self, sets):
        """The exact value of each row of `sets`."""
        sets, values = np.asarray(sets, dtype=int), []
        for model in self.models:
            size = model.C.shape[1]
            C = model.C.reshape(self.count, -1, size)[sets].reshape(len(sets), -1, size)
            if self.covariance is None:
                weighted = C / self.variance
            else:
                weighted = np.linalg.solve(self.covariance[sets[:, :, None], sets[:, None]], C)
            values.append(model.values(self.name, C.transpose(0, 2, 1) @ weighted))
        if self.worst_case:
            return np.max(values, axis=0)
        return np.average(values, axis=0, weights=1 + np.arange(len(values)))

    def after_adding(self, kept):
        """The exact value of `kept` with each candidate; infinite for those that it holds."""
        others, values = np.setdiff1d(np.arange(self.count), kept), np.full(self.count, np.inf)
        values[others] = self.values(np.c_[np.tile(kept, (len(others), 1)), others])
        return values

    def slack(self, values):
        """The round-off allowed between the package and the reference."""
        return 1e-6 if self.name in ("D", "subset") else 1e-6 * np.abs(values)

    def layout(self, seed, extra=0):
        """Random sensors, enough to determine the state."""
        least = SIZE + 1 if self.models[0].kind == "static" else 2
        return np.random.default_rng(seed).choice(self.count, least + extra, replace=False)


def random_model(rng, rows, kind, damping, skew, units):
    """Two oscillators and two real modes that decay at about the rate `damping`."""
    rates = damping * rng.uniform(0.5, 1.5, 4) * [1, 1, 0.5, 2]
    turns = rng.uniform([0.4, 1.7], [1.3, 2.7])
    A = linalg.block_diag(*([[-r, w], [-w, -r]] for r, w in zip(rates, turns)), *-rates[2:])
    if kind == "discrete":
        A = linalg.expm(A) * [1, 1, 1, 1, 1, -1]
    left, right = (np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0] for _ in range(2))
    T = (
        left
        * np.geomspace(1, skew, SIZE)
        @ right
        * rng.permutation(np.geomspace(1 / units, units, SIZE))
    )
    C = rng.standard_normal((rows, SIZE)) * rng.lognormal(0, 0.3, (rows, 1))
    return Model(A, np.eye(SIZE) + 0.2 * rng.standard_normal(A.shape), C, T, kind)


seeds = st.integers(0, 2**32 - 1)
LIGHT, HEAVY = (1e-4, 1e-2), (0.7,)


@st.composite
def cases(
    draw,
    name,
    count,
    variant="plain",
    kinds=("discrete", "continuous", "static"),
    dampings=LIGHT + HEAVY,
):
    """`variant` is "plain", "vector", "correlated", or with scenarios "mean" or "worst"."""
    rng = np.random.default_rng(draw(seeds))

    def pick(*options):  # through the seed, so that a few examples differ in every respect
        return options[rng.integers(len(options))]

    kind = pick(*(kind for kind in kinds if (name, kind) != ("Kalman", "static")))
    damping, skew, units = pick(*dampings), pick(1, 30), pick(1, 1e3)
    components, scenarios = (
        2 if variant == "vector" else 1,
        2 if variant in ("mean", "worst") else 1,
    )
    models = [
        random_model(rng, count * components, kind, damping, skew, units) for _ in range(scenarios)
    ]
    for model in models[1:]:  # in one basis, so that either scenario can be the worst
        model.T = models[0].T
    variance, covariance = pick(0.01, 1.0, 100.0), None
    if variant == "correlated":
        x = rng.random(count)
        covariance = variance * (
            np.exp(-np.abs(x[:, None] - x) / 0.3) + np.diag(rng.uniform(0.05, 0.5, count))
        )
    return Case(name, models, variance, covariance, variant == "worst", components)
