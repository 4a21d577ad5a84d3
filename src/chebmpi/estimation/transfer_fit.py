"""The transfer function from a measured system matrix."""

import numpy as np

from chebmpi.calibration.reading import Calibration, spread_voxels
from chebmpi.calibration.scale import sample_moment, sub_period_link, unit_factor
from chebmpi.common.arrays import Array, divide
from chebmpi.data.scan import Scan
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.signal_model import system_matrix
from chebmpi.settings import ParticleSettings, Settings
from chebmpi.signal.chain import TransferFunction
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.spectrum import Spectrum

_MAX_VOXELS = 300
#: A bin whose pattern over the positions is less alike the model's than this gives no transfer function.
_MIN_CORRELATION = 0.5


def _model(geometry: Geometry, particles: ParticleSettings, positions: Array, bins: Array) -> Array:
    """Return 2πik·M_k (voxels, channels, bins) of unit moments at ``positions`` (voxels, 3), metres from the centre."""
    kernel = Kernel(geometry.sequence, particles, geometry.channel_axes, derivative=False)
    return 2j * np.pi * bins * system_matrix(kernel, positions * geometry.sequence.gradient, bins)


def _per_bin_factor(model: Array, measured: Array) -> Array:
    """Return the least-squares factor a = Σ conj(model)·measured / Σ|model|², summed over the positions."""
    return divide((model.conj() * measured).sum(axis=0), (np.abs(model) ** 2).sum(axis=0))


def _sampled_matrix(calibration: Calibration, bins: Array) -> tuple[Array, Array]:
    """Read the positions (voxels, 3) and spectra (voxels, channels, bins) of a seeded choice of voxels."""
    voxels = spread_voxels(np.arange(len(calibration.frames)), _MAX_VOXELS)
    spectra = calibration.voxel_spectra(voxels, bins)
    if not spectra.any():
        raise calibration.scan.refusal(
            "the system matrix holds no signal in the band, so no transfer function can be fitted to it."
        )
    return calibration.positions[voxels], spectra


def fit_transfer_function(calibration: Scan, spectrum: Spectrum, settings: Settings) -> TransferFunction:
    """Fit the factor per channel and bin that takes the model to the system matrix ``calibration``.

    It is for the scan behind ``spectrum``, and is absolute if the sample's moment is known. Bins whose pattern does not
    resemble the model's are interpolated.
    """
    scan = spectrum.reader.scan
    if calibration.transfer_corrected != scan.transfer_corrected:
        raise calibration.refusal(
            "of the scan and the system matrix, only one is corrected for its transfer function. Use files that are "
            "both corrected, or both raw."
        )
    matched = Calibration.matching(calibration, scan, settings)
    positions, measured = _sampled_matrix(matched, spectrum.bins)
    geometry = spectrum.geometry
    model = _model(geometry, settings.part(ParticleSettings), positions, spectrum.bins)
    factor = _per_bin_factor(model, measured)
    correlation = divide(np.abs(factor) * np.linalg.norm(model, axis=0), np.linalg.norm(measured, axis=0))
    good = correlation >= _MIN_CORRELATION
    if not good.any():
        raise calibration.refusal(
            "the model resembles this system matrix in no bin, so no transfer function can be fitted to it; check "
            "flip and gradient_scale."
        )
    moment, notes = sample_moment(calibration, settings), matched.notes
    if moment is not None and (unit := unit_factor(calibration, scan, settings)) is not None:
        link = sub_period_link(matched, spectrum, unit, settings)
        factor, notes = factor * link.factor, notes + link.notes
    values = np.zeros((max(geometry.channels) + 1, len(spectrum.bins)), complex)
    for channel, row, known in zip(geometry.channels, factor / (moment or 1), good, strict=True):
        if known.any():
            values[channel] = np.interp(spectrum.bins, spectrum.bins[known], row[known])
    return TransferFunction(
        spectrum.frequencies,
        values,
        f"fitted to {calibration.name}",
        absolute=moment is not None,
        convention="voltage",
        notes=notes,
        takes_counts=not calibration.in_volts,
        is_fitted=True,
    )
