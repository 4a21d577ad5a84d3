"""Periods that are unlike their neighbours: shifted by lost samples, or holding what no tracer can make.

Tracer may come, go and move at any speed, so a large step between neighbours is only a reason to look. The periods on
both sides are then read again, and the step is a fault only if a shift explains it or tracer cannot.
"""

import heapq
from dataclasses import dataclass, field
from enum import Enum

import numpy as np
from scipy import fft

from chebmpi.checks.bands import Bands, energy
from chebmpi.checks.survey import Survey
from chebmpi.common.arrays import Array
from chebmpi.signal.frames import FrameReader

#: A step of this many times the energy of the steps around it is looked at.
_LARGE = 4
_AROUND = 11
#: A difference below this share of the signal's energy does no harm.
_HARMLESS = 0.01
#: Shares of the difference that a shift may leave: if the rest is tracer, and if nothing else speaks for the shift.
_SHIFT_LEAVES = 0.3
_CLEAR_SHIFT_LEAVES = 0.1
#: A glitch is a change of at least this share of the tracer's energy.
_GLITCH = 0.1
#: A fault that lasts longer is taken as a lasting change.
_LONGEST_FAULT = 16
#: Of two parts that disagree, the smaller is left out only if it is at most this share of the periods.
_MINORITY = 0.34
#: Tracer can be different for one frame and then be the same again only if frames are this many seconds apart.
_SLOW = 0.5
#: After this many steps of tracer, only clearly larger ones are looked at, which bounds the time on a jerky series.
_PATIENCE = 12


class _Relation(Enum):
    SAME = "the same within the noise"
    TRACER = "different, as tracer can be"
    FOREIGN = "different, as tracer cannot be"


@dataclass
class Discontinuities:
    """The ``odd`` periods (stored frames, periods) to leave out, and the ``disputed`` ones that start a change.

    A disputed change lasts, and neither side of it is small enough to be left out.
    """

    odd: Array
    disputed: list[tuple[int, int]] = field(default_factory=list)


