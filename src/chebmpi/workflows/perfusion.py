"""What the curves of a bolus say about each region: peak, area and transit time, and with an artery volume and flow."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from chebmpi.common.arrays import Array, divide
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices, worst_first
from chebmpi.common.runtime import require_memory
from chebmpi.common.threads import one_blas_thread
from chebmpi.data.image import Image, derived_map
from chebmpi.data.units import CONCENTRATION_UNIT, IRON_UNIT, unit_factor, unit_named, why_no_amount
from chebmpi.io.exchange.tables import save_table
from chebmpi.io.files import PathLike
from chebmpi.io.frames import finite_rows, frame_blocks
from chebmpi.io.summary import warning_summary
from chebmpi.workflows.deconvolution import Deconvolution
from chebmpi.workflows.passage import EDGE, Passage, find_passage
from chebmpi.workflows.time_maps import curve_method_warnings, frame_durations

if TYPE_CHECKING:
    from chebmpi.workflows.measuring import Measurements, Row

#: A baseline is worth a warning from this share of the peak on.
_NOTABLE_BASELINE = 0.05
#: Frames within the width of a bolus, and within a transit time, below which these are not resolved.
_FRAMES_PER_WIDTH, _FRAMES_PER_TRANSIT = 3, 1
#: A deconvolution has five unknowns, and needs some frames more to tell the noise.
_FEWEST_FRAMES = 10
#: A step between frames is a gap if it is this many times the usual one.
_GAP = 1.4
#: The range of a transit time spans this many standard errors to either side, and so holds nine times in ten.
_RANGE_ERRORS = 1.65
#: Standard errors of the logarithm of a transit time: from which a region gets a warning, and a voxel no value.
_UNCERTAIN, _UNCERTAIN_IN_MAP = 0.15, 0.4
#: The model fails a curve if it misses this share of it beyond the noise. Less would also accuse good curves, which
#: an image distorts by up to 3 %.
_POOR_FIT = 0.04
#: Tissue leads the artery if by this share of the bolus's width. Less may be the error of the fitted delay.
_LEADS = 0.15
#: A voxel is mapped if it changes by this share of the artery's peak, and by this many standard errors.
_MAPPED_SHARE, _MAPPED_ERRORS = 0.005, 6
#: A voxel whose transit time is under this share of the bolus's width is a vessel. Its flow would swamp the map.
_VESSEL = 0.2
_ARTERY_COLUMNS = ("transit_low_s", "transit_high_s", "relative_volume", "relative_flow_per_s", "delay_s")


@dataclass(frozen=True, eq=False)
class _Contrast:
    """The ``rows`` and ``warnings`` of one ``image``, and the ``deconvolution`` if its artery holds a bolus."""

    image: Image
    rows: list["Row"]
    warnings: Notices
    deconvolution: Deconvolution | None
    artery_peak: float


@dataclass(frozen=True, eq=False, repr=False)
class Perfusion:
    """The figures of a bolus in each region, and its maps. Get one from `Measurements.perfusion`.

    Attributes:
        artery: The name of the region that gave the arterial input function, or None.
        unit: The unit of the peaks. Areas are in this unit times seconds.
    """

    artery: str | None
    unit: str
    _contrasts: tuple[_Contrast, ...]

    @property
    def warnings(self) -> Notices:
        """The warnings about the image, the regions and their curves, the worst first."""
        return worst_first(notice for part in self._contrasts for notice in part.warnings)

    def rows(self) -> list["Row"]:
        """The table: a dictionary by column for each contrast and region. Unknown values are None."""
        return [dict(row) for part in self._contrasts for row in part.rows]

    def save(
        self,
        path: PathLike,
        *,
        separator: str | None = None,
        decimal: str = ".",
        overwrite: bool = False,
        inputs: Iterable[PathLike] = (),
    ) -> None:
        """Write `rows` as CSV.

        ``path``, ``separator``, ``decimal``, ``overwrite`` and ``inputs`` are as in `Measurements.save`.
        """
        inputs = [*self._contrasts[0].image.inputs, *inputs]
        save_table(self.rows(), path, separator=separator, decimal=decimal, overwrite=overwrite, inputs=inputs)

    def maps(self) -> dict[str, Image]:
        """Images of "relative_volume", "relative_flow" (in 1/s) and "mean_transit_time" (in s), by these names.

        A voxel is NaN where no bolus shows. Flow and transit time are also NaN in vessels, and where the noise leaves
        them open. Each call reads the series once more, in flat memory. Further contrasts are each image's ``others``.
        """
        if self.artery is None:
            raise ChebMPIError("Maps of volume, flow and transit time need an artery. Choose one of the regions.")
        with one_blas_thread():
            maps = [_maps(part, part.deconvolution) for part in self._contrasts if part.deconvolution]
        if not maps:
            raise ChebMPIError(f"There are no maps, since the artery {self.artery} shows no bolus in enough frames.")
        return {name: replace(first, others=tuple(more[name] for more in maps[1:])) for name, first in maps[0].items()}

    def __repr__(self) -> str:
        return f"<Perfusion of {len(self._contrasts[0].rows)} regions in {self.unit}, artery {self.artery}>"


def explanation(result: Perfusion) -> str:
    """The units of ``result`` and what its transit time means, to stand under its table."""
    units = f"Peaks are in {result.unit}, and areas in {result.unit} × s."
    if result.artery is None:
        return f"{units} With no artery, the transit time is that of the curve, and includes the injection."
    return f"{units} The transit time is that of the tissue. Volume and flow are relative to {result.artery}."


def _maps(part: _Contrast, deconvolution: Deconvolution) -> dict[str, Image]:
    image, voxels = part.image, math.prod(part.image.grid.shape)
    require_memory(8.0 * deconvolution.point_count * voxels, "A map of perfusion")
    points = np.zeros((deconvolution.point_count, voxels), np.float32)
    for span, frames, _ in frame_blocks(image, "Reading the curves"):
        deconvolution.add(points, span, finite_rows(frames))
    changing = np.flatnonzero(np.ptp(points, axis=0) > _MAPPED_SHARE * part.artery_peak)
    fit = deconvolution.fit(points[:, changing])
    has_bolus = fit.significance > _MAPPED_ERRORS
    is_timed = has_bolus & (fit.log_error < _UNCERTAIN_IN_MAP) & (fit.transit_time > _VESSEL * deconvolution.width)

    def as_image(values: Array, is_known: Array, unit: str) -> Image:
        data = np.full((1, *image.grid.shape), np.nan, np.float32)
        data.flat[changing[is_known]] = values[is_known]
        notes = tuple(dict.fromkeys((*image.notes, *part.warnings)))
        return replace(derived_map(image, data, unit), notes=notes)

    return {
        "relative_volume": as_image(fit.volume, has_bolus, "relative"),
        "relative_flow": as_image(fit.volume / fit.transit_time, is_timed, "1/s"),
        "mean_transit_time": as_image(fit.transit_time, is_timed, "s"),
    }


def _series_warnings(image: Image, has_artery: bool) -> Iterator[Notice]:
    steps = np.diff(image.frame_times())
    yield from curve_method_warnings(image.settings)
    if image.times is None or len(image.times) != len(image.data):
        message = (
            "The image states no frame times, so each frame counts as one second, and times, areas and flows are in "
            "frames. Measure the scan, or its image as MDF."
        )
        yield Notice("no-frame-times", "warning", message)
    if steps.max() > _GAP * np.median(steps):
        message = (
            f"The frames are uneven: they lie {np.median(steps):.3g} s apart, with a gap of {steps.max():.3g} s "
            f"after {image.frame_times()[steps.argmax()]:.3g} s. The curves are interpolated there, so a peak in "
            "the gap is missed."
        )
        yield Notice("uneven-frames", "warning", message)
    if has_artery and len(image.data) < _FEWEST_FRAMES:
        message = f"Volume and flow need at least {_FEWEST_FRAMES} frames, and the series has {len(image.data)}."
        yield Notice("too-few-frames", "warning", message)


def _curve_warnings(name: str, passage: Passage | None, step: float) -> Iterator[Notice]:
    if passage is None:
        message = (
            f"No bolus stands out from the noise in {name}, so it has no perfusion values. Check the region's position."
        )
        yield Notice("no-bolus", "warning", message)
        return
    if passage.first > EDGE:
        message = (
            f"The curve of {name} starts at {passage.first:.0%} of its peak, so the bolus may have begun before the "
            "first frame. Its area and times then miss that part. Start the scan before the injection."
        )
        yield Notice("bolus-began-early", "warning", message)
    if passage.last > EDGE:
        message = (
            f"The curve of {name} ends at {passage.last:.0%} of its peak: the bolus has not passed, or tracer stays or "
            "returns. Its area and the mean time of its curve depend on when the scan ended. Scan for longer."
        )
        yield Notice("bolus-not-passed", "warning", message)
    if abs(passage.baseline) > _NOTABLE_BASELINE * passage.peak:
        message = (
            f"Before the bolus, {name} has a baseline of {passage.baseline / passage.peak:.0%} of its peak. It was "
            "taken to be constant, and subtracted. If it decays, the area is too small."
        )
        yield Notice("curve-baseline", "warning", message)
    if passage.width < _FRAMES_PER_WIDTH * step:
        message = (
            f"The bolus passes {name} in fewer than {_FRAMES_PER_WIDTH} frames of {step:.3g} s, so its peak and times "
            "are coarse. Average fewer frames, if any are averaged."
        )
        yield Notice("too-few-frames", "warning", message)


def _tissue(name: str, curve: Array, deconvolution: Deconvolution, step: float) -> tuple[dict[str, float], Notices]:
    """The columns that deconvolution adds for the concentration ``curve`` (frames,) of one region, and its warnings."""
    fit = deconvolution.fit(deconvolution.points(curve[:, None]))
    volume, transit, error, delay = (
        float(item[0]) for item in (fit.volume, fit.transit_time, fit.log_error, fit.delay)
    )
    low, high = (transit * math.exp(side * _RANGE_ERRORS * error) for side in (-1, 1))
    notices = []
    if delay < -max(_LEADS * deconvolution.width, step):
        message = f"The bolus reaches {name} {-delay:.2g} s before the artery. Check that the artery feeds it."
        notices.append(Notice("artery-late", "warning", message))
    if volume > 1.1:
        message = (
            f"The blood volume of {name} is {volume:.2g} times the artery's. If the artery's region holds more than "
            "the vessel, all volumes and flows are too high by a common factor. Draw it inside the vessel."
        )
        notices.append(Notice("artery-diluted", "warning", message))
    if fit.misfit[0] > _POOR_FIT:
        message = (
            f"The artery's curve does not explain {fit.misfit[0]:.0%} of the curve of {name}, so its volume, flow and "
            "transit time may be wrong. Check whether the region is very faint, has another supply, or moves."
        )
        notices.append(Notice("perfusion-misfit", "warning", message))
    if transit < _FRAMES_PER_TRANSIT * step:
        message = (
            f"The transit time of {name} is shorter than a frame of {step:.3g} s, so it and the flow are only rough. "
            "Average fewer frames, if any are averaged."
        )
        notices.append(Notice("too-few-frames", "warning", message))
    elif error > _UNCERTAIN:
        message = (
            f"The transit time of {name} may be anything from {low:.2g} to {high:.2g} s, and its flow is as uncertain. "
            "A shorter injection or a larger region would narrow that."
        )
        notices.append(Notice("transit-uncertain", "warning", message))
    columns = {
        "mean_transit_time_s": transit,
        "transit_low_s": low,
        "transit_high_s": high,
        "relative_volume": volume,
        "relative_flow_per_s": volume / transit,
        "delay_s": delay,
    }
    return columns, tuple(notices)


def _curve_columns(passage: Passage | None, factor: float) -> "Row":
    """The columns of a ``passage``. ``factor`` converts its unit to that of the table."""
    if passage is None:
        return dict.fromkeys(("peak", "time_to_peak_s", "area", "baseline", "arrival_s"))
    return {
        "peak": passage.peak * factor,
        "time_to_peak_s": passage.time_to_peak,
        "area": passage.area * factor,
        "baseline": passage.baseline * factor,
        "arrival_s": passage.arrival,
    }


def _unit_label(image: Image, unit: str) -> str:
    """``unit`` as the table names it. A region's iron is a sum over voxels, so it is not "per voxel"."""
    return image.unit if why_no_amount(image) else "µg Fe" if unit == IRON_UNIT else unit


