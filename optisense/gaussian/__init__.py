"""Gaussian fields and their readings, described by covariances that are never formed whole."""
