"""Every setting, defined once with its unit, range and help.

The command line, the widgets, the TOML file and the record in a saved image all derive from these models.
Each stage has a model of its own, so that a cache can tell which stages a change touches.
"""

from chebmpi.settings.base import PATH_KEYS, SettingsModel, as_text, choices, is_advanced, is_hidden, public_key, unit
from chebmpi.settings.reconstruction import (
    METHOD_NAMES,
    KernelSettings,
    MethodSettings,
    SampleSettings,
    Settings,
    SolverSettings,
)
from chebmpi.settings.scan import FrameSettings, GeometrySettings, SignalSettings
from chebmpi.settings.scanner import ScannerFlaws, ScannerProfile
from chebmpi.settings.simulation import PICTURE_WIDTH_MM, SimulationSettings
from chebmpi.settings.tracer import ParticleSettings, TracerSettings

__all__ = [
    "METHOD_NAMES",
    "PATH_KEYS",
    "PICTURE_WIDTH_MM",
    "FrameSettings",
    "GeometrySettings",
    "KernelSettings",
    "MethodSettings",
    "ParticleSettings",
    "SampleSettings",
    "ScannerFlaws",
    "ScannerProfile",
    "Settings",
    "SettingsModel",
    "SignalSettings",
    "SimulationSettings",
    "SolverSettings",
    "TracerSettings",
    "as_text",
    "choices",
    "is_advanced",
    "is_hidden",
    "public_key",
    "unit",
]
