"""The arguments of `Scan.from_arrays`, checked and brought to the shapes of MDF. Every result is a copy."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError

# Limits beyond any scanner. Tighter ones would catch more values in the wrong unit, and refuse unusual scanners.
_MAX_GRADIENT = 150.0  # T/m
_MAX_OFFSET = 1.0  # T
_MAX_SWEEP = 1.0  # m
#: A principal gradient below this share of the largest counts as zero, which allows for rounded matrix entries.
_ZERO_GRADIENT = 1e-3
_MIN_SAMPLES = 4


def finite_array(values: Any, name: str, allow_complex: bool = False) -> Array:
    """``values`` as a new array of finite floats, in their own precision. Errors call them ``name``."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise ChebMPIError(f"{name} must be an array of numbers whose rows have equal lengths.") from None
    if array.dtype.kind not in ("iufc" if allow_complex else "iuf"):
        found = "complex numbers" if array.dtype.kind == "c" else type(next(array.flat, values)).__name__
        raise ChebMPIError(f"{name} must hold {'' if allow_complex else 'real '}numbers, not {found}.")
    if not array.size:
        raise ChebMPIError(f"{name} is empty: its shape is {array.shape}.")
    if np.ma.is_masked(values):
        raise ChebMPIError(f"{name} has masked values; fill them or leave them out.")
    if not (is_finite := np.isfinite(array)).all():
        index = tuple(map(int, np.unravel_index(is_finite.argmin(), array.shape)))
        raise ChebMPIError(f"{name} is not finite (NaN or Inf){f' at index {index}' if index else ''}.")
    return array.astype(np.result_type(array.dtype, np.float32), order="C")


def finite_number(value: Any, name: str) -> float:
    """``value`` as one finite real number."""
    array = finite_array(value, name)
    if array.ndim:
        raise ChebMPIError(f"{name} must be one number, but has the shape {array.shape}.")
    return float(array)


def gradient_matrices(gradient: ArrayLike, drive_amplitude: float) -> Array:
    """``gradient`` as matrices (1 or periods, 3, 3) in T/m.

    ``drive_amplitude`` is the strongest tone's, in tesla. An absurd sweep reveals a gradient that was given in T/mm.
    """
    values = finite_array(gradient, "gradient").astype(float)
    if values.shape == (3,):
        values = np.diag(values)
    if values.shape[-2:] != (3, 3) or values.ndim > 3:
        raise ChebMPIError(f"gradient has the shape {values.shape}, not (3,), (3, 3) or (periods, 3, 3).")
    largest = np.abs(values).max()
    if largest > _MAX_GRADIENT:
        raise ChebMPIError(f"gradient reaches {largest:g} T/m; give it in T/m, not in mT/m.")
    if largest and drive_amplitude / largest > _MAX_SWEEP:
        raise ChebMPIError(
            f"A drive of {drive_amplitude:g} T in a gradient of {largest:g} T/m would sweep "
            f"±{drive_amplitude / largest:.3g} m; give the amplitude in tesla and the gradient in T/m."
        )
    return values.reshape(-1, 3, 3)


def topology_of(gradients: Array) -> str:
    """MDF's name for the field-free region: FFL, a line, if all ``gradients`` (·, 3, 3) have rank 2, and else FFP."""
    return "FFL" if (np.linalg.matrix_rank(gradients, rtol=_ZERO_GRADIENT) == 2).all() else "FFP"


def offset_vectors(offset: ArrayLike) -> Array:
    """The ``offset`` field as (1 or periods, 3) in tesla."""
    values = finite_array(offset, "offset").astype(float)
    if values.shape[-1:] != (3,) or values.ndim > 2:
        raise ChebMPIError(f"offset has the shape {values.shape}, not (3,) or (periods, 3).")
    if (largest := np.abs(values).max()) > _MAX_OFFSET:
        raise ChebMPIError(f"offset reaches {largest:g} T; give it as a field in tesla, not in millitesla.")
    return values.reshape(-1, 3)


def described_periods(fields: dict[str, Array]) -> int:
    """The length of the first axis of the named ``fields``, on which all that have more than one entry must agree."""
    counts = {name: len(values) for name, values in fields.items() if len(values) > 1}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{count} in {name}" for name, count in counts.items())
        raise ChebMPIError(f"The fields differ in their number of periods: {listed}.")
    return max(counts.values(), default=1)


def channel_count(receive_axes: str) -> int:
    """The number of receive channels, after checking that ``receive_axes`` has a different axis for each."""
    is_letters = isinstance(receive_axes, str) and receive_axes and set(receive_axes) <= set("xyz")
    if not is_letters or len(set(receive_axes)) < len(receive_axes):
        raise ChebMPIError('receive_axes must be a different letter of x, y and z for each channel, such as "xy".')
    return len(receive_axes)


