"""How a scan will be imaged, from its header alone."""

from dataclasses import dataclass

import numpy as np

from chebmpi.checks.report import CheckReport
from chebmpi.data.scan import Scan
from chebmpi.forward_models.periods_fit import view_grid
from chebmpi.io.summary import describe_scan, imaging_obstacle, seen_geometry
from chebmpi.pipeline.choice import with_default_method
from chebmpi.settings import Settings
from chebmpi.signal.band import band_limits
from chebmpi.signal.chain import Setup


@dataclass(frozen=True)
class Outline:
    """The default ``method``, the default ``pixels`` (x, y, z) of the view or of one patch, and the ``band`` in Hz."""

    method: str
    pixels: tuple[int, ...]
    band: tuple[float, float]

    @classmethod
    def of(cls, scan: Scan, settings: Settings) -> "Outline":
        """The outline of a ``scan`` that can be imaged. The band is that of ``settings``, within the stored bins."""
        geometry, acquisition = seen_geometry(scan, settings), scan.acquisition
        sequence, periods = geometry.sequence, geometry.periods
        stored = np.array([scan.bins.min(), scan.bins.max()]) / acquisition.cycle
        low, high = np.clip(band_limits(geometry, acquisition.samples, settings), *stored).tolist()
        setup = Setup(sequence, geometry.channel_axes, (max(int(high * acquisition.cycle + 1e-6), 1),), periods)
        grid = view_grid(setup, "auto") if periods else sequence.grid(sequence.image_shape("auto"))
        method = with_default_method(scan, settings.replace(method=Settings().method)).method
        return cls(method, grid.shape[::-1], (low, high))


def scan_rows(scan: Scan, settings: Settings, report: CheckReport | None = None) -> dict[str, str]:
    """The lines of `describe_scan` and of the `Outline`, and the prediction error in any ``report`` of the checks."""
    rows = describe_scan(scan, settings)
    if not (scan.calibration or imaging_obstacle(scan, settings)):
        outline = Outline.of(scan, settings)
        pixels = " × ".join(str(count) for count in outline.pixels if count > 1)
        rows["Band"] = " to ".join(f"{limit / 1e3:.4g}" for limit in outline.band) + " kHz"
        rows["Defaults"] = f"method {outline.method}, {pixels} pixels"
    if report and report.prediction_error is not None:
        rows["Left-out periods"] = f"predicted with an error of {report.prediction_error:.0%}"
    return rows
