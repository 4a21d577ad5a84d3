"""The receive chain: what lies between the tracer's moment and the stored spectrum."""

from dataclasses import dataclass, replace

import numpy as np

from chebmpi.common.arrays import Array, divide, runs
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.operators.kernel import Kernel
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.physics.magnetisation import Magnetisation
from chebmpi.physics.periods import Periods
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import ParticleSettings, SignalSettings
from chebmpi.settings.origin import Origin
from chebmpi.signal.spectrum import Spectrum

#: Gaps in a transfer function up to this width in Hz are bridged; bins in wider ones are left out.
_MAX_GAP = 50e3


@dataclass(frozen=True, eq=False)
class TransferFunction:
    """A receive chain's complex ``values`` (stored channels, frequencies) at rising ``frequencies`` in Hz.

    ``source`` names it in messages, and ``convention`` is set where the source fixes it. It is not ``absolute`` if its
    scale is unknown. ``reaches_moment`` is false for a ratio of voltages, which lacks the coil's induction factor. It
    gives ADC counts if it ``takes_counts``, and otherwise volts. It ``is_fitted`` if it comes from a system matrix and
    the model. A saved receive chain has an ``origin``.
    """

    frequencies: Array
    values: Array
    source: str
    absolute: bool = True
    convention: str | None = None
    notes: Notices = ()
    reaches_moment: bool = True
    takes_counts: bool = False
    is_fitted: bool = False
    origin: Origin | None = None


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
    """The complex factor from the moment's Fourier coefficients M_k to the spectrum.

        spectrum_k = transfer_k · 2πik · M_k
    - ``transfer`` is (channels in use, bins) at ``frequencies`` in Hz, and 0 in bins that are left out.
    - ``channels`` are their indices among the scan's ``stored_channels``.
    - ``absolute`` tells whether M_k is in A m². If it is not, ``missing_link`` says why.
    - ``source`` names the transfer function, or is None. ``convention`` is the one that it was read in.
    - ``takes_counts`` tells that the spectrum is in ADC counts.
    - ``is_fitted`` tells that the function comes from a system matrix.
    - ``has_sample_gain`` tells that the chain includes the response of a tracer profile.
    - ``drive_phases`` (x, y, z) are the errors in radians that self-calibration has found beside a delay.
    - ``origin`` names the scan and its conditions.
    """

    channels: tuple[int, ...]
    bins: Array
    frequencies: Array
    transfer: Array
    source: str | None
    absolute: bool
    findings: tuple[ChannelFinding, ...] = ()
    notes: Notices = ()
    missing_link: Notice | None = None
    convention: str = "voltage"
    stored_channels: int = 0
    takes_counts: bool = False
    is_fitted: bool = False
    has_sample_gain: bool = False
    drive_phases: tuple[float, ...] = (0.0, 0.0, 0.0)
    origin: Origin | None = None

    @property
    def usable(self) -> Array:
        """Whether each (channel, bin) is in use."""
        return np.asarray(self.transfer != 0)

    @property
    def inverse(self) -> Array:
        """The factor 1/(transfer·2πik) from spectrum to moment, as (channels, bins). It is 0 in unused bins."""
        return divide(1, self.transfer * 2j * np.pi * self.bins)


@dataclass(frozen=True)
class Setup:
    """All that a model needs to know of a scan: the sequence, the receive channels' axes and the bins.

    A scan that is no Lissajous scan has its ``periods``. A user's ``magnetisation`` replaces the equilibrium model.
    """

    sequence: Sequence
    channels: tuple[int, ...]
    bins: tuple[int, ...]
    periods: Periods | None = None
    magnetisation: Magnetisation | None = None

    @classmethod
    def of(cls, spectrum: Spectrum, magnetisation: Magnetisation | None = None) -> "Setup":
        """Describe the scan behind a spectrum that is cut to its band. Models see no coupling of the drives."""
        geometry = spectrum.geometry
        sequence, bins = replace(geometry.sequence, coupling=()), tuple(spectrum.bins.tolist())
        return cls(sequence, geometry.channel_axes, bins, geometry.periods, magnetisation)

    def kernel(self, particles: ParticleSettings, derivative: bool = False) -> Kernel:
        """Return the kernel of these channels for ``particles``."""
        return Kernel(self.sequence, particles, self.channels, derivative, self.magnetisation)


