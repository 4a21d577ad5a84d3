"""The receive channels along the undriven axis of a stack of patches, for methods that fit all patches together."""

from dataclasses import replace

from chebmpi.checks import interference
from chebmpi.checks.frames import with_channels
from chebmpi.common.cache import Stage
from chebmpi.common.errors import ChebMPIError
from chebmpi.estimation.sources import given_transfer_function
from chebmpi.estimation.stack_channels import with_stack_channels
from chebmpi.forward_models.base import Model
from chebmpi.pipeline.prepared import PreparedScan, Signal
from chebmpi.pipeline.steps import Steps
from chebmpi.pipeline.tracer_stage import without_cross_talk
from chebmpi.pipeline.trials import removed_line_bins
from chebmpi.signal.chain import stated_chain
from chebmpi.signal.geometry import with_stack_axes
from chebmpi.signal.spectrum import Spectrum, read_spectrum

_BAND = Stage[Spectrum, Spectrum]("stack channels")
_SIGNAL = Stage[tuple[Signal, Model], Signal]("stack chain", holds_model=True)


def stack_band(prepared: PreparedScan, steps: Steps) -> Spectrum:
    """The band as it was recorded, with the channels along the stack after the driven ones."""
    band, recording = prepared.signal.recorded, prepared.examination.recording
    geometry = with_stack_axes(band.geometry, prepared.scan, steps.settings)
    if geometry is band.geometry or recording.empty_reader.scan.acquisition.channels <= max(geometry.channels):
        return band

    def compute() -> Spectrum:
        wider = with_channels(recording, geometry)
        spectrum = read_spectrum(wider, steps.settings)
        spectrum = steps.in_band(spectrum.gated(band.cycle) if band.cycle else spectrum)
        return steps.with_drift(spectrum, wider).turned(prepared.signal.chain.drive_phases)

    return steps.cache.get(_BAND, band, compute)


def stack_signal(prepared: PreparedScan, steps: Steps, model: Model) -> Signal:
    """The prepared signal with the channels of `stack_band`, whose receive chain is self-calibrated with ``model``."""
    signal, band, settings = prepared.signal, stack_band(prepared, steps), steps.settings
    if band is signal.recorded:
        return signal

    def compute() -> Signal:
        strong = band.narrowed(signal.strong.frames)
        lines = interference.lines_at(removed_line_bins(signal.band), strong)
        try:
            stated = stated_chain(strong, settings, given_transfer_function(strong, settings))
        except ChebMPIError:  # The given function covers the driven channels only.
            stated = stated_chain(strong, settings)
        strong = strong.without(lines)
        chain = with_stack_channels(strong, stated, signal.chain, model, settings.self_calibrate)
        whole, strong = (item.decoupled(chain.inverse) for item in (band.without(lines), strong))
        return without_cross_talk(replace(signal, band=whole, strong=strong, chain=chain), settings.cross_talk)

    return steps.cache.get(_SIGNAL, (signal, model), compute)
