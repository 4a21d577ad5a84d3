"""One open scan, and the layers of its stages. Nothing here touches a viewer, so it may run in any thread."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from chebmpi.data.image import Image
from chebmpi.data.scan import Scan
from chebmpi.data.units import unit_factor, why_no_amount
from chebmpi.operators.inspection import KernelView
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.pipeline.pipeline import Pipeline
from chebmpi.plugin.state.layers import BLURRED, FIRST_PLACE, IMAGE, KERNEL, KEY, MATRIX, LayerData, image_layer
from chebmpi.settings import Settings
from chebmpi.signal.matrix_view import lazy_matrix, liveliest_bin


@dataclass(eq=False)
class OpenedScan:
    """A scan's cached stages and its current settings."""

    pipeline: Pipeline
    settings: Settings
    name: str

    @classmethod
    def of(cls, scan: Scan, settings: Settings) -> "OpenedScan":
        """Named after its file."""
        return cls(Pipeline(scan), settings, Path(scan.name).stem if scan.path else scan.name)

    def blurred_layers(self, settings: Settings) -> list[LayerData]:
        """c̃, a layer per channel."""
        return [
            image_layer(image, f"blurred c̃ {axis} · {self.name}", f"{BLURRED} {axis}", self, signed=True)
            for axis, image in self.pipeline.blurred(settings).items()
        ]

    def image_layer(self, settings: Settings) -> LayerData:
        """The reconstruction."""
        return image_layer(self.pipeline.image(settings), f"{settings.method} · {self.name}", IMAGE, self)

    def noise_map(self, settings: Settings, unit: str) -> Image:
        """In ``unit``, if the image is quantitative."""
        noise = self.pipeline.noise_map(settings)
        return noise if why_no_amount(noise) else replace(noise, data=noise.data * unit_factor(noise, unit), unit=unit)

    def is_source_of(self, image: Image) -> bool:
        """Whether ``image`` was made from this scan, as far as the two say."""
        scan = self.pipeline.scan
        marks = [name for name in ("experiment/uuid", "acquisition/startTime") if name in scan.metadata]
        is_alike = all(str(scan.metadata[name]) == str(image.metadata.get(name)) for name in marks)
        return is_alike and (image.scan_name == scan.name if image.scan_name else bool(marks))

    def kernel_view(self, settings: Settings) -> KernelView:
        """The basis that the method uses."""
        basis = self.pipeline.kernel_basis(settings)
        return KernelView(basis, basis.kernel.sequence.image_shape(settings.grid))

    def kernel_layers(self, view: KernelView, settings: Settings) -> list[LayerData]:
        """Bases and weights as stacks over the terms."""
        centre = tuple(self.pipeline.spectrum(settings).geometry.centres[0, ::-1].tolist())
        layers = []
        for kind, (stacks, grid) in (("bases", view.bases()), ("weights", view.weights())):
            axes = [f" {AXIS_NAMES[axis]}" for axis in view.basis.kernel.channels] if len(stacks) > 1 else [""]
            for axis, stack in zip(axes, stacks, strict=True):
                image = Image(stack, replace(grid, centre=centre), settings=settings)
                name, role = f"{kind}{axis} · {self.name}", f"{KERNEL} {kind}{axis}"
                layers.append(image_layer(image, name, role, self, signed=True, index="term"))
        return layers


def matrix_layers(scan: Scan) -> list[LayerData]:
    """Magnitude and phase of a system matrix over its bins; only the first channel's are visible."""
    layers = []
    for channel in range(scan.acquisition.channels):
        spectra, grid = lazy_matrix(scan, channel)
        for kind, data in (("magnitude", np.abs(spectra)), ("phase", np.angle(spectra))):
            image = Image(
                data, grid, "rad" if kind == "phase" else "arbitrary", inputs=(scan.path,) if scan.path else ()
            )
            name = f"{kind} {channel + 1} · {Path(scan.name).stem}"
            layers.append(image_layer(image, name, f"{MATRIX} {kind}", index="bin"))
            metadata = layers[-1][1]["metadata"]
            metadata[KEY] = replace(metadata[KEY], source=(scan, channel))
            layers[-1][1]["visible"] = channel == 0
            if kind == "phase":
                layers[-1][1].update(colormap="twilight_shifted", contrast_limits=(-np.pi, np.pi))
    layers[0][1]["metadata"][FIRST_PLACE] = liveliest_bin(scan, 0)
    return layers
