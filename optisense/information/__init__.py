"""The seam between modelling and optimisation: what each candidate sensor contributes."""

from __future__ import annotations

import numpy as np

from ..linalg.gramian import ProductFactors
from .base import Information
from .dense import DenseInformation
from .product import ProductInformation

__all__ = ["Information", "information_of"]


def information_of(factors: np.ndarray | ProductFactors, variance: np.ndarray) -> Information:
    """The information of candidates with these noise-free factors and noise variances."""
    gain = None if (variance == 1).all() else variance**-0.5
    if isinstance(factors, ProductFactors):
        rows = factors.rows if gain is None else factors.rows * gain[:, None]
        return ProductInformation(rows, factors.basis, factors.modes)
    return DenseInformation(factors if gain is None else factors * gain[:, None, None])
