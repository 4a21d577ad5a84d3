"""Layers that no longer show what their scan's settings and files would give."""

from typing import Any

from chebmpi.plugin.state.layers import BLURRED, COPY, IMAGE, KERNEL, PHANTOM, STALE, tag_of
from chebmpi.settings import KernelSettings, MethodSettings, SolverSettings

_AFTER_KERNELS = {*SolverSettings.model_fields, *MethodSettings.model_fields} - {"method"}
#: By family: the settings of later stages, which its layers do not depend on.
_LATER = {KERNEL: _AFTER_KERNELS, BLURRED: {*_AFTER_KERNELS, *KernelSettings.model_fields, "method"} - {"grid"}}


def is_stale(layer: Any) -> bool:
    """Whether the layer's settings or files have changed. Duplicates and phantoms never count as stale."""
    tag = tag_of(layer)
    if tag is None or tag.opened is None or tag.family in (COPY, PHANTOM):
        return False
    outcome = tag.opened.outcome
    file_changes = outcome.file_changes if outcome and tag.family == IMAGE else tag.file_changes()
    return bool(file_changes or tag.opened.outdating_changes(tag.basis) - _LATER.get(tag.family, set()))


def mark_stale(layers: Any) -> None:
    """Begin the names of stale layers, which are also their captions, with `STALE`."""
    for layer in filter(tag_of, list(layers)):
        if (name := STALE * is_stale(layer) + layer.name.removeprefix(STALE)) != layer.name:
            layer.name = name
