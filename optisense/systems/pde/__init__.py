"""Parabolic equations on a mesh, by linear finite elements."""

from .system import AdvectionDiffusion, HeatPlate

__all__ = ["AdvectionDiffusion", "HeatPlate"]