class _Walk:
    """Visits the large steps in order of time. Periods are numbered in that order, without those left out before."""

    def __init__(self, reader: FrameReader, survey: Survey, is_empty: Array) -> None:
        assert reader.repairs is not None
        self.reader, self.repairs, self.bands = reader, reader.repairs, Bands.of(reader)
        order = np.argsort(reader.scan.acquired)
        frames, self.periods = np.nonzero(~self.repairs.dropped[order])
        self.frames = order[frames]
        self.patches, self.is_empty = reader.geometry.patch_of_period[self.periods], is_empty[self.frames]
        labels = 2 * self.patches + self.is_empty
        by_label = np.argsort(labels, kind="stable")
        chains = np.split(by_label, np.flatnonzero(np.diff(labels[by_label])) + 1)
        self.chains = {int(labels[chain[0]]): chain for chain in chains if len(chain)}
        self.steps, self.levels = survey.step[self.frames, self.periods], survey.level[self.frames, self.periods]
        self.usual = np.zeros(len(labels))
        self.noise = (
            2
            * survey.noise_power[self.frames, self.periods]
            * len(self.bands.tracer_bins)
            * len(reader.geometry.channels)
        )
        for chain in self.chains.values():
            if len(chain) > _AROUND // 2:
                from scipy.ndimage import percentile_filter

                self.usual[chain[1:]] = percentile_filter(self.steps[chain[1:]], 35, _AROUND, mode="mirror")
        self.found = Discontinuities(np.zeros(self.repairs.dropped.shape, bool))
        # The last period before the samples turn to zero for good.
        ends_blank = len(self.frames) and survey.silent[order[-1], -1].all()
        self.stopped_after = len(self.frames) - 1 if ends_blank else None
        self.queue: list[int] = []
        self.settled: dict[int, int] = {}
        self.tracer_steps: list[float] = []

    def _frame_and_period(self, index: int) -> tuple[int, int]:
        return int(self.frames[index]), int(self.periods[index])

    def _read(self, index: int, whole: bool = False) -> Array:
        """Read a period's repaired spectrum (channels, signal bins), or with ``whole`` all its bins."""
        frame, period = self._frame_and_period(index)
        with np.errstate(invalid="ignore", over="ignore"):
            spectrum = self.reader.transform(self.reader.stored(slice(frame, frame + 1), slice(period, period + 1)))
        spectrum = np.nan_to_num(spectrum[0, 0], posinf=0, neginf=0).astype(complex) * (self.bands.bins > 0)
        return spectrum if whole else spectrum[:, self.bands.signal]

    def _bins_of(self, spectrum: Array) -> Array:
        return self.bands.bins if spectrum.shape[-1] == len(self.bands.bins) else self.bands.bins[self.bands.signal]

    def _usual(self, index: int, difference: Array) -> float:
        """Return the energy of an ordinary step here. With few neighbours it is the noise of the median bin."""
        return float(self.usual[index] or np.median(np.abs(difference) ** 2) / np.log(2) * difference.size)

    def _rolled(self, spectrum: Array, shift: int) -> Array:
        turns = self._bins_of(spectrum) * shift / self.reader.scan.acquisition.samples
        return spectrum * np.exp(-2j * np.pi * turns)

    def _best_shift(self, before: Array, after: Array) -> int:
        """Return the shift in samples that brings ``after`` closest to ``before``."""
        samples = self.reader.scan.acquisition.samples
        products = np.zeros(samples // 2 + 1, complex)
        products[self._bins_of(before)] = (before * after.conj()).sum(axis=0)
        return (int(fft.irfft(products, samples).argmax()) + samples // 2) % samples - samples // 2

    def _compare(self, index: int, before: Array, after: Array) -> tuple[_Relation, int]:
        """Classify how ``after`` differs from ``before``, and return the shift in samples that aligns it."""
        distance, shift = energy(after - before), self._best_shift(before, after)
        difference = self._rolled(after, shift) - before
        usual = self._usual(index, difference)
        is_clear = distance > max(_LARGE * usual, _HARMLESS * energy(before))
        if not (is_clear and energy(difference) < _SHIFT_LEAVES * distance):
            shift, difference = 0, after - before
            usual = self._usual(index, difference)
        # Empty frames may lie far apart, so their feed-through may have drifted.
        judged = self.bands.tracer_bins if self.is_empty[index] else np.ones(len(self.bands.tracer_bins), bool)
        change, size = energy(difference * judged), max(energy(before * judged), energy(after * judged))
        if change <= max(_LARGE * usual, _HARMLESS * self.levels[index] if self.usual[index] else 0):
            is_chance = shift and energy(difference) > _CLEAR_SHIFT_LEAVES * distance
            return _Relation.SAME, 0 if is_chance else shift
        # That drift may reach every bin of a line, and with time any bin; the check of the background judges these.
        may_drift = self.is_empty[index] and (judged.all() or not self.is_empty[index - 1])
        if change <= _HARMLESS * size or may_drift:
            return _Relation.TRACER, shift
        like_tracer = self.bands.looks_like_tracer(difference, np.sqrt(usual / difference.size), judged)
        if like_tracer is False or (shift and not like_tracer):
            return _Relation.FOREIGN, 0
        return _Relation.TRACER, shift

    def _shift_from(self, index: int, shift: int) -> None:
        """Shift all periods from ``index`` on, as lost samples do, and queue a check of that for each patch."""
        samples, later = self.reader.scan.acquisition.samples, (self.frames[index:], self.periods[index:])
        self.repairs.shifts[later] = (self.repairs.shifts[later] + shift + samples // 2) % samples - samples // 2
        for chain in self.chains.values():
            if (following := np.searchsorted(chain, index)) < len(chain):
                heapq.heappush(self.queue, int(chain[following]))

    def _onset(self, last_good: int, index: int, shift: int) -> int:
        """Find where a shift begins that is first seen at ``index``. It may hide in frames of the other kind."""
        other = self.chains.get(2 * int(self.patches[index]) + (not self.is_empty[index]), np.zeros(0, int))
        between = other[(other > last_good) & (other < index)]
        if len(between):
            # Under the right alignment the feed-through cancels, and only tracer remains.
            before, last = self._read(last_good), self._read(between[-1])
            noise, everything = np.sqrt(self.noise[index] / last.size), np.ones(last.shape[1], bool)
            shifted, as_it_is = (
                self.bands.out_of_phase(item - before, noise, everything) or 0
                for item in (self._rolled(last, shift), last)
            )
            if shifted < as_it_is / 2:
                return int(np.flatnonzero(self.is_empty[last_good:] != self.is_empty[index])[0]) + last_good
        return index

    def _could_be_glitch(self, chain: Array, start: int) -> bool:
        """Tell whether steady tracer changes here too briefly and too much for the change to be real."""
        level = self.levels[chain[start - 1]]
        is_steady = _LARGE * self.noise[chain[start - 1]] < level < _LARGE * np.median(self.levels[chain])
        is_large = self.steps[chain[start]] > max(_LARGE**2 * self.usual[chain[start]], _GLITCH * level)
        is_fast = self.reader.scan.acquisition.frame_duration < _SLOW
        return bool(is_steady and is_large and is_fast and not self.is_empty[chain[start]])

    def _leave_out(self, indices: Array) -> None:
        self.found.odd[self.frames[indices], self.periods[indices]] = True

    def _lasting_change(self, chain: Array, position: int) -> None:
        smaller = min(chain[position:], chain[:position], key=len)
        if len(smaller) <= _MINORITY * len(chain):
            self._leave_out(smaller)
        else:
            self.found.disputed.append(self._frame_and_period(chain[position]))

    def _visit_first(self, chain: Array) -> None:
        """Check the first period of its kind, which has no neighbour, against the other kind's feed-through."""
        index = int(chain[0])
        other = self.chains.get(2 * int(self.patches[index]) + (not self.is_empty[index]), np.zeros(0, int))
        other = other[(other < index) & ~self.found.odd[self.frames[other], self.periods[other]]]
        if len(other):
            before, after = self._read(other[-1], whole=True), self._read(index, whole=True)
            shift, distance = self._best_shift(before, after), energy(after - before)
            leaves = energy(self._rolled(after, shift) - before) / max(distance, 1e-300)
            # An interference line alone shifts from frame to frame, so the next frame must agree with this one.
            usual = energy(self._read(chain[1], whole=True) - after) if len(chain) > 1 else self.noise[index]
            if shift and distance > _LARGE**2 * usual and leaves < _CLEAR_SHIFT_LEAVES:
                self._shift_from(index, shift)

    def _recovery(self, chain: Array, start: int, before: Array) -> tuple[int, int] | None:
        """Return the first position from ``start`` on that is normal again, and its shift; None if none is near."""
        index, per_frame = int(chain[start]), int(np.sum(self.frames[chain] == self.frames[chain[start]]))
        for position in range(start, min(start + _LONGEST_FAULT, len(chain))):
            relation, shift = self._compare(index, before, self._read(chain[position]))
            if relation is _Relation.SAME:
                return position, shift
            if relation is _Relation.FOREIGN:
                continue
            # What passes for tracer may be the frame in which samples were lost or the recording stopped.
            for later in sorted(step for step in {position + 1, position + per_frame} if step < len(chain)):
                relation, later_shift = self._compare(index, before, self._read(chain[later]))
                if relation is _Relation.SAME and (later_shift or self._could_be_glitch(chain, start)):
                    return later, later_shift
            if position + 1 == len(chain) and self.stopped_after == chain[position]:
                return len(chain), 0
            self.tracer_steps.append(float(self.steps[index]))
            return position, shift
        return None

    def _visit(self, index: int) -> None:
        label = 2 * int(self.patches[index]) + int(self.is_empty[index])
        chain = self.chains[label]
        start = int(np.searchsorted(chain, index))
        if start <= self.settled.get(label, -1):
            return
        self.settled[label] = start
        if start == 0:
            self._visit_first(chain)
            return
        is_large = self.steps[index] > _LARGE * self.usual[index]
        if is_large and len(self.tracer_steps) > _PATIENCE and self.steps[index] < 2 * max(self.tracer_steps):
            return
        before = self._read(chain[start - 1])
        if (recovery := self._recovery(chain, start, before)) is None:
            self.settled[label] = start + _LONGEST_FAULT
            self._lasting_change(chain, start)
            return
        self.settled[label], shift = recovery
        faulty = chain[start : recovery[0]]
        self._leave_out(faulty)
        if shift:
            onset = faulty[0] + 1 if len(faulty) else self._onset(chain[start - 1], index, shift)
            self._shift_from(int(onset), shift)

    def _keep_majority_in_place(self) -> None:
        """If only the very first frame differs, shift that frame and not all the others."""
        shifts = self.repairs.shifts[self.frames, self.periods]
        values, counts = np.unique(shifts, return_counts=True)
        if 2 * np.count_nonzero(shifts == 0) < counts.max() and len(np.unique(self.frames[shifts == 0])) == 1 < len(
            np.unique(self.frames)
        ):
            self.repairs.shifts[self.frames, self.periods] -= values[counts.argmax()]

    def run(self) -> Discontinuities:
        usual = np.where(self.usual > 0, self.usual, self.noise)
        large = (self.steps > _LARGE * usual) & (self.steps > 0.1 * _HARMLESS * self.levels)
        self.queue = sorted({*np.flatnonzero(large).tolist(), *(int(chain[0]) for chain in self.chains.values())})
        while self.queue:
            self._visit(heapq.heappop(self.queue))
        if self.repairs.shifts.any():
            self._keep_majority_in_place()
        return self.found


def find_discontinuities(reader: FrameReader, survey: Survey, is_empty: Array) -> Discontinuities:
    """Follow the periods of each patch through time; shifts are entered in ``reader.repairs`` on the way."""
    return _Walk(reader, survey, is_empty).run()
