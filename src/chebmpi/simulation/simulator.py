"""Scans and system matrices from the equilibrium model with anisotropy, with no rank limit, and with relaxation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.runtime import require_memory
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.image import Image
from chebmpi.data.scan import Acquisition, CalibrationGrid, MemorySource, Scan
from chebmpi.operators.kernel import Kernel
from chebmpi.operators.periods import periods_operator
from chebmpi.operators.signal_model import as_complex, system_matrix, total_spectrum
from chebmpi.physics.grid import Grid, sample_corners
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import GeometrySettings, ParticleSettings, ScannerFlaws, ScannerProfile, SimulationSettings
from chebmpi.signal.cross_talk import coupling_matrix
from chebmpi.signal.geometry import Geometry, as_raster, imaging_geometry, require_lissajous
from chebmpi.signal.signs import drive_signs
from chebmpi.simulation import phantoms
from chebmpi.simulation.calibration_layout import calibration_layout
from chebmpi.simulation.easy_axes import with_all_axes
from chebmpi.simulation.relaxation import relaxation_spectra, total_relaxation
from chebmpi.simulation.sequences import simulated_acquisition

#: Moment in A m² of the point sample of a simulated system matrix.
SAMPLE_MOMENT = 1e-6
#: The name that stands for a system matrix where a phantom is asked for.
CALIBRATION = "calibration"


def _simulated_scan(acquisition: Acquisition, data: Array, is_background: Array, subject: str) -> Scan:
    """Wrap ``data`` in a scan that states an ideal receive chain."""
    return Scan(
        path=None,
        format="simulation",
        acquisition=acquisition,
        source=MemorySource(data),
        is_background=is_background,
        acquired=np.arange(len(data)),
        gain=np.ones(acquisition.channels),
        induction=np.ones(acquisition.channels),
        transfer_function=np.ones((acquisition.channels, acquisition.bin_count), complex),
        metadata={
            "experiment/name": f"simulated {subject}",
            "experiment/subject": subject,
            "experiment/description": "Simulated; not a measurement.",
            "experiment/isSimulation": np.int8(1),
            "scanner/name": "napari-chebmpi simulator",
        },
    )


def empty_scanner(settings: SimulationSettings) -> Scan:
    """Return a scan without frames that describes the simulated scanner."""
    acquisition = simulated_acquisition(settings)
    data = np.zeros((0, acquisition.periods, 3, acquisition.samples))
    return _simulated_scan(acquisition, data, np.zeros(0, bool), "scanner")


def _true_geometry(scanner: Scan, settings: SimulationSettings) -> Geometry:
    flaws = ScannerFlaws(**dict(settings.part(ScannerFlaws)))
    if settings.sequence == "lissajous":
        return imaging_geometry(scanner, GeometrySettings(scanner=ScannerProfile(**dict(flaws))))
    if settings.relaxation or flaws != ScannerFlaws():
        raise ChebMPIError("Relaxation and field errors of the scanner are simulated only for the sequence lissajous.")
    return as_raster(imaging_geometry(scanner, GeometrySettings()), scanner, GeometrySettings())


def _populations(sequence: Sequence, settings: SimulationSettings) -> list[tuple[float, Kernel]]:
    """Split the tracer into pairs of a share and a kernel: one for each easy axis if those are random."""
    kernel = Kernel(sequence, settings.part(ParticleSettings), (0, 1, 2), derivative=False)
    return with_all_axes(kernel) if settings.random_axes else [(1.0, kernel)]


def _recorded(
    moments: Array, is_background: Array, geometry: Geometry, samples: int, settings: SimulationSettings
) -> Array:
    """Return time-domain frames (frames, periods, 3, ``samples``) with white noise.

    ``moments`` M_k is (1 or frames with tracer, periods, 3, bins). The spectrum is 2πik·X·M_k, for the crosstalk X.
    """
    bins = np.arange(moments.shape[-1])
    spectra = 2j * np.pi * bins * (coupling_matrix(settings.cross_talk, (0, 1, 2)) @ moments)
    data = np.zeros((len(is_background), moments.shape[1], 3, samples), np.float32)
    if settings.noise:
        harmonics = spectra[:, :, list(geometry.channels)][..., bins > 3 * max(geometry.sequence.harmonics)]
        level = settings.noise * math.sqrt(2 * (np.abs(harmonics) ** 2).sum(axis=-1).mean())
        data += level * np.random.default_rng(settings.seed).standard_normal(data.shape, np.float32)
    data[~is_background] += np.fft.irfft(spectra * samples, samples).astype(np.float32)
    return data


def _calibration(settings: SimulationSettings) -> Scan:
    """Simulate a system matrix measurement: one frame for each position of the sample, between empty frames."""
    scanner = empty_scanner(settings)
    geometry, samples = _true_geometry(scanner, settings), scanner.acquisition.samples
    require_lissajous(geometry, scanner, "a simulated system matrix")
    layout = calibration_layout(imaging_geometry(scanner, GeometrySettings()), settings)
    positions = layout.grid.positions() if layout.grid else layout.scattered
    assert positions is not None
    is_background = np.pad(np.zeros(len(positions), bool), settings.background_count, constant_values=True)
    require_memory(100.0 * len(is_background) * samples, f"A system matrix of {len(positions)} positions")
    bins, moments = np.arange((samples + 1) // 2), np.zeros((len(positions), 3, (samples + 1) // 2), complex)
    static_field = positions * geometry.sequence.gradient + geometry.offsets[0]
    corners = sample_corners(np.array(layout.sample_size)) * geometry.sequence.gradient
    for share, kernel in _populations(geometry.sequence, settings):
        for corner in corners:
            moments += share / len(corners) * system_matrix(kernel, static_field + corner, bins)
        for size_share, part in kernel.size_classes if settings.relaxation else ():
            moments += share * size_share * relaxation_spectra(part, settings.damping, static_field, bins)
    data = _recorded(SAMPLE_MOMENT * moments[:, None], is_background, geometry, samples, settings)
    scan = _simulated_scan(scanner.acquisition, data, is_background, CALIBRATION)
    return replace(scan, calibration=replace(layout, sample_moment=SAMPLE_MOMENT))


def _moment(
    kernel: Kernel, geometry: Geometry, grid: Grid, tracer: Array, bins: Array, settings: SimulationSettings
) -> Array:
    """Return the Fourier coefficients M_k (patches, 3, bins) of ``tracer`` (z, y, x) on ``grid``, both in A m²."""
    positions, amounts = grid.positions()[tracer.ravel() > 0], tracer[tracer > 0]
    if geometry.periods:
        operator = periods_operator(kernel, geometry.periods, positions, bins)
        return as_complex(operator.forward((amounts / amounts.max()).astype(np.float32)[None]))[0] * amounts.max()
    gradient, offset = geometry.sequence.gradient, geometry.offsets[0]
    moment = total_spectrum(kernel, positions * gradient + offset, amounts, bins)
    if settings.relaxation:
        fields = [grid.coordinates(2 - axis) * gradient[axis] + offset[axis] for axis in (2, 1, 0)]
        moment += total_relaxation(kernel, settings.damping, fields, tracer, bins)
    return moment[None]


@one_blas_thread()
def simulate(phantom: str | Image, settings: SimulationSettings | None = None, **changes: Any) -> Scan:
    """Simulate the scan of a phantom, through an ideal receive chain.

    In frequency bin k the signal is 2πik · Σ_r c(r) · m_k(r). Here c is the saturation moment of the voxel at r, taken
    as a point at its centre, and m_k the Fourier coefficient of the particles' mean moment there, as a share of
    saturation. The model is the equilibrium model with anisotropy, with Néel relaxation if the settings ask for it.

    Args:
        phantom: The name of a built-in `phantom`, or an `Image` of saturation moments per voxel in A m². Negative
            values count as no tracer. "helix" drives all three axes unless the amplitudes are given. "calibration"
            gives a system matrix, from a 2 mm sample at many positions.
        settings: The scanner and the tracer. The default is a 2D Bruker sequence with no noise.
        **changes: Single settings, which override those in ``settings``.

    Returns:
        A scan in memory with three receive channels, marked as simulated. It states the fields that were asked for, and
        not the scanner's flaws.

    Raises:
        ChebMPIError: For an unknown phantom or setting, values that are not finite, or a scan above the memory limit.

    Examples:
        Four frames with tracer, between two background frames on either side:

        >>> import chebmpi
        >>> chebmpi.simulate("dot", noise=0.02, frame_count=4, background_count=2)
        <Scan 'simulated dot': simulation, 8 frames>
    """
    settings = (settings or SimulationSettings()).replace(**changes)
    if isinstance(phantom, str) and phantom.lower() == CALIBRATION:
        return _calibration(settings)
    if phantom == "helix" and settings.amplitudes_mt == SimulationSettings().amplitudes_mt:
        settings = settings.replace(amplitudes_mt=(settings.amplitudes_mt[0],) * 3)
    image = phantoms.phantom(phantom) if isinstance(phantom, str) else phantom
    moments = image.mean().ravel().astype(float)
    if not np.isfinite(moments).all():
        raise ChebMPIError("The phantom holds non-finite values (NaN or Inf).")
    scanner = empty_scanner(settings)
    geometry, samples = _true_geometry(scanner, settings), scanner.acquisition.samples
    count = settings.frame_count + 2 * settings.background_count
    require_memory(24 * count * samples * scanner.acquisition.periods, f"A scan of {count} frames")
    tracer, bins = np.maximum(moments, 0).reshape(image.grid.shape), np.arange((samples + 1) // 2)
    moment = np.zeros((len(geometry.offsets), 3, len(bins)), complex)
    for share, kernel in _populations(geometry.sequence, settings) if tracer.any() else ():
        moment += share * _moment(kernel, geometry, image.grid, tracer, bins, settings)
    is_background = np.pad(np.zeros(settings.frame_count, bool), settings.background_count, constant_values=True)
    data = _recorded(moment[None, geometry.patch_of_period], is_background, geometry, samples, settings)
    return _simulated_scan(scanner.acquisition, data, is_background, image.metadata.get("experiment/subject", "image"))


def _stated_phases(like: Acquisition, sequence: Sequence) -> Array:
    """Return the sine phases (1, D, F) of ``sequence``, drive sign included, for a file that names no maker."""
    phases = like.phase[:1].copy()
    for axis in sequence.axes:
        phases[0, axis] = (sequence.phases[axis] + 1.5 * np.pi) % (2 * np.pi) - np.pi
    return phases


def simulate_calibration(like: Scan, grid: Grid, particles: ParticleSettings, settings: GeometrySettings) -> Scan:
    """Simulate the system matrix of the sequence of ``like``, for a point sample on ``grid`` about its first patch."""
    geometry = imaging_geometry(like, settings)
    # Under a scanner profile the file states what the scan states, as a measured system matrix would.
    stated = imaging_geometry(like, settings.replace(scanner=None, drive_sign=tuple(drive_signs(like, settings))))
    sequence, samples = geometry.sequence, like.acquisition.samples
    bins = np.arange(like.acquisition.bin_count)
    require_memory(72.0 * math.prod(grid.shape) * len(bins), f"A system matrix of {math.prod(grid.shape)} voxels")
    kernel = Kernel(sequence, particles, (0, 1, 2), derivative=False)
    matrix = system_matrix(kernel, grid.positions() * sequence.gradient, bins)
    matrix *= (2j * np.pi * bins * samples * SAMPLE_MOMENT).astype(np.complex64)
    acquisition = replace(
        like.acquisition,
        strength=np.abs(like.acquisition.strength[:1]),
        phase=_stated_phases(like.acquisition, stated.sequence),
        gradient=np.diag(stated.sequence.gradient)[None, None],
        offset=stated.offsets[:1, None],
        channels=3,
        periods=1,
        averages=1,
        receive_axes=None,
    )
    grid = replace(grid, centre=tuple((grid.centre + geometry.centres[0, ::-1]).tolist()))
    frames = np.arange(len(matrix)).reshape(grid.shape)
    return replace(
        _simulated_scan(acquisition, matrix[:, None], np.zeros(len(matrix), bool), "system matrix"),
        stored_bins=bins,
        background_corrected=True,
        calibration=CalibrationGrid(grid, frames, sample_moment=SAMPLE_MOMENT),
    )
