"""One way to run the package, tried on the positions and on their sums.

Each sum goes through the whole pipeline as a scan of its own. The first also gives the receive chain and the tracer
for the single positions. Nothing on that way is told where the sample was.
"""

from dataclasses import dataclass, replace

import numpy as np

from chebmpi.checks.strength import noise_ratio
from chebmpi.common.arrays import Array, batches, divide
from chebmpi.common.cache import StageCache
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices, worst_first
from chebmpi.common.runtime import report
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.methods import method_named
from chebmpi.physics.grid import Grid
from chebmpi.pipeline.image_stages import ImageStages
from chebmpi.pipeline.prepare import prepare
from chebmpi.pipeline.prepared import PreparedScan
from chebmpi.pipeline.problem import InverseProblem
from chebmpi.pipeline.steps import Steps
from chebmpi.settings import Settings
from chebmpi.signal.chain import Measurement
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.spectrum import Spectrum
from chebmpi.validation.calibration_positions import MatrixLayout, Readings
from chebmpi.validation.phantoms import image_error, true_image
from chebmpi.validation.spots import is_cut_off, spot_centre, spot_width

#: Positions that are solved for at once, by number of driven axes.
_BATCH = {1: 64, 2: 64, 3: 6}
#: These warnings are about the shape of a phantom, which is not the scanner's fault.
_OF_THE_OBJECT = ("view-filled", "tracer-outside")


@dataclass(frozen=True, eq=False)
class MethodResult:
    """What one method made of each position, which is NaN where that was not judged, and of each phantom by name.

    ``shifts`` (positions, 3) lead from the sample to its image, and ``widths`` are those of the image; both in metres.
    ``sums`` are in the unit of the ``images``, and NaN for a method that gives no amounts. ``cut_off`` marks images
    that reach the edge of the view. ``truths`` lie on the grids of the ``images``.
    """

    shifts: Array
    widths: Array
    sums: Array
    cut_off: Array
    images: dict[str, Image]
    truths: dict[str, Array]

    @property
    def first(self) -> Image:
        """The image whose scan gave the receive chain and the tracer."""
        return next(iter(self.images.values()))

    @property
    def position_errors(self) -> Array:
        """(positions,) in metres."""
        return np.linalg.norm(self.shifts, axis=1)

    @property
    def image_errors(self) -> dict[str, float]:
        """By phantom: 0 is exact and 1 is unrelated."""
        return {name: image_error(image.mean(), self.truths[name]) for name, image in self.images.items()}

    @property
    def warnings(self) -> Notices:
        """What a user would have been told with the phantoms; of each kind, the first."""
        notices = [notice for image in self.images.values() for notice in image.warnings]
        notices = [notice for notice in notices if notice.code not in _OF_THE_OBJECT]
        return worst_first({notice.code: notice for notice in reversed(notices)}.values())

    def is_absolute(self, moment: float | None) -> bool:
        """Whether `amounts` are against the sample's own ``moment``."""
        return moment is not None and self.first.unit == MOMENT_UNIT

    @property
    def unevenness(self) -> float:
        """The share by which nine in ten amounts differ from their median at the most, or NaN.

        An image that is cut off does not count: the blur takes some of its amount out of the view, by any model.
        """
        sums = self.sums[np.isfinite(self.sums) & ~self.cut_off]
        return float(np.quantile(np.abs(divide(sums, np.median(sums)) - 1), 0.9)) if len(sums) else np.nan

    def amounts(self, moment: float | None) -> Array:
        """(positions,): over the sample's ``moment`` in A m², or where a unit is missing, over their median."""
        if self.is_absolute(moment):
            return self.sums / moment
        return self.sums / np.median(self.sums[self.sums > 0]) if (self.sums > 0).any() else self.sums


@dataclass(frozen=True, eq=False)
class Trial:
    """The ``outcomes`` by method at the ``judged`` (positions,), and the reasons for methods that were ``skipped``.

    ``prepared`` is the first phantom's scan, with the drive and the tracer that were found. The profiles in
    ``settings`` come from the ``fitted`` positions.
    ``noise_ratio`` is the noise over the signal of a typical position.
    """

    settings: Settings
    prepared: PreparedScan
    judged: Array
    fitted: Array
    outcomes: dict[str, MethodResult]
    skipped: dict[str, str]
    noise_ratio: float

    @property
    def geometry(self) -> Geometry:
        """With the drive signs and phases that were found."""
        return self.prepared.geometry

    @property
    def main(self) -> MethodResult:
        """That of the first method."""
        return next(iter(self.outcomes.values()))


