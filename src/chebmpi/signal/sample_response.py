"""The response to a known sample, which a tracer profile adds to the receive chain that a scan states.

It is smooth, and holds what no file states: the gain of the coils, a resonance, the tracer's mean lag, and the iron in
cores that are too small to give a signal.
"""

from dataclasses import replace

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notice
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.settings import Settings
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.conditions import inherited_notes, origin_of, scanner_profile_notes
from chebmpi.signal.spectrum import Spectrum

_KNOTS = 16
SOURCE = "tracer profile"


def _path(chain: ReceiveChain, settings: Settings) -> str:
    """Describe in words all that lies between the stored samples and the response. Profiles store this text."""
    unit = "ADC counts" if chain.takes_counts else "volts"
    if chain.source is None:
        return f"{unit} with no transfer function"
    factor = settings.transfer_scale
    if chain.takes_counts and settings.volts_per_count != "auto":
        factor /= settings.volts_per_count
    source = f"from {chain.source}" if settings.transfer_function else "of the scan"
    return f"{unit} with the transfer function {source} ({chain.convention}, × {factor:.6g})"


def _per_cycle(chain: ReceiveChain, spectrum: Spectrum) -> float:
    """Return the cycle in seconds if ``chain`` has no transfer function, and otherwise 1.

    A coil's voltage goes with the frequency, not with the bin, and a transfer function already allows for that.
    """
    return 1.0 if chain.source else spectrum.geometry.sequence.cycle


def response_settings(
    response: Array, spectrum: Spectrum, stated: ReceiveChain, settings: Settings, is_absolute: bool
) -> dict[str, object]:
    """Return the settings that store ``response`` (channels, bins), a factor on the chain ``stated``.

    Each row of ``sample_response`` is a frequency in kHz, then a gain and a phase in radians for each of x, y and z.
    """
    bins, indices = spectrum.bins, np.linspace(0, len(spectrum.bins) - 1, _KNOTS).round().astype(int)
    if spectrum.geometry.needs_all_periods:  # Its band starts on the steep flank of the receiver's filter.
        indices = np.searchsorted(bins, np.geomspace(bins[0], bins[-1], _KNOTS).round())
    knots = np.unique(indices)
    table = np.zeros((len(knots), 7))
    table[:, 0] = spectrum.frequencies[knots] / 1e3
    for axis, row in zip(spectrum.geometry.channel_axes, response * _per_cycle(stated, spectrum), strict=True):
        table[:, 1 + 2 * axis], table[:, 2 + 2 * axis] = (
            np.abs(row)[knots] * (np.abs(row).min() > 1e-200),
            np.unwrap(np.angle(row))[knots],
        )
    return {
        "sample_response": [[float(f"{value:.6g}") for value in row] for row in table],
        "sample_recorded_as": _path(stated, settings),
        "sample_is_known": is_absolute,
    }


def _ignored(chain: ReceiveChain, reason: str) -> ReceiveChain:
    note = Notice(
        "profile-scale-unused",
        "warning",
        f"Only the particle values of the tracer profile were used, not its scale, since {reason}. So amounts do not "
        "rest on its sample. Calibrate again with a sample that was recorded like this scan.",
    )
    return replace(chain, notes=(*chain.notes, note))


def with_sample_response(chain: ReceiveChain, spectrum: Spectrum, settings: Settings) -> ReceiveChain:
    """Return the stated ``chain`` with the warnings of the profiles in ``settings``, and any sample's response."""
    scan = spectrum.reader.scan
    notes = inherited_notes(settings.tracer_origin, "tracer profile", scan, settings)
    notes += scanner_profile_notes(scan, settings)
    chain = replace(chain, notes=chain.notes + notes, origin=origin_of(scan, settings))
    return _times_response(chain, spectrum, settings) if settings.sample_response else chain


def _times_response(chain: ReceiveChain, spectrum: Spectrum, settings: Settings) -> ReceiveChain:
    """Multiply ``chain`` by the response in ``settings``, if that was recorded through the same signal path."""
    from scipy.interpolate import CubicSpline

    if (path := _path(chain, settings)) != settings.sample_recorded_as:
        return _ignored(chain, f"its sample was in {settings.sample_recorded_as}, and this scan is in {path}")
    table, axes = np.array(settings.sample_response), np.array(spectrum.geometry.channel_axes)
    knots, gains, phases = table[:, 0] * 1e3, table[:, 1::2], table[:, 2::2]
    known = gains.min(axis=0) > 0
    if lacking := " and ".join(AXIS_NAMES[axis] for axis in axes[~known[axes]]):
        if chain.source is None or not known.any():
            return _ignored(chain, f"its sample was scanned without channel {lacking}")
        # What a stated function lacks is mostly the tracer's, and so alike in all channels.
        gains[:, ~known], phases[:, ~known] = gains[:, known].mean(axis=1)[:, None], phases[:, known][:, :1]
    frequencies, notes = spectrum.frequencies, chain.notes
    if frequencies[0] < 0.95 * knots[0] or frequencies[-1] > 1.05 * knots[-1]:
        notes += (
            Notice(
                "profile-held-constant",
                "warning",
                f"The tracer profile covers only {table[0, 0]:.0f} to {table[-1, 0]:.0f} kHz and is held constant "
                "beyond, so amounts may be off. Narrow the band, or calibrate again with this band.",
            ),
        )
    if edited := settings.edited_particles:
        message = (
            f"The tracer profile was fitted with {' and '.join(edited)}. With other values its sample no longer gives "
            "the scale, so amounts rest on an assumed tracer. Restore the fitted values, or calibrate again."
        )
        notes += (Notice("profile-edited", "warning", message, dict(item.split(" ", 1) for item in edited)),)
    curve = CubicSpline(knots, np.log(gains[:, axes]) + 1j * phases[:, axes])
    response = np.exp(curve(frequencies.clip(knots[0], knots[-1]))).T / _per_cycle(chain, spectrum)
    chain = replace(
        chain, transfer=chain.transfer * response, source=chain.source or SOURCE, notes=notes, has_sample_gain=True
    )
    return replace(chain, absolute=True, missing_link=None) if settings.sample_is_known else chain
