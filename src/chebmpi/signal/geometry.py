"""From what a file states to a sequence that can be imaged, or to the reason why it cannot."""

from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.data.scan import Scan
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.periods import Periods
from chebmpi.physics.sequence import USUAL_CORNER_FIELD, Sequence
from chebmpi.settings import GeometrySettings
from chebmpi.signal.fields import GRADIENT_ADVICE, MIN_DRIVE, mirror, stated_drive, stated_gradients, stated_offsets
from chebmpi.signal.patches import varied_axes
from chebmpi.signal.scanner import drive_kilohertz, require_same_scanner, stray_field, with_flaws
from chebmpi.signal.signs import drive_signs

#: A few lines side by side are a mosaic, and each has an image of its own. More than this many are a raster.
_MOST_LINES = 16


@dataclass(frozen=True, eq=False)
class Geometry:
    """The sequence, the ``offsets`` (patches, 3) in tesla, and the patch of each period.

    A *patch* is the periods that have the same fields. The patches of a Lissajous scan differ only in their offset,
    under the diagonal gradient of ``sequence``. Any other scan has its ``periods``, one for each patch.
    ``channels`` are the stored receive channels in use, and ``channel_axes`` their axes (0 is x).
    """

    sequence: Sequence
    offsets: Array
    patch_of_period: Array
    channels: tuple[int, ...]
    channel_axes: tuple[int, ...]
    periods: Periods | None = None

    @property
    def centres(self) -> Array:
        """The centre (patches, 3) in metres of each patch's drive field of view."""
        return self.periods.centres if self.periods else self.sequence.centre(self.offsets)

    @property
    def image_axes(self) -> tuple[int, ...]:
        """The axes (0 is x) of the image in array order. Of a Lissajous scan, those that one patch resolves."""
        return self.periods.axes if self.periods else self.sequence.axes

    @property
    def needs_all_periods(self) -> bool:
        """Whether only the periods together show the receive chain and the tracer, since none holds an image alone."""
        if self.periods is None:
            return False
        return len(self.sequence.axes) == 1 or not self.sequence.is_lissajous or self.periods.rotations is not None

    @property
    def static_fields(self) -> Array:
        """The offsets, and any gradients that change, as (patches, n). They tell the patches apart."""
        gradients = [self.periods.gradients.reshape(-1, 9)] if self.periods and self.periods.is_turned else []
        return np.hstack([self.offsets, *gradients])

    @property
    def kind(self) -> str:
        """The sequence in a few words."""
        periods = self.periods
        if periods is None:
            return "Lissajous figure"
        if periods.angle_count > 1:
            return (
                "swept field-free line"
                if len(periods) > periods.gradient_groups.max() + 1
                else "turning field-free line"
            )
        if not self.sequence.is_lissajous:
            return "drive with several tones on one axis"
        return "turned gradient" if periods.is_turned else "raster"

    def turned(self, phases: tuple[float, ...] | Array) -> "Geometry":
        """Return this geometry with ``phases`` (x, y, z), in radians, added to those of its drives."""
        return replace(
            self, sequence=replace(self.sequence, phases=tuple(np.add(self.sequence.phases, phases).tolist()))
        )


def _receive_axes(scan: Scan, settings: GeometrySettings, driven: Array) -> list[int]:
    count = scan.acquisition.channels
    names = scan.acquisition.receive_axes if settings.receive_axes == "auto" else settings.receive_axes
    if names is None:
        # With as many channels as driven axes, a scanner has recorded just those.
        return np.flatnonzero(driven).tolist() if count == driven.sum() else list(range(min(count, 3)))
    if len(names) > count or len(set(names)) < len(names):
        raise scan.refusal(f"receive_axes {names!r} must name a different axis for each of its {count} channels.")
    return [AXIS_NAMES.index(name) for name in names]


def _driven_axes(geometry: Geometry) -> Array:
    """Tell for each of (x, y, z) whether it is driven in any period."""
    tones = geometry.periods.tones if geometry.periods else geometry.sequence.tone_vectors.T[None]
    return np.asarray(np.abs(tones).max(axis=(0, 2)) >= MIN_DRIVE)


