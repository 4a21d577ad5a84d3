"""Scans of one sample at several positions, gathered into a calibration with scattered positions."""

import math
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.common.runtime import report, require_memory
from chebmpi.data.scan import CalibrationGrid, MemorySource, Scan
from chebmpi.io.mdf.metadata import iron_mass
from chebmpi.io.points.table import Row, is_place_table, read_place_table
from chebmpi.physics.grid import AXIS_NAMES
from chebmpi.settings import GeometrySettings
from chebmpi.signal.frames import FrameReader
from chebmpi.signal.geometry import Geometry, imaging_geometry, sequence_difference

#: A table in one of these is read as Latin-1. The files in its folder show which it was.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949")


def place_table_in(folder: Path) -> Path | None:
    """The one table of positions in ``folder``, if it has any."""
    tables = [path for path in sorted(folder.iterdir()) if path.name[0] not in ".~" and is_place_table(path)]
    if len(tables) > 1:
        raise ChebMPIError(f"{folder}: both {tables[0].name} and {tables[1].name} list positions; name one of them.")
    return tables[0] if tables else None


def _scan_path(table: Path, row: Row) -> Path:
    """The scan that ``row`` names, with or without its suffix, in any letter case, or as a spreadsheet's number."""
    named = table.parent / row.file.replace("\\", "/")
    if named.exists():
        return named

    def key(name: str) -> str:
        name = unicodedata.normalize("NFKC", name).casefold().removesuffix(".mdf")
        return number[1] if (number := re.fullmatch(r"0*(\d+)([.,]0*)?", name)) else name

    folder = named.parent if named.parent.is_dir() else table.parent
    readings = {named.name}
    for code_page in _CODE_PAGES:
        with suppress(UnicodeError):
            readings.add(named.name.encode("latin-1").decode(code_page))
    matches = [path for path in folder.iterdir() if key(path.name) in map(key, readings)]
    if len(matches) != 1:
        raise ChebMPIError(f"{table}: line {row.line} names the scan {row.file!r}, which is not in {folder}.")
    return matches[0]


def scans_in_table(table: Path) -> list[Path]:
    """The scans that a table of positions lists."""
    return [_scan_path(table, row) for row in read_place_table(table)[0]]


def _geometry(scan: Scan) -> Geometry:
    """With all channels. The gradient may be one that the settings supply later."""
    lacks_gradient = scan.acquisition.gradient is None
    geometry = imaging_geometry(scan, GeometrySettings(gradient=(1, 1, 1) if lacks_gradient else None))
    if scan.calibration or len(geometry.offsets) > 1 or not len(scan.acquired):
        raise scan.refusal("each position needs a plain scan of a single patch.")
    return replace(geometry, channels=tuple(range(scan.acquisition.channels)))


def _require_alike(scan: Scan, first: Scan) -> None:
    ours, theirs = _geometry(scan), _geometry(first)
    others = {
        "another offset field": not np.allclose(ours.offsets, theirs.offsets, atol=5e-5),
        "other receive channels": (ours.channels, ours.channel_axes) != (theirs.channels, theirs.channel_axes),
        "other frequency bins": not np.array_equal(scan.bins, first.bins),
        "another unit": (scan.in_volts, scan.transfer_corrected) != (first.in_volts, first.transfer_corrected),
    }
    difference = sequence_difference(ours.sequence, theirs.sequence) or ", ".join(filter(others.get, others))
    if difference:
        raise scan.refusal(f"this scan does not match {first.name}: {difference}.")


def _mean_and_noise(scan: Scan, frames: Array) -> tuple[Array, Array | None]:
    """The mean spectrum (1, channels, bins), and from two or more ``frames`` one draw of the noise that it has."""
    reader = FrameReader(scan, _geometry(scan), scan.bins)
    if len(frames) < 2:
        return reader.mean(frames), None
    even, odd = frames[::2], frames[1::2]
    first, second, share = reader.mean(even), reader.mean(odd), len(even) / len(frames)
    return share * first + (1 - share) * second, (first - second) * math.sqrt(share * (1 - share))


def _without_background(scan: Scan, empty: tuple[Array, Array | None] | None) -> tuple[Array, Array | None]:
    """`_mean_and_noise` less the scan's own background or else ``empty``."""
    if not len(scan.frames()):
        raise scan.refusal("the scan has only background frames, but its row gives a position.")
    mean, noise = _mean_and_noise(scan, scan.frames())
    own = scan.frames(background=True)
    background = None if scan.background_corrected else _mean_and_noise(scan, own) if len(own) else empty
    if background is None:
        return mean, noise
    noises = [item for item in (noise, background[1]) if item is not None]
    return mean - background[0], np.sum(noises, axis=0) if noises else None


