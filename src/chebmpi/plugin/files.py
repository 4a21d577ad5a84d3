"""The reader, the writer and the samples that the manifest names."""

import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import napari
from napari.utils import progress
from napari.utils.notifications import show_error, show_info

from chebmpi.errors import ChebMPIError
from chebmpi.io.images import read_images, save_image
from chebmpi.io.opening import contents, open_scan
from chebmpi.plugin.layers import LayerData, image_layer, image_of_layer, inert
from chebmpi.plugin.study import STORED, Study, matrix_layers
from chebmpi.plugin.workbench import Workbench
from chebmpi.runtime import Progress, memory_limit
from chebmpi.samples import PAPER_CREDIT, fetch_paper_data, sample_path
from chebmpi.scan import Scan
from chebmpi.settings import Settings
from chebmpi.simulation.simulator import simulate

PLUGIN = "napari-chebmpi"
DOCK = "Workbench"


def _workbench() -> Workbench | None:
    """That of the viewer in front. A reader is not told its viewer, and there may be none."""
    viewer = napari.current_viewer() if threading.current_thread() is threading.main_thread() else None
    return viewer and Workbench.of(viewer)


def _new_settings() -> Settings:
    workbench = _workbench()
    return workbench.settings_for_new_scan() if workbench else Settings()


def _scan_layers(scan: Scan, settings: Settings) -> list[LayerData]:
    """c̃ of every frame. The dock opens with it, so that the image is one click away."""
    if scan.calibration:
        return matrix_layers(scan)
    layers = Study.of(scan, settings).blurred_layers(
        settings.replace(frames="all") if settings.frames == "mean" else settings
    )
    workbench = _workbench()
    if workbench and not any(widget.is_docked for widget in workbench.widgets):
        workbench.viewer.window.add_plugin_dock_widget(PLUGIN, DOCK)
    return layers


def _layers(path: Path) -> Iterator[LayerData]:
    settings, kinds = _new_settings(), contents(path)
    with memory_limit(settings.memory_limit_gb):
        if "image" in kinds:
            images = read_images(path)
            for channel, image in enumerate(images, start=1):
                yield image_layer(image, f"{path.stem} {channel}" if len(images) > 1 else path.stem, STORED)
        if kinds != {"image"}:
            yield from _scan_layers(open_scan(path), settings)


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(item) for item in (path if isinstance(path, list) else [path])]


def read(path: str | list[str]) -> list[LayerData]:
    """The layers of each path. A bad file among good ones is reported, and the others still open."""
    layers, problems = list[LayerData](), []
    for item in _paths(path):
        try:
            layers += _layers(item)
        except ChebMPIError as error:
            problems.append(inert(error))
    if not layers:
        raise ChebMPIError(" ".join(problems))
    for problem in problems:
        show_error(problem)
    return layers


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    """`read` for MPI data, and None for other HDF5 files and folders."""
    return read if any(map(contents, _paths(path))) else None


def write_images(path: str, layers: list[LayerData]) -> list[str]:
    """One MDF file per image layer; several layers get numbered names. napari has asked before overwriting ``path``."""
    target = Path(path) if Path(path).suffix else Path(f"{path}.mdf")
    targets = [target.with_stem(f"{target.stem}-{number + 1}") for number in range(len(layers))]
    written = []
    for (data, state, _), output in zip(layers, targets if len(layers) > 1 else [target], strict=True):
        if output.is_file() and output.stat().st_size and "scan" in contents(output):
            raise ChebMPIError(inert(f"{output}: this file may be a scan, and scans are never overwritten."))
        save_image(image_of_layer(data, state), output, overwrite=output == Path(path))
        written.append(str(output))
    return written


def snake_sample() -> list[LayerData]:
    """The simulated snake."""
    return read(str(sample_path("snake")))


def letter_sample() -> list[LayerData]:
    """The simulated letter F."""
    return read(str(sample_path("letter")))


def volume_sample() -> list[LayerData]:
    """A helix under a 3D sequence, simulated now."""
    return _scan_layers(simulate("helix"), _new_settings())


def paper_sample() -> list[LayerData]:
    """The paper's measured snake, with its empty scan and its calibration set."""
    with progress(total=100, desc="Downloading") as bar:

        def update(step: Progress) -> None:
            bar.update(round(100 * step.done / max(step.total, 1)) - bar.n)

        paths = fetch_paper_data(progress=update)
    show_info(PAPER_CREDIT)
    settings = _new_settings().replace(background=paths["empty"], calibration=paths["calibration"])
    return _scan_layers(open_scan(paths["snake"]), settings)
