"""What an MDF file says about the unit of its samples, and about the receiver's induction factor."""

import re
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice
from chebmpi.data.scan import Scan
from chebmpi.io.hdf5.reading import Hdf5
from chebmpi.io.mdf.acquisition import RECEIVE_AXES, RECEIVER

UNIT = RECEIVER + "unit"
_CONVERSION = RECEIVER + "dataConversionFactor"
_INDUCTION = RECEIVER + "inductionFactor"
#: Factors that weigh the channels against each other, but that no file stated as a whole.
_RELATIVE_INDUCTION = RECEIVER + "_relativeInduction"
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}


def volts_per_unit(unit: str) -> float | None:
    """Volts in one ``unit``, such as "mV" or "Volt"; None if it is no voltage."""
    match = re.fullmatch(r"(\w*?) ?v(?:olts?)?", unit.strip("[]() ").lower())
    return _PREFIXES.get(match[1]) if match else None


def _channel_factors(file: Hdf5, name: str, channels: int, columns: int = 1) -> Array:
    """The first of ``columns`` numbers per channel, as (channels,); absent ones are 0, like a converter's blanks."""
    if file.dataset(name) is None:
        return np.zeros(channels)
    values = file.required(name)
    values = (values.T if values.shape == (columns, channels) != (2, 2) else values).ravel()[::columns]
    if 1 < len(values) < channels or not np.isfinite(values).all():
        raise file.refusal(f"/{name} must hold finite numbers for each of the {channels} channels.")
    return np.resize(values, channels)


def read_gain(
    file: Hdf5, channels: int, notes: list[Notice], *, is_integer: bool, is_spectrum: bool, is_calibration: bool
) -> tuple[Array, bool]:
    """The factor (channels,) on stored values, and whether it leads to volts rather than to counts."""
    gain = _channel_factors(file, _CONVERSION, channels, 2)
    gain = gain if gain.any() else np.ones(channels)
    converts = bool((gain != 1).any())
    if converts and is_spectrum and not is_integer:
        # Only this package names the receive axes, and it never stores a factor that it has applied.
        if is_calibration and file.dataset(RECEIVE_AXES) is None:
            gain = np.ones(channels)  # MPIFiles.jl applies the factor when it exports, and still stores it.
        elif not is_calibration:
            notes.append(
                Notice(
                    "conversion-factor",
                    "warning",
                    "The file holds spectra and a dataConversionFactor, which was applied. If the converter had "
                    "applied it already, amounts are off by that factor. Check them with a sample of known iron.",
                )
            )
    unit = file.text(UNIT)
    if not unit:
        return gain, converts
    volts = volts_per_unit(unit)
    if volts is None or (is_integer and not converts):
        return gain, False
    return gain * volts, True


def read_induction(file: Hdf5, channels: int) -> tuple[Array, bool]:
    """The induction factor (channels,), with 1 where it is unknown, and whether the file states it for all channels."""
    stated = _channel_factors(file, _INDUCTION, channels)
    values = stated if stated.any() else _channel_factors(file, _RELATIVE_INDUCTION, channels)
    return np.where(values == 0, 1, values), bool(stated.all())


def stored_unit(scan: Scan) -> str:
    """The unit of the values of ``scan`` after its gain."""
    if scan.in_volts:
        return "V"
    unit = str(scan.metadata.get(UNIT) or "")
    return unit if unit and volts_per_unit(unit) is None else "a.u."


def factor_datasets(scan: Scan, gain: Array) -> dict[str, Any]:
    """The inverse of `read_gain` and `read_induction`, for stored values that still need ``gain`` (channels,)."""
    return {
        _CONVERSION: np.outer(gain, [1, 0]) if (gain != 1).any() else None,
        _INDUCTION: scan.induction if scan.states_induction else None,
        _RELATIVE_INDUCTION: None if scan.states_induction or (scan.induction == 1).all() else scan.induction,
    }
