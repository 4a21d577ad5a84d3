"""The record of what an image was made from, apart from its settings."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SourceRecord:
    """A file or a Bruker folder, by its content.

    Attributes:
        path: Where it was when the image was made.
        digest: A SHA-256 of its content. It is empty if there was no file, or if that changed while it was read.
        modified_ns: The date of a file that is so large that only samples of it enter the digest, and otherwise 0.
    """

    path: str = ""
    digest: str = ""
    modified_ns: int = 0

    def equals(self, other: "SourceRecord") -> bool:
        """Whether both are known to hold the same, wherever they are."""
        return bool(self.digest) and (self.digest, self.modified_ns) == (other.digest, other.modified_ns)


@dataclass(frozen=True)
class Provenance:
    """What an image was made from. With `Image.settings`, this decides the image.

    Attributes:
        version: The version of this package, with a digest of its code after the "+".
        scan: The scan's file or folder.
        recording: The scan's UUID and start time, which stay the same while it grows or when its header is corrected.
        frames: The number of frames that the scan had, background frames included.
        files: Every other file that the settings lead to, also through a table of positions.
    """

    version: str
    scan: SourceRecord
    recording: str
    frames: int
    files: tuple[SourceRecord, ...] = ()
