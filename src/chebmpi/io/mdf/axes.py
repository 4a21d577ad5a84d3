"""Which axis of the stored data is which, in files whose writer dropped axes of length 1 or reversed them all.

Axes are named by the letters of `Hdf5Source`.
"""

from itertools import combinations

from chebmpi.io.hdf5.reading import Hdf5
from chebmpi.io.mdf.acquisition import RECEIVER

PERIOD_COUNTS = ("acquisition/numPeriodsPerFrame", "acquisition/numPeriods", "acquisition/numPatches")


def _stated_sizes(file: Hdf5, is_spectrum: bool) -> dict[str, int]:
    """The length of each axis that the header states."""

    def count(*names: str) -> int:
        dataset = file.dataset(*names)
        return int(file.number(*names)) if dataset is not None and dataset.dtype.kind in "iuf" else 0

    width = count(RECEIVER + "numSamplingPoints")
    if is_spectrum and file.flag("measurement/isFrequencySelection"):
        width = getattr(file.dataset("measurement/frequencySelection"), "size", 0)
    elif is_spectrum and width:
        width = width // 2 + 1
    sizes = {"n": count("acquisition/numFrames"), "j": count(*PERIOD_COUNTS), "c": count(RECEIVER + "numChannels")}
    return {axis: size for axis, size in (sizes | {"k": width}).items() if size > 0}


def _fits(axes: str, shape: tuple[int, ...], stated: dict[str, int]) -> bool:
    sizes = dict(zip(axes, shape, strict=True))
    return sizes.get("r", 2) == 2 and all(sizes.get(axis, 1) == size for axis, size in stated.items())


def stored_axes(file: Hdf5, name: str, full: str, is_spectrum: bool) -> tuple[str, bool]:
    """The axes of the dataset ``name``, for which MDF prescribes ``full``, and whether they are in reverse order."""
    shape = file.dataset(name).shape
    usual = next((a for a in (full, full.replace("j", "")) if len(a) == len(shape) and _fits(a, shape, {})), None)
    subsets = ("".join(axes) for axes in combinations(full, len(shape)) if set(full) - set(axes) <= set("njc"))
    candidates = [(axes[::step], step < 0) for axes in subsets for step in (1, -1)]
    stated = _stated_sizes(file, is_spectrum)
    # The count of frames is the one that is most often stale, so it only decides between otherwise equal readings.
    for known in (stated, {axis: size for axis, size in stated.items() if axis != "n"}):
        if usual and _fits(usual, shape, known):
            return usual, False
        readings: dict[str, tuple[str, bool]] = {}
        for axes, is_reversed in candidates:
            if _fits(axes, shape, known):
                meaning = "".join(axis for axis, size in zip(axes, shape, strict=True) if size > 1)
                readings.setdefault(meaning, (axes, is_reversed))
        if len(readings) == 1 and "k" in known:
            return readings.popitem()[1]
    if usual:
        return usual, False
    raise file.refusal(
        f"/{name} has the shape {shape}, not {'complex spectra' if is_spectrum else 'samples'} by frame, period and "
        "channel. If a column-major program such as MATLAB reversed or dropped axes, numFrames, numPeriodsPerFrame, "
        "numChannels and numSamplingPoints do not tell how. Store all four axes in the order of MDF."
    )


def header_is_reversed(file: Hdf5, channels: int) -> bool | None:
    """Whether the arrays of /acquisition have their axes in reverse order; None if no shape tells."""
    endings = {
        "acquisition/gradient": (3, 3),
        RECEIVER + "dataConversionFactor": (channels, 2),
        "acquisition/offsetField": (3,),
    }
    for name, ending in endings.items():
        shape = getattr(file.dataset(name), "shape", ())
        forward, backward = (order[-len(ending) :] == ending for order in (shape, shape[::-1]))
        if forward != backward:
            return backward
    transfer = file.dataset(RECEIVER + "transferFunction")
    if transfer is None or transfer.ndim != 2 or transfer.shape.count(channels) != 1:
        return None
    return bool(transfer.shape[1] == channels)
