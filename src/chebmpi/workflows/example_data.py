"""The simulated scans that ship with the package, and the download of the paper's measurements."""

import shutil
import tarfile
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import tomli_w

from chebmpi.common.errors import ChebMPIError, ChebMPIWarning
from chebmpi.common.runtime import ProgressCallback, monitor
from chebmpi.io.files import PathLike, as_path, atomic_output
from chebmpi.io.toml.settings import FORMAT_VERSION
from chebmpi.workflows.download import download

SAMPLE_NAMES = ("snake", "letter", "pair", "bound", "free")
PAPER_URL = "https://zenodo.org/records/10646064/files/MDFStore.tar.gz"
PAPER_SHA256 = "046e0506e0b6fdb31b36e0363a981ee15c2c60d9002c11ea343d5d70e591aff2"
PAPER_CREDIT = "Data: Maass et al. 2024, Zenodo record 10646064, CC BY 4.0."
PAPER_CAVEAT = "The download and these settings follow the authors' code, and are untried on the real files."
#: The file for ``--settings`` that lies beside the downloaded scans.
PAPER_SETTINGS_NAME = "paper-settings.toml"
#: What the authors' code uses for fluid tracer. The gradient scale belongs to their scans, not to every Bruker scan.
_PAPER_FLUID = {"tracer": "fluid", "core_diameter_nm": 19.0, "anisotropy": 3500.0, "gradient_scale": (1.15, 1.15, 1.0)}
_PAPER_SCANS = ("empty", "snake", "resolution1", "resolution2", "resolution3", "icecream", "dot")
_PAPER_MEMBERS = {"calibration": "calibrations/13.mdf"} | {
    name: f"measurements/20230613_150948_model based fluid/{number}.mdf" for number, name in enumerate(_PAPER_SCANS, 1)
}


def sample_path(name: str = "snake") -> Path:
    """The file of a simulated scan that comes with the package.

    Args:
        name: "snake" or "letter", which are 2D scans of those phantoms; or "pair", a scan of two tracers, with "bound"
            and "free" as the system matrix of each at 20 positions.

    Returns:
        The path of an MDF file.

    Raises:
        ChebMPIError: For an unknown name.

    Examples:
        >>> import chebmpi
        >>> chebmpi.sample_path("letter").name
        'simulated-letter.mdf'
    """
    if name not in SAMPLE_NAMES:
        raise ChebMPIError(f"Unknown sample {name!r}. Choose one of {', '.join(SAMPLE_NAMES)}.")
    return Path(str(files("chebmpi_assets") / "sample_data" / f"simulated-{name}.mdf"))


def _unpack(archive: Path, paths: dict[str, Path]) -> None:
    """Copy out the known members under our own names, so that no path in the archive is ever trusted."""
    with tarfile.open(archive) as opened:
        members = [member for member in opened if member.isfile() or member.islnk()]
        for name, ending in _PAPER_MEMBERS.items():
            member = next((item for item in members if f"/{item.name}".endswith(f"/{ending}")), None)
            source = opened.extractfile(member) if member else None
            if source is None:
                raise ChebMPIError(f"{archive}: the archive lacks {ending}.")
            if not paths[name].exists():
                with atomic_output(paths[name], overwrite=False) as temporary, temporary.open("wb") as target:
                    shutil.copyfileobj(source, target)


def _download(folder: Path, paths: dict[str, Path]) -> None:
    archive = download(PAPER_URL, PAPER_SHA256, folder, "The paper's data")
    try:
        _unpack(archive, paths)
    except (OSError, tarfile.TarError) as error:
        raise ChebMPIError(f"{archive}: the archive cannot be unpacked ({error}).") from None


def paper_settings(paths: dict[str, Path]) -> dict[str, Any]:
    """The settings for the scans of `fetch_paper_data`: the authors' values, background and system matrix."""
    return _PAPER_FLUID | {"background": paths["empty"], "calibration": paths["calibration"]}


def _write_settings(path: Path, paths: dict[str, Path]) -> None:
    """Write `paper_settings` as TOML. The files are named without their folder, so that it can be moved."""
    values = {key: value.name if isinstance(value, Path) else value for key, value in paper_settings(paths).items()}
    text = f"# {PAPER_CREDIT}\n# {PAPER_CAVEAT}\n" + tomli_w.dumps({"format_version": FORMAT_VERSION} | values)
    try:
        with atomic_output(path, overwrite=False) as temporary:
            temporary.write_text(text, encoding="utf-8")
    except ChebMPIError as error:
        # The scans in a read-only folder are still of use.
        warnings.warn(str(error), ChebMPIWarning, stacklevel=3)


def fetch_paper_data(folder: PathLike | None = None, *, progress: ProgressCallback | None = None) -> dict[str, Path]:
    """Download the paper's measurements (80 MB), unless they are there already.

    The data are by Maass et al. (2024), under CC BY 4.0. The download is untried on the real archive. Beside the scans,
    paper-settings.toml gets the authors' values for `load_settings` and ``--settings``; an existing one is kept.

    Args:
        folder: Where to keep the files. The default is the user's cache folder.
        progress: Called with a `Progress` in bytes. It may raise `Cancelled`.

    Returns:
        The MDF files by name. "calibration" is the system matrix, "empty" the background measurement, and the others
        are phantoms.

    Raises:
        ChebMPIError: If the download fails, has the wrong checksum or cannot be unpacked.

    Examples:
        >>> import chebmpi
        >>> list(chebmpi.fetch_paper_data("paper"))
        ['calibration', 'empty', 'snake', 'resolution1', 'resolution2', 'resolution3', 'icecream', 'dot']
        >>> chebmpi.load_settings("paper/paper-settings.toml").core_diameter_nm
        19.0
    """
    import pooch

    folder = as_path(folder or pooch.os_cache("chebmpi"))
    paths = {name: folder / f"paper-{name}.mdf" for name in _PAPER_MEMBERS}
    if not all(path.is_file() for path in paths.values()):
        with monitor(progress):
            _download(folder, paths)
    if not (folder / PAPER_SETTINGS_NAME).exists():
        _write_settings(folder / PAPER_SETTINGS_NAME, paths)
    return paths
