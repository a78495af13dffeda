"""The norms in which the error of a whole field is measured: over its nodes, or in L2."""

from __future__ import annotations

from typing import TypeGuard

import numpy as np

from .._sizes import SIZES
from .._warning import warn
from ..errors import InvalidInputError
from ..gaussian.readings import Weight
from .base import System
from .gaussian import GaussianModel
from .inversion.model import Inversion
from .pde.system import MeshSystem
from .statespace import StateSpaceSystem

NORMS = ("nodes", "l2")


def norm_weight(model: System, estimate: str, norm: str | None) -> Weight | None:
    """The `W` for which ``e' W e`` is the squared `norm` of an error in the unknowns of `model`.

    None stands for the identity.
    Without a `norm`, it is the one that the model's own unknowns are measured in.
    """
    if isinstance(model, GaussianModel):
        if norm == "l2" and not (isinstance(model, Inversion) and _has_mass(model.system)):
            raise _no_l2(model, estimate)
        return np.ones(model.n_unknowns) if norm == "nodes" else model.trace_weight()
    full, basis = model.before_reduction()
    if norm != "l2":
        return None if basis is None or norm is None else basis.T @ basis
    if estimate == "parameters" or not _has_mass(full):
        raise _no_l2(full, estimate)
    mass = full.mass_matrix(estimate) if isinstance(full, MeshSystem) else full._pencil().H
    return mass.toarray() if basis is None else basis.T @ (mass @ basis)


def warn_if_size_chose(model: System) -> None:
    """Say so if a plain `AOptimality` is in L2 only because the system is large."""
    full: System
    if isinstance(model, Inversion):
        full, by_size = model.system, not model.has_kernel_prior
    else:
        full, basis = model.before_reduction()
        by_size = basis is not None and model.status_remark is not None  # it was reduced unasked
    if by_size and _has_mass(full):
        warn(
            f"this {full.name} has over {SIZES.dense_states:,} states, so AOptimality() is the "
            "error in L2, where for a smaller one it is the sum of the nodes' variances; say which "
            'you mean with norm="l2" or norm="nodes"'
        )


def _has_mass(system: System) -> TypeGuard[StateSpaceSystem]:
    """Whether the system has a mesh, or an `E` that is symmetric and positive definite."""
    if isinstance(system, MeshSystem):
        return True
    if not isinstance(system, StateSpaceSystem) or system.E is None:
        return False
    return system._pencil().galerkin


def _no_l2(system: System, estimate: str) -> InvalidInputError:
    return InvalidInputError(
        'norm="l2" needs a field on a mesh, or a symmetric positive definite mass matrix E, and '
        f"this {system.name} has neither for estimate={estimate!r}; leave norm out, or give weight="
    )
