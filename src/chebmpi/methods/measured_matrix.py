"""Reconstruction with the system matrix of a calibration scan."""

from dataclasses import dataclass, replace

import numpy as np

from chebmpi.arrays import Array, divide
from chebmpi.methods.simulated_matrix import matrix_operator
from chebmpi.methods.weighted_fit import WeightedFit
from chebmpi.physics.grid import AXIS_NAMES, Grid
from chebmpi.runtime import require_memory
from chebmpi.scan import Scan
from chebmpi.settings import GeometrySettings, MethodSettings, SignalSettings
from chebmpi.signal.background import calibration_spectra, noise_from_frames
from chebmpi.signal.chain import ReceiveChain, stated_chain
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.geometry import Geometry, imaging_geometry, sequence_difference
from chebmpi.signal.spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class CalibrationData:
    """``spectra`` (voxels, channels, bins) of the sample on ``grid``, about the centre of the drive field of view.

    They are free of background, and 0 where a bin is not used. ``spectrum`` describes their bins and noise.
    """

    spectra: Array
    grid: Grid
    spectrum: Spectrum
    notes: tuple[str, ...]


def _plane(calibration: Scan, geometry: Geometry, flip: str) -> tuple[Array, Grid, list[str]]:
    """Stored frames (z, y, x) and grid of the positions that the field-free point of ``geometry`` sweeps."""
    layout = calibration.calibration
    if layout is None:
        raise calibration.refusal("this is not a calibration scan: it has no /calibration/method.")
    if layout.grid is None or layout.frames is None:
        raise calibration.refusal("the positions of the calibration form no regular grid.")
    frames, grid, notes = layout.frames, layout.grid, []
    mirror = np.array([-1 if name in flip else 1 for name in "zyx"])
    centre = np.array(grid.centre) - geometry.centres[0, ::-1] * mirror
    if (np.abs(centre) > grid.extent / 2 + np.array(grid.spacing) / 2).any():
        notes.append("The calibration's grid misses the field-free point, so it was taken as centred on it.")
        centre[:] = 0
    for axis in (2 - axis for axis in range(3) if axis not in geometry.sequence.axes):
        nearest = np.abs(grid.coordinates(axis) - grid.centre[axis] + centre[axis]).argmin()
        frames = frames.take([nearest], axis)
        centre[axis] += grid.coordinates(axis)[nearest] - grid.centre[axis]
    frames = np.flip(frames, tuple(np.flatnonzero(mirror < 0).tolist()))
    return frames, Grid(frames.shape, grid.spacing, tuple((centre * mirror + 0.0).tolist())), notes


def _stated_snr(calibration: Scan, geometry: Geometry, bins: Array) -> Array | None:
    snr = calibration.calibration.snr if calibration.calibration else None
    stored = (
        np.arange(calibration.acquisition.bin_count) if calibration.stored_bins is None else calibration.stored_bins
    )
    if snr is None or snr.shape != (calibration.acquisition.channels, len(stored)) or not (snr > 0).any():
        return None
    full = np.zeros((len(snr), calibration.acquisition.bin_count))
    full[:, stored] = snr
    return full[list(geometry.channels)][:, bins]


