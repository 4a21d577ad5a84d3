"""The parts of what ``--json`` prints. A key ends in its unit, vectors are (x, y, z), and what is unknown is None."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.cli.console import Document
from chebmpi.common.notices import Notice, worst_first
from chebmpi.data.image import Image
from chebmpi.data.scan import CalibrationGrid, Scan
from chebmpi.data.tracer import Tracer
from chebmpi.data.units import IRON_UNIT, unit_factor, why_no_amount
from chebmpi.io.exchange.record import time_step
from chebmpi.io.summary import (
    amount_caveat,
    field_of_view,
    gradient_strength,
    imaging_obstacle,
    offset_count,
    seen_geometry,
    tones_in_use,
)
from chebmpi.physics.grid import Grid
from chebmpi.pipeline.outline import Outline
from chebmpi.settings import Settings, is_hidden, public_key


def file_document(path: Path, warnings: Iterable[Notice] = (), error: str | None = None, **parts: Any) -> Document:
    """What every file has, around its ``parts``."""
    return {"path": path, **parts, "warnings": [notice.as_dict() for notice in worst_first(warnings)], "error": error}


def _grid(grid: Grid) -> Document:
    return {
        "size": grid.shape[::-1],
        "spacing_mm": np.array(grid.spacing[::-1]) * 1e3,
        "extent_mm": grid.extent[::-1] * 1e3,
        "centre_mm": np.array(grid.centre[::-1]) * 1e3,
    }


def _calibration(calibration: CalibrationGrid) -> Document:
    iron = calibration.sample_iron
    return {
        "grid": _grid(calibration.grid) if calibration.grid else None,
        "sample_iron_ug": None if iron is None else iron * 1e9,
        "sample_moment_am2": calibration.sample_moment,
        "sample_size_mm": [edge * 1e3 for edge in calibration.sample_size] or None,
    }


def _imaging(scan: Scan, settings: Settings) -> Document:
    geometry = seen_geometry(scan, settings)
    return {
        "dimensions": len(geometry.image_axes),
        "field_of_view_mm": [extent * 1e3 or None for extent in field_of_view(geometry)],
        "patches": len(geometry.offsets),
    }


def _sequence(scan: Scan, settings: Settings) -> Document:
    geometry, outline = seen_geometry(scan, settings), Outline.of(scan, settings)
    periods = geometry.periods
    return {
        "kind": geometry.kind,
        "tones": [
            {"axis": axis, "amplitude_mt": amplitude * 1e3, "frequency_khz": frequency / 1e3}
            for axis, amplitude, frequency in tones_in_use(geometry)
        ],
        "gradient_strength_t_per_m": gradient_strength(geometry),
        "angles_deg": np.degrees(np.unique(periods.angles)) if periods and periods.angle_count > 1 else None,
        "offsets": offset_count(geometry),
        "band_khz": np.divide(outline.band, 1e3),
        "default_grid": outline.pixels,
        "default_method": outline.method,
    }


def scan_document(
    scan: Scan, settings: Settings, checked: bool = False, prediction_error: float | None = None
) -> Document:
    """The header of a scan or a calibration, whether its data were ``checked``, and that figure of `CheckReport`."""
    acquisition, obstacle = scan.acquisition, imaging_obstacle(scan, settings)
    dividers = acquisition.dividers.ravel()
    stored = "none" if scan.transfer_function is None else "stored"
    return {
        "format": scan.format,
        "experiment": scan.metadata.get("experiment/name"),
        "scanner": scan.metadata.get("scanner/name"),
        "started": scan.metadata.get("acquisition/startTime"),
        "simulated": scan.is_simulated,
        "topology": acquisition.topology,
        "drive_amplitudes_mt": acquisition.strength[0].ravel() * 1e3,
        "drive_frequencies_khz": [acquisition.base_frequency / 1e3 / part if part > 0 else None for part in dividers],
        "gradient_t_per_m": None if acquisition.gradient is None else acquisition.gradient[0, 0].diagonal(),
        "frames": len(scan.frames()),
        "background_frames": scan.is_background.sum(),
        "background_removed": scan.background_corrected,
        "periods": acquisition.periods,
        "channels": acquisition.channels,
        "samples": acquisition.samples,
        "cycle_ms": acquisition.cycle * 1e3,
        "transfer_function": "applied" if scan.transfer_corrected else stored,
        "calibration": _calibration(scan.calibration) if scan.calibration else None,
        "imaging": None if obstacle else _imaging(scan, settings),
        "sequence": None if obstacle else _sequence(scan, settings),
        "imaging_obstacle": obstacle,
        "checked": checked,
        "prediction_error": prediction_error,
    }


def _tracer(tracer: Tracer) -> Document:
    return {
        "core_diameter_nm": tracer.core_diameter_nm,
        "anisotropy_j_per_m3": tracer.anisotropy,
        "size_spread": tracer.size_spread,
        "estimated": tracer.is_estimated,
        "remark": tracer.remark,
    }


def _amount(image: Image) -> Document:
    """In the whole view, as the mean over the frames."""
    moment, limits = float(image.data.sum()) / len(image.data), image.iron_range()
    iron = moment * unit_factor(image, IRON_UNIT)
    return {
        "moment_am2": moment,
        "iron_ug": iron,
        "iron_low_ug": iron * limits.low,
        "iron_high_ug": iron * limits.high,
        "basis": limits.basis,
        "caveat": amount_caveat(image.grid) or None,
    }


def _settings(settings: Settings) -> Document:
    values = settings.model_dump()
    return {public_key(name): value for name, value in values.items() if not is_hidden(Settings.model_fields[name])}


def image_document(image: Image) -> Document:
    """An image with its amount. A lazy series is not computed again for its residual and amount."""
    no_amount = why_no_amount(image) or ("The amounts of a series are in its file." if image.is_lazy else None)
    return {
        "contrast": image.contrast or None,
        "simulated": image.is_simulated,
        "frames": len(image.data),
        "time_step_s": time_step(image) if image.times is not None and len(image.data) > 1 else None,
        "grid": _grid(image.grid),
        "unit": image.unit,
        "method": image.settings.method if image.settings else None,
        "rank": image.rank,
        "lambda": image.lambda_,
        "residual": None if image.is_lazy or image.residual is None else np.mean(image.residual),
        "amount": None if no_amount else _amount(image),
        "why_no_amount": no_amount,
        "tracer": _tracer(image.tracer) if image.tracer else None,
        "receive_chain": list(map(str, image.findings)),
        "settings": _settings(image.settings) if image.settings else None,
    }
