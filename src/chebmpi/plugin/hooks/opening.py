"""What the files of one drop hold. Nothing here touches a viewer, so it may run in any thread."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import has_code
from chebmpi.data.image import Image
from chebmpi.data.labels import are_whole
from chebmpi.data.scan import Scan
from chebmpi.io.exchange.nifti import MOST_LABEL, read_nifti
from chebmpi.io.formats import file_format
from chebmpi.io.labels import LABEL_UNITS, labels_in
from chebmpi.io.mdf.images import read_images
from chebmpi.io.opening import contents, open_image, open_scan
from chebmpi.io.points.reader import place_table_in
from chebmpi.io.provenance import is_source_of, warned_if_outdated
from chebmpi.io.suffixes import without_suffix
from chebmpi.io.toml.settings import anchored
from chebmpi.plugin.parts.wording import with_labels, with_short_path
from chebmpi.plugin.state.anatomy import label_layers, nifti_layers, own_image
from chebmpi.plugin.state.layers import LayerData, inert
from chebmpi.plugin.state.opened_scan import OpenedScan, matrix_layers
from chebmpi.plugin.state.snapshot import Context
from chebmpi.settings import Settings
from chebmpi.signal.matrix_order import in_checked_order
from chebmpi.workflows.study.file import is_study
from chebmpi.workflows.study.members import member_name
from chebmpi.workflows.study.opening import read_study, study_file
from chebmpi.workflows.study.parts import Member, free_name
from chebmpi.workflows.study.study import Study


@dataclass
class Opening:
    """What one request opens: its ``scans``, its ``layers`` and its ``problems``; and a ``study``, if it is one.

    Only the first scan gets its image now. New scans start from ``settings``, unless a saved image among those that
    are ``already_open`` was made from them, and are named by their path in ``folder``. ``file`` is the study's, and
    ``context`` holds its layers.
    """

    settings: Settings
    folder: Path | None = None
    already_open: list[OpenedScan] = field(default_factory=list)
    scans: list[OpenedScan] = field(default_factory=list)
    layers: list[LayerData] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    stage: str | None = None
    study: Study | None = None
    file: Path | None = None
    context: Context = field(default_factory=Context)

    def _add(self, opened: OpenedScan) -> None:
        others = self.scans if self.file else [*self.already_open, *self.scans]
        opened.member = replace(opened.member, name=free_name(opened.name, (other.name for other in others)))
        self.scans.append(opened)
        self.stage = self.stage or ("Measure" if opened.is_saved else "Reconstruct")

    def add_scan(self, scan: Scan) -> None:
        """Add a scan, or the layers of a system matrix."""
        if scan.calibration:
            scan = in_checked_order(scan)
            self.problems += [inert(note.about(scan.name)) for note in scan.notes if note.severity != "note"]
            self.layers += matrix_layers(scan)
            self.stage = "Matrix"
            return
        saved = (other.image for other in [*self.already_open, *self.scans] if other.is_saved and other.image)
        settings = [self.settings, *(image.settings for image in saved if image.settings and is_source_of(scan, image))]
        self._add(OpenedScan.of(scan, anchored(settings[-1], Path.cwd()), self.folder))

    def _add_image(self, path: Path, images: list[Image]) -> None:
        self._add(opened := OpenedScan(Member(member_name(path.absolute(), self.folder, ()), path.absolute(), None)))
        image = replace(warned_if_outdated(images[0]), others=tuple(images[1:]))
        opened.take(opened.outcome_of(image, image.settings or opened.settings))

    def add_path(self, path: Path) -> None:
        """Add whatever ``path`` holds, or note why that fails."""
        kinds, kind = contents(path), file_format(path)
        try:
            if is_study(path) or (path.is_dir() and not kinds):
                self._add_study(path.absolute())
            elif kind == "nifti":
                self._add_nifti(path)
            elif kind == "tiff":
                self._add_tiff(path)
            else:
                self._add_mdf(path, kinds)
        except ChebMPIError as error:
            self.problems.append(inert(with_labels(with_short_path(error, path))))

    def _add_nifti(self, path: Path) -> None:
        if image := own_image(file := read_nifti(path)):
            self._add_image(path, [image])
        else:
            self.layers += nifti_layers(file, without_suffix(path.name))

    def _add_tiff(self, path: Path) -> None:
        image = open_image(path)
        is_mask = has_code(image.warnings, "stale-record") and are_whole(image.data) and image.data.max() <= MOST_LABEL
        if is_mask or image.unit in LABEL_UNITS.values():
            self.layers += label_layers(labels_in(image), without_suffix(path.name))
        else:
            self._add_image(path, [image])

    def _add_mdf(self, path: Path, kinds: set[str]) -> None:
        if "image" in kinds:
            self._add_image(path, read_images(path))
        if kinds != {"image"}:
            self.add_scan(open_scan(path))

    def _add_study(self, path: Path) -> None:
        """A study's file takes the place of all that is open. The scans of any other folder join what is."""
        file = study_file(path)
        if file is None and place_table_in(path):
            self.add_scan(open_scan(path))
            return
        is_untouched = not self.already_open and self.settings == Settings()
        study = read_study(path, default=None if is_untouched else self.settings)
        if file:
            self.study, self.file, self.scans, self.context = study, file, [], Context.of(study)
        self.study = self.study or study
        home = study.folder if file else self.folder or self.study.folder
        names, known = {}, {opened.path for opened in self.already_open}
        for member in study.members:
            name = member.name
            if study.folder != home:
                is_inside = home in member.path.parents
                name = member_name(member.path, home, ()) if is_inside else f"{path.name}/{member.name}"
            if file or member.path not in known:
                self._add(opened := OpenedScan(replace(member, name=name)))
                names[member.name] = opened.name
        if not file:  # A folder's regions are masks that are each named after one scan.
            masks = tuple(replace(item, scope=names[item.scope]) for item in study.regions if item.scope in names)
            self.context.regions += Context.of(Study(regions=masks)).regions

    def finish(self) -> None:
        """Make the layers of the first scan that has a file, among those of the study's anatomies and regions."""
        first = next((opened for opened in self.scans if not opened.path or opened.path.exists()), None)
        if first and not first.is_done:
            first.take(first.reconstruct(first.settings))
        if first and first.refusal:
            self.problems.append(inert(with_labels(first.refusal)))
            self.stage = "Scan"
        image = first.outcome.layers if first and first.outcome else ()
        self.layers = [*self.context.anatomies, *self.layers, *image, *self.context.regions]
