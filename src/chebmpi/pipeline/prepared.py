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
    """The ``band`` without interference and its receive ``chain``, with the drive phases in the band's sequence.

    ``strong`` is the mean of the frames with most tracer, so that empty frames around a bolus change nothing.
    ``notes`` are about the signal itself. ``recorded`` is the band with nothing but the background removed, ``stated``
    the chain before self-calibration, and ``trial`` the self-calibration that was kept.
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
        """What an image is like: the mean itself, or for a series that of its strong frames."""
        return self.strong if len(self.band.times) > 1 else self.band


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """What every method starts from: the ``signal`` without cross-talk, and the ``particles`` of its ``tracer``.

    ``spectrum`` has all bins. ``notes`` are about signs, frames and the signal. The ``verdict`` is a warning if the
    model does not explain the scan. ``prediction_error`` is that of `CheckReport`.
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
        """The image of a series whose frames have the most signal."""
        return int(np.nan_to_num(self.spectrum.per_image(self.examination.levels[self.spectrum.frames])).argmax())

    @property
    def chain_for_stated_drive(self) -> ReceiveChain:
        """The receive chain with the drive phases as a factor, so that it serves other scans of the scanner too.

        Its notes include the doubts about this scan, which those would inherit.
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
