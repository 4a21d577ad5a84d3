"""Learning a system matrix from a sample at a few positions, and estimating its error.

Each row (a frequency bin of a channel) is a weighted sum of model patterns, S(r) = Σ w·Φ(r). `regression` finds the
weights w, and `position_fit` checks the positions. Drive units are positions over the half width of the field of view.
"""

from dataclasses import dataclass

import numpy as np

from chebmpi.calibration.position_fit import PositionFit, view_positions
from chebmpi.calibration.reading import Calibration, spread_voxels
from chebmpi.calibration.regression import Rows, fit_rows, times
from chebmpi.common.arrays import Array, batches, divide
from chebmpi.common.notices import Notice, Notices
from chebmpi.common.runtime import CHUNK_BYTES, report
from chebmpi.data.scan import sample_positions
from chebmpi.operators.patterns import PatternBank
from chebmpi.physics.grid import AXIS_NAMES

#: Positions further out than this many drive amplitudes give little signal, and would need a wider bank.
_REACH = 1.3
#: By number of driven axes. More positions cost time, and gain nothing once they outnumber the features many times.
_MOST_POSITIONS = {1: 200, 2: 400, 3: 192}
_FEWEST_POSITIONS = 3
#: So many rows choose the prior and check the positions. More cost time, and change little.
_CLEAR_ROWS = 120
#: Those rows stand out from the noise by the first factor, and reach the second share of the strongest.
_CLEAR_SNR, _CLEAR_LEVEL = 3, 0.01
#: In the error, rows count alike down to this share of the strongest.
_WEAK_ROW = 0.2
#: Errors from which images suffer, and from which they mislead.
_POOR, _HOPELESS = 0.25, 0.5
#: Positions are badly spread if the error in the view is this many times that at the positions, and more than harmless.
_UNEVEN, _HARMLESS = 1.15, 0.06
#: Noise is to blame if it is the first share of the signal, and the second of the error.
_NOISY, _NOISY_SHARE = 0.1, 0.35
#: Positions for each axis. Below the first, the error is itself a guess. Below the second, more would cure it.
_LEAST_PER_AXIS, _ENOUGH_PER_AXIS = 4, 7
#: A position that is further off than this, and than so many times the median, is more than a slip of the hand.
_SLIP_MM, _SLIP_OVER_MEDIAN = 1.5, 3.5
#: A shift that all positions share counts from the first number in mm on, which shows in an image, if it is also the
#: second number of standard errors, which the slips of a hand seldom reach.
_SHIFT_MM, _SHIFT_ERRORS = 0.3, 2.5


@dataclass(frozen=True, eq=False)
class Samples:
    """``spectra`` (positions, channels, bins) of a ``calibration`` at those of its ``voxels`` that serve."""

    calibration: Calibration
    voxels: Array
    spectra: Array
    noise: Array

    @classmethod
    def read(cls, calibration: Calibration, bins: Array) -> "Samples":
        """A calibration with too few positions in the field of view, or with no signal, is refused."""
        near = np.flatnonzero(calibration.reach.max(axis=1) <= _REACH)
        if len(near) < _FEWEST_POSITIONS:
            raise calibration.scan.refusal(
                f"only {len(near)} of its positions lie in the field of view, and learning needs at least "
                f"{_FEWEST_POSITIONS}. Check their unit; propose-places suggests where to put the sample."
            )
        voxels = spread_voxels(near, _MOST_POSITIONS[len(calibration.geometry.sequence.axes)])
        spectra = calibration.voxel_spectra(voxels, bins)
        if not spectra.any():
            raise calibration.scan.refusal("the calibration holds no signal in the band.")
        return cls(calibration, voxels, spectra, calibration.noise(bins))

    @property
    def level(self) -> Array:
        """The RMS (channels, bins) over the positions."""
        return np.sqrt(np.mean(np.abs(self.spectra) ** 2, axis=0))

    @property
    def per_metre(self) -> Array:
        """Drive units (axes,) to a metre."""
        sequence = self.calibration.geometry.sequence
        return np.abs(sequence.driven(sequence.gradient)) / sequence.driven(sequence.amplitudes)

    @property
    def positions(self) -> Array:
        """(positions, axes) in drive units."""
        return self.calibration.positions[self.voxels][:, self.calibration.geometry.sequence.axes] * self.per_metre

    @property
    def size(self) -> Array:
        """The sample's edges (axes,) in drive units. One of unknown size counts as a point."""
        return self.calibration.geometry.sequence.driven(self.calibration.sample_size or (0, 0, 0)) * self.per_metre

    def name(self, index: int) -> str:
        """A position as its user knows it: by file or number, and by the position that was stated."""
        scan, frame = self.calibration.scan, self.calibration.frames[self.voxels[index]]
        layout = scan.calibration
        assert layout is not None
        number = int(np.count_nonzero(~scan.is_background[:frame]))
        positions, frames = sample_positions(scan)
        position = positions[frames == frame][0]
        axes = self.calibration.geometry.sequence.axes[::-1]
        where = ", ".join(f"{AXIS_NAMES[axis]} = {round(position[axis] * 1e3, 1) + 0:g}" for axis in axes)
        return f"{layout.labels[number] if layout.labels else f'position {number + 1}'} ({where} mm)"