def _with_channels(geometry: Geometry, scan: Scan, settings: GeometrySettings) -> Geometry:
    """Choose the receive channels: those along the drive, and for an image of all periods along any field."""
    driven = _driven_axes(geometry)
    seen = geometry.periods.field_axes if geometry.periods and geometry.needs_all_periods else ()
    stored = dict(enumerate(_receive_axes(scan, settings, driven)))
    if not driven[list(stored.values())].any():
        raise scan.refusal("no receive channel lies along a driven axis; name their axes with receive_axes.")
    used = {index: axis for index, axis in stored.items() if driven[axis] or axis in seen}
    return replace(geometry, channels=tuple(used), channel_axes=tuple(used.values()))


def _distinct(count: int, *fields: Array) -> tuple[Array, Array]:
    """Group ``count`` periods by their ``fields``; return each patch's first period, and each period's patch."""
    length = max(map(len, fields))
    rows = np.hstack([np.broadcast_to(item.reshape(len(item), -1), (length, item[0].size)) for item in fields])
    _, first, patch = np.unique(rows.round(8) + 0.0, axis=0, return_index=True, return_inverse=True)
    return first, np.broadcast_to(patch.ravel(), count)


def _with_periods(geometry: Geometry, periods: Periods) -> Geometry:
    """Attach ``periods``. A drive that spans no field of view of its own gets the usual corner field."""
    geometry = replace(geometry, periods=periods)
    corner = USUAL_CORNER_FIELD if geometry.needs_all_periods else None
    return replace(geometry, sequence=replace(geometry.sequence, corner_field=corner))


def stated_geometry(scan: Scan, settings: GeometrySettings) -> Geometry:
    """Return the fields of ``scan``, with no channels yet, whether or not they can be imaged."""
    (sequence, rotations), gradients = stated_drive(scan, settings), stated_gradients(scan, settings)
    offsets, turns = stated_offsets(scan, settings), np.eye(3)[None] if rotations is None else rotations
    first, patch_of_period = _distinct(scan.acquisition.periods, gradients, turns, offsets)
    gradients, turns, offsets = (item[first % len(item)] for item in (gradients, turns, offsets.round(8) + 0.0))
    periods = Periods(sequence.tone_vectors, gradients, offsets, None if rotations is None else turns)
    if sequence.is_lissajous and not periods.is_turned:
        sequence = replace(sequence, gradient=tuple(gradients[0].diagonal().tolist()))
        return Geometry(sequence, offsets, patch_of_period, (), ())
    along_tones = np.linalg.norm(periods.as_drive_sees(gradients), axis=2).max(axis=0)[list(sequence.tone_axes)]
    sequence = replace(sequence, gradient=tuple(along_tones.tolist()))
    return _with_periods(Geometry(sequence, offsets, patch_of_period, (), ()), periods)


def _view_obstacle(geometry: Geometry, topology: str) -> str | None:
    """Return why the field-free region sweeps nothing that a grid along x, y and z can image, or else None."""
    sequence, periods = geometry.sequence, geometry.periods
    if flat := [AXIS_NAMES[sequence.tone_axes[tone]] for tone in sequence.axes if abs(sequence.gradient[tone]) < 1e-6]:
        return (
            f"the gradient is zero along {' and '.join(sorted(set(flat)))}, as in a spectrometer, so the signal holds "
            f"no position. If the scanner had a gradient, {GRADIENT_ADVICE}"
        )
    is_point = (periods.gradient_ranks == 3).all() if periods else np.all(sequence.gradient)
    if "FFL" in topology.upper() and is_point:
        return "the topology is FFL (field-free line), but the gradient is that of a field-free point."
    if periods is None:
        return None
    region = "field-free line" if periods.is_line else "field-free point"
    if periods.is_line and len(periods.axes) == 3:
        return "the field-free line leaves its plane. Only a line that turns and moves in one plane can be imaged."
    if not periods.axes:
        return f"the {region} hardly moves, so the signal holds no position."
    if periods.swept_dimensions < len(periods.axes):
        return f"the {region} moves along an oblique line or plane; it must be one of the axes x, y and z, or two."
    return None


