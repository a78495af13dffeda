"""A criterion as a function of the chosen candidates."""