@dataclass(frozen=True, eq=False)
class Learned:
    """``weights`` (rows, features) of a bank's patterns, which give moments per unit of tracer.

    ``row_errors`` (channels, bins) is the RMS by which each row may be off, over that of the strongest, and ``error``
    the share by which the signal may. A position that the calibration states lies ``stretch`` (axes,) times as far out
    in the patterns.
    """

    weights: Array
    row_errors: Array
    error: float
    stretch: Array
    notes: Notices


def _clear_rows(level: Array, noise: Array) -> Array:
    """An even choice among the rows that are clear of the noise, or else the clearest."""
    clarity = divide(level, np.hypot(_CLEAR_SNR * noise, _CLEAR_LEVEL * level.max()))
    clear = np.flatnonzero(clarity >= min(1, np.sort(clarity[clarity > 0])[-_CLEAR_ROWS // 6 :][0]))
    return clear[np.linspace(0, len(clear) - 1, min(len(clear), _CLEAR_ROWS)).round().astype(int)]


def _stretch(stated: Array, refined: Array) -> Array:
    """The factor (axes,) by which the ``refined`` positions (positions, axes) lie further out than the ``stated`` ones.

    A wrong drive amplitude or core size causes that, so it is taken out again and the stated scale is kept.
    """
    spread = stated - stated.mean(axis=0)
    return 1 + divide((spread * (refined - stated)).sum(axis=0), (spread**2).sum(axis=0) + 1e-2)


def _shift_notes(samples: Samples, shifts: Array) -> Notices:
    """A warning if the ``shifts`` (positions, axes) in mm from the stated positions have a part in common."""
    common = shifts.mean(axis=0)
    standard_error = np.linalg.norm(shifts.std(axis=0)) / np.sqrt(len(shifts) - 1)
    if np.linalg.norm(common) < max(_SHIFT_MM, _SHIFT_ERRORS * standard_error):
        return ()
    axes = samples.calibration.geometry.sequence.axes
    along = ", ".join(
        f"{shift:+.2f} mm in {AXIS_NAMES[axis]}" for axis, shift in sorted(zip(axes, common, strict=True))
    )
    message = (
        f"The signals show all positions shifted alike, by {along}, and the image is shifted with them. If the stated "
        "positions are right, the field-free point is off: measure it with fit-scanner, and use that profile."
    )
    return (Notice("places-shifted", "warning", message),)


def _position_notes(samples: Samples, before: PositionFit, fit: PositionFit, stretch: Array) -> Notices:
    notes = []
    if wrong := [samples.name(index) for index in np.setdiff1d(np.arange(len(samples.voxels)), fit.indices)]:
        message = (
            f"The signal of {' and of '.join(wrong)} disagrees with the other positions, and was left out. Check the "
            "position, and which scan belongs to it."
        )
        notes.append(Notice("place-disagrees", "warning", message))
    if not samples.calibration.sample_size:
        message = (
            "The sample's size is unknown, so it was taken for a point. With a sample of 2 mm, images are then spotty "
            "and amounts up to a fifth too high. Give the length of its edge as sample_size_mm."
        )
        notes.append(Notice("sample-taken-for-point", "note", message))
    if fit is not before:
        shifts = (fit.positions / stretch - before.positions) / samples.per_metre * 1e3
        moves = np.linalg.norm(shifts, axis=1)
        message = (
            f"The signals show the sample {np.sqrt(np.mean(moves**2)):.2f} mm (RMS) from the stated positions. "
            f"Correcting them lowered the error from {before.error:.1%} to {fit.error:.1%}."
        )
        notes.append(Notice("places-refined", "note", message))
        notes += _shift_notes(samples, shifts)
        for index in np.flatnonzero(moves > max(_SLIP_MM, _SLIP_OVER_MEDIAN * np.median(moves))):
            message = (
                f"The signal of {samples.name(fit.indices[index])} shows the sample {moves[index]:.1f} mm from there, "
                "which was corrected. Check the position."
            )
            notes.append(Notice("place-disagrees", "warning", message))
    return tuple(notes)


def _cause(fit: PositionFit, error: float, in_view: float) -> Notice | None:
    """A warning with the cause, if the relative ``error`` at the positions or that ``in_view`` is large."""
    (count, axes), noise = fit.positions.shape, fit.share(fit.noise**2)
    start = f"The learned system matrix may be off by {max(error, in_view):.0%}"
    if noise > max(_NOISY, _NOISY_SHARE * error):
        message = f"{start}, since noise is {noise:.0%} of the signal. Average longer, or use a stronger sample."
        return Notice("places-noisy", "warning", message)
    if count < (_ENOUGH_PER_AXIS if error > _POOR else _LEAST_PER_AXIS) * axes:
        message = f"{start} or more, since {count} positions are too few. Scan more; propose-places suggests where."
        return Notice("places-too-few", "warning", message)
    if in_view > max(_UNEVEN * error, _HARMLESS):
        message = f"{start}, since the positions leave out much of the field of view. propose-places suggests others."
        return Notice("places-badly-spread", "warning", message)
    message = (
        f"{start}, since the positions do not predict each other. Check their positions, unit and axes. If those are "
        "right, this tracer needs more positions."
    )
    return Notice("places-unexplained", "warning", message) if error > _POOR else None


def _verdict(fit: PositionFit, error: float, in_view: float) -> Notices:
    message = f"Learned from {len(fit.positions)} positions, with a leave-one-out error of {error:.1%}."
    notes = [Notice("learned-error", "note", message), _cause(fit, error, in_view)]
    if max(error, in_view) > _HOPELESS:
        message = "The learned system matrix misses over half of the signal, so do not trust the image."
        notes.append(Notice("nothing-learned", "do not trust", message))
    return tuple(filter(None, notes))


def _all_rows(fit: PositionFit, values: Array, noise: Array) -> tuple[Array, Array]:
    """The weights (rows, features) of all of the bank's rows, and their errors (rows,) over the strongest row."""
    bank, count = fit.bank, len(fit.positions)
    features = bank.features(np.vstack([fit.positions, view_positions(fit.positions.shape[1])]), fit.size)
    weights, (variances, powers) = np.empty((len(noise), len(bank.kinds)), complex), np.empty((2, len(noise)))
    for batch in batches(len(noise), CHUNK_BYTES / (40 * len(bank.kinds) * max(features.shape[1:]))):
        report("Learning", batch.start, len(noise))
        at_positions, in_view = np.split(features[batch].astype(float), [count], axis=1)
        mixtures = fit_rows(Rows(at_positions, values[batch], noise[batch]), bank.kinds, fit.prior)
        # The noise of the position that is left out is no error of the patterns.
        at_left_out = np.mean(np.abs(mixtures.left_out) ** 2, axis=1) - noise[batch] ** 2
        weights[batch], variances[batch] = (
            mixtures.weights,
            np.maximum(mixtures.predicted_variance(in_view), at_left_out),
        )
        powers[batch] = np.mean(np.abs(times(in_view, mixtures.weights)) ** 2, axis=1)
    return weights, np.sqrt(divide(variances, powers.max()))


def learn(samples: Samples, to_moment: Array, bank: PatternBank) -> Learned:
    """Fit the patterns of ``bank`` to ``samples``, whose spectra times ``to_moment`` (channels, bins) are moments."""
    values, noise = (samples.spectra * to_moment)[:, bank.covered].T, (samples.noise * np.abs(to_moment))[bank.covered]
    level = np.sqrt(np.mean(np.abs(values) ** 2, axis=1))
    if not (unit := level.max()):
        raise samples.calibration.scan.refusal("the calibration holds no signal in the bins that the scan can use.")
    values, noise, level = values / unit, noise / unit, level / unit
    rows = _clear_rows(level, noise)
    importance, indices = 1 / np.hypot(level[rows], _WEAK_ROW), np.arange(len(samples.voxels))
    report("Learning", 0, 1)
    stated = PositionFit(bank, rows, values[rows], noise[rows], importance, samples.positions, samples.size, indices)
    before, fit = stated.checked()
    errors = np.zeros(bank.covered.shape)
    weights, errors[bank.covered] = _all_rows(fit, values[:, fit.indices], noise)
    error, in_view = fit.error, fit.error_in_view
    stretch = _stretch(samples.positions[fit.indices], fit.positions)
    notes = _position_notes(samples, before, fit, stretch) + _verdict(fit, error, in_view)
    return Learned(weights * unit, errors, max(error, in_view), stretch, notes)
