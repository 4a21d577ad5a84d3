"""Transfer functions in HDF5 and Touchstone files, and saved receive chains."""

import io
import json
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice
from chebmpi.io.files import PathLike, read_text
from chebmpi.io.hdf5.reading import Hdf5, from_pairs, open_hdf5, write_datasets
from chebmpi.io.hdf5.writing import create_hdf5
from chebmpi.io.mdf.reader import read_mdf
from chebmpi.io.toml.text import check_version
from chebmpi.settings.origin import Origin, require_trusted
from chebmpi.signal.chain import ReceiveChain, TransferFunction, resample

FORMAT_VERSION = 3
_RECORD = "_chebmpi/_"
#: A chain belongs to a scanner, and takes in whatever the corrections of the drive's phases leave.
_CONDITIONS = ("scanner", "facility", "drive_sign", "drive_phase", "phase_shift_deg")


def is_touchstone(path: Path) -> bool:
    """Whether ``path`` has the extension of a Touchstone file, such as .s2p."""
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def _sorted(path: Path, frequencies: Array, values: Array) -> tuple[Array, Array]:
    if len(frequencies) < 2 or not np.isfinite(frequencies).all():
        raise ChebMPIError(f"{path}: a transfer function needs at least two finite frequencies.")
    frequencies, first = np.unique(frequencies, return_index=True)
    return frequencies, values[..., first]


class _FiniteText(io.StringIO):
    """Raises when read past its end again and again, as scikit-rf does for an unfinished [Reference] line."""

    name = ""
    _ends = 0

    def readline(self, size: int | None = -1) -> str:  # type: ignore[override]
        line = super().readline()
        self._ends += not line
        if self._ends > 10:
            raise ValueError("it ends too early")
        return line


def _must_turn(gains: Array, angles: Array) -> bool:
    """Whether the phase cannot be flat: the ``angles`` jump as radians do at ±π, or the ``gains`` are a filter's.

    Otherwise a few degrees may well be true, and taking them for radians would spoil the image.
    """
    known = np.isfinite(gains) & (gains > 0)
    return bool((np.abs(np.diff(angles[known])) > np.pi).any() or gains[known].max() > 2 * gains[known].min())


def _read_touchstone(path: Path, radians: bool) -> tuple[Array, Array, list[Notice]]:
    from skrf.io.touchstone import Touchstone

    # Comments go first: scikit-rf reads some as data of one vendor's solver.
    lines = [line.partition("!")[0].strip().replace("−", "-") for line in read_text(path).split("\n")]
    if not any(line.startswith("#") for line in lines):
        raise ChebMPIError(f"{path}: the Touchstone option line, such as '# Hz S MA R 50', is missing.")
    if path.suffix.lower() == ".s1p":
        for number, line in enumerate(lines, start=1):
            if line[:1] not in ("", "#", "[") and len(line.split()) != 3:
                raise ChebMPIError(f"{path}: line {number} should hold a frequency and two numbers: {line[:60]!r}.")
    stream = _FiniteText("\n".join(lines) + "\n")
    stream.name = path.name
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            parsed = Touchstone(stream)
            frequencies, parameters = parsed.get_sparameter_arrays()
            values = parameters[:, -1, 0]
    except Exception as error:  # The parser has no error type of its own.
        raise ChebMPIError(f"{path}: this is not a valid Touchstone file ({error}).") from None
    if parsed.rank > 2:
        raise ChebMPIError(f"{path}: the file has {parsed.rank} ports; give one file of one or two ports per channel.")
    notes = []
    if parsed.format == "ma":
        stated = np.degrees(np.angle(values))
        if radians:
            values = np.abs(values) * np.exp(1j * stated)
        elif 0 < np.abs(np.nan_to_num(stated)).max(initial=0) <= 2 * np.pi:
            notes.append(
                Notice(
                    "touchstone-angles",
                    "warning",
                    f"All angles in {path.name} are within ±2π, and were read as degrees. If they are radians, the "
                    "phase of the transfer function is wrong: set touchstone_angles to radians.",
                    {"touchstone_angles": "radians"} if _must_turn(np.abs(values), stated) else None,
                )
            )
    return *_sorted(path, frequencies, values), notes


def read_touchstone(paths: Iterable[Path], radians: bool = False) -> TransferFunction:
    """Read a transfer function with one channel per file: S11 of a one-port file, S21 of a two-port file."""
    paths = list(paths)
    parts = [_read_touchstone(path, radians) for path in paths]
    frequencies = np.unique(np.concatenate([part[0] for part in parts]))
    values = np.array([resample(part[0], part[1], frequencies)[0] for part in parts])
    notes = tuple(note for part in parts for note in part[2])
    return TransferFunction(
        frequencies, values, ", ".join(path.name for path in paths), notes=notes, reaches_moment=False
    )


def _is_per_moment(unit: str) -> bool:
    """Whether ``unit`` is volts per A m² in one of its spellings, such as "V A^-1 m^-2" or "V/(A*m^2)"."""
    return re.sub(r"[^A-Za-z2]", "", unit.replace("²", "2")) in ("VAm2", "Vm2A")


