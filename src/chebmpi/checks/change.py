"""Whether the one image of all frames hides that the tracer comes, goes or moves."""

import numpy as np

from chebmpi.checks.bands import energy
from chebmpi.checks.strength import tracer_bins
from chebmpi.common.arrays import Array, batches
from chebmpi.common.notices import Notice, Notices
from chebmpi.common.runtime import CHUNK_BYTES
from chebmpi.signal.spectrum import Spectrum

#: Frames that are read, besides the strongest and the weakest. More would find a shorter movement, and take longer.
_SAMPLED_FRAMES = 12
#: A frame differs from the mean if by this share of the strongest frame, and by this many times the noise's energy.
#: A lower share would also report a tracer that settles a little.
_DIFFERENT, _ABOVE_NOISE = 0.25, 4


def change_notes(band: Spectrum, levels: Array) -> Notices:
    """Return a note if the frames that ``band`` averages differ. ``levels`` is the signal level of each."""
    if len(levels) < 2:
        return ()
    spread = np.linspace(0, len(levels) - 1, _SAMPLED_FRAMES, dtype=int)
    frames = band.frames[np.unique([*spread, levels.argmin(), levels.argmax()])]
    chosen = tracer_bins(band)[0]
    mean, strongest, largest_change = band.values[..., chosen], 0.0, 0.0
    for batch in batches(len(frames), CHUNK_BYTES / band.values.nbytes):
        spectra = band.of_frames(frames[batch])[..., chosen].astype(complex)
        changes = np.abs(spectra - mean).reshape(len(spectra), -1) ** 2
        # Tracer fills few bins, so the median one shows the noise.
        noise = np.median(changes, axis=1) / np.log(2) * mean.size
        beyond_noise = np.where(changes.sum(axis=1) > _ABOVE_NOISE * noise, changes.sum(axis=1) - noise, 0)
        largest_change = max(largest_change, beyond_noise.max())
        strongest = max(strongest, energy(spectra).sum(axis=1).max())
    if largest_change <= _DIFFERENT**2 * strongest:
        return ()
    message = (
        f"The scan changes over time, and this one image is the mean of its {len(levels)} frames. For an image of "
        "each, set frames to all."
    )
    return (Notice("changes-over-time", "note", message, {"frames": "all"}),)
