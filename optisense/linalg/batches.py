"""Many small matrices at once: their inverses, and factors judged as `Cholesky` judges one."""

from __future__ import annotations

import numpy as np

from .._types import Floats, Mask
from .cholesky import EPS, SINGULAR, squares

_CLEAR = 1e5  # below this, the factor of a formed matrix is regular beyond doubt


def conditions(R: Floats, scale: Floats) -> Floats:
    """The Frobenius condition numbers of triangular factors, with columns in units of `scale`."""
    scaled = R / scale[..., None, :]
    pivots = np.abs(scaled.diagonal(axis1=1, axis2=2))
    invertible = pivots.min(axis=1) > EPS * pivots.max(axis=1)
    found = np.full(len(R), np.inf)
    if len(scaled := scaled[invertible]):
        with np.errstate(over="ignore"):
            found[invertible] = np.sqrt(squares(scaled) * squares(np.linalg.inv(scaled)))
    return found


def choleskys_of_rows(stacks: Floats, scale: Floats) -> tuple[Floats, Mask]:
    """The factor of each ``stacks[i]' stacks[i]``, and whether it is regular."""
    count, depth, size = stacks.shape
    R = np.zeros((count, size, size))
    R[:, : min(depth, size)] = np.linalg.qr(stacks, mode="r")
    return R, conditions(R, scale) < SINGULAR


def choleskys_of(Ms: Floats) -> tuple[Floats, Mask]:
    """Which matrices are clearly symmetric and positive definite, and the factors of those."""
    R, clear = np.zeros(Ms.shape), np.zeros(len(Ms), dtype=bool)
    if Ms.ndim != 3 or Ms.shape[1] != Ms.shape[2]:
        return R, clear
    # A unit diagonal makes the tests independent of the unknowns' units.
    diagonals = Ms.diagonal(axis1=1, axis2=2)
    scale = np.sqrt(np.where(diagonals > 0, diagonals, 1.0))
    unit = Ms / scale[:, :, None] / scale[:, None]
    clear = np.abs(unit - unit.transpose(0, 2, 1)).max(axis=(1, 2)) < 1e-12
    try:
        R[clear] = np.linalg.cholesky(unit[clear], upper=True)
    except np.linalg.LinAlgError:
        clear &= np.linalg.eigvalsh(unit)[:, 0] > _CLEAR**-2
        R[clear] = np.linalg.cholesky(unit[clear], upper=True)
    clear &= conditions(R, np.ones(Ms.shape[1])) < _CLEAR
    return R * scale[:, None], clear


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def symmetric(matrices: Floats) -> Floats:
    return (matrices + transposed(matrices)) / 2


def inverses(matrices: Floats) -> Floats:
    """The inverses of a batch, with NaN for those that have none."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([inverses(half) for half in np.array_split(matrices, 2)])
