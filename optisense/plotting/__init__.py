"""Pictures of designs. Matplotlib is imported only when something is drawn."""

from .design import plot_design
from .history import plot_history

__all__ = ["plot_design", "plot_history"]
