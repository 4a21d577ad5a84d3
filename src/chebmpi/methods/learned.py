"""Patterns that are learned from a sample at a few positions."""

from collections.abc import Hashable

from chebmpi.common.cache import Stage
from chebmpi.forward_models.base import Model, Readout
from chebmpi.forward_models.chebfit import ChebyshevFit
from chebmpi.forward_models.joint_fit import JointFit
from chebmpi.forward_models.learned import LearnedTracers, reach_of
from chebmpi.forward_models.method import Method, Request
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.io.opening import open_scan
from chebmpi.operators.tables import Voxels
from chebmpi.physics.grid import pixel_centres
from chebmpi.settings import KernelSettings, ParticleSettings, SampleSettings
from chebmpi.signal.chain import Setup

_Sources = tuple[Hashable, ...]
_LEARNING = Stage[tuple[_Sources, float], LearnedTracers]("learning", holds_model=True)
_MODEL = Stage[tuple[_Sources, KernelSettings, bool], Model]("learned model", holds_model=True)


def _sources(request: Request) -> _Sources:
    settings = request.settings
    sample = (settings.part(SampleSettings), settings.sample_size_mm)
    return request.band, sample, settings.volts_per_count, settings.calibrations


def _on_voxels(request: Request, voxels: Voxels, readout: Readout) -> WeightedFit:
    band, settings = request.band, request.settings
    reach = reach_of(voxels, band.geometry.sequence)
    learned = request.cache.get(
        _LEARNING,
        (_sources(request), reach),
        lambda: LearnedTracers.of(list(map(open_scan, settings.calibrations)), band, settings, reach),
    )
    return learned.model(voxels, readout)


def _model(request: Request, is_joint: bool) -> Model:
    geometry, settings = request.band.geometry, request.settings.part(KernelSettings)
    sequence = geometry.sequence
    shape, margin = ChebyshevFit.layout(sequence, settings)
    readout = Readout(sequence.grid(shape), margin)

    def compute() -> Model:
        if is_joint:
            setup, centres = Setup.of(request.band), tuple(map(tuple, geometry.centres.tolist()))
            return JointFit(
                setup, ParticleSettings(), settings, centres, lambda voxels: _on_voxels(request, voxels, readout)
            )
        edges = sequence.driven(sequence.edge_field)
        fields = [edge * pixel_centres(*sizes) for edge, *sizes in zip(edges, shape, margin, strict=True)]
        return _on_voxels(request, Voxels(sequence.axes, fields), readout)

    return request.cache.get(_MODEL, (_sources(request), settings, is_joint), compute)


METHOD = Method(
    "learned",
    lambda request: _model(request.with_room(), is_joint=False),
    lambda request: _model(request, is_joint=True),
    position=7,
    needs_calibration=True,
    uses_true_fields=True,
    reads=("sample_size_mm",),
    purpose="Few positions",
)
