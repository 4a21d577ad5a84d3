"""Recording what an image is made from, and comparing that record with the files as they are now."""

import functools
import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.cache import FileStamp
from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notice, Notices
from chebmpi.data.image import Image
from chebmpi.data.provenance import Provenance, SourceRecord
from chebmpi.data.scan import Scan
from chebmpi.io.opening import open_scan, sources_behind, stamp_of
from chebmpi.settings import Settings

#: A file up to this size is hashed whole, in about 20 ms. Of a larger one, only its ends and evenly spaced blocks are.
_WHOLE_BYTES = 2**24
#: The ends hold an MDF file's header. More blocks see smaller changes, and take longer on a disk that must seek.
_END_BYTES, _BLOCK_BYTES, _BLOCKS = 2**20, 2**15, 128
_MARKS = ("experiment/uuid", "acquisition/startTime")


@functools.cache
def release() -> str:
    """The package's version, with a digest of its code, since that may change between versions."""
    code = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return f"{version('napari-chebmpi')}+{hashlib.sha256(code).hexdigest()[:8]}"


def _hashed_parts(size: int) -> list[tuple[int, int]]:
    """The start and length in bytes of each part of a file that enters its digest."""
    if size <= _WHOLE_BYTES:
        return [(0, size)]
    starts = np.linspace(_END_BYTES, size - _END_BYTES, _BLOCKS, endpoint=False).astype(int).tolist()
    return [(0, _END_BYTES), *((start, _BLOCK_BYTES) for start in starts), (size - _END_BYTES, _END_BYTES)]


@functools.lru_cache(maxsize=4096)
def _digest(stamp: FileStamp) -> str:
    """Hash the files of ``stamp``. Any write changes a stamp, so the result can be kept."""
    digest = hashlib.sha256()
    for file in stamp:
        digest.update(f"{file.size}:".encode())
        with file.path.open("rb") as stream:
            for start, length in _hashed_parts(file.size):
                stream.seek(start)
                digest.update(stream.read(length))
    return digest.hexdigest()


def source_record(path: Path) -> SourceRecord:
    """The present content of a file or a Bruker folder. One that is missing or unreadable has no digest."""
    with suppress(OSError):
        if stamp := stamp_of(path):
            sampled = [file.modified_ns for file in stamp if file.size > _WHOLE_BYTES]
            return SourceRecord(str(path), _digest(stamp), max(sampled, default=0))
    return SourceRecord(str(path))


def _recording(metadata: Mapping[str, Any]) -> str:
    return " ".join(str(metadata.get(name) or "") for name in _MARKS).strip()


def _named_records(settings: Settings) -> tuple[SourceRecord, ...]:
    return tuple(map(source_record, sources_behind(settings.input_paths())))


def has_changed(scan: Scan) -> bool:
    """Whether the file of ``scan`` has been written to or removed since it was opened."""
    return scan.path is not None and bool(scan.stamp) and stamp_of(scan.path) != scan.stamp


def change_notices(scan: Scan) -> Notices:
    """A warning if the file of ``scan`` has another size or date than when it was opened."""
    stamps = (scan.stamp, stamp_of(scan.path) if scan.path else ())
    if not all(stamps) or len({tuple((file.size, file.modified_ns) for file in stamp) for stamp in stamps}) == 1:
        return ()
    message = (
        f"{scan.name} has changed on disk since it was opened, so the image may lack frames or mix two states of the "
        "file. Open and reconstruct it again once the recording or the copy has ended."
    )
    return (Notice("scan-changed", "warning", message),)


def provenance_of(scan: Scan, settings: Settings) -> Provenance:
    """The record for an image of ``scan``. Take it before reading, so that a change meanwhile outdates the image."""
    is_known = scan.path and scan.stamp and not has_changed(scan)
    own = source_record(scan.path) if scan.path and is_known else SourceRecord(str(scan.path or ""))
    return Provenance(release(), own, _recording(scan.metadata), len(scan.acquired), _named_records(settings))


