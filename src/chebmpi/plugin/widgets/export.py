"""The selected image or map, or all scans, as files for other programs, figures or movies."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox
from napari.utils.notifications import show_info

from chebmpi.common.errors import ChebMPIError
from chebmpi.common.notices import Notices
from chebmpi.data.image import MOMENT_UNIT, Image
from chebmpi.data.units import why_no_amount
from chebmpi.io.suffixes import FIGURES, MOVIES, format_suffix
from chebmpi.plugin.hooks.writer import save_chosen, with_suffix
from chebmpi.plugin.parts.dialogs import ask_folder, ask_path, button, confirm
from chebmpi.plugin.parts.forms import labelled, plain_label, row
from chebmpi.plugin.parts.notices import announce
from chebmpi.plugin.parts.verdict import OPEN, Verdict
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.state.layers import IMAGE, KEY, MAP, image_of_layer, inert
from chebmpi.plugin.state.snapshot import study_of, style_of
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.plugin.widgets.study_bar import complete, pending
from chebmpi.workflows.export import contrast_files, save_picture
from chebmpi.workflows.study.study import Study, refuse_failures

_AS_SHOWN = "in the unit chosen under Measure"
_FIGURE = "The frame, the colours, the regions and the anatomy that are shown, with colour bar and scale bar."
_MOVIE = "A series on one colour scale, with the colours, the regions and the anatomy that are shown."
#: Suffix and explanation by name.
_FORMATS = {
    "MDF": (".mdf", "All frames with the scan's metadata and the settings. This keeps everything."),
    "NIfTI": (".nii.gz", f"All frames with voxel size, position and time step, {_AS_SHOWN}."),
    "OME-TIFF": (".ome.tif", f"All frames with voxel size, position and times, {_AS_SHOWN}."),
    "Figure, PNG": (".png", _FIGURE),
    "Figure, PDF": (".pdf", _FIGURE),
    "Figure, SVG": (".svg", _FIGURE),
    "Movie, MP4": (".mp4", _MOVIE),
    "Movie, GIF": (".gif", _MOVIE),
}


class ExportWidget(StageWidget):
    """The format suggests a suffix, and the suffix of the chosen name decides."""

    def build(self) -> None:
        self.verdict = Verdict(self.remedy_for)
        self.format = ComboBox(choices=tuple(_FORMATS), label="Format", tooltip="The kind of file.")
        self.explanation = plain_label(_FORMATS[self.format.value][1])
        self.save_button = button("Export…", "Write the selected image or map.", self._save)
        self.all_button = button("Export all…", "A file for each scan, named after it.", self._save_all)
        self.figure_button = button("Figure of all…", "All scans side by side, on one colour scale.", self._save_figure)
        self.format.changed.connect(self._explain)
        self.add(self.verdict, self.status, labelled([self.format]), self.explanation)
        self.add(row(self.save_button, self.all_button, self.figure_button))

    def _explain(self, name: str) -> None:
        self.explanation.value = _FORMATS[name][1]

    def come_into_view(self) -> None:
        self.workbench.bring_into_view(or_map=True)
        self.update()

    def switch(self) -> None:
        self.update()

    def update(self) -> None:
        layer, stale = self.workbench.map_layer or self.workbench.image_layer, self.staleness()
        self.say("There is no image yet." if layer is None else f"Selected: {layer.name}")
        self.verdict.show(OPEN if stale else "", stale)
        for part in (self.all_button, self.figure_button):
            part.native.setHidden(len(self.workbench.scans) < 2)

    def _write_pictures(self, layers: list[Any], target: Path, path: Path, unit: str | None) -> None:
        images = [layer.metadata[KEY].image for layer in layers]
        for layer, image, output in zip(layers, images, contrast_files(images, target), strict=True):
            shown: dict[str, Any] = {
                "frame": self.workbench.shown_frame(layer),
                "style": style_of(self.workbench, layer),
            }
            own = None if unit == MOMENT_UNIT else unit
            self.save(output, partial(save_picture, image, output, unit=own, overwrite=output == path, **shown))

    def _save(self) -> None:
        layer, suffix = self.workbench.require_image(or_map=True), _FORMATS[self.format.value][0]
        tag = layer.metadata[KEY]
        what = (
            re.sub(r"\W+", "-", tag.role.removeprefix(MAP).partition("(")[0].strip()) if tag.family == MAP else "image"
        )
        name = f"{Path(tag.opened.name if tag.opened else 'scan').name}-{what}{suffix}"
        if not (path := ask_path(self, "Export the image", f"{self.format.value} (*{suffix})", name)):
            return
        target, unit = with_suffix(path, suffix), None if why_no_amount(tag.image) else layer.metadata["unit"]
        layers = self.workbench.layers(tag.opened, IMAGE) if tag.family == IMAGE else [layer]
        notices: Notices = ()
        if format_suffix(target) in FIGURES + MOVIES:
            self._write_pictures(layers, target, path, unit)
        else:
            first, *others = (image_of_layer(*item.as_layer_data_tuple()[:2]) for item in layers)
            image = replace(first, others=tuple(others))
            notices = wait_for(f"Saving {target.name}", partial(save_chosen, image, target, path, unit))
        show_info(inert(f"Saved {target.name}"))
        announce(target.name, list(notices or ()))

    def _finished_study(self) -> tuple[Study, dict[str, Image], dict[str, str]]:
        """That of the scans that give an image, their images, and the refusals of the others."""
        workbench = self.workbench
        complete(workbench)
        failed, study = {opened.name: opened.refusal for opened in pending(workbench)}, study_of(workbench)
        study = replace(study, members=tuple(member for member in study.members if member.name not in failed))
        if not study.names:
            raise ChebMPIError(f"There is no image to export. {next(iter(failed.values()), '')}")
        return study, {opened.name: opened.image for opened in workbench.scans if opened.image}, failed

    def _save_all(self) -> None:
        if not (folder := ask_folder(self, "A folder for the images")):
            return
        study, images, failed = self._finished_study()
        files = study.files(folder, _FORMATS[self.format.value][0])
        # In the scans' own folder, an MDF image would have the name of its scan.
        if {path.resolve() for path in files.values()} & {path.resolve() for path in study.inputs}:
            files = study.files(folder := folder / "images", _FORMATS[self.format.value][0])
        old = [path for name in files for path in contrast_files(images[name].contrasts, files[name]) if path.exists()]
        if old and not confirm(self, f"Replace {len(old)} files in {folder.name}, such as {old[0].name}?"):
            return
        written, refused = wait_for("Exporting", lambda: study.write_files(files, bool(old), images))
        show_info(inert(f"Saved {len(written)} images in {folder}"))
        refuse_failures(failed | refused)

    def _save_figure(self) -> None:
        if path := ask_path(self, "Save a figure of all scans", "Figures (*.png *.pdf *.svg)", "scans.png"):
            (study, images, failed), target = self._finished_study(), with_suffix(path, ".png")
            self.save(target, lambda: study.write_figure(target, target == path, images))
            show_info(inert(f"Saved {target.name}"))
            refuse_failures(failed)
