"""What the package raises and warns with, and text that is safe to show."""


class ChebMPIError(Exception):
    """A refusal. Its message names the cause and is meant for the user."""


class Cancelled(Exception):
    """Raise this in a progress callback to stop the work."""


class ChebMPIWarning(UserWarning):
    """Something about a result that its user should know."""


def printable(text: object) -> str:
    """``text`` without control characters, which a file could use to steer a terminal."""
    return "".join(letter if letter.isprintable() else " " if letter.isspace() else "?" for letter in str(text))
