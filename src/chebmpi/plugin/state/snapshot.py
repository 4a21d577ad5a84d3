"""The parts of a study that layers hold: regions, anatomies and colours."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from chebmpi.common.errors import ChebMPIError
from chebmpi.figures.style import Style
from chebmpi.io.exchange.nifti import read_nifti
from chebmpi.plugin.state.anatomy import Anatomy, alignment_of, anatomy_layer, anatomy_layers, anatomy_under
from chebmpi.plugin.state.appearance import stored_colormap
from chebmpi.plugin.state.geometry import displacement
from chebmpi.plugin.state.layers import IMAGE, KEY, MAP, PLACING, SCOPE, LayerData
from chebmpi.plugin.state.regions import holds_regions, region_layers, region_set
from chebmpi.plugin.state.scene import is_for
from chebmpi.plugin.state.workbench import Workbench
from chebmpi.workflows.study.file import study_text
from chebmpi.workflows.study.members import member_name
from chebmpi.workflows.study.parts import PlacedAnatomy, marks_on
from chebmpi.workflows.study.study import Study

#: Any folder serves for comparing the texts of studies, as long as it stays the same.
_ROOT = Path.home()


def _limits(layer: Any, factor: float = 1.0) -> tuple[float, float]:
    low, high = layer.contrast_limits
    return float(low) / factor, float(high) / factor


def study_of(workbench: Workbench, only_files: bool = False) -> Study:
    """The workbench's study with what its layers hold. With ``only_files``, simulated scans are left out.

    The workbench itself keeps only the anatomies that could not be opened.
    """
    viewer = workbench.viewer
    workbench.remember(*viewer.layers)
    anatomies = [
        PlacedAnatomy(
            layer.metadata[KEY].source.path, alignment_of(layer), layer.metadata.get(SCOPE, ""), _limits(layer)
        )
        for layer in anatomy_layers(viewer)
    ]
    return replace(
        workbench.study,
        members=tuple(opened.member for opened in workbench.scans if opened.path or not only_files),
        regions=tuple(item for item in map(region_set, filter(holds_regions, viewer.layers)) if item.names()),
        anatomies=(*anatomies, *workbench.study.anatomies),
        display=workbench.appearance.display,
    )


def state_text(workbench: Workbench) -> str:
    """The text that saving the study would write, to compare with an earlier one."""
    return study_text(study_of(workbench, only_files=True), _ROOT)


def has_unsaved_work(workbench: Workbench) -> bool:
    """Whether closing the study would lose anything that opening the same files again would not bring back."""
    study = study_of(workbench, only_files=True)
    return bool(study.members or study.regions or study.anatomies) and study_text(study, _ROOT) != workbench.saved_text


def close_study(workbench: Workbench) -> None:
    """Remove all scans, regions and anatomies."""
    viewer = workbench.viewer
    workbench.close(workbench.scans)
    workbench.scene.remove([*filter(holds_regions, viewer.layers), *anatomy_layers(viewer)])


def style_of(workbench: Workbench, layer: Any) -> Style:
    """How the canvas shows ``layer``."""
    viewer, tag = workbench.viewer, layer.metadata[KEY]
    drawn = (item for item in viewer.layers if holds_regions(item) and item.visible and is_for(item, tag.opened))
    moved, anatomy = displacement(layer, tag.image.grid), anatomy_under(viewer, layer)
    # A rule finds its region in the scan's image with all its contrasts, and not in a map of it.
    measured = (tag.opened.image if tag.opened and tag.family in (IMAGE, MAP) else None) or tag.image
    return Style(
        _limits(layer, tag.factor),
        stored_colormap(layer.colormap),
        float(layer.gamma),
        anatomy,
        _limits(anatomy_layer(viewer)) if anatomy else None,
        tuple(marks_on(measured, moved, [item for item in map(region_set, drawn) if item.names()])),
    )


@dataclass
class Context:
    """The layers of a study's ``anatomies`` and ``regions``, and the anatomies that are ``absent`` with the reason."""

    anatomies: list[LayerData] = field(default_factory=list)
    regions: list[LayerData] = field(default_factory=list)
    absent: dict[PlacedAnatomy, ChebMPIError] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study) -> "Context":
        """Read the study's anatomies and make all its layers. This touches no viewer."""
        context = cls()
        for placed in study.anatomies:
            try:
                volume = read_nifti(placed.path).volume
                anatomy = Anatomy(replace(volume, data=volume.data[:1]), np.asarray(placed.alignment), placed.path)
                data, keywords, kind = anatomy.layer(member_name(placed.path, None, ()))
            except ChebMPIError as error:
                context.absent[placed] = error
                continue
            keywords["metadata"] |= {SCOPE: placed.scope, PLACING: volume.notes}
            context.anatomies.append(
                (data, keywords | ({"contrast_limits": placed.limits} if placed.limits else {}), kind)
            )
        alignments = {placed.path: placed.alignment for placed in study.anatomies}
        context.regions = [layer for regions in study.regions for layer in region_layers(regions, alignments)]
        return context
