"""Models of what is measured."""
