"""Images in the /reconstruction group of MDF."""

import functools
import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from chebmpi.common.arrays import Array
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice
from chebmpi.data.evidence import Evidence, record_type
from chebmpi.data.image import ARBITRARY_UNIT, MOMENT_UNIT, Image
from chebmpi.data.provenance import Provenance
from chebmpi.data.tracer import AmountRange, Tracer
from chebmpi.io.exchange.record import Fingerprint, StoredNotice, checksum, could_be_original, without_record
from chebmpi.io.files import PathLike
from chebmpi.io.frames import examined_blocks
from chebmpi.io.hdf5.reading import Hdf5, open_hdf5, write_datasets
from chebmpi.io.hdf5.writing import create_hdf5
from chebmpi.io.mdf.metadata import DESCRIPTIVE_GROUPS, complete, grid_datasets, read_grid, read_groups, require_mdf
from chebmpi.io.mdf.timing import AVERAGES, acquisition_of, stated_averages, stated_step
from chebmpi.io.toml.settings import settings_from_text, settings_to_text
from chebmpi.io.toml.text import check_version

FORMAT_VERSION = 5
DATA = "reconstruction/data"
_AGAIN = "Reconstruct it again."
_ACQUISITION_GROUPS = ("acquisition", "acquisition/drivefield", "acquisition/receiver")


def _record_prefix(index: int) -> str:
    """Each contrast has a whole record of its own. ``index`` counts from 0."""
    return "reconstruction/_chebmpi/_" + (f"contrast{index + 1}/_" if index else "")


def _record(image: Image, values_checksum: int) -> dict[str, Any]:
    has_iron = image.unit == MOMENT_UNIT
    return {
        "formatVersion": FORMAT_VERSION,
        "unit": image.unit,
        "settings": image.settings and settings_to_text(image.settings),
        "ironPerUnit": 1 / image.settings.magnetisation_per_iron if has_iron and image.settings else None,
        "fingerprint": json.dumps(asdict(Fingerprint(image.grid, values_checksum)), default=lambda item: item.tolist()),
        "scan": image.scan_name or None,
        "contrast": image.contrast or None,
        "lambda": image.lambda_,
        "rank": image.rank,
        "times": image.times,
        "changes": image.changes or None,
        "findings": image.findings or None,
        "notes": image.notes or None,
        "warnings": json.dumps([notice.as_dict() for notice in image.warnings]),
        "tracer": image.tracer and json.dumps(asdict(image.tracer)),
        "amountRange": image.amount_range and json.dumps(asdict(image.amount_range)),
        "provenance": image.provenance and json.dumps(asdict(image.provenance)),
        "evidence/_widths": image.evidence and np.array(image.evidence.widths),
    }


def _write_evidence(file: Any, prefix: str, count: int, rows: slice, records: Array) -> None:
    """Each field is a plain dataset, since not every reader of MDF knows compound types."""
    for name in records.dtype.names or ():
        values = records[name]
        file.require_dataset(f"{prefix}evidence/_{name}", (count, *values.shape[1:]), values.dtype)[rows] = values


def _read_evidence(file: Hdf5, prefix: str, image: Image) -> Evidence | None:
    """Since version 4. Without it, or if it is damaged, the errors of regions rest on the image alone."""
    widths = file.array(prefix + "evidence/_widths")
    if widths is None or widths.shape != (3,) or not ((widths.real >= 0) & (widths.real <= image.grid.shape)).all():
        return None
    records = np.empty(len(image.data), record_type(math.prod(image.grid.shape)))
    for name in records.dtype.names or ():
        values = file.value(f"{prefix}evidence/_{name}")
        if values is None or (values.shape, values.dtype) != (records[name].shape, records[name].dtype):
            return None
        if not np.isfinite(values).all():
            return None
        records[name] = values
    return Evidence(records, tuple(widths.real.tolist()))


def save_mdf_images(
    images: Sequence[Image], path: PathLike, overwrite: bool, inputs: Iterable[PathLike], scheduler: Any
) -> None:
    """As MDF 2.1, with ``images`` as its contrasts; they share frames and grid. A series is streamed."""
    first = images[0]
    if any((image.grid, len(image.data)) != (first.grid, len(first.data)) for image in images):
        raise ChebMPIError(f"{path}: the contrasts of one MDF file need the same grid and frames.")
    count, voxels = len(first.data), math.prod(first.grid.shape)
    with create_hdf5(path, overwrite, inputs) as file:
        write_datasets(file, complete(acquisition_of(first)) | grid_datasets("reconstruction", first.grid))
        data = file.create_dataset(DATA, (count, voxels, len(images)), np.float32)
        for index, image in enumerate(images):
            prefix, total = _record_prefix(index), 0
            for rows, frames, residuals, records in examined_blocks(image, "Saving", scheduler):
                values = np.asarray(frames, np.float32)
                data[rows, :, index], total = values.reshape(-1, voxels), checksum(values, total)
                if residuals is not None:
                    file.require_dataset(prefix + "residual", (count,), np.float32)[rows] = residuals
                if records is not None:
                    _write_evidence(file, prefix, count, rows, records)
                file.check()
            write_datasets(file, {prefix + name: value for name, value in _record(image, total).items()})