def _change(then: SourceRecord, now: SourceRecord) -> str:
    name = Path(now.path).name
    if not now.digest:
        return f"{name} is missing or cannot be read"
    if now.digest == then.digest:
        return f"{name} has another date, and is too large to compare in full"
    return f"{name} has changed"


def _scan_change(record: Provenance, now: SourceRecord) -> str:
    with suppress(ChebMPIError, OSError):
        if (frames := len(open_scan(now.path).acquired)) != record.frames:
            return f"{Path(now.path).name} has {frames} frames, and the image was made from {record.frames}"
    return _change(record.scan, now)


def _changes(image: Image, record: Provenance, scan: Path | None) -> Iterator[tuple[SourceRecord, SourceRecord, str]]:
    """Each file that is not known to be as recorded: as it was, as it is, and the change in words."""
    if (path := scan or record.scan.path) and not (now := source_record(Path(path))).equals(record.scan):
        yield record.scan, now, _scan_change(record, now)
    before = {file.path: file for file in record.files}
    for now in _named_records(image.settings or Settings()):
        if not now.equals(then := before.get(now.path, SourceRecord())):
            yield then, now, _change(then, now)


def changed_inputs(image: Image, scan: Path | None = None) -> list[str]:
    """Say what is no longer as it was when ``image`` was made, as in "empty.mdf has changed"; nothing if it is current.

    ``scan`` is where the image's scan is now, if it may have moved. Unchanged files cost one look at their dates
    after the first call.
    """
    if image.provenance is None or image.provenance.version != release():
        return ["the image was made by another version of chebmpi"]
    return [words for _, _, words in _changes(image, image.provenance, scan)]


def warned_if_outdated(image: Image) -> Image:
    """``image``, with a warning if a file that it was made from is still there and now holds something else.

    A saved image may well outlive its files or its version of the package, so neither is warned of.
    """
    found = _changes(image, image.provenance, None) if image.provenance else ()
    if not (changes := [words for then, now, words in found if now.digest not in ("", then.digest)]):
        return image
    message = f"The image is outdated: {'; '.join(changes)}. Reconstruct it again before you use its amounts."
    return replace(image, notes=(*image.notes, Notice("image-outdated", "warning", message)))


def _may_be_same_recording(image: Image, scan: Scan) -> bool:
    """Compare the UUID and start time where both have them. Old images keep them only among their MDF fields."""
    if image.provenance:
        return image.provenance.recording == _recording(scan.metadata)
    shared = [name for name in _MARKS if scan.metadata.get(name) and name in image.metadata]
    is_alike = all(str(scan.metadata[name]) == str(image.metadata[name]) for name in shared)
    return is_alike and bool(image.scan_name or shared)


def is_source_of(scan: Scan, image: Image) -> bool:
    """Whether ``image`` was made from ``scan``: from its content under any name, or from an earlier state of it."""
    digest = image.provenance.scan.digest if image.provenance else ""
    if digest and scan.path and source_record(scan.path).digest == digest:
        return True
    return image.scan_name in ("", scan.name) and _may_be_same_recording(image, scan)


def source_scans(images: Mapping[Path, Image], scans: Iterable[Path]) -> dict[Path, Path]:
    """The scan that each saved image was made from, where it is among ``scans``. None is opened more than once."""
    by_content, by_name = defaultdict(list), defaultdict(list)
    for scan in scans:
        by_content[source_record(scan).digest or None].append(scan)
        by_name[scan.name].append(scan)

    @functools.cache
    def namesakes(name: str) -> dict[Path, Scan]:
        opened = {}
        for path in by_name[name]:
            with suppress(ChebMPIError):
                opened[path] = open_scan(path)
        return opened

    sources = {}
    for path, image in images.items():
        candidates = by_content.get(image.provenance.scan.digest) if image.provenance else None
        candidates = candidates or [
            file for file, scan in namesakes(image.scan_name).items() if _may_be_same_recording(image, scan)
        ]
        # Copies of one scan cannot be told apart, so the one is taken whose path is most like the image's.
        words = {*path.parent.parts, image.scan_name}
        if candidates:
            sources[path] = max(candidates, key=lambda candidate: len(words.intersection(candidate.parts)))
    return sources
