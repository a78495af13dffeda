"""Pictures of designs. Matplotlib is imported only when something is drawn."""

from .design import plot_design

__all__ = ["plot_design"]
