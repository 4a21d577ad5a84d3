"""The sample positions that a validation images: where they lie, their spectra, and their sums as ordinary scans."""

from dataclasses import dataclass, replace

import numpy as np

from chebmpi.calibration.reading import Calibration
from chebmpi.common.arrays import Array
from chebmpi.data.scan import MemorySource, Scan, sample_positions
from chebmpi.physics.grid import Grid
from chebmpi.settings import Settings
from chebmpi.signal.geometry import Geometry

#: The most positions that are imaged, by number of driven axes. A plane of 1 mm steps fits whole; a volume takes
#: seconds.
_MOST_PLACES = {1: 600, 2: 600, 3: 36}
#: Empty frames from which the scan of a sum learns its noise.
_EMPTY_FRAMES = 16
#: In metres. A profile holds its positions to a micrometre.
_SAME_PLACE = 1e-5


def view_of(geometry: Geometry) -> Grid:
    """The drive field of view in the scanner's coordinates, in pixels of the default grid."""
    sequence = geometry.sequence
    return replace(sequence.grid(sequence.image_shape("auto")), centre=tuple(geometry.centres[0, ::-1].tolist()))


@dataclass(frozen=True, eq=False)
class MatrixLayout:
    """All ``positions`` (positions, 3) of the sample, whose edges are ``size``; both (x, y, z) in the scanner's metres.

    ``frames`` are their stored frames. ``swept`` are the indices of those that ``calibration`` has, in its order: a
    line or a plane sweeps only a part of a 3D grid.
    """

    calibration: Calibration
    positions: Array
    frames: Array
    swept: Array
    size: Array

    @classmethod
    def of(cls, scan: Scan, settings: Settings, size_mm: float) -> "MatrixLayout":
        """``size_mm`` replaces the edge that the file states, unless it is 0."""
        matched = Calibration.matching(scan, scan, settings.replace(scanner=None))
        positions, frames = sample_positions(matched.scan)
        order = np.argsort(frames)
        swept = order[np.searchsorted(frames, matched.frames, sorter=order)]
        # A grid that misses the field-free point has been moved onto it.
        shift = matched.positions[0] + matched.geometry.centres[0] - positions[swept[0]]
        size = np.full(3, size_mm * 1e-3) if size_mm or not matched.sample_size else np.array(matched.sample_size)
        return cls(matched, positions + shift, frames, swept, size)

    @property
    def axes(self) -> list[int]:
        """The driven axes (0 is x), rising."""
        return sorted(self.calibration.geometry.sequence.axes)

    def in_units(self, view: Grid) -> Array:
        """(positions, driven axes), x first, where ``view`` spans −1 to 1."""
        return ((self.positions - view.centre[::-1]) / (view.extent[::-1] / 2))[:, self.axes]

    def inside(self, view: Grid) -> Array:
        """Whether the whole sample, and at least a pixel, lies in ``view``. An image cuts off the rest."""
        room = np.maximum(self.size, view.spacing[::-1]) / view.extent[::-1]
        within = (np.abs(self.in_units(view)) + room[self.axes] <= 1 + 1e-6).all(axis=1)
        return within & np.isin(np.arange(len(self.frames)), self.swept)

    def among(self, positions: Array) -> Array:
        """Whether each position is one of ``positions`` (count, 3) in metres."""
        found = np.zeros(len(self.positions), bool)
        for position in positions:
            found |= np.abs(self.positions - position).max(axis=1) < _SAME_PLACE
        return found

    def thinned(self, wanted: Array) -> Array:
        """``wanted`` (positions,), or if those are too many to image, a seeded choice of them."""
        kept = np.random.default_rng(0).permutation(np.flatnonzero(wanted))[: _MOST_PLACES[len(self.axes)]]
        return np.isin(np.arange(len(wanted)), kept)

    def spectra(self, indices: Array, bins: Array) -> Array:
        """(indices, all stored channels, bins) without background, read in pieces."""
        return replace(self.with_all_channels, frames=self.frames).voxel_spectra(indices, bins)

    @property
    def with_all_channels(self) -> Calibration:
        """The checks of a scan try the other channels too, in case they are swapped."""
        calibration = self.calibration
        channels = tuple(range(calibration.scan.acquisition.channels))
        return replace(calibration, geometry=replace(calibration.geometry, channels=channels))


@dataclass(frozen=True, eq=False)
class Readings:
    """``spectra`` (``indices``, channels, ``bins``) of some of the ``layout``, and the ``noise`` of each, or zeros."""

    layout: MatrixLayout
    indices: Array
    bins: Array
    spectra: Array
    noise: Array

    @classmethod
    def of(cls, layout: MatrixLayout, wanted: Array, settings: Settings) -> "Readings":
        """In the band. With no empty frames the bins above it are read too, since only they show the noise."""
        calibration, indices = layout.with_all_channels, np.flatnonzero(wanted)
        scan = calibration.scan
        nothing = np.zeros((scan.acquisition.channels, len(scan.bins)))
        whole = calibration.spectrum(scan.bins, nothing)
        band = whole.in_band(settings).bins
        bins = band if whole.noise.any() else scan.bins[scan.bins >= band[0]]
        spectra = layout.spectra(indices, bins)
        if not spectra.any():
            raise scan.refusal("the calibration holds no signal in the band.")
        return cls(layout, indices, bins, spectra, whole.noise[:, np.isin(scan.bins, bins)])

    def as_sum(self, weights: Array) -> Scan:
        """The scan of ``weights`` (positions,) samples at each position, with background frames of its noise."""
        count = _EMPTY_FRAMES * bool(self.noise.any())
        draws = np.random.default_rng(0).standard_normal((count, *self.noise.shape, 2)) @ [1, 1j] / np.sqrt(2)
        total = np.tensordot(weights[self.indices], self.spectra, 1)
        return self._as_scan(np.concatenate([total[None], draws * self.noise * np.linalg.norm(weights)]), 1)

    def as_series(self) -> Scan:
        """A scan with a frame for each of ``indices``."""
        return self._as_scan(self.spectra, len(self.spectra))

    def _as_scan(self, spectra: Array, with_tracer: int) -> Scan:
        """It states what the calibration states, so its maker's signs, its unit and its chain hold."""
        scan = self.layout.calibration.scan
        data = spectra.astype(np.complex64) * scan.acquisition.samples
        return replace(
            scan,
            path=None,
            metadata=scan.metadata | {"experiment/name": scan.name},
            acquisition=replace(scan.acquisition, periods=1, offset=scan.acquisition.offset[:1]),
            source=MemorySource(data[:, None]),
            is_background=np.arange(len(data)) >= with_tracer,
            acquired=np.arange(len(data)),
            gain=np.ones(scan.acquisition.channels),
            stored_bins=self.bins,
            background_corrected=True,
            calibration=None,
            notes=(),
        )