def position_spectra(band: Spectrum, readings: Readings, indices: Array) -> Array:
    """Spectra (indices, 1, channels, bins) of single positions, processed in the same way as the ``band`` of a sum."""
    reader = replace(band.reader, scan=readings.as_series(), repairs=None)
    return replace(band, reader=reader).of_frames(np.searchsorted(readings.indices, indices))


def _single_places(band: Spectrum, readings: Readings, indices: Array, noise: Array) -> tuple[Array, Spectrum]:
    """The `position_spectra`, and the one of median size with this ``noise``."""
    spectra = position_spectra(band, readings, indices)
    typical = np.argsort(np.linalg.norm(spectra[:, 0], axis=(1, 2)))[len(spectra) // 2]
    return spectra, replace(band, values=spectra[typical], noise=noise, image_noise=noise)


def _place_images(stages: ImageStages, spectra: Array, typical: Spectrum) -> Array:
    """Images (positions, z, y, x) of ``spectra``, with the chain and the tracer that ``stages`` have found."""
    # One position has another size than the sum, and so needs other weights.
    measurement = Measurement.of(typical, stages.chain)
    # A start from that one position would draw the others towards it.
    reconstructor = replace(stages.reconstructor, problem=replace(stages.model.problem(measurement), start=None))
    images = []
    for batch in batches(len(spectra), _BATCH[len(typical.geometry.sequence.axes)]):
        report(f"Reconstructing the positions by {stages.method.name}", batch.start, len(spectra))
        images.append(reconstructor.apply(spectra[batch])[0])
    return np.concatenate(images).astype(float)


def _measured(spots: Array, grid: Grid, layout: MatrixLayout, indices: Array) -> tuple[Array, Array, Array]:
    """The shifts, widths and sums of an `MethodResult`, from the images ``spots`` of the positions ``indices``."""
    shifts, (widths, sums) = np.full(layout.positions.shape, np.nan), np.full((2, len(layout.positions)), np.nan)
    for index, spot in zip(indices, spots, strict=True):
        if spot.max() > 0:
            shifts[index], widths[index] = spot_centre(spot, grid) - layout.positions[index], spot_width(spot, grid)
        else:  # A lost sample must count against the method.
            shifts[index] = grid.extent[::-1]
        sums[index] = spot.sum()
    return shifts * np.isin(range(3), layout.axes), widths, sums


def run_trial(
    readings: Readings, phantoms: dict[str, Array], judged: Array, fitted: Array, settings: Settings, methods: list[str]
) -> Trial:
    """``phantoms`` are weights (positions,). A method that is refused is skipped, unless it is the first."""
    layout, indices = readings.layout, np.flatnonzero(judged)
    scans = {name: Steps(readings.as_sum(weights), settings, StageCache()) for name, weights in phantoms.items()}
    first = next(iter(scans))
    prepared = prepare(scans[first])
    band = prepared.signal.band
    spectra, typical = _single_places(band, readings, indices, band.noise / np.linalg.norm(phantoms[first]))

    def outcome(chosen: Settings) -> MethodResult:
        stages = {name: ImageStages.of(replace(steps, settings=chosen)) for name, steps in scans.items()}
        images = {name: InverseProblem(item).solve() for name, item in stages.items()}
        truths = {name: true_image(layout, phantoms[name], image.grid) for name, image in images.items()}
        spots = _place_images(stages[first], spectra, typical)
        shifts, widths, sums = _measured(spots, images[first].grid, layout, indices)
        sums *= 1 if method_named(chosen.method).quantitative else np.nan
        cut_off = np.isin(np.arange(len(judged)), indices[list(map(is_cut_off, spots))])
        return MethodResult(shifts, widths, sums, cut_off, images, truths)

    outcomes, skipped = dict[str, MethodResult](), {}
    for method in methods:
        try:
            outcomes[method] = outcome(settings.replace(method=method, sample_moment="auto"))
        except ChebMPIError as error:
            if not outcomes:
                raise
            skipped[method] = str(error)
        for steps in scans.values():
            steps.cache.forget_models()
    return Trial(settings, prepared, judged, fitted, outcomes, skipped, noise_ratio(typical, typical.noise))
