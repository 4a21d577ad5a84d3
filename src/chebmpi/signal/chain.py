"""The receive chain: what lies between the tracer's moment and the stored spectrum."""

from dataclasses import dataclass, replace

import numpy as np

from chebmpi.arrays import Array, divide, runs
from chebmpi.errors import ChebMPIError
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import SignalSettings
from chebmpi.signal.spectrum import Spectrum

#: Gaps in a transfer function up to this width in Hz are bridged; bins in wider ones are left out.
_MAX_GAP = 50e3


@dataclass(frozen=True, eq=False)
class TransferFunction:
    """``values`` (stored channels, frequencies), induction factor included, at rising ``frequencies`` in Hz.

    ``absolute`` is false if the scale is unknown. ``convention`` is set where the source fixes it.
    """

    frequencies: Array
    values: Array
    source: str
    absolute: bool = True
    convention: str | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class ChannelFinding:
    """What self-calibration found for the receive channel along ``axis``, beyond the transfer function.

    ``delay`` is in seconds and ``phase`` in radians at 0 Hz, within ±π/2 after ``polarity``.
    ``gain`` is the factor at the lower and the upper end of the band. ``status`` is "corrected", "unchanged" or "weak".
    """

    axis: str
    status: str
    delay: float = 0.0
    phase: float = 0.0
    polarity: int = 1
    gain: tuple[float, float] = (1.0, 1.0)

    def __str__(self) -> str:
        if self.status != "corrected":
            return f"{self.axis}: {'signal too weak to tell' if self.status == 'weak' else 'correct as it is'}"
        return (
            f"{self.axis}: delay {self.delay * 1e6:+.2f} µs, phase {np.degrees(self.phase):+.0f}°, polarity "
            f"{self.polarity:+d}, gain {self.gain[0]:.2f} to {self.gain[1]:.2f}"
        )


