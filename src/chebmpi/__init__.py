"""Magnetic particle imaging without a calibration scan.

    image = chebmpi.reconstruct(chebmpi.open_scan("scan.mdf"), method="dcr-eqanis")
    chebmpi.save_image(image, "image.mdf")

The names in ``__all__`` are the public API and keep working in later releases. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from chebmpi.comparison import compare
    from chebmpi.errors import Cancelled, ChebMPIError, ChebMPIWarning
    from chebmpi.image import Image
    from chebmpi.io.images import save_image
    from chebmpi.io.mdf_writer import save_scan
    from chebmpi.io.opening import open_image, open_scan
    from chebmpi.io.settings_file import load_settings, save_settings
    from chebmpi.io.transfer import save_chain
    from chebmpi.physics.grid import Grid
    from chebmpi.pipeline import Pipeline, fit_particles, reconstruct
    from chebmpi.runtime import Progress
    from chebmpi.samples import fetch_paper_data, sample_path
    from chebmpi.scan import Scan
    from chebmpi.settings import Settings, SimulationSettings
    from chebmpi.simulation.phantoms import phantom
    from chebmpi.simulation.simulator import simulate

__all__ = [
    "Cancelled",
    "ChebMPIError",
    "ChebMPIWarning",
    "Grid",
    "Image",
    "Pipeline",
    "Progress",
    "Scan",
    "Settings",
    "SimulationSettings",
    "compare",
    "fetch_paper_data",
    "fit_particles",
    "load_settings",
    "open_image",
    "open_scan",
    "phantom",
    "reconstruct",
    "sample_path",
    "save_chain",
    "save_image",
    "save_scan",
    "save_settings",
    "simulate",
]

# Names are imported on first use, so that `chebmpi --help` and napari's start need neither SciPy nor HDF5.
_MODULES = {
    "comparison": "compare",
    "errors": "Cancelled ChebMPIError ChebMPIWarning",
    "image": "Image",
    "io.images": "save_image",
    "io.mdf_writer": "save_scan",
    "io.opening": "open_image open_scan",
    "io.settings_file": "load_settings save_settings",
    "io.transfer": "save_chain",
    "physics.grid": "Grid",
    "pipeline": "Pipeline fit_particles reconstruct",
    "runtime": "Progress",
    "samples": "fetch_paper_data sample_path",
    "scan": "Scan",
    "settings": "Settings SimulationSettings",
    "simulation.phantoms": "phantom",
    "simulation.simulator": "simulate",
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(import_module(f"chebmpi.{module}"), name)
    raise AttributeError(f"module 'chebmpi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
