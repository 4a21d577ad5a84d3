"""Reading a system matrix: a few of its voxels, or its best rows, without ever holding the whole matrix."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array, batches, divide
from chebmpi.common.notices import Notice, Notices
from chebmpi.common.runtime import CHUNK_BYTES, report, require_memory
from chebmpi.data.scan import Scan, sample_positions
from chebmpi.physics.grid import AXIS_NAMES, SLICE_THICKNESS, Grid
from chebmpi.settings import GeometrySettings, Settings
from chebmpi.signal.background import calibration_spectra, noise_from_frames
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.geometry import Geometry, imaging_geometry, require_lissajous, sequence_difference
from chebmpi.signal.matrix_order import in_checked_order
from chebmpi.signal.signs import drive_signs, flipped_axes
from chebmpi.signal.spectrum import Spectrum

#: Shares of the memory limit for the matrix, and for the tile that is being read. The solver has the rest.
_MATRIX_SHARE, _TILE_SHARE = 0.7, 0.2
#: Bytes per complex value while a tile is read, freed of its background and squared.
_TILE_BYTES = 40
#: A choice of voxels is this many runs of neighbours. More spread better, but each is one more pass over the file.
_RUNS = 24
#: In kg/m³, or 5 mol/L. The strongest tracers hold a fifth of that, and a wrong unit is a factor of a thousand.
_MOST_IRON = 280.0
#: In kg. No scanner records a system matrix from less.
_LEAST_IRON = 2e-11
#: In metres. An edge of the sample that is not known is at most about this long.
_USUAL_EDGE = 3e-3


@dataclass(frozen=True, eq=False)
class Calibration:
    """The part of ``scan`` that the field-free point sweeps, with the channels and mirrored axes of the imaged scan.

    ``frames`` (voxels,) is the stored frame of the sample at each of ``positions`` (voxels, 3), which are (x, y, z) in
    metres from the centre of the drive field of view. They are the voxels of ``grid``, or scattered if that is None.
    ``sample_size`` holds the sample's edges (x, y, z) in metres, from the settings or the file, and is empty if neither
    gives them. ``notes`` name the calibration. No piece that is read needs more than ``limit`` bytes.
    """

    scan: Scan
    geometry: Geometry
    frames: Array
    positions: Array
    grid: Grid | None
    sample_size: tuple[float, ...]
    notes: Notices
    limit: float

    @classmethod
    def matching(cls, calibration: Scan, scan: Scan, settings: Settings) -> "Calibration":
        """``calibration`` as it serves ``scan``; one of another sequence is refused."""
        geometry = matching_geometry(calibration, scan, settings)
        calibration = in_checked_order(calibration, geometry)
        frames, positions, grid, notes = _swept(calibration, geometry, flipped_axes(scan, settings))
        if len(geometry.offsets) > 1:
            raise calibration.refusal("the calibration has several patches; use one of a single patch.")
        layout = calibration.calibration
        assert layout is not None
        size = (settings.sample_size_mm * 1e-3,) * 3 if settings.sample_size_mm else layout.sample_size
        if layout.sample_iron and not layout.sample_moment and settings.sample_moment == "auto":
            notes += _iron_notes(layout.sample_iron, size)
        notes = named_notes(calibration, calibration.notes + notes)
        return cls(calibration, geometry, frames, positions, grid, size, notes, settings.memory_limit_gb * 1e9)

    @property
    def reach(self) -> Array:
        """|``positions``| (voxels, driven axes) in drive units, in which the field of view ends at 1."""
        sequence = self.geometry.sequence
        return np.abs(self.positions * sequence.gradient)[:, sequence.axes] / sequence.driven(sequence.amplitudes)

    def tiles(self, frames: Array, bins: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield a slice of ``frames``, indices into ``bins``, and the spectra (frames, channels, bins) less background.

        Bins that the file lacks are skipped. A stored spectrum is read a few bins at a time, since its frames lie
        side by side; samples are read a few frames at a time, since each transform gives all bins.
        """
        stored = np.flatnonzero(np.isin(bins, self.scan.bins))
        empty = int(self.scan.is_background.sum())
        values = _TILE_SHARE * self.limit / _TILE_BYTES / self.scan.acquisition.channels
        if self.scan.stored_bins is None:
            width = max(min(len(stored), values / (2 * empty + 1)), 1)
            height = max(values / width - empty, 1)
        else:
            width = min(values, CHUNK_BYTES / 8 / self.scan.acquisition.channels) / (len(frames) + empty)
            height = len(frames)
        for part in batches(len(stored), width):
            report("Reading the calibration", part.start, len(stored))
            reader = FrameReader(self.scan, self.geometry, bins[stored[part]])
            for rows in batches(len(frames), height):
                spectra = calibration_spectra(reader, frames[rows])[:, 0]
                if not np.isfinite(spectra).all():
                    raise self.scan.refusal("the system matrix holds non-finite values (NaN or Inf) in the band.")
                yield rows, stored[part], spectra

    def voxel_spectra(self, voxels: Array, bins: Array) -> Array:
        """Spectra (voxels, channels, bins) of those ``voxels`` only, and 0 in bins that the file lacks."""
        shape = (len(voxels), len(self.geometry.channels), len(bins))
        require_memory(16 * np.prod(shape, dtype=float), f"{len(voxels)} voxels of {self.scan.name}")
        spectra = np.zeros(shape, complex)
        for rows, columns, tile in self.tiles(self.frames[voxels], bins):
            spectra[rows, :, columns] = tile
        return spectra

    def noise(self, bins: Array) -> Array:
        """Standard deviation (channels, bins) of one frame, or 0 if there are too few background frames to tell."""
        noise = np.zeros((len(self.geometry.channels), len(bins)))
        stored, empty = np.isin(bins, self.scan.bins), self.scan.frames(background=True)
        if len(empty) > 1 and stored.any():
            noise[:, stored] = noise_from_frames(FrameReader(self.scan, self.geometry, bins[stored]), empty)
        return noise

    def spectrum(self, bins: Array, level: Array) -> Spectrum:
        """A spectrum with the RMS ``level`` (channels, bins) over the voxels, which `stated_chain` can take."""
        noise = self.noise(bins)
        return Spectrum(
            reader=FrameReader(self.scan, self.geometry, bins),
            background=None,
            frames=self.frames,
            average=1,
            values=level[None],
            noise=noise,
            image_noise=noise,
            noise_source="background frames",
            notes=(),
        )