@dataclass(frozen=True, eq=False)
class ReceiveChain:
    """The spectrum is ``transfer``·2πik·M_k for the moment's Fourier coefficients M_k.

    ``transfer`` is (channels in use, bins) at ``frequencies`` in Hz, and 0 in bins that are left out. ``channels``
    are their indices in the scan. ``absolute`` tells whether M_k is in A m²; ``source`` is None with no function.
    """

    channels: tuple[int, ...]
    bins: Array
    frequencies: Array
    transfer: Array
    source: str | None
    absolute: bool
    findings: tuple[ChannelFinding, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def usable(self) -> Array:
        """Whether each (channel, bin) is in use."""
        return np.asarray(self.transfer != 0)

    @property
    def inverse(self) -> Array:
        """The factor (channels, bins) from spectrum to moment."""
        return divide(1, self.transfer * 2j * np.pi * self.bins)


@dataclass(frozen=True)
class Setup:
    """All that a model needs to know of a scan: the sequence, the receive channels' axes and the bins."""

    sequence: Sequence
    channels: tuple[int, ...]
    bins: tuple[int, ...]

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Setup":
        """The set-up of a spectrum that is cut to its band."""
        return cls(spectrum.geometry.sequence, spectrum.geometry.channel_axes, tuple(spectrum.bins.tolist()))


@dataclass(frozen=True, eq=False)
class Measurement:
    """``moments`` M_k (patches, channels, bins), and their ``noise`` and whether ``usable``, both (channels, bins)."""

    moments: Array
    noise: Array
    usable: Array

    @classmethod
    def of(cls, spectrum: Spectrum, chain: ReceiveChain) -> "Measurement":
        """The mean spectrum through ``chain``, with the noise of one image."""
        inverse = chain.inverse
        return cls(spectrum.values * inverse, spectrum.image_noise * np.abs(inverse), chain.usable)

    def strongest(self) -> "Measurement":
        """Only the patch with the most signal."""
        return replace(self, moments=self.moments[[np.linalg.norm(self.moments, axis=(1, 2)).argmax()]])

    def divided(self, factor: Array) -> "Measurement":
        """After one more ``factor`` (channels, bins) in the chain."""
        return replace(self, moments=self.moments / factor, noise=self.noise / np.abs(factor))


def resample(frequencies: Array, values: Array, targets: Array) -> tuple[Array, Array]:
    """One channel's function at ``targets``, 0 in wide gaps; and which targets lie in a gap (zeros, NaN or Inf)."""
    good = np.isfinite(values) & (values != 0)
    result, in_gap = np.zeros(len(targets), complex), np.ones(len(targets), bool)
    if good.any():
        result = np.interp(targets, frequencies[good], values[good].astype(complex))
        in_gap = np.interp(targets, frequencies, ~good) > 1e-6
        bad = np.flatnonzero(~good)
        for gap in (bad[run] for run in runs(bad)):
            low, high = frequencies[max(gap[0] - 1, 0)], frequencies[min(gap[-1] + 1, len(good) - 1)]
            if frequencies[gap[-1]] - frequencies[gap[0]] > _MAX_GAP:
                result[in_gap & (targets >= low) & (targets <= high)] = 0
    return result, in_gap


def _own_function(spectrum: Spectrum) -> TransferFunction | None:
    scan = spectrum.reader.scan
    frequencies = np.arange(scan.acquisition.bin_count) / scan.acquisition.cycle
    if scan.transfer_corrected:
        return TransferFunction(frequencies, scan.induction[:, None] * np.ones(len(frequencies)), "already corrected")
    if scan.transfer_function is None:
        return None
    with np.errstate(invalid="ignore"):
        return TransferFunction(frequencies, scan.transfer_function * scan.induction[:, None], "stored in the scan")


def _sampled(function: TransferFunction, spectrum: Spectrum) -> tuple[Array, list[str]]:
    """``function`` on the channels and bins of ``spectrum``."""
    channels, targets, notes = spectrum.geometry.channels, spectrum.frequencies, list(function.notes)
    rows = channels if len(function.values) > max(channels) else range(len(channels))
    if len(function.values) < len(channels):
        raise ChebMPIError(
            f"The transfer function ({function.source}) has {len(function.values)} channels, but {len(channels)} are "
            "in use. Give one Touchstone file per channel."
        )
    low, high = function.frequencies[[0, -1]]
    if targets[0] > high or targets[-1] < low:
        raise ChebMPIError(f"The transfer function ({function.source}) covers {low:g} to {high:g} Hz, not the band.")
    if targets[0] < 0.98 * low or targets[-1] > 1.02 * high:
        notes.append(f"The transfer function covers {low / 1e3:g} to {high / 1e3:g} kHz and is held constant beyond.")
    pairs = [resample(function.frequencies, function.values[row], targets) for row in rows]
    values, in_gap = (np.array(part) for part in zip(*pairs, strict=True))
    if in_gap.any():
        # A bridged bin that holds no signal may be a true notch, and then says nothing about the tracer.
        level = np.abs(spectrum.values).max(axis=0)
        values[in_gap & (level <= np.maximum(3 * spectrum.noise, 1e-7 * level.max()))] = 0
        notes.append(
            f"The transfer function is zero or not finite in {in_gap.sum()} bins of the band: "
            f"{np.count_nonzero(values[in_gap])} were interpolated and the others left out."
        )
    return values, notes


def stated_chain(
    spectrum: Spectrum, settings: SignalSettings, function: TransferFunction | None = None
) -> ReceiveChain:
    """The chain from ``function``, or else from the scan's own, for a spectrum that is cut to its band."""
    scan, geometry = spectrum.reader.scan, spectrum.geometry
    if function and scan.transfer_corrected and function.convention is None:
        raise scan.refusal("the data are already corrected for a transfer function, so another cannot be applied.")
    live = np.abs(spectrum.values).max(axis=(0, 2))
    live = live > 1e-9 * live.max()
    if not live.any():
        raise scan.refusal("every receive channel is zero in the band, so the scan holds no signal.")
    transfer, notes = np.ones(spectrum.noise.shape, complex), list[str]()
    if function := function or _own_function(spectrum):
        values, notes = _sampled(function, spectrum)
        if values[live].any(axis=1).all():
            transfer = values * settings.transfer_scale
        else:
            function, notes = None, ["The transfer function has no usable values for a channel, so it was ignored."]
    if ((function and function.convention) or settings.transfer_convention) == "moment":
        transfer = transfer / (2j * np.pi * spectrum.bins)
    transfer[~live] = 0
    notes += [
        f"Receive channel {AXIS_NAMES[axis]} is zero and was left out."
        for axis in np.array(geometry.channel_axes)[~live]
    ]
    return ReceiveChain(
        geometry.channels,
        spectrum.bins,
        spectrum.frequencies,
        transfer,
        source=function.source if function else None,
        absolute=bool(function and function.absolute),
        notes=tuple(notes),
    )
