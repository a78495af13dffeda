"""State-space models from files of matrices."""
