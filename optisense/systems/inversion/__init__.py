"""Inversion for a whole field of a large sparse system, with no matrix over the unknowns."""
