"""The samples that the manifest names."""

from collections.abc import Callable

from napari.utils.notifications import show_info

from chebmpi.common.errors import ChebMPIError
from chebmpi.plugin.hooks.opening import Opening
from chebmpi.plugin.hooks.reader import open_with
from chebmpi.plugin.state.layers import LayerData
from chebmpi.simulation.bolus import bolus_scan
from chebmpi.simulation.simulator import simulate
from chebmpi.workflows.example_data import PAPER_CAVEAT, PAPER_CREDIT, fetch_paper_data, paper_settings, sample_path
from chebmpi.workflows.measured_letters import LETTERS_CAVEAT, LETTERS_CREDIT, fetch_measured_letters


def _sample(title: str, fill: Callable[[Opening], None]) -> list[LayerData]:
    """napari wants layers from a sample, so here a problem is always an exception."""
    opening = open_with(title, fill)
    if opening.problems:
        raise ChebMPIError(" ".join(opening.problems))
    return opening.layers


def snake_sample() -> list[LayerData]:
    """The simulated snake."""
    return _sample("Opening the snake", lambda opening: opening.add_path(sample_path("snake")))


def letter_sample() -> list[LayerData]:
    """The simulated letter F."""
    return _sample("Opening the letter", lambda opening: opening.add_path(sample_path("letter")))


def bolus_sample() -> list[LayerData]:
    """A bolus, simulated now, with the settings for a quantitative series."""

    def fill(opening: Opening) -> None:
        opening.settings = opening.settings.replace(method="chebfit", frames="all")
        opening.add_scan(bolus_scan())

    return _sample("Simulating the bolus", fill)


def volume_sample() -> list[LayerData]:
    """A helix under a 3D sequence, simulated now."""
    return _sample("Simulating the helix", lambda opening: opening.add_scan(simulate("helix")))


def pair_sample() -> list[LayerData]:
    """Free and bound tracer in one simulated object, with a sample of each at twenty positions."""

    def fill(opening: Opening) -> None:
        calibrations = sample_path("bound"), sample_path("free")
        opening.settings = opening.settings.replace(method="learned", calibration=calibrations)
        opening.add_path(sample_path("pair"))

    return _sample("Opening the two tracers", fill)


def measured_letters_sample() -> list[LayerData]:
    """The measured letters A and C. Both are reconstructed, and the A is shown."""

    def fill(opening: Opening) -> None:
        for path in fetch_measured_letters().values():
            opening.add_path(path)
        for opened in opening.scans:
            opened.take(opened.reconstruct(opened.settings))

    layers = _sample("Opening the measured letters", fill)
    show_info(f"{LETTERS_CREDIT} {LETTERS_CAVEAT}")
    return layers


def paper_sample() -> list[LayerData]:
    """The paper's measured snake, with its authors' particles and gradient scale, empty scan and calibration."""

    def fill(opening: Opening) -> None:
        paths = fetch_paper_data()
        opening.settings = opening.settings.replace(**paper_settings(paths))
        opening.add_path(paths["snake"])

    layers = _sample("Opening the paper's snake", fill)
    show_info(f"{PAPER_CREDIT} {PAPER_CAVEAT}")
    return layers
