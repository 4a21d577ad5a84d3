"""The checks on frames: what is blank, spiked, clipped, shifted or odd, and whether the background is empty."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from chebmpi.checks.background import age_notes, check_background
from chebmpi.checks.bands import Bands
from chebmpi.checks.clipping import clipping_notes
from chebmpi.checks.continuity import Discontinuities, find_discontinuities
from chebmpi.checks.survey import Survey, survey
from chebmpi.checks.wording import name_frames, name_periods
from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice, Notices, has_code
from chebmpi.signal.frames import FrameReader, NonFiniteError
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.recording import Recording
from chebmpi.signal.repairs import Repairs

#: The median of this many empty frames is a background that no single fault reaches.
_ROUGH_FRAMES = 5
#: A burst has this many times the usual noise power, and that is at least this share of the period's signal.
_BURST = 9
_BURST_SHARE = 0.03
#: Frames count as strong down to this share of the largest energy; fewer would give a noisier receive chain.
_STRONG = 0.25
_MOST_STRONG_FRAMES = 32


@dataclass(frozen=True, eq=False)
class Examination:
    """``recording`` with its repairs and without the frames that are left out, and ``notes`` on what was found.

    ``levels`` is the RMS of the tracer's bins in each stored frame, in the unit of the spectrum.
    """

    recording: Recording
    levels: Array
    notes: Notices = ()

    @property
    def is_distorted(self) -> bool:
        """Whether a fault was found that could not be left out."""
        return has_code(self.notes, "clipping", "frames-disagree")

    def strong_frames(self, frames: Array) -> Array:
        """Pick those of the stored ``frames`` that hold much of the tracer: all, unless it comes or goes."""
        energies = self.levels[frames].astype(float) ** 2
        least = energies.min()
        # Noise alone can double the energy of a frame that has few bins.
        return frames if energies.max() < 4 * least else frames[energies - least >= _STRONG * (energies.max() - least)]


def _finite_spectra(reader: FrameReader, frames: Array) -> Array:
    """Read the spectra of ``frames``, with zeros for a frame that has non-finite samples."""
    spectra = np.zeros(
        (len(frames), len(reader.geometry.offsets), len(reader.geometry.channels), len(reader.bins)), "c8"
    )
    for index in range(len(frames)):
        with suppress(NonFiniteError):
            spectra[index] = reader.spectra(frames[index : index + 1])[0]
    return spectra


def _rough_background(recording: Recording) -> Array | None:
    frames = recording.empty_frames
    if not len(frames):
        return None
    # Frames from both ends and the middle, so that no one block decides.
    spectra = _finite_spectra(
        recording.empty_reader, np.unique(frames[np.linspace(0, len(frames) - 1, _ROUGH_FRAMES, dtype=int)])
    )
    spectra = np.nan_to_num(spectra, posinf=0, neginf=0)
    spectra = spectra[spectra.any(axis=(1, 2, 3))] if spectra.any() else spectra
    return (np.median(spectra.real, axis=0) + 1j * np.median(spectra.imag, axis=0)).astype(np.complex64)


def _blank(reader: FrameReader, found: Survey, is_empty: Array) -> Array:
    """Mark the periods (frames, periods) in which a channel that works elsewhere is constant."""
    silent, scan = found.silent, reader.scan
    blank = np.asarray(silent[..., ~silent.all(axis=(0, 1))].any(axis=-1))
    exact = scan.is_simulated and reader.stored(slice(0, 1), slice(0, 1)).dtype.kind in "fc" and blank[is_empty].all()
    if exact and blank[scan.acquired.argmin()].any():
        # A simulation without noise is zero wherever it has no tracer; only a sudden end is then a fault.
        blank[is_empty] = False
        if len(scan.frames()) and blank[scan.frames()[0]].any():
            blank[:] = False
    return blank


def _bursts(reader: FrameReader, found: Survey, usable: Array, is_empty: Array) -> Array:
    """Mark the periods (frames, periods) with far more noise than their like. A slow drift does not count."""
    bursts, values = np.zeros(usable.shape, bool), Bands.of(reader).tracer_bins.sum() * len(reader.geometry.channels)
    for kind in (usable & is_empty[:, None], usable & ~is_empty[:, None]):
        if kind.any():
            noise_power, steps = found.noise_power[kind], found.step[kind]
            usual = np.percentile(noise_power, 40, method="lower")
            in_band = (noise_power - usual) * values
            is_sudden = (steps == 0) | (steps > in_band / 2)
            bursts[kind] = (noise_power > _BURST * usual) & (in_band > _BURST_SHARE * found.level[kind]) & is_sudden
    # Between empty frames that lie apart, the background may well have changed.
    apart = np.zeros(len(is_empty), bool)
    order = np.argsort(reader.scan.acquired)
    apart[order] = is_empty[order] & ~np.append(False, is_empty[order][:-1])
    return bursts & ~apart[:, None]


def _discontinuity_notes(found: Discontinuities, repairs: Repairs) -> list[Notice]:
    notes = []
    if (shifted := repairs.shifts != 0).any():
        sizes = " or ".join(map(str, np.unique(np.abs(repairs.shifts[shifted]))[:4]))
        notes.append(
            Notice(
                "samples-shifted",
                "note",
                f"The signal is shifted by {sizes} samples in {name_periods(shifted)}, as happens when the receiver "
                "loses samples. It was shifted back.",
            )
        )
    if found.disputed:
        frame, period = found.disputed[0]
        where = f"period {period} of " * (repairs.dropped.shape[1] > 1) + name_frames(np.array([frame]))
        notes.append(
            Notice(
                "frames-disagree",
                "do not trust",
                f"The frames disagree from {where} on, in a way that tracer cannot explain. Nothing was left out, so "
                "an image of both parts is likely wrong. Choose one part with the setting frames.",
            )
        )
    return notes


def _check_periods(
    reader: FrameReader, is_empty: Array, background: Array | None
) -> tuple[FrameReader, Survey, list[Notice]]:
    """Return ``reader`` with the repairs that its scan needs, the survey, and the notices.

    ``is_empty`` marks the stored frames of the background.
    """
    order = np.argsort(reader.scan.acquired)
    kinds = [order[is_empty[order] == kind] for kind in (False, True)]
    found = survey(reader, kinds, background)
    blank = _blank(reader, found, is_empty)
    broken = ~(np.isfinite(found.highest) & np.isfinite(found.lowest)).all(axis=-1) & (reader.scan.stored_bins is None)
    odd = _bursts(reader, found, ~(blank | broken), is_empty)
    repairs = replace(Repairs.none(*blank.shape), dropped=blank | broken | odd, spikes=found.spikes)
    mended = replace(reader, repairs=repairs)
    discontinuities = find_discontinuities(mended, found, is_empty)
    odd |= discontinuities.odd
    repairs.dropped[odd] = True
    spiked = np.zeros(blank.shape, bool)
    spiked[found.spikes["frame"], found.spikes["period"]] = True

    notes = clipping_notes(reader, found, repairs.dropped | spiked)
    if blank.any():
        notes.append(Notice("blank-frames", "note", f"Left out, because the samples are zero: {name_periods(blank)}."))
    if broken.any():
        notes.append(
            Notice(
                "non-finite-frames",
                "note",
                f"Left out, because samples are non-finite (NaN or Inf): {name_periods(np.asarray(broken))}.",
            )
        )
    if (spiked & ~odd).any():
        notes.append(Notice("spike", "note", f"A spike was removed from {name_periods(spiked & ~odd)}."))
    if odd.any():
        notes.append(Notice("odd-frames", "note", f"Left out as unlike the neighbouring frames: {name_periods(odd)}."))
    if repairs.shifts.any():
        found = survey(mended, kinds, background)
    return mended, found, notes + _discontinuity_notes(discontinuities, repairs)


def _kept(reader: FrameReader, frames: Array) -> Array:
    return frames[reader.repairs.whole_frames(reader.geometry.patch_of_period)[frames]] if reader.repairs else frames


def _levels(reader: FrameReader, found: Survey) -> Array:
    kept = ~reader.repairs.dropped if reader.repairs else np.ones(found.level.shape, bool)
    kept |= ~kept.any(axis=1, keepdims=True)  # A frame that is left out still shows in the plot.
    values = Bands.of(reader).tracer_bins.sum() * len(reader.geometry.channels)
    return np.sqrt(np.where(found.silent.all(axis=-1), 0, found.level).mean(axis=1, where=kept) / values)


def with_channels(recording: Recording, geometry: Geometry) -> Recording:
    """Give an examined ``recording`` the channels of ``geometry``. Only its spikes must be sought again."""
    readers = [
        replace(item, geometry=replace(item.geometry, channels=geometry.channels, channel_axes=geometry.channel_axes))
        for item in (recording.reader, recording.empty_reader)
    ]
    bare = replace(recording, reader=replace(readers[0], repairs=None), empty_reader=replace(readers[1], repairs=None))
    for index, reader in enumerate(readers[: 1 + recording.has_empty_scan]):
        if reader.repairs:
            found = survey(replace(reader, repairs=None), [np.argsort(reader.scan.acquired)], _rough_background(bare))
            readers[index] = replace(reader, repairs=replace(reader.repairs, spikes=found.spikes))
    return replace(recording, reader=readers[0], empty_reader=readers[recording.has_empty_scan])


def measure_levels(recording: Recording) -> Examination:
    """Measure the signal level of each frame, and check or change nothing."""
    reader = recording.reader
    return Examination(
        recording,
        _levels(
            reader,
            survey(reader, [recording.frames, reader.scan.frames(background=True)], _rough_background(recording)),
        ),
    )


def examine(recording: Recording) -> Examination:
    """Check all frames of a scan and of its background, in one pass and a few more looks."""
    scan, background = recording.reader.scan, _rough_background(recording)
    reader, found, notes = _check_periods(recording.reader, scan.is_background, background)
    frames = _kept(reader, recording.frames)
    if len(recording.frames) and not len(frames):
        raise scan.refusal(f"no whole frame is usable. {' '.join(notes)} To image it as it is, turn check_scan off.")
    empty_reader, empty_notes = reader, list[Notice]()
    if recording.has_empty_scan:
        empty = recording.empty_reader
        empty_reader, _, empty_notes = _check_periods(empty, np.ones(len(empty.scan.acquired), bool), background)
    empty_frames = _kept(empty_reader, recording.empty_frames)
    result = Examination(Recording(reader, frames, empty_reader, empty_frames), _levels(reader, found))
    if len(empty_frames) and len(frames) and not scan.background_corrected:
        strong = result.strong_frames(frames)
        full = reader.mean(strong[:: -(-len(strong) // _MOST_STRONG_FRAMES)])
        empty_frames, more = check_background(empty_reader, empty_frames, full)
        empty_notes += more
    if recording.has_empty_scan:
        age = [] if scan.background_corrected else age_notes(empty_reader.scan, scan)
        empty_notes = [note.about(empty_reader.scan.name) for note in empty_notes + age]
    return Examination(
        replace(result.recording, empty_frames=empty_frames),
        result.levels,
        (*notes, *(empty_notes)),
    )
