"""A background that moves while the scan runs, and so differs from the one that is subtracted."""

from dataclasses import dataclass

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notices
from chebmpi.signal.background import Background


@dataclass(frozen=True, eq=False)
class Drift:
    """What is known of a drifting background, in the unit of the spectrum.

    ``reach`` (channels, bins) is how far the background of a mean may still be off, and counts as noise. A single image
    may be off by ``frame_reach`` besides. ``course`` is the part whose time course is known, and is subtracted.

    ``patterns`` (n, channels, bins) are the ways in which the empty frames moved. They are fitted to each spectrum U
    and subtracted, with the amounts Re Σ ``estimators``·U.
    """

    reach: Array
    patterns: Array
    estimators: Array
    frame_reach: Array | float = 0.0
    course: Background | None = None
    notes: Notices = ()

    def removed(self, spectra: Array) -> Array:
        """Return ``spectra`` (..., channels, bins) less the fitted patterns."""
        if not len(self.patterns):
            return spectra
        amounts = np.tensordot(spectra, self.estimators.astype(spectra.dtype), ((-2, -1), (1, 2))).real
        return spectra - np.tensordot(amounts, self.patterns.astype(spectra.dtype), 1)
