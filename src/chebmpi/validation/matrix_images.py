"""The phantoms of a validation, reconstructed with the calibration's own system matrix."""

from dataclasses import dataclass, field

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.cache import StageCache
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.image import Image
from chebmpi.pipeline.image_stages import ImageStages
from chebmpi.pipeline.steps import Steps
from chebmpi.settings import Settings
from chebmpi.validation.calibration_positions import Readings
from chebmpi.validation.phantoms import image_error, true_image
from chebmpi.validation.trial import position_spectra


@dataclass(frozen=True, eq=False)
class MatrixImages:
    """The ``images`` of the phantoms and their `image_error`, by name; or else the ``reason`` why there are none."""

    images: dict[str, Image] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    reason: str = ""


def matrix_images(readings: Readings, phantoms: dict[str, Array], settings: Settings) -> MatrixImages:
    """Reconstruct ``phantoms``, which are weights (positions,), by sm-measured. The system matrix is read once."""
    layout = readings.layout
    scan = layout.calibration.scan
    if layout.calibration.grid is None:
        return MatrixImages(reason="the positions of this calibration form no regular grid.")
    if len(layout.axes) == 3:
        return MatrixImages(reason="that of a volume would have to be read whole, which takes too long.")
    if scan.path is None:
        return MatrixImages(reason="this calibration is not in a file.")
    weights = np.array(list(phantoms.values()))
    try:
        settings = settings.replace(method="sm-measured", calibration=scan.path)
        stages = ImageStages.of(Steps(readings.as_sum(weights[0]), settings, StageCache()))
        spectra = position_spectra(stages.signal.band, readings, readings.indices)
        values = stages.reconstructor.apply(np.tensordot(weights[:, readings.indices], spectra, 1))[0]
    except ChebMPIError as error:
        return MatrixImages(reason=str(error).removeprefix(str(scan.refusal(""))))
    grid = stages.reconstructor.placement.grid
    images = {name: Image(frame[None], grid) for name, frame in zip(phantoms, values, strict=True)}
    errors = {name: image_error(images[name].mean(), true_image(layout, phantoms[name], grid)) for name in phantoms}
    return MatrixImages(images, errors)
