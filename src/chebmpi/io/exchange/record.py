"""What an image is besides its voxels, as JSON for the formats that have room for one text."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Severity
from chebmpi.data.image import Image
from chebmpi.data.tracer import AmountRange, Tracer
from chebmpi.io.toml.settings import check_version, settings_from_text, settings_to_text

FORMAT_VERSION = 2
_KEY = "chebmpi"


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


def _notes(record: dict[str, Any]) -> tuple[str, ...]:
    """Version 1 stored only the messages."""
    if record["format_version"] == 1:
        return tuple(record["notes"])
    return tuple(item.notice() for item in TypeAdapter(list[StoredNotice]).validate_python(record["warnings"]))


def time_step(image: Image) -> float:
    """Seconds from one frame to the next. Frames that were left out make gaps, which only the record has."""
    return float(np.median(np.diff(image.frame_times()))) if len(image.data) > 1 else 0.0


def record_text(image: Image, unit: str, factor: float) -> str:
    """For a file that holds the values of ``image`` times ``factor``, in ``unit``."""
    record = {
        "format_version": FORMAT_VERSION,
        "unit": unit,
        "image_unit": image.unit,
        "factor": factor,
        "scan": image.scan_name,
        "settings": image.settings and settings_to_text(image.settings),
        "lambda": image.lambda_,
        "rank": image.rank,
        "times": None if image.times is None else image.times.tolist(),
        "findings": image.findings,
        "warnings": [notice.as_dict() for notice in image.warnings],
        "tracer": image.tracer and asdict(image.tracer),
        "amount_range": image.amount_range and asdict(image.amount_range),
    }
    return json.dumps({_KEY: record})


def is_record(text: str) -> bool:
    """Whether `record_text` wrote this."""
    return text.startswith(f'{{"{_KEY}"')


def with_record(image: Image, text: str, path: object) -> Image:
    """``image``, as read from the file at ``path``, with all that its record says and in its own unit."""
    try:
        record: dict[str, Any] = json.loads(text)[_KEY]
        check_version(record["format_version"], FORMAT_VERSION, f"{path}: the record")
        times = record["times"]
        return replace(
            image,
            data=image.data / np.float32(record["factor"]),
            unit=record["image_unit"],
            scan_name=record["scan"],
            settings=record["settings"] and settings_from_text(record["settings"]),
            lambda_=record["lambda"],
            rank=record["rank"],
            times=np.array(times) if times and len(times) == len(image.data) else image.times,
            findings=tuple(record["findings"]),
            notes=_notes(record),
            tracer=TypeAdapter(Tracer | None).validate_python(record["tracer"]),
            amount_range=TypeAdapter(AmountRange | None).validate_python(record["amount_range"]),
        )
    except (ValueError, KeyError, TypeError) as error:
        raise ChebMPIError(f"{path}: the record of the image cannot be read ({error}).") from None