@dataclass(frozen=True, eq=False)
class ChosenRows:
    """``spectra`` (voxels, rows) at the true entries of ``chosen`` (channels, bins), in their order.

    ``level`` (channels, bins) is the RMS over the voxels, and 0 in bins that were not read.
    """

    spectra: Array
    chosen: Array
    level: Array
    notes: Notices


def named_notes(calibration: Scan, notes: Notices) -> Notices:
    """``notes`` marked as the calibration's, since they are shown among the scan's."""
    return tuple(note.about(f"Calibration {calibration.name}") for note in notes)


def _iron_notes(iron: float, size: tuple[float, ...]) -> Notices:
    """A warning if no sample with the edges ``size`` (x, y, z) in metres can hold this ``iron`` in kg."""
    most = _MOST_IRON * math.prod(edge or _USUAL_EDGE for edge in size or (0, 0, 0))
    if _LEAST_IRON <= iron <= most:
        return ()
    stated = f"{iron * 1e6:.3g} mg" if iron > 1e-6 else f"{iron * 1e9:.3g} µg"
    fault = "more than fits into it" if iron > most else "too little to measure"
    message = (
        f"Its sample is said to hold {stated} of iron, which is {fault}. Every amount rests on that figure. Check the "
        "tracer's concentration (mol/L) and volume (litres in MDF), or give the sample's moment as sample_moment."
    )
    return (Notice("sample-iron-implausible", "warning", message),)


