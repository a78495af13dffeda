"""The types of arrays in signatures."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Rows: TypeAlias = NDArray[np.integer[Any]]  # candidates, numbered from 0 without gaps
Mask: TypeAlias = NDArray[np.bool_]
