"""The selected image or map, or all scans, as files for other programs, figures or movies."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox
from napari.utils.notifications import show_info

from chebmpi.common.extras import install_command
from chebmpi.data.image import MOMENT_UNIT
from chebmpi.data.units import why_no_amount
from chebmpi.io.suffixes import FIGURES, MOVIES, format_suffix
from chebmpi.plugin.hooks.writer import save_chosen, with_suffix
from chebmpi.plugin.parts.dialogs import ask_folder, ask_path, button, confirm
from chebmpi.plugin.parts.forms import labelled, plain_label, row
from chebmpi.plugin.parts.notices import announce
from chebmpi.plugin.parts.verdict import OPEN, Verdict
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.state.layers import IMAGE, KEY, MAP, image_of_layer, inert
from chebmpi.plugin.state.snapshot import style_of
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.plugin.widgets.study_bar import finished_study
from chebmpi.workflows.export import contrast_files, save_pictures
from chebmpi.workflows.study.animals import Visit
from chebmpi.workflows.study.gallery import titled
from chebmpi.workflows.study.study import refuse_failures

_AS_SHOWN = "in the unit chosen under Measure"
_FIGURE = "The frame that is shown, with its colours, regions and anatomy, a colour bar and a scale bar."
_MOVIE = "All frames of a series on one colour scale, with the colours, regions and anatomy that are shown."
#: Suffix and explanation by name.
_FORMATS = {
    "MDF": (".mdf", "All frames, with the scan's metadata and the settings. Nothing is lost."),
    "NIfTI": (".nii.gz", f"All frames with voxel size, position and time step, {_AS_SHOWN}."),
    "OME-TIFF": (".ome.tif", f"All frames with voxel size, position and times, {_AS_SHOWN}."),
    "Figure, PNG": (".png", _FIGURE),
    "Figure, PDF": (".pdf", _FIGURE),
    "Figure, SVG": (".svg", _FIGURE),
    "Movie, GIF": (".gif", _MOVIE),
    "Movie, MP4": (".mp4", f"{_MOVIE} MP4 needs ffmpeg: {install_command('movie')}"),
}


class ExportWidget(StageWidget):
    """The format suggests a suffix, and the suffix of the chosen name decides."""

    def build(self) -> None:
        self.verdict = Verdict(self.remedy_for)
        self.format = ComboBox(choices=tuple(_FORMATS), label="Format", tooltip="The kind of file.")
        self.explanation = plain_label(_FORMATS[self.format.value][1])
        self.save_button = button("Export…", "Save the selected image or map in this format.", self._save)
        self.all_button = button("Export all…", "Save one file for each scan into a folder.", self._save_all)
        self.figure_button = button("Figure of all…", "Save all scans in one figure.", self._save_figure)
        self.format.changed.connect(self._explain)
        self.add(self.verdict, self.status, labelled([self.format]), self.explanation)
        self.add(row(self.save_button, self.all_button, self.figure_button))

    def _explain(self, name: str) -> None:
        self.explanation.value = _FORMATS[name][1]
        self.update()

    def come_into_view(self) -> None:
        self.workbench.bring_into_view(or_map=True)
        self.update()

    def switch(self) -> None:
        self.update()

    def update(self) -> None:
        workbench, stale = self.workbench, self.staleness()
        layer = (None if self._suffix in MOVIES else workbench.map_layer) or workbench.image_layer
        self.say("There is no image yet." if layer is None else f"Layer to export: {layer.name}")
        self.verdict.show(OPEN if stale else "", stale)
        for part in (self.all_button, self.figure_button):
            part.native.setHidden(len(workbench.scans) < 2)

    @property
    def _suffix(self) -> str:
        return _FORMATS[self.format.value][0]

    def _layers(self, suffix: str) -> list[Any]:
        """The selected layer, with the other tracers of its image. A map has no frames, so a movie is of the image."""
        layer = self.workbench.require_image(or_map=suffix not in MOVIES)
        tag = layer.metadata[KEY]
        return self.workbench.layers(tag.opened, IMAGE) if tag.family == IMAGE else [layer]

    def _suggested_name(self) -> str:
        tag, what = self._layers(self._suffix)[0].metadata[KEY], "image"
        if tag.family == MAP:
            what = re.sub(r"\W+", "-", tag.role.removeprefix(MAP).partition("(")[0].strip())
        return f"{Path(tag.opened.name if tag.opened else 'scan').name}-{what}{self._suffix}"

    def _picture_writer(self, layers: list[Any], target: Path, unit: str | None) -> Callable[[], Any]:
        images = [layer.metadata[KEY].image_to_write() for layer in layers]
        if opened := layers[0].metadata[KEY].opened:
            images = titled(images, opened.name, self.workbench.study.visits.get(opened.name, Visit()))
        styles, frame = [style_of(self.workbench, layer) for layer in layers], self.workbench.shown_frame(layers[0])
        unit = None if unit == MOMENT_UNIT else unit
        return partial(save_pictures, images, styles, target, unit=unit, frame=frame, overwrite=True)

    def _may_replace(self, files: list[Path]) -> bool:
        if not (old := [path for path in files if path.exists()]):
            return True
        others = f" and {len(old) - 1} more of the files to be written" * (len(old) > 1)
        return confirm(self, f"Replace {old[0].name}{others}, in {old[0].parent.name}?")

    def _save(self) -> None:
        pattern = f"{self.format.value} (*{self._suffix})"
        if not (path := ask_path(self, "Export the image", pattern, self._suggested_name())):
            return
        target = with_suffix(path, self._suffix)
        layers = self._layers(format_suffix(target))
        first, *others = (image_of_layer(*item.as_layer_data_tuple()[:2]) for item in layers)
        image, unit = replace(first, others=tuple(others)), None if why_no_amount(first) else layers[0].metadata["unit"]
        files = contrast_files(image.contrasts, target)
        if not self._may_replace([item for item in files if item != path]):  # The dialog has asked about that one.
            return
        is_picture = format_suffix(target) in FIGURES + MOVIES
        write = (
            self._picture_writer(layers, target, unit)
            if is_picture
            else partial(save_chosen, image, target, target, unit)
        )
        notices = wait_for(f"Saving {target.name}", write)
        show_info(inert(f"Saved {', '.join(item.name for item in files)}"))
        announce(target.name, list(notices or ()))

    def _save_all(self) -> None:
        if not (folder := ask_folder(self, "A folder for the images")):
            return
        study, images, failed = finished_study(self.workbench)
        files = study.files(folder, self._suffix)
        # In the scans' own folder, an MDF image would have the name of its scan.
        if {path.resolve() for path in files.values()} & {path.resolve() for path in study.inputs}:
            files = study.files(folder := folder / "images", self._suffix)
        if not self._may_replace(
            [path for name in files for path in contrast_files(images[name].contrasts, files[name])]
        ):
            return
        written, refused = wait_for("Exporting", lambda: study.write_files(files, True, images))
        show_info(inert(f"Saved {len(written)} images in {folder}"))
        refuse_failures(failed | refused)

    def _save_figure(self) -> None:
        if path := ask_path(self, "Save a figure of all scans", "Figures (*.png *.pdf *.svg)", "scans.png"):
            (study, images, failed), target = finished_study(self.workbench), with_suffix(path, ".png")
            self.save(target, lambda: study.write_figure(target, target == path, images))
            show_info(inert(f"Saved {target.name}"))
            refuse_failures(failed)