#: Building one takes longer than reading an image.
_adapter = functools.cache(TypeAdapter)


def _read_json(file: Hdf5, name: str, kind: Any) -> Any:
    try:
        return _adapter(kind).validate_json(text) if (text := file.text(name)) else None
    except ValidationError as error:
        raise file.refusal(f"/{name} cannot be read: {error.errors()[0]['msg']}.") from None


def _read_notes(file: Hdf5, prefix: str) -> tuple[str, ...]:
    """Before version 3 only the messages were stored."""
    if (stored := _read_json(file, prefix + "warnings", list[StoredNotice])) is not None:
        return tuple(item.notice() for item in stored)
    notes = file.value(prefix + "notes")
    return () if notes is None else tuple(map(str, notes.flat))


def _read_record(file: Hdf5, prefix: str, count: int) -> dict[str, Any]:
    """The fields of an `Image` of ``count`` frames."""

    def per_frame(name: str) -> Any:
        values = file.array(prefix + name)
        return values if values is not None and values.shape == (count,) else None

    text = file.text(prefix + "settings")
    try:
        settings = settings_from_text(text) if text else None
    except ChebMPIError as error:
        raise file.refusal(f"the stored settings cannot be read. {error}") from None
    changes = file.array(prefix + "changes")
    findings = file.value(prefix + "findings")
    return {
        "unit": file.text(prefix + "unit", default=ARBITRARY_UNIT),
        "settings": settings,
        "scan_name": file.text(prefix + "scan"),
        "residual": per_frame("residual"),
        "lambda_": file.number(prefix + "lambda", default=0) or None,
        "rank": int(file.number(prefix + "rank", default=0)) or None,
        "times": per_frame("times"),
        "changes": () if changes is None else tuple(changes.tolist()),
        "findings": () if findings is None else tuple(map(str, findings.flat)),
        "notes": _read_notes(file, prefix),
        "tracer": _read_json(file, prefix + "tracer", Tracer),
        "amount_range": _read_json(file, prefix + "amountRange", AmountRange),
        "provenance": _read_json(file, prefix + "provenance", Provenance),  # Since version 5.
    }


def _version_1_notes(file: Hdf5, fields: dict[str, Any]) -> tuple[str, ...]:
    """Version 1 knew neither the drive sign of Bruker scanners nor ADC counts. Its values are left as they are."""
    settings, notes = fields.get("settings"), []
    if not settings or settings.method == "sm-measured":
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


def _with_stated_times(file: Hdf5, image: Image) -> Image:
    """A series without a record has its times from the acquisition."""
    if len(image.data) == 1:
        return image
    if step := stated_step(file):
        return replace(image, times=np.arange(len(image.data)) * step)
    message = "The file states no cycle, so the times of its frames are unknown. Each frame counts as one second."
    return replace(image, notes=(*image.notes, Notice("times-unknown", "warning", message)))


def _with_record(file: Hdf5, prefix: str, stored: Image) -> Image:
    """``stored`` with all that the record at ``prefix`` says, if there is one and it is not stale."""
    if file.dataset(prefix + "formatVersion") is None:
        return _with_stated_times(file, stored)
    version = check_version(int(file.number(prefix + "formatVersion")), FORMAT_VERSION, f"{file.path}: the image")
    fields = _read_record(file, prefix, len(stored.data))
    fields["notes"] += (_version_1_notes(file, fields) if version == 1 else ()) + stored.notes
    described = replace(stored, contrast=file.text(prefix + "contrast") or stored.contrast, **fields)
    fingerprint = _read_json(file, prefix + "fingerprint", Fingerprint)  # Since version 3.
    if not (fingerprint.matches(stored) if fingerprint else could_be_original(stored, described)):
        return without_record(_with_stated_times(file, stored), described)
    described = replace(described, evidence=_read_evidence(file, prefix, stored))
    has_lost_times = described.times is None and file.dataset(prefix + "times") is not None
    return _with_stated_times(file, described) if has_lost_times else described


def read_images(path: PathLike) -> list[Image]:
    """Every contrast of a stored reconstruction."""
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
        notes: tuple[str, ...] = ()
        if np.iscomplexobj(data):
            data = np.abs(data)
            notes = (Notice("complex-image", "note", "The stored image is complex; this is its magnitude."),)
        metadata = read_groups(file, DESCRIPTIVE_GROUPS + _ACQUISITION_GROUPS)
        metadata |= {AVERAGES: averages} if (averages := stated_averages(file)) > 1 else {}
        contrasts, images = np.moveaxis(np.atleast_3d(data).astype(np.float32, copy=False), 2, 0), []
        grid, voxels = layout
        is_in_order = np.array_equal(voxels.ravel(), np.arange(voxels.size))  # Then a long series needs no copy.
        for index, values in enumerate(contrasts):
            stored = Image(
                np.ascontiguousarray(values).reshape(-1, *grid.shape) if is_in_order else values[:, voxels],
                grid,
                notes=notes,
                metadata=metadata,
                inputs=(file.path.absolute(),),
                contrast=str(index + 1) if len(contrasts) > 1 else "",
            )
            images.append(_with_record(file, _record_prefix(index), stored))
        return images
