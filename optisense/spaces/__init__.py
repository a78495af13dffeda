"""The designs that may be chosen: subsets, densities and paths."""
