"""Transfer function, particles and gradient scale from a calibration scan or a scan of a point sample."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chebmpi.calibration.reading import Calibration, spread_voxels
from chebmpi.calibration.scale import sample_moment, sub_period_link, unit_factor
from chebmpi.common.arrays import Array, divide
from chebmpi.common.runtime import report
from chebmpi.data.scan import Scan
from chebmpi.estimation.orientation import calibrated_signs
from chebmpi.estimation.phase import band_polynomials, estimate_phase
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.signal_model import system_matrix
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.orders import drive_phase, lowest_orders
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings, Settings
from chebmpi.signal.chain import ReceiveChain, TransferFunction
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.signs import flipped_axes
from chebmpi.signal.spectrum import Spectrum

_MAX_VOXELS = 300
_MAX_EVALUATIONS = 30
_MAX_BINS = 600
#: A bin whose pattern over the positions is less alike the model's than this gives no transfer function.
_MIN_CORRELATION = 0.5
_SCALES = (0.7, 1.4)


@dataclass(frozen=True)
class ParticleFit:
    """``settings`` with the fitted values, and the relative misfit before and after."""

    settings: Settings
    initial_residual: float
    residual: float

    def __str__(self) -> str:
        scale = ", ".join(f"{value:.3f}" for value in self.settings.gradient_scale)
        return (
            f"core diameter {self.settings.core_diameter_nm:.2f} nm, anisotropy {self.settings.anisotropy:.0f} J/m³, "
            f"gradient scale ({scale}); residual {self.initial_residual:.3f} before, {self.residual:.3f} after"
        )


def _model(
    geometry: Geometry, particles: ParticleSettings, positions: Array, bins: Array, scale: Array | float = 1
) -> Array:
    """Voltage spectra (voxels, channels, bins) of unit moments at ``positions`` (voxels, 3) from the centre."""
    kernel = Kernel(geometry.sequence, particles, geometry.channel_axes, derivative=False)
    return 2j * np.pi * bins * system_matrix(kernel, positions * geometry.sequence.gradient * scale, bins)


def _per_bin_factor(model: Array, measured: Array) -> Array:
    """a = Σ conj(model)·measured / Σ|model|² over the positions."""
    return divide((model.conj() * measured).sum(axis=0), (np.abs(model) ** 2).sum(axis=0))


def _sampled_matrix(calibration: Calibration, bins: Array) -> tuple[Array, Array]:
    """Positions (voxels, 3) and spectra (voxels, channels, bins) of a seeded choice of the calibration's voxels."""
    voxels = spread_voxels(np.arange(len(calibration.frames)), _MAX_VOXELS)
    spectra = calibration.voxel_spectra(voxels, bins)
    if not spectra.any():
        raise calibration.scan.refusal("the calibration holds no signal in the band.")
    return calibration.grid.positions()[voxels], spectra


def fit_transfer_function(calibration: Scan, spectrum: Spectrum, settings: Settings) -> TransferFunction:
    """The factor per bin that takes the model to the measured system matrix, for the scan behind ``spectrum``."""
    scan = spectrum.reader.scan
    if calibration.transfer_corrected != scan.transfer_corrected:
        raise calibration.refusal("of scan and calibration, only one is corrected for its transfer function.")
    matched = Calibration.matching(calibration, scan, settings)
    positions, measured = _sampled_matrix(matched, spectrum.bins)
    geometry = spectrum.geometry
    model = _model(geometry, settings.part(ParticleSettings), positions, spectrum.bins)
    factor = _per_bin_factor(model, measured)
    correlation = divide(np.abs(factor) * np.linalg.norm(model, axis=0), np.linalg.norm(measured, axis=0))
    good = correlation >= _MIN_CORRELATION
    if not good.any():
        raise calibration.refusal("the model resembles this calibration in no bin; check flip and gradient_scale.")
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
    )


def _search(misfit: Callable[[ParticleSettings, Array], Array], settings: Settings, sequence: Sequence) -> ParticleFit:
    """Minimise ‖misfit(particles, factor on the gradient)‖."""
    from scipy.optimize import least_squares

    axes, particles = list(sequence.axes), settings.part(ParticleSettings)
    evaluations = 0

    def unpack(point: Array) -> tuple[ParticleSettings, Array]:
        scale = np.ones(3)
        scale[axes] = point[2:]
        return particles.replace(core_diameter_nm=20 * point[0], anisotropy=2000 * point[1]), scale

    def residuals(point: Array) -> Array:
        nonlocal evaluations
        evaluations += 1
        report("Fitting particles", evaluations, _MAX_EVALUATIONS * (len(point) + 1))
        return misfit(*unpack(point)).ravel().view(float)

    lower, upper = (
        [diameter, k, *[scale] * len(axes)] for diameter, k, scale in zip((0.5, 2), (0, 6), _SCALES, strict=True)
    )
    start = np.clip(
        [particles.core_diameter_nm / 20, max(particles.anisotropy / 2000, 0.1), *[1] * len(axes)], lower, upper
    )
    # The high orders oscillate with position, so the scale has local minima; start from the best of a coarse scan.
    starts = [np.array([*start[:2], *[scale] * len(axes)]) for scale in (1, *np.linspace(*_SCALES, 15)[1:-1])]
    norms = [float(np.linalg.norm(residuals(point))) for point in starts]
    result = least_squares(
        residuals, starts[np.argmin(norms)], bounds=(lower, upper), diff_step=2e-3, xtol=1e-3, max_nfev=_MAX_EVALUATIONS
    )
    fitted, scale = unpack(result.x)
    return ParticleFit(
        settings.replace(
            core_diameter_nm=round(fitted.core_diameter_nm, 2),
            anisotropy=round(fitted.anisotropy),
            gradient_scale=(scale * settings.gradient_scale).round(4).tolist(),
        ),
        norms[0],
        float(np.linalg.norm(result.fun)),
    )