@dataclass(frozen=True, eq=False)
class Measurement:
    """The Fourier coefficients M_k of the tracer's moment, as ``moments`` (patches, channels, bins).

    They are in A m² if the receive chain is absolute. ``noise`` is their standard deviation and ``usable`` marks the
    bins to fit, both as (channels, bins).
    """

    moments: Array
    noise: Array
    usable: Array

    @classmethod
    def of(cls, spectrum: Spectrum, chain: ReceiveChain) -> "Measurement":
        """Divide the mean spectrum by ``chain``. The noise is that of one image."""
        inverse = chain.inverse
        return cls(spectrum.values * inverse, spectrum.image_noise * np.abs(inverse), chain.usable & spectrum.usable)

    @classmethod
    def of_mean(cls, spectrum: Spectrum, chain: ReceiveChain) -> "Measurement":
        """Divide the mean spectrum by ``chain``. The noise is that of the mean over all chosen frames."""
        return cls.of(replace(spectrum, image_noise=spectrum.noise), chain)

    def strongest(self) -> "Measurement":
        """Return this measurement with only the patch that has the most signal."""
        return replace(self, moments=self.moments[[np.linalg.norm(self.moments, axis=(1, 2)).argmax()]])

    def pooled(self) -> Array:
        """Return √(Σ M_k²) over the patches, as (channels, bins). It has their common phase, up to its sign."""
        return self.moments[0] if len(self.moments) == 1 else np.sqrt((self.moments.astype(complex) ** 2).sum(axis=0))

    def pooled_noise(self) -> Array:
        """Return the noise of `pooled`. It grows in weak bins, where the squares of the patches' noise add up."""
        of_others = divide((len(self.moments) - 1) * self.noise**2, 2 * np.abs(self.pooled()) ** 2)
        return self.noise * np.sqrt(1 + of_others)

    def divided(self, factor: Array) -> "Measurement":
        """Return this measurement as a receive chain with one more ``factor`` (channels, bins) would give it."""
        return replace(self, moments=self.moments / factor, noise=self.noise / np.abs(factor))


def resample(frequencies: Array, values: Array, targets: Array) -> tuple[Array, Array]:
    """Interpolate one channel's function at ``targets`` in Hz, and mark those in a gap of zeros, NaN or Inf.

    Narrow gaps are bridged, and wide ones give 0.
    """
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
        values, source = np.ones((scan.acquisition.channels, len(frequencies))), "already corrected"
    elif scan.transfer_function is not None:
        values, source = scan.transfer_function, "stored in the scan"
    else:
        return None
    with np.errstate(invalid="ignore"):
        values = values * scan.induction[:, None]
    return TransferFunction(frequencies, values, source, reaches_moment=scan.states_induction)


def convention_factor(convention: str, bins: Array, cycle: float) -> Array:
    """Return the factor (bins,) that takes a function in this convention to the voltage convention.

    It is 1/(2πik) for "moment", 1/``cycle`` for "rate" and 1 for "voltage", with the cycle in seconds.
    """
    if convention == "moment":
        return 1 / (2j * np.pi * bins)
    return np.full(len(bins), 1 / cycle if convention == "rate" else 1, complex)


def _missing_link(scan: Scan, function: TransferFunction | None, settings: SignalSettings) -> Notice | None:
    """Return a note on the first step from stored sample to moment whose unit is unknown, or None if all are known."""
    in_counts = not scan.in_volts and settings.volts_per_count == "auto"
    other_way = "or calibrate with a known sample"
    if function is None:
        return Notice(
            "arbitrary-unit",
            "note",
            "With no transfer function the scale is arbitrary, and a mirrored axis cannot be detected. For amounts, "
            "calibrate with a known sample, or set transfer_function to a measured one or to a system matrix.",
        )
    if not function.absolute:
        reason = f"the transfer function ({function.source}) has no known scale. Fit it to a system matrix of known "
        reason += "sample_moment"
    elif function.takes_counts and scan.in_volts:
        reason = f"the transfer function ({function.source}) is for ADC counts, but the samples are in volts. Use "
        reason += "one made for volts"
    elif in_counts and not function.takes_counts:
        reason = f"the samples are ADC counts, not volts. Set volts_per_count, {other_way}"
    elif not function.reaches_moment and settings.transfer_scale == 1:
        reason = f"nothing states the coil's voltage per moment (induction factor). Set transfer_scale, {other_way}"
    else:
        return None
    return Notice("arbitrary-unit", "note", f"The image is in arbitrary units, because {reason}.")


def _has_coil_factor(scan: Scan) -> bool:
    """Tell whether the scan's induction factor is that of a real coil.

    A factor of 1, per cycle or per second, only says that the scan's own transfer function reaches the moment.
    """
    is_one = any(np.allclose(scan.induction * unit, 1) for unit in (1, scan.acquisition.cycle))
    return scan.states_induction and not is_one


def _with_induction(function: TransferFunction, scan: Scan, settings: SignalSettings) -> TransferFunction:
    """Multiply a ratio of voltages, which leads only to the coil, by the scan's own induction factor."""
    is_plain_ratio = not function.reaches_moment and settings.transfer_scale == 1
    if not (is_plain_ratio and _has_coil_factor(scan) and settings.transfer_convention == "voltage"):
        return function
    return replace(
        function, values=function.values * np.resize(scan.induction, len(function.values))[:, None], reaches_moment=True
    )


