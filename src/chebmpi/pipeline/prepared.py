"""What the steps of `prepare` find in a scan. Settings hold what the user said, and these what the data said."""

from dataclasses import dataclass, replace

import numpy as np

from chebmpi.checks.frames import Examination
from chebmpi.checks.report import CheckReport
from chebmpi.common.notices import Notice, Notices, has_code, warnings_among
from chebmpi.data.scan import Scan
from chebmpi.data.tracer import Tracer
from chebmpi.estimation.drive_phases import turn_factor
from chebmpi.pipeline.trials import ChainTrial
from chebmpi.settings import ParticleSettings
from chebmpi.signal.chain import ReceiveChain
from chebmpi.signal.geometry import Geometry
from chebmpi.signal.spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class Signal:
    """The spectrum in the frequency band and its receive chain, after self-calibration.

    Attributes:
        band: The spectrum without interference. Its sequence has the drive phases that were found.
        strong: The mean of the frames with most tracer, so that empty frames around a bolus change nothing.
        chain: The receive chain.
        notes: Warnings about the signal itself.
        recorded: The band with only the background subtracted.
        stated: The receive chain before self-calibration.
        trial: The self-calibration that was kept.
    """

    band: Spectrum
    strong: Spectrum
    chain: ReceiveChain
    notes: Notices
    recorded: Spectrum
    stated: ReceiveChain
    trial: ChainTrial

    @property
    def has_tracer(self) -> bool:
        """False if the checks found nothing but noise."""
        return not has_code(self.notes, "no-tracer")

    @property
    def typical(self) -> Spectrum:
        """The spectrum that stands for the images: the mean of all frames, or for a series that of the strong ones."""
        return self.strong if len(self.band.times) > 1 else self.band


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """The result of `prepare`, from which every method starts.

    Attributes:
        scan: The scan as its file states it.
        examination: Its frames after the checks.
        spectrum: The spectrum over all bins, with the background subtracted.
        signal: The spectrum in the band and its receive chain, with the crosstalk removed.
        tracer: The particle values, and where they come from.
        particles: The same values as settings, for a model.
        notes: Warnings about signs, frames and the signal.
        verdict: A warning if the model does not explain the scan.
        prediction_error: See `CheckReport`.
    """

    scan: Scan
    examination: Examination
    spectrum: Spectrum
    signal: Signal
    tracer: Tracer
    particles: ParticleSettings
    notes: Notices
    verdict: Notice | None
    prediction_error: float | None = None

    @property
    def geometry(self) -> Geometry:
        """Sequence, patches and channels, with the drive signs and phases that were found."""
        return self.signal.band.geometry

    @property
    def strongest_image(self) -> int:
        """The index of the image in a series whose frames have the most signal."""
        return int(np.nan_to_num(self.spectrum.per_image(self.examination.levels[self.spectrum.frames])).argmax())

    @property
    def chain_for_stated_drive(self) -> ReceiveChain:
        """The receive chain with the drive phases as a factor, so that it serves other scans of the scanner too.

        Its notes include the warnings about this scan, which those scans then inherit.
        """
        chain, sequence = self.signal.chain, self.geometry.sequence
        factor = turn_factor(sequence.driven(chain.drive_phases), sequence, chain.bins)
        of_scan = (note for note in warnings_among(self.scan.notes + self.report.notes) if note not in chain.notes)
        return replace(chain, transfer=chain.transfer * factor, notes=(*chain.notes, *of_scan))

    @property
    def report(self) -> CheckReport:
        """All that the checks found."""
        notes = (*self.notes, *filter(None, [self.verdict]), *self.signal.chain.notes)
        levels, left_out = self.examination.levels, self.examination.recording.left_out
        return CheckReport(notes, levels, self.scan.is_background, left_out, self.prediction_error)
