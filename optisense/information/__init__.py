"""The seam between modelling and optimisation: what each candidate sensor contributes."""

from __future__ import annotations

import numpy as np

from ..linalg.gramian import ProductFactors
from .base import Information
from .correlated import CorrelatedInformation
from .dense import DenseInformation
from .product import ProductInformation

__all__ = ["CorrelatedInformation", "Information", "information_of"]


def information_of(factors: np.ndarray | ProductFactors, variance: np.ndarray) -> Information:
    """The information of noise-free `factors`, with a variance per candidate or component."""
    signals = factors.rows if isinstance(factors, ProductFactors) else factors
    if (variance != 1).any():
        gain = variance.reshape(len(signals), -1, 1) ** -0.5
        signals = (signals.reshape(*gain.shape[:2], -1) * gain).reshape(signals.shape)
    if isinstance(factors, ProductFactors):
        return ProductInformation(signals, factors.basis, factors.modes)
    return DenseInformation(signals)
