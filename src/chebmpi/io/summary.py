"""A scan or an image in a few labelled lines."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError, printable
from chebmpi.common.notices import Notice, warnings_among
from chebmpi.common.runtime import report
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.data.scan import Scan
from chebmpi.data.units import IRON_UNIT, unit_factor
from chebmpi.io.exchange.record import time_step
from chebmpi.io.opening import find_scans, open_scan
from chebmpi.physics.grid import AXIS_NAMES, Grid
from chebmpi.settings import GeometrySettings
from chebmpi.signal.geometry import Geometry, as_raster, imaging_geometry
from chebmpi.signal.signs import describe_drive_sign


def _listed(values: Iterable[float], separator: str = ", ") -> str:
    return separator.join(f"{value:.6g}" for value in values)


def _describe_grid(grid: Grid) -> str:
    return (
        f"{_listed(grid.shape[::-1], ' × ')} over {_listed(grid.extent[::-1] * 1e3, ' × ')} mm, "
        f"centre ({_listed(np.array(grid.centre[::-1]) * 1e3)}) mm"
    )


def imaging_obstacle(scan: Scan, settings: GeometrySettings) -> str | None:
    """Why the header of ``scan`` rules out an image, if it does."""
    try:
        imaging_geometry(scan, settings)
    except ChebMPIError as error:
        return str(error).removeprefix(str(scan.refusal("")))
    return None if len(scan.frames()) else "the scan has only background frames."


def seen_geometry(scan: Scan, settings: GeometrySettings) -> Geometry:
    """The geometry as the default method sees it: a raster is one field of view, not many patches."""
    return as_raster(imaging_geometry(scan, settings), scan, settings)


def field_of_view(geometry: Geometry) -> Array:
    """The extent (x, y, z) in metres of all periods, or for a Lissajous scan of one patch; 0 off the image's axes."""
    if geometry.periods:
        return geometry.periods.view[1]
    sequence = geometry.sequence
    return sequence.per_axis(sequence.driven(sequence.grid(sequence.image_shape("auto")).extent[::-1]))


def tones_in_use(geometry: Geometry) -> list[tuple[str | None, float, float]]:
    """Axis, amplitude in tesla and frequency in Hz of each tone. A drive that turns with its line has no axis."""
    sequence, turns = geometry.sequence, geometry.periods is not None and geometry.periods.rotations is not None
    axes = [None if turns else AXIS_NAMES[axis] for axis in sequence.tone_axes]
    return [
        (axes[tone], sequence.amplitudes[tone], sequence.harmonics[tone] / sequence.cycle)
        for tone in sequence.axes[::-1]
    ]


def gradient_strength(geometry: Geometry) -> float:
    """The most that the field changes along any direction in any period, in T/m."""
    gradients = geometry.periods.gradients if geometry.periods else np.diag(geometry.sequence.gradient)[None]
    return float(np.linalg.norm(gradients, 2, axis=(1, 2)).max())


def offset_count(geometry: Geometry) -> int:
    """The most offset fields that any one gradient has."""
    return int(np.bincount(geometry.periods.gradient_groups).max()) if geometry.periods else len(geometry.offsets)


def _view(geometry: Geometry) -> str:
    extent = field_of_view(geometry)[sorted(geometry.image_axes)]
    patches = f", {len(geometry.offsets)} patches" if len(geometry.offsets) > 1 and not geometry.periods else ""
    return f"{len(extent)}D, field of view {_listed((extent * 1e3).round(1), ' × ')} mm{patches}"


def _kind(geometry: Geometry) -> str:
    """The kind of sequence in words, with its numbers of angles and offsets if it is no Lissajous scan."""
    parts = [geometry.kind]
    if periods := geometry.periods:
        first, last = np.degrees([periods.angles.min(), periods.angles.max()])
        parts += [f"{periods.angle_count} angles from {first:.4g}° to {last:.4g}°"] if periods.angle_count > 1 else []
        parts += [f"{count} offsets"] if (count := offset_count(geometry)) > 1 else []
    return ", ".join(parts)


def _field_rows(geometry: Geometry) -> dict[str, str]:
    """The lines "Drive" and "Gradient" for a field-free line or a raster, whose plain lists would say little."""
    tones = (
        f"{amplitude * 1e3:.4g} mT at {frequency / 1e3:.4g} kHz "
        + (f"along {axis}" if axis else "turning with the line")
        for axis, amplitude, frequency in tones_in_use(geometry)
    )
    rows = {"Drive": ", ".join(tones)}
    if geometry.periods and geometry.periods.is_turned:
        where = "across the line" if geometry.periods.is_line else "at its strongest"
        rows["Gradient"] = f"{gradient_strength(geometry):.4g} T/m {where}"
    return rows


