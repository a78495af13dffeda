"""The exceptions that OptiSense raises."""


class OptiSenseError(Exception):
    """Base class of every error that OptiSense raises on purpose."""


class InvalidInputError(OptiSenseError, ValueError):
    """An argument cannot be used. The message names the cause and the remedy."""
