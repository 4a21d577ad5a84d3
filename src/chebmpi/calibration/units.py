"""Bringing a scan and its calibrations to one unit, whether or not their receive chain is known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from chebmpi.calibration.reading import Calibration, named_notes
from chebmpi.calibration.scale import Link, sample_moment, sub_period_link, unit_factor
from chebmpi.common.arrays import Array, divide
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.scan import Scan
from chebmpi.settings import Settings, SignalSettings
from chebmpi.signal.chain import ReceiveChain, stated_chain
from chebmpi.signal.conditions import scanner_profile_notes
from chebmpi.signal.spectrum import Spectrum
from chebmpi.simulation.simulator import CALIBRATION


def _is_ideal(calibration: Scan, chain: ReceiveChain) -> bool:
    """Whether ``calibration`` was simulated with no receive chain, as by the command system-matrix."""
    # A simulated sample stands for a measured one, whose lag self-calibration would take for the chain's.
    is_matrix = calibration.is_simulated and calibration.metadata.get("experiment/subject") != CALIBRATION
    return is_matrix and chain.absolute and bool((chain.transfer[chain.usable] == 1).all())


def _unit_mismatch(calibration: Scan, scan: Scan, chains_cancel: bool, settings: Settings) -> Notice | None:
    """The link between the two files that has no known unit, and how to supply it."""
    if unit_factor(calibration, scan, settings) is None:
        counts, volts = ("calibration", "scan") if scan.in_volts else ("scan", "calibration")
        return Notice(
            "arbitrary-unit",
            "note",
            f"The scale is arbitrary, since the {counts} is in ADC counts and the {volts} in volts. "
            "Set volts_per_count.",
        )
    if not chains_cancel and scan.states_induction != calibration.states_induction:
        lacking = calibration if scan.states_induction else scan
        return Notice(
            "arbitrary-unit",
            "note",
            f"The scale is arbitrary, since of scan and calibration only {lacking.name} has no induction factor. "
            "Add its /acquisition/receiver/inductionFactor.",
        )
    return None


def _comparable(calibration: Scan, scan: Scan, chains: list[ReceiveChain]) -> list[ReceiveChain]:
    """The chains of scan and calibration if both are known. Otherwise one scanner recorded both, and they cancel."""
    if all(chain.source for chain in chains):
        return chains
    if scan.transfer_corrected or calibration.transfer_corrected:
        raise calibration.refusal(
            "of scan and calibration, one is corrected for its transfer function and the other stores none."
        )
    return [replace(chain, transfer=chain.usable + 0j, source=None) for chain in chains]


def _scaled_to_match(
    matched: Calibration, spectrum: Spectrum, ours: ReceiveChain, theirs: ReceiveChain, settings: Settings
) -> ReceiveChain:
    """The scan's chain ``ours`` on the scale of the calibration's. What the two share needs no unit."""
    calibration, scan = matched.scan, spectrum.reader.scan
    if mismatch := _unit_mismatch(calibration, scan, ours.source is None, settings):
        return replace(ours, absolute=False, missing_link=mismatch)
    transfer, link = ours.transfer * (unit_factor(calibration, scan, settings) or 1.0), Link()
    if sample_moment(calibration, settings) is not None:
        link = sub_period_link(matched, spectrum, divide(transfer, theirs.transfer), settings)
    return replace(
        ours, transfer=transfer * link.factor, absolute=True, missing_link=None, notes=ours.notes + link.notes
    )


@dataclass(frozen=True, eq=False)
class Units:
    """The scan's spectra through ``chain`` match those of a calibration times ``to_moment`` (channels, bins).

    The latter are then those of 1 A m², if the calibration ``has_scale``, and otherwise those of its sample. A matrix
    that was simulated without a receive chain has none that could cancel the scan's, so ``chain`` is None.
    """

    chain: ReceiveChain | None
    to_moment: Array
    has_scale: bool
    notes: Notices

    @classmethod
    def of(
        cls, matched: Calibration, level: Array, spectrum: Spectrum, settings: Settings, earlier: Sequence["Units"]
    ) -> "Units":
        """For a calibration of this RMS ``level`` (channels, bins), which follows those of the ``earlier`` tracers."""
        moments = settings.sample_moment
        if isinstance(moments, tuple) and len(moments) == len(settings.calibrations):
            settings = settings.replace(sample_moment=moments[len(earlier)])
        calibration, scan, chain = matched.scan, spectrum.reader.scan, None
        own_spectrum = matched.spectrum(spectrum.bins, level)
        ours, theirs = (stated_chain(item, SignalSettings()) for item in (spectrum, own_spectrum))
        if not _is_ideal(calibration, theirs):
            ours, theirs = _comparable(calibration, scan, [ours, theirs])
            chain = _scaled_to_match(matched, spectrum, ours, theirs, settings)
            more = (*filter(None, [chain.missing_link]), *scanner_profile_notes(scan, settings))
            chain = replace(chain, notes=chain.notes + more)

        moment = sample_moment(calibration, settings)
        notes = matched.notes + named_notes(calibration, theirs.notes)
        if moment is None:
            message = (
                f"The scale is arbitrary, since {calibration.name} does not state how much tracer its sample held. "
                "Give the sample's saturation moment in A m² as sample_moment."
            )
            notes += (Notice("arbitrary-unit", "note", message),)
        own = cls(chain, theirs.inverse / (moment or 1.0), moment is not None, notes)
        return own._following(earlier[0], calibration) if earlier else own

    def _following(self, first: "Units", calibration: Scan) -> "Units":
        if self.chain is None and first.chain is None:
            return self
        if self.chain is None or first.chain is None:
            raise calibration.refusal("of the tracers' calibrations, only one was simulated without a receive chain.")
        return Units(
            first.chain,
            self.to_moment * divide(self.chain.transfer, first.chain.transfer),
            self.has_scale and self.chain.absolute,
            self.notes + tuple(note for note in self.chain.notes if note not in first.chain.notes),
        )