def read_calibration(
    calibration: Scan, geometry: Geometry, bins: Array, settings: GeometrySettings, min_snr: float
) -> CalibrationData:
    """Read only the plane of the scan, and only those of ``bins`` that can reach ``min_snr``."""
    frames, grid, notes = _plane(calibration, geometry, settings.flip)
    if len(geometry.offsets) > 1:
        raise calibration.refusal("the calibration has several patches; use one of a single patch.")
    snr = _stated_snr(calibration, geometry, bins)
    wanted = np.isin(bins, calibration.bins) & (True if snr is None else (snr >= min_snr).any(axis=0))
    require_memory(32.0 * frames.size * len(geometry.channels) * len(bins), f"The system matrix of {calibration.name}")
    spectra = np.zeros((frames.size, len(geometry.channels), len(bins)), np.complex64)
    noise = np.zeros(spectra.shape[1:])
    reader, empty = FrameReader(calibration, geometry, bins[wanted]), calibration.frames(background=True)
    if wanted.any():
        values = calibration_spectra(reader, frames.ravel())
        if not np.isfinite(values).all():
            raise calibration.refusal("the system matrix holds non-finite values (NaN or Inf) in the band.")
        spectra[..., wanted] = values[:, 0]
        if len(empty) > 1:
            noise[:, wanted] = noise_from_frames(reader, empty)
    level = np.sqrt((np.abs(spectra).astype(float) ** 2).mean(axis=0))
    spectra[:, level < min_snr * noise if snr is None else ~(snr >= min_snr)] = 0
    if not spectra.any():
        raise calibration.refusal(f"the band has no usable bins with an SNR of at least {min_snr:g} (min_snr).")
    spectrum = Spectrum(replace(reader, bins=bins), None, frames.ravel(), 1, level[None], noise, noise, "", ())
    return CalibrationData(spectra, grid, spectrum, tuple(notes))


def matching_geometry(calibration: Scan, spectrum: Spectrum, settings: GeometrySettings) -> Geometry:
    """The geometry of ``calibration`` with the channels of ``spectrum``; another sequence is refused."""
    ours, theirs = spectrum.geometry, imaging_geometry(calibration, settings)
    difference = sequence_difference(theirs.sequence, ours.sequence)
    offsets = [geometry.sequence.driven(geometry.offsets[0]) * 1e3 for geometry in (theirs, ours)]
    if not difference and len(ours.offsets) == 1 and not np.allclose(offsets[0], offsets[1], atol=0.05):
        difference = (
            f"offset field {offsets[0][::-1].round(2).tolist()} against {offsets[1][::-1].round(2).tolist()} mT"
        )
    if not difference and (missing := set(ours.channel_axes) - set(theirs.channel_axes)):
        difference = f"it lacks the receive channel {AXIS_NAMES[min(missing)]}"
    if difference:
        raise calibration.refusal(
            f"this calibration has another sequence than {spectrum.reader.scan.name}: {difference}."
        )
    channels = tuple(theirs.channels[theirs.channel_axes.index(axis)] for axis in ours.channel_axes)
    return replace(theirs, channels=channels, channel_axes=ours.channel_axes)


def sample_moment(calibration: Scan, settings: MethodSettings) -> float | None:
    """Saturation moment of the calibration's sample in A m², if the settings or the file give it."""
    if settings.sample_moment != "auto":
        return settings.sample_moment
    layout = calibration.calibration
    if layout is None:
        return None
    return layout.sample_moment or (layout.sample_iron and layout.sample_iron * settings.magnetisation_per_iron)


class MeasuredMatrix(WeightedFit):
    """S is the calibration, on its own grid. ``chain`` is what the scan's spectra must be divided by to match it."""

    def __init__(
        self, calibration: Scan, spectrum: Spectrum, geometry: GeometrySettings, settings: MethodSettings
    ) -> None:
        data = read_calibration(
            calibration, matching_geometry(calibration, spectrum, geometry), spectrum.bins, geometry, settings.min_snr
        )
        ours, theirs = (stated_chain(item, SignalSettings()) for item in (spectrum, data.spectrum))
        if not (ours.source and theirs.source):
            if spectrum.reader.scan.transfer_corrected or calibration.transfer_corrected:
                raise calibration.refusal(
                    "of scan and calibration, one is corrected for its transfer function and the other stores none."
                )
            # One scanner recorded both, so its chain cancels.
            ours, theirs = (replace(c, transfer=(c.transfer != 0) + 0j, source=None) for c in (ours, theirs))
        moment = sample_moment(calibration, settings)
        self.chain: ReceiveChain = replace(ours, absolute=True)
        self.quantitative = moment is not None
        self.grid, self.notes = data.grid, data.notes
        shape = tuple(data.grid.shape[2 - axis] for axis in spectrum.geometry.sequence.axes)
        self.margin = (0,) * len(shape)
        self.operator = matrix_operator(data.spectra * divide(theirs.inverse, moment or 1.0), shape)