def _own_band(calibration: Scan, settings: Settings) -> Spectrum:
    """The calibration's bins in the band, under the drive signs that it shows, without reading all its frames."""
    if signs := calibrated_signs(calibration, calibration, settings)[0]:
        settings = settings.replace(drive_sign=signs, flip=flipped_axes(calibration, settings))
    matched = Calibration.matching(calibration, calibration, settings)
    level = np.zeros((len(matched.geometry.channels), len(calibration.bins)))
    return matched.spectrum(calibration.bins, level).in_band(settings)


def fit_to_matrix(calibration: Scan, spectrum: Spectrum | None, settings: Settings) -> ParticleFit:
    """Each bin has a free complex factor, so only its pattern over the positions counts, and no chain is needed.

    ``spectrum`` gives the bins and the geometry; with None they are the calibration's own.
    """
    spectrum = spectrum or _own_band(calibration, settings)
    matched = Calibration.matching(calibration, spectrum.reader.scan, settings)
    (positions, measured), noise = _sampled_matrix(matched, spectrum.bins), matched.noise(spectrum.bins)
    level = np.linalg.norm(measured, axis=0)
    keep = np.sort(np.argsort(-level.max(axis=0))[:_MAX_BINS])
    # Bins count alike as long as they are well above the noise.
    measured = divide(measured, np.hypot(level, 0.03 * level.max() + 5 * noise * np.sqrt(len(measured))))[..., keep]
    measured = np.ascontiguousarray(measured / np.linalg.norm(measured))

    def misfit(particles: ParticleSettings, scale: Array) -> Array:
        model = _model(spectrum.geometry, particles, positions, spectrum.bins[keep], scale)
        return measured - _per_bin_factor(model, measured) * model

    return _search(misfit, settings, spectrum.geometry.sequence)


def fit_to_point(
    spectrum: Spectrum, chain: ReceiveChain, settings: Settings, position: Array, size: float
) -> ParticleFit:
    """For a cubic sample of edge ``size`` at ``position`` (x, y, z), in metres.

    Each channel has a free smooth gain and phase, so the pattern over the mixing orders counts, not the chain.
    """
    geometry, bins = spectrum.geometry, spectrum.bins
    sequence, scan = geometry.sequence, spectrum.reader.scan
    if len(geometry.offsets) > 1:
        raise scan.refusal("the scan of a point sample must have a single patch.")
    position = position - geometry.centres[0]
    reach = np.abs(position * sequence.gradient)
    for axis in sequence.axes:
        if not 0.15 <= reach[axis] / sequence.amplitudes[axis] <= 1.1:
            raise scan.refusal(
                f"a sample at this {AXIS_NAMES[axis]} shows neither anisotropy nor gradient; place it inside the "
                "field of view and away from the centre on every driven axis."
            )
    measured, noise = divide(spectrum.values[0], chain.transfer), divide(spectrum.noise, np.abs(chain.transfer))
    rotation = 1j * drive_phase(sequence, lowest_orders(sequence, bins))
    errors = [estimate_phase(row / rotation, level, bins, 5) for row, level in zip(measured, noise, strict=True)]
    if not any(errors):
        raise scan.refusal("the signal is too weak to fit particles to.")
    weights = (measured != 0) * divide(1, np.hypot(noise, 2e-3 * np.abs(measured).max(axis=1, keepdims=True)))
    measured = weights * measured * np.array([np.exp(-1j * error.phase) if error else 0 * bins for error in errors])
    measured /= np.linalg.norm(measured)
    # Two Gauss points per axis stand for the cube.
    corners = position + (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) * size / np.sqrt(3)
    basis = band_polynomials(np.log(bins), 1 if chain.source else 3)

    def misfit(particles: ParticleSettings, scale: Array) -> Array:
        designs = (weights * _model(geometry, particles, corners, bins, scale).mean(axis=0))[..., None] * basis
        return np.array([row - d @ np.linalg.lstsq(d, row)[0] for d, row in zip(designs, measured, strict=True)])

    return _search(misfit, settings, sequence)