def _sampled(function: TransferFunction, spectrum: Spectrum) -> tuple[Array, list[Notice]]:
    """Interpolate ``function`` onto the channels and bins of ``spectrum``."""
    channels, targets, notes = spectrum.geometry.channels, spectrum.frequencies, list(function.notes)
    rows = channels if len(function.values) > max(channels) else range(len(channels))
    if len(function.values) < len(channels):
        raise ChebMPIError(
            f"The transfer function ({function.source}) has {len(function.values)} channels, but {len(channels)} are "
            "in use. Give one Touchstone file per channel."
        )
    low, high = function.frequencies[[0, -1]]
    if targets[0] > high or targets[-1] < low:
        raise ChebMPIError(
            f"The transfer function ({function.source}) covers {low:g} to {high:g} Hz, not the band. Check the unit "
            "of its frequencies, or change the band."
        )
    if targets[0] < 0.98 * low or targets[-1] > 1.02 * high:
        notes.append(
            Notice(
                "transfer-function-held-constant",
                "warning",
                f"The transfer function covers only {low / 1e3:g} to {high / 1e3:g} kHz and is held constant beyond, "
                "which may distort the image. Narrow the band to that range.",
            )
        )
    pairs = [resample(function.frequencies, function.values[row], targets) for row in rows]
    values, in_gap = (np.array(part) for part in zip(*pairs, strict=True))
    if in_gap.any():
        # A bridged bin that holds no signal may be a true notch, and then says nothing about the tracer.
        level = np.abs(spectrum.values).max(axis=0)
        values[in_gap & (level <= np.maximum(3 * spectrum.noise, 1e-7 * level.max()))] = 0
        notes.append(
            Notice(
                "transfer-function-gaps",
                "note",
                f"The transfer function is zero or not finite in {in_gap.sum()} bins of the band: "
                f"{np.count_nonzero(values[in_gap])} were interpolated and the others left out.",
            )
        )
    return values, notes


def stated_chain(
    spectrum: Spectrum, settings: SignalSettings, function: TransferFunction | None = None
) -> ReceiveChain:
    """Build the receive chain from ``function``, or else from the scan's own, for a spectrum cut to its band."""
    scan, geometry = spectrum.reader.scan, spectrum.geometry
    if function and scan.transfer_corrected and function.convention != "voltage":
        raise scan.refusal(
            "the data are already corrected for a transfer function, so another cannot be applied. Leave "
            "transfer_function empty."
        )
    live = np.abs(spectrum.values).max(axis=(0, 2))
    live = live > 1e-9 * live.max()
    if not live.any():
        raise scan.refusal("every receive channel is zero in the band, so the scan holds no signal.")
    transfer, notes = np.ones(spectrum.noise.shape, complex), list[Notice]()
    if function := _with_induction(function, scan, settings) if function else _own_function(spectrum):
        values, notes = _sampled(function, spectrum)
        if values[live].any(axis=1).all():
            transfer = values * settings.transfer_scale
        else:
            function, notes = (
                None,
                [
                    Notice(
                        "transfer-function-ignored",
                        "warning",
                        "The transfer function has no usable values for a receive channel, so it was ignored and "
                        "gives no scale for amounts. Set transfer_function to one that covers all channels.",
                    )
                ],
            )
    convention = settings.transfer_convention
    # A file whose unit is volts per moment does not say whether it leads to the moment or to its rate.
    if function and function.convention and (function.convention, convention) != ("moment", "rate"):
        convention = function.convention  # type: ignore[assignment]
    transfer = transfer * convention_factor(convention, spectrum.bins, geometry.sequence.cycle)
    if function and not function.takes_counts and not scan.in_volts and settings.volts_per_count != "auto":
        transfer /= settings.volts_per_count
    missing_link = _missing_link(scan, function, settings)
    transfer[~live] = 0
    notes += [
        Notice(
            "dead-channel",
            "warning",
            f"Receive channel {AXIS_NAMES[axis]} is zero and was left out, so the image may be less sharp along that "
            "axis. Check the channel's connection, and receive_axes.",
        )
        for axis in np.array(geometry.channel_axes)[~live]
    ]
    return ReceiveChain(
        geometry.channels,
        spectrum.bins,
        spectrum.frequencies,
        transfer,
        source=function.source if function else None,
        absolute=missing_link is None,
        notes=tuple(notes),
        missing_link=missing_link,
        convention=convention,
        stored_channels=scan.acquisition.channels,
        takes_counts=not scan.in_volts,
        is_fitted=bool(function and function.is_fitted),
    )
