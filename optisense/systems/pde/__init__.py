"""Parabolic equations on a mesh, by linear finite elements."""

from .transport import AdvectionDiffusion, HeatPlate

__all__ = ["AdvectionDiffusion", "HeatPlate"]
