"""The fit of the measured bins with patterns that are learned from a sample at a few positions."""

import math
from collections.abc import Sequence as Several
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from chebmpi.calibration.learning import Learned, Samples, learn
from chebmpi.calibration.reading import Calibration, named_notes
from chebmpi.calibration.units import Units
from chebmpi.common.arrays import Array
from chebmpi.common.disk_cache import kept_on_disk
from chebmpi.data.scan import Scan
from chebmpi.forward_models.base import Readout
from chebmpi.forward_models.joint_fit import window_view
from chebmpi.forward_models.tracers import of_all_tracers, tracer_names
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.operators.factorisation import FactorisedOperator
from chebmpi.operators.patterns import PatternBank, lattice_size
from chebmpi.operators.tables import Voxels
from chebmpi.physics.sequence import Sequence
from chebmpi.settings import Settings
from chebmpi.signal.chain import Setup
from chebmpi.signal.spectrum import Spectrum

#: Drive amplitudes up to which every bank reaches, so that a change of grid seldom needs another.
_LEAST_REACH = 1.2
#: The arguments of `_bank`.
_Recipe = tuple[Sequence, tuple[int, ...], tuple[int, ...], int]


@lru_cache(maxsize=1)
def _bank(sequence: Sequence, channels: tuple[int, ...], bins: tuple[int, ...], size: int) -> PatternBank:
    """It depends on no scan, so it outlives the pipeline. That of a volume is large."""
    return kept_on_disk(PatternBank, sequence, channels, np.array(bins), size)


def _operator(recipe: _Recipe, weights: Array, voxels: Voxels, weakest: float) -> FactorisedOperator:
    return _bank(*recipe).operator(weights, voxels, weakest)


class LearnedFit(WeightedFit):
    """S is a mixture of the patterns of a bank in each bin. It knows its own error there, and weighs bins by it."""

    def __init__(self, recipe: _Recipe, learned: Learned, units: Units, voxels: Voxels, readout: Readout) -> None:
        sequence = recipe[0]
        self.axes, self.readout, self._view = len(sequence.axes), readout, window_view(sequence, voxels)
        self.chain, self.has_scale, self.notes, self.error = units.chain, units.has_scale, units.notes, learned.error
        stretch = dict(zip(sequence.axes, learned.stretch, strict=True))
        fields = [stretch.get(axis, 1) * fields for axis, fields in zip(voxels.axes, voxels.fields, strict=True)]
        self.operator = kept_on_disk(_operator, recipe, learned.weights, Voxels(voxels.axes, fields), self.weakest_row)
        self.left_out = learned.row_errors

    @property
    def view(self) -> tuple[float, ...]:
        return self._view


@dataclass(frozen=True, eq=False)
class LearnedTracers:
    """What a calibration of each of the tracers ``names`` has taught, as far as the bank of ``recipe`` reaches."""

    recipe: _Recipe
    names: tuple[str, ...]
    tracers: list[tuple[Learned, Units]]

    @classmethod
    def of(cls, calibrations: Several[Scan], band: Spectrum, settings: Settings, reach: float) -> "LearnedTracers":
        """For the scan behind ``band``, up to ``reach`` drive amplitudes from the centre."""
        names, setup = tracer_names(calibrations), Setup.of(band)
        all_samples = [
            Samples.read(Calibration.matching(calibration, band.reader.scan, settings), band.bins)
            for calibration in calibrations
        ]
        reach = max(reach, *(float(np.abs(samples.positions).max()) for samples in all_samples))
        # The weights hold the phases of the drive.
        sequence = replace(setup.sequence, phases=(0.0,) * 3)
        recipe = (sequence, setup.channels, setup.bins, lattice_size(len(sequence.axes), reach))
        tracers: list[tuple[Learned, Units]] = []
        for samples in all_samples:
            units = Units.of(samples.calibration, samples.level, band, settings, [item for _, item in tracers])
            learned = learn(samples, units.to_moment, _bank(*recipe))
            notes = units.notes + named_notes(samples.calibration.scan, learned.notes)
            tracers.append((learned, replace(units, notes=notes)))
        return cls(recipe, names, tracers)

    def model(self, voxels: Voxels, readout: Readout) -> WeightedFit:
        """For tracer in ``voxels``."""
        parts = [LearnedFit(self.recipe, learned, units, voxels, readout) for learned, units in self.tracers]
        return of_all_tracers(parts, self.names)


def reach_of(voxels: Voxels, sequence: Sequence) -> float:
    """How far ``voxels`` reach along the driven axes, in drive amplitudes and in coarse steps."""
    edges = dict(zip(voxels.axes, voxels.fields, strict=True))
    reach = max(abs(edges[axis][-1]) / sequence.amplitudes[axis] for axis in sequence.axes)
    return max(math.ceil(10 * reach) / 10, _LEAST_REACH)
