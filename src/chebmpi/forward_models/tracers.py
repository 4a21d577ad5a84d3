"""Several tracers in one object, each with the model of its own system matrix."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from chebmpi.common.arrays import divide
from chebmpi.common.errors import ChebMPIError
from chebmpi.data.scan import Scan
from chebmpi.forward_models.weighted_fit import WeightedFit
from chebmpi.operators.contrasts import side_by_side


class Tracers(WeightedFit):
    """The `WeightedFit` with S = [s₁S₁ s₂S₂ …], for the operators S_j of the ``parts``.

    The factors s give all the Frobenius norm of S₁, so that the regulariser favours no tracer.
    """

    def __init__(self, parts: Sequence[WeightedFit], names: tuple[str, ...]) -> None:
        first = parts[0]
        strengths = np.array([np.linalg.norm(part.row_norms) for part in parts])
        scales = (strengths[0] / strengths).tolist()
        self.operator, self.axes = side_by_side([part.operator for part in parts], scales), first.axes
        self.readout, self.contrasts = replace(first.readout, scales=tuple(scales)), names
        self.chain, self.has_scale = first.chain, all(part.has_scale for part in parts)
        self.notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        self.error, self._view = max(part.error for part in parts), first.view
        norms = np.array([scale * part.row_norms for part, scale in zip(parts, scales, strict=True)])
        # A bin that one system matrix lacks would show that tracer's signal as another's.
        self.row_norms = np.linalg.norm(norms, axis=0) * (norms > 0).all(axis=0)
        if not self.row_norms.any():
            raise ChebMPIError(
                f"The system matrices {' and '.join(names)} have no usable frequency bins in common, so their tracers "
                "cannot be separated. Widen the band, or lower min_snr."
            )
        errors = [part.left_out * own.max() * np.ones(own.shape) for part, own in zip(parts, norms, strict=True)]
        self.left_out = divide(np.linalg.norm(errors, axis=0), self.row_norms.max())

    @property
    def view(self) -> tuple[float, ...]:
        return self._view


def of_all_tracers(parts: Sequence[WeightedFit], names: tuple[str, ...]) -> WeightedFit:
    """Return the model of all tracers: `Tracers` for several, and for one its own model."""
    return Tracers(parts, names) if len(parts) > 1 else parts[0]


def tracer_names(calibrations: Sequence[Scan]) -> tuple[str, ...]:
    """Name the tracers after the files of their system matrices, or else their folders. Refuse a repeated file."""
    paths = [calibration.path or Path(calibration.name) for calibration in calibrations]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ChebMPIError("The same system matrix is given twice. Give one file for each tracer.")
    for names in ([path.stem for path in paths], [path.parent.name for path in paths]):
        if len({name.casefold() for name in names if name}) == len(paths):
            return tuple(names)
    return tuple(f"{path.stem} {number}" for number, path in enumerate(paths, start=1))
