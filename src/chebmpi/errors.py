"""What the package raises and warns with."""


class ChebMPIError(Exception):
    """A refusal. Its message names the cause and is meant for the user."""


class Cancelled(Exception):
    """Raise this in a progress callback to stop the work."""


class ChebMPIWarning(UserWarning):
    """Something about a result that its user should know."""
