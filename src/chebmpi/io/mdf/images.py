"""Images in the /reconstruction group of MDF."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice
from chebmpi.data.image import ARBITRARY_UNIT, MOMENT_UNIT, Image
from chebmpi.data.tracer import AmountRange, Tracer
from chebmpi.io.exchange.record import StoredNotice
from chebmpi.io.files import PathLike
from chebmpi.io.frames import frame_blocks
from chebmpi.io.hdf5.reading import Hdf5, open_hdf5, write_datasets
from chebmpi.io.hdf5.writing import create_hdf5
from chebmpi.io.mdf.metadata import DESCRIPTIVE_GROUPS, complete, grid_datasets, read_grid, read_groups, require_mdf
from chebmpi.io.toml.settings import check_version, settings_from_text, settings_to_text

FORMAT_VERSION = 3
DATA = "reconstruction/data"
_AGAIN = "Reconstruct it again."
_RECORD = "reconstruction/_chebmpi/_"
_ACQUISITION_GROUPS = ("acquisition", "acquisition/drivefield", "acquisition/receiver")


def _record(image: Image) -> dict[str, Any]:
    record = {
        "formatVersion": FORMAT_VERSION,
        "unit": image.unit,
        "settings": image.settings and settings_to_text(image.settings),
        "scan": image.scan_name or None,
        "lambda": image.lambda_,
        "rank": image.rank,
        "times": image.times,
        "changes": image.changes or None,
        "findings": image.findings or None,
        "notes": image.notes or None,
        "warnings": json.dumps([notice.as_dict() for notice in image.warnings]),
        "tracer": image.tracer and json.dumps(asdict(image.tracer)),
        "amountRange": image.amount_range and json.dumps(asdict(image.amount_range)),
    }
    return {_RECORD + name: value for name, value in record.items()}


def save_mdf_image(image: Image, path: PathLike, overwrite: bool, inputs: Iterable[PathLike], scheduler: Any) -> None:
    """As MDF 2.1. A series is streamed."""
    count, voxels = len(image.data), math.prod(image.grid.shape)
    with create_hdf5(path, overwrite, inputs) as file:
        write_datasets(file, complete(image.metadata) | grid_datasets("reconstruction", image.grid) | _record(image))
        data = file.create_dataset(DATA, (count, voxels, 1), np.float32)
        for rows, frames, residuals in frame_blocks(image, "Saving", scheduler):
            data[rows] = frames.reshape(-1, voxels, 1)
            if residuals is not None:
                file.require_dataset(_RECORD + "residual", (count,), np.float32)[rows] = residuals
            file.check()
        if image.unit == MOMENT_UNIT and image.settings:
            write_datasets(file, {_RECORD + "ironPerUnit": 1 / image.settings.magnetisation_per_iron})


def _read_json(file: Hdf5, name: str, kind: Any) -> Any:
    try:
        return TypeAdapter(kind).validate_json(text) if (text := file.text(_RECORD + name)) else None
    except ValidationError as error:
        raise file.refusal(f"/{_RECORD}{name} cannot be read: {error.errors()[0]['msg']}.") from None


def _read_notes(file: Hdf5) -> tuple[str, ...]:
    """Before version 3 only the messages were stored."""
    if (stored := _read_json(file, "warnings", list[StoredNotice])) is not None:
        return tuple(item.notice() for item in stored)
    notes = file.value(_RECORD + "notes")
    return () if notes is None else tuple(map(str, notes.flat))


def _read_record(file: Hdf5) -> dict[str, Any]:
    if file.dataset(_RECORD + "formatVersion") is None:
        return {}
    check_version(int(file.number(_RECORD + "formatVersion")), FORMAT_VERSION, f"{file.path}: the image")
    text = file.text(_RECORD + "settings")
    try:
        settings = settings_from_text(text) if text else None
    except ChebMPIError as error:
        raise file.refusal(f"the stored settings cannot be read. {error}") from None
    changes = file.array(_RECORD + "changes")
    findings = file.value(_RECORD + "findings")
    return {
        "unit": file.text(_RECORD + "unit", default=ARBITRARY_UNIT),
        "settings": settings,
        "scan_name": file.text(_RECORD + "scan"),
        "residual": file.array(_RECORD + "residual"),
        "lambda_": file.number(_RECORD + "lambda", default=0) or None,
        "rank": int(file.number(_RECORD + "rank", default=0)) or None,
        "times": file.array(_RECORD + "times"),
        "changes": () if changes is None else tuple(changes.tolist()),
        "findings": () if findings is None else tuple(map(str, findings.flat)),
        "notes": _read_notes(file),
        "tracer": _read_json(file, "tracer", Tracer),
        "amount_range": _read_json(file, "amountRange", AmountRange),
    }


def _version_1_notes(file: Hdf5, fields: dict[str, Any]) -> tuple[str, ...]:
    """Version 1 knew neither the drive sign of Bruker scanners nor ADC counts. Its values are left as they are."""
    settings, notes = fields.get("settings"), []
    if not settings or file.number(_RECORD + "formatVersion") > 1 or settings.method == "sm-measured":
        return ()
    if "bruker" in file.text("scanner/manufacturer").lower() and not set("xy") <= set(settings.flip):
        notes.append(
            Notice(
                "old-image-turned",
                "do not trust",
                f"This image of a Bruker scan was made without its drive sign, so it is turned by 180°. {_AGAIN}",
            )
        )
    if fields["unit"] == MOMENT_UNIT and file.text("acquisition/receiver/unit").lower() == "a.u.":
        notes.append(
            Notice(
                "old-image-counts",
                "do not trust",
                "This image took ADC counts for volts, so its amount is wrong unless the chain was calibrated. "
                + _AGAIN,
            )
        )
    return tuple(notes)


def read_images(path: PathLike) -> list[Image]:
    """Every channel of a stored reconstruction."""
    with open_hdf5(path) as file:
        require_mdf(file)
        data = file.value(DATA)
        if data is None:
            raise file.refusal(f"the file holds no image (/{DATA}).")
        if data.ndim not in (2, 3) or data.dtype.kind not in "iufc":
            raise file.refusal(f"/{DATA} should hold numbers by frame, voxel and channel.")
        size = file.array("reconstruction/size")
        if data.ndim == 2 and size is not None and data.shape[1] != size.prod() == len(data):
            data = data.T  # A column-major writer has reversed the axes.
        layout = read_grid(file, "reconstruction", data.shape[1])
        if layout is None:
            raise file.refusal("the image states no regular grid (size and fieldOfView, or positions).")
        fields = _read_record(file)
        fields["notes"] = fields.get("notes", ()) + _version_1_notes(file, fields)
        for name in ("residual", "times"):
            if fields.get(name) is not None and fields[name].shape != (len(data),):
                fields[name] = None  # Another program has changed the frames.
        if np.iscomplexobj(data):
            data = np.abs(data)
            fields["notes"] += (Notice("complex-image", "note", "The stored image is complex; this is its magnitude."),)
        metadata = read_groups(file, DESCRIPTIVE_GROUPS + _ACQUISITION_GROUPS)
        channels = np.moveaxis(np.atleast_3d(data).astype(np.float32), 2, 0)
        inputs = (file.path.absolute(),)
        return [
            Image(values[:, layout[1]], layout[0], metadata=metadata, inputs=inputs, **fields) for values in channels
        ]
