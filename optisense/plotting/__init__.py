"""Pictures of designs. Matplotlib is imported only when something is drawn."""

from .design import plot_design
from .history import plot_history
from .modal import plot_mac

__all__ = ["plot_design", "plot_history", "plot_mac"]
