"""The time between the frames of an MDF image, as MDF itself states it."""

import math
from typing import Any

import numpy as np

from chebmpi.data.image import Image
from chebmpi.io.exchange.record import time_step
from chebmpi.io.hdf5.reading import Hdf5
from chebmpi.io.mdf.acquisition import DRIVE, RECEIVER, SUB_PERIODS
from chebmpi.io.mdf.axes import PERIOD_COUNTS

#: How many frames of the scan make one of the image, as MPIReco.jl names it.
AVERAGES = "reconstruction/_parameters/nAverages"


def _positive(file: Hdf5, *names: str) -> float:
    """The positive number in the first of the datasets ``names``; 0 if it is absent or a placeholder such as text."""
    values = file.value(*names)
    is_number = values is not None and values.dtype.kind in "iuf" and 0 < values.flat[0] < math.inf
    return float(values.flat[0]) if is_number else 0.0


def stated_averages(file: Hdf5) -> int:
    """How many frames of the scan were averaged into each frame of the image; 1 if the file does not say."""
    return round(_positive(file, AVERAGES, "reconstruction/_parameters/numAverages")) or 1


def stated_step(file: Hdf5) -> float | None:
    """Seconds per frame: cycle × periods × averages of the scan × those of the image. None without a cycle."""
    counts = (PERIOD_COUNTS, ("acquisition/numAverages", DRIVE + "averages"), (SUB_PERIODS,))
    cycles = math.prod(_positive(file, *names) or 1 for names in counts)
    frame = _positive(file, "acquisition/framePeriod") or _positive(file, DRIVE + "cycle", DRIVE + "period") * cycles
    return frame * stated_averages(file) or None


def acquisition_of(image: Image) -> dict[str, Any]:
    """The datasets of ``image``'s scan, with the averages of a series.

    An image from another format has no scan. It gets what MDF requires, as one undriven cycle per frame.
    """
    datasets, cycle = image.metadata, time_step(image) or 1.0
    if any(name in datasets for name in (DRIVE + "cycle", DRIVE + "period")):
        return datasets | ({AVERAGES: image.settings.average} if image.settings and len(image.data) > 1 else {})
    return {
        "acquisition/numFrames": len(image.data),
        "acquisition/numPeriodsPerFrame": 1,
        "acquisition/numAverages": 1,
        DRIVE + "numChannels": 1,
        DRIVE + "divider": np.ones((1, 1), np.int64),
        DRIVE + "baseFrequency": 1 / cycle,
        DRIVE + "cycle": cycle,
        DRIVE + "strength": np.zeros((1, 1, 1)),
        DRIVE + "phase": np.zeros((1, 1, 1)),
        DRIVE + "waveform": np.array([["sine"]]),
        RECEIVER + "numChannels": 1,
        RECEIVER + "numSamplingPoints": 1,
        RECEIVER + "bandwidth": 0.5 / cycle,
    } | datasets
