"""The signal of a scan with the channels along its stack, for a method that joins the patches."""

from dataclasses import replace

from chebmpi.checks import interference
from chebmpi.checks.frames import with_channels
from chebmpi.checks.signal import CleanSignal
from chebmpi.common.cache import Stage
from chebmpi.common.errors import ChebMPIError
from chebmpi.estimation.sources import given_transfer_function
from chebmpi.estimation.stack_channels import with_stack_channels
from chebmpi.models.base import Model
from chebmpi.pipeline.signal_stages import SignalStages
from chebmpi.pipeline.tracer_stage import without_cross_talk
from chebmpi.settings import Settings
from chebmpi.signal.chain import stated_chain
from chebmpi.signal.geometry import with_stack_axes
from chebmpi.signal.spectrum import Spectrum, read_spectrum

_BAND = Stage[Spectrum, Spectrum]("stack channels")
_SIGNAL = Stage[tuple[CleanSignal, Model], CleanSignal]("stack chain", holds_model=True)


def stack_band(signals: SignalStages, settings: Settings) -> Spectrum:
    """The spectrum in the band, with the channels along the stack after the driven ones."""
    band = signals.band(settings)
    geometry = with_stack_axes(band.geometry, signals.scan, settings)
    recording = signals.examination(settings).recording
    if geometry is band.geometry or recording.empty_reader.scan.acquisition.channels <= max(geometry.channels):
        return band

    def compute() -> Spectrum:
        turn = signals.signal(settings).chain.drive_phases
        wider = with_channels(recording, geometry)
        spectrum = read_spectrum(wider, settings)
        return signals.in_band(spectrum.gated(band.cycle) if band.cycle else spectrum, wider, settings).turned(turn)

    return signals.cache.get(_BAND, band, compute)


def stack_signal(signals: SignalStages, settings: Settings, model: Model) -> CleanSignal:
    """The scan's clean signal over the channels of `stack_band`, which ``model`` has."""
    signal, band = signals.signal(settings), stack_band(signals, settings)
    if band is signals.band(settings):
        return signal

    def compute() -> CleanSignal:
        strong, cycle = band.narrowed(signal.strong.frames), band.geometry.sequence.cycle
        frequencies = signal.band.lines.frequencies if signal.band.lines else ()
        lines = interference.lines_at([frequency * cycle for frequency in frequencies], strong)
        try:
            stated = stated_chain(strong, settings, given_transfer_function(strong, signals.orientation(settings)[0]))
        except ChebMPIError:  # The given function covers the driven channels only.
            stated = stated_chain(strong, settings)
        strong = strong.without(lines)
        chain = with_stack_channels(strong, stated, signal.chain, model, settings.self_calibrate)
        whole, strong = (item.decoupled(chain.inverse) for item in (band.without(lines), strong))
        return without_cross_talk(replace(signal, band=whole, strong=strong, chain=chain), settings.cross_talk)

    return signals.cache.get(_SIGNAL, (signal, model), compute)
