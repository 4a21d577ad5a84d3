"""Magnetic particle imaging (MPI) without a measured system matrix.

The names in ``__all__`` are the public API and keep working in later releases. Submodules are internal.

Arrays are ``[..., z, y, x]`` in SI units, and coordinates rise with the index. A name that ends in a unit, such as
``diameter_mm``, is in that unit, and such positions are (x, y, z).

Examples:
    >>> import chebmpi
    >>> image = chebmpi.reconstruct(chebmpi.sample_path("letter"))
    >>> chebmpi.save_image(image, "letter.mdf")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from chebmpi.common.errors import Cancelled, ChebMPIError, ChebMPIWarning
    from chebmpi.common.notices import Notice
    from chebmpi.common.runtime import Progress
    from chebmpi.data.image import Image
    from chebmpi.data.scan import Scan
    from chebmpi.data.tone import Tone
    from chebmpi.io.mdf.writer import save_scan
    from chebmpi.io.opening import open_image, open_scan
    from chebmpi.io.toml.settings import load_settings, save_settings
    from chebmpi.io.transfer import save_chain
    from chebmpi.physics.grid import Grid
    from chebmpi.pipeline.particle_fit import fit_particles
    from chebmpi.pipeline.pipeline import Pipeline, reconstruct
    from chebmpi.pipeline.problem import InverseProblem
    from chebmpi.pipeline.scanner_fit import fit_scanner
    from chebmpi.settings import Settings, SimulationSettings
    from chebmpi.simulation.phantoms import phantom
    from chebmpi.simulation.simulator import simulate
    from chebmpi.validation.run import validate
    from chebmpi.workflows.comparison import compare
    from chebmpi.workflows.example_data import fetch_paper_data, sample_path
    from chebmpi.workflows.export import save_image
    from chebmpi.workflows.live.following import follow
    from chebmpi.workflows.measured_letters import fetch_measured_letters
    from chebmpi.workflows.measuring import measure
    from chebmpi.workflows.region_rules import BoxRegion, SphereRegion, ThresholdRegion
    from chebmpi.workflows.study.opening import open_study
    from chebmpi.workflows.study.study import Study

__all__ = [
    "BoxRegion",
    "Cancelled",
    "ChebMPIError",
    "ChebMPIWarning",
    "Grid",
    "Image",
    "InverseProblem",
    "Notice",
    "Pipeline",
    "Progress",
    "Scan",
    "Settings",
    "SimulationSettings",
    "SphereRegion",
    "Study",
    "ThresholdRegion",
    "Tone",
    "compare",
    "fetch_measured_letters",
    "fetch_paper_data",
    "fit_particles",
    "fit_scanner",
    "follow",
    "load_settings",
    "measure",
    "open_image",
    "open_scan",
    "open_study",
    "phantom",
    "reconstruct",
    "sample_path",
    "save_chain",
    "save_image",
    "save_scan",
    "save_settings",
    "simulate",
    "validate",
]

# Names are imported on first use, so that `chebmpi --help` and napari's start need neither SciPy nor HDF5.
_MODULES = {
    "workflows.comparison": "compare",
    "common.errors": "Cancelled ChebMPIError ChebMPIWarning",
    "common.notices": "Notice",
    "data.image": "Image",
    "workflows.export": "save_image",
    "workflows.live.following": "follow",
    "workflows.measured_letters": "fetch_measured_letters",
    "workflows.measuring": "measure",
    "workflows.region_rules": "BoxRegion SphereRegion ThresholdRegion",
    "workflows.study.opening": "open_study",
    "workflows.study.study": "Study",
    "io.mdf.writer": "save_scan",
    "io.opening": "open_image open_scan",
    "io.toml.settings": "load_settings save_settings",
    "io.transfer": "save_chain",
    "physics.grid": "Grid",
    "pipeline.pipeline": "Pipeline reconstruct",
    "pipeline.problem": "InverseProblem",
    "pipeline.particle_fit": "fit_particles",
    "pipeline.scanner_fit": "fit_scanner",
    "common.runtime": "Progress",
    "workflows.example_data": "fetch_paper_data sample_path",
    "data.scan": "Scan",
    "data.tone": "Tone",
    "settings": "Settings SimulationSettings",
    "simulation.phantoms": "phantom",
    "simulation.simulator": "simulate",
    "validation.run": "validate",
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(import_module(f"chebmpi.{module}"), name)
    raise AttributeError(f"module 'chebmpi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