def imaging_geometry(scan: Scan, settings: GeometrySettings) -> Geometry:
    """Return the geometry of ``scan``, or raise a `ChebMPIError` with the cause if no model covers it."""
    if scan.source is None:
        raise scan.refusal("the file holds no measurement data (/measurement/data).")
    geometry = stated_geometry(scan, settings)
    if obstacle := _view_obstacle(geometry, scan.acquisition.topology):
        raise scan.refusal(obstacle)
    if profile := settings.scanner_profile:
        require_lissajous(geometry, scan, "a scanner profile")
        require_same_scanner(profile, scan, geometry.sequence)
        signs = drive_signs(scan, settings)
        sequence = with_flaws(geometry.sequence, profile, signs * profile.drive_sign if profile.drive_sign else None)
        offsets = geometry.offsets + stray_field(sequence, profile) * mirror(scan, settings)
        geometry = replace(geometry, sequence=sequence, offsets=offsets)
    return _with_channels(geometry, scan, settings)


def require_lissajous(geometry: Geometry, scan: Scan, what: str, advice: str = "") -> None:
    """Refuse ``what``, such as "the method learned", for any other sequence."""
    if geometry.periods:
        raise scan.refusal(f"{what} needs a Lissajous scan, and this scan has a {geometry.kind}.{advice}")


def is_raster(geometry: Geometry) -> bool:
    """Tell whether the patches of a Lissajous scan are a raster: one tone, and many offsets that step across it.

    Lines that fill a volume with no step along the drive stay patches, whose shared window is far smaller.
    """
    if geometry.periods or len(geometry.sequence.axes) > 1 or len(geometry.offsets) <= _MOST_LINES:
        return False
    stepped = set(varied_axes(geometry.centres))
    return len(stepped | set(geometry.sequence.axes)) == 2 or len(stepped) == 3


def as_raster(geometry: Geometry, scan: Scan, settings: GeometrySettings) -> Geometry:
    """Return ``geometry`` with its patches as the periods of one image if it `is_raster`, and otherwise unchanged."""
    if not is_raster(geometry):
        return geometry
    sequence = geometry.sequence
    gradients = np.broadcast_to(np.diag(sequence.gradient), (len(geometry.offsets), 3, 3))
    periods = Periods(sequence.tone_vectors, gradients, geometry.offsets)
    return _with_channels(_with_periods(geometry, periods), scan, settings)


def with_stack_axes(geometry: Geometry, scan: Scan, settings: GeometrySettings) -> Geometry:
    """Append to the channels of ``geometry`` those along undriven axes on which its patches lie apart."""
    stacked = set() if geometry.periods else set(varied_axes(geometry.centres)) - set(geometry.sequence.axes)
    stored = enumerate(_receive_axes(scan, settings, _driven_axes(geometry)))
    more = {index: axis for index, axis in stored if axis in stacked}
    if not more:
        return geometry
    return replace(
        geometry, channels=(*geometry.channels, *more), channel_axes=(*geometry.channel_axes, *more.values())
    )


def sequence_difference(first: Sequence, second: Sequence) -> str | None:
    """Say in words how ``first`` differs from ``second``, or return None if they give the same signal."""

    def differ(name: str, unit: str, ours: Array, theirs: Array) -> str:
        ours_text, theirs_text = (", ".join(f"{value:.6g}" for value in values) for values in (ours, theirs))
        return f"{name} ({ours_text}) against ({theirs_text}) {unit}"

    driven = np.array(first.amplitudes) > 0
    pair = (first, second)
    found = []
    frequencies = [drive_kilohertz(item) for item in pair]
    if not np.allclose(frequencies[0], frequencies[1], rtol=1e-5):
        found.append(differ("drive frequencies (dividers)", "kHz", *frequencies))
    elif first.harmonics != second.harmonics:
        found.append(differ("cycle", "ms", *(np.array([item.cycle * 1e3]) for item in pair)))
    if not np.allclose(first.amplitudes, second.amplitudes, rtol=0.01, atol=0):
        found.append(differ("drive strength", "mT", *(np.array(item.amplitudes) * 1e3 for item in pair)))
    if np.abs(np.exp(1j * np.subtract(first.phases, second.phases)) - 1)[driven].max() > 0.01:
        found.append(differ("drive phase", "rad", *((np.array(item.phases) + np.pi / 2) * driven for item in pair)))
    if not np.allclose(first.driven(first.gradient), first.driven(second.gradient), rtol=0.01):
        found.append(differ("gradient", "T/m", *(np.array(item.gradient) for item in pair)))
    return "; ".join(found) or None
