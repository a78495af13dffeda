"""One self-contained HTML page about a design or a study."""

from .page import write_report

__all__ = ["write_report"]
