"""What an image is besides its voxels, as JSON for the formats that have room for one text."""

import json
import math
import zlib
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Severity, warnings_among
from chebmpi.data.image import IS_SIMULATION, MOMENT_UNIT, Image
from chebmpi.data.provenance import Provenance
from chebmpi.data.tracer import AmountRange, Tracer
from chebmpi.data.units import UNITS, unit_factor
from chebmpi.io.toml.settings import settings_from_text, settings_to_text
from chebmpi.io.toml.text import check_version
from chebmpi.physics.grid import Grid

FORMAT_VERSION = 3
_KEY = "chebmpi"
#: Share of a voxel by which a grid may move in a file: far above single precision, and far below any resampling.
_ROUNDING = 0.01


@dataclass(frozen=True)
class StoredNotice:
    """A `Notice` as pydantic can check it."""

    code: str
    severity: Severity
    message: str
    remedy: dict[str, Any]

    def notice(self) -> Notice:
        """What was stored."""
        return Notice(self.code, self.severity, self.message, self.remedy)


@dataclass(frozen=True)
class Fingerprint:
    """The ``grid`` and the `checksum` of the values that a record describes.

    Other programs copy a record into files whose voxels they have changed. The grid is kept in numbers, since files
    round it.
    """

    grid: Grid
    checksum: int

    def matches(self, image: Image) -> bool:
        """Whether ``image``, as it lies in a file, is still the same."""
        own, other = self.grid, image.grid
        if own.shape != other.shape:
            return False
        moves = np.abs([own.extent - other.extent, np.subtract(own.centre, other.centre)])
        return bool((moves < _ROUNDING * np.array(own.spacing)).all()) and checksum(image.data) == self.checksum


def checksum(frames: Array, before: int = 0) -> int:
    """CRC-32 of ``frames`` (frames, z, y, x) in single precision, continued from that of the frames ``before``."""
    return zlib.crc32(np.ascontiguousarray(frames, "<f4").data, before)


def could_be_original(stored: Image, described: Image) -> bool:
    """For a record without a fingerprint: no amount and no reconstruction has only whole values, as a mask has."""
    is_real_valued = described.unit == MOMENT_UNIT or (described.settings and described.unit != "s")
    values = np.nan_to_num(stored.data)
    return not (is_real_valued and 0 < values.max() < 2**16 and (values == values.round()).all())


def without_record(stored: Image, described: Image) -> Image:
    """``stored`` for what it holds. What was doubtful in the image that it was made from stays so."""
    message = (
        "Another program has changed this file since it was exported, so its unit and settings are unknown and it "
        "gives no amount. Measure the original."
    )
    notes = (Notice("stale-record", "warning", message), *stored.notes, *warnings_among(described.warnings))
    return replace(stored, notes=tuple(dict.fromkeys(notes)))


def time_step(image: Image) -> float:
    """Seconds from one frame to the next. Frames that were left out make gaps, which only the record has."""
    return float(np.median(np.diff(image.frame_times()))) if len(image.data) > 1 else 0.0


def record_text(image: Image, unit: str, factor: float, values_checksum: int) -> str:
    """For a file that holds the values of ``image`` times ``factor``, in ``unit``.

    Its length does not depend on the checksum, which is known only once a series has been written.
    """
    record = {
        "format_version": FORMAT_VERSION,
        "unit": unit,
        "image_unit": image.unit,
        "factor": factor,
        "grid": asdict(image.grid),
        "checksum": f"{values_checksum:08x}",
        "scan": image.scan_name,
        "contrast": image.contrast,
        "simulated": image.is_simulated,
        "settings": image.settings and settings_to_text(image.settings),
        "lambda": image.lambda_,
        "rank": image.rank,
        "times": None if image.times is None else image.times.tolist(),
        "findings": image.findings,
        "warnings": [notice.as_dict() for notice in image.warnings],
        "tracer": image.tracer and asdict(image.tracer),
        "amount_range": image.amount_range and asdict(image.amount_range),
        "provenance": image.provenance and asdict(image.provenance),
    }
    return json.dumps({_KEY: record}, default=lambda number: number.tolist())


def is_record(text: str) -> bool:
    """Whether `record_text` wrote this."""
    return text.startswith(f'{{"{_KEY}"')


def _described(stored: Image, record: dict[str, Any], version: int) -> Image:
    if version == 1:  # It has only the messages.
        notes = tuple(record["notes"])
    else:
        notes = tuple(item.notice() for item in TypeAdapter(list[StoredNotice]).validate_python(record["warnings"]))
    return replace(
        stored,
        data=stored.data / np.float32(record["factor"]),
        unit=record["image_unit"],
        scan_name=record["scan"],
        contrast=record.get("contrast", ""),
        metadata={IS_SIMULATION: True} if record.get("simulated") else {},
        settings=record["settings"] and settings_from_text(record["settings"]),
        lambda_=record["lambda"],
        rank=record["rank"],
        times=np.array(record["times"]) if record["times"] else stored.times,
        findings=tuple(record["findings"]),
        notes=notes + stored.notes,
        tracer=TypeAdapter(Tracer | None).validate_python(record["tracer"]),
        amount_range=TypeAdapter(AmountRange | None).validate_python(record["amount_range"]),
        provenance=TypeAdapter(Provenance | None).validate_python(record.get("provenance")),  # Since version 3.
    )


def _fits_version_1(stored: Image, described: Image, record: dict[str, Any]) -> bool:
    """It has no fingerprint, but its times count the frames, and the factor to a concentration holds the voxel size."""
    factor = unit_factor(described, record["unit"]) if record["unit"] in UNITS else record["factor"]
    return (
        math.isclose(factor, record["factor"], rel_tol=1e-3)
        and len(record["times"] or stored.data) == len(stored.data)
        and could_be_original(stored, described)
    )


def with_record(stored: Image, text: str, path: object, has_own_layout: bool) -> Image:
    """``stored``, as read from ``path``, with all that its record says and in its own unit, unless that is stale.

    ``has_own_layout`` is whether the file's header is as this package writes it, which counts only in version 1.
    """
    try:
        record: dict[str, Any] = json.loads(text)[_KEY]
        version = check_version(record["format_version"], FORMAT_VERSION, f"{path}: the record")
        described = _described(stored, record, version)
        if version == 1:
            is_current = has_own_layout and _fits_version_1(stored, described, record)
        else:
            grid = TypeAdapter(Grid).validate_python(record["grid"])
            is_current = Fingerprint(grid, int(record["checksum"], 16)).matches(stored)
    except (ValueError, KeyError, TypeError) as error:
        raise ChebMPIError(f"{path}: the record of the image cannot be read ({error}).") from None
    return described if is_current else without_record(stored, described)