def _one_value(values: list[float | None], what: str, table: Path) -> float | None:
    given = [value for value in values if value is not None]
    if given and not 0 < min(given) >= 0.99 * max(given):
        raise ChebMPIError(f"{table}: all positions need the same sample, with one positive {what}.")
    return given[0] if given else None


def _layout(table: Path, rows: list[Row], first: Scan) -> CalibrationGrid:
    geometry, positions = _geometry(first), np.array([row.position for row in rows])
    if lacking := [AXIS_NAMES[axis] for axis in geometry.sequence.axes if np.isnan(positions[0, axis])]:
        raise ChebMPIError(f"{table}: the scans drive {lacking[0]}, so the table needs a column {lacking[0]}_mm.")
    size = _one_value([row.size for row in rows], "size", table)
    stated_iron = iron_mass(first.metadata.get("tracer/concentration", 0), first.metadata.get("tracer/volume", 0))
    return CalibrationGrid(
        None,
        None,
        sample_iron=_one_value([row.iron for row in rows], "amount of iron", table) or stated_iron,
        sample_size=(size,) * 3 if size else (),
        scattered=np.where(np.isnan(positions), geometry.centres[0], positions),
        labels=tuple(row.file for row in rows),
    )


def _notes(placed: list[Scan], empties: list[Scan]) -> Notices:
    notes = [note.about(scan.name) for scan in (*placed, *empties) for note in scan.notes]
    for scan in empties:
        notes.append(
            Notice(
                "empty-place", "note", f"{scan.name} has no position, so it was taken for the background measurement."
            )
        )
    bare = [scan for scan in placed if not (empties or scan.background_corrected or scan.is_background.any())]
    if bare:
        message = (
            f"{len(bare)} of the scans, such as {bare[0].name}, have no background frames, so their background counts "
            "as signal. Add a row for a background measurement, with no position."
        )
        notes.append(Notice("places-without-background", "warning", message))
    return tuple(notes)


def read_points(table: Path, open_scan: Callable[[Path], Scan]) -> Scan:
    """One frame for each position in ``table``: the mean of its scan, without background.

    The frames that are marked as empty hold only noise, as large as that of those means.
    """
    rows, table_notes = read_place_table(table)
    paths = [_scan_path(table, row) for row in rows]
    if twice := next((row for index, row in enumerate(rows) if paths[index] in paths[:index]), None):
        raise ChebMPIError(f"{table}: line {twice.line} names {twice.file!r} a second time.")
    scans = list(map(open_scan, paths))
    placed = [scan for scan, row in zip(scans, rows, strict=True) if row.position]
    empties = [scan for scan, row in zip(scans, rows, strict=True) if not row.position]
    if not placed:
        raise ChebMPIError(f"{table}: no row gives a position.")
    if len(empties) > 1:
        raise ChebMPIError(
            f"{table}: {empties[0].name} and {empties[1].name} both lack a position. Only a background scan may."
        )
    first = placed[0]
    for scan in scans:
        _require_alike(scan, first)
    require_memory(64.0 * len(placed) * first.acquisition.channels * len(first.bins), f"The scans of {table}")
    empty = _mean_and_noise(empties[0], np.argsort(empties[0].acquired)) if empties else None
    means, noises = [], []
    for step, scan in enumerate(placed):
        report("Reading the positions", step, len(placed))
        mean, noise = _without_background(scan, empty)
        means.append(mean)
        noises += [] if noise is None else [noise]
    data = (np.array([*means, *noises]) * first.acquisition.samples).astype(np.complex64)
    return replace(
        first,
        path=table,
        stamp=(),
        format=f"{first.format}, a scan for each position",
        acquisition=replace(first.acquisition, periods=1, offset=first.acquisition.offset[:1]),
        source=MemorySource(data),
        is_background=np.arange(len(data)) >= len(means),
        acquired=np.arange(len(data)),
        gain=np.ones_like(first.gain),
        stored_bins=first.bins,
        background_corrected=True,
        calibration=_layout(table, [row for row in rows if row.position], first),
        notes=table_notes + _notes(placed, empties),
    )
