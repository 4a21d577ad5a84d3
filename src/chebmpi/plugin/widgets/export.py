"""The image as a file for another program, a figure or a movie."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from magicgui.widgets import ComboBox
from napari.utils.notifications import show_info

from chebmpi.common.notices import Notices
from chebmpi.data.image import MOMENT_UNIT
from chebmpi.data.units import IRON_UNIT, why_no_amount
from chebmpi.figures.style import Style
from chebmpi.io.suffixes import FIGURES, MOVIES, format_suffix
from chebmpi.plugin.hooks.writer import save_chosen, with_suffix
from chebmpi.plugin.parts.dialogs import ask_path, button
from chebmpi.plugin.parts.forms import labelled, plain_label
from chebmpi.plugin.parts.notices import announce
from chebmpi.plugin.parts.waiting import wait_for
from chebmpi.plugin.state.anatomy import anatomy_under
from chebmpi.plugin.state.layers import KEY, image_of_layer, inert
from chebmpi.plugin.widgets.base import StageWidget
from chebmpi.plugin.widgets.choosers import ImageChooser
from chebmpi.workflows.export import save_picture

_AS_SHOWN = "in the unit chosen under Measure"
_FIGURE = "The frame and the contrast that are shown, over the anatomy if there is one, with colour bar and scale bar."
#: Suffix and explanation by name.
_FORMATS = {
    "MDF": (".mdf", "All frames with the scan's metadata and the settings. This keeps everything."),
    "NIfTI": (".nii.gz", f"All frames with voxel size, position and time step, {_AS_SHOWN}."),
    "OME-TIFF": (".ome.tif", f"All frames with voxel size, position and times, {_AS_SHOWN}."),
    "Figure, PNG": (".png", _FIGURE),
    "Figure, PDF": (".pdf", _FIGURE),
    "Figure, SVG": (".svg", _FIGURE),
    "Movie, GIF": (".gif", "A series on one colour scale, over the anatomy if there is one."),
}


class ExportWidget(StageWidget):
    """The format suggests a suffix, and the suffix of the chosen name decides."""

    def build(self) -> None:
        self.image = ImageChooser(self)
        self.format = ComboBox(choices=tuple(_FORMATS), label="Format", tooltip="The kind of file.")
        self.explanation = plain_label(_FORMATS[self.format.value][1])
        self.save_button = button("Export…", "Write the image.", self._save)
        self.format.changed.connect(self._explain)
        self.add(labelled([self.image, self.format]), self.explanation, self.save_button)

    def _explain(self, name: str) -> None:
        self.explanation.value = _FORMATS[name][1]

    def _save(self) -> None:
        layer, suffix = self.image.require(), _FORMATS[self.format.value][0]
        tag = layer.metadata[KEY]
        name = Path(tag.image.scan_name or "scan").stem
        if not (
            path := ask_path(self, "Export the image", f"{self.format.value} (*{suffix})", f"{name}-image{suffix}")
        ):
            return
        target, unit = with_suffix(path, suffix), None if why_no_amount(tag.image) else layer.metadata["unit"]
        if format_suffix(target) in FIGURES + MOVIES:
            unit = IRON_UNIT if unit == MOMENT_UNIT else unit
            write: Callable[[], Notices | None] = partial(
                save_picture,
                tag.image,
                target,
                unit=unit,
                frame=self.workbench.shown_frame(layer),
                style=Style(
                    (0, layer.contrast_limits[1] / tag.factor), anatomy=anatomy_under(self.workbench.viewer, layer)
                ),
                overwrite=target == path,
            )
        else:
            write = partial(save_chosen, image_of_layer(*layer.as_layer_data_tuple()[:2]), target, path, unit)
        notices = wait_for(f"Saving {target.name}", write)
        show_info(inert(f"Saved {target.name}"))
        announce(target.name, list(notices or ()))
