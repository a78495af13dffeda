"""Sites that give several readings. Their factors list one component's rows after another's."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._types import Floats
from ..linalg.gramian import ProductFactors


def grouped(factors: Floats | ProductFactors, components: int) -> Floats | ProductFactors:
    """The factors of sites that each take `components` consecutive ones, in the same form."""
    if components == 1:
        return factors
    if not isinstance(factors, ProductFactors):
        return factors.reshape(len(factors) // components, -1, factors.shape[2])
    # The components' rows stand side by side, and each meets its own copy of the basis.
    basis = np.kron(np.eye(components)[:, :, None], factors.basis)
    return dataclasses.replace(factors, rows=factors.rows.reshape(-1, basis.shape[1]), basis=basis)