def matching_geometry(calibration: Scan, scan: Scan, settings: GeometrySettings) -> Geometry:
    """The geometry of ``calibration`` with the channels and drive signs of ``scan``; another sequence is refused.

    The drive matches if both files state the same phases, or if they are the same once each has its own signs:
    only one of the two may name its maker, and a simulated matrix states the true phases.
    """
    mirrored = settings.replace(flip=flipped_axes(scan, settings))

    def signed(item: Scan, signs: Array) -> Geometry:
        geometry = imaging_geometry(item, mirrored.replace(drive_sign=tuple(signs)))
        require_lissajous(geometry, item, "a calibration")
        return geometry

    in_use, by_maker = drive_signs(scan, settings), GeometrySettings()
    ours, theirs = signed(scan, in_use), signed(calibration, in_use)
    difference = sequence_difference(theirs.sequence, ours.sequence)
    true_sequence = signed(calibration, drive_signs(calibration, by_maker)).sequence
    candidates = (ours.sequence, signed(scan, drive_signs(scan, by_maker)).sequence)
    if any(sequence_difference(true_sequence, sequence) is None for sequence in candidates):
        difference = None
    offsets = [geometry.sequence.driven(geometry.offsets[0]) * 1e3 for geometry in (theirs, ours)]
    if not difference and len(ours.offsets) == 1 and not np.allclose(offsets[0], offsets[1], atol=0.05):
        difference = (
            f"offset field {offsets[0][::-1].round(2).tolist()} against {offsets[1][::-1].round(2).tolist()} mT"
        )
    if not difference and (missing := set(ours.channel_axes) - set(theirs.channel_axes)):
        difference = f"it lacks the receive channel {AXIS_NAMES[min(missing)]}"
    if difference:
        raise calibration.refusal(f"this calibration has another sequence than {scan.name}: {difference}.")
    return replace(
        theirs,
        sequence=replace(theirs.sequence, phases=ours.sequence.phases),
        channels=tuple(theirs.channels[theirs.channel_axes.index(axis)] for axis in ours.channel_axes),
        channel_axes=ours.channel_axes,
    )


def _swept(calibration: Scan, geometry: Geometry, flip: str) -> tuple[Array, Array, Grid | None, Notices]:
    """Stored frames, positions and any grid of the positions in the line, plane or volume that ``geometry`` sweeps."""
    (positions, frames), layout = sample_positions(calibration), calibration.calibration
    mirror = np.array([-1 if name in flip else 1 for name in "zyx"])
    if layout and layout.grid:
        frames, grid, notes = _plane(frames.reshape(layout.grid.shape), layout.grid, geometry, mirror)
        return frames.ravel(), grid.positions(), grid, notes
    positions = positions * mirror[::-1] - geometry.centres[0]
    distances = np.linalg.norm(positions * (np.array(geometry.sequence.amplitudes) == 0), axis=1)
    near = distances <= distances.min() + SLICE_THICKNESS
    return frames[near], positions[near], None, ()


def _plane(frames: Array, grid: Grid, geometry: Geometry, mirror: Array) -> tuple[Array, Grid, Notices]:
    """The slice of ``frames`` (z, y, x) on ``grid`` that is nearest the field-free point, and its grid."""
    notes = []
    centre = np.array(grid.centre) - geometry.centres[0, ::-1] * mirror
    if (np.abs(centre) > grid.extent / 2 + np.array(grid.spacing) / 2).any():
        notes.append(
            Notice(
                "calibration-recentred",
                "warning",
                "Its grid misses the field-free point, so it was taken as centred on it. The image may be shifted: "
                "check /calibration/fieldOfViewCenter.",
            )
        )
        centre[:] = 0
    for axis in (2 - axis for axis in range(3) if axis not in geometry.sequence.axes):
        nearest = np.abs(grid.coordinates(axis) - grid.centre[axis] + centre[axis]).argmin()
        frames = frames.take([nearest], axis)
        centre[axis] += grid.coordinates(axis)[nearest] - grid.centre[axis]
    frames = np.flip(frames, tuple(np.flatnonzero(mirror < 0).tolist()))
    return frames, Grid(frames.shape, grid.spacing, tuple((centre * mirror + 0.0).tolist())), tuple(notes)