def frames_array(values: ArrayLike, name: str, periods: int, channels: int, is_spectrum: bool) -> Array:
    """``values`` as (frames, periods, channels, samples or bins), with any axes of length 1 put back.

    The description gives the number of ``periods`` and ``channels``, so a shorter shape has only one reading. Fields
    that are the same in every period allow any number of periods, which only the full shape can state.
    """
    array = finite_array(values, name, allow_complex=True)
    if np.iscomplexobj(array) and not is_spectrum:
        raise ChebMPIError(f"{name} is complex; for spectra, also give bins and samples_per_period.")
    if is_spectrum and not np.iscomplexobj(array):
        raise ChebMPIError(f"{name} is real, but with bins it must hold complex spectra.")
    if array.ndim == 4 and periods == 1:
        periods = array.shape[1]
    leading = list(array.shape[:-1])
    fits = array.ndim > 0
    for length in (channels, periods):
        if leading[-1:] == [length]:
            leading.pop()
        elif length > 1:
            fits = False
    if not fits or len(leading) > 1:
        raise ChebMPIError(
            f"{name} has the shape {array.shape}, but the fields and receive_axes call for (frames, periods = "
            f"{periods}, channels = {channels}, {'bins' if is_spectrum else 'samples'}), less any axes of length 1."
        )
    return array.reshape(-1, periods, channels, array.shape[-1])


def samples_and_bins(width: int, bins: ArrayLike | None, samples_per_period: int | None) -> tuple[int, Array | None]:
    """The samples of one period, and the bins (width,) of spectra, for data whose last axis has this ``width``."""
    if samples_per_period is None and bins is not None:
        raise ChebMPIError("Spectra need samples_per_period, since the bins do not show how long a period is.")
    samples = width if samples_per_period is None else finite_number(samples_per_period, "samples_per_period")
    if samples != int(samples) or samples < _MIN_SAMPLES:
        raise ChebMPIError(
            f"A period needs a whole number of samples, at least {_MIN_SAMPLES}, not {samples:g}. "
            "The samples lie along the last axis of data."
        )
    samples = int(samples)
    if bins is None:
        if samples != width:
            raise ChebMPIError(f"samples_per_period is {samples}, but the last axis of data has {width} samples.")
        return samples, None
    indices = finite_array(bins, "bins")
    if indices.shape != (width,):
        raise ChebMPIError(f"bins has the shape {indices.shape}, but the last axis of data has {width} bins.")
    if (indices % 1).any() or indices.min() < 0 or indices.max() > samples // 2 or len(np.unique(indices)) < width:
        raise ChebMPIError(f"bins must be different whole numbers from 0 to {samples // 2}, not frequencies in hertz.")
    return samples, indices.astype(int)


def with_background(frames: Array, is_background: ArrayLike | None, empty: Array | None) -> tuple[Array, Array]:
    """The background frames ``empty`` followed by ``frames``, and for each of them whether it is background."""
    marks = np.zeros(len(frames), bool) if is_background is None else np.array(is_background, object)
    if marks.shape != (len(frames),) or not all(np.ndim(mark) == 0 and mark in (0, 1) for mark in marks):
        raise ChebMPIError(f"is_background must hold True or False for each of the {len(frames)} frames of data.")
    if empty is None:
        return frames, marks.astype(bool)
    if empty.shape[1:] != frames.shape[1:]:
        raise ChebMPIError(f"A frame of background has the shape {empty.shape[1:]}, but of data {frames.shape[1:]}.")
    return np.concatenate([empty, frames]), np.pad(marks.astype(bool), (len(empty), 0), constant_values=True)


def transfer_array(transfer_function: ArrayLike, channels: int, bin_count: int, bins: Array | None) -> Array:
    """``transfer_function`` as (channels, ``bin_count``). For stored spectra it is NaN outside their ``bins``."""
    values = finite_array(transfer_function, "transfer_function", allow_complex=True)
    known = np.arange(bin_count) if bins is None else bins
    if values.shape in ((), (channels,)):
        values = values.reshape(-1, 1)
    elif np.atleast_2d(values).shape != (channels, len(known)):
        raise ChebMPIError(
            f"transfer_function has the shape {values.shape}; give one number, one for each channel, or "
            f"(channels = {channels}, bins = {len(known)})."
        )
    if not values.any(axis=-1).all():
        raise ChebMPIError("transfer_function is zero for a whole channel; leave it out if it is unknown.")
    result = np.full((channels, bin_count), np.nan, complex)
    result[:, known] = values
    return result
