"""What the checks found, for people."""

from dataclasses import dataclass

from chebmpi.common.arrays import Array
from chebmpi.common.notices import Notices


@dataclass(frozen=True, eq=False)
class CheckReport:
    """The result of the scan checks: their warnings as ``notes``, and arrays with one entry per stored frame.

    ``levels`` is the RMS of the tracer's bins without background, in the unit of the spectrum. A frame is ``left_out``
    if it is in no image and in no background. Where many periods see one image, as those of a line or a raster do, a
    fifth of them are predicted from the others, and ``prediction_error`` is the share of their signal that this misses.
    It is None for other scans.
    """

    notes: Notices
    levels: Array
    is_background: Array
    left_out: Array
    prediction_error: float | None = None

    @property
    def warnings(self) -> Notices:
        """The same notices as ``notes``, under the name that an image has for them."""
        return self.notes