def _contrast(measured: "Measurements", artery: int | None, unit: str) -> _Contrast:
    """The rows and warnings of one contrast. ``artery`` is the index of that region."""
    image, times = measured.image, measured.times
    durations, step = frame_durations(image), float(np.median(np.diff(times)))
    voxels = np.array([region.shares.sum() for region in measured.regions], float)
    amounts = measured.sums if why_no_amount(image) else measured.iron_ug / unit_factor(image, IRON_UNIT)
    concentrations = divide(amounts, voxels).T
    passages = [find_passage(times, durations, curve) for curve in concentrations]
    names = [f"{name} (contrast {image.contrast})" if image.contrast else name for name in measured.names]
    if why_no_amount(image):
        factors = voxels
    else:
        factors = unit_factor(image, unit) * (np.ones(len(voxels)) if unit == CONCENTRATION_UNIT else voxels)

    shared = tuple(_series_warnings(image, artery is not None))
    own = [tuple(_curve_warnings(name, passage, step)) for name, passage in zip(names, passages, strict=True)]
    inflow, deconvolution = None if artery is None else passages[artery], None
    if artery is not None and inflow and len(times) >= _FEWEST_FRAMES:
        deconvolution = Deconvolution(times, concentrations[artery], inflow)

    rows, warnings = [], [*measured.warnings, *shared]
    for index, (region, passage) in enumerate(zip(measured.regions, passages, strict=True)):
        transit: Row = {"mean_transit_time_s": None}
        notices = own[index]
        if artery is None:
            transit["mean_transit_time_s"] = passage.mean_time - passage.arrival if passage else None
        else:
            transit |= dict.fromkeys(_ARTERY_COLUMNS)
            if passage and deconvolution and index != artery:
                columns, more = _tissue(names[index], concentrations[index], deconvolution, step)
                transit, notices = transit | columns, notices + more
            notices += own[artery]  # Every result rests on the artery's curve.
        warnings += notices
        rows.append(
            {
                "scan": image.scan_name or str(image.metadata.get("experiment/name", "")),
                "method": image.settings.method if image.settings else "",
                "region": region.name,
                **_curve_columns(passage, float(factors[index])),
                **transit,
                "transit_time_of": "curve" if artery is None else "tissue",
                "artery": "" if artery is None else measured.names[artery],
                "unit": _unit_label(image, unit),
                "warnings": warning_summary((*image.warnings, *region.warnings, *shared, *notices)),
                "contrast": image.contrast,
            }
        )
    return _Contrast(image, rows, tuple(warnings), deconvolution, inflow.peak if inflow else 0.0)


def _require_series(image: Image) -> None:
    if len(image.data) < 2:
        raise ChebMPIError("Perfusion needs a series, and this is one image. Reconstruct with frames set to all.")
    if image.settings and image.settings.gate:
        raise ChebMPIError("A gated series shows one cycle of a motion, and no bolus. Reconstruct with gate set to 0.")
    if not (np.diff(image.frame_times()) > 0).all():
        raise ChebMPIError("The times of the frames do not rise, so they give no curve.")


def perfusion(measurements: "Measurements", artery: str | None = None, unit: str = "ug") -> Perfusion:
    """The perfusion figures of each region of a series; see `Measurements.perfusion`."""
    unit, names = unit_named(unit), measurements.names
    _require_series(measurements.image)
    if artery is not None and names.count(artery) != 1:
        problem = "Several regions are" if artery in names else "No region is"
        raise ChebMPIError(f"{problem} named {artery!r}, so that cannot be the artery. There are: {', '.join(names)}.")
    index = None if artery is None else names.index(artery)
    with one_blas_thread():
        contrasts = tuple(_contrast(part, index, unit) for part in measurements.contrasts)
    return Perfusion(artery, _unit_label(measurements.image, unit), contrasts)
