"""A small model of the patterns that are both likely under the prior and visible to the sites."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._checks import frozen
from ..._types import Floats
from ...linalg import reduction
from ...linalg.cholesky import triangle
from ..observation import ObservationOperator
from ..reduced import PATTERNS, ReducedSystem
from .model import Inversion
from .readings import sketched_readings

ORDER = 24
_SKETCH = 64


class InformedSystem(ReducedSystem):
    """The leading eigenvectors of all sites' information, relative to the prior's.

    See Spantini et al., "Optimal low-rank approximations of Bayesian linear inverse problems",
    SIAM Journal on Scientific Computing.
    """

    approximation = PATTERNS

    def __init__(self, model: Inversion) -> None:
        full, sites = model.system, ObservationOperator()
        noise = model.noise_variances(sites)  # in proportion to each site's own size
        readings = sketched_readings(model.reading_map(sites), model.prior, noise, _SKETCH)
        F = (readings.F / np.sqrt(noise)[:, None, None]).reshape(-1, readings.rank)
        signal, directions = np.linalg.eigh(F.T @ F)
        patterns = readings.lift @ directions[:, ::-1][:, :ORDER]
        pencil = full._pencil()
        # The patterns' coefficients are standard normal, and the states are `root` times those.
        # In mixed units they are all but parallel, so a second pass makes them orthonormal.
        root = inverse = np.eye(patterns.shape[1])
        for _ in range(2):
            step = triangle(pencil.inner_factor @ patterns)
            step *= np.sign(step.diagonal())[:, None]
            back = np.linalg.inv(step)
            patterns, root, inverse = patterns @ back, step @ root, inverse @ back
        self._precision = frozen(inverse.T @ inverse)
        rest = 0.0 if readings.neglected is None else (readings.neglected / noise).sum()
        whole = signal.sum() + rest
        error = 1 - signal[-ORDER:].sum() / whole
        super().__init__(full, reduction.for_states(pencil, patterns, error, full.C))
        left_out = 1 - np.square(root).sum() / model.prior.trace(model.trace_weight())
        self.status_remark = (
            f"the value and the efficiency are about the {self.order} patterns of a reduced model, "
            f"not the whole state of {len(self.basis)} unknowns, whose rest has {left_out:.1%} of "
            f"the prior's variance and gives about {error:.1%} of the signal"
        )

    def _alarm(self, estimate: str) -> str:
        return self._warning("PosteriorVariance and InformationGain score the whole state")

    def prior_information(self, prior: Any, size: int) -> Floats:
        return self._precision
