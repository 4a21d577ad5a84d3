"""Two measured scans of letters from a turning field-free line: their download, and their conversion to MDF.

The source states the fields and the sampling rate, but not what the numbers in its files are. Their order, the angles
and the bins are inferred from the numbers themselves. The files have no licence, so they are never shipped.
"""

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import ProgressCallback, monitor
from chebmpi.data.scan import Scan
from chebmpi.data.tone import Tone
from chebmpi.io.files import PathLike, as_path
from chebmpi.io.hdf5.reading import open_hdf5
from chebmpi.io.mdf.writer import save_scan
from chebmpi.io.opening import open_scan
from chebmpi.workflows.download import download

_REPOSITORY, _COMMIT = "jerrywei2801/PR-MPI-Data", "317d2c9183f41ee5ae51c183ad7e394c2bb53a9e"
LETTERS_URL = f"https://raw.githubusercontent.com/{_REPOSITORY}/{_COMMIT}/Phantom"
#: The environment variable that names another address of that folder.
MIRROR_VARIABLE = "CHEBMPI_LETTERS_URL"
#: The file and the SHA-256 of each letter. The space in the first name is the source's.
LETTER_FILES = {
    "A": ("PhantomA .mat", "a7edac7137872e07bed839c6ebbb7c54d5271b57cb76c7a64ab7423188448a49"),
    "C": ("PhantomC.mat", "2002a2e6fcef3e044511a7de01e6a64deec417d6bae16f58889bcf101df52b1c"),
}
LETTERS_CREDIT = f"Measured data: github.com/{_REPOSITORY}, which states no licence."
LETTERS_CAVEAT = "The layout of the files (angles and frequency bins) is inferred, not stated by their authors."

# Stated by the source.
_GRADIENT = 4.0  # T/m
_SAMPLING_RATE = 2.5e6
_FAST_TONE, _SLOW_TONE = Tone("z", 30e-3, 10e3), Tone("z", 5e-3, 500.0)

# Inferred. A file holds (angles, real and imaginary part, bins), of which the last 34 bins are not identified.
_STORED_SHAPE = (20, 2, 109)
#: The lowest and the highest sideband of the slow tone, around each harmonic of the fast one.
_SIDEBANDS = dict.fromkeys(range(3, 9), (-3, 3)) | {9: (-3, 4), 10: (-4, 3), 11: (-4, 3), 12: (-4, 4)}


def _bins() -> Array:
    """The identified bins in stored order, for a period of one oscillation of the slow tone."""
    step = round(_FAST_TONE.frequency / _SLOW_TONE.frequency)
    return np.concatenate([step * harmonic + np.arange(low, high + 1) for harmonic, (low, high) in _SIDEBANDS.items()])


def _gradients() -> Array:
    """(angles, 3, 3) in T/m: B_z = g n·r and B_n = g z, for the normal n of the line in the x-y plane.

    The data cannot show the turn or the mirror of the whole image; these angles make the letters read upright.
    """
    rows = np.arange(_STORED_SHAPE[0])
    angles = np.radians(180 + 45 * (-rows % 4) + 9 * (rows // 4))
    gradients = np.zeros((len(rows), 3, 3))
    gradients[:, 2, :2] = gradients[:, :2, 2] = _GRADIENT * np.column_stack([np.cos(angles), np.sin(angles)])
    return gradients


def _converted(path: Path, letter: str) -> Scan:
    """The scan in one of the source's MATLAB files."""
    bins = _bins()
    with open_hdf5(path, "a MATLAB 7.3 file") as file:
        parts = file.required("data").reshape(_STORED_SHAPE)[..., : len(bins)]
    scan = Scan.from_arrays(
        (parts[:, 0] + 1j * parts[:, 1]).astype(np.complex64),
        sampling_rate=_SAMPLING_RATE,
        tones=[_FAST_TONE, _SLOW_TONE],
        gradient=_gradients(),
        receive_axes="z",
        background_removed=True,
        bins=bins,
        samples_per_period=round(_SAMPLING_RATE / _SLOW_TONE.frequency),
        name=f"letter-{letter}",
    )
    description = {
        "study/name": _REPOSITORY,
        "study/description": LETTERS_CREDIT,
        "experiment/subject": f"letter {letter}",
        "experiment/description": f"Synomag-D, from {LETTER_FILES[letter][0]!r} at commit {_COMMIT}. {LETTERS_CAVEAT}",
    }
    return replace(scan, metadata=scan.metadata | description, in_volts=False)


def _fetched(letter: str) -> Scan:
    """Download one letter into a temporary folder, and convert it."""
    name, sha256 = LETTER_FILES[letter]
    url = f"{(os.environ.get(MIRROR_VARIABLE) or LETTERS_URL).rstrip('/')}/{quote(name)}"
    advice = f"Check the connection, or name a mirror in {MIRROR_VARIABLE}."
    with tempfile.TemporaryDirectory() as folder:
        return _converted(download(url, sha256, Path(folder), "The measured letters", advice), letter)


def _is_present(path: Path) -> bool:
    """Whether the letter is there. Another scan of that name must be neither replaced nor shown as the letter."""
    if path.exists() and _REPOSITORY not in str(open_scan(path).metadata.get("study/description")):
        raise ChebMPIError(f"{path}: this is another scan, not the measured letter. Move it, or name another folder.")
    return path.exists()


def fetch_measured_letters(
    folder: PathLike | None = None, *, progress: ProgressCallback | None = None
) -> dict[str, Path]:
    """Download two measured scans (38 kB each) and convert them to MDF, unless they are there already.

    The scans are of the letters A and C, from a field-free line at 20 angles, with no transfer function. They come from
    github.com/jerrywei2801/PR-MPI-Data, which states no licence. Their angles and frequency bins are inferred. The
    environment variable CHEBMPI_LETTERS_URL may name a mirror of the source's folder ``Phantom``.

    Args:
        folder: Where to keep the files. The default is the user's cache folder.
        progress: Called with a `Progress` in bytes. It may raise `Cancelled`.

    Returns:
        The paths of letter-A.mdf and letter-C.mdf, under the keys "A" and "C".

    Raises:
        ChebMPIError: If the download fails or has the wrong checksum, or if another scan has one of those names.

    Examples:
        >>> import chebmpi
        >>> scan = chebmpi.open_scan(chebmpi.fetch_measured_letters("letters")["A"])
        >>> scan.acquisition.topology, scan.acquisition.periods
        ('FFL', 20)
    """
    import pooch

    folder = as_path(folder or pooch.os_cache("chebmpi"))
    paths = {letter: folder / f"letter-{letter}.mdf" for letter in LETTER_FILES}
    with monitor(progress):
        scans = {path: _fetched(letter) for letter, path in paths.items() if not _is_present(path)}
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ChebMPIError(f"{folder}: the folder cannot be made ({error.strerror}).") from None
        for path, scan in scans.items():
            save_scan(scan, path)
    return paths
