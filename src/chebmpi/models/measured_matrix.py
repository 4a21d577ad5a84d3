"""Reconstruction with the system matrix of a calibration scan."""

from dataclasses import replace

import numpy as np

from chebmpi.calibration.reading import Calibration, ChosenRows, named_notes, read_best_rows
from chebmpi.calibration.scale import Link, sample_moment, sub_period_link, unit_factor
from chebmpi.common.arrays import divide
from chebmpi.common.notices import Notice
from chebmpi.data.scan import Scan
from chebmpi.models.base import Readout
from chebmpi.models.weighted_fit import WeightedFit
from chebmpi.operators.base import Chain, Matrix, Operator, Scatter
from chebmpi.operators.dense import MAX_DENSE_SIDE, DenseOperator
from chebmpi.settings import Settings, SignalSettings
from chebmpi.signal.chain import ReceiveChain, stated_chain
from chebmpi.signal.spectrum import Spectrum

#: Weighting and factorising a matrix takes about this many times its own memory.
_FACTORISING_COPIES = 9


def _operator(rows: ChosenRows, shape: tuple[int, ...], limit: float) -> Operator:
    """Images of ``shape`` to (channels, bins, 2), with no copy of the rows; factorised if ``limit`` bytes allow."""
    scatter = Scatter(np.repeat(rows.chosen[..., None], 2, axis=-1))
    matrix = Matrix(rows.spectra.view(np.float32).T, shape, scatter.input_shape)
    if min(matrix.values.shape) <= MAX_DENSE_SIDE and _FACTORISING_COPIES * matrix.values.nbytes <= limit:
        return DenseOperator.of(matrix, expand=scatter)
    return Chain(matrix, scatter)


def _is_ideal(calibration: Scan, chain: ReceiveChain) -> bool:
    """Whether ``calibration`` was simulated with no receive chain, as by the command system-matrix."""
    return calibration.is_simulated and chain.absolute and bool((chain.transfer[chain.usable] == 1).all())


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


class MeasuredMatrix(WeightedFit):
    """S is the calibration, on its own grid. ``chain`` is what the scan's spectra must be divided by to match it.

    A matrix that was simulated without a receive chain has none that could cancel the scan's, so ``chain`` is None.
    """

    def __init__(self, calibration: Scan, spectrum: Spectrum, settings: Settings) -> None:
        scan = spectrum.reader.scan
        matched = Calibration.matching(calibration, scan, settings)
        if matched.grid is None:
            raise calibration.refusal("the positions of the calibration form no regular grid.")
        rows = read_best_rows(matched, spectrum.bins, settings.min_snr)
        own_spectrum = matched.spectrum(spectrum.bins, rows.level)
        ours, theirs = (stated_chain(item, SignalSettings()) for item in (spectrum, own_spectrum))
        if not _is_ideal(calibration, theirs):
            ours, theirs = _comparable(calibration, scan, [ours, theirs])
            ours = _scaled_to_match(matched, spectrum, ours, theirs, settings)
            self.chain = replace(ours, notes=(*ours.notes, ours.missing_link)) if ours.missing_link else ours

        moment = sample_moment(calibration, settings)
        self.has_scale = moment is not None
        self.notes = matched.notes + named_notes(calibration, theirs.notes) + rows.notes
        if moment is None:
            self.notes += (
                Notice(
                    "arbitrary-unit",
                    "note",
                    f"The scale is arbitrary, since {calibration.name} does not state how much tracer its sample held. "
                    "Give the sample's saturation moment in A m² as sample_moment.",
                ),
            )

        to_moment = theirs.inverse * rows.chosen / (moment or 1.0)
        np.multiply(rows.spectra, to_moment[rows.chosen].astype(np.complex64), out=rows.spectra)
        self.row_norms = rows.level * np.abs(to_moment) * np.sqrt(len(rows.spectra))
        shape = tuple(matched.grid.shape[2 - axis] for axis in spectrum.geometry.sequence.axes)
        self.readout, self.axes = Readout(matched.grid, (0,) * len(shape)), len(shape)
        self.operator = _operator(rows, shape, matched.limit)
