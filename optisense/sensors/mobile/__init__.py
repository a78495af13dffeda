"""Sensors on vehicles.

After Tricaud et al., "D-Optimal Trajectory Design of Heterogeneous Mobile Sensors for Parameter
Estimation of Distributed Systems".
"""

from .model import MobileSensors
from .vehicle import Vehicle

__all__ = ["MobileSensors", "Vehicle"]
