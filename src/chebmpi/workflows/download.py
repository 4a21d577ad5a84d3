"""Downloading one file by its hash."""

from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import report

#: Zenodo has refused the default user agent of the requests library.
_HEADERS = {"User-Agent": "napari-chebmpi"}


class _DownloadProgress:
    """The part of tqdm's interface that pooch calls."""

    total = done = 0

    def update(self, count: int) -> None:
        self.done += count
        report("Downloading", min(self.done, self.total), self.total)

    def reset(self) -> None:
        self.done = 0

    def close(self) -> None:
        """Nothing is held open."""


def _first_cause(error: BaseException) -> str:
    """The innermost cause of ``error``, such as "Connection refused", which HTTP libraries wrap in several layers."""
    while cause := error.__cause__ or (None if error.__suppress_context__ else error.__context__):
        error = cause
    return str(getattr(error, "strerror", None) or error).rstrip(".")


def download(url: str, sha256: str, folder: Path, subject: str, advice: str = "") -> Path:
    """Download ``url`` into ``folder`` and check its hash. A failure leaves no file, and raises with the ``advice``."""
    import pooch

    downloader = pooch.HTTPDownloader(progressbar=_DownloadProgress(), chunk_size=2**18, timeout=30, headers=_HEADERS)
    logger = pooch.get_logger()
    was_disabled, logger.disabled = logger.disabled, True  # It would print beside our progress bar and our errors.
    try:
        return Path(pooch.retrieve(url, f"sha256:{sha256}", path=folder, downloader=downloader))
    except OSError as error:
        problem = f"{subject} could not be fetched from {url} ({_first_cause(error)})."
    except ValueError:
        problem = f"The download from {url} has the wrong checksum and was discarded."
    finally:
        logger.disabled = was_disabled
    raise ChebMPIError(f"{problem} {advice}".strip())