def describe_scan(scan: Scan, settings: GeometrySettings | None = None) -> dict[str, str]:
    """What ``chebmpi info`` prints for a scan, by label."""
    acquisition, metadata = scan.acquisition, scan.metadata
    dividers = acquisition.dividers.ravel()
    transfer = "none" if scan.transfer_function is None else "stored"
    rows = {
        "Format": scan.format + (", system matrix" if scan.calibration else ""),
        "Experiment": f"{metadata.get('experiment/name', 'n.a.')}" + (" (simulated)" if scan.is_simulated else ""),
        "Scanner": f"{metadata.get('scanner/name', 'n.a.')}, topology {acquisition.topology}",
        "Drive": f"{_listed(acquisition.strength[0].ravel() * 1e3)} mT at "
        f"{_listed((acquisition.base_frequency / 1e3 / dividers[dividers > 0]).round(2))} kHz",
        "Gradient": "not stated"
        if acquisition.gradient is None
        else f"{_listed(acquisition.gradient[0, 0].diagonal())} T/m",
        "Frames": f"{len(scan.frames())} with tracer, {scan.is_background.sum()} background"
        + (" (removed)" if scan.background_corrected else "")
        + (f", {acquisition.periods} periods each" if acquisition.periods > 1 else ""),
        "Receiver": f"{acquisition.channels} × {acquisition.samples} samples in {acquisition.cycle * 1e3:.6g} ms",
        "Transfer function": "already applied" if scan.transfer_corrected else transfer,
    }
    if scan.calibration and scan.calibration.grid:
        rows["System matrix grid"] = _describe_grid(scan.calibration.grid)
    settings = settings or GeometrySettings()
    if drive_sign := describe_drive_sign(scan, settings):
        rows["Drive sign"] = drive_sign
    if obstacle := imaging_obstacle(scan, settings):
        rows["Imaging"] = f"not possible: {obstacle}"
    else:
        geometry = seen_geometry(scan, settings)
        rows |= _field_rows(geometry) if geometry.periods else {}
        rows |= {"Sequence": _kind(geometry), "Imaging": _view(geometry)}
    return {label: printable(value) for label, value in rows.items()}


def _in_brief(path: Path) -> dict[str, str]:
    try:
        scan = open_scan(path)
    except (ChebMPIError, OSError) as error:
        return {"Name": "", "Date": "", "Sequence": str(error).removeprefix(f"{path}: ")}
    strengths = np.abs(scan.acquisition.strength[0]).max(axis=-1) * 1e3
    if obstacle := imaging_obstacle(scan, GeometrySettings()):
        imaging = f"not possible: {obstacle}"
    else:
        geometry = seen_geometry(scan, GeometrySettings())
        imaging = f"{geometry.kind}, {_view(geometry)}" if geometry.periods else _view(geometry)
        if geometry.periods:
            strengths = np.array([amplitude for _, amplitude, _ in tones_in_use(geometry)]) * 1e3
    frames = f"{(count := len(scan.frames()))} {'position' if scan.calibration else 'frame'}{'s' * (count != 1)}"
    started = scan.metadata.get("acquisition/startTime") or scan.metadata.get("study/time") or scan.written
    drive = _listed(strengths[strengths > 0].round(1), "/")
    return {
        "Name": str(scan.metadata.get("experiment/name", "")),
        "Date": str(started)[:16].replace("T", " "),
        "Sequence": f"{drive} mT, {frames}, {imaging}",
    }


def list_scans(folder: Path) -> dict[Path, dict[str, str]]:
    """File, name, date and sequence of each scan in ``folder``, from the headers alone."""
    paths, listed = find_scans(folder), {}
    for step, path in enumerate(paths):
        report("Listing", step, len(paths))
        row = {"File": path.relative_to(folder).as_posix()} | _in_brief(path)
        listed[path] = {label: printable(text) for label, text in row.items()}
    return listed


def rounded(value: float) -> str:
    """``value`` as text with three significant digits, and no exponent below a million."""
    return f"{float(f'{value:.3g}'):g}"


def warning_summary(notices: Iterable[Notice]) -> str:
    """The warnings for a table cell, as "clipping (do not trust); noisy (warning)". Uncoded ones give their text."""
    named = (
        f"{notice if notice.code == 'uncoded' else notice.code} ({notice.severity})"
        for notice in warnings_among(notices)
    )
    return printable("; ".join(dict.fromkeys(named)))


def amount_caveat(grid: Grid) -> str:
    """What an amount on ``grid`` includes beyond it: a scan sees tracer along the axes that it does not resolve."""
    resolved = sum(size > 1 for size in grid.shape)
    return "" if resolved == 3 else f"including tracer out of the {'plane' if resolved == 2 else 'line'}"


def describe_image(image: Image) -> dict[str, str]:
    """What ``chebmpi info`` prints for an image, by label. A lazy series is not computed for it."""
    rows = {"Image": f"{len(image.data)} × ({_describe_grid(image.grid)})", "Unit": image.unit}
    rows |= {"Contrast": image.contrast} if image.contrast else {}
    rows |= {"Time step": f"{time_step(image):.6g} s"} if image.times is not None and len(image.data) > 1 else {}
    if image.settings:
        details: list[str] = [image.settings.method]
        details += [f"rank {image.rank}"] if image.rank else []
        details += [f"λ = {image.lambda_:.3g}"] if image.lambda_ else []
        rows["Method"] = ", ".join(details)
    rows |= {"Tracer": str(image.tracer)} if image.tracer else {}
    rows |= {f"Receive chain {text[:1]}": text[3:] for text in image.findings}
    if not image.is_lazy:
        if image.residual is not None:
            rows["Residual"] = f"{np.mean(image.residual):.3g}"
        if image.unit == MOMENT_UNIT:
            moment = float(image.data.sum()) / len(image.data)
            iron = moment * unit_factor(image, IRON_UNIT)
            rows["Amount"] = f"{iron:.4g} µg of iron ({moment:.3g} A m²)"
            rows["Amount"] += f", {caveat}" if (caveat := amount_caveat(image.grid)) else ""
            limits = image.iron_range()
            low, high = (rounded(iron * factor) for factor in (limits.low, limits.high))
            rows["Range"] = f"{low} to {high} µg (90 % interval), based on {limits.rests_on}"
    return {label: printable(value) for label, value in rows.items()}
