"""The package's exceptions and its warning category."""


class ChebMPIError(Exception):
    """Raised for a file, an argument or a setting that cannot be used. The message names the cause.

    Examples:
        >>> import chebmpi
        >>> try:
        ...     chebmpi.open_scan("missing.mdf")
        ... except chebmpi.ChebMPIError as error:
        ...     print("missing.mdf" in str(error))
        True
    """


class Cancelled(Exception):
    """Raise this in a ``progress`` callback to stop the work. It passes on to the caller.

    Examples:
        >>> import chebmpi
        >>> def stop(progress):
        ...     raise chebmpi.Cancelled
        >>> try:
        ...     chebmpi.reconstruct(chebmpi.sample_path("letter"), progress=stop)
        ... except chebmpi.Cancelled:
        ...     print("stopped")
        stopped
    """


class ChebMPIWarning(UserWarning):
    """The category of the Python warnings that the package issues.

    A warning about a result carries its `Notice` as ``args[0]``. The result holds the same notices, as in
    `Image.warnings`.

    Examples:
        Keep the warnings of a scan that holds only noise out of the terminal, and read them from the image:

        >>> import warnings
        >>> import chebmpi
        >>> noisy = chebmpi.simulate("dot", noise=1000, background_count=4)
        >>> with warnings.catch_warnings(action="ignore", category=chebmpi.ChebMPIWarning):
        ...     image = chebmpi.reconstruct(noisy)
        >>> "no-tracer" in [notice.code for notice in image.warnings]
        True
    """


def printable(text: object) -> str:
    """``text`` without control characters, which a file could use to steer a terminal."""
    return "".join(letter if letter.isprintable() else " " if letter.isspace() else "?" for letter in str(text))
