"""The random test system of Yamada et al."""

from __future__ import annotations

import numpy as np

from .._checks import check_memory, frozen, integer
from .statespace import StateSpaceSystem


class RandomLTI(StateSpaceSystem):
    """Lightly damped oscillators, sampled every 0.01 time units, with a random orthonormal `C`.

    Each pair of states has a frequency drawn from (0, 10) and a decay rate drawn from (0, 0.01).
    With an odd `n_states` the last state only decays. From Yamada et al., "Efficient Sensor Node
    Selection for Observability Gramian Optimization", Sensors, 2023.
    """

    def __init__(self, n_states: int, n_candidates: int, seed: int = 0) -> None:
        states, candidates = integer(n_states, "n_states"), integer(n_candidates, "n_candidates")
        check_memory(16 * states**2, f"n_states={states}")
        check_memory(
            16 * states * candidates, f"n_candidates={candidates}, with n_states={states},"
        )
        self.seed = integer(seed, "seed", 0)
        rng = np.random.default_rng(self.seed)
        self.dt = 0.01
        pairs = (states + 1) // 2
        angles = 2 * np.pi * rng.uniform(0, 10, pairs) * self.dt
        radii = np.exp(rng.uniform(-0.01, 0, pairs) * self.dt)
        A = np.diag(np.repeat(radii, 2)[:states])
        for pair in range(states // 2):
            cos, sin = np.cos(angles[pair]), np.sin(angles[pair])
            block = slice(2 * pair, 2 * pair + 2)
            A[block, block] = radii[pair] * np.array([[cos, sin], [-sin, cos]])
        tall = rng.standard_normal((max(candidates, states), min(candidates, states)))
        for _ in range(
            2
        ):  # Cholesky QR, repeated: as accurate as Householder's, with one copy less
            tall = tall @ np.linalg.inv(np.linalg.cholesky(tall.T @ tall)).T
        self.A = frozen(A)
        self.C = frozen(tall if candidates >= states else tall.T.copy())
