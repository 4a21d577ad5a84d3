"""Scans to image files. An image that is current is kept, and one that is outdated is made again."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import collected
from chebmpi.data.image import Image
from chebmpi.io.files import check_output
from chebmpi.io.opening import open_images, open_scan
from chebmpi.io.provenance import changed_inputs, is_source_of, source_scans, warned_if_outdated
from chebmpi.io.toml.settings import IMPLIED_VALUES
from chebmpi.pipeline.choice import with_default_method
from chebmpi.settings import Settings, as_text, public_key
from chebmpi.workflows.export import check_image_suffix, save_image
from chebmpi.workflows.runner import ImageMaker, image_of, run_scans
from chebmpi.workflows.study.parts import Member
from chebmpi.workflows.study.sharing import differences
from chebmpi.workflows.study.study import prepare_output

_KEEP_OR_REPLACE = "Choose another output folder, or pass --overwrite."


class FileResult(NamedTuple):
    """The ``image`` of ``scan`` that is now in ``output``, or why there is none.

    One that ``was_done`` was there before. ``changes`` say why an earlier image was replaced.
    """

    scan: Path
    output: Path
    image: Image | ChebMPIError
    was_done: bool = False
    changes: tuple[str, ...] = ()


#: `reconstruct_files` with the choices of a command filled in.
Writer = Callable[..., Iterator[FileResult]]


def _other_settings(image: Image, wanted: Settings) -> list[str]:
    """Say in which settings ``image`` differs from those ``wanted``, as in "grid 9 where it is now auto"."""
    used = image.settings or wanted
    names = differences(used, wanted) - {"memory_limit_gb"}
    if image.provenance is None:  # What an earlier release lacked was not the user's choice.
        names -= {name for values in IMPLIED_VALUES.values() for name in values if getattr(used, name) == values[name]}
    texts = ((public_key(name), *(as_text(getattr(item, name)) or "none" for item in (used, wanted))) for name in names)
    return sorted(f"{key} {then:.60} where it is now {now:.60}" for key, then, now in texts)


def _earlier_image(member: Member, output: Path, insists: bool) -> Image | None:
    """The image of ``member`` in ``output``, if there is one. That of another scan or other settings is refused."""
    image = None
    with suppress(ChebMPIError, OSError):  # Any other file is refused when the output is checked.
        first, *others = open_images(output)
        image = replace(first, others=tuple(others))
    if image is None or image.settings is None or member.settings is None:
        return None
    scan = open_scan(member.path)
    if not is_source_of(scan, image):
        raise ChebMPIError(f"{output}: the file exists, and is the image of another scan. {_KEEP_OR_REPLACE}")
    if differing := _other_settings(image, member.settings if insists else with_default_method(scan, member.settings)):
        raise ChebMPIError(f"{output}: the file exists, and was made with {'; '.join(differing)}. {_KEEP_OR_REPLACE}")
    return image


def images_under_old_names(outputs: Mapping[Member, Path], folder: Path) -> dict[Path, Path]:
    """Each image in ``folder`` whose scan has been renamed since, with that scan. A table would count it twice."""
    images = {}
    for path in {*folder.rglob("[!.]*.mdf")} - {*outputs.values(), *(member.path for member in outputs)}:
        with suppress(ChebMPIError):
            image = open_images(path)[0]
            if image.provenance and not Path(image.provenance.scan.path).exists():
                images[path] = replace(image, data=None, evidence=None)
    return source_scans(images, (member.path for member in outputs)) if images else {}


def reconstruct_files(
    outputs: Mapping[Member, Path],
    inputs: list[Path],
    *,
    overwrite: bool,
    in_folder: bool,
    insists: bool = False,
    make: ImageMaker | None = None,
    client: Any = None,
) -> Iterator[FileResult]:
    """Reconstruct each scan into its file, which is never one of the scans or of ``inputs``.

    ``in_folder``, earlier images are kept or renewed by what they were made from, unless all are to be overwritten.
    ``insists`` is that of `image_of`; ``make`` and ``client`` are those of `run_scans`.
    """
    inputs, changes = [*inputs, *(member.path for member in outputs)], dict[Member, list[str]]()

    def known(member: Member) -> Image | None:
        output = outputs[member]
        if in_folder and not overwrite and (image := _earlier_image(member, output, insists)):
            changes[member] = changed_inputs(image, member.path)
            if not changes[member]:
                return image
        (prepare_output if in_folder else check_output)(output, overwrite or member in changes, inputs)
        check_image_suffix(output)
        return None

    def write(member: Member, image: Image) -> FileResult:
        output, reasons = outputs[member], changes.get(member)
        if reasons == []:
            return FileResult(member.path, output, image, was_done=True)
        replaces = overwrite or bool(reasons)
        with collected() as notes:
            save_image(image, output, overwrite=replaces, inputs=inputs, scheduler=client)
        image = warned_if_outdated(replace(image, notes=(*image.notes, *notes)))  # A file may have changed meanwhile.
        return FileResult(member.path, output, image, changes=tuple(reasons or ()))

    results = run_scans(list(outputs), write, known, make or partial(image_of, insists=insists), client)
    for (member, output), (_, result) in zip(outputs.items(), results, strict=True):
        yield FileResult(member.path, output, result) if isinstance(result, ChebMPIError) else result