def spread_voxels(voxels: Array, count: int) -> Array:
    """At most ``count`` of the rising ``voxels``: a seeded run of neighbours from each of some equal parts."""
    if len(voxels) <= count:
        return voxels
    parts = np.array_split(voxels, min(count, _RUNS))
    random, length = np.random.default_rng(0), count // len(parts)
    return np.concatenate([part[random.integers(len(part) - length + 1) :][:length] for part in parts])


def _stated_snr(calibration: Calibration, bins: Array) -> Array | None:
    scan = calibration.scan
    snr = scan.calibration.snr if scan.calibration else None
    stored = np.arange(scan.acquisition.bin_count) if scan.stored_bins is None else scan.stored_bins
    if snr is None or snr.shape != (scan.acquisition.channels, len(stored)) or not (snr > 0).any():
        return None
    full = np.full((len(snr), max(scan.acquisition.bin_count, bins[-1] + 1)), np.nan)
    full[:, stored] = snr
    return full[list(calibration.geometry.channels)][:, bins]


def _power(tile: Array) -> Array:
    """Σ|S|² (channels, bins) over the voxels of a tile."""
    return np.square(np.abs(tile), dtype=float).sum(axis=0)


def _row_quality(calibration: Calibration, bins: Array, min_snr: float) -> tuple[Array, Array]:
    """Which rows (channels, bins) reach ``min_snr``, and a figure that ranks them.

    Where the file states no SNR, it is the RMS over the voxels divided by the noise of the background frames. With no
    background frames either, every row that is not zero passes, and the strongest rank first.
    """
    if (snr := _stated_snr(calibration, bins)) is not None:
        return snr >= min_snr, snr
    noise = calibration.noise(bins)
    power = np.zeros(noise.shape)
    for _, columns, tile in calibration.tiles(calibration.frames, bins):
        power[:, columns] += _power(tile)
    level = np.sqrt(power / len(calibration.frames))
    return (level > 0) & (level >= min_snr * noise), divide(level, noise) if noise[level > 0].all() else level


def read_best_rows(calibration: Calibration, bins: Array, min_snr: float) -> ChosenRows:
    """The rows among ``bins`` that reach ``min_snr``, or the best of them that the memory limit has room for."""
    scan, voxels, notes = calibration.scan, len(calibration.frames), []
    require_memory(8 * voxels / _MATRIX_SHARE, f"One row of the system matrix of {scan.name}")
    chosen, quality = _row_quality(calibration, bins, min_snr)
    passed, room = int(chosen.sum()), int(_MATRIX_SHARE * calibration.limit / (8 * voxels))
    if passed > room:
        chosen.flat[np.argsort(np.where(chosen, -quality, np.inf), axis=None, kind="stable")[room:]] = False
        needed_gb = math.ceil(8e-7 * voxels * passed / _MATRIX_SHARE) / 100
        notes.append(
            Notice(
                "calibration-rows-limited",
                "note",
                f"Calibration {scan.name}: Of its {passed} rows (a bin of a channel each) with an SNR of at least "
                f"{min_snr:g}, only the best {room} "
                f"fit the memory limit. To use all, raise memory_limit_gb to {needed_gb:g}.",
                {"memory_limit_gb": needed_gb},
            )
        )

    wanted = np.flatnonzero(chosen.any(axis=0))
    row_of = np.cumsum(chosen).reshape(chosen.shape) - 1
    spectra, power = np.zeros((voxels, chosen.sum()), np.complex64), np.zeros(chosen.shape)
    for rows, among_wanted, tile in calibration.tiles(calibration.frames, bins[wanted]):
        columns = wanted[among_wanted]
        spectra[rows, row_of[:, columns][chosen[:, columns]]] = tile[:, chosen[:, columns]]
        power[:, columns] += _power(tile)
    if not power[chosen].any():
        raise scan.refusal(f"the band has no usable bins with an SNR of at least {min_snr:g} (min_snr).")
    return ChosenRows(spectra, chosen, np.sqrt(power / voxels), tuple(notes))