def _read_origin(file: Hdf5) -> Origin | None:
    """The scan that a saved chain came from, with its warnings. Files before version 3 do not record it."""
    text = file.text(_RECORD + "origin")
    try:
        return Origin(**json.loads(text)) if text else None
    except (ValueError, TypeError, ChebMPIError):
        raise file.refusal(f"/{_RECORD}origin is damaged, so the chain's warnings are lost. Save it again.") from None


def _origin_as_text(chain: ReceiveChain) -> str:
    """The chain's `Origin` as JSON.

    A chain that holds drive phases, or was fitted to a system matrix, is valid only at the same drive frequencies.
    """
    of_bins = ("drive_frequencies_khz",) if any(chain.drive_phases) or chain.is_fitted else ()
    origin = (chain.origin or Origin(scan="an unnamed scan")).depending_on(*_CONDITIONS, *of_bins)
    return origin.with_warnings(chain.notes).model_dump_json()


def read_transfer_function(path: Path) -> TransferFunction:
    """Read the transfer function in an ``.h5`` file of MPIFiles.jl, in a saved receive chain or in an MDF scan."""
    with open_hdf5(path, "a transfer function in HDF5 or Touchstone (.s1p, .s2p)") as file:
        values = file.array("transferFunction")
        if values is None:
            scan = read_mdf(path) if file.dataset("version") is not None else None
            if scan is None or scan.transfer_function is None:
                raise file.refusal("the file holds no transfer function.")
            frequencies = np.arange(scan.acquisition.bin_count) / scan.acquisition.cycle
            values = scan.transfer_function * scan.induction[:, None]
            return TransferFunction(frequencies, values, path.name, reaches_moment=scan.states_induction)
        frequencies = file.required("frequencies").ravel()
        if not np.iscomplexobj(values) and values.shape[-2:] == (len(frequencies), 2):
            values = from_pairs(values)
        values = np.atleast_2d(values)
        if values.ndim != 2 or values.shape[1] != len(frequencies):
            raise file.refusal(f"/transferFunction has the shape {values.shape}, not (channels, {len(frequencies)}).")
        if (induction := file.array("inductionFactor")) is not None:
            with np.errstate(invalid="ignore"):
                values = values * np.resize(np.where(induction == 0, 1, induction), (len(values), 1))
        frequencies, values = _sorted(path, frequencies, values)
        if file.dataset(_RECORD + "formatVersion") is None:
            if _is_per_moment(file.text("unit")):
                return TransferFunction(frequencies, values, path.name, convention="moment")
            # MPIFiles.jl writes an induction factor of 1 when it has none.
            states_induction = induction is not None and not np.isin(induction, (0, 1)).all()
            return TransferFunction(frequencies, values, path.name, reaches_moment=states_induction)
        check_version(int(file.number(_RECORD + "formatVersion")), FORMAT_VERSION, f"{path}: the receive chain")
        # Version 1 does not record the samples' unit, so it is absolute for volts only.
        absolute, takes_counts = (file.flag(_RECORD + name) for name in ("isAbsolute", "takesCounts"))
        return TransferFunction(
            frequencies, values, path.name, absolute, "voltage", takes_counts=takes_counts, origin=_read_origin(file)
        )


def save_chain(
    chain: ReceiveChain, path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    """Write the receive chain that one scan shows, so that other scans of the scanner can use it.

    The file is a transfer function in the HDF5 layout of MPIFiles.jl, for the setting ``transfer_function``. It keeps
    the chain's warnings, and every image that is made with it shows them.

    Args:
        chain: The result of `Pipeline.receive_chain`.
        path: The .h5 file.
        overwrite: Whether to replace an existing file.
        inputs: Files that must not be replaced, such as the scan.

    Raises:
        ChebMPIError: If the chain has a warning of the severity "do not trust", or the file exists or cannot be
            written.

    Examples:
        >>> import chebmpi
        >>> chain = chebmpi.Pipeline(chebmpi.sample_path("letter")).receive_chain()
        >>> chebmpi.save_chain(chain, "chain.h5")
        >>> other = chebmpi.Pipeline(chebmpi.sample_path("snake"))
        >>> other.receive_chain(transfer_function="chain.h5").source
        'chain.h5'
    """
    require_trusted(chain.notes, f"{path} was not written, since its scan gives no reliable receive chain.")
    # MPIFiles.jl wants a row for each receive channel, also for those that were not in use.
    values = np.zeros((max(*chain.channels, chain.stored_channels - 1) + 1, len(chain.bins)), complex)
    values[list(chain.channels)] = chain.transfer
    datasets = {
        "frequencies": chain.frequencies,
        "transferFunction": values,
        "inductionFactor": np.ones(len(values)),
        _RECORD + "formatVersion": FORMAT_VERSION,
        _RECORD + "isAbsolute": chain.absolute,
        _RECORD + "takesCounts": chain.takes_counts,
        _RECORD + "findings": [str(finding) for finding in chain.findings] or None,
        _RECORD + "origin": _origin_as_text(chain),
    }
    with create_hdf5(path, overwrite, inputs) as file:
        write_datasets(file, datasets)
